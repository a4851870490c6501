"""Nothing stays decided from a bound, an Expression or a specification that has since changed."""

import copy
import gc
import itertools
import math
import pickle
import warnings

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from pyomo_mjls.solvers.reading.translation import translate

FLAVOURS = pytest.mark.parametrize("home", [mj, mjk], ids=["environ", "kernel"])
ROUTES = pytest.mark.parametrize(
    ("home", "solver"), [(mj, "mjls"), (mj, "appsi_highs"), (mjk, "mjls")]
)


def empty_model(home):
    return pmo.block() if home is mjk else pyo.ConcreteModel()


def minimise(m, cost):
    m.cost = (pmo.objective if isinstance(m, pmo.block) else pyo.Objective)(expr=cost)


def optimum(m, solver="mjls"):
    solver = pyo.SolverFactory(solver) if isinstance(solver, str) else solver
    pyo.assert_optimal_termination(solver.solve(m))
    return pyo.value(m.cost)


def outcome(m, solver="mjls"):
    return str(
        pyo.SolverFactory(solver).solve(m, load_solutions=False).solver.termination_condition
    )


def copies(m):
    return m.clone(), pickle.loads(pickle.dumps(m)), m


def two_steps(home, lower=2, upper=2):
    """Bound x_1 = u_0 and x_2 = u_0 + u_1, and minimise their sum."""
    plant, m = mj.System(A=1, B=1, x0=0, horizon=2), empty_model(home)
    m.policy = home.AffinePolicy(system=plant)
    m.end = home.RobustMeanBound(policy=m.policy, signal=plant.x[1:], lower=lower, upper=upper)
    minimise(m, 2 * m.policy.offset(0)[0] + m.policy.offset(1)[0])
    return m


@ROUTES
@pytest.mark.parametrize(
    ("side", "end", "least"), [("upper", 5, 4), ("lower", -1, 1), ("upper", math.inf, 4)]
)
def test_an_edited_end_opens_an_equality(home, solver, side, end, least):
    m = two_steps(home)
    getattr(m.end, side)[0].expr = end
    for twin in copies(m):
        assert optimum(twin, solver) == pytest.approx(least, abs=1e-5)
        assert mj.verify(twin).ok


@ROUTES
def test_ends_that_cross_are_infeasible(home, solver):
    m = two_steps(home)
    m.end.lower[0].expr = 3
    assert outcome(m, solver) == "infeasible"


@pytest.mark.parametrize("name", ["mjls", "appsi_highs"])
def test_one_solver_follows_a_run_of_edits(name):
    m, solver = two_steps(mj), pyo.SolverFactory(name)
    m.floor = pyo.Param(initialize=2, mutable=True)
    assert optimum(m, solver) == pytest.approx(4)
    m.end.lower[1] = m.floor
    assert optimum(m, solver) == pytest.approx(4)
    m.floor = -3
    assert optimum(m, solver) == pytest.approx(-1)
    m.end.upper[1] = m.floor
    m.end.lower[0] = m.end.upper[0] = 7
    assert optimum(m, solver) == pytest.approx(4)
    m.end.lower[1] = -5
    assert optimum(m, solver) == pytest.approx(2)


@ROUTES
def test_ends_that_are_made_equal_later_hold(home, solver):
    m = two_steps(home, lower=0)
    m.end.lower[1].expr = 2
    assert optimum(m, solver) == pytest.approx(2, abs=1e-5)


def test_an_end_that_is_emptied_or_replaced_is_refused():
    emptied, replaced = two_steps(mj), two_steps(mjk)
    emptied.end.lower[0] = None
    replaced.end.lower[0] = pmo.expression(0)
    for m, solver in (emptied, "mjls"), (emptied, "appsi_highs"), (replaced, "mjls"):
        with pytest.raises(ValueError, match=r"end: lower\[0\] must hold a number"):
            optimum(m, solver)


def test_a_written_file_has_the_edited_end(tmp_path):
    for home in mj, mjk:
        m = two_steps(home)
        m.end.lower[0].expr = -123
        m.write(str(tmp_path / "model.lp"))
        assert ">= -123" in (tmp_path / "model.lp").read_text()


def test_a_member_of_an_indexed_bound_is_opened_alone():
    m = two_steps(mj, lower=-9, upper=9)
    x = m.policy.system.x
    m.each = mj.RobustMeanBound([1, 2], policy=m.policy, signal=lambda m, t: x[t], lower=2, upper=2)
    m.each[2].lower[0] = 0
    assert optimum(m, "appsi_highs") == pytest.approx(2)


