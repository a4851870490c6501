"""A far origin that the model copy takes only half of: a Param in x0, and numbers in the drift."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.enumeration import mode_paths

CHAIN = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], [0.5, 0.5])
A, PUSH, NOISE, N = np.array([0.9, 0.5]), np.array([0.4, -0.7]), 0.3, 4


def split_model(origin, horizon=N, **options):
    """Return x' = A x + u + push + noise + d from x = 1, with x measured from -origin."""
    m = pyo.ConcreteModel()
    m.start = pyo.Param(initialize=origin + 1, mutable=True)
    radius, noise = options.pop("radius", 0), options.pop("noise", NOISE)
    plant = mj.System(
        A=A[:, None, None],
        B=1,
        Bd=1,
        Bs=noise,
        x0=m.start,
        drift=(origin * (1 - A) + PUSH)[:, None],
        chain=CHAIN,
        horizon=horizon,
    )
    sets = mj.Box(plant.d, radius)
    m.policy = mj.AffinePolicy(system=plant, purify="inputs", uncertainty=sets, **options)
    return m, plant.x - origin, plant.u


def solved(m, cost):
    m.cost = pyo.Objective(expr=cost)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert mj.verify(m).ok
    return m.cost()


def least_squares_optimum(origin, memory, noise=NOISE, feedback=0.0):
    """Return the least E Σ x² + u² over the gains, with every mode path written out."""
    paths = list(mode_paths(CHAIN, N))
    gains = sorted(
        {
            (t, p[max(t - memory, 0) : t + 1], i)
            for p, _ in paths
            for t in range(N)
            for i in range(t + 2)
        }
    )
    one, *e = np.eye(1 + N)
    rows = []
    for path, chance in paths:
        # Each quantity has a row for its constant part and for each gain, over (1, e).
        x, v, regressors = np.outer(np.eye(1 + len(gains))[0], one), 0 * one, [one]
        rows.append(math.sqrt(chance) * x)
        for t, mode in enumerate(path):
            regressors.append(v)
            u = feedback * x
            u[0] += feedback * (origin * one - v)  # F x̂ = F (x - v)
            for i, regressor in enumerate(regressors):
                u[1 + gains.index((t, path[max(t - memory, 0) : t + 1], i))] += regressor
            x = A[mode] * x + u
            x[0] += PUSH[mode] * one + noise * e[t]
            v = A[mode] * v + (origin * (1 - A[mode]) + PUSH[mode]) * one + noise * e[t]
            rows += [math.sqrt(chance) * x, math.sqrt(chance) * u]
    constant, *effects = np.hstack(rows)
    effects = np.array([effect / np.linalg.norm(effect) for effect in effects if effect.any()]).T
    best = np.linalg.lstsq(effects, -constant, rcond=1e-12)[0]
    return np.sum((effects @ best + constant) ** 2)


@pytest.mark.parametrize("origin", [0, 1e4, 1e6, -1e8])
@pytest.mark.parametrize("memory", [0, 1, 3])
@pytest.mark.parametrize("noise", [0, NOISE])
@pytest.mark.parametrize("sweep", [{}, {"disturbance_delay": 1}], ids=["exact", "stagewise"])
def test_the_optimum_is_that_of_all_paths_written_out(origin, memory, noise, sweep):
    m, x, u = split_model(origin, memory=memory, noise=noise, **sweep)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares([x, u]))
    expected = least_squares_optimum(origin, memory, noise)
    assert solved(m, m.loss.bound) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("memory", [0, 1, 3])
def test_the_gains_cancel_a_baseline_that_acts_on_the_far_model_copy(memory):
    m, x, u = split_model(1e6, memory=memory, baseline=mj.Baseline(feedback=-0.3))
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares([x, u]))
    expected = least_squares_optimum(1e6, memory, feedback=-0.3)
    assert solved(m, m.loss.bound) == pytest.approx(expected, rel=1e-5)


SPECIFICATIONS = {
    "average": lambda p, x, top: mj.RobustAverageQuadratic(
        policy=p, form=mj.sum_squares(x[1:]), bound=top
    ),
    "mean": lambda p, x, top: mj.RobustMeanBound(policy=p, signal=x[1:], lower=-top, upper=top),
    "covariance": lambda p, x, top: mj.CovarianceBound(policy=p, signal=x[-1], bound=top),
    "chance": lambda p, x, top: mj.ChanceConstraint(policy=p, signal=x[1:], upper=top, risk=0.2),
    "limit": lambda p, x, top: mj.RobustBound(policy=p, signal=x[1:], lower=-top, upper=top),
    "cvar": lambda p, x, top: mj.RobustCVaR(policy=p, form=mj.sum_abs(x[1:]), risk=0.3, bound=top),
}


