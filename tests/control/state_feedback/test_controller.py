"""Running, simulating, saving and drawing a state feedback."""

import json
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyomo_mjls as mj
from tests.methods.moments.problems import energy, random_plant, regulator, solved

VERSION_4 = Path(__file__).parents[1] / "controller_version_4.json"


def designed(plant, **keywords):
    model = regulator(plant, **keywords)
    solved(model)
    return model.policy.controller()


@pytest.fixture(scope="module")
def multiplied():
    return designed(random_plant(2, modes=2, multiplies=True))


def test_the_input_is_affine_in_the_state(multiplied):
    runs = mj.simulate(multiplied, runs=5, seed=0)
    for run, t in np.ndindex(5, 3):
        mode = runs.labels[run, t]
        u = multiplied.h(t, mode) + multiplied.K(t, mode) @ runs.states[run, t]
        assert_allclose(runs.inputs[run, t], u, atol=1e-12)
    with pytest.raises(ValueError, match=r"mode must be one that.*but is None"):
        multiplied.K(2)


@pytest.mark.parametrize("shift", [0, 2])
def test_simulation_has_the_exact_moments(multiplied, shift):
    zeta = np.full(multiplied.system.n_x, shift)
    final = mj.simulate(multiplied, runs=100_000, seed=0, zeta=zeta).states[:, -1]
    moments = multiplied.moments(zeta)
    assert_allclose(final.mean(axis=0), moments.state_means[-1], atol=0.03)
    assert_allclose(final.var(axis=0), moments.state_covariances[-1].diagonal(), rtol=0.05)


def test_output_feedback_gives_the_same_inputs():
    controller = designed(random_plant(2, modes=2, sensor="shared"), mode_delay=1)
    runs = mj.simulate(controller, runs=1, seed=3)
    g, G = controller.output_feedback(runs.labels[0])
    assert_allclose(g + G @ runs.outputs[0].ravel(), runs.inputs[0].ravel(), atol=1e-10)


def test_the_plots_take_it(multiplied):
    plt.switch_backend("agg")
    assert mj.plots.path_averages(multiplied, energy(multiplied.system), runs=20).has_data()
    assert mj.plots.path_boxes(multiplied, runs=20).has_data()
    assert mj.plots.covariance_ellipses(multiplied).has_data()
    plt.close("all")


@pytest.mark.parametrize(
    ("kind", "delay"),
    [({"multiplies": True}, 0), ({"sensor": "shared", "horizon": math.inf}, 1)],
)
def test_a_round_trip_is_exact_to_the_bit(tmp_path, kind, delay):
    original = designed(random_plant(2, modes=2, **kind), mode_delay=delay)
    original.save(path := tmp_path / "controller.json")
    saved, loaded = path.read_bytes(), mj.Controller.load(path)
    loaded.save(path)
    assert path.read_bytes() == saved
    assert isinstance(loaded, mj.Controller)
    first, second = (mj.simulate(c, runs=9, seed=0, steps=3) for c in (original, loaded))
    assert_array_equal(first.states, second.states)
    form = energy(original.system)
    assert mj.worst_average(loaded, form).certified == mj.worst_average(original, form).certified


def test_version_4_loads_for_ever_and_follows_the_documented_recipe(tmp_path):
    file = json.loads(VERSION_4.read_text())
    controller = mj.Controller.load(VERSION_4)
    controller.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again == file | {"version": 5, "checksum": again["checksum"]}

    def array(entry):
        return np.reshape(entry["values"], entry["shape"])

    A, B, C, Bs, Ds, drift, prediction = (
        array(file["system"][key]) for key in ("A", "B", "C", "Bs", "Ds", "drift", "x0")
    )
    h, K, L = (array(file[key]) for key in ("offsets", "feedback", "filter_gains"))
    shared = Bs.any(axis=(0, 1, 2)) & Ds.any(axis=(0, 1, 2))
    run = controller.start()
    known, told = array(file["chain"]["initial"]).argmax(), None
    for t, (y, mode) in enumerate(zip([1.0, 0.5, -2.0], [1, 0, 1], strict=True)):
        z = np.pad(prediction, (0, shared.sum())) + L[t, known] @ (y - C[t, mode] @ prediction)
        u = h[t, known] + K[t, known] @ z
        assert_allclose(run.step(y, told), u, atol=1e-12)
        moves = np.hstack([A[t, mode], Bs[t, mode][:, shared]])
        prediction = moves @ z + B[t, mode] @ u + drift[t, mode]
        known, told = mode, file["chain"]["labels"][mode]
