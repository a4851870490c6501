"""The worst case of each specification that the stagewise sweep states, from the gains alone.

``attained`` is the exact value for a ζ that ignores the modes and for a fixed chain. For ever, that
ζ is a steady disturbance. ``certified`` also covers disturbances that react to the modes, and
chains that change. If ``quick``, no cone program is solved, and ``certified`` is infinite where it
would take one. For ever, a loop that is not proven stable is refused, quick or not.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.certificates import MARGINS, certified_minimum
from pyomo_mjls.conic.program import Program
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.choose import require_settled_mean
from pyomo_mjls.methods.stagewise.build import Cost, Loop
from pyomo_mjls.methods.stagewise.check.certificate import linear_bounds, quadratic_bound
from pyomo_mjls.methods.stagewise.check.response import classes, means_and_covariance
from pyomo_mjls.methods.stagewise.check.scaling import ScaledCost
from pyomo_mjls.methods.stagewise.check.search import search
from pyomo_mjls.methods.stagewise.graph import Graph
from pyomo_mjls.methods.stagewise.long_run import end_components, share
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.methods.stagewise.stability import prove_stability
from pyomo_mjls.problem import Form, MarkovChain, Signal
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.phases import Clock
from pyomo_mjls.worst_case.result import WorstCase, WorstCovariance, finite

_ROUND_OFF = 1e-7


def worst_average(controller: Controller, form: Form, *, quick: bool = False) -> WorstCase:
    """Return the largest E[form], or for ever its largest long-run average."""
    return _Analysis(controller, quick).worst(Cost(*Readout.of_form(form, controller.system)))


def worst_mean_entries(
    controller: Controller, signal: Signal, *, quick: bool = False
) -> list[WorstCase]:
    """Return the largest mean of each entry of a signal."""
    require_settled_mean(controller)
    return _Analysis(controller, quick).worst_means(Readout.of(signal))


def worst_covariance(
    controller: Controller, signal: Signal, bound: Array, *, scale: Any = None, quick: bool = False
) -> WorstCovariance:
    """Return the top eigenvalue of the long-run covariance less a bound, in units of ``scale``."""
    return _Analysis(controller, quick).worst_covariance(Readout.of(signal), bound, scale)


class _Analysis:
    def __init__(self, controller: Controller, quick: bool) -> None:
        prove_stability(controller)
        self.controller = controller
        self.chain = controller.system.chain
        self.quick = quick
        self.uncertainty = controller.uncertainty
        self.disturbances = Disturbances(controller)

    def worst(self, cost: Cost) -> WorstCase:
        if not len(cost.squares) and cost.n_linear and self._has_linear_bounds:
            centre, slopes, rises = self._linear_bounds(cost)
            return self._linear_cases(centre, slopes, rises)[0]
        graph = self._graph(cost)
        found = search(graph, self.uncertainty, self.chain, quick=self.quick)
        certified = math.inf
        is_exact = graph.is_certain and not graph.is_disturbed
        is_exact |= not (graph.has_squares or graph.n_linear)
        if not (self.quick or is_exact):
            certified = self._certified_cost(graph, found.cost, cost.stages_with_squares)
        return WorstCase(
            found.cost if is_exact else certified,
            found.cost,
            self.uncertainty.at(found.xi),
            1.0 if is_exact else math.inf,
            chain=self._reported(found.chain),
        )

    def worst_means(self, rows: Readout) -> list[WorstCase]:
        if self._has_linear_bounds:
            return self._linear_cases(*self._linear_bounds(Cost.of_means(rows)))
        return [self.worst(Cost.of_means(rows[[i]])) for i in range(len(rows))]

    def worst_covariance(self, rows: Readout, bound: Array, scale: Any) -> WorstCovariance:
        rows = rows.without_offset().together()
        centre = np.zeros(self.uncertainty.size)
        k = len(rows)
        if scale is None:
            graph = self._graph(Cost.of_squares(rows)).pinned(centre)
            variances = means_and_covariance(graph, self.chain)[1].diagonal()
            scale = np.sqrt(np.maximum(variances, abs(bound.diagonal())))
        scale = np.where(np.asarray(scale) > 0, scale, np.ones(k))
        graph = self._graph(Cost.of_squares(rows.divided_by(scale)))
        units = np.outer(scale, scale)
        if self.controller.tree.is_single_path(1):
            graph = graph.pinned(centre)  # ξ then moves the mean alone

        means, nominal = means_and_covariance(graph.pinned(centre), self.chain)
        cases = [(nominal, centre, self.chain)]
        is_exact = graph.is_certain and not graph.is_disturbed
        if not is_exact:
            clock = Clock.of(self.chain, adversarial=graph.has_adversary)
            by_phase = means.reshape(-1, clock.period, k).mean(axis=0)
            graph = graph.centred(Affine.of(by_phase.T @ clock.given_mode))
            found = search(graph, self.uncertainty, self.chain, quick=self.quick)
            _, covariance = means_and_covariance(graph.pinned(found.xi), found.chain)
            cases.append((covariance, found.xi, found.chain))
        excesses = [np.linalg.eigvalsh(finite(c - bound / units))[-1] for c, _, _ in cases]
        covariance, xi, chain = cases[int(np.argmax(excesses))]
        attained = float(np.max(excesses))

        certified = attained if is_exact else math.inf
        if not (self.quick or is_exact):
            program = Program(1)
            graph = graph.centred(program.variables(k, clock.period) @ clock.given_mode)
            moments = quadratic_bound(program, graph, self.disturbances, self.chain, k)
            least = self._certified_minimum(program, moments - bound / units)
            certified = _unless_refuted(least, attained, _ROUND_OFF * max(abs(attained), 1))
        return WorstCovariance(
            certified,
            attained,
            self.uncertainty.at(xi),
            1.0 if is_exact else math.inf,
            covariance * units,
            chain=self._reported(chain),
        )

    @property
    def _has_linear_bounds(self) -> bool:
        return self.chain.is_certain and not self.disturbances.has_sums

    def _certified_cost(self, graph: Graph, attained: float, steps: int) -> float:
        """Return a bound on the cost of a graph, from a certificate for each end component."""
        parts = end_components(graph)
        costs = [ScaledCost.of(part, attained, steps) for part in parts]
        bounds = []
        for cost in costs:
            program = Program(1)
            bound = quadratic_bound(program, cost.graph, self.disturbances, self.chain)
            bounds.append(cost.offset + cost.unit * self._certified_minimum(program, bound))
        if graph.is_certain and np.isfinite(bounds).all():
            certified = np.dot([share(part, self.chain) for part in parts], bounds)
        else:
            certified = np.max(bounds)
        accuracy = sum(_ROUND_OFF * cost.unit * steps + cost.round_off for cost in costs)
        return _unless_refuted(float(certified), attained, accuracy)

    def _certified_minimum(self, program: Program, bound: Affine) -> float:
        # A cycle amplifies the margin, and is small enough to be solved once more.
        margins = (1e-10, *MARGINS) if self.controller.timeline.is_endless else MARGINS
        return certified_minimum(program, bound, margins)

    def _graph(self, cost: Cost) -> Graph:
        controller = self.controller
        loop = Loop(
            controller,
            self.disturbances,
            lambda t, window: Affine.of(controller.band(t, window)),
            lambda vector: Affine.of(vector[:, None]),
        )
        return loop.graph(cost).closed()

    def _linear_bounds(self, cost: Cost) -> list[Array]:
        parts = classes(self._graph(cost), self.chain)
        results = [
            [w * each for each in linear_bounds(part, self.disturbances)] for w, part in parts
        ]
        return [finite(np.sum(each, axis=0)) for each in zip(*results, strict=True)]

    def _linear_cases(self, centre: Array, slopes: Array, rises: Array) -> list[WorstCase]:
        _, points = self.uncertainty.region.support(slopes)
        return [
            WorstCase(value + rise, value + slope @ point, self.uncertainty.at(point), 1.0)
            for value, slope, rise, point in zip(centre, slopes, rises, points, strict=True)
        ]

    def _reported(self, chain: MarkovChain) -> MarkovChain | None:
        return None if self.chain.is_certain else chain.nominal


def _unless_refuted(bound: float, attained: float, accuracy: float) -> float:
    """Return a bound, or infinity if a known case passes it: then it proves nothing."""
    return bound if bound >= attained - accuracy else math.inf
