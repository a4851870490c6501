import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_mjls.problem import MarkovChain

P = np.array([[0.2, 0.8], [0.3, 0.7]])
LABELS = ["bear", "bull"]


@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        ((0.1, 0.9), [0.1, 0.9]),
        ("bull", [0, 1]),
        (np.int64(0), [1, 0]),
        ({"bull": 1}, [0, 1]),
        (pd.Series({"bull": 0.9, "bear": 0.1}), [0.1, 0.9]),
        ("stationary", [3 / 11, 8 / 11]),
    ],
)
def test_ways_to_start(initial, expected):
    assert_allclose(MarkovChain(P, initial, LABELS).initial, expected)
    assert_allclose(MarkovChain(P, 0, LABELS).starting_from(initial).initial, expected)


def test_labelled_transitions_are_matched_by_label():
    frame = pd.DataFrame(P, LABELS, LABELS)[LABELS[::-1]]
    for transition in (frame, frame.to_dict("index")):
        chain = MarkovChain(transition, "bear")
        assert chain.labels == ("bear", "bull")
        assert_allclose(chain.transition, P)
    assert_allclose(MarkovChain(frame, 0, LABELS[::-1]).transition, P[::-1, ::-1])


def test_sums_at_round_off_are_normalised():
    chain = MarkovChain(P * (1 + 1e-12), np.float32([0.1, 0.9]))
    assert_allclose([*chain.transition.sum(axis=1), chain.initial.sum()], 1, rtol=3e-16)


@pytest.mark.parametrize(
    ("transition", "initial", "message"),
    [
        (P.T, 0, "columns sum to one.*from_columns"),
        ([[0.9, 0.9], [0.5, 0.5]], 0, "row of transition for mode 0.*sums to 1.8"),
        (np.full((3, 3), 0.33), 0, r"normalise them with P / P.sum\(axis=1"),
        (np.eye(3), [0.33] * 3, "initial must sum to one.*normalise"),
        ([[1.1, -0.1], [0, 1]], 0, "negative entry -0.1"),
        ([[0.5, 0.5]], 0, "square"),
        (P, [1, 0, 0], "each of the 2 modes"),
        (P, "crab", r"initial must be one of the modes \[0, 1\]"),
        (np.eye(2), "stationary", "more than one stationary"),
    ],
)
def test_bad_chains_are_refused(transition, initial, message):
    with pytest.raises(ValueError, match=message):
        MarkovChain(transition, initial)


def test_from_columns():
    assert_allclose(MarkovChain.from_columns(P.T[..., None], 0).transition, P)
    with pytest.raises(ValueError, match="rows sum to one instead"):
        MarkovChain.from_columns(P, 0)


def test_from_sequence_counts_transitions():
    chain = MarkovChain.from_sequence(pd.Series(list("baabab")), initial="b")
    assert chain.labels == ("a", "b")
    assert_allclose(chain.transition, [[1 / 3, 2 / 3], [1, 0]])
    with pytest.raises(ValueError, match=r"follows mode 'b'.*pseudocount"):
        MarkovChain.from_sequence("aab")
    assert_allclose(MarkovChain.from_sequence("aab", pseudocount=1).transition, 0.5)
    for gap in (np.nan, None, pd.NA):
        with pytest.raises(ValueError, match="missing value at time 1"):
            MarkovChain.from_sequence([0, gap, 1])


def test_integer_labels_are_never_mistaken_for_positions():
    assert [MarkovChain(P, 1, [1, 2]).index(label) for label in (1, 2)] == [0, 1]
    with pytest.raises(ValueError, match="never as a position"):
        MarkovChain(P, 1, [1, 2]).index(0)
    assert [MarkovChain(P, 0, [10, 20]).index(mode) for mode in (20, 1)] == [1, 1]
    with pytest.raises(ValueError, match="appears twice"):
        MarkovChain(P, 0, ["a", "a"])


def test_absorbing_and_unreachable_modes():
    chain = MarkovChain([[0, 1, 0], [0, 1, 0], [0.5, 0, 0.5]], 0)
    assert_array_equal(chain.reachable(3), [[1, 0, 0], [0, 1, 0], [0, 1, 0]])
    assert_array_equal(chain.stationary, [0, 1, 0])


def test_stationary_distribution_with_rare_switches():
    chain = MarkovChain([[1 - 1e-13, 1e-13], [3e-13, 1 - 3e-13]], "stationary")
    assert_allclose(chain.initial, [0.75, 0.25], rtol=1e-12)
