import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from benchmarks.problems import long_horizon
from tests import enumeration
from tests.random_problems import paths_of, solve
from tests.reference_cases import build, load


def solved(name):
    m = build(load(name))
    solve(m, "mjls.clarabel")
    return m


def test_one_ellipsoid_leaves_no_gap():
    m = solved("memory_1")
    verdict = mj.verify(m)[m.spec0]
    assert verdict.exact
    assert verdict.factor == 1
    assert verdict.certified == pytest.approx(verdict.attained, rel=1e-6)
    assert verdict.certified == pytest.approx(verdict.bound, rel=1e-6)
    e = np.append(1, verdict.zeta)
    V = enumeration.average(paths_of(m.policy.controller()), m.policy.system.w)
    assert verdict.attained == pytest.approx(e @ V @ e, rel=1e-9)


def test_several_ellipsoids_show_the_gap_and_the_factor():
    m = solved("portfolio")
    report = mj.verify(m)
    verdict = report[m.spec3]
    assert report.ok
    assert not verdict.exact
    assert m.policy.controller().uncertainty.contains(verdict.zeta)
    assert verdict.attained <= verdict.certified <= verdict.factor * verdict.attained
    assert verdict.factor == pytest.approx(2 * np.log(7) + 2 * np.sqrt(np.log(7)) + 1)
    lines = str(report).splitlines()
    assert [line.split()[0] for line in lines[1:5]] == ["spec0", "spec1", "spec2", "spec3"]
    assert {"gap", "Θ"} < set(lines[0].split())
    assert lines[4].split()[:2] == ["spec3", "holds"]
    assert lines[4].endswith("sufficient")


@pytest.mark.parametrize(
    ("name", "spec"),
    [("portfolio", "spec0"), ("covariance_one_mode", "spec1"), ("mean_under_switching", "spec1")],
)
def test_tampering_is_caught(name, spec):
    m = solved(name)
    for gain in [*m.policy.h.values(), *m.policy.H.values()]:
        gain.value += 3
    report = mj.verify(m)
    assert not report.ok
    assert not report
    assert report[m.component(spec)].status == "VIOLATED"


def test_the_solvers_own_variables_are_not_read():
    m = solved("covariance_switching_robust")
    before = str(mj.verify(m))
    for spec in m.spec0, m.spec1:
        for variable in [*spec.cones.component_data_objects(pyo.Var), *spec.level.values()]:
            variable.value = None
    assert str(mj.verify(m)) == before


def test_a_billion_paths():
    m = long_horizon(30)
    for gain in [*m.policy.h.values(), *m.policy.H.values()]:
        gain.value = 0.0
    m.effort.bound.value = 12.9656  # the optimum, which doing nothing cannot reach
    verdict = mj.verify(m)[m.effort]
    runs = mj.simulate(m.policy.controller(), runs=20_000, seed=0, zeta=verdict.zeta)
    costs = (runs.states[:, 1:] ** 2).sum(axis=(1, 2))
    assert verdict.status == "VIOLATED"
    assert verdict.attained == pytest.approx(costs.mean(), abs=4 * costs.std() / np.sqrt(20_000))


def test_nothing_passes_by_default():
    m = build(load("memory_0"))
    with pytest.raises(ValueError, match="not been solved"):
        mj.verify(m)
    m.spec0.deactivate()
    with pytest.raises(ValueError, match="nothing to verify"):
        mj.verify(m)
    with pytest.raises(TypeError, match="model must be a Pyomo model"):
        mj.verify("model")


def test_a_bound_on_a_mean_says_how_far_single_runs_stray():
    chain = mj.MarkovChain([[0.999, 0.001]] * 2, [0.999, 0.001])
    plant = mj.System(A=1, B=1, Bd=1, drift=[0, 100], chain=chain, horizon=2)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 1), open_loop=True)
    m.policy.h.fix(0)
    m.mean = mj.RobustMeanBound(policy=m.policy, signal=plant.x[2], upper=3)
    m.hard = mj.RobustBound(policy=m.policy, signal=plant.x[2], upper=3)
    report = mj.verify(m)
    assert (report[m.mean].status, report[m.mean].stray) == ("holds", pytest.approx(199))
    assert (report[m.hard].status, report[m.hard].modes) == ("VIOLATED", (1, 1))
    assert "mean bounds a mean, and a single run reached 202 against 3 (x0, t = 2)." in str(report)
    assert "hard: the worst path found is 1, 1." in str(report)
