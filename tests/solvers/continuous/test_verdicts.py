"""Verdicts where a guessed size, a far origin or a runaway point would give a wrong one."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.solvers.blocks import RecomputedInequality, SolverNotes
from tests.solvers import hard_problems as hard

SOLVED = [
    hard.shifted_triangle,
    partial(hard.shifted_triangle, room=1e-3),
    partial(hard.shifted_triangle, room=-1e-3),
    hard.shifted_disc,
    partial(hard.shifted_disc, edge=1.51),
    *(hard.shifted_norm, hard.shifted_squares, hard.shifted_matrix, hard.large_eigenvalue),
    *(hard.heavy_penalty, hard.light_cost_with_a_long_way, hard.chain_of_squares),
    *(hard.nearly_parallel, hard.flat_parabola, hard.no_interior, hard.zero_slack),
    hard.similar_tanks,
    partial(hard.similar_tanks, cap=10),
    partial(hard.similar_tanks, cap=0.9),
    *(hard.light_square, hard.linear_gain_without_end, hard.distant_target),
    *(hard.nothing_to_do, hard.perfect_tracking, hard.shifted_price_and_a_constant),
]
SOLVED_BY_CLARABEL = [
    partial(hard.large_eigenvalue, large=1e7, angle=0.5),
    partial(hard.nearly_parallel, angle=1e-9),
    partial(hard.similar_tanks, count=4),
    partial(hard.light_square, weight=1e-12),
    hard.distant_optimum,
    hard.between_two_matrices,
]
BEYOND_THE_SOLVERS = [
    partial(hard.distant_optimum, largest=1e9),
    partial(hard.distant_optimum, largest=1e30),
    partial(hard.similar_tanks, count=5),
]


def answer_and_truth(problem, solver):
    m = pyo.ConcreteModel()
    truth = problem(m)
    outcome = pyo.SolverFactory(solver).solve(m).solver.outcome
    expected = truth if isinstance(truth, str) else pytest.approx(truth, rel=2e-5, abs=1e-12)
    return m.cost() if outcome == "optimal" else outcome, expected


@pytest.mark.parametrize(
    ("problem", "solver"),
    [
        *((problem, "mjls.clarabel") for problem in SOLVED + SOLVED_BY_CLARABEL),
        *((problem, "mjls.scs") for problem in SOLVED[::2]),
        *((problem, "mjls") for problem in SOLVED[:3]),
    ],
)
def test_the_verdict_is_right(problem, solver):
    answer, truth = answer_and_truth(problem, solver)
    assert answer == truth


@pytest.mark.parametrize("problem", BEYOND_THE_SOLVERS)
def test_what_cannot_be_solved_gets_no_wrong_verdict(problem):
    answer, truth = answer_and_truth(problem, "mjls.clarabel")
    assert answer in ("inaccurate", "failed") or answer == truth


@pytest.mark.parametrize("seed", range(4))
def test_a_slack_constraint_does_not_lower_an_h_infinity_norm(seed):
    optima = []
    for slack in None, 1e9:
        m = pyo.ConcreteModel()
        true_norm = hard.bounded_real_lemma(m, seed, slack)
        if pyo.check_optimal_termination(pyo.SolverFactory("mjls.clarabel").solve(m)):
            optima.append(m.cost())
            assert true_norm() <= m.cost() * (1 + 1e-6)
    assert len(optima) == 2 or seed in (1, 2)  # for those, only an infinite gain is optimal
    assert optima == pytest.approx(optima[::-1], rel=1e-5)


@pytest.mark.parametrize("solver", ["mjls.clarabel", "mjls.scs"])
def test_the_users_own_constraints_hold_to_round_off(solver):
    m = pyo.ConcreteModel()
    x, y, z = hard.variables(m, 3)
    hard.require(m, x + y + z == 1, x >= y, x**2 + z**2 <= 0.3)
    m.lmi = mj.MatrixInequality(matrix=[[x, z], [z, y]])
    hard.minimise(m, x - y - z)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert min(min(row.lslack(), row.uslack()) for row in m.rows.values()) >= -1e-13
    assert np.linalg.eigvalsh([[x(), z()], [z(), y()]])[0] >= -1e-13


@pytest.mark.parametrize(("excess", "outcome"), [(0.0, "optimal"), (1e-2, "infeasible")])
def test_fixed_values_are_judged_to_their_round_off(excess, outcome):
    m = pyo.ConcreteModel()
    x, y, z = hard.variables(m, 3)
    x.fix(1e6 + 0.1 + 0.2 + excess)
    y.fix(1e6)
    hard.require(m, x - y - 0.3 == 0, z >= x)
    hard.minimise(m, z)
    assert pyo.SolverFactory("mjls").solve(m).solver.outcome == outcome


def test_values_that_were_rounded_can_be_fixed():
    m = pyo.ConcreteModel()
    x, y, w, z = hard.variables(m, 4)
    for variable, rounded in (x, 0.3333333), (y, 0.6666666), (w, -1e-12):
        variable.fix(rounded)
    hard.require(m, x + y == 1, w >= 0, z >= x)
    hard.minimise(m, z)
    assert pyo.check_optimal_termination(pyo.SolverFactory("mjls").solve(m))


def test_a_point_that_fails_the_recomputation_is_not_loaded(monkeypatch):
    m = pyo.ConcreteModel()
    hard.light_square(m, weight=1)
    m.loss.bound.value = 42
    refusal = [RecomputedInequality("loss", certified=0.5, attained=0.5)]
    monkeypatch.setattr(type(m.loss), "recompute", lambda *_, **__: refusal)
    report = pyo.SolverFactory("mjls.clarabel").solve(m).solver
    assert report.outcome == "inaccurate"
    assert "loss passes its bound" in report.message
    assert (m.loss.bound.value, m.policy.offset(0)[0].value) == (42, None)


def test_an_error_in_the_recomputation_leaves_the_values(monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    m = pyo.ConcreteModel()
    hard.light_square(m, weight=1)
    monkeypatch.setattr(type(m.loss), "recompute", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pyo.SolverFactory("mjls").solve(m)
    assert (m.loss.bound.value, m.policy.offset(0)[0].value) == (None, None)


def test_an_infeasible_result_carries_the_hints_of_the_blocks(monkeypatch):
    m = pyo.ConcreteModel()
    hard.shifted_matrix(m)
    m.v[1].setub(0)
    notes = SolverNotes(hint=lambda: "Try this.")
    monkeypatch.setattr(type(m.lmi), "solver_notes", lambda _: notes)
    assert "Try this." in pyo.SolverFactory("mjls").solve(m).solver.message
