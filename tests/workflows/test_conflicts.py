import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from pyomo_mjls.control import replay
from pyomo_mjls.methods.exact.check import expectations
from pyomo_mjls.workflows.solving import SolverCall
from tests.random_problems import solve
from tests.reference_cases import build, load


def one_step(library=mj, **data):
    """x_1 = 4 + u, so that every answer can be worked out by hand."""
    plant = mj.System(A=1, B=1, x0=[4], horizon=1, **data)
    m = pyo.ConcreteModel() if library is mj else pmo.block()
    m.policy = library.AffinePolicy(
        system=plant, uncertainty=mj.Box(plant.d, 1) if plant.n_d else None
    )
    return m, plant.x[1], plant.u[0]


@pytest.mark.parametrize("solver", ["mjls", "mjls.clarabel", "mjls.scs"])
@pytest.mark.parametrize("name", ["memory_1", "noise_only", "time_varying_sparse_chain"])
def test_a_bound_two_percent_too_low_is_infeasible(name, solver):
    case = load(name)
    m = build(case)
    m.spec0.bound.fix(0.98 * case["optimum"])
    results = pyo.SolverFactory(solver).solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert m.policy.h[0, 0, 0].value is None
    (conflict,) = mj.find_conflicts(m, solver)
    assert conflict.component is m.spec0
    assert conflict.together == pytest.approx(0.02 * case["optimum"], rel=5e-3)


@pytest.mark.parametrize("library", [mj, mjk], ids=["environ", "kernel"])
def test_both_sides_of_a_conflict_are_named_and_bystanders_are_not(library):
    m, x, u = one_step(library)
    m.near = library.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(x), bound=1)
    m.loose = library.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(u), bound=100)
    m.free = library.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(u))
    m.gentle = library.RobustMeanBound(policy=m.policy, signal=u, lower=-1, upper=1)
    near, gentle = conflicts = mj.find_conflicts(m)
    assert (near.component, gentle.component, gentle.label) == (m.near, m.gentle, "lower[0]")
    assert (near.alone, gentle.alone) == pytest.approx((8, -2), rel=1e-5)
    assert np.sqrt(1 + near.together) + 1 - gentle.together == pytest.approx(4, rel=1e-5)
    assert "gentle lower[0]" in str(conflicts)
    assert not hasattr(m.near, "slack")


def test_equalities_covariances_and_chances_give_way():
    m, x, _ = one_step(Bd=0.5, Bs=2)
    m.exactly = mj.RobustMeanBound(policy=m.policy, signal=x, lower=0, upper=0)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=x, bound=3)
    moves = {f"{c.component.name} {c.label}": c.together for c in mj.find_conflicts(m)}
    assert moves["exactly upper[0]"] - moves["exactly lower[0]"] == pytest.approx(1, rel=1e-5)
    assert moves["spread "] == pytest.approx(1, rel=1e-5)

    m, x, _ = one_step(Bs=2)
    m.policy.h.fix(0)
    m.tail = mj.ChanceConstraint(policy=m.policy, signal=x, upper=5, risk=0.15865525)
    assert mj.find_conflicts(m)[0].alone == pytest.approx(1, rel=1e-5)


def test_with_binary_variables():
    pytest.importorskip("highspy")
    m, x, u = one_step(Bd=0.5)
    m.open = pyo.Var(domain=pyo.Binary)
    m.gentle = mj.RobustMeanBound(policy=m.policy, signal=u, lower=-2 * m.open)
    m.low = mj.RobustMeanBound(policy=m.policy, signal=x, upper=1)
    moves = [conflict.alone for conflict in mj.find_conflicts(m, "appsi_highs")]
    assert moves == pytest.approx([-1.5, 1.5])


def test_a_feasible_model_has_no_conflict():
    m = build(load("portfolio"))
    solve(m)
    assert not mj.find_conflicts(m)


def test_feasibility_that_was_not_confirmed_is_warned_of(monkeypatch):
    run = SolverCall.run

    def with_no_time_after_the_first(call, model, solver):
        return run(SolverCall(timelimit=0) if call.timelimit else call, model, solver)

    monkeypatch.setattr(SolverCall, "run", with_no_time_after_the_first)
    with pytest.warns(UserWarning, match="could not confirm .* time limit"):
        assert not mj.find_conflicts(capped(2)[0])


def test_a_conflict_among_other_constraints_is_reported_as_such():
    m, x, _ = one_step()
    m.low = mj.RobustMeanBound(policy=m.policy, signal=x, upper=1)
    m.policy.h.setlb(0)
    m.contrary = pyo.Constraint(expr=m.policy.h[0, 0, 0] <= -1)
    with pytest.raises(ValueError, match="other constraints"):
        mj.find_conflicts(m)


def test_many_conflicts_are_summed_up_by_entry_and_time():
    plant = mj.System(A=1, B=1, drift=-2, x0=5, horizon=24, state_names=["charge"])
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.policy.h.fix(0)
    m.battery = mj.RobustMeanBound(policy=m.policy, signal=plant.x[1:], lower=0)
    conflicts = mj.find_conflicts(m)
    assert [(str(c.entry), round(c.together, 4)) for c in conflicts] == [
        (f"charge, t = {t}", 5 - 2 * t) for t in range(3, 25)
    ]
    assert len(str(conflicts).splitlines()) == 3
    assert "charge, t = 3 to 24" in str(conflicts)
    assert "22 of its 24 limits are not met: charge, t = 3 to 24" in str(mj.verify(m))
    assert "charge, t = 24" in str(mj.verify(m)).splitlines()[1]


