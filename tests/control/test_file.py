import datetime
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyomo_mjls.control import Controller, simulate
from pyomo_mjls.control.files.document import checksum
from pyomo_mjls.methods.analysis import worst_average
from pyomo_mjls.problem import System, sum_squares
from tests.control.examples import SETS, random_controller, random_gains

VERSION_1 = Path(__file__).with_name("controller_version_1.json")
VERSION_2 = Path(__file__).with_name("controller_version_2.json")
VERSION_3 = Path(__file__).with_name("controller_version_3.json")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "controller.json"


@pytest.mark.parametrize(("seed", "sets"), list(enumerate(SETS)))
def test_a_round_trip_is_exact_to_the_bit(path, seed, sets):
    original = random_controller(seed, sets=sets)
    original.save(path)
    saved, loaded = path.read_bytes(), Controller.load(path)
    loaded.save(path)
    assert path.read_bytes() == saved
    first, second = (simulate(c, runs=9, seed=0, zeta="sample") for c in (original, loaded))
    assert_array_equal(first.inputs, second.inputs)
    for plant in (original.system, loaded.system):
        form = sum_squares(plant.x[2])
        assert worst_average(loaded, form).certified == worst_average(original, form).certified


@pytest.mark.parametrize(
    "data", [{}, {"B": 1}, {"Dd": np.zeros((1, 0))}, {"C": np.zeros((0, 1)), "B": 1}]
)
def test_systems_with_empty_matrices_come_back(path, data):
    plant = System(A=0.5, horizon=2, **data)
    Controller(plant, random_gains(plant, 0, np.random.default_rng(0))).save(path)
    assert repr(Controller.load(path).system) == repr(plant)


@pytest.mark.parametrize(
    "labels", [(3, 1, 2), ("hausse €", "熊", "1"), (("up", 1), ("up", (2.5, None)), True)]
)
def test_labels_come_back_as_they_were(path, labels):
    random_controller(labels=labels, state_names=["α", "shape", 'a "b"']).save(path)
    plant = Controller.load(path).system
    assert repr(plant.chain.labels) == repr(labels)
    assert plant.state_names == ("α", "shape", 'a "b"')


