"""The specifications that the stagewise sweep can state, as cones in the gains.

Each builds the `LoopGraph` of its cost, in units of order one: the scenario tree with the closed
loop and the cost on its edges. A *sweep* over the nodes then bounds that cost for every chain, and
for every disturbance ζ, whose coordinates are ξ. The chain is *certain* unless its probabilities
are only known to lie in intervals.

A *level* is the number or Pyomo expression that the worst case must not pass. On an infinite
horizon each mean is a long-run average, in which only the *end components* count: the strongly
connected parts of the graph in which a run can stay for ever. A finite horizon is one such part.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, total, vstack
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.methods.stagewise.build import StagewiseCoordinates, loop_graph
from pyomo_mjls.methods.stagewise.cost import Cost
from pyomo_mjls.methods.stagewise.design.averages import Mean, linear_sweep, white_sweep
from pyomo_mjls.methods.stagewise.design.observability import linear_scatter, observed
from pyomo_mjls.methods.stagewise.design.sweep import driven_sweep, noise_sweep
from pyomo_mjls.methods.stagewise.design.transients import (
    TRANSIENT_WEIGHT,
    restarted,
    weighs_every_edge,
)
from pyomo_mjls.methods.stagewise.fan_out import drawn_in_stages
from pyomo_mjls.methods.stagewise.graph import LoopGraph, chain_at_squares
from pyomo_mjls.methods.stagewise.inequalities import over_end_components
from pyomo_mjls.methods.stagewise.reduction import nearer_origin, restricted
from pyomo_mjls.methods.stagewise.schedule import Disturbances
from pyomo_mjls.methods.stagewise.stability import prove_stability
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import check_size
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.scenario_tree.phases import Phases


def expand_average(
    policy: PolicyClass,
    form: Form,
    level: Any,
    bound: SymbolicArray,
    begun: tuple[Program, Affine] | None = None,
) -> Expansion:
    """State E[form] ≤ level for every disturbance and chain.

    `bound` is what the level is to meet, and serves only to scale the cones. For a form with
    maxima, `begun` is a program that another method has begun, and that method's bound on the mean
    of the maxima. It is added to the bound on the rest.
    """
    program, maxima = begun or (Program(policy.size), Affine.zeros(1, 1))
    design = _Design(policy, program)
    cost = Cost(*Readout.of_form(form, policy.system))
    # With a discount the sizes are those of one cycle, and the bound is that of many.
    cycles = 1.0 if policy.system.discount is None else 1 / (1 - policy.timeline.cycle_discount)
    of_cycle = policy.magnitudes.guess(bound) / cycles
    unit = policy.magnitudes.of_form(cost.squares, cost.linear, of_cycle)
    unit *= cycles / cost.stages_with_squares
    allowed = (program.known(np.array([level], object)) - maxima) * (1 / unit)
    program.require(Cone.NONNEGATIVE, allowed - design.bound(design.graph(cost).divided_by(unit)))
    return program.finish(exact=design.exact)


def expand_covariance(
    policy: PolicyClass, signal: Signal, level: NDArray[Any], bound: NDArray[Any]
) -> Expansion:
    """State that the long-run average of Cov(signal) is at most a level.

    For any μ_t the covariance of the signal y is at most E[(y_t - μ_t)(y_t - μ_t)'], and equal to
    it if μ_t is the mean. The mean cycles if the chain is periodic, so μ has a column of variables
    for each of the chain's `Phases`. `bound` serves only to scale the cones.
    """
    program = Program(policy.size)
    design = _Design(policy, program)
    rows = Readout.of(signal).without_offset()
    sizes = policy.magnitudes.deviations(rows, bound)
    k = len(rows)
    graph = design.graph(Cost.of_squares(rows.divided_by(sizes).together()), copies=k)
    if policy.tree.is_single_path(1):
        graph = graph.with_xi(np.zeros(policy.uncertainty.size))  # ξ then moves the mean alone
    chain = chain_at_squares(graph, policy.system.chain)
    phases = Phases.of(chain, adversarial=graph.has_adversary)
    means = program.variables(k, phases.period)
    # A node knows the mode but not the phase, so each step is centred by E[μ | mode]. The scatter
    # of μ given the mode is added to that: it is M'M for M = ``unexplained @ means.T``.
    about_centres = design.bound(graph.centred(program.lift(means @ phases.given_mode)), k)
    allowed = program.known(level).scaled(1 / sizes, 1 / sizes)
    program.require_above_gram(allowed - about_centres, phases.unexplained @ means.T)
    return program.finish(exact=design.exact)


def expand_mean_bound(
    policy: PolicyClass,
    signal: Signal,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
    equal: Mapping[int, Any],
) -> Expansion:
    """Keep entries of E[signal] above, below or at their levels, for every ζ and chain.

    `lower`, `upper` and `equal` map the number of an entry to its level.
    """
    program = Program(policy.size)
    design = _Design(policy, program)
    chain = policy.system.chain
    rows = Readout.of(signal)
    sizes = policy.magnitudes.levels(rows)
    rows = rows.divided_by(sizes)

    def scaled(levels: Mapping[int, Any]) -> Affine:
        """Return the column of some levels, each in the unit of its row."""
        return program.known(np.fromiter(levels.values(), object)).scaled(1 / sizes[list(levels)])

    if not chain.is_certain:
        # Each entry and side has a worst chain of its own, and so a sweep of its own.
        sides = {1: {**upper, **equal}, -1: {**lower, **equal}}
        count = sum(map(len, sides.values()))
        for sign, levels in sides.items():
            costs = [Cost(rows[:0], rows[[i]].divided_by(sign)) for i in levels]
            bounds = [design.bound(design.graph(cost, sweeps=count)) for cost in costs]
            if bounds:
                program.require(Cone.NONNEGATIVE, sign * scaled(levels) - vstack(bounds))
        return program.finish(exact=design.exact)

    parts = design.graph(Cost.of_means(rows)).end_components()
    means = [design.mean(part) for part in parts]
    shares = [part.share(chain) for part in parts] if len(parts) > 1 else [1.0]
    centre = total([share * mean.centre for share, mean in zip(shares, means, strict=True)])
    centre = program.lift(centre)
    mean = means[0]  # only a finite horizon may have a disturbance here, and it is one part
    for sign, ends in (1, upper), (-1, lower):
        entries = np.fromiter(ends, int)
        deviation = mean.largest_deviation(program, design.disturbances, entries, sign)
        program.require(Cone.NONNEGATIVE, sign * (scaled(ends) - centre[entries, :]) - deviation)
    # An entry that equals its level must not respond to ξ at all.
    entries = np.fromiter(equal, int)
    program.require(Cone.ZERO, scaled(equal) - centre[entries, :])
    for slope in mean.slopes.values():
        program.require(Cone.ZERO, slope[entries, :])
    return program.finish(exact=design.exact)


class _Design:
    """The sweeps of one specification. `exact` says whether all so far have lost nothing."""

    def __init__(self, policy: PolicyClass, program: Program) -> None:
        prove_stability(policy)
        self.policy = policy
        self.program = program
        self.disturbances = Disturbances(policy)
        self.exact = True

    def graph(self, cost: Cost, copies: int = 1, sweeps: int = 1) -> LoopGraph:
        """Return the graph of a cost, or raise if its sweeps would pass the policy's ``max_size``.

        `copies` and `sweeps` serve only that estimate: the numbers of copies of the loop in a
        sweep, and of such sweeps in the specification.
        """
        policy = self.policy
        chain = policy.system.chain
        coordinates = StagewiseCoordinates(policy, self.disturbances.schedule(cost.steps))
        # A node takes a symmetric matrix over the state η that no gain moves, or for a mean under a
        # certain chain only one row over η for each linear row.
        widths = copies * np.array([coordinates.width(t) for t in coordinates.stages], float)
        nodes = np.array([len(policy.tree.nodes(t)) for t in coordinates.stages])
        if len(cost.squares) or not chain.is_certain:
            size = sweeps * (1 if chain.is_certain else chain.n_modes) * nodes @ widths**2
        else:
            size = cost.n_linear * nodes @ widths
        check_size("this specification", size, policy.max_size, policy.information)
        return loop_graph(policy, self.disturbances, cost, self.program.known)

    def bound(self, graph: LoopGraph, copies: int = 1) -> Affine:
        """Return a bound on the cost of a graph, or with k `copies` on its rows' second moments."""
        program = self.program
        chain = self.policy.system.chain
        cost = over_end_components(program, graph, chain, lambda part: self._sweep(part, copies))
        self.exact &= graph.is_certain
        if weighs_every_edge(graph, chain):
            return cost

        # Some modes are transient or so rare that the long run leaves their gains arbitrary. A
        # chain that now and then restarts weighs them all. Add a little of the excess by which its
        # cost passes a floor. The excess is never negative, so the bound still covers the long run.
        self.exact = False
        excess = program.symmetric(copies)
        with_restarts = self._sweep(restarted(graph, self.policy, self._restart(graph)), copies)
        program.require(Cone.SEMIDEFINITE, excess)
        # A linear cost can be negative, so its floor is a unit below the cost of the long run.
        floor = cost - np.eye(copies) if graph.n_linear else Affine.zeros(copies, copies)
        program.require(Cone.SEMIDEFINITE, excess + floor - with_restarts)
        return cost + TRANSIENT_WEIGHT * excess

    def mean(self, graph: LoopGraph) -> Mean:
        """Return the mean of the linear rows of a graph whose chain is certain."""
        self.exact &= not self.disturbances.has_sums
        return linear_sweep(self.program, observed(restricted(graph, driven=True, noisy=False)))

    def _restart(self, graph: LoopGraph) -> Affine:
        """Return the state from which the sweep over the transient modes starts again.

        The long run does not depend on x0, so the way back from a distant x0 must not count. Where
        squares make some state the cheapest, the solver therefore chooses the state, as x0 plus
        free variables.
        """
        plant = self.policy.system
        magnitudes = self.policy.magnitudes
        x0 = Affine.of(magnitudes.guess(plant.x0)[:, None])
        if not graph.has_squares:
            return x0
        units = magnitudes.levels(Readout.of(plant.x[0]))
        return x0 + np.diag(units) @ self.program.variables(plant.n_x, 1)

    def _linear_bound(self, graph: LoopGraph) -> Affine:
        """Bound the cost of an end component that has no squares."""
        if not graph.n_linear:
            return Affine.zeros(1, 1)
        if graph.is_certain:
            mean = self.mean(graph)
            deviation = mean.largest_deviation(self.program, self.disturbances, np.arange(1), 1)
            return mean.centre + deviation
        # An uncertain chain needs a quadratic cost to go even here. Without squares, only the
        # scatter of the linear row, over the modes and ξ, can give that a scale.
        unit = max(linear_scatter(graph), 1.0)
        graph = observed(restricted(graph.divided_by(unit), driven=True, noisy=False))
        return unit * driven_sweep(self.program, graph, self.disturbances)

    def _sweep(self, graph: LoopGraph, copies: int) -> Affine:
        """Bound the cost of one end component, by the cheapest sweeps that suit it."""
        program = self.program

        def response(loop: LoopGraph, *, driven: bool, noisy: bool, white: bool) -> LoopGraph:
            """Return the part of a loop that some sources move and the cost sees, well scaled.

            The sources are the constant and ξ if `driven`, and the noise if `noisy`. If `white`,
            the state that no gain moves has the identity as its second moment.
            """
            reached = restricted(nearer_origin(loop), driven=driven, noisy=noisy, white=white)
            return observed(reached.copied(copies), exact=white)

        if not graph.has_squares:
            return self._linear_bound(graph)
        if not graph.has_adversary:  # no ξ enters, and the chain is certain
            white = response(graph, driven=True, noisy=True, white=True)
            cost = white_sweep(program, white)
            return cost + linear_sweep(program, white).centre if graph.n_linear else cost

        # Given the modes, noise has mean zero and no bearing on ξ, so its cost adds to the rest.
        self.exact = False
        driven = response(drawn_in_stages(graph), driven=True, noisy=False, white=False)
        if not graph.is_noisy:
            return driven_sweep(program, driven, self.disturbances)
        noise = response(graph, driven=False, noisy=True, white=graph.is_certain)
        if graph.is_certain:
            return driven_sweep(program, driven, self.disturbances) + white_sweep(program, noise)
        return driven_sweep(program, driven, self.disturbances, noise_sweep(program, noise))
