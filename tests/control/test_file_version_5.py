"""Files with a period, a discount, a chain by time and a noise, run as docs/file-format.md says."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyomo_mjls as mj

AFFINE = Path(__file__).with_name("controller_version_5.json")
FEEDBACK = Path(__file__).with_name("state_feedback_version_5.json")
STEPS = list(enumerate(zip([2, 5, 3, 1, 4, 6], [1, 0, 0, 1, 1, 0], strict=True)))


def array(entry):
    return np.reshape(entry["values"], entry["shape"])


@pytest.mark.parametrize("file", [AFFINE, FEEDBACK], ids=lambda file: file.stem)
def test_it_loads_for_ever_and_whole(file, tmp_path):
    mj.Controller.load(file).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(file.read_text())


def test_the_recipe_of_an_affine_policy():
    file, run = json.loads(AFFINE.read_text()), mj.Controller.load(AFFINE).start()
    A, B, C, Ds = (array(file["system"][key]) for key in ("A", "B", "C", "Ds"))
    noise = file["system"]["noise"]
    (mean,) = (array(noise["lower"]) + array(noise["upper"])) / 2
    gains = {(item["time"], *item["window"]): array(item) for item in file["gains"]}
    estimate, drift = (array(file["model_copy"][key]) for key in ("x0", "drift"))
    cell = 0
    for t, (y, mode) in STEPS:
        at = stage, _ = t % file["system"]["period"], mode
        table = array(file["tables"][stage])
        row = (table.ravel()[: cell * table.shape[1] + mode] >= 0).sum()
        v = y - C[at] @ estimate - Ds[at] @ mean
        u = array(file["offsets"][stage])[row] + gains[at] @ np.append(1, v)
        estimate = A[at] @ estimate + B[at] @ u + drift[at]
        cell = table[cell, mode]
        assert_allclose(run.step(y, file["chain"]["labels"][mode]), u, atol=1e-12)


def test_the_recipe_of_a_state_feedback():
    file, run = json.loads(FEEDBACK.read_text()), mj.Controller.load(FEEDBACK).start()
    keys = "A", "B", "C", "Bs", "Ds", "drift", "x0"
    A, B, C, Bs, Ds, drift, prediction = (array(file["system"][key]) for key in keys)
    h, K, L = (array(file[key]) for key in ("offsets", "feedback", "filter_gains"))
    (samples,) = array(file["system"]["noise"]["samples"])
    mean, root = samples.mean(axis=0), np.linalg.cholesky(np.cov(samples.T, bias=True))
    shared = (Bs @ root).any(axis=(0, 1, 2)) & (Ds @ root).any(axis=(0, 1, 2))
    known, told = len(file["chain"]["labels"]), None
    for t, (y, mode) in STEPS:
        at = stage, _ = t % file["system"]["period"], mode
        surprise = y - Ds[at] @ mean - C[at] @ prediction
        z = np.pad(prediction, (0, shared.sum())) + L[stage, known] @ surprise
        u = h[stage, known] + K[stage, known] @ z
        assert_allclose(run.step(y, told), u, atol=1e-12)
        moves = np.hstack([A[at], (Bs[at] @ root)[:, shared]])
        prediction = moves @ z + B[at] @ u + drift[at] + Bs[at] @ mean
        known, told = mode, file["chain"]["labels"][mode]