@ROUTES
def test_a_deactivated_equality_lets_the_signal_respond(home, solver):
    # x_1 = z + u_0. Holding it at zero takes u_0 = -z, and so an effort of 1.
    plant, m = mj.System(A=1, B=1, x0=0, horizon=1), empty_model(home)
    m.policy = home.AffinePolicy(system=plant, uncertainty=mj.Box(plant.z, 1))
    m.end = home.RobustMeanBound(policy=m.policy, signal=plant.x[1], lower=0, upper=0)
    m.effort = home.RobustAverageQuadratic(policy=m.policy, form=mj.sum_abs(plant.u))
    minimise(m, m.effort.bound)
    for switch in m.end.equal_limit, m.end.equal_limit[0]:
        switch.deactivate()
        assert optimum(m, solver) == pytest.approx(0, abs=1e-5)
        switch.activate()
        assert optimum(m, solver) == pytest.approx(1, abs=1e-5)


@ROUTES
def test_opening_an_equality_keeps_other_limits_deactivated(home, solver):
    m = two_steps(home, lower=[2, 1], upper=[2, 9])
    m.policy.offset(1)[0].bounds = (-4, None)
    m.end.lower_limit[1].deactivate()
    m.end.lower[0].expr = 1
    assert optimum(m, solver) == pytest.approx(2 * 1 - 4, abs=1e-5)


def test_a_stock_solver_refuses_a_specification_whose_policy_is_gone():
    m, solver = two_steps(mj), pyo.SolverFactory("appsi_highs")
    optimum(m, solver)
    old = m.policy
    del m.policy
    m.policy = mj.AffinePolicy(system=old.system)
    for stock in solver, "appsi_highs":
        with pytest.raises(ValueError, match=r"end: its policy .* deleted or replaced"):
            optimum(m, stock)


def test_a_writer_refuses_to_miss_the_rows_of_a_deactivated_kernel_policy(tmp_path):
    plant, m = mj.System(A=1, B=1, Bd=1, horizon=3), pmo.block()
    m.policy = mjk.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 1))
    m.width = pmo.variable()
    m.band = mjk.RobustBound(policy=m.policy, signal=plant.x[1:], lower=-m.width, upper=m.width)
    minimise(m, m.width)
    m.policy.deactivate()
    with pytest.raises(ValueError, match="Activate the policy"):
        m.write(str(tmp_path / "model.lp"))
    assert optimum(m) == pytest.approx(1, rel=1e-5)


@FLAVOURS
def test_named_expressions_cannot_break_the_symmetry_of_a_matrix(home):
    m = empty_model(home)
    named = pmo.expression if home is mjk else pyo.Expression
    m.above, m.below = named(expr=1.0), named(expr=1.0)
    m.top = pmo.variable() if home is mjk else pyo.Var()
    m.lmi = home.MatrixInequality(matrix=[[m.top, 2 * m.above], [2 * m.below, m.top]])
    minimise(m, m.top)
    assert optimum(m) == pytest.approx(2, rel=1e-5)
    m.below.expr = 3.0
    assert outcome(m) == "infeasible"
    m.above.expr = 3.0
    assert optimum(m) == pytest.approx(6, rel=1e-5)


def test_a_matrix_bound_that_is_edited_on_one_side_is_refused_by_any_reader():
    plant, m = mj.System(A=1, B=1, Bs=1, horizon=2), pyo.ConcreteModel()
    m.p = pyo.Param([0, 1], initialize=0, mutable=True)
    m.policy = mj.AffinePolicy(system=plant)
    bound = [[4, m.p[0]], [m.p[1], 4]]
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[1:], bound=bound)
    m.spread.bound[1, 0] = 1
    with pytest.raises(ValueError, match=r"spread: bound .*symmetric"):
        outcome(m)
    with pytest.raises(ValueError, match=r"spread: bound .*symmetric"):
        [row.body for row in m.spread.cones.component_data_objects(pyo.Constraint)]


def hidden(drifts):
    chain = mj.MarkovChain([[0.8, 0.2], [0.3, 0.7]], initial=0)
    return mj.System(A=1, B=1, Bd=1, drift=dict(enumerate(drifts)), chain=chain, horizon=3)


