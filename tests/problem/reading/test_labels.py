"""The rule for labels, on data as pandas reads it from CSV files."""

import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_mjls.problem import MarkovChain, System, concatenate

pytestmark = pytest.mark.filterwarnings("error")


def csv(text, **keywords):
    return pd.read_csv(io.StringIO(text.replace("|", "\n")), **keywords)


P = [[0.8, 0.2], [0.4, 0.6]]
TRADE = MarkovChain(P, 0, ["slow", "busy"])
TABLE = csv("date,b,a|2024-03,30,3|2024-01,10,1|2024-02,20,2").sort_values("date")
DATED = TABLE.set_index("date")
LONG = csv("week,mode,load|1,busy,10|1,slow,1|2,busy,20|2,slow,2|3,busy,30|3,slow,3")
BY_MODE = DATED.rename(columns={"a": "slow", "b": "busy"})
BOTH = [[1, 10], [2, 20], [3, 30]]


def stock(**changes):
    return System(**{"A": 1, "B": 1, "chain": TRADE, "horizon": 3} | changes)


def pair(**changes):
    return stock(**{"A": np.eye(2), "B": np.eye(2), "state_names": ["a", "b"]} | changes)


def param(*sets, rule):
    model = pyo.ConcreteModel()
    model.p = pyo.Param(*sets, initialize=lambda _, *key: rule(*key))
    return model


@pytest.mark.parametrize("chain", [None, TRADE])
@pytest.mark.parametrize(
    "profile",
    [
        TABLE.a,
        TABLE[["a"]],
        DATED.a,
        DATED.a.set_axis(pd.period_range("2024-01", periods=3, freq="M")),
        DATED.a.set_axis(["Mon", "Tue", "Wed"]),
        TABLE.a.astype("Int64"),
        [1, 2, 3],
    ],
)
def test_a_profile_goes_by_row_order_with_any_chain(profile, chain):
    system = stock(drift=profile, chain=chain, state_names=["stock"])
    assert_array_equal(system.drift[:, -1, 0], [1, 2, 3])
    x = system.x
    for signal in (x[1:], x[1:, 0] - system.u[:, 0], concatenate([2 * x[3], x[2], x[1]])[::-1]):
        assert_array_equal((signal + profile).offset, [1, 2, 3])


@pytest.mark.parametrize("last", [TABLE.a.head(1), DATED.a.head(1)])
def test_a_profile_may_have_one_row(last):
    system = stock(drift=last, horizon=1, state_names=["stock"])
    assert system.drift.ravel().tolist() == [1, 1]
    assert (system.x[1:, "stock"] + last).offset.tolist() == [1]


def test_keys_that_could_be_modes_or_states_are_modes():
    system = pair(state_names=["1", "2"], chain=MarkovChain(P, 1, [1, 2]), drift={2: 20, 1: 10})
    assert_array_equal(system.drift[0], [[10, 10], [20, 20]])


def test_profiles_multiply_in_row_order():
    assert_array_equal(stock(A=DATED.a).A[:, 1].ravel(), [1, 2, 3])
    assert_array_equal((stock().u[:, 0] @ TABLE.b).matrix.toarray()[0, -3:], [10, 20, 30])
    assert_array_equal(stock(drift=DATED.a[:2], horizon=2).drift[..., 0], [[1, 1], [2, 2]])
    assert_array_equal(stock(drift=(k for k in (1, 2, 3))).drift[:, 0, 0], [1, 2, 3])


@pytest.mark.parametrize(
    "given",
    [
        BY_MODE,
        BY_MODE.T,
        BY_MODE.reset_index(drop=True),
        [TABLE.a, TABLE.b],
        {"busy": DATED.b, "slow": TABLE.a},
        LONG.set_index(["week", "mode"]),
        csv("\ufeffbusy, slow |10,1|20,2|30,3"),
    ],
)
def test_tables_by_time_and_mode(given):
    assert_array_equal(stock(drift=given).drift[..., 0], BOTH)


@pytest.mark.parametrize(
    "given", [DATED, DATED.T, TABLE[["b", "a"]], DATED.stack(), {"b": TABLE.b, "a": DATED.a}]
)
def test_tables_by_time_and_entry(given):
    system = pair(drift=given)
    assert_array_equal(system.drift[:, 1], BOTH)
    assert_array_equal((system.x[1:] + given).offset, np.ravel(BOTH))
    assert_array_equal((system.x[1:, ["b", "a"]] + given).offset, np.fliplr(BOTH).ravel())


