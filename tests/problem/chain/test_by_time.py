"""Reading chains that vary with time, modes that are drawn anew, and products of chains."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose

from pyomo_mjls.problem import MarkovChain, System

pytestmark = pytest.mark.filterwarnings("error")

MODES = ["wet", "dry"]
MONTHS = ["Nov 2030", "Dec 2030", "Jan 2031"]
P = np.array([[[0.9, 0.1], [0.4, 0.6]], [[0.7, 0.3], [0.2, 0.8]], [[0.5, 0.5], [0.0, 1.0]]])
# Each table has the modes in another order.
TABLES = [
    pd.DataFrame(matrix, MODES, MODES).iloc[::rows, ::columns]
    for matrix, (rows, columns) in zip(P, [(1, 1), (-1, 1), (1, -1)], strict=True)
]
DATED = dict(zip(MONTHS, TABLES, strict=True))
CHANCES = pd.DataFrame(P[:, 0], MONTHS, MODES)
m = pyo.ConcreteModel()
m.P = pyo.Param(MONTHS, MODES, MODES, initialize=lambda _, t, i, j: DATED[t].loc[i, j])


@pytest.mark.parametrize("labels", [None, MODES, MODES[::-1]])
@pytest.mark.parametrize(
    "transition",
    [
        TABLES,
        [table.to_dict("index") for table in TABLES],
        DATED,
        {3: TABLES[2], 1: TABLES[0], 2: TABLES[1]},
        {month: table.to_dict("index") for month, table in DATED.items()},
        pd.concat(DATED),
        pd.concat(DATED).swaplevel(),
        pd.concat(dict(enumerate(TABLES))),
        m.P,
    ],
)
def test_matrices_by_time_are_matched_by_label(transition, labels):
    chain = MarkovChain(transition, "wet", labels)
    assert chain.labels == tuple(labels or MODES)
    order = [chain.index(mode) for mode in MODES]
    assert_allclose(chain.transition[:, order][:, :, order], P)


@pytest.mark.parametrize(
    "container", [np.array, np.ndarray.tolist, iter, lambda P: dict(enumerate(P))]
)
def test_plain_matrices_by_time(container):
    chain = MarkovChain(container(P), 0)
    assert_allclose(chain.distributions(4)[-1], (P[0] @ P[1] @ P[2])[0])
    assert_allclose(MarkovChain.from_columns(container(P.swapaxes(1, 2)), 0).transition, P)


@pytest.mark.parametrize("labels", [None, MODES, MODES[::-1]])
@pytest.mark.parametrize(
    "chances",
    [
        CHANCES,
        CHANCES.T,
        CHANCES.reset_index(drop=True),
        CHANCES.stack(),
        CHANCES.T.stack(),
        CHANCES.to_dict("list"),
        CHANCES.to_dict("index"),
        CHANCES.to_dict(),
        CHANCES.reset_index(drop=True).to_dict("index"),
        CHANCES.reset_index(drop=True).to_dict(),
        {"wet": CHANCES.wet[::-1], "dry": CHANCES.dry},
        [CHANCES.iloc[0], CHANCES.iloc[1, ::-1], dict(CHANCES.iloc[2, ::-1])],
    ],
)
def test_chances_by_time_are_the_distributions_of_the_modes(chances, labels):
    chain = MarkovChain.independent(chances, labels)
    assert chain.labels == tuple(labels or MODES)
    assert_allclose(chain.distributions(3), CHANCES[list(chain.labels)])
    assert_allclose(chain.at(0)[0], chain.at(0)[1])


@pytest.mark.parametrize(
    ("chances", "labels"),
    [
        ([0.25, 0.75], (0, 1)),
        ({1: 0.75, 0: 0.25}, (0, 1)),
        (pd.DataFrame([[0.75, 0.25]], columns=[1, 0]), (0, 1)),
        ({10: 0.25, 20: 0.75}, (10, 20)),
        (pd.Series([True, False, True, True]).value_counts(normalize=True), (False, True)),
        (pd.DataFrame({"p": [0.25, 0.75]}, MODES), ("wet", "dry")),
        (pd.Series({("a", 1): 0.25, ("b", 1): 0.75}), (("a", 1), ("b", 1))),
    ],
)
def test_constant_chances(chances, labels):
    chain = MarkovChain.independent(chances)
    assert chain.labels == labels
    assert_allclose([chain.initial, *chain.transition], [[0.25, 0.75]] * 3)


def test_dates_out_of_order_are_warned_of():
    with pytest.warns(UserWarning, match="chances is read in row order"):
        MarkovChain.independent(CHANCES[::-1])
    with pytest.warns(UserWarning, match="transition is read in row order"):
        MarkovChain(pd.concat(DATED).sort_index(), 0)


RIVER = MarkovChain(P, [0.3, 0.7], MODES)
PRICE = MarkovChain([[0.6, 0.4], [0.1, 0.9]], "low", ["low", "high"])
WIND = MarkovChain.independent([[0.1, 0.9], [0.2, 0.8], [0.3, 0.7], [0.4, 0.6]], [5, 9])


def chance(chain, path):
    steps = list(map(chain.index, path))
    moves = (chain.at(t)[i, j] for t, (i, j) in enumerate(itertools.pairwise(steps)))
    return chain.initial[steps[0]] * math.prod(moves)


@pytest.mark.parametrize("both", [RIVER * PRICE * WIND, RIVER * (PRICE * WIND)])
def test_a_path_of_a_product_has_the_product_of_the_chances(both):
    assert System(A=1, chain=both, horizon=4).chain.labels[1] == ("wet", "low", 9)
    both = pickle.loads(pickle.dumps(both))
    for steps in np.random.default_rng(0).integers(8, size=(40, 4)):
        path = [both.labels[i] for i in steps]
        parts = map(chance, (RIVER, PRICE, WIND), zip(*path, strict=True))
        assert chance(both, path) == pytest.approx(math.prod(parts))


def test_a_chain_remembers_that_its_last_matrix_closes_a_cycle():
    assert all(own.is_cyclic for own in (WIND, WIND * PRICE, WIND.starting_from(5)))
    assert not any(own.is_cyclic for own in (RIVER, RIVER * WIND, PRICE * PRICE))


def test_tuple_labels_serve_in_tables():
    both = PRICE * MarkovChain(P[0], 0, MODES)
    index = pd.MultiIndex.from_tuples(both.labels)
    table = pd.DataFrame(both.transition, index, index)
    again = MarkovChain(pd.concat({0: table, 1: table.iloc[::-1]}), ("high", "wet"))
    assert (again.labels, again.initial.tolist()) == (both.labels, [0, 0, 1, 0])
    assert_allclose(again.transition, [both.transition] * 2)
    load = pd.Series([1, 2, 3, 4], index)[::-1]
    long = pd.concat({month: (t + 1) * load for t, month in enumerate(MONTHS)})
    for drift in long, long.unstack([1, 2]).loc[MONTHS]:
        plant = System(A=1, drift=drift, chain=both, horizon=3)
        assert_allclose(plant.drift[..., 0], np.outer([1, 2, 3], [1, 2, 3, 4]))


def test_a_period_takes_a_matrix_and_data_for_each_of_its_steps():
    plant = System(A=1, drift=CHANCES, chain=RIVER, horizon=math.inf, period=3, discount=0.9)
    assert (plant.period, plant.discount) == (3, 0.9)
    assert_allclose(plant.drift[..., 0], CHANCES)
    assert_allclose(plant.chain.at(4), P[1])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: MarkovChain(np.full((3, 2, 4), 0.25), 0), r"\(N - 1, m, m\).*\(3, 2, 4\)"),
        (lambda: MarkovChain([P[0], np.eye(3)], 0), r"item 1 has shape \(3, 3\)"),
        (lambda: MarkovChain([P[0], 2 * P[1]], 0), r"row of transition\[1\] for mode 0"),
        (lambda: MarkovChain(P.swapaxes(1, 2), 0), "columns sum to one"),
        (lambda: MarkovChain([TABLES[0], TABLES[1].add_suffix("!")], 0), r"transition\[1\].*label"),
        (lambda: MarkovChain({"wet": P[0], "dry": P[1]}, 0), "no times"),
        (lambda: MarkovChain(P, 0, radius=0.1), "radius must be 0"),
        (lambda: MarkovChain.independent(1.0), r"has shape \(\)"),
        (lambda: MarkovChain.independent([]), r"has shape \(0,\)"),
        (lambda: MarkovChain.independent(pd.DataFrame(index=["May;0.5;0.5"])), "sep="),
        (lambda: MarkovChain.independent(P), r"has shape \(3, 2, 2\)"),
        (lambda: MarkovChain.independent(P[:, 0].T), "Row 0 of chances must sum to one"),
        (lambda: MarkovChain.independent([0.5, 0.5], ["a", "b", "c"]), "each of the 2"),
        (lambda: MarkovChain.independent({"wet": 1}, MODES), r"lacks \['dry'\]"),
        (lambda: RIVER * MarkovChain(P[:2], 0), "have 3 and 2"),
        (lambda: PRICE * MarkovChain(P[0], 0, radius=0.1), "no radius"),
        (lambda: (RIVER * PRICE).starting_from(("wet", "lwo")), "must be one of the modes"),
        (lambda: System(A=1, chain=RIVER, horizon=6), "or 5 by time, but has 3"),
        (lambda: System(A=1, chain=RIVER, horizon=math.inf), "unless a period is given"),
        (lambda: System(A=1, drift=[1, 2, 3], horizon=math.inf, period=4), "period=4"),
        (lambda: System(A=1, horizon=4, period=2), "period needs horizon=math.inf"),
        (lambda: System(A=1, horizon=4, discount=0.9), "discount needs horizon=math.inf"),
        (lambda: System(A=1, horizon=math.inf, discount=1), "strictly between 0 and 1"),
    ],
)
def test_mistakes_name_their_cause(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
