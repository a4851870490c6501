"""The sweeps as a Pyomo solver, beside the package's other features."""

import copy
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from pyomo_mjls.policies import capacity
from pyomo_mjls.riccati import choice
from tests.components.test_state_feedback import bought, cart
from tests.masses import capped_masses
from tests.methods.moments.problems import energy, regulator, riccati_cost, solved

SWEEPS = "mjls.riccati"


def capped(plant, cap=0.045):
    m = regulator(plant)
    m.room = pyo.Param(initialize=cap, mutable=True)
    m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[-1][1], bound=m.room + 0.01)
    return m


def report(model, solver=SWEEPS, **keywords):
    return pyo.SolverFactory(solver).solve(model, **keywords).solver


def test_mjls_takes_the_sweeps_only_where_they_are_the_faster():
    plant = cart(horizon=40)
    means_alone = regulator(plant, plant.u[0].sum())
    means_alone.push = mj.RobustMeanBound(policy=means_alone.policy, signal=plant.u, lower=-2)
    assert report(capped(plant), "mjls").backend == "riccati"
    assert report(capped(cart(horizon=2)), "mjls").backend == "clarabel"
    assert report(means_alone, "mjls").backend == "highs"
    assert report(capped(plant), "mjls:clarabel").backend == "clarabel"


def test_params_fixed_vars_and_a_change_of_route_between_solves():
    ours, cones = bought(mj.StateFeedbackPolicy), bought(mj.StateFeedbackPolicy)
    for target, buy, solver in (2, 0, SWEEPS), (300, 0, "mjls.clarabel"), (0.01, 1, SWEEPS):
        for m in ours, cones:
            m.target = target
            m.buy.fix(buy)
        assert solved(ours, solver) == pytest.approx(solved(cones), rel=2e-6)
        assert ours.start.value == pytest.approx(cones.start.value, rel=1e-3, abs=1e-4)
        assert mj.verify(ours).ok


def test_shadow_prices_and_reduced_costs_are_those_of_the_cones():
    found = []
    for solver in SWEEPS, "mjls.clarabel":
        m = capped_masses(4, 8)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.energy.bound.setlb(0)
        solved(m, solver)
        assert all(row.model() is m for row in (*m.dual, *m.rc))
        found.append(np.append(m.cap.shadow_price, [m.energy.shadow_price, m.rc[m.energy.bound]]))
    assert_allclose(*found, atol=1e-3 * abs(found[1]).max())


def test_a_few_sums_of_many_vars_and_an_own_matrix_inequality():
    def build():
        m = pyo.ConcreteModel()
        m.parts = pyo.Var(range(5), bounds=(0, 1))
        plant = cart(x0=[3 - sum(m.parts.values()), 0])
        m.policy = mj.StateFeedbackPolicy(system=plant)
        m.cost = mj.RobustAverageQuadratic(policy=m.policy, form=energy(plant))
        m.cone = mj.MatrixInequality(matrix=[[m.parts[0], m.parts[1]], [m.parts[1], 0.1]])
        prices = sum((1 + i) * part for i, part in m.parts.items())
        m.objective = pyo.Objective(expr=m.cost.bound + prices)
        return m

    assert solved(build(), SWEEPS) == pytest.approx(solved(build()), rel=2e-6)


def test_the_kernel_twin_with_its_solution_loaded_later():
    plant = cart(B_noise=[[[0]], [[0.3]]])
    m = pmo.block()
    m.policy = mjk.StateFeedbackPolicy(system=plant, mode_delay=1)
    m.cost = mjk.RobustAverageQuadratic(policy=m.policy, form=energy(plant))
    m.objective = pmo.objective(m.cost.bound)
    results = pyo.SolverFactory(SWEEPS).solve(m, load_solutions=False)
    m.load_solution(results.solution(0))
    assert m.objective() == pytest.approx(riccati_cost(plant, 1), rel=1e-6)
    assert mj.verify(m.clone()).ok


def test_the_gains_follow_loading_copying_and_pickling(tmp_path):
    m = capped(cart())
    results = pyo.SolverFactory(SWEEPS).solve(m, load_solutions=False)
    with pytest.raises(ValueError, match="has not been solved"):
        m.policy.controller()
    results.write(filename=str(tmp_path / "results.json"), format="json")
    m.solutions.load_from(results)
    gain = m.policy.controller().K(3, "up")
    m.policy.controller().save(tmp_path / "controller.json")
    assert_allclose(mj.Controller.load(tmp_path / "controller.json").K(3, "up"), gain)
    for other in m.clone(), copy.deepcopy(m), pickle.loads(pickle.dumps(m)):
        assert_allclose(other.policy.controller().K(3, "up"), gain)
        other.room = 1
        assert solved(other, SWEEPS) < m.objective()
        assert mj.verify(other).ok
    assert_allclose(m.policy.controller().K(3, "up"), gain)


