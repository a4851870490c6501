import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_mjls.control import Controller
from pyomo_mjls.problem import Baseline, MarkovChain, System
from tests import enumeration
from tests.control.examples import all_paths, random_controller, random_gains


def drive(controller, modes, zeta):
    """Step a controller against a plant without noise, and return (x, u, y)."""
    plant, run = controller.system, controller.start()
    xs, us, ys = [plant.x0 + zeta[: plant.n_x]], [], []
    for t, (i, d) in enumerate(zip(modes, zeta[plant.n_x :].reshape(len(modes), -1), strict=True)):
        ys.append(plant.C[t, i] @ xs[-1] + plant.Dd[t, i] @ d)
        us.append(run.step(ys[-1], plant.chain.labels[i]))
        push = plant.drift[t, i] + plant.Bd[t, i] @ d
        xs.append(plant.A[t, i] @ xs[-1] + plant.B[t, i] @ us[-1] + push)
    return map(np.concatenate, (xs, us, ys))


def some_zeta(controller):
    return np.random.default_rng(1).normal(size=controller.system.n_zeta)


@pytest.mark.parametrize("memory", [0, 1, 2, 7])
def test_stepping_follows_the_equations_on_every_path(memory):
    controller = random_controller(memory=memory)
    zeta = some_zeta(controller)
    for path in all_paths(controller):
        x, u, _ = drive(controller, path.modes, zeta)
        assert_allclose(np.append(x, u), path.known @ np.append(1, zeta), atol=1e-12)


@pytest.mark.parametrize("sets", ["balls", "box", "point"])
@pytest.mark.parametrize("at_centre", [True, False])
def test_moments_match_enumeration_also_outside_the_set(sets, at_centre):
    controller = random_controller(sets=sets)
    plant, paths = controller.system, all_paths(controller)
    zeta = None if at_centre else some_zeta(controller)
    e = np.append(1, controller.uncertainty.centre if at_centre else zeta)
    moments = controller.moments(zeta)
    for steps, means, covariances in [
        (plant.x, moments.state_means, moments.state_covariances),
        (plant.u, moments.input_means, moments.input_covariances),
    ]:
        for signal, mean, covariance in zip(steps, means, covariances, strict=True):
            assert_allclose(mean, enumeration.mean(paths, signal) @ e, atol=1e-12)
            assert_allclose(covariance, e @ (enumeration.covariance(paths, signal) @ e), atol=1e-12)


@pytest.mark.parametrize(
    ("y", "mode", "cause"),
    [
        ([1, 2, 3], "a", r"shape \(2,\)"),
        ([1, np.nan], "a", "finite"),
        ([1, 2], "z", "one of the modes"),
        ([1, 2], None, "one of the modes"),
        ([1, 2], "c", "no chance to follow 'a'"),
    ],
)
def test_a_refused_step_names_its_cause_and_changes_nothing(y, mode, cause):
    controller = random_controller()
    run, twin = controller.start(), controller.start()
    run.step([1, 2], "a"), twin.step([1, 2], "a")
    with pytest.raises(ValueError, match=cause):
        run.step(y, mode)
    assert run.time == 1
    assert_array_equal(run.step([3, 4], "b"), twin.step([3, 4], 1))


def test_a_run_starts_in_a_possible_mode_and_ends_at_the_horizon():
    run = random_controller(horizon=1).start()
    with pytest.raises(ValueError, match="no chance to come first"):
        run.step([0, 0], "b")
    run.step([0, 0], "a")
    with pytest.raises(ValueError, match="past its horizon"):
        run.step([0, 0], "a")


def test_labelled_outputs_are_matched_by_name():
    controller = random_controller(output_names=["level", "flow"])
    expected = controller.start().step([1, 2], "a")
    for y in (pd.Series({"flow": 2, "level": 1}), {"flow": 2, "level": 1}, [[1], [2]]):
        assert_array_equal(controller.start().step(y, "a"), expected)
    with pytest.raises(ValueError, match="matched by label"):
        controller.start().step(pd.Series({"flow": 2, "depth": 1}), "a")


def test_one_mode_need_not_be_named():
    controller = Controller(System(A=1, B=1, horizon=1), {(0, (0,)): [[1, 2]]})
    assert controller.start().step(3) == [7]
    assert (controller.h(0), controller.H(0, 0)) == ([1], [[2]])
    assert controller.output_feedback().G == [[2]]


