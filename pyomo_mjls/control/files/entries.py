"""What a controller file holds: a controller as plain data for JSON, and back, exact to the bit.

`stored` and `restored` are inverses, and so is each pair of helpers with these prefixes.
docs/file-format.md specifies the entries, and ``document.py`` adds the version and the checksum.

The *model copy* is the controller's own copy of the plant, and the *baseline* is its fixed feedback
F and observer gain L. A *window* is the tuple of recent modes on which a gain depends. A *report*
is what the controller is told of a mode. A *cell* is a set of mode paths that share their offsets.
"""

from __future__ import annotations

import dataclasses
import math
import uuid
from typing import Any

import numpy as np

from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.problem import Baseline, MarkovChain, System, Uncertainty
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.labels import Labels
from pyomo_mjls.problem.reading.matching import DefaultName, python_scalar
from pyomo_mjls.support.linalg import Array, Indices

# The attributes that are stored under their own names: of the system (two lists), the chain, the
# model copy and the controller. Their order is that of the file.
_ARRAYS = ("A", "B", "C", "Bd", "Bs", "Dd", "Ds", "drift", "x0", "x0_cov")
_NAMES = ("state_names", "input_names", "output_names", "disturbance_names")
_CHAIN = ("transition", "initial", "radius")
_MODEL_COPY = ("x0", "drift", "centre", "earlier")  # `earlier` is the purified output before time 0
_OPTIONS = ("memory", "output_memory", "purify", "depth", "disturbance_delay", "cells")


def stored(controller: ControlLaw) -> dict[str, Any]:
    """Return a controller as plain data."""
    system = controller.system
    copy = controller.model_copy
    return {
        "chain": {
            "labels": _stored_labels(system.chain.labels),
            **{name: _stored_array(getattr(system.chain, name)) for name in _CHAIN},
        },
        "system": {
            "id": str(system.layout.token),
            "horizon": _stored_count(system.horizon),
            **{name: list(getattr(system, name)) for name in _NAMES},
            **{name: _stored_array(getattr(system, name)) for name in _ARRAYS},
        },
        "uncertainty": controller.uncertainty.to_data(),
        "baseline": {
            "feedback": _stored_array(copy.feedback),
            "observer": _stored_array(copy.observer),
        },
        "model_copy": {name: _stored_array(getattr(copy, name)) for name in _MODEL_COPY},
        **{name: getattr(controller, name) for name in _OPTIONS},
        "mode_delay": _stored_count(controller.mode_delay),
        # The report of each mode, or None if the modes themselves are seen.
        "observed": controller.observed and _stored_labels(tuple(controller.observed.values())),
        "gains": [
            {"time": t, "window": list(window), **_stored_array(band)}
            for (t, window), band in controller.gains.bands.items()
        ],
        # The windows too improbable for the design to determine their gains, and whether it had
        # limits on every mode path, which hold in those windows too.
        "undetermined": [[t, list(window)] for t, window in sorted(controller.undetermined)],
        "limited": controller.is_limited,
        # For each time: the next cell by cell and report, and h for each entry that is a cell.
        "tables": [_stored_array(step.table) for step in controller.folding or ()],
        "offsets": [_stored_array(offsets) for offsets in controller.offsets],
    }


def restored(document: dict[str, Any]) -> tuple[Any, ...]:
    """Return the arguments of `ControlLaw` that plain data stands for."""
    if document["version"] == 1:
        document = _upgraded(document)
    if document["version"] < 3:  # before cells
        document = document | {"cells": None, "tables": [], "offsets": []}
    system = _restored_system(document["system"], _restored_chain(document["chain"]))
    information = Information.read(
        system,
        **{name: document[name] for name in _OPTIONS},
        mode_delay=_restored_count(document["mode_delay"]),
        observed=_restored_label(document["observed"]),
    )
    return (
        _restored_model_copy(document, system),
        Uncertainty.of(system, Uncertainty.from_data(document["uncertainty"])),
        information,
        {
            (item["time"], tuple(item["window"])): _restored_array(item)
            for item in document["gains"]
        },
        [(int(t), tuple(map(int, window))) for t, window in document["undetermined"]],
        document["limited"],
        [_restored_table(entry) for entry in document["tables"]],
        [_restored_array(entry) for entry in document["offsets"]],
    )


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """Return a document of version 1 with the entries that it leaves implicit."""
    # In version 1 the model copy took x0, the drift and the centre of the set as they are.
    known = document["system"] | document["uncertainty"]
    known["earlier"] = _stored_array(np.zeros(len(known["output_names"])))
    return (
        dict.fromkeys((*_OPTIONS, "observed", "limited"))
        | {"model_copy": known, "purify": "known", "mode_delay": 0, "undetermined": []}
        | document
    )