def test_pyomo_indices_are_labels_before_they_are_an_order():
    sizes = {"slow": 1, "busy": 10}
    load = param([3, 1, 2], ["busy", "slow"], rule=lambda t, mode: t * sizes[mode])
    assert_array_equal(stock(drift=load.p).drift[..., 0], BOTH)
    A = param(["busy", "slow"], "ba", "ab", rule=lambda mode, i, j: sizes[mode] * (i < j))
    assert_array_equal(pair(A=A.p).A[0], [[[0, 1], [0, 0]], [[0, 10], [0, 0]]])
    own = param([1, 2], rule=lambda mode: mode)
    assert_array_equal(stock(drift=own.p, chain=MarkovChain(P, 1, [2, 1])).drift[0, :, 0], [2, 1])


def test_a_label_matches_its_number_and_its_date():
    seen = pd.Series([1, 1, 2, 2, 1, 2, 2, 1, 1, 2])
    chain = MarkovChain(pd.crosstab(seen, seen.shift(-1), normalize="index"), 1)
    assert_allclose(chain.transition, [[0.4, 0.6], [0.5, 0.5]])
    assert_array_equal(stock(drift=csv("2,1|10,1|20,2|30,3"), chain=chain).drift[..., 0], BOTH)
    assert MarkovChain(csv("1,2|.8,.2|.4,.6"), 2.0).initial.tolist() == [0, 1]
    assert MarkovChain(P, "1", ["01", "1"]).initial.tolist() == [0, 1]
    assert MarkovChain(P, "e\u0301te\u0301", ["hiver", "été"]).initial.tolist() == [0, 1]
    days = MarkovChain(P, "2024-01-02", pd.date_range("2024", periods=2).to_numpy())
    assert days.initial.tolist() == [0, 1]
    assert days.index(pd.Timestamp("2024-01-01")) == 0
    assert_array_equal(pair(A=csv(",0,1|0,1,2|1,3,4", index_col=0)).A[0, 0], [[1, 2], [3, 4]])


def test_entries_and_modes_go_by_label():
    assert pair(x0=csv("name,value|b,2|a,1", index_col=0)).x0.tolist() == [1, 2]
    assert stock(B=pd.Series({"busy": 10, "slow": 1})).B[0].ravel().tolist() == [1, 10]
    A = csv(",b,a|b,4,3|a,2,1", index_col=0)
    by_mode = pair(A=pd.concat({"busy": A, "slow": 0 * A})).A[0]
    assert_array_equal(by_mode, [np.zeros((2, 2)), [[1, 2], [3, 4]]])
    seen = pd.Series(["busy"]).value_counts(normalize=True)
    assert TRADE.starting_from(seen).initial.tolist() == [0, 1]
    outputs = pair().x[1] @ A.rename(columns={"a": "p", "b": "q"})
    assert (outputs + pd.Series({"p": 1, "q": 2})).offset.tolist() == [2, 1]


def test_names_that_look_like_defaults_are_kept():
    A = pd.DataFrame([[0.5, 0], [0, 2]], ["x1", "x2"], ["x1", "x2"])
    system = pickle.loads(pickle.dumps(System(A=A, B=[0, 1], horizon=2)))
    moved = system.replace(x0=pd.Series({"x2": 5, "x1": 7}), horizon=3)
    assert (moved.state_names, moved.x0.tolist()) == (("x1", "x2"), [7, 5])
    with pytest.raises(ValueError, match=r"lacks \['x1'\]"):
        system.x[1] - pd.Series({"x2": 1, "x3": 2})


def test_an_ordered_categorical_sets_the_order_of_the_modes():
    kind = pd.CategoricalDtype(["low", "mid", "high", "flood"], ordered=True)
    seen = pd.Series(["low", "mid", "high", "mid", "low"], dtype=kind)
    assert MarkovChain.from_sequence(seen).labels == ("low", "mid", "high")
    assert MarkovChain.from_sequence(seen, pseudocount=1).labels == tuple(kind.categories)
    with pytest.warns(UserWarning, match="not ordered"):
        assert MarkovChain.from_sequence(seen.cat.as_unordered()).labels == ("high", "low", "mid")


