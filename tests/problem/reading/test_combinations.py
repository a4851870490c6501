"""Sums of Params and Vars stay flat, however they are built."""

import copy
import pickle
from functools import reduce

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from pyomo_mjls.problem.reading.entries import symbolic_array
from pyomo_mjls.problem.reading.sums import WeightedSum
from tests.growth import calls, depth
from tests.random_problems import solve

N = 60
PLANT = mj.System(A=1, B=1, horizon=N)
VALUES = np.cos(np.arange(N))
TURN = np.array([[0.6, 0.7], [-0.7, 0.6]])


def discounted(terms):
    return reduce(lambda total, term: term + total * 0.9, terms)


def turned(terms):
    return reduce(lambda pair, term: TURN @ pair + term, terms, np.zeros(2))


# Each is applied to signals that hold symbols, and to plain numbers.
FORMULAS = {
    "sum": lambda s: s.sum(),
    "cumsum": lambda s: s.cumsum(),
    "weights": lambda s: np.arange(N) @ s,
    "python": lambda s: sum(s[t] / 2 for t in range(N)),
    "subtraction": lambda s: reduce(lambda total, term: term - total, s),
    "discounting": discounted,
    "recursion": turned,
}


def params(count=N):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(count), initialize=2, mutable=True)
    return m


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_offsets_are_flat_and_follow_their_symbols(formula):
    m = params()
    m.v = pyo.Var(range(0, N, 3))
    symbols = [m.v[t] if t in m.v else m.p[t] for t in range(N)]
    signal = formula(PLANT.u - symbols + 1)
    assert max(map(depth, signal.offset)) <= 3
    for symbol, number in zip(symbols, VALUES.tolist(), strict=True):
        symbol.set_value(number)
    assert_allclose(signal.with_values(pyo.value).offset, formula(1 - VALUES), atol=1e-11)


@pytest.mark.parametrize("add", [sum, discounted, lambda terms: 3 - sum(terms) / 4])
def test_a_deep_sum_of_the_users_own_is_flattened(add):
    m = params()
    entry = symbolic_array("upper", add(m.p.values())).item()
    m.p.store_values(dict(enumerate(VALUES.tolist())))
    assert depth(entry) <= 3
    assert pyo.value(entry) == pytest.approx(add(VALUES))


def test_shallow_and_named_expressions_stay_as_written():
    m = params()
    m.named = pyo.Expression(expr=m.p[0])
    shallow = 2 * (m.p[0] - m.p[1]) + m.p[2]
    assert symbolic_array("upper", shallow).item() is shallow
    assert (PLANT.u[0] + shallow).offset[0] is shallow
    entry = symbolic_array("upper", sum(m.p.values()) + m.named).item()
    m.named.expr = 7
    assert pyo.value(entry) == 2 * N + 7


def test_symbols_that_cancel_leave_a_number():
    m = params()
    assert (PLANT.u[0] + m.p[0] + 3 - m.p[0]).offset.tolist() == [3.0]


def test_a_step_of_a_loop_does_not_revisit_earlier_symbols():
    m = params()
    terms = list(PLANT.u - m.p)
    short, long = (calls(lambda n=n: discounted(terms[:n]).offset) for n in (N // 5, N))
    assert long < 5.5 * short


def test_sums_nest_to_any_depth_and_share_their_parts():
    total = WeightedSum([(1.0, "first")])
    for _ in range(5000):
        total = WeightedSum([(0.25, total), (1.0, "step"), (0.75, total)])
    for same in copy.deepcopy(total), pickle.loads(pickle.dumps(total)), total:
        assert same.terms() == ((1.0, "first"), (5000.0, "step"))


@pytest.mark.parametrize("library", [mj, mjk], ids=["environ", "kernel"])
def test_a_model_with_a_thousand_params_is_copied_and_solved(library):
    if library is mj:
        m = params(1000)
    else:
        m = pmo.block()
        m.p = pmo.parameter_dict({t: pmo.parameter(2) for t in range(1000)})
    demand = list(m.p.values())
    plant = mj.System(A=1, B=1, drift=-sum(demand), horizon=1)
    m.policy = library.AffinePolicy(system=plant)
    spare = (plant.x[1] / 1000 - demand).sum()
    m.stock = library.RobustMeanBound(policy=m.policy, signal=spare, lower=sum(demand))
    m.cost = library.RobustAverageQuadratic(
        policy=m.policy, form=sum(demand, 0 * mj.sum_squares(plant.u)) + plant.u[0]
    )
    m.goal = (pyo.Objective if library is mj else pmo.objective)(expr=m.cost.bound)
    for same in m.clone(), copy.deepcopy(m), pickle.loads(pickle.dumps(m)):
        same.p[5].value = 3
        solve(same)
        # The input covers the drift, the signal's own demand and the bound. The cost adds a fourth.
        assert pyo.value(same.goal) == pytest.approx(4 * 2001)