def _restored_model_copy(document: dict[str, Any], system: System) -> ModelCopy:
    """Return the controller's copy of the plant, with its feedback F and its observer gain L."""
    baseline = Baseline(
        *(_restored_array(document["baseline"][key]) for key in ("feedback", "observer"))
    )
    shapes = system.x0.shape, system.drift.shape, (system.n_zeta,), (system.n_y,)
    x0, drift, centre, earlier = (
        _restored_array(document["model_copy"][name]).reshape(shape)
        for name, shape in zip(_MODEL_COPY, shapes, strict=True)
    )
    F, L = baseline.matrices(system)
    return ModelCopy(system, F, L, x0, drift, centre, earlier)


# The constructors check the data, but they also round it afresh: they normalise probabilities and
# repair a covariance. Putting the saved numbers back keeps every bit.


def _restored_chain(entry: dict[str, Any]) -> MarkovChain:
    """Return the Markov chain, with its probabilities as they were saved."""
    arrays = {name: _restored_array(entry[name]) for name in _CHAIN if name in entry}
    chain = MarkovChain(**arrays, labels=[_restored_label(label) for label in entry["labels"]])
    return chain.unchecked_copy(**{name: array.clip(min=0) for name, array in arrays.items()})


def _restored_system(entry: dict[str, Any], chain: MarkovChain) -> System:
    """Return the system, with its covariance and its identity as they were saved."""
    arrays = {name: _restored_array(entry[name]) for name in _ARRAYS}
    given: dict[str, Any] = {name: _restored_names(entry[name]) for name in _NAMES if entry[name]}
    # An empty array stands for one left out, except that an empty C means "no outputs".
    given |= {name: array for name, array in arrays.items() if array.size or name == "C"}
    system = System(chain=chain, horizon=_restored_count(entry["horizon"]), **given)
    # With its old token, the system accepts the signals of the one that was saved.
    layout = dataclasses.replace(system.layout, token=uuid.UUID(entry["id"]))
    return system.unchecked_copy(
        x0_cov=arrays["x0_cov"].reshape(system.x0_cov.shape), layout=layout
    )


def _restored_names(stored: list[str]) -> list[str]:
    """Return the names, as `DefaultName`s if they are x0, x1 and so on.

    The user did not choose such names, so the labels of the user's data need not match them.
    """
    is_default = any(stored == [f"{letter}{i}" for i in range(len(stored))] for letter in "xuyd")
    return list(map(DefaultName, stored)) if is_default else stored


def _stored_array(array: Array | Indices) -> dict[str, Any]:
    """Return an array as its shape and its values, row by row."""
    return {"shape": list(array.shape), "values": array.ravel().tolist()}


def _restored_array(entry: dict[str, Any]) -> Array:
    return np.array(entry["values"], dtype=float).reshape([int(size) for size in entry["shape"]])


def _restored_table(entry: dict[str, Any]) -> Indices:
    """Return a table of cells, whose entries must be whole numbers."""
    table = _restored_array(entry)
    if not (table == table.round()).all() or abs(table).max(initial=0) > table.size:
        raise ValueError("the cells' tables must hold the numbers of cells")
    return table.astype(np.intp)


def _stored_count(count: float) -> float | None:
    """Return a horizon or a delay, with None for infinity, which JSON lacks."""
    return None if count == math.inf else count


def _restored_count(stored: Any) -> Any:
    return math.inf if stored is None else stored


def _stored_labels(labels: Labels) -> list[Any]:
    """Return the labels of modes or reports, or raise if distinct ones would be restored as one."""
    stored = [_stored_label(label) for label in labels]
    if len(set(map(_restored_label, stored))) < len(set(labels)):
        raise TypeError(
            f"The labels {list(labels)} cannot be saved: two of them have the same text. Give the "
            "modes and reports labels that are text or numbers."
        )
    return stored


def _stored_label(label: Any) -> Any:
    """Return a label as a JSON value: a tuple as a list, and what JSON lacks as its text."""
    if isinstance(label, tuple):
        return [_stored_label(item) for item in label]
    label = python_scalar(label)
    if isinstance(label, str | int | None) or (isinstance(label, float) and math.isfinite(label)):
        return label
    if str(label) == object.__repr__(label):
        raise TypeError(
            f"The label {label!r} cannot be saved, as it has no text of its own. Give the modes "
            "and reports labels that are text or numbers."
        )
    return str(label)  # a label is matched by its text too, so users can still pass the object


def _restored_label(stored: Any) -> Any:
    return tuple(map(_restored_label, stored)) if isinstance(stored, list) else stored
