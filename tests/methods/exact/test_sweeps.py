"""Every sweep against path enumeration, on random systems under random policies."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_mjls as mj
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.control.moments import stage_moments
from pyomo_mjls.methods.exact.check.expectations import (
    average_form,
    covariance_response,
    mean_response,
)
from pyomo_mjls.methods.exact.design.backward import backward_sweep
from pyomo_mjls.methods.exact.design.copies import Copies
from pyomo_mjls.methods.exact.design.forward import forward_sweep
from pyomo_mjls.methods.exact.design.mean import mean_sweep, response_ignores_modes
from pyomo_mjls.methods.exact.design.variances import moments_sweep
from tests import enumeration
from tests.random_problems import lift, paths_of, quickly, random_problem, seeds


class TightBuilder:
    """Gives each variable that a sweep adds its least value. The gains stay variables."""

    def __init__(self):
        self.values = [1.0]

    def variables(self, matrix):
        numbers = len(self.values) + np.arange(matrix.size).reshape(matrix.shape)
        self.values += matrix.ravel().tolist()
        return Affine.of(1.0, numbers)

    def value(self, matrix):
        dense = np.zeros(matrix.shape)
        terms = matrix.values * np.array(self.values)[matrix.variables]
        np.add.at(dense, (matrix.rows, matrix.columns), terms)
        return dense

    def lift(self, matrix, eagerly=False):
        return self.variables(self.value(matrix)) if eagerly else matrix

    def epigraph(self, base, rows, divisor=None):
        return self.variables(self.square(rows) + self.value(base))

    def square(self, rows):
        return self.value(rows).T @ self.value(rows)

    def loop(self, controller, readout, kind=TreeLoop):
        bands = {at: self.variables(band) for at, band in controller.gains.bands.items()}
        return kind(controller.coordinates, readout, lambda t, window, _: bands[t, window])

    def mean_square(self, bound):
        V = self.square(bound.rows) + self.value(bound.matrix)
        V[0, 0] += self.square(bound.noise).item()
        return V


def closed_loop(seed, **options):
    problem = random_problem(seed, **options)
    controller = problem.randomise(problem.model().policy)
    return problem, controller, paths_of(controller), lift(controller.uncertainty)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * max(abs(expected).max(), 1))


def covariance_in_xi(paths, signal, E):
    return np.einsum("aibj,ip,jq->apbq", enumeration.covariance(paths, signal), E, E, optimize=True)


@quickly(40)
@given(seeds, st.sampled_from([None, 5]))
def test_mean_square(seed, horizon):
    problem, controller, paths, E = closed_loop(seed, horizon=horizon)
    signal, builder = mj.concatenate([problem.signal(3), problem.system.w]), TightBuilder()
    expected = E.T @ enumeration.average(paths, signal) @ E

    assert_close(average_form(controller, mj.sum_squares(signal)), expected)
    bound = backward_sweep(builder.loop(controller, Readout.of(signal)), builder)
    assert_close(builder.mean_square(bound), expected)


@quickly(25)
@given(seeds)
def test_forms_by_mode(seed):
    problem, controller, paths, E = closed_loop(seed)
    plant, rng = problem.system, problem.rng
    t = rng.integers(plant.horizon)
    step = mj.concatenate([plant.x[t], plant.u[t], plant.x[t + 1]])
    parts = [
        (rng.standard_normal((2, step.size)) @ step + 1, rng.standard_normal(step.size) @ step - 2)
        for _ in plant.chain.labels
    ]
    form = mj.by_mode(t, [mj.sum_squares(squares) + linear for squares, linear in parts])
    expected = sum(enumeration.average(paths, *part, (t, i)) for i, part in enumerate(parts))
    assert_close(average_form(controller, form), E.T @ expected @ E)


@quickly(25)
@given(seeds)
def test_mean(seed):
    problem, controller, paths, E = closed_loop(seed)
    signal, builder = problem.signal(3), TightBuilder()
    expected = enumeration.mean(paths, signal) @ E

    assert_close(mean_response(controller, signal), expected)
    response = mean_sweep(builder.loop(controller, Readout.of(signal)), builder)
    assert_close(builder.value(response.mean), expected)


@quickly(40)
@given(seeds)
def test_covariance(seed):
    problem, controller, paths, E = closed_loop(seed)
    signal, builder = problem.signal(2), TightBuilder()
    expected, readout = covariance_in_xi(paths, signal, E), Readout.of(signal).together()
    assert_close(covariance_response(controller, signal), expected)

    at_centre = forward_sweep(builder.loop(controller, readout), builder)
    assert_close(
        builder.value(at_centre.matrix) + builder.square(at_centre.rows), expected[:, 0, :, 0]
    )

    if not controller.uncertainty.size:
        return
    noise = forward_sweep(builder.loop(controller, readout), builder, noise_only=True)
    copies = builder.loop(controller, readout.accumulated_from_start(), Copies)
    found = builder.mean_square(backward_sweep(copies, builder, centred=True)).reshape(
        expected.shape
    )
    found[:, 0, :, 0] += builder.value(noise.matrix) + builder.square(noise.rows)
    assert_close(found, expected)


def assert_row_moments(controller, signal):
    """Check all sweeps that give variances, and say whether the rows shared one."""
    builder, numbers = TightBuilder(), (controller, signal)
    moments = moments_sweep(builder.loop(controller, Readout.of(signal)), builder)
    assert_close(builder.value(moments.mean), mean_response(*numbers))
    expected = covariance_response(*numbers)
    for k, variance in enumerate(moments.variances or ()):
        assert_close(builder.mean_square(variance), expected[k, :, k])
    loop = builder.loop(controller, Readout.of(signal)[[0]].accumulated_from_start())
    alone = backward_sweep(loop, builder, centred=True)
    assert_close(builder.mean_square(alone), expected[0, :, 0])
    return moments.variances is not None


@quickly(12)
@given(seeds)
def test_row_moments(seed):
    problem = random_problem(seed)
    controller = problem.randomise(problem.model().policy)
    assert_row_moments(controller, mj.concatenate([problem.signal(2), problem.system.w]))


@pytest.mark.parametrize(
    ("by_mode", "radius", "purify", "shared"),
    [
        (["drift", "B", "Bs"], 1, "known", True),
        (["drift", "B"], 1, "inputs", False),
        (["drift", "A", "Bs"], 0, "inputs", True),
        (["Bd"], 1, "known", False),
    ],
)
def test_rows_share_a_sweep_if_the_modes_leave_the_response_to_zeta_alone(
    by_mode, radius, purify, shared
):
    rng, data = np.random.default_rng(0), {}
    for name, shape in {
        "A": (2, 2),
        "B": (2, 1),
        "Bd": (2, 1),
        "Bs": (2, 1),
        "drift": (2,),
    }.items():
        draws = 0.7 * rng.standard_normal((3, *shape))
        data[name] = dict(enumerate(draws)) if name in by_mode else draws[0]
    chain = mj.MarkovChain([[0.5, 0.5, 0], [0.1, 0.6, 0.3], [0.7, 0.1, 0.2]], [0.4, 0.6, 0])
    plant, model = mj.System(**data, x0=[1, 2], chain=chain, horizon=4), pyo.ConcreteModel()
    sets = mj.Box(plant.d - 1, radius)
    model.policy = mj.AffinePolicy(system=plant, uncertainty=sets, memory=1, purify=purify)
    for gain in (*model.policy.h.values(), *model.policy.H.values()):
        gain.set_value(rng.standard_normal())
    signal = mj.concatenate([plant.x[4], plant.u, plant.u.cumsum() + 3, plant.x[:2]])
    assert assert_row_moments(model.policy.controller(), signal) == shared


@quickly(150)
@given(seeds, st.booleans())
def test_a_covariance_said_to_ignore_zeta_does(seed, open_loop):
    problem = random_problem(seed, horizon=2)
    policy = problem.model(open_loop=open_loop).policy
    if response_ignores_modes(policy.design.policies.coordinates, 2):
        controller = problem.randomise(policy)
        found = covariance_in_xi(
            paths_of(controller), problem.system.w, lift(controller.uncertainty)
        )
        assert abs(found[:, 1:]).max(initial=0) < 1e-10


@quickly(15)
@given(seeds)
def test_stage_moments(seed):
    problem, controller, paths, E = closed_loop(seed)
    xi = problem.rng.standard_normal(controller.uncertainty.size)
    e = E @ np.append(1, xi)
    found = stage_moments(controller, xi)
    for signals, means, covariances in (
        (problem.system.x, *found[:2]),
        (problem.system.u, *found[2:]),
    ):
        for signal, mean, covariance in zip(signals, means, covariances, strict=True):
            assert_close(mean, enumeration.mean(paths, signal) @ e)
            assert_close(covariance, e @ (enumeration.covariance(paths, signal) @ e))
