"""The specifications that the stagewise sweep can state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.baseline_loops import repeating_loops
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.methods.choose import require_settled_mean
from pyomo_mjls.methods.stagewise.build import Cost, Loop
from pyomo_mjls.methods.stagewise.coordinates import (
    RARE,
    linear_scatter,
    nearer_origin,
    observed,
    restricted,
)
from pyomo_mjls.methods.stagewise.design.averages import Mean, linear_sweep, white_sweep
from pyomo_mjls.methods.stagewise.design.sweep import driven_sweep, noise_sweep
from pyomo_mjls.methods.stagewise.graph import Graph
from pyomo_mjls.methods.stagewise.long_run import UNSEEN, restarted, weighs_every_arc
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.methods.stagewise.stability import prove_stability
from pyomo_mjls.methods.stagewise.terms import long_run_cost
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import check_size
from pyomo_mjls.problem import Form, MarkovChain, Signal
from pyomo_mjls.problem.chain.stability import second_moment_radius
from pyomo_mjls.problem.chain.variants import with_rare_transitions_raised
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.scenario_tree.phases import Clock

TRANSIENT_WEIGHT = 1e-6
"""The weight of the modes that are transient or very rare: enough to settle their gains."""


def expand_average(
    policy: PolicyClass,
    form: Form,
    level: Any,
    bound: SymbolicArray,
    spent: tuple[Program, Affine] | None = None,
) -> Expansion:
    """State E[form] ≤ level for every disturbance and chain. For ever, it is the long-run average.

    The bound that the level is to meet serves only to scale the cones. ``spent`` is a program to go
    on with, and the part of the level that it has used up.
    """
    program, used = spent or (Program(policy.size), Affine.zeros(1, 1))
    design = _Design(policy, program)
    cost = Cost(*Readout.of_form(form, policy.system))
    unit = policy.magnitudes.of_form(cost.squares, cost.linear, bound)
    unit /= cost.stages_with_squares
    room = (program.known(np.array([level], object)) - used) * (1 / unit)
    program.require(Cone.NONNEGATIVE, room - design.bound(design.graph(cost).divided_by(unit)))
    return design.finish()


def expand_covariance(
    policy: PolicyClass, signal: Signal, level: NDArray[Any], bound: NDArray[Any]
) -> Expansion:
    """State that the long-run average of Cov(signal) is at most a level.

    For any μ_t the covariance is at most E[(y_t - μ_t)(y_t - μ_t)'], and equal to it if μ_t is the
    mean. So μ has a column of variables for each phase of a `Clock`.
    """
    design = _Design(policy, Program(policy.size))
    rows = Readout.of(signal).without_offset()
    sizes = policy.magnitudes.deviations(rows, bound)
    k = len(rows)
    graph = design.graph(Cost.of_squares(rows.divided_by(sizes).together()), copies=k)
    if policy.tree.is_single_path(1):
        graph = graph.pinned(np.zeros(policy.uncertainty.size))  # ξ then moves the mean alone
    program = design.program
    clock = Clock.of(policy.system.chain, adversarial=graph.has_adversary)
    means = program.variables(k, clock.period)
    about_centres = design.bound(graph.centred(program.lift(means @ clock.given_mode)), k)
    room = program.known(level).scaled(1 / sizes, 1 / sizes)
    program.dominate(room - about_centres, clock.unexplained @ means.T)
    return design.finish()


def expand_mean_bound(
    policy: PolicyClass,
    signal: Signal,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
    equal: Mapping[int, Any],
) -> Expansion:
    """Keep entries of E[signal] above, below or at their levels, whatever the world does."""
    require_settled_mean(policy)
    design = _Design(policy, Program(policy.size))
    rows = Readout.of(signal)
    program = design.program
    sizes = policy.magnitudes.levels(rows)
    rows = rows.divided_by(sizes)

    def known(levels: Mapping[int, Any]) -> Affine:
        return program.known(np.fromiter(levels.values(), object)).scaled(1 / sizes[list(levels)])

    if not policy.system.chain.is_certain:
        # Each entry and side has a worst chain of its own.
        sides: list[tuple[int, Mapping[int, Any]]]
        sides = [(1, {**upper, **equal}), (-1, {**lower, **equal})]
        count = sum(len(levels) for _, levels in sides)
        for sign, levels in sides:
            costs = [Cost(rows[:0], rows[[i]].divided_by(sign)) for i in levels]
            bounds = [design.bound(design.graph(cost, sweeps=count)) for cost in costs]
            if bounds:
                program.require(Cone.NONNEGATIVE, sign * known(levels) - vstack(bounds))
        return design.finish()

    graph = design.graph(Cost.of_means(rows))
    if graph.for_ever:
        centre = long_run_cost(program, graph, policy.system.chain, lambda g: design.mean(g).centre)
        mean = Mean(graph, centre, {})
    else:
        mean = design.mean(graph)
    centre = program.lift(mean.centre)
    for sign, levels in (1, upper), (-1, lower):
        entries = np.fromiter(levels, int)
        rise = mean.rise(program, design.loop.disturbances, entries, sign)
        program.require(Cone.NONNEGATIVE, sign * (known(levels) - centre[entries, :]) - rise)
    entries = np.fromiter(equal, int)
    for difference in [
        known(equal) - centre[entries, :],
        *(c[entries, :] for c in mean.slopes.values()),
    ]:
        program.require(Cone.ZERO, difference)
    return design.finish()


class _Design:
    """The program of one specification, which keeps track of whether it is exact."""

    def __init__(self, policy: PolicyClass, program: Program) -> None:
        prove_stability(policy)
        self.policy = policy
        self.program = program
        self._exact = True
        self.loop = Loop(policy, Disturbances(policy), policy.band, self.program.known)

    def graph(self, cost: Cost, copies: int = 1, sweeps: int = 1) -> Graph:
        """Return the graph of a cost, unless so many sweeps over it would be too large."""
        policy = self.policy
        chain = self.policy.system.chain
        widths = copies * np.array(self.loop.widths(cost), float)
        nodes = np.array([len(policy.tree.nodes(t)) for t in range(len(widths))])
        if len(cost.squares) or not chain.is_certain:
            size = sweeps * (1 if chain.is_certain else chain.n_modes) * nodes @ widths**2
        else:
            size = cost.n_linear * nodes @ widths
        check_size("this specification", size, policy.max_size, policy.information)
        return self.loop.graph(cost)

    def bound(self, graph: Graph, copies: int = 1) -> Affine:
        """Return a bound on the cost of a graph."""
        program = self.program
        chain = self.policy.system.chain
        cost = long_run_cost(program, graph, chain, lambda part: self._sweep(part, copies))
        self._exact &= graph.is_certain
        if weighs_every_arc(graph, chain):
            return cost
        # The excess is never negative, so the bound still covers the long run.
        excess = program.symmetric(copies)
        self._exact = False
        seen = _with_every_transition_seen(self.policy)
        early = self._sweep(restarted(graph.under(seen), self._restart(graph)), copies)
        program.require(Cone.SEMIDEFINITE, excess)
        # A linear cost can be negative, so it is measured from a unit below that of the long run.
        floor = cost - np.eye(copies) if graph.n_linear else Affine.zeros(copies, copies)
        program.require(Cone.SEMIDEFINITE, excess + floor - early)
        return cost + TRANSIENT_WEIGHT * excess

    def mean(self, graph: Graph) -> Mean:
        """Return the mean of the linear rows of a graph whose chain is certain."""
        self._exact &= not self.loop.disturbances.has_sums
        return linear_sweep(self.program, observed(restricted(graph, driven=True, noisy=False)))

    def finish(self) -> Expansion:
        """Return the cones."""
        return self.program.finish(exact=self._exact)

    def _restart(self, graph: Graph) -> Affine:
        """Return the state from which the sweep over the transient modes starts again.

        The long run does not depend on x0, so the way back from a distant x0 must not count. Where
        squares make some state the cheapest, the solver therefore chooses the state, near x0.
        """
        plant = self.policy.system
        magnitudes = self.policy.magnitudes
        x0 = Affine.of(magnitudes.guess(plant.x0)[:, None])
        if not graph.has_squares:
            return x0
        units = magnitudes.levels(Readout.of(plant.x[0]))
        return x0 + np.diag(units) @ self.program.variables(plant.n_x, 1)

    def _linear(self, graph: Graph) -> Affine:
        program = self.program
        disturbances = self.loop.disturbances
        if not graph.n_linear:
            return Affine.zeros(1, 1)
        if graph.is_certain:
            mean = self.mean(graph)
            return mean.centre + mean.rise(program, disturbances, np.arange(1), 1)
        # The cost to go is quadratic all the same, and only the scatter can give it a scale.
        unit = max(linear_scatter(graph), 1.0)
        graph = observed(restricted(graph.divided_by(unit), driven=True, noisy=False))
        return unit * driven_sweep(program, graph, disturbances)

    def _sweep(self, graph: Graph, copies: int) -> Affine:
        program = self.program
        disturbances = self.loop.disturbances
        graph = nearer_origin(graph)

        def part(*, driven: bool, noisy: bool, white: bool = False) -> Graph:
            reached = restricted(graph, driven=driven, noisy=noisy, white=white)
            return observed(reached.copied(copies), exact=white)

        if not graph.has_squares:
            return self._linear(graph)
        if graph.is_certain and not graph.is_disturbed:
            white = part(driven=True, noisy=True, white=True)
            cost = white_sweep(program, white)
            return cost + linear_sweep(program, white).centre if graph.n_linear else cost

        # Given the modes, noise has mean zero and no bearing on ξ, so its cost adds to the rest.
        self._exact = False
        driven = part(driven=True, noisy=False)
        if not graph.is_noisy:
            return driven_sweep(program, driven, disturbances)
        noise = part(driven=False, noisy=True, white=graph.is_certain)
        if graph.is_certain:
            return driven_sweep(program, driven, disturbances) + white_sweep(program, noise)
        return driven_sweep(program, driven, disturbances, noise_sweep(program, noise))


def _with_every_transition_seen(policy: PolicyClass) -> MarkovChain:
    """Return the chain with its unseen transitions raised, if the loop stays stable."""
    chain = policy.system.chain
    raised = with_rare_transitions_raised(chain, below=UNSEEN, to=RARE)
    loops = repeating_loops(policy.model_copy).values()
    return raised if all(second_moment_radius(A, raised) < 1 for A in loops) else chain
