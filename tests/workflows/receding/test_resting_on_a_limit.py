"""A state that an optimal step reached, and that verify passes, is a feasible start."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj

A, B = np.array([[1, 1], [0, 1]]), np.array([[0], [1]])


def cart_model(plant, wall=1.0, unit=1.0, kind=mj.RobustBound, brake=None):
    """Return a cart that is pulled towards a point one unit behind a wall."""
    m, position = pyo.ConcreteModel(), plant.x[1:, 0]
    m.policy = mj.AffinePolicy(system=plant)
    m.wall = kind(policy=m.policy, signal=position, lower=wall)
    if brake is not None:
        m.brake = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-brake, upper=brake)
    form = mj.sum_squares(position - wall + unit) + 0.1 * mj.sum_squares(plant.u)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.loss.bound)
    return m


def outcome(m, solver="mjls"):
    return pyo.SolverFactory(solver).solve(m, load_solutions="optimal").solver.outcome


@pytest.mark.parametrize("solver", ["mjls", "mjls.scs"])
@pytest.mark.parametrize(
    ("wall", "unit", "start"), [(1, 1, 4), (0, 1, 4), (0, 1, 0), (1e3, 1e3, 4), (1e3, 1e-2, 4)]
)
def test_a_receding_loop_rests_on_its_limit(solver, wall, unit, start):
    plant = mj.System(A=A, B=B, horizon=3)
    loop = mj.RecedingHorizon(plant, lambda plant: cart_model(plant, wall, unit), solver=solver)
    x = np.array([wall + start * unit, 0.0])
    for _ in range(12):
        step = loop.step(x)
        assert step.solved and mj.verify(step.model).ok
        x = A @ x + B @ step.u
    assert x == pytest.approx([wall, 0], abs=1e-4 * unit)


@pytest.mark.parametrize("solver", ["mjls", "mjls.scs"])
def test_a_loop_brakes_at_the_last_moment(solver):
    plant = mj.System(A=A, B=B, horizon=8)
    loop = mj.RecedingHorizon(plant, lambda plant: cart_model(plant, brake=0.5), solver=solver)
    x = np.array([1 + 3 + 2.5 + 2 + 1.5 + 1 + 0.5, -3.0])
    for _ in range(10):
        step = loop.step(x)
        assert step.solved
        x = A @ x + B @ step.u
    assert x == pytest.approx([1, 0], abs=1e-4)


@pytest.mark.parametrize("wall", [1, 0])
def test_a_loop_of_ones_own_rests_on_its_limit(wall):
    x = np.array([wall + 4.0, 0.0])
    for _ in range(10):
        m = cart_model(mj.System(A=A, B=B, x0=x, horizon=3), wall)
        assert outcome(m) == "optimal"
        x = A @ x + B @ m.policy.controller().start().step(x)
    assert x == pytest.approx([wall, 0], abs=1e-6)


@pytest.mark.parametrize("kind", [mj.RobustBound, mj.RobustMeanBound])
@pytest.mark.parametrize("speed", [0, 1e-9, -1e-9])
@pytest.mark.parametrize("miss", [1e-14, 1e-11, 1e-8, 1e-5, 1e-2])
def test_a_start_is_feasible_just_if_verify_accepts_a_policy_for_it(kind, speed, miss):
    m = cart_model(mj.System(A=A, B=B, x0=[1 - miss - speed, speed], horizon=3), kind=kind)
    for t, u in enumerate([miss - speed, -miss, 0]):  # back to the wall, and stay there
        m.policy.offset(t)[0].value = u
    m.loss.bound.value = 10
    is_accepted = mj.verify(m).ok
    assert is_accepted == (miss < 1e-7)
    assert outcome(m) == ("optimal" if is_accepted else "infeasible")
    if is_accepted:
        assert m.cost() == pytest.approx(3, rel=1e-5)
        assert mj.verify(m).ok


@pytest.mark.parametrize(("miss", "expected"), [(1e-6, "optimal"), (1e-2, "infeasible")])
@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("equality", [False, True])
def test_a_target_that_is_just_out_of_reach(miss, expected, integer, equality):
    plant, m = mj.System(A=1, B=1, horizon=2), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.pumps = pyo.Var(bounds=(0, 2), domain=pyo.Integers if integer else pyo.Reals)
    m.flow = mj.RobustBound(policy=m.policy, signal=plant.u, upper=m.pumps)
    ends = {"lower": 4 + miss, "upper": 4 + miss if equality else None}
    m.target = mj.RobustMeanBound(policy=m.policy, signal=plant.x[2], **ends)
    m.cost = pyo.Objective(expr=m.pumps)
    assert outcome(m) == expected
    if expected == "optimal":
        assert m.pumps.value == pytest.approx(2) and m.pumps.value <= 2
        assert mj.verify(m).ok


def test_the_users_own_constraints_never_give_way():
    plant, m = mj.System(A=1, B=1, horizon=1), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    m.flow = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-5, upper=5)
    m.low = pyo.Constraint(expr=m.policy.offset(0)[0] >= 1 + 1e-6)
    m.high = pyo.Constraint(expr=m.policy.offset(0)[0] <= 1)
    assert outcome(m) == "infeasible"


def test_a_sufficient_expansion_is_not_widened_beyond_the_tolerance():
    chain = mj.MarkovChain([[0.5, 0.5]] * 2, [0.5, 0.5])
    turn = [[[0.7, 0.7], [-0.7, 0.7]], [[0.7, -0.7], [0.7, 0.7]]]
    plant = mj.System(A=turn, B=[0, 0], x0=[1, 0], chain=chain, horizon=6)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, depth=0)
    m.ring = mj.RobustBound(policy=m.policy, signal=plant.x[1:], lower=-1, upper=1)
    m.policy.h.fix(0)
    assert mj.verify(m).ok and not m.ring.exact  # the state only turns and shrinks
    assert outcome(m) == "infeasible"


def test_a_new_run_forgets_how_far_the_last_one_moved():
    loop = mj.RecedingHorizon(mj.System(A=A, B=B, horizon=3), cart_model)
    loop.step([5, 0])
    assert loop.step([1 - 1e-5, 0]).solved
    loop.reset()
    with pytest.raises(mj.NoPolicyError):
        loop.step([1 - 1e-5, 0])