def test_gains_are_read_by_label_or_position():
    controller = random_controller()
    gain = controller.gains[2, (2, 1)]
    assert_array_equal(controller.h(2, ("c", "b")), gain[:, 0])
    assert_array_equal(controller.H(2, 1, [2, "b"]), gain[:, 3:5])
    assert_array_equal(controller.h(0, "c"), controller.gains[0, (2,)][:, 0])
    for window in (("a", "c"), "a", None):
        with pytest.raises(ValueError, match="history of 2"):
            controller.h(2, window)
    with pytest.raises(ValueError, match="times 0 to 1"):
        controller.H(1, 2, ("a", "a"))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_controller_stays_frozen_through_copies(clone):
    original = random_controller()
    controller = clone(original)
    assert_array_equal(controller.start().step([1, 2], 0), original.start().step([1, 2], 0))
    with pytest.raises(dataclasses.FrozenInstanceError):
        controller.memory = 0
    with pytest.raises(TypeError):
        controller.gains[0, (0,)] = 0
    with pytest.raises(ValueError, match="read-only"):
        controller.h(0, "a")[0] = 1


def test_a_run_can_be_pickled_halfway():
    run = random_controller().start()
    run.step([1, 2], "a")
    assert_array_equal(pickle.loads(pickle.dumps(run)).step([3, 4], "b"), run.step([3, 4], "b"))


@pytest.mark.parametrize(
    ("gains", "cause"),
    [
        ({}, "no entry for"),
        ({(0, (0,)): [[1, 2, 3]]}, r"shape \(1, 2\)"),
        ({(0, (0,)): [[1, np.inf]]}, "finite"),
        ({(0, (0,)): [[1, 2]], (1, (0,)): [[1, 2, 3]]}, "never be used"),
    ],
)
def test_gains_are_checked(gains, cause):
    with pytest.raises(ValueError, match=cause):
        Controller(System(A=1, B=1, horizon=1), gains)


def test_a_memory_too_long_for_the_gains_is_refused_at_once():
    plant = System(A=1, B=1, chain=MarkovChain(np.full((2, 2), 0.5), 0), horizon=60)
    with pytest.raises(ValueError, match="memory=59"):
        Controller(plant, {}, memory=59)


def test_pyomo_expressions_are_refused():
    model = pyo.ConcreteModel()
    model.start = pyo.Var(initialize=1)
    with pytest.raises(TypeError, match="with_values"):
        Controller(System(A=1, B=1, x0=[model.start], horizon=1), {(0, (0,)): [[1, 2]]})


@pytest.mark.parametrize("memory", [0, 2])
def test_theorem_6_holds_both_ways(memory):
    controller = random_controller(memory=memory)
    plant, zeta = controller.system, some_zeta(controller)
    paths = [path.modes for path in all_paths(controller)]
    table = {path: controller.output_feedback(path) for path in paths}
    sets = controller.uncertainty
    other = Baseline(feedback=np.ones((2, 3)))
    twins = [
        Controller.from_output_feedback(plant, controller.output_feedback, uncertainty=sets),
        Controller.from_output_feedback(plant, table, uncertainty=sets, baseline=other),
    ]
    for path, (g, G) in table.items():
        _, u, y = drive(controller, path, zeta)
        assert_allclose(g + G @ y, u, atol=1e-10)
        for twin in twins:
            assert_allclose(list(drive(twin, path, zeta))[1], u, atol=1e-10)


def test_output_feedback_must_not_look_ahead():
    plant = System(A=1, B=1, chain=MarkovChain(np.full((2, 2), 0.5), 0), horizon=2)
    with pytest.raises(ValueError, match="future modes"):
        Controller.from_output_feedback(plant, lambda path: ([path[1], 0], np.eye(2)))
    with pytest.raises(ValueError, match="lower triangular"):
        Controller.from_output_feedback(plant, ([0, 0], np.ones((2, 2))))
    with pytest.raises(ValueError, match=r"none for \(0, 1\)"):
        Controller.from_output_feedback(plant, {(0, 0): ([0, 0], np.eye(2))})


def test_a_system_without_inputs_has_moments():
    plant = System(A=0.5, Bs=1, horizon=2)
    controller = Controller(plant, random_gains(plant, 0, np.random.default_rng(0)))
    assert_allclose(controller.moments().state_covariances.ravel(), [0, 1, 1.25])


def test_gains_by_lag_keep_their_whole_shape():
    plant = System(A=1, B=1, horizon=3)
    bands = {(t, (0,)): [[t, 10 + t]] for t in range(3)}
    controller = Controller(plant, bands, output_memory=1)
    assert controller.gains[2, (0,)].tolist() == [[2, 0, 0, 12]]
    assert (controller.H(2, 1), controller.H(2, -1)) == ([[0]], [[12]])
    assert "with memory 0, output_memory=1 for" in repr(controller)
    for options in ({}, {"output_memory": 1}, {"output_memory": 2}):
        twin = Controller(plant, controller.gains, **options)
        assert_array_equal(twin.output_feedback().G, controller.output_feedback().G)
    with pytest.raises(ValueError, match="beyond output_memory"):
        Controller(plant, bands | {(1, (0,)): [[1, 1, 1]]}, output_memory=1)
