import dataclasses
import itertools

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx

from pyomo_mjls.backends.adapters import Clarabel
from pyomo_mjls.control import Controller, simulate
from pyomo_mjls.methods.analysis import (
    worst_average,
    worst_covariance,
    worst_mean,
    worst_mean_entries,
    worst_quantile,
)
from pyomo_mjls.problem import Ball, Box, Polytope, System, by_mode, sum_squares
from pyomo_mjls.worst_case import relaxation
from tests import enumeration
from tests.control.examples import SETS, all_paths, random_controller, random_gains


def members(controller):
    """Return rows (1, ζ) for many ζ in the set."""
    return np.insert(simulate(controller, 300, seed=0, zeta="sample").zeta, 0, 1, axis=1)


def vertices(controller):
    """Return rows (1, ζ) for all corners of the example's box."""
    corners = np.array(list(itertools.product([-1, 1], repeat=6))) * np.linspace(0.1, 1, 6) + 0.5
    return np.hstack([np.tile([1, 0, 0, 0], (64, 1)), corners])


def assert_encloses(controller, result, function):
    assert controller.uncertainty.contains(result.zeta, tolerance=1e-12)
    assert result.attained == approx(function(np.append(1, result.zeta)), rel=1e-10, abs=1e-11)
    assert max(map(function, members(controller))) <= result.attained + 1e-10
    if result.factor == 1:
        assert result.gap <= 1e-9 * (1 + abs(result.certified))


def static(sets, n):
    """Return a controller and the signal x_1, which equals d_0."""
    plant = System(A=np.zeros((n, n)), Bd=np.eye(n), C=np.zeros((1, n)), horizon=1)
    gains = random_gains(plant, 0, np.random.default_rng(0))
    return Controller(plant, gains, uncertainty=sets(plant.d[0])), plant.x[1]


@pytest.mark.parametrize("sets", SETS)
def test_quadratics_are_enclosed(sets):
    controller = random_controller(sets=sets)
    plant, paths = controller.system, all_paths(controller)
    rows, linear = plant.w[2:] - 0.2, plant.w[0] + 3
    form = sum_squares(rows) + linear
    V = enumeration.average(paths, rows, linear)
    M, c = enumeration.mean(paths, rows), enumeration.mean(paths, linear)[0]

    result = worst_average(controller, form)
    assert_encloses(controller, result, lambda e: e @ V @ e)
    assert (result.factor == 1) == (sets in ("ellipsoid", "point"))
    assert_encloses(controller, worst_mean(controller, form), lambda e: sum((M @ e) ** 2) + c @ e)


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.integers(0, 10**6))
def test_the_worst_corner_of_a_small_box_is_found(seed):
    controller = random_controller(seed, sets="box")
    V = enumeration.average(all_paths(controller), controller.system.w)
    result = worst_average(controller, sum_squares(controller.system.w))
    assert result.attained == approx(max(e @ V @ e for e in vertices(controller)), rel=1e-12)
    assert result.factor == approx(2 * np.log(7) + 2 * np.sqrt(np.log(7)) + 1)


@pytest.mark.parametrize(("n", "radius"), [(8, np.inf), (40, np.inf), (8, 2.0), (30, 2.0)])
def test_the_certificate_is_the_optimum_of_the_s_lemma(n, radius):
    extra = [radius] * (radius < np.inf)
    controller, x = static(lambda d: [Box(d, 1), *(Ball(d, r) for r in extra)], n)
    R = np.random.default_rng(n).normal(size=(n, n + 1))
    X = cp.Variable((n + 1, n + 1), PSD=True)
    limits = [X[0, 0] == 1, cp.diag(X) <= 1, *(cp.trace(X) <= 1 + r**2 for r in extra)]
    problem = cp.Problem(cp.Maximize(cp.trace(R.T @ R @ X)), limits)
    expected = problem.solve(solver="SCS", eps=1e-9)
    result = worst_mean(controller, sum_squares(R[:, 1:] @ x + R[:, 0]))
    assert result.certified == approx(expected, rel=1e-7)


@pytest.mark.parametrize("n", [60, 200])
def test_a_large_box_with_fading_influence_is_tight(n):
    controller, x = static(lambda d: Box(d, 1), n)
    weights = np.random.default_rng(0).normal(size=n) * 0.8 ** np.arange(n)
    result = worst_average(controller, sum_squares(weights @ x + 0.01))
    expected = (abs(weights).sum() + 0.01) ** 2
    assert (result.certified, result.attained) == approx((expected, expected), rel=1e-7)


