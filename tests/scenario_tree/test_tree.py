import numpy as np
import pytest
from hypothesis import given

import pyomo_mjls as mj
from pyomo_mjls.scenario_tree import ScenarioTree
from pyomo_mjls.scenario_tree.paths import count_windows
from tests.enumeration import mode_paths
from tests.random_problems import quickly, random_problem, seeds


@quickly(30)
@given(seeds)
def test_windows_and_their_probabilities_match_enumeration(seed):
    problem = random_problem(seed, horizon=5)
    chain, memory = problem.system.chain, problem.memory
    tree = ScenarioTree(chain, 5, memory)
    for t, count in enumerate(count_windows(chain, 5, memory)):
        expected = {}
        for path, probability in mode_paths(chain, 5):
            window = path[max(t - memory, 0) : t + 1]
            expected[window] = expected.get(window, 0) + probability
        found = {
            window: sum(tree.weight(edge) for edge in tree.edges(t) if edge.window == window)
            for window in tree.windows(t)
        }
        assert found == pytest.approx(expected)
        assert count == len(expected)


def test_the_graph_grows_linearly_with_the_horizon():
    tree = ScenarioTree(mj.MarkovChain(np.full((2, 2), 0.5), [0.5, 0.5]), 60, memory=1)
    assert tree.graph.number_of_nodes() == 1 + 2 * 60
    assert tree.graph.number_of_edges() == 2 + 4 * 59