@pytest.mark.parametrize(
    ("doubtful", "message"),
    [
        (lambda: stock(drift=DATED.a[::-1]), "drift is read in row order.*2024-02 after 2024-03"),
        (lambda: stock(drift=csv("t,v|2,3|1,2|0,1", index_col=0)), "drift is read in row order"),
        (lambda: stock(drift=csv("v|1|2"), horizon=2), "read by mode, though the horizon is 2"),
        (lambda: stock(drift=BY_MODE[["busy"]]), "a column for the mode 'busy' only"),
        (lambda: pair().x[1:3, "a"] - DATED.iloc[0], r"by position to \['a'\]"),
        (lambda: stock(drift=csv("hour,load|0,1|1,2|2,3")), "by position.*whole table"),
        (lambda: pair(x0=pd.DataFrame([1, 2], ["p", "q"])), "x0 has the labels.*by position"),
        (lambda: pair(x0=pd.Series([2, 1], [1, 0])), r"x0 has the index \[1, 0\]"),
        (lambda: pair(A=csv("b,a|4,3|2,1")), "A has labels on its columns only"),
        (lambda: pair(B=[np.array([0, 1]), np.array([0, 2])]), "B is a list of 2 flat arrays"),
        (lambda: pair(state_names=None).x[0] - pd.Series({"x1": 1, "x2": 2}), "by position"),
        (lambda: stock(A=[1, 2]).replace(chain=MarkovChain(P, 0, ["busy", "shut"])), "A was given"),
        (lambda: MarkovChain.from_sequence(["a", "b ", "a", "b", "a"]), "both 'b' and 'b '"),
        (lambda: MarkovChain.from_sequence(DATED.a[::-1], pseudocount=1), "sequence is read in"),
    ],
)
def test_what_is_ambiguous_is_warned_of_at_the_users_line(doubtful, message):
    with pytest.warns(UserWarning, match=message) as caught:
        doubtful()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: stock(drift=TABLE), "column 'date' holds '2024-01'.*whole table"),
        (lambda: stock(drift=DATED), r"whole table, with the columns \['b', 'a'\]"),
        (lambda: stock(drift=DATED, chain=None), "whole table"),
        (lambda: pair().x[1:, "a"] - DATED, "whole table"),
        (lambda: stock(drift=csv("v|1,5|2|3", sep=";").v), "holds '1,5'.*decimal="),
        (lambda: stock(drift=csv("t;v|1;1|2;2|3;3", index_col=0)), "no columns.*sep="),
        (lambda: stock(drift=csv("busy,slow")), "no rows"),
        (lambda: stock(drift=csv('busy,slow|"1,200.5",1|2,2|3,3')), "thousands="),
        (lambda: stock(drift=csv("busy,slow|1,1|2,#DIV/0!|3,3")), "'slow' holds '#DIV.*Correct it"),
        (lambda: stock(drift=csv("v|1|two|3").v), "row 1 holds 'two'"),
        (lambda: stock(drift=pd.Series([1, None, 3], dtype="Int64")), "at time 1 must be finite"),
        (lambda: stock(drift=pd.Series({"busy": 1, "slw": 2})), r"lacks \['slow'\]"),
        (lambda: MarkovChain(csv("from,a,b|a,.8,.2|b,.4,.6"), 0), "make it the index"),
        (lambda: MarkovChain.from_sequence(LONG), "one column of modes"),
    ],
)
def test_mistakes_name_their_cause(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_python_control_inputs_go_by_label():
    control = pytest.importorskip("control")
    bare = control.ss(0.5, [[1, 2]], 1, 0, 1)
    fg = control.ss(bare, inputs=["f", "g"])
    gf = control.ss(0.5, [[2, 1]], 1, 0, 1, inputs=["g", "f"])

    def gains(*models, **others):
        chain = MarkovChain(np.eye(len(models)), 0)
        return System.from_state_space(models, chain=chain, horizon=1, **others).B[0, :, 0].tolist()

    assert gains(fg, gf) == gains(bare, fg) == gains(bare, bare[:, [1, 0]]) == [[1, 2]] * 2
    assert gains(fg, gf, input_names=["g", "f"]) == [[2, 1]] * 2
    assert gains(bare, fg, disturbances="f") == [[2]] * 2
    with pytest.warns(UserWarning, match="different orders"):
        assert gains(bare, fg, gf) == [[1, 2]] * 3

    def joined(a):
        first = control.ss(a, 1, 1, 0, 1, inputs="u", outputs="v")
        second = control.ss(0.5, 1, 1, 0, 1, inputs="v", outputs="y")
        return control.interconnect([first, second], inputs="u", outputs="y")

    system = System.from_state_space([joined(0.1), joined(0.2)], chain=TRADE, horizon=1)
    assert_allclose(system.A[0, :, 0, 0], [0.1, 0.2])
    with pytest.raises(ValueError, match="timebase of the model is unspecified"):
        System.from_state_space(control.ss(0.5, 1, 1, 0, None), horizon=1)
