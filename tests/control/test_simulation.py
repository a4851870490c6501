import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pyomo_mjls.control import simulate
from pyomo_mjls.methods.analysis import worst_average
from pyomo_mjls.problem import MarkovChain, by_mode, sum_squares
from tests.control.examples import SETS, all_paths, random_controller


def assert_mean_is(samples, expected):
    errors = samples.std(axis=0) / np.sqrt(len(samples))
    assert np.all(abs(samples.mean(axis=0) - expected) <= 4.5 * errors + 1e-12)


@pytest.mark.parametrize("memory", [0, 1, 2])
def test_runs_without_noise_follow_the_equations(memory):
    controller = random_controller(memory=memory, Bs=None, Ds=None, x0_cov=None)
    known = {path.modes: path.known for path in all_paths(controller)}
    runs = simulate(controller, runs=200, seed=0, zeta="sample")
    for x, u, modes, zeta in zip(runs.states, runs.inputs, runs.modes, runs.zeta, strict=True):
        assert_allclose(np.append(x, u), known[tuple(modes)] @ np.append(1, zeta), atol=1e-12)


def test_stepping_through_the_outputs_gives_the_same_inputs():
    controller = random_controller()
    runs = simulate(controller, runs=5, seed=0)
    for outputs, labels, inputs in zip(runs.outputs, runs.labels, runs.inputs, strict=True):
        assert_allclose(list(map(controller.start().step, outputs, labels)), inputs, atol=1e-12)


def test_sample_moments_match_the_exact_ones():
    controller = random_controller()
    x, u = controller.system.x, controller.system.u
    form = sum_squares(x[3]) + u[0][1] + by_mode(1, [1, sum_squares(u[1]), x[2][0]])
    worst = worst_average(controller, form)
    runs, exact = simulate(controller, runs=50_000, seed=1, zeta=worst), controller.moments(worst)
    assert_mean_is(runs.evaluate(form), worst.attained)
    for samples, means, covariances in [
        (runs.states, exact.state_means, exact.state_covariances),
        (runs.inputs, exact.input_means, exact.input_covariances),
    ]:
        centred = samples - means
        assert_mean_is(centred, 0)
        assert_mean_is(centred[..., None] * centred[..., None, :], covariances)


@pytest.mark.parametrize("sets", SETS)
def test_sampled_zeta_lies_in_the_set(sets):
    controller = random_controller(sets=sets)
    runs = simulate(controller, runs=100, seed=0, zeta="sample")
    assert all(map(controller.uncertainty.contains, runs.zeta))


def test_sampled_zeta_is_uniform_on_a_ball():
    runs = simulate(random_controller(sets="balls"), runs=5000, seed=0, zeta="sample")
    volumes = np.linalg.norm((runs.evaluate(runs.system.z) - 1) / 0.5, axis=1) ** 3
    assert stats.kstest(volumes, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("labels", [("a", "b"), (2, 1), ((0, 1), (1, 0)), (0, "off")])
def test_a_seed_repeats_and_given_draws_leave_the_noise_alone(labels):
    controller = random_controller(labels=labels)
    first = simulate(controller, runs=20, seed=3, zeta="sample")
    for modes in (first.labels, first.labels.tolist(), pd.DataFrame(first.labels)):
        assert_array_equal(
            simulate(controller, seed=3, zeta=first.zeta, modes=modes).states, first.states
        )
    one = simulate(controller, runs=1, modes=[labels[1], labels[0], labels[0]])
    assert (one.modes.tolist(), one.states.shape) == ([[1, 0, 0]], (1, 4, 3))


def test_evaluate_keeps_the_shape_of_a_signal():
    runs = simulate(random_controller(), runs=4, seed=0)
    x = runs.system.x
    assert_allclose(runs.evaluate(x[2] + 1), runs.states[:, 2] + 1)
    assert_allclose(runs.evaluate(x[2].sum()), runs.states[:, 2].sum(axis=1))
    with pytest.raises(ValueError, match="another system"):
        runs.evaluate(random_controller().system.x[0])


def test_to_pandas_keeps_every_column_apart():
    names = {"state_names": ["level", "mode", "time"], "output_names": ["level", "flow"]}
    runs = simulate(random_controller(**names), runs=3, seed=0)
    frame = runs.to_pandas()
    assert list(frame) == ["mode", "level", "x.mode", "x.time", "u0", "u1", "y.level", "flow"]
    assert frame.loc[(2, 1), "mode"] == runs.labels[2, 1]
    assert frame.loc[(2, 1), "y.level"] == runs.outputs[2, 1, 0]
    assert frame.loc[(1, 3), "level"] == runs.states[1, 3, 0]
    assert frame.loc[(1, 3), ["mode", "u0"]].isna().all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"runs": 0}, "at least 1"),
        ({"seed": -1}, "seed"),
        ({"zeta": "worst"}, "'sample'"),
        ({"zeta": np.zeros(6)}, r"shape \(9,\)"),
        ({"zeta": np.zeros((3, 9)), "runs": 2}, "each of the 2 runs"),
        ({"modes": ["a", "a"]}, "each of the 3 steps"),
        ({"modes": [[0, 0, 0], [0, 0]]}, "each of the 3 steps"),
        ({"modes": ["a", "a", "z"]}, "one of the modes"),
        ({"modes": [[0, 0, 0], [0, 0, 2]]}, "Path 1 of modes is impossible at time 2"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(random_controller(), **arguments)


def test_another_chain_draws_the_modes_and_is_matched_by_label():
    controller = random_controller(labels=("a", "b"))
    other = MarkovChain([[0, 1], [1, 0]], "b", labels=["b", "a"])
    runs = simulate(controller, runs=3, seed=0, chain=other)
    assert runs.labels.tolist() == [["b", "a", "b"]] * 3
    assert_array_equal(runs.inputs, simulate(controller, 3, 0, modes=["b", "a", "b"]).inputs)
    unlabelled = MarkovChain(np.eye(2), 1)
    assert (simulate(controller, runs=3, chain=unlabelled).labels == "b").all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"chain": MarkovChain(np.eye(3), 1)}, "lets 'b' come first"),
        ({"chain": MarkovChain(np.full((3, 3), 1 / 3), 0)}, "lets 'c' follow 'a'"),
        ({"chain": MarkovChain(np.eye(2), 0)}, "must have the modes"),
        ({"chain": MarkovChain(np.eye(3), 0, list("abz"))}, "Each mode of chain"),
        ({"chain": MarkovChain(np.eye(3), 0), "modes": "a"}, "Leave one out"),
        ({"steps": 5}, "steps must be the horizon"),
    ],
)
def test_a_chain_or_length_that_does_not_fit_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        simulate(random_controller(), **options)
