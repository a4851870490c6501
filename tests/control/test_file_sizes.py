"""A short file cannot ask for much memory or time, even with a valid checksum."""

import json
import math
from functools import reduce
from operator import getitem

import numpy as np
import pytest

import pyomo_mjls as mj
from pyomo_mjls.control.files import document
from tests.control.test_file import VERSION_1, VERSION_3, write_damaged
from tests.growth import peak_bytes

HUGE = 10**8


def refusal_bytes(path, message="damaged"):
    def load():
        with pytest.raises(ValueError, match=message) as caught:
            mj.Controller.load(path)
        assert "checksum" not in str(caught.value)

    return peak_bytes(load)


def shapes(value, place=()):
    """Yield the keys that lead to each shape in a document."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value[:1]):
            yield from [(*place, key)] if key == "shape" else shapes(item, (*place, key))


@pytest.mark.parametrize("original", [VERSION_1, VERSION_3])
def test_no_shape_is_trusted(tmp_path, original):
    path = tmp_path / "edited.json"
    for place in shapes(json.loads(original.read_text())):
        for side in 0, -1:

            def stretch(data, place=place, side=side):
                reduce(getitem, place, data)[side] = HUGE

            write_damaged(path, original, stretch)
            assert refusal_bytes(path) < 10**6


@pytest.fixture
def endless(tmp_path):
    chain = mj.MarkovChain.independent([0.5, 0.5])
    plant = mj.System(A=0.5, B=1, chain=chain, horizon=math.inf)
    gains = {(0, (mode,)): [[1.0]] for mode in (0, 1)}
    path = tmp_path / "endless.json"
    mj.Controller(plant, gains, mode_delay=1, output_memory=0).save(path)
    assert mj.Controller.load(path).mode_delay == 1
    return path


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data["system"].update(horizon=10**6),
        lambda data: data["system"].update(horizon=10**12),
        lambda data: data["system"].update(period=2000),
        lambda data: data["system"].update(input_names=[f"u{i}" for i in range(2000)]),
        lambda data: data["system"].update(
            A={"shape": [], "values": [0]}, state_names=[f"x{i}" for i in range(2000)]
        ),
        lambda data: data.update(memory=HUGE),
        lambda data: data.update(memory=900),
        lambda data: data.update(mode_delay=21),
        lambda data: data.update(output_memory=HUGE),
    ],
)
def test_no_count_is_trusted(endless, damage):
    write_damaged(endless, endless, damage)
    assert refusal_bytes(endless) < 10**6


def test_a_file_that_is_too_long_is_neither_read_nor_written(endless, monkeypatch):
    controller = mj.Controller.load(endless)
    monkeypatch.setattr(document, "MOST_FILE_BYTES", 100)
    for action in mj.Controller.load, controller.save:
        with pytest.raises(mj.ModelTooLargeError, match=r"bytes.*at most 100"):
            action(endless)


def test_a_chain_that_varies_with_time_comes_back(tmp_path):
    chain = mj.MarkovChain.independent([[0.1, 0.9], [0.6, 0.4]])
    plant = mj.System(A=1, B=1, chain=chain, horizon=2)
    law = np.ones(2), np.zeros((2, 2))
    mj.Controller.from_output_feedback(plant, law).save(tmp_path / "seasons.json")
    loaded = mj.Controller.load(tmp_path / "seasons.json").system.chain
    assert (loaded.is_cyclic, loaded.transition.tolist()) == (True, chain.transition.tolist())
