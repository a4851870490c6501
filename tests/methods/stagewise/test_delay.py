"""Disturbances that react to the modes, against an adversary on the whole tree."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.backends.cones import Cone, matrix_order
from pyomo_mjls.methods.stagewise.design.expansions import expand_average
from pyomo_mjls.solvers.reading.translation import translate
from tests.methods.stagewise.adversary import LONG, Adversary, minimising, regulator
from tests.methods.stagewise.problems import random_form, stagewise_problem
from tests.random_problems import solve


def small_plant(horizon=4, **changes):
    data = {"A": [[[0.9]], [[0.4]]], "B": [[[1]], [[0.5]]], "Bd": [[[0.3]], [[-0.6]]], "x0": [1]}
    chain = mj.MarkovChain([[0.7, 0.3], [0.4, 0.6]], [0.5, 0.5])
    return mj.System(**data | changes, chain=chain, horizon=horizon)


@pytest.mark.parametrize("seed", [4, 10, 16])
def test_no_adversary_passes_the_bound_and_verify_confirms_it(seed):
    problem, options = stagewise_problem(seed, modes=2, horizon=3)
    form, m = random_form(problem), problem.model(**options)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.loss.bound)
    bound, controller = solve(m), m.policy.controller()
    adversary, worst = Adversary(controller, form), mj.worst_average(controller, form)
    assert 0.9 * bound < adversary.worst(problem.rng, options["disturbance_delay"]) < bound + 1e-6
    assert worst.certified == pytest.approx(bound, rel=1e-5)
    assert worst.attained == pytest.approx(adversary.cost(worst.zeta, problem.system.chain))


@pytest.mark.parametrize("seed", [6, 18])
def test_a_linear_form_is_exact(seed):
    problem, options = stagewise_problem(seed, modes=2, horizon=3)
    form, m = random_form(problem, squares=False), problem.model(**options)
    controller = problem.randomise(m.policy)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.loss.bound)
    expected = Adversary(controller, form).worst(problem.rng, options["disturbance_delay"])
    assert solve(m) == pytest.approx(expected, abs=1e-6)
    assert mj.worst_average(controller, form).certified == pytest.approx(expected)
    assert m.loss.exact


def test_bounds_fall_towards_the_exact_optimum_as_the_delay_grows():
    bounds = [solve(regulator(3, output_memory=3, disturbance_delay=k)) for k in (1, 2)]
    assert bounds[0] > bounds[1] > LONG["optimum"]["3"] > 0.999 * bounds[1]


def test_the_orders_of_the_cones_do_not_depend_on_the_horizon():
    def orders(horizon):
        m = regulator(horizon, output_memory=2, disturbance_delay=1)
        policies, form = m.policy.design.policies, mj.sum_squares(m.policy.system.w)
        cones = expand_average(policies, form, m.loss.bound, np.zeros(1)).memberships
        return {matrix_order(len(c.offset)) for c in cones if c.cone is Cone.SEMIDEFINITE}

    assert max(orders(4)) == max(orders(8))


@pytest.mark.parametrize(
    ("sets", "ends", "squares"),
    [
        (lambda d: mj.Ball(d, 1), (-1, 1), True),
        (lambda d: mj.Ball(d, 1), (-1, 1), False),
        (lambda d: mj.Budget(d, 1, 1.5), (-1, 1), False),
        (lambda d: [mj.Budget(step, 1, 0.8) for step in d], (-1, 1), True),
        (lambda d: mj.Polytope([-d[:], d.sum()], [0, 0, 0, 0, 1.5]), (0, 1.5), True),
    ],
)
def test_a_sum_over_steps_lies_between_the_exact_sweep_and_a_box(sets, ends, squares):
    plant = small_plant(Bd=[[[0.3]], [[0.6]]])
    form = mj.sum_squares(plant.x[1:4]) if squares else plant.x[3].sum()

    def design(sets, delay):
        m = minimising(plant, form, uncertainty=sets, disturbance_delay=delay, open_loop=True)
        m.policy.h.fix(0)
        return solve(m), m.policy.controller()

    (ignoring, _), (reacting, controller) = (design(sets(plant.d), k) for k in (None, 2))
    boxed, _ = design(mj.Box(plant.d, lower=ends[0], upper=ends[1]), 2)
    assert ignoring - 1e-6 <= reacting < 0.95 * boxed
    assert mj.worst_average(controller, form).certified == pytest.approx(reacting, rel=1e-5)


def test_a_set_that_ties_steps_together_is_refused_by_name():
    plant = small_plant()
    sets = [mj.Box(plant.d, 1), mj.Box(plant.d[1:] - plant.d[:-1], 0.1)]
    with pytest.raises(ValueError, match=r"disturbance_delay=1.* Box .*ties steps together"):
        minimising(plant, mj.sum_squares(plant.w), uncertainty=sets, disturbance_delay=1)


def test_mean_bounds_are_exact_on_both_sides():
    plant = small_plant(horizon=3)
    sets = mj.Box(plant.d, lower=-1, upper=0.5)
    m = minimising(plant, mj.sum_squares(plant.u), uncertainty=sets, disturbance_delay=1)
    m.band = mj.RobustMeanBound(policy=m.policy, signal=plant.x[2:], lower=0.1, upper=0.45)
    m.start = mj.RobustMeanBound(policy=m.policy, signal=plant.x[0], lower=1, upper=1)
    solve(m)
    controller, rng = m.policy.controller(), np.random.default_rng(0)
    ends = [
        [sign * Adversary(controller, sign * x).worst(rng, 1, starts=1) for x in plant.x[2:]]
        for sign in (-1, 1)
    ]
    assert (min(ends[0]), max(ends[1])) == pytest.approx((0.1, 0.45), abs=1e-6)
    assert [w.certified for w in mj.worst_mean_entries(controller, plant.x[2:])] == pytest.approx(
        ends[1]
    )
    assert m.band.exact and mj.verify(m).ok


def test_variables_in_the_start_and_the_drift():
    def optimum(x0, drift, m):
        plant = small_plant(horizon=3, x0=[x0], drift=[drift], Bs=0.1)
        m.policy = mj.AffinePolicy(
            system=plant, uncertainty=mj.Box(plant.d, 1), disturbance_delay=1
        )
        m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w - 1))
        m.cost = pyo.Objective(expr=m.loss.bound)
        return solve(m)

    m = pyo.ConcreteModel()
    m.start, m.drift = pyo.Var(bounds=(None, 0.5)), pyo.Var()
    best = optimum(m.start, m.drift, m)
    assert optimum(m.start(), m.drift(), pyo.ConcreteModel()) == pytest.approx(best, rel=1e-6)
    assert optimum(m.start(), m.drift() + 0.1, pyo.ConcreteModel()) > best + 1e-3


@pytest.mark.parametrize("knowledge", [{"mode_delay": 1}, {"observed": {0: "a", 1: "a"}}])
def test_late_and_hidden_modes_give_the_exact_sweep_s_optimum_without_a_disturbance(knowledge):
    plant = small_plant(A=0.9, B=1, Bd=None, Bs=[[[0.3]], [[0.1]]], drift=[[1], [-1]])
    options = {"purify": "inputs", "memory": 1, "output_memory": 2, **knowledge}
    models = [
        minimising(plant, mj.sum_squares(plant.w), **options, disturbance_delay=k)
        for k in (None, 1)
    ]
    assert solve(models[1]) == pytest.approx(solve(models[0]), rel=1e-6)
    assert models[1].loss.exact


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_units_change_nothing(unit):
    def optimum(unit):
        plant = small_plant(Bd=0.3 * unit, Bs=0.1 * unit, x0=[unit], C=1 / unit**2)
        form = mj.sum_squares(plant.w)
        return solve(minimising(plant, form, uncertainty=mj.Box(plant.d, 1), disturbance_delay=1))

    assert optimum(unit) == pytest.approx(unit**2 * optimum(1.0), rel=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: mj.CovarianceBound(policy=p, signal=p.system.x[2]),
        lambda p: mj.ChanceConstraint(policy=p, signal=p.system.x[2], upper=1, risk=0.1),
        lambda p: mj.RobustMeanQuadratic(policy=p, form=mj.sum_squares(p.system.x[2])),
    ],
)
def test_other_specifications_refuse_the_delay_by_name(build):
    plant, m = small_plant(), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 1), disturbance_delay=1)
    with pytest.raises(ValueError, match="does not take disturbance_delay"):
        m.other = build(m.policy)


@pytest.mark.parametrize("constant", [0, 2.5])
def test_a_constant_form_is_its_own_worst_case(constant):
    plant = small_plant(horizon=2)
    m = minimising(plant, constant, uncertainty=mj.Box(plant.d, 1), disturbance_delay=1)
    assert solve(m) == pytest.approx(constant, abs=1e-8)
    m.policy.h.fix(0)
    m.policy.H.fix(0)
    assert mj.worst_average(m.policy.controller(), constant).certified == constant


@pytest.mark.parametrize("delay", [None, 1])
def test_the_solver_is_told_of_a_chain_of_cones(delay):
    chain = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], "stationary")
    plant = mj.System(A=[0.8, 0.5], B=1, Bd=1, chain=chain, horizon=4)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        system=plant, uncertainty=mj.Box(plant.d, 1), disturbance_delay=delay
    )
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    assert translate(m).has_chain == (delay is not None)
