import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from scipy.stats import binomtest

from pyomo_mjls.problem import MarkovChain

P = np.array([[0.9, 0.07, 0.03], [0.3, 0.7, 0], [0, 0, 1]])
RADIUS = np.array([[0.2, 0.01, 0.05], [0.1, 0.02, 0], [0, 0, 0.3]])


def largest(values, row):
    """The largest mean over one row's set, by linear programming."""
    bounds = np.transpose([(P - RADIUS)[row].clip(0), (P + RADIUS)[row]])
    return -linprog(-values, A_eq=np.ones((1, 3)), b_eq=1, bounds=bounds).fun


def test_bounds_and_worst_rows_agree_with_linear_programming():
    chain = MarkovChain(P, 0, radius=RADIUS)
    assert_allclose(chain.upper, [[largest(unit, i) for unit in np.eye(3)] for i in range(3)])
    assert_allclose(chain.lower, [[-largest(-unit, i) for unit in np.eye(3)] for i in range(3)])
    for values in np.random.default_rng(0).normal(size=(4, 3, 3)):
        worst = chain.worst_transition(values)
        assert_allclose(worst.sum(axis=1), 1)
        assert_allclose((worst * values).sum(axis=1), [largest(values[i], i) for i in range(3)])


def test_a_certain_chain_is_its_own_bounds():
    for chain in (MarkovChain(P, 0), MarkovChain(P, 0, radius=0.1).nominal):
        assert chain.is_certain
        assert_array_equal([chain.lower, chain.worst_transition([1, 2, 3])], [chain.upper] * 2)
    assert MarkovChain([[0, 1], [1, 0]], 0, radius=0.5).is_certain


def test_a_radius_is_read_like_the_transitions_and_kept():
    modes = ["a", "b", "c"]
    table = pd.DataFrame(RADIUS, modes, modes).iloc[::-1, [1, 2, 0]]
    chain = MarkovChain(P, "a", modes, table)
    others = [MarkovChain(P, 0, RADIUS), MarkovChain.from_columns(P.T, 0, radius=RADIUS.T)]
    for same in (chain, chain.starting_from("b"), pickle.loads(pickle.dumps(chain)), *others):
        assert_array_equal(same.radius, RADIUS)
    assert_array_equal(MarkovChain(P, 0, 0.1).radius, 0.1 * (P > 0))
    with pytest.warns(UserWarning, match="from 1 to 2.*stays impossible"):
        MarkovChain(P, 0, radius=RADIUS + 0.01)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: MarkovChain(P, 0, radius=-0.1), "radius must not be negative"),
        (lambda: MarkovChain(P, 0, radius=[0.1, 0.1, 0.1]), r"radius must be a number.*\(3, 3\)"),
        (lambda: MarkovChain.from_sequence("abab", confidence=95), "between 0 and 1"),
        (lambda: MarkovChain.from_sequence("abb", possible=np.eye(2)), "from 'a' to 'b'"),
    ],
)
def test_bad_radii_are_refused(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_the_radius_reaches_the_ends_of_the_exact_binomial_interval():
    chain = MarkovChain.from_sequence(10 * "aaabb" + "a", confidence=0.9)
    low, high = binomtest(10, 30).proportion_ci(0.95)
    assert_allclose(chain.transition[0], [2 / 3, 1 / 3])
    assert_allclose(chain.radius[0], max(1 / 3 - low, high - 1 / 3))


def test_what_was_never_seen_is_covered_unless_ruled_out():
    chain = MarkovChain.from_sequence(30 * "a", "a", ["a", "b"], confidence=0.95)
    assert_allclose(chain.upper[0, 1], binomtest(0, 29).proportion_ci(0.975).high)
    assert_array_equal([chain.lower[1], chain.upper[1]], [[0, 0], [1, 1]])
    fault = MarkovChain.from_sequence("aaabbb", "a", confidence=0.95, possible=[[1, 1], [0, 1]])
    assert_array_equal([fault.lower[1], fault.upper[1]], [[0, 1], [0, 1]])


@pytest.mark.parametrize("steps", [30, 300])
@pytest.mark.parametrize(
    "truth", [[[0.6, 0.4], [0.5, 0.5]], [[0.9, 0.09, 0.01], [0.3, 0.6, 0.1], [0.02, 0.48, 0.5]]]
)
def test_the_true_chain_lies_within_the_radius_as_often_as_stated(truth, steps):
    runs, rng, edges = 200, np.random.default_rng(1), np.cumsum(truth, axis=1)
    paths = [np.zeros(runs, int)]
    for _ in range(steps):
        paths.append((rng.random((runs, 1)) > edges[paths[-1]]).sum(axis=1))
    chains = [
        MarkovChain.from_sequence(path, 0, range(len(truth)), confidence=0.8)
        for path in np.transpose(paths).tolist()
    ]
    covered = [((chain.lower <= truth) & (truth <= chain.upper)).all() for chain in chains]
    assert 0.8 <= np.mean(covered) < 1


def test_the_long_run_of_a_chain_with_two_ends():
    chain = MarkovChain([[0.5, 0.1, 0.4], [0, 1, 0], [0, 0, 1]], 0)
    assert_allclose(chain.long_run, [0, 0.2, 0.8])
    assert_allclose(chain.distributions(80)[-1], chain.long_run, atol=1e-12)
