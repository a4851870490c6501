"""From a policy and a cost to the `LoopGraph` on which the stagewise sweeps run.

The graph has the nodes and edges of the policy's scenario tree, and the two states

    η_t = (1, δ_t, the purified outputs that are read again, the coordinates of ξ yet to act)
    s_t = (x_t, the cost's accumulators),

of which the gains move only s. δ = x - x̂ is the error of the controller's copy x̂ of the plant,
and ξ are the coordinates of the disturbance. An accumulator is the sum so far of a squared row that
reads several steps. With a bounded ``output_memory`` and ``disturbance_delay``, η does not grow
with t.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from pyomo_mjls.closed_loop.loop import ClosedLoop, Known, StepMaps, numbers
from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.methods.stagewise.cost import Cost
from pyomo_mjls.methods.stagewise.discount import discounted
from pyomo_mjls.methods.stagewise.fan_out import best_fan_out
from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph, State
from pyomo_mjls.methods.stagewise.schedule import Disturbances, HeldCoordinates
from pyomo_mjls.problem.policies.errors import Sources
from pyomo_mjls.problem.reading.arrays import psd_factor
from pyomo_mjls.scenario_tree import Edge, Node
from pyomo_mjls.support.tolerances import CANCELLED

_START = Node(-1, ())
"""The node before time 0, whose one edge sets up the first state. The long run has none."""


class StagewiseCoordinates:
    """How η moves along each edge, at the times of a schedule.

    Attributes
    ----------
    policy : PolicyStructure
    copy : ModelCopy
        The copy of the plant whose purified outputs the gains multiply.
    stages : range
        The times that have nodes of their own. On an infinite horizon, those of one cycle.
    schedule : dict
        For each stage, which coordinates of ξ enter, act and are kept.
    """

    def __init__(self, policy: PolicyStructure, schedule: Mapping[int, HeldCoordinates]) -> None:
        self.policy = policy
        self.copy = policy.stated_copy
        self.stages = range(max(schedule) + 1)
        self.schedule = schedule
        self._steps: dict[tuple[int, int], StepMaps] = {}

    def width(self, t: int) -> int:
        """Return the length of η_t."""
        return 1 + self.policy.system.n_x + self._n_remembered(t) + self.schedule[t].n_waiting

    @cached_property
    def into_root(self) -> StepMaps:
        """The maps into time 0, over (1, the ξ that enter at the start, the noise in x_0)."""
        held = self.schedule[_START.time]
        noise = psd_factor(self.policy.system.x0_cov).T
        one, xi, e = _selections(1, len(held.kept), noise.shape[1])
        unknown = held.action @ xi + noise @ e  # the part of x_0 that is not known in advance
        # The mismatch is the known part of x_0 - x̂_0.
        delta = self.policy.mismatch.start[:, None] * one + unknown
        earlier = np.resize(self.copy.earlier, (self._n_remembered(0), 1)) * one
        eta = np.vstack([one, delta, earlier, xi[held.kept]])
        return StepMaps.of_start(eta, held.centre[:, None] * one + unknown, len(e))

    def along(self, edge: Edge) -> StepMaps:
        """Return the maps of an edge, which depend on its time and mode alone."""
        at = edge.time, edge.mode
        if at not in self._steps:
            self._steps[at] = self._step(*at)
        return self._steps[at]

    def _step(self, t: int, mode: int) -> StepMaps:
        plant = self.policy.system
        held = self.schedule[t]
        # All that follows is rows over (η_t, the ξ that enter now, the noise e).
        sizes = 1, plant.n_x, self._n_remembered(t), len(held.kept), plant.n_e
        one, delta, earlier, xi, e = _selections(*sizes)
        sources = Sources(one, delta, held.action @ xi, e)
        # An observer that cancels an error does so only to the accuracy of L. What is left of it
        # must not pass for a small signal, which a huge gain could read.
        v, next_delta = self.policy.errors.step(t, mode, sources, CANCELLED)
        outputs = np.vstack([earlier, v])
        remembered = outputs[len(outputs) - self._n_remembered(t + 1) :]
        eta = np.vstack([one, next_delta, remembered, xi[held.kept]])
        n_read = len(self.policy.information.outputs_read(t)) * plant.n_y
        regressors = np.vstack([one, outputs[:n_read]])
        return StepMaps.of_step(self.copy, (t, mode), sources, held.centre, eta, regressors)

    def _n_remembered(self, t: int) -> int:
        """Return how many entries of earlier purified outputs η_t holds: none after the end."""
        if self.policy.timeline.stage(t) not in self.stages:
            return 0
        return len(self.policy.information.outputs_read(t)[:-1]) * self.policy.system.n_y


def loop_graph(
    policy: PolicyStructure, disturbances: Disturbances, cost: Cost, known: Known = numbers
) -> LoopGraph:
    """Return the graph of a cost under a policy.

    The default `known` suits a controller, whose gains and data are numbers. For a class of
    policies pass ``program.known``, which gives the Pyomo expressions in the data their variables.
    """
    tree = policy.tree
    coordinates = StagewiseCoordinates(policy, disturbances.schedule(cost.steps))
    loop = ClosedLoop(coordinates, cost, policy.affine_band, known)
    xi_sees_mode = disturbances.delay == 0 and policy.uncertainty.size > 0
    outgoing: dict[Node, list[LoopEdge]] = {}
    states: dict[Node, State] = {}
    if start := coordinates.schedule.get(_START.time):
        outgoing[_START] = [LoopEdge.without_mode(_START, tree.root, loop.start)]
        states[_START] = State(0, 1, start.entering)

    for t in coordinates.stages:
        leaving = {node: tree.interior_edges(node) for node in tree.nodes(t)}
        any_edge = leaving[tree.nodes(t)[0]][0]  # s has one length on all edges of a time
        n_s = loop.maps(any_edge).state.shape[1]
        state = State(n_s, coordinates.width(t), coordinates.schedule[t].entering)
        if (halves := _states_around_draw(leaving, state, xi_sees_mode)) is None:
            for node, own in leaving.items():
                outgoing[node] = [LoopEdge(**vars(edge), maps=loop.maps(edge)) for edge in own]
                states[node] = state
        else:
            before, after = halves
            split = _drawing_first(leaving, loop, after)
            outgoing |= split
            states |= {node: before if node in leaving else after for node in split}

    for leaf in tree.nodes(coordinates.stages.stop):
        if leaf not in outgoing:  # an infinite horizon leads back to its nodes, and has no leaf
            outgoing[leaf] = []
            n_eta = len(coordinates.along(tree.entering(leaf)[0]).eta)
            states[leaf] = State(policy.system.n_x, n_eta)
    graph = LoopGraph(outgoing, states)
    if policy.system.discount is None:
        return graph
    policy.timeline.require_first_cycle(cost.steps)
    return discounted(graph, policy.timeline, disturbances.stages)


def _states_around_draw(
    leaving: Mapping[Node, list[Edge]], state: State, xi_sees_mode: bool
) -> tuple[State, State] | None:
    """Return the states before and after the mode is drawn, or None if the edges stay whole.

    A disturbance that may react to the present mode must enter after the draw. Otherwise the split
    is optional, and is made where nodes have many edges, some with the same `_step_of`.
    """
    if xi_sees_mode:
        return State(state.n_s, state.n_eta), state
    edges = [edge for own in leaving.values() for edge in own]
    width = state.n_eta + len(state.entering.columns)
    most = max(map(len, leaving.values()))
    if best_fan_out(width, state.n_s, most) < most and len(set(map(_step_of, edges))) < len(edges):
        return state, State(state.n_s, width)  # what has entered is a part of η by then
    return None


def _drawing_first(
    leaving: Mapping[Node, list[Edge]], loop: ClosedLoop, between: State
) -> dict[Node, list[LoopEdge]]:
    """Split the edges of one time in two, at new nodes whose state is `between`.

    The first half draws the mode and appends to η any ξ that has entered. The second makes the
    step. Edges with the same `_step_of` share the node in between, and so all that follows it.
    """
    draws: dict[Node, list[LoopEdge]] = {node: [] for node in leaving}
    steps: dict[Node, list[LoopEdge]] = {}
    wait = cache(partial(EdgeMaps.waiting, between.n_s, between.n_eta))
    for node, edges in leaving.items():
        for edge in edges:
            middle = _step_of(edge)
            if middle not in steps:
                step = LoopEdge(**vars(edge), maps=loop.maps(edge))
                steps[middle] = [replace(step, source=middle).with_probability(1.0)]
            n_linear = steps[middle][0].maps.n_linear
            draw = LoopEdge(**vars(edge), maps=wait(n_linear))
            draws[node].append(replace(draw, target=middle))
    return draws | steps


def _step_of(edge: Edge) -> Node:
    """Return a node for all that decides an edge's step: its gains' window and cell, and target.

    The mode needs no place in the label, since the target's history ends with it.
    """
    return Node(edge.time, (), label=(edge.window, edge.target), cell=edge.source.cell)


def _selections(*sizes: int) -> list[np.ndarray]:
    """Return the matrices that pick consecutive parts of these sizes out of one vector."""
    return np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