def test_other_labels_are_saved_as_text_and_still_serve(path):
    day = datetime.date(2020, 1, 1)
    original = random_controller(labels=["a", day])
    original.save(path)
    y = pd.Series({"level": 1, "flow": 2})
    assert_array_equal(Controller.load(path).start().step(y, day), original.start().step(y, day))
    with pytest.raises(TypeError, match="same text"):
        random_controller(labels=["2020-01-01", day]).save(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    path.write_text("old")
    with pytest.raises(TypeError, match="cannot be saved"):
        random_controller(labels=["a", object()]).save(path)

    def disk_full(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        random_controller().save(path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_version_1_loads_for_ever():
    run = Controller.load(VERSION_1).start()
    inputs = [run.step([1, 2], "calm"), run.step([3, 4], ("storm", 2))]
    expected = [
        [0.205507145842506, -0.31175655940904634],
        [2.2480612535488262, -0.9486209494669637],
    ]
    assert_allclose(inputs, expected, rtol=1e-12)


def test_version_2_loads_for_ever_and_whole(path):
    controller = Controller.load(VERSION_2)
    assert (controller.purify, controller.depth, controller.disturbance_delay) == ("inputs", 1, 2)
    assert controller.system.chain.radius.max() == 0.05
    inside = [
        controller.uncertainty.contains([0, 0, *d])
        for d in [(1, 1, 1), (1.2, 1, 0.5), (-0.5, -0.5, 1)]
    ]
    assert inside == [True, False, False]
    assert controller.gains[2, (1,)].tolist() == [[controller.h(2, "alarm")[0], 0, -1.27, -0.62]]
    controller.save(path)
    old, new = (json.loads(file.read_text()) for file in (VERSION_2, path))
    added = {"version": 5, "cells": None, "tables": [], "offsets": [], "checksum": new["checksum"]}
    assert new == old | added


def test_version_3_loads_for_ever_and_whole(path):
    controller = Controller.load(VERSION_3)
    assert controller.cells == 3
    controller.save(path)
    old, new = (json.loads(file.read_text()) for file in (VERSION_3, path))
    assert new == old | {"version": 5, "checksum": new["checksum"]}


def array(entry):
    return np.reshape(entry["values"], entry["shape"])


@pytest.mark.parametrize("modes", [(0, 1, 1, 0), (1, 1, 0, 1), (1, 0, 0, 0)])
def test_the_documented_recipe_follows_the_cells(modes):
    file, run = json.loads(VERSION_3.read_text()), Controller.load(VERSION_3).start()
    gains = {(item["time"], *item["window"]): array(item) for item in file["gains"]}
    estimate, v, cell = array(file["model_copy"]["x0"]), [], 0
    for t, (y, mode) in enumerate(zip([6, 5, 7, 2], modes, strict=True)):
        assert run.cell == cell
        table = array(file["tables"][t])
        row = (table.ravel()[: cell * table.shape[1] + mode] >= 0).sum()
        v.append(y - estimate)
        u = array(file["offsets"][t])[row] + gains[t, mode] @ np.concatenate([[1], *v])
        estimate = estimate - u.sum() + array(file["model_copy"]["drift"])[t, mode]
        cell = table[cell, mode]
        assert_allclose(run.step(y, file["chain"]["labels"][mode]), u, atol=1e-12)


@pytest.mark.parametrize(
    "damage",
    [
        lambda document: document["tables"].pop(),
        lambda document: document["offsets"].pop(),
        lambda document: document["tables"][1]["values"].__setitem__(0, -1),
        lambda document: document["tables"][1]["values"].__setitem__(0, 0.5),
        lambda document: document["tables"][1].update(values=[0, 1, 3, 3]),
        lambda document: document["tables"][3]["values"].__setitem__(0, 1),
        lambda document: document["offsets"][0].update(shape=[1, 4]),
        lambda document: document.update(cells=None),
    ],
)
def test_cells_are_checked_even_with_a_valid_checksum(path, damage):
    write_damaged(path, VERSION_3, damage)
    with pytest.raises(ValueError, match="damaged"):
        Controller.load(path)


def test_the_documented_recipe_gives_the_inputs_of_a_run():
    file, run = json.loads(VERSION_2.read_text()), Controller.load(VERSION_2).start()
    A, B, C = (array(file["system"][name])[0, 0] for name in "ABC")
    F, L = (array(file["baseline"][name])[0, 0] for name in ("feedback", "observer"))
    gains = {(item["time"], *item["window"]): array(item) for item in file["gains"]}
    estimate, v = array(file["model_copy"]["x0"]), []
    for y, report, key in [(1, None, (0,)), (2, "fine", (1, 0)), (4, "alarm", (2, 1))]:
        v.append(y - C @ estimate)
        u = F @ estimate + gains[key] @ np.concatenate([[1], *v[-file["output_memory"] :]])
        estimate = A @ estimate + B @ u + L @ v[-1]
        assert_allclose(run.step(y, report), u)


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(".0,", ",").encode(),
        lambda text: json.dumps(json.loads(text), sort_keys=True, ensure_ascii=False).encode(),
    ],
)
def test_a_file_saved_again_by_another_program_loads(path, resave):
    path.write_bytes(resave(VERSION_1.read_text()))
    assert_array_equal(Controller.load(path).h(0, 0), Controller.load(VERSION_1).h(0, 0))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: "", "empty"),
        (lambda text: text[: len(text) // 2], "not JSON"),
        (lambda text: "[1]", "not a controller file"),
        (lambda text: text.replace('"version": 1', '"version": 6'), "newer"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), "its version"),
        (lambda text: text.replace("0.3", "0.4", 1), "checksum"),
        (lambda text: text.replace("calm", "clam"), "checksum"),
        (lambda text: text.replace('"checksum"', '"sum"'), "checksum"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(path, damage, cause):
    path.write_text(damage(VERSION_1.read_text()))
    with pytest.raises(ValueError, match=rf"controller\.json.*{cause}"):
        Controller.load(path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda document: document.pop("gains"),
        lambda document: document["gains"].pop(),
        lambda document: document["system"]["A"]["values"].pop(),
        lambda document: document["uncertainty"]["factors"].pop(),
        lambda document: document.update(chain=[]),
    ],
)
def test_content_is_checked_even_with_a_valid_checksum(path, damage):
    write_damaged(path, VERSION_1, damage)
    with pytest.raises(ValueError, match="damaged"):
        Controller.load(path)


def write_damaged(path, original, damage):
    document = json.loads(original.read_text())
    del document["checksum"]
    damage(document)
    path.write_text(json.dumps(document | {"checksum": checksum(document)}))