def test_refining_a_rough_answer_reaches_the_optimum_of_the_s_lemma(monkeypatch):
    controller, x = static(lambda d: [Box(d, 1), Box(d[1:] - d[:-1], 0.5)], 20)
    form = sum_squares(np.random.default_rng(0).normal(size=(20, 20)) @ x + 1)
    expected = worst_mean(controller, form).certified
    for name, value in {"_CLARABEL_ORDER": 0, "_FALLBACK_ORDER": 0, "_SCS_STEPS": 100}.items():
        monkeypatch.setattr(relaxation, name, value)
    assert worst_mean(controller, form).certified == approx(expected, rel=1e-7)


def test_a_thin_cap_of_a_ball_is_not_taken_for_the_ball():
    controller, x = static(lambda d: [Ball(d, 1), Polytope(-d[0], -0.96)], 2)
    result = worst_mean(controller, sum_squares(x[1]))
    assert (result.attained, result.certified) == approx((0.28**2, 0.28**2), rel=1e-6)
    assert result.factor == np.inf


def test_overlapping_sets_with_fading_influence_are_tight():
    controller, x = static(lambda d: [Box(d, 1), Ball(d, 2)], 80)
    weights, d = np.random.default_rng(0).normal(size=80) * 0.5 ** np.arange(80), cp.Variable(80)
    largest = cp.Problem(cp.Maximize(weights @ d), [cp.abs(d) <= 1, cp.norm(d) <= 2]).solve(
        "CLARABEL"
    )
    result = worst_average(controller, sum_squares(weights @ x + 0.01))
    assert (result.certified, result.attained) == approx([(largest + 0.01) ** 2] * 2, rel=1e-5)
    quick = worst_average(controller, sum_squares(weights @ x + 0.01), quick=True)
    assert quick.certified == np.inf
    assert quick.attained == approx(result.attained, rel=1e-2)


def test_a_variance_is_judged_alike_at_any_origin():
    excess = []
    for origin in 0, 1e6:
        plant = System(A=1, B=1, Bs=1e-3, x0=origin, horizon=1)
        controller = Controller(plant, {(0, (0,)): np.zeros((1, 2))})
        excess.append(worst_covariance(controller, plant.x[1], 0.5e-6).certified)
    assert excess == approx([0.5, 0.5])


@pytest.mark.parametrize("tilt", [0, 1e-14, 1e-9, 1e-5])
def test_the_hard_case_of_the_trust_region_problem(tilt):
    controller, x = static(lambda d: Ball(d, 1), 2)
    result = worst_average(controller, sum_squares([2 * x[0] + tilt, x[1] + 1]))
    # On the circle, 4 (1 - s²) + (s + 1)² is largest at s = 1/3.
    expected = 16 / 3 + 4 * tilt * np.sqrt(8 / 9)
    assert (result.certified, result.attained) == approx((expected, expected), rel=1e-10)


def test_independent_blocks_are_solved_exactly():
    controller, x = static(lambda d: Box(d, [1, 2, 3]), 3)
    result = worst_average(controller, sum_squares(x[:2] - 1))
    assert (result.certified, result.factor) == (approx(13), 1)
    assert_allclose(result.zeta[3:], [-1, -2, 0])


@pytest.mark.parametrize("sets", [lambda s: [Box(s, 1)], lambda s: [Box(s, 1), Ball(s, 1.5)]])
def test_results_do_not_depend_on_units(sets):
    R, results = np.random.default_rng(3).normal(size=(5, 5)), []
    for units, size in [(np.ones(5), 1.0), (10.0 ** np.arange(-8, 9, 4), 1e-9)]:
        controller, x = static(lambda d, units=units: sets(d / units), 5)
        result = worst_average(controller, sum_squares(size * (R @ (x / units) + 1)))
        results.append(np.array([result.certified, result.attained]) / size**2)
    assert_allclose(*results, rtol=1e-7)


@pytest.mark.parametrize("spoil", [np.zeros_like, np.negative, lambda values: 0.9 * values])
def test_bounds_survive_a_wrong_solver(monkeypatch, spoil):
    controller = random_controller(sets="budget")
    x = controller.system.x[3]

    def analyse():
        return [
            worst_average(controller, sum_squares(x)),
            worst_covariance(controller, x, 1),
            *worst_mean_entries(controller, x),
        ]

    honest, solve = analyse(), Clarabel.solve

    def spoilt(*arguments):
        answer = solve(*arguments)
        return dataclasses.replace(answer, x=spoil(answer.x), y=spoil(answer.y))

    monkeypatch.setattr(Clarabel, "solve", spoilt)
    for good, bad in zip(honest, analyse(), strict=True):
        assert bad.certified >= good.attained - 1e-12
        assert controller.uncertainty.contains(bad.zeta)