def robust_optimum(kind, origin, **options):
    noise = 0 if kind in ("limit", "cvar") else NOISE
    m, x, u = split_model(origin, horizon=3, radius=0.2, noise=noise, **options)
    m.top = pyo.Var()
    m.spec = SPECIFICATIONS[kind](m.policy, x, m.top)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(u))
    return solved(m, 3 * m.top + m.effort.bound)


@pytest.mark.parametrize("kind", SPECIFICATIONS)
def test_with_full_memory_the_origin_changes_nothing(kind):
    near = robust_optimum(kind, 0, memory=2)
    assert robust_optimum(kind, 1e6, memory=2) == pytest.approx(near, rel=1e-5)


@pytest.mark.parametrize("kind", SPECIFICATIONS)
@pytest.mark.parametrize("memory", [0, 1])
def test_with_short_memory_the_optimum_has_a_limit_as_the_origin_recedes(kind, memory):
    nearer = robust_optimum(kind, 1e5, memory=memory)
    assert robust_optimum(kind, 1e7, memory=memory) == pytest.approx(nearer, rel=1e-4)


def test_a_fixed_and_a_masked_gain_keep_their_meaning():
    mask = np.ones((N, N, 1, 1))
    mask[3, 1] = 0
    masked, x, u = split_model(1e6, memory=1, mask=mask)
    masked.loss = mj.RobustAverageQuadratic(policy=masked.policy, form=mj.sum_squares([x, u]))
    fixed, x, u = split_model(1e6, memory=1)
    fixed.loss = mj.RobustAverageQuadratic(policy=fixed.policy, form=mj.sum_squares([x, u]))
    for window in fixed.policy.windows(3):
        fixed.policy.gain(3, 1, window)[0, 0].fix(0)
    optimum = solved(masked, masked.loss.bound)
    assert optimum == pytest.approx(solved(fixed, fixed.loss.bound), rel=1e-5)
    assert optimum >= least_squares_optimum(1e6, memory=1) * (1 - 1e-6)


def endless_split_model(origin, radius=0):
    """Return the model for ever, with a drift that is a Param in one mode alone, and its form."""
    m = pyo.ConcreteModel()
    m.drift = pyo.Param(initialize=origin * (1 - A[0]), mutable=True)
    plant = mj.System(
        A=A[:, None, None],
        B=1,
        Bd=1,
        Bs=NOISE,
        x0=origin,
        drift={0: m.drift, 1: origin * (1 - A[1])},
        chain=CHAIN,
        horizon=math.inf,
    )
    m.policy = mj.AffinePolicy(
        system=plant,
        uncertainty=mj.Box(plant.d[0], radius),
        purify="inputs",
        memory=1,
        output_memory=2,
        disturbance_delay=2,
    )
    form = mj.sum_squares([plant.x[0] - origin, plant.u[0]])
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    return m, form


@pytest.mark.parametrize("radius", [0, 0.2])
@pytest.mark.parametrize("origin", [1e4, 1e6, 1e9])
def test_for_ever_the_design_and_its_worst_case_keep_their_digits(origin, radius):
    near, _ = endless_split_model(1e3, radius)
    expected = solved(near, near.loss.bound)
    m, form = endless_split_model(origin, radius)
    assert solved(m, m.loss.bound) == pytest.approx(expected, rel=1e-5)
    worst = mj.worst_average(m.policy.controller(), form)
    assert [worst.attained, worst.certified] == pytest.approx([expected] * 2, rel=1e-5)


def test_for_ever_the_design_costs_what_a_simulation_shows():
    m, _ = endless_split_model(1e6)
    far, controller = solved(m, m.loss.bound), m.policy.controller()
    runs = mj.simulate(controller, runs=200, steps=500, seed=0)
    late = (runs.states[:, 200:-1] - 1e6) ** 2 + runs.inputs[:, 200:] ** 2
    assert late.mean() == pytest.approx(far, rel=0.03)


@pytest.mark.parametrize("solver", ["mjls.clarabel", "mjls.scs"])
def test_an_input_that_must_stay_near_a_million(solver):
    def optimum(origin):
        drift = (PUSH - origin)[:, None]
        plant = mj.System(
            A=A[:, None, None], B=1, Bd=1, Bs=NOISE, drift=drift, chain=CHAIN, horizon=math.inf
        )
        m = pyo.ConcreteModel()
        sets = mj.Box(plant.d[0], 0.2)
        m.policy = mj.AffinePolicy(
            system=plant, uncertainty=sets, output_memory=1, disturbance_delay=1
        )
        form = mj.sum_squares([plant.x[0], plant.u[0] - origin])
        m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
        m.cost = pyo.Objective(expr=m.loss.bound)
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
        return m.cost()

    assert optimum(1e6) == pytest.approx(optimum(0), rel=1e-4)