def test_a_conflict_far_below_the_plants_sizes_is_found():
    plant = mj.System(A=0.5, B=1, x0=1e9, horizon=1)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.floor = mj.RobustMeanBound(policy=m.policy, signal=plant.u, lower=1.5)
    m.cap = mj.RobustMeanBound(policy=m.policy, signal=plant.u, upper=1)
    assert [c.alone for c in mj.find_conflicts(m)] == pytest.approx([-0.5, 0.5], rel=1e-3)


@pytest.fixture
def solves(monkeypatch):
    """The status of each solve."""
    statuses = []
    run = SolverCall.run

    def counted(*arguments):
        outcome = run(*arguments)
        statuses.append(outcome.status)
        return outcome

    monkeypatch.setattr(SolverCall, "run", counted)
    return statuses


def capped(count):
    """One step with so many inputs, each with a specification of its own that it be at most 1."""
    plant = mj.System(A=1, B=np.ones((1, count)), horizon=1)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    u = plant.u[0]
    m.cap = mj.RobustMeanBound(range(count), policy=m.policy, signal=lambda _, i: u[i], upper=1)
    return m, u


def moves_alone(conflicts):
    return {conflict.component.name: conflict.alone for conflict in conflicts}


@pytest.mark.parametrize("solver", ["mjls", "mjls.clarabel", "appsi_highs"])
def test_bystanders_cost_no_solves(solver, solves):
    m, u = capped(9)
    m.need = mj.RobustMeanBound(policy=m.policy, signal=u[0] + 2 * u[-1], lower=4)
    expected = {"cap[0]": 1, "cap[8]": 0.5, "need": -1}
    assert moves_alone(mj.find_conflicts(m, solver)) == pytest.approx(expected, rel=1e-5)
    assert len(solves) <= 5
    assert "infeasible" in solves  # the proof that those three are enough


@pytest.mark.parametrize("solver", ["mjls", "appsi_highs"])
def test_separate_conflicts_are_ruled_out_in_groups(solver, solves):
    m, u = capped(8)
    m.need = mj.RobustMeanBound(range(8), policy=m.policy, signal=lambda _, i: u[i], lower=3)
    conflicts = mj.find_conflicts(m, solver)
    assert set(moves_alone(conflicts).values()) == {None}
    assert sum(abs(conflict.together) for conflict in conflicts) == pytest.approx(2 * 8)
    assert len(solves) <= 9


def test_the_one_specification_in_every_conflict_is_found_among_groups():
    m, u = capped(8)
    m.need = mj.RobustMeanBound(policy=m.policy, signal=u, lower=3)
    m.other = mj.RobustMeanBound(policy=m.policy, signal=u[0], upper=2)
    found = moves_alone(mj.find_conflicts(m))
    assert {name: move for name, move in found.items() if move} == pytest.approx({"need": -2})


@pytest.mark.parametrize("solver", ["mjls", "appsi_highs"])
def test_a_remedy_that_needs_another_integer_choice_is_found(solver):
    m, u = capped(2)
    m.pick = pyo.Var(domain=pyo.Binary)
    m.first = mj.RobustMeanBound(policy=m.policy, signal=u[0], lower=1.5 * m.pick)
    m.second = mj.RobustMeanBound(policy=m.policy, signal=u[1], lower=3 - 3 * m.pick)
    expected = {"cap[0]": 0.5, "first": -0.5, "cap[1]": 2, "second": -2}
    assert moves_alone(mj.find_conflicts(m, solver)) == pytest.approx(expected, rel=1e-5)


def test_a_bound_with_a_faint_multiplier_is_found():
    m, u = capped(3)
    m.need = mj.RobustMeanBound(policy=m.policy, signal=u[0] + 1e-4 * u[1], lower=1.0101)
    expected = {"cap[0]": 0.01, "cap[1]": 100, "need": -0.01}
    assert moves_alone(mj.find_conflicts(m)) == pytest.approx(expected, rel=1e-4)


def test_riccati_sweeps_pass_over_bystanders(solves):
    plant = mj.System(A=1, B=1, Bs=1, x0=4, horizon=1)
    m = pyo.ConcreteModel()
    m.policy = mj.StateFeedbackPolicy(system=plant)
    effort = mj.sum_squares(plant.u)
    m.loose = mj.RobustAverageQuadratic(range(3), policy=m.policy, form=effort, bound=100)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=effort, bound=1)
    m.near = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.x[1]), bound=5)
    found = moves_alone(mj.find_conflicts(m, "mjls.riccati"))
    assert found == pytest.approx({"effort": 3, "near": 5}, rel=1e-4)
    assert len(solves) <= 4


def test_a_mean_for_every_step_is_checked_in_few_sweeps(monkeypatch):
    plant = mj.System(A=0.5, B=1, Bd=1, x0=8, horizon=30)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 1), open_loop=True)
    for gain in m.policy.h.values():
        gain.fix(0)
    sweeps, sweep = [], expectations._mean
    monkeypatch.setattr(expectations, "_mean", lambda loop: sweeps.append(loop) or sweep(loop))
    controller = m.policy.controller()
    for t in range(1, 31):
        mean = expectations.mean_response(controller, plant.x[t] + 3)[0]
        assert mean[0] == pytest.approx(3 + 8 * 0.5**t)
        assert abs(mean[1:]).sum() == pytest.approx(2 - 2 * 0.5**t)
    assert len(sweeps) < 10


def test_specifications_share_the_replay_of_a_point(monkeypatch):
    replays = []
    run_through = replay.run_through
    monkeypatch.setattr(replay, "run_through", lambda *a: replays.append(a) or run_through(*a))
    solve(capped(6)[0])
    assert len(replays) == 1
