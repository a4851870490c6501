import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyomo_mjls as mj

CHAIN = mj.MarkovChain([[0.8, 0.2], [0.3, 0.7]], [0.5, 0.5], labels=["good", "worn"])
OPTIONS = [
    {},
    {"memory": 1, "output_memory": 2, "purify": "inputs"},
    {"mode_delay": 1, "memory": 1},
    {"mode_delay": 2, "output_memory": 1},
    {"mode_delay": math.inf, "purify": "inputs"},
    {"observed": {"good": "on", "worn": "on"}, "purify": "inputs"},
    {"output_memory": 0},
]


def endless(seed=0, offsets=True, **options):
    """Return a controller with random gains, whose modes change all that it can cope with."""
    rng = np.random.default_rng(seed)
    prompt = options.get("mode_delay", 0) <= 1 and "observed" not in options

    def draw(*shape, by_mode=prompt):
        return 0.3 * rng.standard_normal((1, 2 if by_mode else 1, *shape))

    data = {"A": draw(2, 2), "B": draw(2, 1), "C": draw(2, 2, by_mode=False), "Bd": draw(2, 1)}
    if offsets:
        data |= {"x0": [1, -2], "drift": draw(2, by_mode=prompt or "purify" in options)}
    plant = mj.System(**data, Bs=draw(2, 1, by_mode=True), chain=CHAIN, horizon=math.inf)
    m = pyo.ConcreteModel()
    baseline = mj.Baseline(draw(1, 2, by_mode=False), draw(2, 2))
    m.policy = mj.AffinePolicy(
        system=plant, uncertainty=mj.Box(plant.d[0], 1), baseline=baseline, **options
    )
    for variable in m.policy.component_data_objects(pyo.Var):
        variable.value = rng.standard_normal() * (
            offsets or variable.parent_component() is m.policy.H
        )
    return m.policy.controller()


def inputs_of(controller, runs, row=0):
    run, seen = controller.start(), controller.information.seen
    return [run.step(y, seen(runs.modes[row], t)) for t, y in enumerate(runs.outputs[row])]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_run_a_simulation_and_a_saved_copy_agree(options, tmp_path):
    controller = endless(**options)
    controller.save(tmp_path / "controller.json")
    loaded = mj.Controller.load(tmp_path / "controller.json")
    assert loaded.information == controller.information
    for count in (1, 3):
        runs = mj.simulate(controller, count, seed=1, zeta="sample", steps=20)
        assert_allclose(inputs_of(controller, runs), runs.inputs[0], atol=1e-10)
    assert_array_equal(inputs_of(loaded, runs), inputs_of(controller, runs))


def test_the_gains_act_as_they_would_over_a_finite_horizon():
    controller, N = endless(), 7
    F, L = controller.baseline.matrices(controller.system)
    gains = {
        (t, (mode,)): np.column_stack(
            [controller.h(t, mode), *(controller.H(t, i, mode) for i in range(t + 1))]
        )
        for t in range(N)
        for mode in range(2)
    }
    plant = controller.system.replace(horizon=N)
    finite = mj.Controller(plant, gains, uncertainty=mj.Box(plant.d, 1), baseline=mj.Baseline(F, L))
    steady = mj.simulate(controller, 4, seed=0, zeta=[0, 0, 0.5], steps=N)
    assert_allclose(steady.states, mj.simulate(finite, 4, 0, [0, 0, *[0.5] * N]).states, atol=1e-12)
    assert (controller.output_memory, controller.disturbance_delay) == (4, 4)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_state_space_models_give_the_inputs_of_a_run(options):
    pytest.importorskip("control")
    is_late = 0 < options.get("mode_delay", 0) < math.inf
    controller = endless(offsets=not is_late, **options)
    models, information = controller.to_state_space(dt=0.05), controller.information
    runs, state = mj.simulate(controller, 1, seed=2, zeta="sample", steps=12), models.initial_state
    for t, y in enumerate(runs.outputs[0]):
        _, window = controller.tree.key(t, information.window(runs.modes[0, : t + 1].tolist()))
        model = models[tuple(information.labels[i] for i in window)]
        assert_allclose(model.output(t, state, y), runs.inputs[0, t], atol=1e-10)
        state = model.dynamics(t, state, y)
    assert (model.dt, "one" in model.state_labels) == (0.05, not is_late)


def test_a_run_keeps_its_size():
    run = endless(mode_delay=1, memory=1).start()
    run.step([0, 0])
    sizes = [len(pickle.dumps(run)) for _ in range(2) if [run.step([0, 0], 0) for _ in range(300)]]
    assert sizes[0] == sizes[1]


def test_a_plant_at_rest_far_from_zero_is_left_at_rest():
    plant = mj.System(A=0.5, B=1, drift=500, x0=1000, horizon=math.inf)
    # In the long run v is 1000, so these gains give no input.
    controller = mj.Controller(plant, {(0, (0,)): [[400, -0.1, -0.1, -0.1, -0.1]]}, purify="inputs")
    assert_allclose(mj.simulate(controller, 1, steps=6).states, 1000)


def test_a_first_mode_that_never_returns_gets_the_baseline_alone():
    chain = mj.MarkovChain([[0, 1], [0, 1]], 0)
    plant = mj.System(A=1, B=1, x0=2, chain=chain, horizon=math.inf)
    gains = {(0, (0, 1)): [[5]], (0, (1, 1)): [[7]]}
    options = {"memory": 1, "output_memory": 0, "baseline": mj.Baseline(-1)}
    run = mj.Controller(plant, gains, **options).start()
    assert [run.step(0, mode)[0] for mode in (0, 1, 1)] == [-2, 5, 2]


@pytest.mark.parametrize(
    ("A", "baseline", "cause"),
    [
        ([1, 1], {}, r"A \+ B F .* radius 1,"),
        ([0.1, 1.3], {"observer": 1}, r"A \+ B F .* radius 1.18"),
        ([0.1, 1.3], {"feedback": -1}, "A - L C"),
    ],
)
def test_a_loop_that_is_not_mean_square_stable_is_refused(A, baseline, cause):
    plant = mj.System(A=A, B=1, Bs=1, chain=CHAIN, horizon=math.inf)
    m = pyo.ConcreteModel()
    with pytest.raises(ValueError, match=f"{cause}.*Baseline.lqg"):
        m.policy = mj.AffinePolicy(system=plant, baseline=mj.Baseline(**baseline))


def test_what_needs_an_end_says_so():
    controller = endless()
    for call in (controller.moments, controller.output_feedback):
        with pytest.raises(ValueError, match="needs a finite horizon"):
            call()
    with pytest.raises(ValueError, match="steps must be given"):
        mj.simulate(controller)
    assert mj.simulate(controller, modes=["good", "worn"]).inputs.shape == (1000, 2, 1)


def test_a_hidden_mode_that_is_unstable_on_its_own_does_not_end_a_run():
    chain = mj.MarkovChain([[0.01, 0.99], [0.01, 0.99]], [0.5, 0.5])
    plant = mj.System(A=[5, 0.1], B=1, x0=1, chain=chain, horizon=math.inf)
    run = mj.Controller(plant, {(0, ()): [[3, 0]]}, output_memory=1, mode_delay=math.inf).start()
    assert [run.step(0)[0] for _ in range(500)] == [3] * 500
