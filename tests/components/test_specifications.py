"""Each specification, solved, against path enumeration and a search over ζ."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from hypothesis import given
from scipy import optimize, stats

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from tests import enumeration
from tests.random_problems import lift, paths_of, quickly, random_problem, seeds, solve


def search(controller, function, rng):
    """Return the largest value of function((1, ζ)) that local searches find in the set."""
    uncertainty = controller.uncertainty
    E, n = lift(uncertainty), uncertainty.size
    if not n:
        return function(E[:, 0])

    def loss(xi):
        return -function(E @ np.append(1, xi))

    def inside(xi):
        return xi / max(1, *(np.linalg.norm(L @ xi) for L in uncertainty.factors))

    limits = {
        "type": "ineq",
        "fun": lambda xi: [1 - ((L @ xi) ** 2).sum() for L in uncertainty.factors],
    }
    starts = sorted(map(inside, 10 * rng.standard_normal((40, n))), key=loss)[:3]
    ends = [optimize.minimize(loss, xi, constraints=limits, tol=1e-10).x for xi in starts]
    return -min(loss(inside(xi)) for xi in [*starts, *ends])


def designed(seed, add_specification):
    """Minimise a specification's level, plus some effort so that the optimum is attained."""
    problem = random_problem(seed, horizon=1 + seed % 3)
    m = problem.model()
    m.level = pyo.Var()
    signal = problem.signal(problem.rng.integers(1, 3))
    add_specification(m, signal)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(problem.system.u))
    m.cost = pyo.Objective(expr=m.level + 0.2 * m.effort.bound)
    solve(m)
    assert mj.verify(m).ok
    controller = m.policy.controller()
    return m, signal, paths_of(controller), lambda f: search(controller, f, problem.rng)


def assert_safe_and_tight_if_exact(m, worst):
    assert worst <= m.level.value + 1e-4 * max(abs(worst), 1)
    if m.spec.exact:
        assert worst == pytest.approx(m.level.value, rel=1e-3, abs=1e-4)


@quickly(12)
@given(seeds)
def test_average_quadratic(seed):
    def add(m, signal):
        form = mj.sum_squares(signal) + m.policy.system.x[-1].sum()
        m.spec = mj.RobustAverageQuadratic(policy=m.policy, form=form, bound=m.level)

    m, signal, paths, worst = designed(seed, add)
    V = enumeration.average(paths, signal, m.policy.system.x[-1].sum())
    assert_safe_and_tight_if_exact(m, worst(lambda e: e @ V @ e))


@quickly(12)
@given(seeds)
def test_mean_quadratic(seed):
    def add(m, signal):
        m.spec = mj.RobustMeanQuadratic(policy=m.policy, form=mj.sum_squares(signal), bound=m.level)

    m, signal, paths, worst = designed(seed, add)
    M = enumeration.mean(paths, signal)
    assert_safe_and_tight_if_exact(m, worst(lambda e: ((M @ e) ** 2).sum()))


@quickly(20)
@given(seeds)
def test_covariance(seed):
    def add(m, signal):
        m.spec = mj.CovarianceBound(policy=m.policy, signal=signal, bound=m.level)

    m, signal, paths, worst = designed(seed, add)
    G = enumeration.covariance(paths, signal)
    assert_safe_and_tight_if_exact(m, worst(lambda e: np.linalg.eigvalsh(e @ (G @ e))[-1]))


@quickly(12)
@given(seeds)
def test_mean_bound(seed):
    def add(m, signal):
        m.spec = mj.RobustMeanBound(policy=m.policy, signal=signal, lower=-m.level, upper=m.level)

    m, signal, paths, worst = designed(seed, add)
    M = enumeration.mean(paths, signal)
    assert m.spec.exact
    assert_safe_and_tight_if_exact(m, max(worst(row.__matmul__) for row in [*M, *-M]))


def violation_probability(paths, signal, level, e):
    """Return the exact chance that a scalar signal, a mixture of normals, passes a level."""
    total = 0.0
    for path in paths:
        known, noise = path.read(signal)
        total += path.probability * stats.norm.sf(
            level, known[0] @ e, np.linalg.norm(noise) + 1e-12
        )
    return total


@quickly(20)
@given(seeds)
def test_chance(seed):
    def add(m, signal):
        m.spec = mj.ChanceConstraint(policy=m.policy, signal=signal[0], upper=m.level, risk=0.1)

    m, signal, paths, worst = designed(seed, add)
    level = m.level.value
    assert worst(lambda e: violation_probability(paths, signal[0], level + 1e-4, e)) <= 0.1
    if m.spec.exact:
        known, noise = paths[0].read(signal[0])
        quantile = worst(known[0].__matmul__) + stats.norm.ppf(0.9) * np.linalg.norm(noise)
        assert_safe_and_tight_if_exact(m, quantile)


def cart(chain=None, **changes):
    B = [[[0.1], [1]], [[0], [0.4]]] if chain else [[0.1], [1]]
    data = {"A": [[1, 0.5], [0, 0.9]], "B": B, "Bd": [[0], [0.2]], "Bs": 0.2 * np.eye(2)}
    return mj.System(**data | {"x0": [2, 0], "chain": chain, "horizon": 4} | changes)


