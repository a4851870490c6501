"""What the file of an affine policy holds: plain data for JSON, and back, exact to the bit.

`stored` and `restored` are inverses. docs/file-format.md specifies the entries, and ``document.py``
adds the version and the checksum.

The *model copy* is the controller's own copy of the plant, and the *baseline* is its fixed feedback
F and observer gain L. A *window* is the tuple of recent modes on which a gain depends. A *report*
is what the controller is told of a mode. A *cell* is a set of mode paths that share their offsets.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.control.files.plant import (
    restored_array,
    restored_count,
    restored_keys,
    restored_label,
    restored_plant,
    stored_array,
    stored_count,
    stored_keys,
    stored_labels,
    stored_plant,
)
from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.problem import Baseline, System, Uncertainty
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.support.linalg import Indices

# The attributes that are stored under their own names: of the model copy, and of the controller.
# Their order is that of the file.
_MODEL_COPY = ("x0", "drift", "centre", "earlier")  # `earlier` is the purified output before time 0
_OPTIONS = ("memory", "output_memory", "purify", "depth", "disturbance_delay", "cells")


def stored(controller: ControlLaw) -> dict[str, Any]:
    """Return a controller as plain data."""
    copy = controller.model_copy
    return {
        **stored_plant(controller.system),
        "uncertainty": controller.uncertainty.to_data(),
        "baseline": {
            "feedback": stored_array(copy.feedback),
            "observer": stored_array(copy.observer),
        },
        "model_copy": {name: stored_array(getattr(copy, name)) for name in _MODEL_COPY},
        **{name: getattr(controller, name) for name in _OPTIONS},
        "mode_delay": stored_count(controller.mode_delay),
        # The report of each mode, or None if the modes themselves are seen.
        "observed": controller.observed and stored_labels(tuple(controller.observed.values())),
        "gains": [
            {"time": t, "window": list(window), **stored_array(band)}
            for (t, window), band in controller.gains.bands.items()
        ],
        # The windows too improbable for the design to determine their gains, and whether it had
        # limits on every mode path, which hold in those windows too.
        "undetermined": stored_keys(controller.undetermined),
        "limited": controller.is_limited,
        # For each time: the next cell by cell and report, and h for each entry that is a cell.
        "tables": [stored_array(step.table) for step in controller.folding or ()],
        "offsets": [stored_array(offsets) for offsets in controller.offsets],
    }


def restored(document: dict[str, Any]) -> tuple[Any, ...]:
    """Return the arguments of `ControlLaw` that plain data stands for."""
    if document["version"] == 1:
        document = _upgraded(document)
    if document["version"] < 3:  # before cells
        document = document | {"cells": None, "tables": [], "offsets": []}
    system = restored_plant(document)
    information = Information.read(
        system,
        **{name: document[name] for name in _OPTIONS},
        mode_delay=restored_count(document["mode_delay"]),
        observed=restored_label(document["observed"]),
    )
    return (
        _restored_model_copy(document, system),
        Uncertainty.of(system, Uncertainty.from_data(document["uncertainty"])),
        information,
        {(item["time"], tuple(item["window"])): restored_array(item) for item in document["gains"]},
        restored_keys(document["undetermined"]),
        document["limited"],
        [_restored_table(entry) for entry in document["tables"]],
        [restored_array(entry) for entry in document["offsets"]],
    )


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """Return a document of version 1 with the entries that it leaves implicit."""
    # In version 1 the model copy took x0, the drift and the centre of the set as they are.
    known = document["system"] | document["uncertainty"]
    known["earlier"] = stored_array(np.zeros(len(known["output_names"])))
    return (
        dict.fromkeys((*_OPTIONS, "observed", "limited"))
        | {"model_copy": known, "purify": "known", "mode_delay": 0, "undetermined": []}
        | document
    )


def _restored_model_copy(document: dict[str, Any], system: System) -> ModelCopy:
    """Return the controller's copy of the plant, with its feedback F and its observer gain L."""
    baseline = Baseline(
        *(restored_array(document["baseline"][key]) for key in ("feedback", "observer"))
    )
    shapes = system.x0.shape, system.drift.shape, (system.n_zeta,), (system.n_y,)
    x0, drift, centre, earlier = (
        restored_array(document["model_copy"][name]).reshape(shape)
        for name, shape in zip(_MODEL_COPY, shapes, strict=True)
    )
    F, L = baseline.matrices(system)
    takes_bias = document["purify"] == "known"
    return ModelCopy(system, F, L, x0, drift, centre, earlier, takes_bias=takes_bias)


def _restored_table(entry: dict[str, Any]) -> Indices:
    """Return a table of cells, whose entries must be whole numbers."""
    table = restored_array(entry)
    if not (table == table.round()).all() or abs(table).max(initial=0) > table.size:
        raise ValueError("the cells' tables must hold the numbers of cells")
    return table.astype(np.intp)
