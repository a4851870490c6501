"""Coarse envelopes, which keep the limits of a plant with many modes."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given

import pyomo_mjls as mj
from pyomo_mjls.methods.envelopes.check.certificates import certify_entries
from pyomo_mjls.methods.envelopes.design import depth
from pyomo_mjls.methods.envelopes.design.sets.coordinates import EnvelopeCoordinates
from tests.random_problems import paths_of, quickly, random_problem, seeds, solve


def largest_on_any_path(controller, signal, lower, upper):
    """The largest value of each entry, over all mode paths and a box of ζ."""
    rows = np.array([path.read(signal)[0] for path in paths_of(controller)])
    ends = np.maximum(rows[..., 1:] * lower, rows[..., 1:] * upper)
    return (rows[..., 0] + ends.sum(axis=2)).max(axis=0)


@quickly(25)
@given(seeds)
def test_they_lie_above_every_path(seed):
    problem = random_problem(seed, modes=3, sets="box")
    plant = problem.system
    lower = problem.rng.uniform(-1, 0.5, plant.n_zeta)
    upper = lower + problem.rng.uniform(0.1, 1, plant.n_zeta)
    problem.sets = [mj.Box(plant.zeta, lower=lower, upper=upper)]
    problem.memory = seed % 3 // 2
    controller = problem.randomise(problem.model().policy)
    signal = mj.concatenate([plant.w, -plant.w, problem.signal(2)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(depth, "DEFAULT_MAX_SIZE", 0)
        patch.setattr(depth, "_MOST_ENTRIES", 0)
        patch.setattr(depth, "_LEAST_SAVING", 0)
        assert depth.coordinates_for_limits(controller, EnvelopeCoordinates(controller)).is_coarse
        bounds = certify_entries(controller, signal, np.ones(3, bool), None)
    assert np.isfinite(bounds).all()
    assert (bounds >= largest_on_any_path(controller, signal, lower, upper) - 1e-6).all()


def limited(modes=24, horizon=5, **options):
    rng = np.random.default_rng(0)
    plant = mj.System(
        A=0.5 * np.eye(3) + 0.1 * rng.standard_normal((modes, 3, 3)),
        B=np.ones((3, 1)),
        Bd=np.eye(3, 1),
        chain=mj.MarkovChain(rng.dirichlet(np.ones(modes), modes), [1 / modes] * modes),
        horizon=horizon,
    )
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        system=plant, uncertainty=mj.Box(plant.d, 1), output_memory=1, **options
    )
    m.reach = pyo.Var()
    m.rating = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-0.2, upper=0.2)
    m.band = mj.RobustBound(policy=m.policy, signal=plant.x[-1][0], lower=-m.reach, upper=m.reach)
    m.cost = pyo.Objective(expr=m.reach)
    return m


def test_many_modes_are_solved_and_verified_and_lose_little():
    m = limited()
    reach = solve(m)
    report = mj.verify(m)
    assert report.ok
    assert not m.band.exact
    attained = abs(report[m.band].attained)  # both sides bind, so either may be reported
    assert attained <= reach < 1.25 * attained


def test_a_depth_that_was_asked_for_is_kept():
    with pytest.raises(mj.ModelTooLargeError, match="at depth 1"):
        limited(horizon=12, depth=1)
