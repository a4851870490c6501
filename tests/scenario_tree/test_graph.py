"""Weights, end components and recursions of the graph, against enumeration and plain iteration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.scenario_tree import ScenarioTree
from pyomo_mjls.scenario_tree.graph import Graph
from pyomo_mjls.scenario_tree.paths import all_paths, count_paths, likeliest_path, step_chances
from pyomo_mjls.scenario_tree.recursions import expected_total, square_roots
from tests.enumeration import mode_paths

SPARSE = mj.MarkovChain([[0.5, 0.5, 0], [0.1, 0.6, 0.3], [0.7, 0, 0.3]], [0.4, 0.6, 0])
ABSORBING = mj.MarkovChain([[0.6, 0.1, 0.3], [0, 1, 0], [0, 0, 1]], 0)
COSTS = np.array([1.0, -2.0, 5.0])


def graph_of(chain, horizon, memory=1):
    """Return the tree as a plain graph, which finds its weights by itself."""
    return Graph(ScenarioTree(chain, horizon, memory).outgoing)


@pytest.mark.parametrize("horizon", [4, math.inf])
def test_the_graph_and_the_folding_agree_on_the_weights(horizon):
    tree = ScenarioTree(SPARSE, horizon, memory=2)
    assert Graph(tree.outgoing).weights == pytest.approx(tree.weights)
    assert len(tree.recurring) == (len(tree) if horizon == math.inf else 0)


def test_full_depth_gives_the_paths():
    tree = ScenarioTree(SPARSE, 4, memory=0, depth=4)
    leaves = {node.history: tree.probability(node) for node in tree.nodes(4)}
    paths = all_paths(SPARSE, 4)
    listed = dict(zip(map(tuple, paths.tolist()), step_chances(SPARSE, paths).prod(1), strict=True))
    assert leaves == pytest.approx(dict(mode_paths(SPARSE, 4)))
    assert listed == pytest.approx(leaves)
    assert count_paths(SPARSE, 4) == len(leaves)
    assert likeliest_path(SPARSE, 4, np.zeros(3)) == max(leaves, key=leaves.get)


def test_arrivals_follow_bayes_rule():
    graph = graph_of(SPARSE, math.inf)
    for node in graph:
        (mode,) = node.history
        found = {edge.source.history[0]: share for edge, share in graph.arrivals(node)}
        flows = SPARSE.stationary * SPARSE.transition[:, mode] / SPARSE.stationary[mode]
        assert found == pytest.approx({i: flow for i, flow in enumerate(flows) if flow})


def test_a_certain_chain_ends_up_in_its_closed_classes():
    classes = ScenarioTree(ABSORBING, math.inf, memory=1).classes(ABSORBING)
    assert [[node.history for node in part] for _, part in classes] == [[(1,)], [(2,)]]
    assert [share for share, _ in classes] == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize(("radius", "count"), [(0.05, 1), (0.1, 2)])
def test_an_uncertain_chain_may_stay_where_its_way_out_can_close(radius, count):
    chain = mj.MarkovChain([[0.9, 0.1], [0, 1]], 0, radius=radius)
    assert len(graph_of(chain, math.inf).end_components()) == count


def test_centring_takes_the_mean_off_every_path():
    graph = graph_of(SPARSE, 4)
    mean, shifts = graph.centring(lambda edge: COSTS[edge.mode])
    assert mean == pytest.approx(
        sum(p * COSTS[list(path)].sum() for path, p in mode_paths(SPARSE, 4))
    )
    for path, _ in mode_paths(SPARSE, 4):
        node = next(iter(graph))
        total = 0.0
        for mode in path:
            (edge,) = (edge for edge in graph.leaving(node) if edge.mode == mode)
            total += shifts[edge]
            node = edge.target
        assert total == pytest.approx(-mean)


@pytest.mark.parametrize(("horizon", "steps"), [(6, 6), (math.inf, 400)])
def test_one_recursion_serves_a_finite_horizon_and_a_cycle(horizon, steps):
    rates = np.array([0.9, 0.5, -0.8])
    graph = graph_of(SPARSE, horizon)
    total = expected_total(
        graph,
        {node: np.zeros(1) for node in graph},
        own=lambda edge: COSTS[[edge.mode]],
        carry=lambda edge: rates[[edge.mode], None],
    )
    root = square_roots(
        {
            n: np.array(
                [[np.sqrt(e.probability) * COSTS[e.mode]] for e in graph.leaving(n)]
            ).reshape(-1, 1)
            for n in graph
        },
        {
            n: [
                (e.target, np.sqrt(e.probability) * rates[[e.mode], None]) for e in graph.leaving(n)
            ]
            for n in graph
        },
    )
    x = X = np.zeros(3)
    for _ in range(steps - 1):
        x = SPARSE.transition @ (COSTS + rates * x)
        X = SPARSE.transition @ (COSTS**2 + rates**2 * X)
    for node in (node for node in graph if node.history and node.time <= 1):
        assert total[node] == pytest.approx(x[node.history[0]])
        assert (root[node] ** 2).sum() == pytest.approx(X[node.history[0]])


class Alternating(mj.MarkovChain):
    """A chain that swaps the columns of its transition matrix at every other step."""

    def at(self, t):
        return self.transition[:, ::-1] if t % 2 else self.transition


@pytest.mark.parametrize("options", [{}, {"disturbance_delay": 1}], ids=["exact", "stagewise"])
def test_no_method_takes_the_chances_to_be_the_same_at_every_step(options):
    chain = Alternating([[0.9, 0.1], [0.3, 0.7]], [0.6, 0.4])
    rates = np.array([0.5, 1.5])
    plant = mj.System(A=dict(enumerate(rates)), B=1, x0=1, chain=chain, horizon=4)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, open_loop=True, **options)
    for offset in m.policy.h.values():
        offset.value = 0
    controller = m.policy.controller()

    paths = np.array(list(itertools.product(range(2), repeat=4)))
    chances = chain.initial[paths[:, 0]]
    for t in range(3):
        chances = chances * chain.at(t)[paths[:, t], paths[:, t + 1]]
    final = rates[paths].prod(axis=1)
    square = mj.worst_average(controller, mj.sum_squares(plant.x[4]))
    excess = mj.worst_piecewise_average(controller, mj.sum_max(plant.x[4] - 1, 0))
    assert square.certified == pytest.approx(chances @ final**2)
    assert excess.certified == pytest.approx(chances @ np.maximum(final - 1, 0))
