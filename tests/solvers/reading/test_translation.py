"""What the plugins read from a model, what they refuse, and the duals that they give back."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct

from pyomo_mjls.backends.cones import Cone, smat, svec
from pyomo_mjls.solvers import UnsupportedModelError
from tests.solvers import problems
from tests.solvers.problems import FLAVOURS, SYMMETRIC, Builder, build, member

both_flavours = pytest.mark.parametrize("flavour", FLAVOURS)


def optimum_of(model):
    assert pyo.check_optimal_termination(pyo.SolverFactory("mjls").solve(model))
    return pyo.value(model.cost)


@both_flavours
def test_params_and_fixed_vars_are_read_at_each_solve(flavour):
    b = Builder(flavour)
    price = b.add("price", pmo.parameter(2) if b.kernel else pyo.Param(initialize=2, mutable=True))
    x, y = b.vars("xy")
    y.domain = pyo.Integers
    b.require("need", price * x * y >= 12)
    b.minimise(x)
    y.fix(3)
    assert optimum_of(b.model) == pytest.approx(2)
    price.value = 1
    y.fix(2)
    assert optimum_of(b.model) == pytest.approx(6)


def test_a_block_is_solved_without_its_parent():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.outside = pyo.Constraint(expr=m.x >= 10)
    m.part = pyo.Block([1])
    m.part[1].inside = pyo.Constraint(expr=m.x >= 1)
    m.part[1].cost = pyo.Objective(expr=m.x)
    assert optimum_of(m.part[1]) == pytest.approx(1)


def test_stock_kernel_cones_and_matrices():
    m = pmo.block()
    m.t, m.norm, m.half = pmo.variable(), pmo.variable(), pmo.variable()
    entries = [a * m.t - b for a, b in np.c_[svec(np.eye(4)), svec(SYMMETRIC)].tolist()]
    m.psd = pmo.conic.svec_psdcone.as_domain(entries)
    m.soc = pmo.conic.quadratic.as_domain(m.norm, [3, 4])
    m.rotated = pmo.conic.rotated_quadratic.as_domain(m.half, 1, [m.norm])
    m.rows = pmo.matrix_constraint(np.array([[1.0]]), lb=6, x=[m.norm])
    m.cost = pmo.objective(m.t + m.half)
    assert optimum_of(m) == pytest.approx(np.linalg.eigvalsh(SYMMETRIC)[-1] + 18)


@both_flavours
@pytest.mark.parametrize("name", ["mjls.clarabel", "mjls.scs"])
def test_models_with_nothing_to_choose(name, flavour):
    solver, b = pyo.SolverFactory(name), Builder(flavour)
    assert pyo.check_optimal_termination(solver.solve(b.model))
    optimum = problems.largest_eigenvalue(b)
    b.require("cap", b.model.t <= 10)
    b.model.t.fix(optimum + 1)
    assert solver.solve(b.model).problem.upper_bound == pytest.approx(optimum + 1)
    b.model.t.fix(optimum - 0.1)
    assert solver.solve(b.model).solver.termination_condition == "infeasible"
    b.model.t.fix(11)
    results = solver.solve(b.model)
    assert results.solver.termination_condition == "infeasible"
    assert "'cap'" in results.solver.message


@both_flavours
@pytest.mark.parametrize(
    ("relation", "message"),
    [
        (lambda x, y: x * y <= 1, "not convex"),
        (lambda x, y: x**2 >= 1, "not convex"),
        (lambda x, y: x**2 <= y**2, "lower bound of zero"),
        (lambda x, y: (1e-8 * x) ** 2 + 3 * x * y + (1e8 * y) ** 2 <= 1, "not convex"),
        (lambda x, y: x**2 + y**2 == 1, "both sides"),
        (lambda x, y: pyo.exp(x) <= y, "non-linear"),
        (lambda x, y: pyo.sqrt(x**2 + 1) >= y, "non-linear"),
        (lambda x, y: pyo.sqrt(x**2 - 1) <= y, "non-linear"),
        (lambda x, y: pyo.sqrt(x) <= y, "non-linear"),
        (lambda x, y: float("nan") * x <= y, "finite"),
    ],
)
def test_bad_constraints_are_named(relation, message, flavour):
    b = Builder(flavour)
    b.require("culprit", relation(*b.vars("xy")))
    with pytest.raises(UnsupportedModelError, match=f"'culprit'.*{message}"):
        pyo.SolverFactory("mjls").solve(b.model)


def _domain_with_gaps(b):
    b.var("culprit").domain = b.add("sizes", pyo.Set(initialize=[1, 2, 5]))
    b.minimise(b.model.culprit)


def _fixed_without_value(b):
    b.var("culprit").fix()
    b.attach("spec", [b.model.culprit], member(Cone.ZERO, [[1]], [0]))


def _two_objectives(b):
    b.minimise(b.model.x)
    b.add("culprit", pyo.Objective(expr=b.model.x))


@pytest.mark.parametrize(
    ("flavour", "spoil"),
    [
        ("environ", _domain_with_gaps),
        ("environ", _fixed_without_value),
        ("environ", _two_objectives),
        ("environ", lambda b: b.add("culprit", pyo.Objective(expr=-(b.model.x**2)))),
        ("environ", lambda b: b.add("culprit", pyo.Objective(expr=b.model.x**3))),
        ("environ", lambda b: b.add("culprit", Disjunct())),
        (
            "environ",
            lambda b: b.add("culprit", pyo.SOSConstraint(var=b.add("v", pyo.Var([1, 2])), sos=1)),
        ),
        (
            "environ",
            lambda b: b.add("culprit", pyo.LogicalConstraint(expr=b.add("p", pyo.BooleanVar()))),
        ),
        (
            "environ",
            lambda b: b.add(
                "culprit",
                DerivativeVar(b.add("v", pyo.Var(b.add("t", ContinuousSet(bounds=(0, 1)))))),
            ),
        ),
        ("environ", lambda b: b.add("culprit", pmo.block())),
        ("kernel", lambda b: b.add("culprit", pmo.sos1([b.model.x]))),
        ("kernel", lambda b: b.add("culprit", pmo.conic.primal_exponential(*b.vars("uvw")))),
        ("kernel", lambda b: b.add("culprit", pmo.conic.svec_psdcone(b.vars("uv")))),
    ],
)
def test_what_is_not_understood_is_named(flavour, spoil):
    b = Builder(flavour)
    b.var("x")
    spoil(b)
    with pytest.raises(UnsupportedModelError, match="'culprit'"):
        pyo.SolverFactory("mjls").solve(b.model)


def test_inactive_components_are_not_refused():
    model, optimum = build(problems.linear_programme)
    model.choice = Disjunct()
    model.choice.deactivate()
    model.curve = pyo.Constraint(expr=pyo.sin(model.x) == 0)
    model.curve.deactivate()
    assert optimum_of(model) == pytest.approx(optimum)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("name", ["mjls.clarabel", "mjls.scs"])
def test_linear_duals_match_highs(name, sense):
    pytest.importorskip("highspy")
    b = Builder()
    x, y, z, v, w = b.var("x"), b.var("y"), b.var("z"), b.var("v", 0, 2), b.var("w")
    rows = [
        b.require("upper", x + y <= 4),
        b.require("range", pyo.inequality(1, x - 2 * y, 9)),
        b.require("equal", 2 * z - x == 3),
        b.require("loose", x >= -100),
        b.attach("spec", [w, y], member(Cone.NONNEGATIVE, [[2, -1]], [-1])).inequalities[0],
    ]
    b.minimise(int(sense) * (w + z - 2 * x - 5 * y - 3 * v), sense)
    dual, cost = b.suffix("dual"), b.suffix("rc")
    pyo.SolverFactory("appsi_highs").solve(b.model)
    expected = [*(dual[row] for row in rows), cost[v]]
    pyo.SolverFactory(name).solve(b.model)
    assert [*(dual[row] for row in rows), cost[v]] == pytest.approx(expected, abs=1e-5)


@both_flavours
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "relation",
    [
        lambda x, y, t, bound: (x - 5) ** 2 + y**2 + x * y <= 30 + bound,
        lambda x, y, t, bound: t - x**2 - y**2 >= bound,
        lambda x, y, t, bound: x**2 + y**2 + 1 - 9 * t**2 <= bound,
        lambda x, y, t, bound: x**2 + 1 - 3 * y * t <= bound,
        lambda x, y, t, bound: t - 3 * (x**2 + y**2 + 1) ** 0.5 >= bound,
    ],
)
def test_nonlinear_duals_match_finite_differences(relation, sense, flavour):
    def solved(bound):
        b = Builder(flavour)
        x, y, t = b.var("x"), b.var("y", 0), b.var("t", 0)
        row = b.require("row", relation(x, y, t, bound))
        b.minimise(int(sense) * (x + (y - 1) ** 2 + 4 * t), sense)
        dual = b.suffix("dual")
        return optimum_of(b.model), dual[row]

    slope = (solved(0.01)[0] - solved(-0.01)[0]) / 0.02
    assert solved(0)[1] == pytest.approx(slope, rel=1e-3)


@both_flavours
def test_the_dual_of_a_cone_and_of_its_rows(flavour):
    b = Builder(flavour)
    problems.largest_eigenvalue(b)
    dual, holder = b.suffix("dual"), b.model.spec.cone_0
    optimum_of(b.model)
    top = np.linalg.eigh(SYMMETRIC)[1][:, -1]
    assert smat(np.array(dual[holder.cone])) == pytest.approx(np.outer(top, top), abs=1e-5)
    # The right-hand sides are svec(SYMMETRIC), in which the eigenvalue's gradient is known.
    rows = [dual[holder.definition[i]] for i in range(10)]
    assert rows == pytest.approx(list(svec(np.outer(top, top))), abs=1e-4)
