"""What changes after a component is built is honoured or refused, and never passed over."""

import copy
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.util.infeasible import log_infeasible_constraints
from pyomo.util.model_size import build_model_size_report
from pyomo.version import version_info

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk

CHAIN = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], [0.5, 0.5])
FLAVOURS = pytest.mark.parametrize(("model", "home"), [(pyo.ConcreteModel, mj), (pmo.block, mjk)])


def solved(m, solver="mjls"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return pyo.value(m.cost)


def regulator(drift, home=mj):
    is_kernel = home is mjk
    m = pmo.block() if is_kernel else pyo.ConcreteModel()
    m.drift = pmo.parameter(drift) if is_kernel else pyo.Param(initialize=drift, mutable=True)
    plant = mj.System(A=[1, 1.2], B=1, Bd=1, x0=1, drift=m.drift, chain=CHAIN, horizon=2)
    m.policy = home.AffinePolicy(system=plant, uncertainty=mj.Ball(plant.d, 0.5), memory=1)
    m.loss = home.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = (pmo.objective if is_kernel else pyo.Objective)(expr=m.loss.bound)
    return m


@pytest.mark.parametrize("home", [mj, mjk])
@pytest.mark.parametrize(("before", "after"), [(1e6, 0), (0, 1e6)])
def test_moved_params_give_the_answer_of_a_new_model(home, before, after):
    m = regulator(before, home)
    solved(m)
    m.drift.value = after
    for twin in copy.deepcopy(m), pickle.loads(pickle.dumps(m)), m:
        assert solved(twin) == pytest.approx(solved(regulator(after, home)), rel=1e-6)
        assert mj.verify(twin).ok


@pytest.mark.parametrize("home", [mj, mjk])
def test_a_deleted_policy_is_noticed(home):
    m = regulator(0, home)
    solved(m)
    plant = m.policy.system
    del m.policy
    m.policy = home.AffinePolicy(system=plant, uncertainty=mj.Ball(plant.d, 0.5))
    for use in solved, mj.verify:
        with pytest.raises(ValueError, match=r"loss: its policy .* deleted or replaced"):
            use(m)


@FLAVOURS
@pytest.mark.parametrize("name", ["risk", "signal", "joint", "policy"])
def test_a_keyword_cannot_be_assigned_later(model, home, name):
    plant, m = mj.System(A=1, B=1, Bs=1, horizon=1), model()
    m.policy = home.AffinePolicy(system=plant)
    m.safe = home.ChanceConstraint(policy=m.policy, signal=plant.x[1], upper=0, risk=0.2)
    with pytest.raises(AttributeError, match=f"safe: {name} is read when"):
        setattr(m.safe, name, 0.01)
    with pytest.raises(AttributeError, match="policy: baseline is read when"):
        m.policy.baseline = mj.Baseline()


def test_a_bound_can_be_set_but_not_replaced():
    plant, m = mj.System(A=1, B=1, x0=2, horizon=1), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.near = mj.RobustMeanQuadratic(policy=m.policy, form=mj.sum_squares(plant.x[1]), bound=9)
    m.each = mj.RobustMeanQuadratic([1], policy=m.policy, form=mj.sum_squares(plant.x[1]))
    m.cost = pyo.Objective(expr=-m.policy.offset(0)[0])
    m.near.bound = 16
    assert solved(m) == pytest.approx(-2)
    for block, value in (m.near, pyo.Var()), (m.each, 1):
        with pytest.raises(AttributeError, match="bound is read when"):
            block.bound = value


def test_an_equality_can_be_opened_again():
    plant, m = mj.System(A=1, B=1, x0=2, horizon=1), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.end = mj.RobustMeanBound(policy=m.policy, signal=plant.x[1], lower=1, upper=1)
    m.cost = pyo.Objective(expr=m.policy.offset(0)[0])
    assert solved(m) == pytest.approx(-1)
    m.end.lower[0] = -3
    assert solved(m) == pytest.approx(-5)


def test_an_infinite_param_opens_a_bound():
    plant, m = mj.System(A=1, B=1, x0=2, horizon=1), pyo.ConcreteModel()
    m.floor = pyo.Param(initialize=-math.inf, mutable=True)
    m.policy = mj.AffinePolicy(system=plant)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.flow = mj.RobustMeanBound(policy=m.policy, signal=plant.u, lower=m.floor)
    m.cost = pyo.Objective(expr=m.loss.bound)
    for m.floor, least in (-math.inf, 2), (-0.5, 2.5), (-math.inf, 2):
        assert solved(m) == pytest.approx(least, rel=1e-6)
        assert mj.verify(m).ok


@pytest.mark.parametrize("alone", [True, False], ids=["sub-block", "policy deactivated"])
def test_a_stock_solver_finds_the_gains_without_the_policys_block(alone):
    if alone and version_info < (6, 9):
        pytest.skip("The HiGHS interface of this Pyomo cannot solve a block.")
    plant, m = mj.System(A=1, B=1, Bd=1, horizon=3), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 1))
    m.b = b = pyo.Block()
    b.g = pyo.Var()
    b.band = mj.RobustMeanBound(policy=m.policy, signal=plant.x[1:], lower=-b.g, upper=b.g)
    b.cost = pyo.Objective(expr=b.g)
    if not alone:
        m.policy.deactivate()
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(b if alone else m))
    runs = mj.simulate(m.policy.controller(), runs=1, zeta=[0, 1, 1, 1])
    assert abs(runs.states).max() == pytest.approx(1)


def store(price, unit):
    plant = mj.System(A=1, B=[1, 1], Bd=-1, drift=-10 * unit, x0=5 * unit, horizon=3)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 2 * unit))
    m.stock = mj.RobustMeanBound(policy=m.policy, signal=plant.x[1:], lower=0, upper=12 * unit)
    m.orders = mj.RobustMeanBound(policy=m.policy, signal=plant.u, lower=0, upper=9 * unit)
    m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=price * plant.u.sum())
    m.cost = pyo.Objective(expr=m.bill.bound)
    return m


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("price", "unit"), [(1e8, 1), (1e11, 1), (1, 1e9), (1, 1e-4), (1e-4, 1)])
def test_highs_reads_every_coefficient(price, unit):
    m = store(price, unit)
    # The worst demand is 3 × 12, of which the opening stock covers 5.
    assert solved(m, "appsi_highs") == pytest.approx(31 * price * unit, rel=1e-6)
    assert mj.verify(m).ok


def test_units_beyond_a_stock_solver_are_warned_of():
    m = store(1, 1e-9)
    assert np.isclose(solved(m), 31e-9, rtol=1e-5, atol=0)
    with pytest.warns(mj.ScalingWarning, match="Change the units") as caught:
        pyo.SolverFactory("appsi_highs").solve(m)
    assert caught[0].filename == __file__


def test_a_probability_beyond_a_stock_solver_is_warned_of():
    chain = mj.MarkovChain([[1 - 1e-8, 1e-8], [0.5, 0.5]], 0)
    plant = mj.System(A=1, B=1, drift={0: 1, 1: 2}, chain=chain, horizon=2)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.cost = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_abs(plant.w))
    m.least = pyo.Objective(expr=m.cost.bound)
    with pytest.warns(mj.ScalingWarning, match="probability of 1e-08"):
        pyo.SolverFactory("appsi_highs").solve(m)


@pytest.mark.parametrize("report", [log_infeasible_constraints, build_model_size_report])
def test_pyomos_reports_point_to_verify(report, caplog):
    m = regulator(0)
    solved(m)
    with caplog.at_level("INFO"), pytest.raises(mj.UnsupportedConeError, match=r"verify\(model\)"):
        report(m)
