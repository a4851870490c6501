"""A discounted cost, as the long-run average of a loop that now and then starts again.

Let cycle k cost c_k and weigh b^k, where b is the discount to the power of the period. End a run
after each cycle with the probability 1 - b, and start a new one from x0. A share (1 - b) b^k of all
cycles are then the k-th of their run, so

    Σ_k b^k E[c_k]  =  (the long-run average cost of a cycle) / (1 - b).

The sweeps for an infinite horizon thus serve as they are. They need the loop to be stable only with
the restarts, which is to say with √discount times its matrices. So a finite cost does not prove
that the loop is stable: x₊ = 1.04 x has one at a discount of 0.9.

The graph is the scenario tree with the closed loop on its edges. The loop has a state s that the
gains move, and a state η that they do not. ξ are the coordinates of the disturbance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.methods.stagewise.graph import Entering, LoopEdge, LoopGraph, State
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.problem.sets.stages import Stages
from pyomo_mjls.scenario_tree import Node


def discounted(graph: LoopGraph, timeline: Timeline, stages: Stages) -> LoopGraph:
    """Return a graph whose long-run average is the discounted cost of another.

    The first node of `graph` is its start. `stages` has the pieces of the set of ξ.
    """
    survival = timeline.cycle_discount
    start, *nodes = graph
    outgoing, states = _start_piece_by_piece(graph, start, stages)
    restart = next(iter(outgoing))

    def toss_before(node: Node) -> Node:
        """Return the node that decides whether the run goes on to this first node of a cycle."""
        return Node(timeline.period - 1, (), label=("toss", node))

    def with_toss(edge: LoopEdge) -> LoopEdge:
        ends_cycle = graph.cycle_weight(edge.target)
        return replace(edge, target=toss_before(edge.target)) if ends_cycle else edge

    outgoing |= {node: list(map(with_toss, graph.leaving(node))) for node in nodes}
    states |= {node: graph[node] for node in nodes}
    # Only the start leads to the root, the one node that has no mode behind it.
    for node in (node for node in nodes if graph.cycle_weight(node) and node.history):
        toss = toss_before(node)
        n_s = graph[node].n_s
        n_eta = graph[node].n_eta
        go_on = EdgeMaps.waiting(n_s, n_eta, graph.n_linear)
        forget = EdgeMaps.uncontrolled(np.zeros((0, n_s)), np.eye(1, n_eta), graph.n_linear)
        states[toss] = State(n_s, n_eta)
        outgoing[toss] = [
            LoopEdge.without_mode(toss, node, go_on, survival),
            LoopEdge.without_mode(toss, restart, forget, 1 - survival),
        ]
    return LoopGraph(outgoing, states).divided_by(1 - survival)


def _start_piece_by_piece(
    graph: LoopGraph, start: Node, stages: Stages
) -> tuple[dict[Node, list[LoopEdge]], dict[Node, State]]:
    """Return a row of nodes in the place of the start, at each of which one piece of ξ enters.

    The first disturbances of a run are separate draws from the same pieces, so they cannot all
    enter at one node. The last node's edge is that of the start, and sets up the first state.
    """
    pieces = [i for i in graph[start].entering.pieces if len(stages.pieces[i].columns)]
    nodes = [start._replace(label=("start", k)) for k in range(len(pieces) + 1)]
    outgoing = {}
    states = {}
    width = 1
    for node, following, i in zip(nodes, nodes[1:], pieces, strict=False):
        states[node] = State(0, width, Entering((i,), stages.pieces[i].columns))
        width += len(stages.pieces[i].columns)
        append = EdgeMaps.waiting(0, width, graph.n_linear)
        outgoing[node] = [LoopEdge.without_mode(node, following, append)]
    states[nodes[-1]] = State(0, width)
    outgoing[nodes[-1]] = [replace(edge, source=nodes[-1]) for edge in graph.leaving(start)]
    return outgoing, states