@pytest.mark.parametrize("sets", SETS)
def test_linear_worst_cases_are_exact(sets):
    controller = random_controller(sets=sets)
    signal = controller.system.x[2] - 1
    M = enumeration.mean(all_paths(controller), signal)
    for row, entry, result in zip(M, signal, worst_mean_entries(controller, signal), strict=True):
        for found in (result, worst_average(controller, entry), worst_mean(controller, entry)):
            assert found.factor == 1
            assert found.certified == approx(result.certified)
            assert_encloses(controller, found, row.dot)


@pytest.mark.parametrize("sets", SETS)
@pytest.mark.parametrize("labels", ["a", "ab"])
@pytest.mark.parametrize("k", [1, 3])
def test_covariances_are_enclosed(sets, labels, k):
    controller = random_controller(sets=sets, labels=list(labels))
    signal, bound = controller.system.x[3][:k], np.diag([0.1, 5, 0.3][:k])
    response = enumeration.covariance(all_paths(controller), signal)

    def covariance(e):
        return e @ (response @ e)

    at_centre = covariance(np.append(1, controller.uncertainty.centre))
    roots = np.sqrt(np.maximum(bound, at_centre).diagonal())
    result = worst_covariance(controller, signal, bound)
    assert_allclose(result.covariance, covariance(np.append(1, result.zeta)), atol=1e-12)
    assert_encloses(
        controller,
        result,
        lambda e: np.linalg.eigvalsh((covariance(e) - bound) / np.outer(roots, roots))[-1],
    )
    if labels == "a" or sets == "point" or (k == 1 and sets == "ellipsoid"):
        assert result.factor == 1


@pytest.mark.parametrize("bound", [0.1, [100, 0.1, 100]])
def test_ascent_and_both_solvers_agree_on_the_matrix_s_lemma(monkeypatch, bound):
    controller = random_controller(sets="balls")

    def certified():
        return worst_covariance(controller, controller.system.x[3], bound).certified

    with monkeypatch.context() as patch:
        patch.delattr(relaxation, "solve_conic")
        by_ascent = certified()
    monkeypatch.setattr(relaxation, "_by_ascent", lambda *_: (np.inf, None, False))
    assert certified() == approx(by_ascent, abs=1e-7)
    monkeypatch.setattr(relaxation, "_CLARABEL_ORDER", 0)
    assert certified() == approx(by_ascent, rel=1e-5)


def test_a_signal_that_never_varies_meets_a_bound_of_zero():
    controller = random_controller(x0_cov=0)
    result = worst_covariance(controller, controller.system.x[0], 0)
    assert (result.certified, result.factor) == (approx(0, abs=1e-9), 1)


@pytest.mark.parametrize("sets", SETS)
@pytest.mark.parametrize("labels", ["a", "ab"])
def test_quantiles_are_enclosed(sets, labels):
    controller = random_controller(sets=sets, labels=list(labels))
    signal, paths, kappas = controller.system.x[3] + 2, all_paths(controller), [0, 1, 3]
    results = worst_quantile(controller, signal, kappas)
    for entry, kappa, result in zip(signal, kappas, results, strict=True):
        m, V = enumeration.mean(paths, entry)[0], enumeration.covariance(paths, entry)[0, :, 0]
        assert_encloses(
            controller, result, lambda e, m=m, V=V, k=kappa: m @ e + k * (e @ V @ e) ** 0.5
        )
        assert result.factor == 1 or (labels == "ab" and kappa > 0)


def test_forms_by_mode_have_an_average_but_no_mean():
    controller = random_controller(sets="ellipsoid")
    x = controller.system.x[2]
    form = by_mode(1, {"a": 0, "b": sum_squares(x), "c": 0})
    V = enumeration.average(all_paths(controller), x, when=(1, 1))
    assert_encloses(controller, worst_average(controller, form), lambda e: e @ V @ e)
    with pytest.raises(ValueError, match="by_mode"):
        worst_mean(controller, form)


def test_mistakes_are_named():
    controller, model = random_controller(), pyo.ConcreteModel()
    x, model.target = controller.system.x[1], pyo.Var()
    assert worst_average(controller, 3).certified == worst_mean(controller, 3).certified == 3
    with pytest.raises(TypeError, match="with_values"):
        worst_average(controller, sum_squares(x - model.target))
    with pytest.raises(TypeError, match=r"policy\.controller"):
        worst_mean_entries(model, x)
    with pytest.raises(ValueError, match="another system"):
        worst_mean_entries(random_controller(), x)
    with pytest.raises(ValueError, match="symmetric"):
        worst_covariance(controller, x, np.tri(3))
    with pytest.raises(ValueError, match="negative"):
        worst_quantile(controller, x, -1)