def test_stored_results_keep_the_gains_and_a_bare_number_says_that_it_does_not():
    m = capped(cart())
    results = pyo.SolverFactory(SWEEPS).solve(m)
    gain = m.policy.controller().K(3, "up")
    m.solutions.store_to(results)
    m.room = 1
    solved(m, SWEEPS)
    m.solutions.load_from(results)
    assert_allclose(m.policy.controller().K(3, "up"), gain)
    assert not hasattr(m.policy, "unknown_moments")
    m.policy.swept.value = 1.0
    with pytest.raises(ValueError, match="results file does not hold"):
        m.policy.controller()


def test_what_is_deactivated_has_no_price():
    plant = cart()
    for part in (lambda m: m.cap), (lambda m: m.cap.limit), (lambda m: m.cap.cones):
        m = capped(plant)
        part(m).deactivate()
        assert solved(m, SWEEPS) == pytest.approx(riccati_cost(plant), rel=1e-6)


def test_tee_gives_each_round_one_line(capsys):
    found = report(capped(cart()), tee=True)
    lines = capsys.readouterr().out.splitlines()
    assert [line.split(",")[0] for line in lines] == [
        f"riccati: round {n + 1}" for n in range(found.iterations)
    ]


def test_a_warm_start_begins_at_the_last_prices():
    m = capped(cart())
    solver = pyo.SolverFactory(SWEEPS)
    cold = solver.solve(m, warmstart=True).solver.iterations
    assert solver.solve(m, warmstart=True).solver.iterations == 1 < cold
    assert solver.solve(m).solver.iterations == cold


@pytest.fixture
def rounds(monkeypatch):
    """Collect the number of rounds of each solve."""
    counts = []
    kind = type(pyo.SolverFactory(SWEEPS))
    solve = kind.solve

    def counted(*args, **keywords):
        results = solve(*args, **keywords)
        counts.append(results.solver.iterations)
        return results

    monkeypatch.setattr(kind, "solve", counted)
    return counts


def test_a_receding_horizon_starts_from_the_last_prices(rounds):
    loop = mj.RecedingHorizon(cart(), capped, solver=SWEEPS)
    for state in [1, 0], [0.9, -0.1], [0.8, -0.2]:
        step = loop.step(state, "up")
    assert max(rounds[1:]) < rounds[0]
    assert step.objective == pytest.approx(solved(capped(cart(x0=state))), rel=2e-6)


def test_a_study_starts_from_the_last_prices(rounds):
    grid = {"cap": [0.045, 0.0451, 0.0452]}
    table = mj.run_study(lambda cap: capped(cart(), cap), grid, solver=SWEEPS, progress=False)
    assert max(rounds[1:]) < rounds[0]
    assert table["objective"][2] == pytest.approx(solved(capped(cart(), 0.0452)), rel=2e-6)


def test_conflicts_gaps_and_comparisons_need_no_cones(monkeypatch):
    monkeypatch.setattr(capacity, "MOST_MOMENT_TERMS", 1)
    monkeypatch.setattr("pyomo_mjls.workflows.gap.subjects._MOST_MOMENT_TERMS", 1)
    m = capped(cart())
    cost = solved(m, "mjls")
    assert mj.optimality_gap(m).bound == pytest.approx(cost, rel=1e-5)
    table = mj.compare_solvers(m, [SWEEPS, "mjls.clarabel"])
    assert table["status"] == ["optimal", "unsupported"]
    m.room = 0
    assert "cap" in str(mj.find_conflicts(m))


def with_integer():
    return bought(mj.StateFeedbackPolicy)


def with_affine_policy():
    return regulator(cart(), None, mj.AffinePolicy)


def with_fixed_moment():
    m = regulator(cart())
    solved(m)
    m.policy.unknown_moments[5].fix()
    return m


def without_stable_gains():
    return regulator(cart(A=[[2, 0], [0, 1]], horizon=math.inf))


def with_periodic_covariance():
    chain = mj.MarkovChain([[0, 1], [1, 0]], "up", labels=["up", "down"])
    m = regulator(plant := cart(chain=chain, horizon=math.inf))
    m.cap = mj.CovarianceBound(policy=m.policy, signal=plant.x[0], bound=1)
    return m


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (with_integer, "'buy' is an integer"),
        (with_affine_policy, "'policy' is an AffinePolicy"),
        (with_fixed_moment, r"unknown_moments\[5\]' is fixed"),
        (without_stable_gains, "'policy' has no stable gains"),
        (with_periodic_covariance, "'cap' bounds a covariance under a periodic chain"),
    ],
)
def test_a_model_that_does_not_suit_is_refused_by_name_and_goes_to_the_cones(build, message):
    with pytest.raises(mj.UnsupportedModelError, match=f"{message}.*use 'mjls'"):
        report(build())
    assert report(build(), "mjls").outcome in ("optimal", "infeasible")


def test_a_model_that_suits_neither_route_gets_both_reasons(monkeypatch):
    monkeypatch.setattr(capacity, "MOST_MOMENT_TERMS", 1)
    with pytest.raises(mj.ModelTooLargeError, match=r"too large for cones.*'buy' is an integer"):
        report(with_integer(), "mjls")
    monkeypatch.setattr(choice, "MOST_QUANTITIES", 2)
    with pytest.raises(mj.ModelTooLargeError, match="at most 2 can be priced"):
        report(capped(cart()), "mjls")