@ROUTES
@pytest.mark.parametrize("scale", [lambda e: e, lambda e: 2 * (e - 0.5)], ids=["bare", "nested"])
def test_hidden_modes_with_two_expressions_are_not_alike(home, solver, scale):
    m = empty_model(home)
    named = pmo.expression if home is mjk else pyo.Expression
    m.calm, m.wild = named(expr=1.0), named(expr=1.0)
    m.size = pmo.variable() if home is mjk else pyo.Var()
    plant = hidden([scale(m.calm), scale(m.wild)])
    with pytest.warns(mj.LostFeedbackWarning, match="drift"):
        m.policy = home.AffinePolicy(
            system=plant, uncertainty=mj.Box(plant.d, 0.1), mode_delay=math.inf
        )
    m.band = home.RobustBound(policy=m.policy, signal=plant.x[1:], lower=-m.size, upper=m.size)
    minimise(m, m.size)
    m.wild.expr = 3.0
    size, inflows = optimum(m, solver), [1, scale(3)]

    reached = 0.0
    for path in itertools.product([1], inflows, inflows, *[[-0.1, 0.1]] * 3):
        run, x = m.policy.controller().start(), 0.0
        for inflow, d in zip(path[:3], path[3:], strict=True):
            x += run.step(x)[0] + inflow + d
            reached = max(reached, abs(x))
    assert reached == pytest.approx(size, rel=1e-4)


def test_hidden_modes_with_one_expression_written_twice_are_alike():
    m = pyo.ConcreteModel()
    m.inflow, m.rain = pyo.Expression(expr=1.0), pyo.Param(initialize=1, mutable=True)
    plant = hidden([2 * m.inflow + m.rain, 2.0 * m.inflow + m.rain])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        m.policy = mj.AffinePolicy(
            system=plant, uncertainty=mj.Box(plant.d, 0.1), mode_delay=math.inf
        )
    assert len(m.policy.H) == 6


def rare_burst(home):
    chain = mj.MarkovChain([[1 - 1e-10, 1e-10], [0.5, 0.5]], 0)
    plant, m = mj.System(A=1, B=1, drift=[0, 5], x0=1, chain=chain, horizon=2), empty_model(home)
    m.policy = home.AffinePolicy(system=plant)
    m.loss = home.RobustAverageQuadratic(policy=m.policy, form=mj.sum_abs(plant.w))
    minimise(m, m.loss.bound)
    m.site = pmo.block() if home is mjk else pyo.Block()
    add_rim(m.site, m.policy, home)
    return m


def add_rim(block, policy, home=mj):
    block.rim = home.RobustBound(policy=policy, signal=policy.system.x[1:], upper=1)


def takes_the_burst(m):
    """Say whether a run steps through the improbable window, which it may only within limits."""
    run = m.policy.controller().start()
    x = 1 + run.step(1, 0)[0]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            x += run.step(x, 1)[0] + 5
    except ValueError as error:
        assert "improbable" in str(error)
        return False
    assert x <= 1 + 1e-5
    return True


def open_ends(m):
    for end in m.site.rim.upper.values():
        end.expr = math.inf


REMOVALS = {
    "deactivated": lambda m: m.site.rim.deactivate(),
    "deleted": lambda m: delattr(m.site, "rim"),
    "parent deactivated": lambda m: m.site.deactivate(),
    "parent deleted": lambda m: delattr(m, "site"),
    "limits deactivated": lambda m: m.site.rim.upper_limit.deactivate(),
    "limits deleted": lambda m: delattr(m.site.rim, "upper_limit"),
    "cones deactivated": lambda m: m.site.rim.cones.deactivate(),
    "ends infinite": open_ends,
}


@FLAVOURS
@pytest.mark.parametrize("removal", REMOVALS)
def test_a_removed_limit_no_longer_lifts_the_refusal(home, removal):
    m = rare_burst(home)
    optimum(m)
    assert all(map(takes_the_burst, copies(m)))
    REMOVALS[removal](m)
    gc.collect()
    for twin in copies(m):
        assert optimum(twin) == pytest.approx(1, rel=1e-5)
        assert not takes_the_burst(twin)


@pytest.mark.filterwarnings("ignore::pyomo_mjls.ScalingWarning")
@ROUTES
def test_only_limits_that_the_last_solve_met_lift_the_refusal(home, solver):
    m = rare_burst(home)
    optimum(m, solver)
    assert takes_the_burst(m)
    m.site.deactivate()
    optimum(m, solver)
    m.site.activate()
    assert not takes_the_burst(m)
    optimum(m, solver)
    assert takes_the_burst(m)
    add_rim(m, m.policy, home)
    assert not takes_the_burst(m)


def test_the_refusal_outlives_the_specifications_of_a_solve():
    m = rare_burst(mj)
    optimum(m)
    del m.site, m.cost, m.loss
    gc.collect()
    assert not any(map(takes_the_burst, copies(m)))


