import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.problem import Uncertainty

PLANT = mj.System(A=1, B=1, Bd=1, horizon=3)
d = PLANT.d
LOSSES = mj.Box(d, lower=0, upper=math.inf)


@pytest.mark.parametrize(
    ("sets", "largest"),
    [
        ([LOSSES, mj.Polytope(d.sum(), 2)], 2 * 2),
        ([LOSSES, mj.Ball(d, 1)], math.sqrt(1 + 2**2)),
        ([mj.Box(d, lower=[-math.inf, -1, 0], upper=[math.inf, 0, None]), mj.Box(d, 3)], 10),
    ],
)
def test_other_sets_close_an_open_side(sets, largest, tmp_path):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=PLANT, uncertainty=sets)
    m.idle = mj.RobustBound(policy=m.policy, expr=PLANT.u == 0)
    m.top = pyo.Var()
    steps = PLANT.x[1:] - PLANT.x[:-1]
    m.limit = mj.RobustBound(policy=m.policy, expr=np.array([1, -1, 2]) @ steps <= m.top)
    m.cost = pyo.Objective(expr=m.top)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert m.top.value == pytest.approx(largest, rel=1e-5)
    assert mj.verify(m).ok
    m.policy.controller().save(tmp_path / "controller.json")
    runs = mj.simulate(mj.Controller.load(tmp_path / "controller.json"), 20, zeta="sample")
    assert (runs.zeta[:, 3] >= 0).all()


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ([LOSSES], r"leaves d\[0\]\[0\] unbounded"),
        ([mj.Box(d, lower=-math.inf, upper=math.inf)], r"leaves d\[0\]\[0\] unbounded"),
        ([mj.Box(d, 1), mj.Box(PLANT.z, lower=-math.inf, upper=math.inf)], r"z\[0\] unbounded"),
    ],
)
def test_a_side_that_stays_open_is_refused(sets, message):
    with pytest.raises(ValueError, match=message):
        Uncertainty.of(PLANT, sets)


def test_an_end_is_open_only_on_its_own_side():
    with pytest.raises(ValueError, match="lower must be finite"):
        mj.Box(d, lower=math.inf, upper=math.inf)