TWO_MODES = mj.MarkovChain([[0.8, 0.2], [0.5, 0.5]], [0.6, 0.4])


def steered(plant, kind=mj.Box, library=mj):
    environ = library is mj
    m = pyo.ConcreteModel() if environ else pmo.block()
    m.policy = library.AffinePolicy(system=plant, uncertainty=kind(plant.d, 1))
    m.effort = library.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u))
    m.cost = (pyo.Objective if environ else pmo.objective)(expr=m.effort.bound)
    m.dual = (
        pyo.Suffix(direction=pyo.Suffix.IMPORT)
        if environ
        else pmo.suffix(direction=pmo.suffix.IMPORT)
    )
    return m


@pytest.mark.parametrize("chain", [None, TWO_MODES])
def test_violation_rate_in_simulation(chain):
    plant, runs = cart(chain), 200_000
    m = steered(plant)
    m.wall = mj.ChanceConstraint(policy=m.policy, signal=plant.x[4][0], upper=2, risk=0.05)
    solve(m)
    verdict = mj.verify(m)[m.wall]
    assert verdict.certified == pytest.approx(2, abs=1e-4)
    states = mj.simulate(m.policy.controller(), runs=runs, seed=1, zeta=verdict.zeta).states
    rate = np.mean(states[:, 4, 0] > 2)
    assert m.wall.exact == verdict.exact == (chain is None)
    assert rate < 0.05 if chain else rate == pytest.approx(0.05, abs=4 * np.sqrt(0.05 / runs))


@pytest.mark.parametrize(("chain", "status"), [(None, "VIOLATED"), (TWO_MODES, "NOT PROVEN")])
def test_failing_cantellis_bound_proves_nothing(chain, status):
    plant = cart(chain)
    m = steered(plant)
    solve(m)
    m.wall = mj.ChanceConstraint(policy=m.policy, signal=plant.x[4][0], upper=2, risk=0.05)
    assert mj.verify(m)[m.wall].status == status


def test_a_joint_risk_is_split_evenly():
    plant = cart()
    joint, split = steered(plant), steered(plant)
    walls = {"signal": plant.x[4], "upper": [2, 0.5]}
    joint.wall = mj.ChanceConstraint(policy=joint.policy, **walls, risk=0.1, joint=True)
    split.wall = mj.ChanceConstraint(policy=split.policy, **walls, risk=0.05)
    assert solve(joint) == pytest.approx(solve(split))
    assert (joint.wall.exact, split.wall.exact) == (False, True)


def test_equal_ends_hold_for_every_zeta():
    plant = cart(Bd=np.tile([[0], [0.2]], (4, 1, 1)) * np.array([1, 1, 0, 0])[:, None, None])
    m = steered(plant, mj.Ball)
    m.stop = mj.RobustMeanBound(policy=m.policy, signal=plant.x[4], lower=[1, 0], upper=[1, 0])
    solve(m)
    assert "cone" not in m.stop.summary()[1]
    M = enumeration.mean(paths_of(m.policy.controller()), plant.x[4])
    np.testing.assert_allclose(M[:, 0], [1, 0], atol=1e-6)
    np.testing.assert_allclose(M[:, 3:], 0, atol=1e-6)


@pytest.mark.parametrize("chain", [None, TWO_MODES])
@pytest.mark.parametrize("solver", ["appsi_highs", "mjls"])
def test_a_box_gives_a_linear_program(chain, solver):
    pytest.importorskip("highspy")
    plant = cart(chain)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 1))
    m.limits = mj.RobustMeanBound(policy=m.policy, signal=plant.u, lower=-0.3, upper=[np.inf])
    m.policy.h.setlb(-1)
    for gain in m.policy.H.values():
        gain.bounds = -5, 5
    m.reach = mj.RobustAverageQuadratic(policy=m.policy, form=plant.x[4][0])
    m.cost = pyo.Objective(expr=m.reach.bound)
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    row = enumeration.mean(paths_of(m.policy.controller()), plant.x[4][0])[0]
    corners = itertools.product([1], [0], [0], *[[-1, 1]] * 4)
    assert m.reach.bound.value == pytest.approx(max(map(row.__matmul__, corners)), abs=1e-6)
    assert m.reach.exact
    assert mj.verify(m).ok


SHIFTED = {
    "average": lambda library, p, x, shift: library.RobustAverageQuadratic(
        policy=p, form=mj.sum_squares(x), bound=2 + shift
    ),
    "mean": lambda library, p, x, shift: library.RobustMeanQuadratic(
        policy=p, form=mj.sum_squares(x), bound=1 + shift
    ),
    "covariance": lambda library, p, x, shift: library.CovarianceBound(
        policy=p, signal=x[1], bound=0.07 + shift
    ),
    "upper": lambda library, p, x, shift: library.RobustMeanBound(
        policy=p, signal=x, upper=np.array([1, 9]) + shift
    ),
    "lower": lambda library, p, x, shift: library.RobustMeanBound(
        policy=p, signal=x[0], lower=3 + shift
    ),
    "chance": lambda library, p, x, shift: library.ChanceConstraint(
        policy=p, signal=x[0], upper=2 + shift, risk=0.2
    ),
}


