"""What Pyomo's own solvers and writers are shown: unchanged rows as such, and finite numbers."""

import math
import pickle
import re

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
from pyomo_mjls import kernel
from pyomo_mjls.solvers.errors import UnsupportedModelError
from tests.stock_solvers import stock_solver

PERSISTENT = [
    "appsi_highs",
    "highs",
    "appsi_gurobi",
    "gurobi_persistent_v2",
    "xpress_persistent_v2",
    "scip_persistent",
]
OTHERS = ["appsi_cplex", "cplex_direct", "gurobi_direct", "xpress_direct", "scip_direct", "glpk"]


def tank(is_kernel=False):
    """Fill start + u + d, |d| ≤ 1, up to `top`, with u ≤ 20. So u = min(top - start - 1, 20)."""
    m, home = (pmo.block(), kernel) if is_kernel else (pyo.ConcreteModel(), mj)
    m.top, m.start = (
        pmo.parameter(v) if is_kernel else pyo.Param(initialize=v, mutable=True) for v in (10, 2)
    )
    m.extra = pmo.variable() if is_kernel else pyo.Var()
    m.extra.fix(0)
    plant = mj.System(A=1, B=1, Bd=1, x0=m.start, horizon=1)
    m.policy = home.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 1))
    m.rim = home.RobustBound(policy=m.policy, signal=plant.x[1], upper=m.top + m.extra)
    m.pump = home.RobustBound(policy=m.policy, signal=plant.u, upper=20)
    m.loss = home.RobustAverageQuadratic(policy=m.policy, form=-plant.u.sum())
    m.cost = (pmo.objective if is_kernel else pyo.Objective)(expr=m.loss.bound)
    return m


def inflow(m, solver):
    pyo.assert_optimal_termination(solver.solve(m))
    return pytest.approx(-m.cost(), abs=1e-6)


def rows_of(block):
    return set(block.component_data_objects(pyo.Constraint))


@pytest.mark.parametrize("name", PERSISTENT)
def test_a_persistent_solver_gets_only_the_rows_that_changed(name, monkeypatch):
    solver = stock_solver(name)
    m = tank()
    assert inflow(m, solver) == 7
    removed = []
    method = next(n for n in ("_remove_constraints", "remove_constraints") if hasattr(solver, n))
    remove = getattr(solver, method)
    monkeypatch.setattr(solver, method, lambda rows: (removed.extend(rows), remove(rows)))
    definitions = {row for row in rows_of(m) if "start" in str(row.expr)}
    limit = {m.rim.upper_limit[0]}
    for edit, expected, changed in [
        (lambda: None, 7, set()),
        (lambda: m.start.set_value(3), 6, definitions),
        (lambda: m.extra.fix(2), 8, limit),
        (lambda: m.top.set_value(math.inf), 20, limit),
        (lambda: None, 20, set()),
        (lambda: m.top.set_value(5), 3, limit),
        (lambda: m.rim.upper[0].set_value(9), 5, limit),
        (m.rim.deactivate, 20, rows_of(m.rim)),
        (m.rim.activate, 5, set()),
        (lambda: None, 5, set()),
    ]:
        removed.clear()
        edit()
        assert inflow(m, solver) == expected
        assert set(removed) <= changed


def test_a_row_that_was_read_before_still_guards_its_specification():
    solver = stock_solver("appsi_highs")
    m = tank()
    solver.solve(m)
    del m.rim.upper
    with pytest.raises(ValueError, match="rim: upper"):
        solver.solve(m)


def test_a_copy_leaves_the_expressions_of_the_rows_behind():
    m = tank()
    rows = [row for row in rows_of(m) if hasattr(row, "number")]
    assert [row.body for row in rows]
    size = len(pickle.dumps(m))
    assert all(row.expr is row.expr for row in rows)
    assert len(pickle.dumps(m)) < size + 10 * len(rows)
    m.top = math.inf
    assert inflow(m, stock_solver("appsi_highs")) == 20
    for twin in m.clone(), pickle.loads(pickle.dumps(m)):
        twin.top = 6
        assert inflow(twin, stock_solver("appsi_highs")) == 3


@pytest.mark.parametrize(
    ("name", "is_kernel"),
    [(name, False) for name in ["mjls", *PERSISTENT, *OTHERS]]
    + [(name, True) for name in ("mjls", "cplex_direct", "gurobi_direct", "glpk")],
)
def test_a_bound_opens_and_closes_with_its_price(name, is_kernel):
    solver = stock_solver(name)
    m = tank(is_kernel)
    if has_duals := "scip" not in name:
        suffix = pmo.suffix if is_kernel else pyo.Suffix
        m.dual = suffix(direction=suffix.IMPORT)
    for top, expected, price in (10, 7, -1), (math.inf, 20, 0), (12, 9, -1):
        m.top.value = top
        assert inflow(m, solver) == expected
        if has_duals:
            assert m.rim.shadow_price == pytest.approx([price], abs=1e-6)
            assert m.pump.shadow_price == pytest.approx([-1 - price], abs=1e-6)


def written(m, path):
    """Write a model in the format of the path's suffix, and return the text of its rows."""
    write = {".cbf": mj.write_cbf, ".sdpa": mj.write_sdpa}.get(path.suffix, type(m).write)
    write(m, str(path))
    return path.read_text().partition("\nbounds\n")[0]


@pytest.mark.parametrize("is_kernel", [False, True])
@pytest.mark.parametrize(
    ("kind", "side", "keywords"),
    [
        ("RobustBound", "upper", {}),
        ("RobustBound", "lower", {}),
        ("RobustMeanBound", "upper", {}),
        ("RobustMeanBound", "lower", {}),
        ("RobustAverageQuadratic", "bound", {}),
        ("RobustMeanQuadratic", "bound", {}),
        ("RobustCVaR", "bound", {"risk": 0.5}),
    ],
)
def test_no_file_holds_an_infinity(kind, side, keywords, is_kernel, tmp_path):
    m = tank(is_kernel)
    x = m.policy.system.x[1]
    m.top.value = math.inf
    subject = {"form": x.sum()} if side == "bound" else {"signal": x}
    bound = {side: -m.top if side == "lower" else m.top}
    make = getattr(kernel if is_kernel else mj, kind)
    m.open = make(policy=m.policy, **subject, **bound, **keywords)
    for suffix in "lp", "mps", "nl", "cbf", "sdpa":
        assert not re.search(r"\b(inf|nan)\b", written(m, tmp_path / f"m.{suffix}"), re.IGNORECASE)


@pytest.mark.parametrize("is_kernel", [False, True])
@pytest.mark.parametrize(
    ("name", "number"), [("top", -math.inf), ("top", math.nan), ("start", math.inf)]
)
def test_a_number_that_opens_no_bound_is_refused(name, number, is_kernel, tmp_path):
    m = tank(is_kernel)
    getattr(m, name).value = number
    for suffix in "lp", "cbf":
        with pytest.raises(UnsupportedModelError, match=r"cannot be evaluated.*finite value"):
            written(m, tmp_path / f"m.{suffix}")


def test_a_transformation_keeps_a_bound_that_was_open():
    m = tank()
    m.top = math.inf
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.rim.upper_limit[0]] = 4
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
    solver = stock_solver("appsi_highs")
    assert inflow(m, solver) == 20
    m.top = 8
    assert inflow(m, solver) == 5