@pytest.mark.parametrize("collect", [True, False])
def test_a_model_can_be_copied_after_an_indexed_specification_is_deleted(collect):
    m = rare_burst(mj)
    form = mj.sum_abs(m.policy.system.u)
    m.each = mj.RobustAverageQuadratic([0, 1], policy=m.policy, form=form, bound=9)
    member = m.each[0]
    del m.each
    if collect:
        gc.collect()
    for twin in copies(m):
        assert optimum(twin) == pytest.approx(1, rel=1e-5)
    assert not member.is_in_force()


def test_a_limit_that_failed_to_build_lifts_nothing():
    m = rare_burst(mj)
    del m.site
    x = m.policy.system.x
    with pytest.raises(ValueError, match="must not exceed"):
        m.rims = mj.RobustBound(
            [0, 2], policy=m.policy, signal=x[1:], lower=lambda m, i: i, upper=1
        )
    optimum(m)
    assert not takes_the_burst(m)


@pytest.mark.parametrize("chosen", [True, False])
def test_a_limit_in_a_disjunct_counts_only_if_that_is_chosen(chosen):
    m = rare_burst(mj)
    del m.site
    m.safe, m.bold = Disjunct(), Disjunct()
    add_rim(m.safe, m.policy)
    m.either = Disjunction(expr=[m.safe, m.bold])
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    m.safe.binary_indicator_var.fix(int(chosen))
    optimum(m)
    assert takes_the_burst(m) == chosen


@FLAVOURS
@pytest.mark.parametrize("removal", ["deactivated", "deleted"])
def test_the_envelopes_of_a_removed_limit_are_not_solved_for(home, removal):
    plant, m = mj.System(A=[1.0], B=1, Bd=1, x0=1, horizon=3), empty_model(home)
    m.policy = home.AffinePolicy(system=plant, uncertainty=mj.Ball(plant.d, 0.1))
    m.loss = home.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    minimise(m, m.loss.bound)
    shape = translate(m).problem.A.shape
    m.site = pmo.block() if home is mjk else pyo.Block()
    add_rim(m.site, m.policy, home)
    REMOVALS[removal](m)
    assert translate(m).problem.A.shape == shape


@FLAVOURS
def test_a_specification_is_scaled_for_the_params_at_its_own_building(home):
    def started_at(first):
        m = empty_model(home)
        m.start = pmo.parameter(first) if home is mjk else pyo.Param(initialize=first, mutable=True)
        plant = mj.System(A=1, B=1, Bd=1, x0=m.start, horizon=2)
        m.policy = home.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 0.1))
        add_rim(m, m.policy, home)
        del m.rim
        m.start.value = 1.0
        m.loss = home.RobustAverageQuadratic(policy=m.policy, form=mj.sum_abs(plant.w))
        minimise(m, m.loss.bound)
        return m

    moved, fresh = (translate(started_at(first)).problem.A for first in (1e9, 1.0))
    assert abs(moved).max() == pytest.approx(abs(fresh).max())
    assert abs(moved.data).min() == pytest.approx(abs(fresh.data).min())


def test_a_copied_specification_shares_the_policy_of_its_original():
    m = pyo.ConcreteModel()
    m.start, m.size = pyo.Param(initialize=1, mutable=True), pyo.Var()
    chain = mj.MarkovChain([[0.7, 0.3], [0.3, 0.7]], [0.5, 0.5])
    plant = mj.System(A=[0.9, 1.1], B=1, Bd=1, x0=m.start, chain=chain, horizon=2)
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 0.1), memory=1)
    m.site = pyo.Block()
    m.site.band = mj.RobustBound(policy=m.policy, signal=plant.x[1:], lower=-m.size, upper=m.size)
    minimise(m, m.size)
    m.twin = m.site.clone()
    for m.start in 1, 100, 1:
        assert optimum(m) == pytest.approx(0.1, rel=1e-4)
    m.site.deactivate()
    assert optimum(copy.deepcopy(m), "appsi_highs") == pytest.approx(0.1, rel=1e-4)


def test_conditions_that_differ_only_in_strictness_are_not_alike():
    m = pyo.ConcreteModel()
    m.rain = pyo.Param(initialize=1, mutable=True)
    plant = hidden([pyo.Expr_if(m.rain <= 2, 1, 3), pyo.Expr_if(m.rain < 2, 1, 3)])
    with pytest.warns(mj.LostFeedbackWarning, match="drift"):
        m.policy = mj.AffinePolicy(
            system=plant, uncertainty=mj.Box(plant.d, 0.1), mode_delay=math.inf
        )
