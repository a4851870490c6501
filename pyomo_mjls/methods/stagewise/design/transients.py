"""Giving a weight to the modes that a long-run average does not see.

A mode that the chain leaves for good, or enters very rarely, adds nothing to the long run. A solver
would leave its gains arbitrary, although a real run passes through it. So the design adds a small
multiple of a second cost: that of a chain which now and then starts again, at any node.

The graph is the scenario tree of an infinite horizon, with the closed loop on its edges. Its *end
components* are the strongly connected parts in which a run can stay for ever, and all other nodes
are *transient*. The loop's states are s, which the gains move and which begins with x, and η, which
they do not and which begins with the constant 1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mjls.closed_loop.baseline_loops import repeating_loops
from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph, State
from pyomo_mjls.methods.stagewise.reduction import RARE
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.variants import over_cycle, with_rare_transitions_raised
from pyomo_mjls.scenario_tree import Node

TRANSIENT_WEIGHT = 1e-6
"""The multiple of the second cost: enough to determine the gains, and too little to matter."""

_RESTART_RECURRENT = 5e-2
"""The probability of a restart at a node of an end component.

The long run weighs such a node already, so the second cost need not dwell on it.
"""

_RESTART_TRANSIENT = 1e-3
"""The same at a transient node, where it is small so that the run is followed for long."""

_UNSEEN = 1e-12
"""A share of the long run that is too small to determine any gain."""

_RESTART = Node(0, (), label="restart")
"""The extra node through which each restart passes."""


def weighs_every_edge(graph: LoopGraph, chain: MarkovChain) -> bool:
    """Say whether no node is transient, and no edge too rare for a solver to see.

    That always holds on a finite horizon, which has no recurring node.
    """
    parts = graph.end_components()
    for part in parts:
        # The probability of ending up in the part. Under an uncertain chain any part can count.
        share = part.share(chain) if graph.is_certain else 1.0
        edges = [edge for node in part.recurring for edge in part.leaving(node)]
        if any(share * part.weight(edge) < _UNSEEN for edge in edges):
            return False
    return sum(map(len, parts)) == len(graph)


def restarted(graph: LoopGraph, policy: PolicyStructure, x0: Affine) -> LoopGraph:
    """Return a graph that now and then starts again, from x0 and at a random node.

    Its probabilities are fixed, even if the chain is uncertain. Its long run weighs every node,
    also those that the chain leaves for good.
    """
    graph = graph.under(_with_every_transition_seen(policy))
    recurrent = {node for part in graph.end_components() for node in part}
    starts = [node for node in graph if graph.cycle_weight(node)]  # where a cycle begins
    state = State(graph[starts[0]].n_s, graph[starts[0]].n_eta)

    def reset(width: int) -> EdgeMaps:
        """Return the maps from a q of this length to s = 0 and η = (1, 0, .., 0)."""
        eta = np.eye(state.n_eta, 1) @ np.eye(1, width)
        return EdgeMaps.uncontrolled(np.zeros((state.n_s, state.n_s)), eta, graph.n_linear)

    outgoing = dict(graph.outgoing)
    for node in starts:
        chance = _RESTART_RECURRENT if node in recurrent else _RESTART_TRANSIENT
        outgoing[node] = [
            *(edge.with_probability((1 - chance) * edge.probability) for edge in outgoing[node]),
            LoopEdge.without_mode(node, _RESTART, reset(graph.width(node)), chance),
        ]
    # The edges out of the restart put x0 into x, which follows the linear rows among the outputs.
    on_x = np.eye(graph.n_linear + state.n_s, x0.shape[0], -graph.n_linear)
    start = reset(state.n_eta).shifted(x0, on_x)
    outgoing[_RESTART] = [
        LoopEdge.without_mode(_RESTART, n, start, 1 / len(starts)) for n in starts
    ]
    return replace(graph, outgoing=outgoing, states={**graph.states, _RESTART: state})


def _with_every_transition_seen(policy: PolicyStructure) -> MarkovChain:
    """Return the chain with its unseen transitions raised, if the loop stays stable under it."""
    chain = policy.system.chain
    raised = with_rare_transitions_raised(chain, below=_UNSEEN, to=RARE)
    pairs = over_cycle(raised, policy.system.period)
    loops = (loop._replace(chain=pairs) for loop in repeating_loops(policy.model_copy))
    return raised if all(loop.radius < 1 for loop in loops) else chain
