"""Domains, bounds and fixed values hold, also where a Var is substituted away or never read."""

import itertools
import math

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk

FLAVOURS = pytest.mark.parametrize("home", [mj, mjk], ids=["environ", "kernel"])
ROUTES = pytest.mark.parametrize(
    ("home", "solver"), [(mj, "mjls"), (mj, "appsi_highs"), (mjk, "mjls")]
)


def solve(m, solver="mjls"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return pyo.value(m.cost)


def outcome(m):
    return pyo.SolverFactory("mjls").solve(m, load_solutions="optimal").solver.outcome


def empty_model(home):
    return pmo.block() if home is mjk else pyo.ConcreteModel()


def add_design(m, plant, form, **options):
    home = mjk if isinstance(m, pmo.block) else mj
    m.policy = home.AffinePolicy(system=plant, **options)
    m.loss = home.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = (pmo.objective if home is mjk else pyo.Objective)(expr=m.loss.bound)


def restrict(variable, lower=None, upper=None, *, whole=False):
    if whole:
        variable.domain = pyo.Integers  # in the kernel, this resets the bounds
    variable.bounds = lower, upper


def two_step_cost(x0, h0, h1, H):
    """E[x_1² + x_2² + u_0² + u_1²] for x' = x + u + 0.3 e, with u_1 = h_1 + H · 0.3 e_0."""
    means = (x0 + h0) ** 2 + (x0 + h0 + h1) ** 2 + h0**2 + h1**2
    return means + 0.09 * (1 + H**2 + (1 + H) ** 2 + 1)


def regulator(home):
    plant, m = mj.System(A=1, B=1, Bs=0.3, x0=2.6, horizon=2), empty_model(home)
    add_design(m, plant, mj.sum_squares(plant.x[1:]) + mj.sum_squares(plant.u))
    assert hasattr(m.policy, "substitution")
    return m


@FLAVOURS
@pytest.mark.parametrize(("lower", "upper"), [(None, None), (0, 1), (-1, 3)])
def test_gains_behind_innovations_stay_whole(home, lower, upper):
    m = regulator(home)
    gains = [*m.policy.h.values(), *m.policy.H.values()]
    for gain in gains:
        restrict(gain, lower, upper, whole=True)
    choices = range(-4 if lower is None else lower, (upper or 4) + 1)
    best = min(two_step_cost(2.6, *choice) for choice in itertools.product(choices, repeat=3))
    assert solve(m) == pytest.approx(best, rel=1e-4)
    assert all(gain.value == round(gain.value) for gain in gains)
    assert mj.verify(m).ok


def test_whole_fixed_and_bounded_gains_mix():
    m = regulator(mj)
    m.policy.offset(0)[0].domain = pyo.Integers
    m.policy.offset(1)[0].fix(-0.25)
    restrict(m.policy.gain(1, 1)[0, 0], -0.2, 0)
    assert solve(m) == pytest.approx(two_step_cost(2.6, -2, -0.25, -0.2), rel=1e-4)


def test_an_offset_behind_centring_stays_whole():
    # v_0 = 1000.4 + e, and u = h + H v_0. The cost is the mean square of x_1 = v_0 + u.
    plant = mj.System(A=1, B=1, x0=1000.4, x0_cov=1, horizon=1)
    m = pyo.ConcreteModel()
    add_design(m, plant, mj.sum_squares(plant.x[1]), purify="inputs")
    assert hasattr(m.policy, "substitution")
    m.policy.offset(0)[0].domain = pyo.Integers
    m.policy.gain(0, 0)[0, 0].fix(-0.5)
    assert solve(m) == pytest.approx(0.2**2 + 0.25, rel=1e-4)
    assert m.policy.offset(0)[0].value == -500


def test_a_gain_that_can_be_no_whole_number_is_infeasible():
    m = regulator(mj)
    restrict(m.policy.offset(0)[0], 0.2, 0.8, whole=True)
    assert outcome(m) == "infeasible"


@FLAVOURS
@pytest.mark.parametrize("options", [{}, {"output_memory": 1}], ids=["substituted", "plain"])
def test_idle_and_unread_gains_keep_their_bounds(home, options):
    plant, m = mj.System(A=1, B=1, Bs=0.3, x0=2.6, horizon=2), empty_model(home)
    add_design(m, plant, mj.sum_squares(plant.x[1]), **options)
    idle, unread = m.policy.gain(0, 0)[0, 0], m.policy.offset(1)[0]
    restrict(idle, 1, 2)
    restrict(unread, 2.5, 3.5, whole=True)
    assert solve(m) == pytest.approx(0.09, rel=1e-4)
    assert 1 - 1e-9 <= idle.value <= 2 + 1e-9
    assert m.policy.controller().h(1) == [unread.value] == [3]
    restrict(unread, 2.5, 2.6)
    assert outcome(m) == "infeasible"


def test_a_gain_that_a_stock_solver_leaves_out_counts_within_its_bounds():
    plant, m = mj.System(A=1, B=1, x0=2, horizon=2), pyo.ConcreteModel()
    add_design(m, plant, mj.sum_abs(plant.x[1]), open_loop=True)
    restrict(m.policy.offset(1)[0], 3, 4)
    solve(m, "appsi_highs")
    assert 3 <= m.policy.controller().h(1)[0] <= 4


def with_spare(home, lower=1.5, upper=2.5):
    m = empty_model(home)
    m.spare = pmo.variable() if home is mjk else pyo.Var()
    restrict(m.spare, lower, upper, whole=True)
    return m


def add_stuck_plant(m):
    """Mode 1 never occurs, so its drift has no bearing. The least |x_1| + |u_0| is 2."""
    stuck = mj.MarkovChain([[1, 0], [0, 1]], initial=0)
    plant = mj.System(A=1, B=1, x0=1, drift={0: 1, 1: 3 * m.spare}, chain=stuck, horizon=1)
    add_design(m, plant, mj.sum_abs([plant.x[1], plant.u[0]]))
    return plant


@ROUTES
def test_a_drift_that_nothing_reads_gets_a_value(home, solver):
    m = with_spare(home)
    add_stuck_plant(m)
    assert solve(m, solver) == pytest.approx(2, rel=1e-5)
    assert mj.verify(m).ok
    assert m.spare.value == 2
    assert m.policy.controller().system.drift[0, 1] == [6]


@ROUTES
def test_an_offset_that_nothing_reads_gets_a_value(home, solver):
    m, plant = with_spare(home), mj.System(A=1, B=1, x0=2, horizon=1)
    add_design(m, plant, mj.sum_abs(plant.u))
    signal = mj.concatenate([plant.x[1], plant.u[0] - m.spare])
    m.end = home.RobustMeanBound(policy=m.policy, signal=signal, upper=[1, None])
    assert solve(m, solver) == pytest.approx(1, rel=1e-5)
    assert mj.verify(m).ok
    assert m.spare.value == 2


@FLAVOURS
def test_the_start_of_an_endless_run_gets_a_value(home):
    m = with_spare(home)
    plant = mj.System(A=0.5, B=1, Bs=0.1, x0=m.spare, horizon=math.inf)
    add_design(m, plant, mj.sum_squares(plant.x[1]))
    m.policy.deactivate()
    assert solve(m) == pytest.approx(0.01, rel=1e-2)
    assert m.policy.controller().system.x0 == [2]


@pytest.mark.parametrize(("given", "loaded"), [(4, 4), (9, 5), (None, 3)])
def test_an_unread_var_moves_no_further_than_its_bounds_ask(given, loaded):
    m = with_spare(mj, 3, 5)
    m.spare.set_value(given, skip_validation=True)
    add_stuck_plant(m)
    results = pyo.SolverFactory("mjls").solve(m, load_solutions=False)
    assert m.spare.value == given
    m.solutions.load_from(results)
    assert m.spare.value == loaded


def test_a_failed_solve_gives_an_unread_var_no_value():
    m = with_spare(mj)
    add_stuck_plant(m)
    m.loss.bound.setub(1)
    assert outcome(m) == "infeasible"
    assert m.spare.value is None
    with pytest.raises(ValueError, match="has not been solved"):
        m.policy.controller()


def test_an_unread_var_without_any_allowed_value_is_named():
    m = with_spare(mj, 0.2, 0.8)
    add_stuck_plant(m)
    results = pyo.SolverFactory("mjls").solve(m, load_solutions="optimal")
    assert results.solver.outcome == "infeasible"
    assert "'spare'" in results.solver.message


def pinned(at, lower, upper):
    m = pyo.ConcreteModel()
    m.x, m.given = pyo.Var(bounds=(lower, upper)), pyo.Var()
    m.pin = pyo.Constraint(expr=m.x == at(m))
    m.cost = pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize(
    ("at", "expected"),
    [(0.1 + 0.2, "optimal"), (0.3 + 1e-8, "infeasible"), (0, "optimal"), (-1e-10, "infeasible")],
)
def test_a_var_that_an_equality_pins_keeps_its_bounds(at, expected):
    assert outcome(pinned(lambda m: at, 0, 0.3)) == expected


def test_a_var_that_is_pinned_to_a_rounded_fixed_one_is_excused():
    m = pinned(lambda m: m.given, 0, 0.3)
    m.given.fix(0.3 + 1e-8)
    assert solve(m) == pytest.approx(0.3)


@pytest.mark.parametrize("solver", ["mjls", "appsi_highs"])
def test_a_gain_on_an_output_that_is_always_zero_keeps_its_bounds(solver):
    plant, m = mj.System(A=1, B=1, Bd=1, x0=1, horizon=2), pyo.ConcreteModel()
    m.policy, m.top = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 1)), pyo.Var()
    gain = m.policy.gain(0, 0)[0, 0]
    gain.setlb(0.25)
    m.band = mj.RobustBound(policy=m.policy, signal=plant.x[2], lower=-m.top, upper=m.top)
    m.cost = pyo.Objective(expr=m.top)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    assert m.policy.controller().H(0, 0).item() == gain.value == 0.25
    assert m.policy.controller().is_limited
    assert m.cost() == pytest.approx(1)


def test_a_gain_in_a_window_of_subnormal_probability_keeps_its_bounds():
    chain = mj.MarkovChain([[1, 5e-324], [0, 1]], initial=0)
    plant, m = mj.System(A=1, B=1, Bs=0.3, x0=1, chain=chain, horizon=3), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    gain = m.policy.gain(1, 1, 1)[0, 0]
    gain.bounds = 2e-4, 3e-4
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = pyo.Objective(expr=m.loss.bound)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert 2e-4 * (1 - 1e-9) <= gain.value <= 3e-4 * (1 + 1e-9)
