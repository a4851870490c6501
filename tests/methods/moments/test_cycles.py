"""State feedback with a period, a discount, and chains that vary with time."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyomo_mjls as mj
from pyomo_mjls.components.attach import attach_expansion
from pyomo_mjls.methods.moments.design.inequalities import bound_average
from pyomo_mjls.methods.relaxation.inequalities import relax_limits
from pyomo_mjls.methods.relaxation.moments import any_means
from pyomo_mjls.problem import Uncertainty, as_form
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.scenario_tree.moments import fold_by_mode
from tests.methods.moments.cycles import cycle_energy, cyclic_plant, energy_by_step
from tests.methods.moments.problems import regulator, riccati_cost, solved

ROUTES = "mjls.clarabel", "mjls.riccati"
STEPS = 90
"""So many steps stand for ever, in the long run or under the discount."""
DISCOUNT = 0.8


def of_steps(plant, costs):
    """Return the discounted sum of the costs of a long run, or else that of its last cycle."""
    if plant.discount:
        return costs @ plant.discount ** np.arange(len(costs))
    return costs[-plant.period :].sum()


def least_energy(plant, mode_delay=0):
    shorter = 0 if plant.discount else riccati_cost(plant, mode_delay, STEPS - plant.period)
    return riccati_cost(plant, mode_delay, STEPS) - shorter


@pytest.mark.parametrize("route", ROUTES)
def test_tax_smoothing(route):
    """QuantEcon's first lecture on it, with the value of the coupled Riccati equations."""
    prices = 0.97, 0.933
    plant = mj.System(
        A=[[[1 / q, 1 / q], [0, 0.8]] for q in prices],
        B=[[[-1 / q], [0]] for q in prices],
        drift=[0, 5],
        Bs=[[0], [1]],
        x0=[1000, 25],
        chain=mj.MarkovChain([[0.8, 0.2], [0.2, 0.8]], 0),
        horizon=math.inf,
        discount=0.95,
    )
    form = mj.sum_squares(plant.u[0]) + 1e-9 * mj.sum_squares(plant.x[0][0])
    assert solved(regulator(plant, form), route) == pytest.approx(104_869.122, abs=2e-3)


@pytest.mark.parametrize("mode_delay", [0, 1])
@pytest.mark.parametrize(("period", "discount"), [(3, None), (1, DISCOUNT), (2, DISCOUNT)])
def test_both_routes_meet_the_riccati_equations(period, discount, mode_delay):
    plant = cyclic_plant(14, period=period, discount=discount, multiplies=True)
    least = least_energy(plant, mode_delay)
    for route in ROUTES:
        model = regulator(plant, cycle_energy(plant), mode_delay=mode_delay)
        assert solved(model, route) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    ("period", "discount", "mode_delay", "route"),
    [(3, None, 1, ROUTES[0]), (1, DISCOUNT, 0, ROUTES[0]), (2, DISCOUNT, 1, ROUTES[1])],
)
def test_with_a_filter_the_value_is_that_of_a_run_from_x0(period, discount, mode_delay, route):
    plant = cyclic_plant(16, period=period, discount=discount, sensor=True)
    model = regulator(plant, cycle_energy(plant), mode_delay=mode_delay)
    value = solved(model, route)
    costs = energy_by_step(model.policy.controller(), STEPS)
    assert value == pytest.approx(of_steps(plant, costs), rel=1e-6)


def test_a_discounted_filter_is_the_best_of_all_only_if_it_starts_settled():
    settled = (1 + 5**0.5) / 2  # Y = Y / (Y + 1) + 1
    for x0_cov, is_best in (settled, True), (9.0, False):
        data = {"A": 1, "B": 1, "Bs": [[1, 0]], "Ds": [[0, 1]], "x0_cov": x0_cov}
        plant = mj.System(**data, horizon=math.inf, discount=DISCOUNT)
        model = regulator(plant)
        value = solved(model)
        assert ("no causal policy" in model.policy.summary()[1]) == is_best
        # The Kalman filter whose gain varies, under the best feedback for the cost to go X x².
        X = max(np.roots([DISCOUNT, 2 - DISCOUNT, -1]))  # X = W / (1 + W), W = 1 + discount · X
        W = 1 + DISCOUNT * X
        least = X * x0_cov
        Y = x0_cov
        for t in range(STEPS):
            missed = Y / (Y + 1)
            least += DISCOUNT**t * (W + missed * W**2 / (1 + W))
            Y = missed + 1
        assert (value == pytest.approx(least, rel=1e-6)) == is_best
        assert mj.optimality_gap(model).bound <= least * (1 + 1e-6) <= value * (1 + 2e-6)


