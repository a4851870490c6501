"""`StateFeedbackPolicy` inside users' models, beside the package's other features."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from tests.methods.moments.problems import energy, random_plant, regulator, riccati_cost, solved

LINK = mj.MarkovChain([[0.8, 0.2], [0.5, 0.5]], "up", labels=["up", "down"])


def cart(**changes):
    data = {"A": [[1, 0.5], [0, 1]], "B": {"up": [[0], [1]], "down": [[0], [0.2]]}}
    data |= {"Bs": [[0], [0.2]], "x0": [1, 0], "chain": LINK, "horizon": 4}
    return mj.System(**(data | changes))


def bought(policy, **keywords):
    """Return a model that chooses the start, the drift and whether to buy a looser cap."""
    m = pyo.ConcreteModel()
    m.start, m.push, m.buy = pyo.Var(), pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.target = pyo.Param(initialize=2, mutable=True)
    plant = cart(x0=[m.start, 0], drift={"up": [0, m.push], "down": [0, 0.3]}, horizon=3)
    m.policy = policy(system=plant, **keywords)
    form = mj.sum_squares(plant.x[1:, 0] - m.target) + mj.sum_squares(plant.u)
    m.cost = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1][1], bound=0.05 + m.buy)
    m.objective = pyo.Objective(expr=m.cost.bound + m.start**2 + m.push**2 + 0.01 * m.buy)
    return m


def test_vars_params_and_integers_give_the_optimum_of_the_full_affine_policy():
    ours, affine = bought(mj.StateFeedbackPolicy), bought(mj.AffinePolicy, memory=2)
    for target in 2, 0.01, 300:
        ours.target = affine.target = target
        assert solved(ours) == pytest.approx(solved(affine), rel=2e-4)
        assert ours.start.value == pytest.approx(affine.start.value, rel=1e-2, abs=1e-3)
        assert mj.verify(ours).ok


def test_the_shadow_price_is_the_slope_of_the_optimum():
    plant = cart()
    m = regulator(plant)
    m.cap = pyo.Param(initialize=0.06, mutable=True)
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1][1], bound=m.cap)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(m)
    price = m.spread.shadow_price
    costs = []
    for cap in 0.0599, 0.0601:
        m.cap = cap
        costs.append(solved(m))
    assert price == pytest.approx((costs[1] - costs[0]) / 2e-4, rel=1e-2)
    assert price < 0


def test_the_kernel_twin():
    plant = cart(B_noise=[[[0]], [[0.3]]])
    m = pmo.block()
    m.policy = mjk.StateFeedbackPolicy(system=plant, mode_delay=1)
    m.cost = mjk.RobustAverageQuadratic(policy=m.policy, form=energy(plant))
    m.objective = pmo.objective(m.cost.bound)
    assert solved(m) == pytest.approx(riccati_cost(plant, 1), rel=1e-6)
    m.push = mjk.ChanceConstraint(policy=m.policy, signal=plant.u[1], lower=0, risk=0.2)
    assert solved(m) > riccati_cost(plant, 1) * 1.001
    assert mj.verify(m).ok


def test_indexed_policies_clones_and_pickles():
    plant = cart()
    m = pyo.ConcreteModel()
    m.policy = mj.StateFeedbackPolicy([0, 1], system=plant, mode_delay=[0, 1])
    m.cost = mj.RobustAverageQuadratic([0, 1], policy=m.policy, form=energy(plant))
    m.objective = pyo.Objective(expr=m.cost[0].bound + m.cost[1].bound)
    for copy in m.clone(), pickle.loads(pickle.dumps(m)), m:
        solved(copy)
        for delay in 0, 1:
            assert copy.cost[delay].bound.value == pytest.approx(riccati_cost(plant, delay))
        assert mj.verify(copy.clone()).ok


def test_a_failed_solve_keeps_the_controller_and_conflicts_name_the_cause():
    plant = cart()
    m = regulator(plant)
    with pytest.raises(ValueError, match="has not been solved"):
        m.policy.controller()
    solved(m)
    gain = m.policy.controller().K(2, "up")
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1][1], bound=0.01)
    assert pyo.SolverFactory("mjls").solve(m).solver.outcome == "infeasible"
    assert_allclose(m.policy.controller().K(2, "up"), gain)
    assert mj.verify(m)[m.spread].status == "VIOLATED"
    assert "spread" in str(mj.find_conflicts(m))


def test_means_alone_are_a_linear_program_for_any_solver():
    plant = cart(A=[[1.3, 0.5], [0, 1]], horizon=30)
    m = regulator(plant, plant.u[0].sum())
    m.push = mj.RobustMeanBound(policy=m.policy, signal=plant.u, lower=-2, upper=2)
    m.rest = mj.RobustMeanBound(policy=m.policy, signal=plant.x[-1], lower=0, upper=0)
    pyo.assert_optimal_termination(pyo.SolverFactory("appsi_highs").solve(m))
    assert m.objective() == pytest.approx(-2)
    assert mj.verify(m).ok


def test_an_unstable_plant_without_noise_still_gets_feedback():
    plant = mj.System(A=[[2, 1], [0, 2]], B=[[0], [1]], x0=[1, 0], horizon=60)
    m = regulator(plant)
    assert solved(m) == pytest.approx(riccati_cost(plant), rel=1e-6)
    runs = mj.simulate(m.policy.controller(), runs=1, zeta=[0.1, 0.1])
    assert abs(runs.states[0, 30]).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_units_and_a_far_origin_change_nothing(seed):
    plant = random_plant(seed, horizon=5, multiplies=not seed)
    units = np.logspace(-4, 3, plant.n_x)
    origin = seed * 1e4 * units
    A = units[:, None] * plant.A / units
    moved = plant.replace(
        A=A,
        B=units[:, None] * plant.B,
        Bs=units[:, None] * plant.Bs,
        A_noise=(units[:, None] / units)[..., None] * plant.A_noise,
        B_noise=units[:, None, None] * plant.B_noise,
        drift=units * plant.drift + origin - A @ origin,
        x0=units * plant.x0 + origin,
        x0_cov=np.outer(units, units) * plant.x0_cov,
    )
    form = sum(mj.sum_squares((x - origin) * (1 / units)) for x in list(moved.x)[1:])
    cost = solved(regulator(moved, form + mj.sum_squares(moved.u)))
    assert cost == pytest.approx(riccati_cost(plant), rel=1e-5)


def test_a_very_rare_mode_is_flagged():
    plant = cart(chain=mj.MarkovChain([[1 - 1e-10, 1e-10], [1, 0]], "up", labels=LINK.labels))
    m = regulator(plant)
    assert solved(m) == pytest.approx(riccati_cost(plant), rel=1e-6)
    run = m.policy.controller().start()
    run.step([1, 0], "up")
    with pytest.raises(ValueError, match="did not determine its gains"):
        run.step([1, 0], "down")


@pytest.mark.parametrize("sensor", [None, "switching"])
def test_the_baseline_lets_a_short_affine_policy_reach_the_same_cost(sensor):
    plant = random_plant(3, horizon=4, modes=2, sensor=sensor)
    m = regulator(plant)
    cost = solved(m)
    affine = regulator(plant, None, mj.AffinePolicy, baseline=m.policy.baseline(), output_memory=1)
    assert solved(affine) == pytest.approx(cost, rel=1e-5)


def test_with_a_late_mode_the_baseline_suits_a_late_affine_policy():
    link = mj.MarkovChain([[0.8, 0.2]] * 2, [0.8, 0.2], labels=LINK.labels)
    plant = cart(chain=link, horizon=math.inf)
    m = regulator(plant, mode_delay=1)
    cost = solved(m)
    affine = regulator(
        plant, None, mj.AffinePolicy, baseline=m.policy.baseline(), mode_delay=1, output_memory=1
    )
    assert solved(affine) == pytest.approx(cost, rel=1e-5)


def test_a_receding_horizon_applies_the_first_input():
    plant = cart(A_noise=0.1 * np.eye(2)[..., None])
    loop = mj.RecedingHorizon(plant, regulator)
    for state in [1, 0], [-2, 1]:
        step = loop.step(state, "up")
        assert step.objective == pytest.approx(riccati_cost(plant.replace(x0=state)), rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({"Bd": [[1], [0]]}, {}, "bounded disturbances.*AffinePolicy"),
        ({"chain": mj.MarkovChain(LINK.at(0), 0, LINK.labels, 0.1)}, {}, "radius.*AffinePolicy"),
        ({}, {"mode_delay": 2}, "mode_delay must be 0 or 1.*AffinePolicy"),
        ({}, {"memory": 1}, "got memory. AffinePolicy takes it"),
        ({"C": {"up": [[1, 0]], "down": 0}}, {"mode_delay": 1}, "C and Ds.*AffinePolicy"),
        ({"C": [[1, 0]], "B_noise": [[[0]], [[1]]]}, {}, "B_noise.*whole state"),
    ],
)
def test_options_that_it_cannot_honour_are_refused_by_name(changes, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regulator(cart(**changes), **keywords)


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        (mj.RobustBound, lambda p: {"signal": p.u[0], "upper": 1}, "RobustBound"),
        (mj.RobustCVaR, lambda p: {"form": p.u.sum(), "risk": 0.1}, "RobustCVaR"),
        (mj.RobustAverageQuadratic, lambda p: {"form": mj.sum_abs(p.u)}, "sum_abs"),
        (
            mj.RobustAverageQuadratic,
            lambda p: {"form": mj.sum_squares(p.u[1] - p.u[0])},
            r"one step.*u\[0\]\[0\], u\[1\]\[0\]",
        ),
        (mj.CovarianceBound, lambda p: {"signal": p.x[1:4]}, "one step"),
        (mj.ChanceConstraint, lambda p: {"signal": p.u.sum(), "upper": 1, "risk": 0.1}, "one step"),
        (
            mj.RobustAverageQuadratic,
            lambda p: {"form": p.u.sum(), "uncertainty": mj.Ball(p.z, 1)},
            "uncertainty",
        ),
    ],
)
def test_specifications_that_it_cannot_honour_are_refused_by_name(kind, keywords, message):
    plant = cart()
    m = regulator(plant)
    with pytest.raises(ValueError, match=f"{message}.*AffinePolicy"):
        m.refused = kind(policy=m.policy, **keywords(plant))
    assert solved(m) == pytest.approx(riccati_cost(plant), rel=1e-6)


def test_noise_that_multiplies_is_refused_where_it_would_be_ignored():
    plant = cart(B_noise=[[[0]], [[0.3]]])
    for make in (
        lambda: regulator(plant, None, mj.AffinePolicy),
        lambda: mj.Baseline.lqg(plant),
        lambda: mj.Controller(plant, {}),
    ):
        with pytest.raises(ValueError, match=r"B_noise.*StateFeedbackPolicy"):
            make()


def test_cones_that_would_exhaust_the_memory_are_refused():
    m = regulator(mj.System(A=np.eye(40), B=np.eye(40), horizon=100))
    for solver in "mjls.clarabel", "appsi_highs":
        with pytest.raises(mj.ModelTooLargeError, match=r"fourth power.*mjls.riccati"):
            pyo.SolverFactory(solver).solve(m)
