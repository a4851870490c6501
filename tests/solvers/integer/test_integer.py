"""Integers beside cones, against enumeration of the choices and known answers."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.gdp import Disjunction

import pyomo_mjls as mj
from benchmarks.integer_problems import enumerated, random_model
from pyomo_mjls import kernel
from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.solvers.integer import choices, master
from pyomo_mjls.solvers.recomputation import ModelCheck


def solve(model, solver="mjls", **keywords):
    return pyo.SolverFactory(solver).solve(model, **keywords)


def brakes(prices=(1.0, 2.5, 7.0)):
    """Each brake takes 1, 2 or 3 off a start at 6, and what is left costs half its square."""
    m = pyo.ConcreteModel()
    m.z = pyo.Var(range(3), domain=pyo.Binary)
    plant = mj.System(A=1, B=1, x0=6 - sum((i + 1) * m.z[i] for i in range(3)), horizon=1)
    m.policy = mj.AffinePolicy(system=plant)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = pyo.Objective(expr=m.loss.bound + sum(p * m.z[i] for i, p in enumerate(prices)))
    return m


def chosen(m):
    return [z.value for z in m.z.values()]


@pytest.mark.parametrize("seed", [11, 8])
def test_random_models_equal_enumeration(seed):
    m, variables = random_model(seed)
    assert solve(m).solver.outcome == "optimal"
    assert all(v.value == round(v.value) for v in variables)
    assert mj.verify(m).ok
    assert m.cost() == pytest.approx(enumerated(m, variables), rel=1e-4)


@pytest.mark.parametrize("solver", ["mjls", "mjls:clarabel", "mjls.scs"])
def test_both_bounds_progress_and_duals(solver, capsys):
    m = brakes()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.floor = pyo.Constraint(expr=m.loss.bound >= 4.6)
    about = solve(m, solver, tee=True).problem
    assert chosen(m) == [1, 1, 0]
    assert 8.1 * (1 - 1e-4) <= about.lower_bound <= about.upper_bound == pytest.approx(8.1)
    assert m.dual[m.floor] == pytest.approx(1, rel=1e-4)
    assert "the bounds have met" in capsys.readouterr().out


def test_a_constant_does_not_widen_the_gap():
    m = brakes()
    m.cost.set_value(m.cost.expr + 1e7)
    solve(m)
    assert chosen(m) == [1, 1, 0]


def test_a_kernel_model_that_maximises():
    m = pmo.block()
    m.n = pmo.variable(domain=pmo.Integers)
    plant = mj.System(A=1, B=1, x0=7.3 - m.n, horizon=1)
    m.policy = kernel.AffinePolicy(system=plant)
    m.loss = kernel.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.gain = pmo.objective(1 - m.loss.bound, sense=pmo.maximize)
    about = solve(m).problem
    assert m.n.value == 7
    assert about.upper_bound >= about.lower_bound == pytest.approx(1 - 0.3**2 / 2)


def test_a_disjunction_after_bigm():
    m = pyo.ConcreteModel()
    m.start = pyo.Var(bounds=(-10, 10))
    plant = mj.System(A=1, B=1, x0=m.start, horizon=1)
    m.policy = mj.AffinePolicy(system=plant)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.either = Disjunction(expr=[[m.start >= 3], [(m.start + 4) ** 2 <= 4]])
    m.cost = pyo.Objective(expr=m.loss.bound)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert solve(m).solver.outcome == "optimal"
    assert (m.start.value, m.cost()) == pytest.approx((-2, 2), rel=1e-5)
    assert [part.indicator_var.value for part in m.either.disjuncts] == [False, True]


@pytest.mark.parametrize(("seed", "as_cone"), [(0, False), (1, True), (2, True)])
def test_least_squares_in_integers_without_bounds(seed, as_cone):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((5, 4)), 4 * rng.standard_normal(5)
    m = pyo.ConcreteModel()
    m.n, m.t = pyo.Var(range(4), domain=pyo.Integers), pyo.Var()
    squares = sum((A[i] @ list(m.n.values()) - b[i]) ** 2 for i in range(5))
    m.cone = pyo.Constraint(expr=squares <= m.t if as_cone else pyo.Constraint.Skip)
    m.cost = pyo.Objective(expr=m.t if as_cone else squares)
    assert solve(m).solver.outcome == "optimal"
    steps = np.array(list(itertools.product(range(-5, 6), repeat=4)))
    near = np.linalg.lstsq(A, b, rcond=None)[0].round() + steps
    assert m.cost() == pytest.approx(((near @ A.T - b) ** 2).sum(axis=1).min(), rel=1e-4)


@pytest.mark.parametrize("domain", [pyo.Integers, pyo.NonPositiveIntegers])
def test_an_optimum_far_from_the_relaxation_is_found(domain):
    m = pyo.ConcreteModel()
    m.n, m.k = pyo.Var(domain=domain), pyo.Var(domain=pyo.Integers, bounds=(0.001, 5))
    m.far = pyo.Constraint(expr=m.n <= -1e5 * m.k)
    m.cost = pyo.Objective(expr=-m.n)
    assert solve(m).solver.outcome == "optimal"
    assert (m.n.value, m.k.value) == (-100_000, 1)


def fixed_charges(seed, big, unit=1.0):
    """Return sources with a fixed charge that meet one demand, and the optimum by enumeration."""
    rng = np.random.default_rng(seed)
    charge, price, room = rng.uniform(5, 20, 6), rng.uniform(1, 4, 6), rng.uniform(2, 6, 6)
    m = pyo.ConcreteModel()
    m.z, m.x = pyo.Var(range(6), domain=pyo.Binary), pyo.Var(range(6), bounds=(0, None))
    m.extra = pyo.Var(range(6), bounds=(0, None))
    m.gate = pyo.Constraint(range(6), rule=lambda m, i: m.x[i] <= big * unit * m.z[i])
    m.room = pyo.Constraint(range(6), rule=lambda m, i: m.x[i] <= unit * room[i] + m.extra[i])
    m.demand = pyo.Constraint(expr=sum(m.x.values()) >= 10 * unit)
    m.cost = pyo.Objective(
        expr=sum(unit * charge[i] * m.z[i] + price[i] * m.x[i] + 5 * m.extra[i] for i in range(6))
    )

    def cost(sources):
        offers = [(price[i], room[i]) for i in sources] + [(min(price[sources]) + 5, 10)]
        prices, amounts = np.transpose(sorted(offers))
        return charge[sources].sum() + prices @ np.diff(amounts.cumsum().clip(max=10), prepend=0)

    subsets = (list(s) for k in range(1, 7) for s in itertools.combinations(range(6), k))
    return m, unit * min(map(cost, subsets))


@pytest.mark.parametrize(("big", "unit"), [(10, 1e-8), (1e4, 1e6), (1e7, 1), (1e11, 1)])
def test_a_big_m_opens_nothing_in_any_units(big, unit):
    m, optimum = fixed_charges(0, big, unit)
    report = solve(m).solver
    assert (report.outcome, report.backend) == ("optimal", "highs")
    assert m.cost() == pytest.approx(optimum, rel=1e-4)
    assert all(m.x[i].value == 0 for i in range(6) if m.z[i].value != 1)


def test_a_huge_penalty_does_not_blur_the_optimum():
    m, optimum = fixed_charges(1, 10)
    m.short = pyo.Var(bounds=(0, None))
    m.demand.set_value(m.demand.body + m.short >= 10)
    m.cost.set_value(m.cost.expr + 1e14 * m.short)
    assert solve(m).solver.outcome == "optimal"
    assert m.cost() == pytest.approx(optimum, rel=1e-4)


def test_ties_at_zero_are_not_enumerated():
    m = pyo.ConcreteModel()
    m.z, m.t = pyo.Var(range(30), domain=pyo.Binary), pyo.Var()
    m.near = pyo.Constraint(expr=(sum(m.z.values()) - 11) ** 2 <= m.t)
    m.cost = pyo.Objective(expr=m.t)
    report = solve(m).solver
    assert (report.outcome, sum(chosen(m))) == ("optimal", 11)
    assert len(report.attempts) < 15


def test_a_linear_program_goes_to_highs_with_its_duals():
    m = pyo.ConcreteModel()
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, None))
    m.total = pyo.Constraint(expr=m.x + m.y == 5)
    m.cost = pyo.Objective(expr=m.x + 4 * m.y)
    assert solve(m).solver.backend == "highs"
    assert (m.cost(), m.dual[m.total], m.rc[m.x]) == pytest.approx((11, 4, -3), rel=1e-12)
    assert solve(m, "mjls:clarabel").solver.backend == "clarabel"
    m.y.setub(1)
    report = solve(m).solver
    assert (report.outcome, report.backend) == ("infeasible", "highs")


def plane(*rules, cost=lambda m: m.x):
    m = pyo.ConcreteModel()
    m.x, m.n, m.k = pyo.Var(), pyo.Var(domain=pyo.Integers), pyo.Var(domain=pyo.Integers)
    m.rules = pyo.Constraint(range(len(rules)), rule=lambda m, i: rules[i](m))
    m.cost = pyo.Objective(expr=cost(m))
    return m


@pytest.mark.parametrize(
    ("rules", "outcome"),
    [
        ([lambda m: 2 * m.n == 1, lambda m: m.x >= 0], "infeasible"),
        ([lambda m: 2 * m.n + 4 * m.k == 1], "infeasible"),
        ([lambda m: (m.n - 0.5) ** 2 + (m.k - 0.5) ** 2 + m.x**2 <= 0.49], "infeasible"),
        ([lambda m: (m.n - 0.5) ** 2 + (m.k - 0.5) ** 2 + m.x**2 <= 0.51], "optimal"),
        ([lambda m: m.x >= 3 * m.n + 0.5], "unbounded"),
        ([lambda m: m.x >= 3 * m.n, lambda m: m.k**2 <= -m.n], "unbounded"),
        ([lambda m: (m.n - 0.5) ** 2 <= 0.2], "infeasible"),
    ],
)
def test_verdicts_that_rest_on_integrality(rules, outcome):
    m = plane(*rules)
    assert solve(m).solver.outcome == outcome
    assert (m.n.value is None) == (outcome != "optimal")


def failing(monkeypatch, choice, status):
    """Make the solve of one choice end without a verdict."""
    real = choices.solve_within

    def solve_within(problem, columns, lower, *rest):
        outcome = real(problem, columns, lower, *rest)
        return replace(outcome, status=status) if lower.tolist() == choice else outcome

    monkeypatch.setattr(choices, "solve_within", solve_within)


@pytest.mark.parametrize("status", [Status.FAILED, Status.INACCURATE])
def test_a_failed_solve_cuts_nothing_off(monkeypatch, status):
    failing(monkeypatch, [1, 1, 0], status)
    results = solve(brakes())
    assert results.solver.outcome == "inaccurate"
    assert results.problem.lower_bound <= 8 < results.problem.upper_bound


def test_a_choice_that_fails_the_recomputation_is_not_reported(monkeypatch):
    m = brakes()
    monkeypatch.setattr(ModelCheck, "failure", lambda _, x: "no" if 4.5 in x.round(3) else None)
    assert solve(m).solver.outcome == "inaccurate"
    assert chosen(m) != [1, 1, 0]


def test_it_ends_without_any_cut(monkeypatch):
    monkeypatch.setattr(master.Master, "add_cuts", lambda *_: None)
    m = brakes()
    assert solve(m, gap=0).solver.outcome == "optimal"
    assert chosen(m) == [1, 1, 0]


def test_a_stop_keeps_the_best_point(monkeypatch):
    real, calls = master.Master.solve, itertools.count()

    def out_of_time_after_one(self, node, aim):
        return real(self, node, replace(aim, deadline=0) if next(calls) else aim)

    monkeypatch.setattr(master.Master, "solve", out_of_time_after_one)
    m = brakes()
    results = solve(m, timelimit=1000)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert results.problem.lower_bound < 8 <= results.problem.upper_bound * (1 + 1e-6) < math.inf
    assert m.cost() == pytest.approx(results.problem.upper_bound)
    assert mj.verify(m).ok


def test_a_wide_gap_stops_early_and_says_how_far_it_is():
    m = brakes()
    about = solve(m, gap=0.5).problem
    assert about.lower_bound < 0.999 * about.upper_bound <= 1.5 * about.lower_bound
    assert solve(brakes(), timelimit=0).solver.outcome == "time limit"


@pytest.mark.parametrize("origin", [0, 1e6])
@pytest.mark.parametrize("weight", [1.0, 1e-4])
def test_an_integer_without_bounds_beside_a_far_var(origin, weight):
    m = pyo.ConcreteModel()
    m.count, m.excess = pyo.Var(domain=pyo.Integers), pyo.Var()
    m.level = pyo.Var(bounds=(1e3 * (origin - 1), 1e3 * (origin + 1)))
    level = m.level / 1e3 - origin
    # The relaxation has count = 40.4 at no cost, and the best integer is 40 with level = 0.2.
    gap = weight * (m.count - 40.4) + weight * level
    m.cone = mj.MatrixInequality(matrix=[[m.excess, gap], [gap, weight**2]])
    m.cost = pyo.Objective(expr=m.excess + level**2)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert m.count.value == 40
    assert m.cost() == pytest.approx(0.08, abs=1e-3)