def test_a_finite_horizon_takes_a_chain_that_varies():
    data = cyclic_plant(1, period=4)
    chain = mj.MarkovChain(data.chain.transition[:3], data.chain.initial)
    plant = mj.System(A=data.A, B=data.B, Bs=data.Bs, x0=data.x0, chain=chain, horizon=4)
    for mode_delay, route in enumerate(ROUTES):
        value = solved(regulator(plant, mode_delay=mode_delay), route)
        assert value == pytest.approx(riccati_cost(plant, mode_delay), rel=1e-6)


def test_the_loop_need_be_stable_only_with_the_discount(monkeypatch):
    def model(A):
        plant = mj.System(A=A, B=0, x0=2, horizon=math.inf, period=2, discount=0.5)
        return regulator(plant, mj.sum_squares(plant.x[0]))

    growing = model([[[2.0]], [[0.8]]])
    assert solved(growing) == pytest.approx(4 / (1 - 0.25 * 1.6**2), rel=1e-6)
    assert growing.policy.controller().spectral_radius == pytest.approx(1.6)
    assert mj.verify(growing).ok
    monkeypatch.setattr("pyomo_mjls.policies.state_feedback.regulator._ROUNDS", (64,))
    solver = pyo.SolverFactory("mjls").solve(model([[[2.0]], [[1.1]]])).solver
    assert solver.outcome == "infeasible"
    assert "√discount" in solver.message


@pytest.mark.parametrize("route", ROUTES)
def test_the_start_and_the_drift_may_be_decisions_with_duals(route):
    def least(start, inflow):
        return least_energy(cyclic_plant(3, **keywords, x0=[start, 1], drift=[0, inflow]))

    keywords = {"period": 2, "discount": DISCOUNT}
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.start = pyo.Var()
    m.inflow = pyo.Param(initialize=0.0, mutable=True)
    m.floor = pyo.Constraint(expr=m.start >= 6)
    plant = cyclic_plant(3, **keywords, x0=[m.start, 1], drift=[0, m.inflow])
    m.policy = mj.StateFeedbackPolicy(system=plant)
    m.cost = mj.RobustAverageQuadratic(policy=m.policy, form=cycle_energy(plant) + 1.0)
    m.objective = pyo.Objective(expr=m.cost.bound)
    m.inflow = 0.5
    assert solved(m, route) == pytest.approx(least(6, 0.5) + 1 / (1 - DISCOUNT**2), rel=1e-6)
    assert m.dual[m.floor] == pytest.approx((least(7, 0.5) - least(5, 0.5)) / 2, rel=1e-3)


def test_means_covariances_and_chances_lie_so_many_steps_into_a_cycle():
    """The reference is the middle of a finite horizon with the same limits in every cycle."""
    data = {"B": 1, "Bs": 1, "drift": 1}
    A = np.array([0.9, 0.4, 0.6])[:, None, None]

    def solved_with_limits(plant, cycles, route=ROUTES[0]):
        m = regulator(plant, mj.sum_squares(plant.u[:]))
        starts = range(0, 3 * cycles, 3)
        m.mean = mj.RobustMeanBound(starts, policy=m.policy, signal=at(plant.x, 1), upper=1.5)
        m.spread = mj.CovarianceBound(starts, policy=m.policy, signal=at(plant.x, 2), bound=1.1)
        m.risk = mj.ChanceConstraint(
            starts, policy=m.policy, signal=at(plant.x, 3), upper=3, risk=0.05
        )
        return solved(m, route)

    def at(steps, t):
        return lambda _, start: steps[start + t]

    shorter, longer = (
        solved_with_limits(mj.System(A=np.tile(A, (k, 1, 1)), **data, horizon=3 * k), k)
        for k in (2, 3)
    )
    for route in ROUTES:
        cyclic = solved_with_limits(mj.System(A=A, **data, horizon=math.inf, period=3), 1, route)
        assert cyclic == pytest.approx(longer - shorter, rel=1e-3)


def test_a_mode_that_switches_late_in_the_cycle_makes_its_start_not_normal():
    chain = mj.MarkovChain([[[1, 0], [1, 0]], [[0.5, 0.5]] * 2, [[1, 0], [1, 0]]], 0)
    plant = mj.System(A=0.5, drift={0: 0, 1: 9}, B=1, chain=chain, horizon=math.inf, period=3)
    assert not regulator(plant).policy.design.policies.is_normal(1)


