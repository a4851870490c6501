"""Designs for chains whose probabilities and supports vary with time, against all their paths."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyomo_mjls as mj
from pyomo_mjls.scenario_tree.paths import all_paths, count_paths, count_windows, likeliest_path
from tests import enumeration
from tests.methods.moments.problems import random_plant, regulator, riccati_cost
from tests.methods.path_checks import check_cost, check_limits
from tests.methods.stagewise.adversary import Adversary, run_paths
from tests.methods.stagewise.problems import random_form, stagewise_problem
from tests.random_problems import solve
from tests.workflows.gap.full_tree import Case

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mjls.LostFeedbackWarning")


def varying(seed, m, N):
    """Return a chain with zeros at random: by matrices, independent, or for m = 4 a product."""
    random = np.random.default_rng([seed, 1])

    def rows(*shape):
        p = random.random(shape) * (random.random(shape) < 0.7)
        p += 0.2 * np.eye(shape[-1])[random.integers(shape[-1], size=shape[:-1])]
        return p / p.sum(axis=-1, keepdims=True)

    if m == 4:
        both = mj.MarkovChain(rows(N - 1, 2, 2), rows(2)) * mj.MarkovChain(rows(2, 2), rows(2))
        return mj.MarkovChain(both.transition, both.initial)
    if seed % 3 == 0:
        return mj.MarkovChain.independent(rows(N, m))
    return mj.MarkovChain(rows(N - 1, m, m), rows(m))


def varying_problem(seed, modes=2, horizon=4):
    problem, options = stagewise_problem(seed, modes=modes, horizon=horizon)
    # The sets are stated on this system's signals, which a replaced system would not share.
    problem.system = problem.system.unchecked_copy(chain=varying(seed, modes, horizon))
    return problem, options


@pytest.mark.parametrize("seed", range(4))
def test_paths_are_listed_counted_and_ranked(seed):
    chain = varying(seed, 3, 5)
    chances = dict(enumeration.mode_paths(chain, 5))
    assert list(map(tuple, all_paths(chain, 5).tolist())) == list(chances)
    assert count_paths(chain, 5) == len(chances)
    assert likeliest_path(chain, 5, np.zeros(3)) == max(chances, key=chances.get)
    windows = [{path[max(t - 2, 0) : t + 1] for path in chances} for t in range(5)]
    assert list(count_windows(chain, 5, 2)) == list(map(len, windows))


INFORMATION = [{}, {"mode_delay": 1}, {"mode_delay": 2}, {"observed": [0, 0, 1, 1]}]


@pytest.mark.parametrize("seed", [20, 1, 14, 11])  # one for each entry of INFORMATION
def test_exact_moments_with_seen_late_and_hidden_modes(seed):
    information = INFORMATION[seed % 4]
    problem, _ = varying_problem(seed, *((4, 3) if "observed" in information else (2, 4)))
    problem.baseline = mj.Baseline() if information else problem.baseline
    plant, m = problem.system, problem.model(**information)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=(form := random_form(problem)))
    m.cost = pyo.Objective(expr=m.loss.bound)
    bound, controller = solve(m), m.policy.controller()
    worst = mj.worst_average(controller, form)
    assert worst.certified == pytest.approx(bound, rel=1e-4)
    assert worst.attained == pytest.approx(
        Adversary(controller, form).cost(worst.zeta, plant.chain)
    )
    paths, e = list(run_paths(controller)), np.append(1, worst.zeta)
    moments = controller.moments(worst.zeta)
    assert_allclose(moments.state_means[-1], enumeration.mean(paths, plant.x[-1]) @ e, atol=1e-7)
    covariance = e @ (enumeration.covariance(paths, plant.x[-1]) @ e)
    assert_allclose(moments.state_covariances[-1], covariance, atol=1e-7)


@pytest.mark.parametrize("seed", [1, 6])
def test_disturbances_that_react_to_the_modes(seed):
    problem, options = varying_problem(seed, horizon=3)
    has_squares = seed % 2 > 0
    form, m = random_form(problem, has_squares), problem.model(**options)
    controller = problem.randomise(m.policy)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.loss.bound)
    bound = solve(m)
    reached = Adversary(controller, form).worst(problem.rng, options["disturbance_delay"])
    assert reached <= bound + 1e-5 * (1 + abs(bound))
    assert has_squares or reached == pytest.approx(bound, abs=1e-5)
    assert mj.verify(m).ok


@pytest.mark.parametrize(
    ("seed", "options"), [(2, {}), (3, {"full_depth": True}), (2, {"cells": 2})], ids=str
)
def test_limits_on_every_path(seed, options):
    check_limits(seed, chain=varying, longest=4, **options)


@pytest.mark.parametrize(
    ("seed", "risk", "options"),
    [
        (21, 0.2, {"full_depth": True, "disturbed": False}),
        (26, None, {"cells": 2}),
    ],
    ids=str,
)
def test_means_of_maxima_and_cvar(seed, risk, options):
    check_cost(seed, risk, chain=varying, longest=4, **options)


@pytest.mark.parametrize("seed", [0, 3])
def test_the_gap_encloses_the_optimum_of_the_full_tree(seed):
    case = Case.drawn(seed, chain=varying, cells=2 if seed % 2 else None, disturbed=seed % 3 > 0)
    case.most = 1000
    m = case.model()
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    gap = mj.refine(m, gap=0.3, progress=False) if seed % 2 else mj.optimality_gap(m)
    optimum = case.optimum()
    slack = 2e-4 * (1 + abs(optimum))
    assert -np.inf < case.sense * gap.bound - slack <= optimum <= case.sense * gap.design + slack


@pytest.mark.parametrize("seed", [0, 1])
def test_a_state_feedback_has_the_cost_of_dynamic_programming(seed):
    plant = random_plant(seed, modes=3).replace(chain=varying(seed, 3, 4), horizon=4)
    for solver in "mjls.clarabel", "mjls.riccati":
        found = solve(regulator(plant, mode_delay=seed % 2), solver)
        assert found == pytest.approx(riccati_cost(plant, seed % 2), rel=1e-5)


def test_a_saved_controller_draws_from_its_chain_or_from_another(tmp_path):
    problem, _ = varying_problem(3)
    controller = problem.randomise(problem.model().policy)
    controller.save(tmp_path / "controller.json")
    loaded = mj.Controller.load(tmp_path / "controller.json")
    assert_array_equal(mj.simulate(loaded, 9, 0).states, mj.simulate(controller, 9, 0).states)

    own = problem.system.chain
    squared = own.transition[:3] ** 2
    other = mj.MarkovChain(squared / squared.sum(axis=2, keepdims=True), own.initial)
    for chain in None, other:
        drawn = mj.simulate(loaded, 10_000, 0, chain=chain).modes
        for path, chance in enumeration.mode_paths(chain or own, 4):
            assert (drawn == path).all(axis=1).mean() == pytest.approx(chance, abs=0.02)
    with pytest.raises(ValueError, match=r"after step \d|come first"):
        mj.simulate(loaded, chain=mj.MarkovChain.independent([0.5, 0.5]))


def test_a_row_of_chances_is_needed_for_each_step_also_in_a_product():
    wind = mj.MarkovChain.independent([[0.1, 0.9], [0.2, 0.8], [0.3, 0.7]])
    both = wind * mj.MarkovChain([[0.6, 0.4], [0.1, 0.9]], 0)
    plant = mj.System(
        A=1, B=1, x0=1, drift=dict(zip(both.labels, range(4), strict=True)), chain=both, horizon=3
    )
    assert solve(regulator(plant)) == pytest.approx(riccati_cost(plant), rel=1e-5)
    for chain in wind, both:
        with pytest.raises(ValueError, match="one row of chances, or 4 by time, but has 3"):
            mj.System(A=1, chain=chain, horizon=4)


def test_a_late_mode_that_is_certain_at_its_time_costs_no_feedback():
    chain = mj.MarkovChain.independent([[1, 0], [0, 1], [1, 0], [0.5, 0.5]])
    plant = mj.System(A=[[[1.2]], [[0.5]]], B=1, Bs=1, x0=1, chain=chain, horizon=4)
    form = mj.sum_squares([plant.x[1:4], plant.u])  # the last mode does not matter
    seen, late = (solve(regulator(plant, form, mj.AffinePolicy, mode_delay=k)) for k in (0, 2))
    assert late == pytest.approx(seen, rel=1e-5)