@pytest.mark.parametrize("kind", SHIFTED)
@pytest.mark.parametrize("library", [mj, mjk], ids=["environ", "kernel"])
def test_shadow_prices_match_finite_differences(kind, library):
    plant, optima = cart(TWO_MODES, horizon=3), []
    for shift in 1e-3, -1e-3, 0.0:
        m = steered(plant, mj.Ball, library)
        m.spec = SHIFTED[kind](library, m.policy, plant.x[3], shift)
        optima.append(solve(m, "mjls.clarabel"))
    slope = (optima[0] - optima[1]) / 2e-3
    assert abs(slope) > 0.01
    assert np.sum(m.spec.shadow_price) == pytest.approx(slope, rel=5e-3)
    verdict = mj.verify(m)[m.spec]
    assert verdict.ok
    assert verdict.certified == pytest.approx(verdict.bound, rel=1e-4)


def test_a_matrix_bound_has_a_matrix_price():
    plant, change = cart(), np.array([[1, -2], [-2, 0.5]])
    m = steered(plant)
    m.step = pyo.Param(initialize=0.0, mutable=True)
    m.spread = mj.CovarianceBound(
        policy=m.policy, signal=plant.x[4], bound=np.diag([0.2, 0.1]) + change * m.step
    )
    optima = []
    for m.step.value in 1e-4, -1e-4, 0.0:
        optima.append(solve(m, "mjls.clarabel"))
    slope = (optima[0] - optima[1]) / 2e-4
    assert np.trace(m.spread.shadow_price @ change) == pytest.approx(slope, rel=5e-3)


def test_a_shadow_price_needs_the_suffix():
    m = steered(cart())
    del m.dual
    solve(m)
    with pytest.raises(ValueError, match=r"effort: .*Suffix"):
        m.effort.shadow_price  # noqa: B018


@pytest.mark.parametrize("chain", [None, TWO_MODES])
def test_a_covariance_without_a_bound_gets_a_symmetric_var(chain):
    plant = cart(chain)
    m = steered(plant, lambda d, _: mj.Ball(d, 0))
    m.spread = mj.CovarianceBound(policy=m.policy, signal=plant.x[4])
    m.cost.set_value(m.effort.bound + m.spread.bound[0, 0] + m.spread.bound[1, 1])
    solve(m)
    found = [[m.spread.bound[i, j].value for j in range(2)] for i in range(2)]
    expected = enumeration.covariance(paths_of(m.policy.controller()), plant.x[4])[:, 0, :, 0]
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert m.spread.exact


def test_exactness_counts_the_ellipsoids_that_matter():
    plant = cart(TWO_MODES)
    m = steered(plant)
    m.drift = mj.RobustAverageQuadratic(
        [1, 2], policy=m.policy, form=lambda m, t: mj.sum_squares(plant.x[t])
    )
    m.spread = mj.CovarianceBound([1, 2], policy=m.policy, signal=lambda m, t: plant.x[t])
    assert [m.drift[1].exact, m.drift[2].exact] == [True, False]
    assert [m.spread[1].exact, m.spread[2].exact] == [True, False]


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        (mj.RobustAverageQuadratic, lambda x: {"form": x}, "form must be a scalar"),
        (mj.RobustAverageQuadratic, lambda x: {"form": x[0], "bound": [1, 2]}, "bound.*dict"),
        (mj.RobustAverageQuadratic, lambda x: {"form": x[0], "bound": np.nan}, "bound.*finite"),
        (mj.RobustMeanQuadratic, lambda x: {"form": mj.by_mode(3, [x[0]])}, "form.*by_mode"),
        (mj.CovarianceBound, lambda x: {"signal": x, "bound": np.eye(3)}, r"bound.*\(3, 3\)"),
        (mj.CovarianceBound, lambda x: {"signal": x, "bound": [[1, 0], [1, 1]]}, "bound.*symm"),
        (mj.CovarianceBound, lambda x: {"signal": x, "bound": -1e-2}, "bound.*semidefinite"),
        (mj.CovarianceBound, lambda x: {"signal": np.eye(2)}, "signal must be a signal"),
        (mj.RobustMeanBound, lambda x: {"signal": x}, "lower and upper"),
        (mj.RobustMeanBound, lambda x: {"signal": x, "lower": 2, "upper": 1}, "lower must not"),
        (mj.RobustMeanBound, lambda x: {"signal": x, "lower": np.inf}, "lower.*finite"),
        (mj.ChanceConstraint, lambda x: {"signal": x, "upper": 1, "risk": 0}, "risk.*between"),
        (mj.ChanceConstraint, lambda x: {"signal": x, "upper": 1, "risk": 0.95}, "risk.*0.5"),
    ],
)
def test_bad_input_is_named(kind, keywords, message):
    plant = cart()
    m = steered(plant)
    with pytest.raises((ValueError, TypeError), match=f"spec: {message}"):
        m.spec = kind(policy=m.policy, **keywords(plant.x[4]))