def test_a_covariance_is_about_the_mean_of_its_own_phase():
    """Modes that alternate start each cycle of two steps alike, but not each of three."""
    data = {"A": 0, "B": 0, "Bs": 1, "drift": {0: 5, 1: -5}, "horizon": math.inf}
    for period in 2, 3:
        plant = mj.System(**data, chain=mj.MarkovChain([[0, 1], [1, 0]], 0), period=period)
        m = pyo.ConcreteModel()
        m.policy = mj.StateFeedbackPolicy(system=plant)
        m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[1])
        m.objective = pyo.Objective(expr=m.spread.bound[0, 0])
        assert solved(m, "mjls.riccati" if period == 2 else "mjls") == pytest.approx(1, rel=1e-5)


def test_a_controller_is_saved_and_run_with_the_gains_of_its_start(tmp_path):
    plant = cyclic_plant(15, period=2, discount=DISCOUNT)
    model = regulator(plant, cycle_energy(plant), mode_delay=1)
    value = solved(model)
    model.policy.controller().save(tmp_path / "controller.json")
    controller = pickle.loads(pickle.dumps(mj.Controller.load(tmp_path / "controller.json")))
    assert mj.worst_average(controller, cycle_energy(plant)).certified == pytest.approx(value)
    assert_allclose(controller.start().step(plant.x0), controller.h(0) + controller.K(0) @ plant.x0)
    assert_array_equal(controller.K(2, 1), controller.K(0, 1))

    runs = mj.simulate(controller, runs=4000, steps=30, seed=0)
    costs = (runs.states[:, 1:] ** 2).sum(axis=2) + (runs.inputs**2).sum(axis=2)
    assert of_steps(plant, costs.mean(axis=0)) == pytest.approx(value, rel=0.04)
    assert model.policy.baseline().matrices(plant)[0].shape == (2, 3, 1, 2)


@pytest.mark.parametrize("discount", [None, DISCOUNT])
def test_the_gap_of_a_filter_is_to_the_best_feedback_on_the_state(discount):
    chain = mj.MarkovChain([[0.6, 0.3, 0.1], [0, 0.5, 0.5], [0, 0.2, 0.8]], 0)
    keywords = {"period": 2, "discount": discount, "chain": chain, "Bs": [[1, 0], [0.5, 0]]}
    plant = cyclic_plant(16, sensor=True, **keywords)
    model = regulator(plant, cycle_energy(plant))
    solved(model)
    assert mj.optimality_gap(model).bound == pytest.approx(least_energy(plant), rel=1e-5)


@pytest.mark.parametrize("route", ROUTES)
def test_a_discounted_form_must_stay_within_its_first_cycle(route):
    plant = mj.System(A=1, B=1, x0=1, horizon=math.inf, period=2, discount=DISCOUNT)
    with pytest.raises(ValueError, match=r"discount.*nothing after u\[1\] and x\[2\]"):
        regulator(plant, mj.sum_squares(plant.u[2]))
    with pytest.raises(ValueError, match=r"discount.*reaches step 2"):
        solved(regulator(plant, cycle_energy(plant) + plant.x[3][0]), route)


def test_a_discount_that_round_off_would_hide_is_refused():
    with pytest.raises(ValueError, match="discount must be at most"):
        regulator(mj.System(A=0.5, B=1, x0=1, horizon=math.inf, discount=1 - 1e-14))


@pytest.mark.parametrize("discount", [None, DISCOUNT])
def test_the_means_of_any_policy_keep_limits_on_the_branches_that_count(discount):
    """A store that starts at 5 and loses 1 a step must hold 2. Mode 0 is soon left for good."""
    chain = mj.MarkovChain([[0.5, 0.5], [0, 1]], 0)
    data = {"A": 1, "B": 1, "drift": -1, "x0": 5, "chain": chain}
    plant = mj.System(**data, horizon=math.inf, discount=discount)
    information = Information.read(plant)
    uncertainty = Uncertainty.of(plant, None)
    magnitudes = Magnitudes(plant, uncertainty, float)
    means = any_means(plant, fold_by_mode(chain, information), magnitudes, uncertainty.centre)
    m = pyo.ConcreteModel()
    m.level = pyo.Var()
    relax_limits(means, plant.x[1], np.ones(2, bool), {0: 2.0}, {})
    bound_average(means, as_form(plant.u[0][0]), m.level)
    m.means = pyo.Var(range(means.program.n_gains))
    m.cones = pyo.Block()
    attach_expansion(m.cones, means.program.finish(exact=False), list(m.means.values()))
    m.objective = pyo.Objective(expr=m.level)
    # The first input sells the store down to 2, and each later one makes up for the loss.
    assert solved(m) == pytest.approx(1 / (1 - discount) - 3 if discount else 1, rel=1e-6)
