"""A controller in use: the input that was really applied, lost outputs, and the user's own rule."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyomo_mjls as mj
from tests.methods.moments.problems import regulator, solved

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mjls.LostFeedbackWarning")
LINK = mj.MarkovChain([[0.7, 0.3], [0.6, 0.4]], [0.5, 0.5], labels=["sent", "lost"])
PATH = [0, 1, 1, 0, 1]


def vessel(*, switching=True, **changes):
    """Two states. Where the sensor switches, the mode "lost" reads only its noise as the level."""
    data = {
        "A": [[0.8, 0.3], [-0.2, 0.7]],
        "B": [[1.0, 0.2], [0.0, 0.5]],
        "C": {"sent": np.eye(2), "lost": np.diag([0.0, 1.0])} if switching else np.eye(2),
        "Bs": 0.3 * np.eye(2, 4),
        "Ds": 0.2 * np.eye(2, 4, 2),
        "x0": [2, -1],
        "x0_cov": 0.1,
        "chain": LINK,
        "horizon": 5,
        "input_names": ["pump", "valve"],
        "output_names": ["level", "flow"],
    }
    return mj.System(**data | changes)


def affine(plant, **keywords):
    """Return a controller with random gains."""
    m, random = pyo.ConcreteModel(), np.random.default_rng(0)
    m.policy = mj.AffinePolicy(system=plant, **keywords)
    for variable in m.policy.design.variables:
        variable.value = 0.3 * random.normal()
    return m.policy.controller()


def feedback(plant, **keywords):
    m = regulator(plant, **keywords)
    solved(m, "mjls")
    return m.policy.controller()


def drive(controller, clip, told=lambda u: u):
    """Return the inputs that a run asks for along PATH, and the states, if they are clipped."""
    plant, random = controller.system, np.random.default_rng(1)
    run, x, got, asked, states = controller.start(), plant.x0 + 0.3, None, [], []
    for t, mode in enumerate(PATH):
        at, e = (t % len(plant.A), mode), random.normal(size=plant.n_e)
        y = plant.C[at] @ x + plant.Ds[at] @ e
        asked.append(run.step(y, controller.information.seen(PATH, t), told(got) if t else None))
        states.append(x)
        got = asked[-1].clip(-clip, clip)
        x = plant.A[at] @ x + plant.B[at] @ got + plant.Bs[at] @ e
    return np.array(asked), np.array(states)


FOR_EVER = {"horizon": math.inf, "period": 2, "discount": 0.9}
WEAK_PUMP = {"B": {"sent": [[1, 0.2], [0, 0.5]], "lost": [[0.3, 0.2], [0, 0.5]]}}
HIDDEN = {"observed": ["on", "on"]}


@pytest.mark.parametrize(
    ("changes", "keywords"),
    [
        (WEAK_PUMP, {"memory": 1}),
        (WEAK_PUMP, {"cells": 2}),
        (WEAK_PUMP | {"switching": False}, {"mode_delay": 1}),
        (WEAK_PUMP, {"mode_delay": 2}),
        ({"switching": False}, {"mode_delay": math.inf}),
        ({"switching": False}, HIDDEN),
        (WEAK_PUMP | FOR_EVER, {}),
    ],
)
def test_an_applied_input_leaves_the_purified_outputs_as_they_were(changes, keywords, tmp_path):
    affine(vessel(**changes), **keywords).save(tmp_path / "controller.json")
    controller = mj.Controller.load(tmp_path / "controller.json")
    free = drive(controller, np.inf, lambda u: None)[0]
    assert_allclose(drive(controller, 0.05)[0], free, atol=1e-12)
    assert abs(drive(controller, 0.05, lambda u: None)[0] - free).max() > 1e-3


@pytest.mark.parametrize(
    ("changes", "delay"), [({}, 0), ({"switching": False}, 1), (FOR_EVER, 0)], ids=str
)
def test_the_filter_follows_the_applied_input(changes, delay):
    controller = feedback(vessel(**WEAK_PUMP | changes), mode_delay=delay)
    free = drive(controller, np.inf, lambda u: None)
    clipped = drive(controller, 0.05)
    assert abs(clipped[1] - free[1]).max() > 0.1
    # The estimate's error is the same in both runs, so the estimates differ as the states do.
    for t in range(1, len(PATH)):
        moved = controller.K(t, PATH[t - delay]) @ (clipped[1][t] - free[1][t])
        assert_allclose(clipped[0][t] - free[0][t], moved, atol=1e-10)


def test_an_applied_input_is_matched_by_name():
    controller = affine(vessel())
    for told in (
        lambda u: {"valve": u[1], "pump": u[0]},
        lambda u: pd.Series(u[::-1], ["valve", "pump"]),
    ):
        assert_array_equal(drive(controller, 0.05, told)[0], drive(controller, 0.05)[0])


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize(
    ("y", "mode", "applied", "cause"),
    [
        ([1, 2], "sent", [1, 2, 3], r"applied at time 1 must have shape \(2,\)"),
        ([1, 2], "sent", [1, np.nan], "applied at time 1 must be finite"),
        ([1, 2], "sent", {"pump": 1, "vent": 2}, "matched by label"),
        ([1, 2], "late", [9, 9], "one of the modes"),
        ([None, 2], "sent", [9, 9], "'level'.*mode 'sent'"),
        ([None, np.inf], "lost", [9, 9], "must be finite"),
        ([None, "2"], "lost", [9, 9], "real numbers"),
    ],
)
def test_a_refused_step_forgets_its_applied_input(y, mode, applied, cause, delay):
    controller = affine(vessel(), mode_delay=delay)
    run, twin = controller.start(), controller.start()
    first = None if delay else "sent"
    with pytest.raises(ValueError, match="applied must be None at time 0"):
        run.step([1, 2], first, applied=[0, 0])
    run.step([1, 2], first), twin.step([1, 2], first)
    with pytest.raises((ValueError, TypeError), match=cause):
        run.step(y, mode, applied)
    for mode in "lost", "sent":
        assert_array_equal(run.step([3, 4], mode), twin.step([3, 4], mode))


GAPS = [
    [None, 2],
    np.array([np.nan, 2]),
    np.array([None, 2]),
    np.float32([[np.nan], [2]]),
    (pd.NA, 2),
    [np.ma.masked, 2],
    np.ma.array([7.0, 2], mask=[True, False]),
    {"flow": 2, "level": None},
    pd.Series({"flow": 2, "level": None}),
    pd.Series({"flow": 2, "level": pd.NA}, dtype="Int64"),
    pd.DataFrame({"flow": [2], "level": [np.nan]}),
]


@pytest.mark.parametrize("y", GAPS, ids=range(len(GAPS)))
def test_a_gap_is_taken_only_where_nothing_is_measured(y):
    controller = affine(vessel())
    run, twin = controller.start(), controller.start()
    with pytest.raises(ValueError, match=r"time 0.*'level'.*The mode 'sent' measures it"):
        run.step(y, "sent")
    assert_array_equal(run.step(y, "lost"), twin.step([0, 2], "lost"))
    assert_array_equal(run.step([1, 1], "sent"), twin.step([1, 1], "sent"))


@pytest.mark.parametrize("changes", [{}, FOR_EVER], ids=str)
def test_a_lost_packet_gives_the_inputs_of_the_simulation(changes):
    controller = feedback(vessel(C={"sent": np.eye(2), "lost": np.zeros((2, 2))}, **changes))
    runs = mj.simulate(controller, runs=1, seed=0, modes=PATH)
    run = controller.start()
    for y, mode, u in zip(runs.outputs[0], runs.labels[0], runs.inputs[0], strict=True):
        assert_allclose(run.step(y if mode == "sent" else None, mode), u, atol=1e-12)


SENSOR_ERROR = {"Bd": [[1, 0], [0, 0]], "Dd": [[0, 1], [0, 0]]}


@pytest.mark.parametrize("purify", ["known", "inputs"])
@pytest.mark.parametrize("kind", [mj.Box, mj.Ball])
def test_a_sensors_bounded_error_is_put_at_the_centre(kind, purify):
    plant = vessel(**SENSOR_ERROR)
    controller = affine(plant, uncertainty=kind(plant.d - 0.4, 1), purify=purify)
    expected = controller.start().step([0.4, 2], "lost")
    assert_allclose(controller.start().step([None, 2], "lost"), expected)


@pytest.mark.parametrize(
    ("changes", "sets"),
    [
        ({"Ds": [[1, 0, 0, 0], [0, 0, 0, 1]]}, lambda d: None),  # the noise moves the state
        ({"Ds": [[0, 0, 1, 0], [0, 0, 1, 1]]}, lambda d: None),  # and here it blurs the flow
        ({"Bd": [[1], [0]], "Dd": [[1], [0]]}, lambda d: mj.Box(d, 1)),
        (SENSOR_ERROR, lambda d: [mj.Box(d, 1), mj.Box(d[1:] - d[:-1], 0)]),  # a constant bias
        (SENSOR_ERROR, lambda d: [mj.Box(d, 1), mj.Box(d[1:] - d[:-1], 0.1)]),
    ],
)
def test_an_output_without_a_row_of_c_may_still_measure(changes, sets):
    plant = vessel(**changes)
    with pytest.raises(ValueError, match=r"'level'.*mode 'lost' measures it: its row of C is zero"):
        affine(plant, uncertainty=sets(plant.d)).start().step([None, 2], "lost")


@pytest.mark.parametrize("keywords", [{"mode_delay": 1}, {"mode_delay": 2}, HIDDEN])
def test_a_gap_must_suit_every_mode_that_fits(keywords):
    # The packet is lost for certain at time 2 only.
    chain = mj.MarkovChain.independent(
        [[0.5, 0.5], [0.5, 0.5], [0, 1], [0.5, 0.5], [1, 0]], LINK.labels
    )
    controller = affine(vessel(chain=chain), **keywords)
    run, twin = controller.start(), controller.start()
    for t in range(4):
        report = controller.information.seen([1] * 4, t)
        if t != 2:
            with pytest.raises(ValueError, match="'sent', which fits the reports so far, measures"):
                run.step([None, 2], report)
        assert_array_equal(run.step([None if t == 2 else 0, 2], report), twin.step([0, 2], report))


def as_rule(controller):
    runs = []

    def rule(t, y, mode):
        if t == 0:
            runs.append(controller.start())
        return runs[-1].step(y, mode)

    return rule


def assert_same_runs(controller, for_rule, **keywords):
    expected = mj.simulate(controller, runs=4, seed=3, **keywords)
    found = mj.simulate(as_rule(controller), 4, 3, system=controller.system, **for_rule | keywords)
    for name in "modes", "zeta", "states", "inputs", "outputs":
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-11)


@pytest.mark.parametrize("changes", [{}, FOR_EVER], ids=str)
@pytest.mark.parametrize(
    "keywords",
    [{}, {"zeta": "sample"}, {"modes": PATH}, {"chain": mj.MarkovChain(np.eye(2), [0.5, 0.5])}],
    ids=str,
)
def test_a_rule_meets_the_draws_of_a_controller(changes, keywords):
    plant = vessel(**SENSOR_ERROR | changes)
    sets = [mj.Box(plant.d[t] - 0.4, 1) for t in range(len(plant.A))]
    assert_same_runs(affine(plant, uncertainty=sets), {"uncertainty": sets}, steps=5, **keywords)


def test_a_rule_meets_the_noise_that_multiplies():
    plant = mj.System(A=0.9, B=1, A_noise=[[[0.3]]], x0=1, chain=LINK, horizon=3)
    assert_same_runs(feedback(plant), {}, zeta="sample")


def test_a_rule_is_called_run_by_run_with_labels_and_may_answer_by_name():
    plant, calls = vessel(**SENSOR_ERROR), []

    def rule(t, y, mode):
        calls.append((t, mode))
        y[:] = 99
        return {"valve": t, "pump": -1}

    runs = mj.simulate(rule, runs=2, seed=0, system=plant)
    assert calls == [call for labels in runs.labels for call in enumerate(labels)]
    assert_array_equal(runs.inputs[1], [[-1, t] for t in range(5)])
    assert abs(runs.outputs).max() < 99
    assert not runs.zeta.any()
    assert runs.evaluate(plant.u[:, "valve"].sum()).tolist() == [10, 10]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda: None, "real numbers"),
        (lambda: [1, 2, 3], r"shape \(2,\)"),
        (lambda: [np.nan, 1], "finite"),
        (lambda: {"pump": 1}, "valve"),
        (lambda: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_rule_is_named_with_its_run_and_time(fault, cause):
    calls = iter(range(100))
    with pytest.raises((TypeError, ValueError), match=f"in run 1 at time 2.*{cause}"):
        mj.simulate(lambda t, y, mode: fault() if next(calls) == 7 else [0, 0], system=vessel())


def test_what_a_simulation_lacks_is_named():
    plant, m = vessel(**SENSOR_ERROR), pyo.ConcreteModel()
    m.start = pyo.Param(initialize=1.0, mutable=True)
    controller = affine(plant, uncertainty=mj.Box(plant.d, 1))
    rule = as_rule(controller)
    with pytest.raises(TypeError, match="system must be given with a rule"):
        mj.simulate(rule)
    with pytest.raises(TypeError, match="with_values"):
        mj.simulate(rule, system=vessel(x0=[m.start, 0]))
    with pytest.raises(ValueError, match="uncertainty must be given"):
        mj.simulate(rule, system=plant, zeta="sample")
    with pytest.raises(ValueError, match="system must be the controller's own"):
        mj.simulate(controller, system=vessel(**SENSOR_ERROR))
    narrow = mj.Box(plant.d, 0.1)
    runs = mj.simulate(controller=controller, zeta="sample", system=plant, uncertainty=narrow)
    assert abs(runs.zeta).max() == pytest.approx(0.1, rel=0.01)


def test_an_output_that_shares_its_error_with_a_lost_one_is_lost_too():
    blind = {"sent": np.eye(2), "lost": np.zeros((2, 2))}
    controller = affine(vessel(C=blind, Ds=[[0, 0, 1, 0], [0, 0, 1, 0]]))
    partly, wholly = (controller.start().step(y, "lost") for y in ([5, None], None))
    assert_array_equal(partly, wholly)
