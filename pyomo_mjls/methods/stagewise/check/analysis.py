"""The worst case of each specification that the stagewise sweep states, from the gains alone.

The disturbance is ζ = centre + basis ξ, and the chain is *certain* unless its probabilities are
only known to lie in intervals. A cost is put on the edges of the scenario tree, in a *closed*
graph: one whose gains are fixed. Each result encloses the worst case between two numbers.

``attained`` is the exact value for one ζ that is the same on all mode paths, and one fixed chain.
On an infinite horizon, that ζ repeats in each cycle. ``certified`` also covers disturbances that
react to the modes, and chains that change. The result's factor is 1 if ``certified`` is the worst
case itself, and otherwise infinite.

If ``quick``, no cone program is solved for ``certified``, which is infinite where it would take
one. On an infinite horizon, a loop that is not proven stable is refused, quick or not.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.certificates import certified_minimum
from pyomo_mjls.conic.program import Program
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.stagewise.build import loop_graph
from pyomo_mjls.methods.stagewise.check.certificate import linear_response, quadratic_bound
from pyomo_mjls.methods.stagewise.check.response import means_and_covariance
from pyomo_mjls.methods.stagewise.check.scaling import ScaledCost
from pyomo_mjls.methods.stagewise.check.search import search
from pyomo_mjls.methods.stagewise.cost import Cost
from pyomo_mjls.methods.stagewise.graph import LoopGraph, chain_at_squares
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.methods.stagewise.stability import prove_stability
from pyomo_mjls.methods.tolerances import CERTIFICATE_ACCURACY, CYCLE_MARGINS, MARGINS
from pyomo_mjls.problem import Form, MarkovChain, Signal
from pyomo_mjls.scenario_tree.phases import Phases
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.worst_case.result import WorstCase, WorstCovariance, finite


def worst_average(controller: Controller, form: Form, quick: bool) -> WorstCase:
    """Return the largest E[form], or for ever its largest long-run average or discounted sum."""
    return _Analysis(controller, quick).worst(Cost(*Readout.of_form(form, controller.system)))


def worst_mean_entries(controller: Controller, signal: Signal, quick: bool) -> list[WorstCase]:
    """Return the largest mean of each entry of a signal."""
    analysis = _Analysis(controller, quick)
    rows = Readout.of(signal)
    if analysis.means_are_exact:
        return analysis.worst_linear(Cost.of_means(rows))
    return [analysis.worst(Cost.of_means(rows[[i]])) for i in range(len(rows))]


def worst_covariance(
    controller: Controller, signal: Signal, bound: Array, scale: Array | None, quick: bool
) -> WorstCovariance:
    """Return the top eigenvalue of the long-run covariance less a bound, in units of ``scale``.

    By default, scale² is the variance at ξ = 0 or the diagonal of the bound, whichever is more.
    """
    return _Analysis(controller, quick).worst_covariance(Readout.of(signal), bound, scale)


class _Analysis:
    """The worst cases of one controller, whose loop is known to be stable if it runs for ever."""

    def __init__(self, controller: Controller, quick: bool) -> None:
        prove_stability(controller)
        self.controller = controller
        self.chain = controller.system.chain
        self.quick = quick
        self.uncertainty = controller.uncertainty
        self.disturbances = Disturbances(controller)
        # If the chain is certain and the set bounds each step by itself, a worst mean is a sum of
        # support functions.
        self.means_are_exact = self.chain.is_certain and not self.disturbances.has_sums
        self.margins = CYCLE_MARGINS if controller.timeline.is_endless else MARGINS

    def worst(self, cost: Cost) -> WorstCase:
        """Enclose the worst cost, between a search from below and a certificate from above."""
        if not len(cost.squares) and cost.n_linear and self.means_are_exact:
            return self.worst_linear(cost)[0]
        graph = self._closed_graph(cost)
        found = search(graph, self.uncertainty, self.chain, quick=self.quick)
        # The search is exact if there is no ξ or chain to choose, or no cost at all.
        is_exact = not (graph.has_adversary and (graph.has_squares or graph.n_linear))
        certified = found.cost if is_exact else math.inf
        if not (self.quick or is_exact):
            certified = self._certified_cost(graph, found.cost, cost.stages_with_squares)
        return WorstCase(
            certified,
            found.cost,
            self.uncertainty.at(found.xi),
            1.0 if is_exact else math.inf,
            chain=self._reported(found.chain),
        )

    def worst_linear(self, cost: Cost) -> list[WorstCase]:
        """Return the worst mean of each linear row, where `means_are_exact`."""
        # Weigh each closed class of the chain by the probability of ending up in it.
        by_class = [
            [share * array for array in linear_response(part, self.disturbances)]
            for share, part in self._closed_graph(cost).classes(self.chain)
        ]
        centre, slopes, deviations = (finite(np.sum(a, 0)) for a in zip(*by_class, strict=True))
        # `points` are the worst ξ among those that are the same on all mode paths. `deviations` is
        # the most that a ξ which reacts to the modes can add.
        _, points = self.uncertainty.region.support(slopes)
        return [
            WorstCase(value + deviation, value + slope @ point, self.uncertainty.at(point), 1.0)
            for value, slope, deviation, point in zip(
                centre, slopes, deviations, points, strict=True
            )
        ]

    def worst_covariance(self, rows: Readout, bound: Array, scale: Array | None) -> WorstCovariance:
        """Enclose the top eigenvalue of D (Cov - bound) D, where D divides by `scale`."""
        # Offsets change no covariance, and products of rows need all of them in the same step.
        rows = rows.without_offset().together()
        centre = np.zeros(self.uncertainty.size)
        k = len(rows)
        if scale is None:
            graph = self._closed_graph(Cost.of_squares(rows)).with_xi(centre)
            variances = means_and_covariance(graph, self.chain)[1].diagonal()
            scale = np.sqrt(np.maximum(variances, abs(bound.diagonal())))
        scale = np.where(scale > 0, scale, 1.0)
        graph = self._closed_graph(Cost.of_squares(rows.divided_by(scale)))
        units = np.outer(scale, scale)
        if self.controller.tree.is_single_path(1):
            graph = graph.with_xi(centre)  # ξ then moves the mean alone

        # Try the nominal case, and the one with the largest squares about the nominal mean.
        means, nominal = means_and_covariance(graph.with_xi(centre), self.chain)
        cases = [(nominal, centre, self.chain)]
        is_exact = not graph.has_adversary
        if not is_exact:
            # The mean of a periodic chain cycles. Centre each step by the phase that its mode
            # tells.
            phases = Phases.of(chain_at_squares(graph, self.chain), adversarial=True)
            by_phase = means.reshape(-1, phases.period, k).mean(axis=0)
            graph = graph.centred(Affine.of(by_phase.T @ phases.given_mode))
            found = search(graph, self.uncertainty, self.chain, quick=self.quick)
            _, covariance = means_and_covariance(graph.with_xi(found.xi), found.chain)
            cases.append((covariance, found.xi, found.chain))
        excesses = [np.linalg.eigvalsh(finite(c - bound / units))[-1] for c, _, _ in cases]
        covariance, xi, chain = cases[int(np.argmax(excesses))]
        attained = float(np.max(excesses))

        # Second moments about any centre bound the covariance, so the solver may move the centre.
        certified = attained if is_exact else math.inf
        if not (self.quick or is_exact):
            program = Program(1)
            graph = graph.centred(program.variables(k, phases.period) @ phases.given_mode)
            moments = quadratic_bound(program, graph, self.disturbances, self.chain, k)
            least = certified_minimum(program, moments - bound / units, self.margins)
            accuracy = CERTIFICATE_ACCURACY * max(abs(attained), 1)
            certified = _unless_refuted(least, attained, accuracy)
        return WorstCovariance(
            certified,
            attained,
            self.uncertainty.at(xi),
            1.0 if is_exact else math.inf,
            covariance * units,
            chain=self._reported(chain),
        )

    def _certified_cost(self, graph: LoopGraph, attained: float, steps: int) -> float:
        """Return a bound on the cost of a graph, from a certificate for each end component.

        Those are the parts in which a run can stay for ever. A certain chain weighs each by the
        probability of ending up in it, and otherwise the worst counts.
        """
        parts = graph.end_components()
        costs = [ScaledCost.of(part, attained, steps) for part in parts]
        bounds = []
        for cost in costs:
            program = Program(1)
            bound = quadratic_bound(program, cost.graph, self.disturbances, self.chain)
            bounds.append(cost.offset + cost.unit * certified_minimum(program, bound, self.margins))
        if graph.is_certain and np.isfinite(bounds).all():
            certified = np.dot([part.share(self.chain) for part in parts], bounds)
        else:
            certified = np.max(bounds)
        accuracy = sum(CERTIFICATE_ACCURACY * cost.unit * steps + cost.round_off for cost in costs)
        return _unless_refuted(float(certified), attained, accuracy)

    def _closed_graph(self, cost: Cost) -> LoopGraph:
        return loop_graph(self.controller, self.disturbances, cost).closed()

    def _reported(self, chain: MarkovChain) -> MarkovChain | None:
        """Return the worst chain for the result, if there was a choice of chains."""
        return None if self.chain.is_certain else chain.nominal


def _unless_refuted(bound: float, attained: float, accuracy: float) -> float:
    """Return a bound, or infinity if an attained value exceeds it by more than `accuracy`."""
    return bound if bound >= attained - accuracy else math.inf
