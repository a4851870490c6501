import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from benchmarks.problems import LONG, long_horizon
from tests.random_problems import solve
from tests.reference_cases import NAMES, build, load
from tests.solvers.mosek_stand_in import solve_through_mosek_task

FLAVOURS = {
    "environ": build,
    "kernel": lambda case: build(case, pmo.block(), mjk, pmo.objective),
}
WITH_EVERY_CONE = ["portfolio", "noise_only", "covariance_switching_robust"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("solver", "accuracy"), [("mjls.clarabel", 1e-5), ("mjls.scs", 1e-4)])
def test_optimum(name, solver, accuracy):
    case = load(name)
    m = build(case)
    solve(m, solver)
    assert pyo.value(m.cost) == pytest.approx(case["optimum"], rel=accuracy)
    assert mj.verify(m, tolerance=accuracy).ok


@pytest.mark.parametrize("name", WITH_EVERY_CONE)
def test_kernel_flavour(name):
    case = load(name)
    m = FLAVOURS["kernel"](case)
    assert solve(m) == pytest.approx(case["optimum"], rel=1e-5)
    assert mj.verify(m).ok


@pytest.mark.parametrize("name", WITH_EVERY_CONE)
@pytest.mark.parametrize("flavour", FLAVOURS)
def test_stock_mosek_interface_translates_and_loads(name, flavour):
    pytest.importorskip("mosek")
    case = load(name)
    m = FLAVOURS[flavour](case)
    solve_through_mosek_task(m)
    assert pyo.value(m.cost) == pytest.approx(case["optimum"], rel=1e-5)
    assert mj.verify(m).ok


@pytest.mark.parametrize("name", WITH_EVERY_CONE)
@pytest.mark.parametrize("flavour", FLAVOURS)
def test_licensed_mosek(name, flavour):
    pytest.importorskip("mosek")
    if not pyo.SolverFactory("mosek").license_is_valid():
        pytest.skip("MOSEK has no licence")
    case = load(name)
    m = FLAVOURS[flavour](case)
    pyo.assert_optimal_termination(pyo.SolverFactory("mosek").solve(m))
    assert pyo.value(m.cost) == pytest.approx(case["optimum"], rel=1e-5)


def test_a_third_solver_through_cvxpy():
    pytest.importorskip("cvxopt")
    case = load("covariance_switching")
    m = build(case)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls.cvxpy").solve(m, solver="CVXOPT"))
    assert pyo.value(m.cost) == pytest.approx(case["optimum"], rel=1e-5)


@pytest.mark.parametrize("horizon", [3, 6, 10])
def test_long_horizons(horizon):
    m = long_horizon(horizon)
    assert solve(m) == pytest.approx(LONG["optimum"][str(horizon)], rel=1e-4)
    assert mj.verify(m).ok


@pytest.mark.parametrize("solver", ["lp_writer", "appsi_highs"])
def test_a_solver_without_cones_names_the_component(solver, tmp_path):
    m = build(load("memory_0"))
    with pytest.raises(mj.UnsupportedConeError, match="spec0"):
        if solver == "lp_writer":
            m.write(str(tmp_path / "model.lp"))
        else:
            pytest.importorskip("highspy")
            pyo.SolverFactory(solver).solve(m)
