"""What a controller file holds, entry by entry."""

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
from pyomo_mjls.support.linalg import Array

_ARRAYS = ("A", "B", "C", "Bd", "Bs", "Dd", "Ds", "drift", "x0", "x0_cov")
_NAMES = ("state_names", "input_names", "output_names", "disturbance_names")
_CHAIN = ("transition", "initial", "radius")
_COPIED = ("x0", "drift", "centre", "earlier")
_OPTIONS = ("memory", "output_memory", "purify", "depth", "disturbance_delay")


def stored(controller: ControlLaw) -> dict[str, Any]:
    """Return a controller as plain data."""
    system = controller.system
    uncertainty = controller.uncertainty
    copy = controller.model_copy
    observed = controller.observed
    return {
        "chain": {
            "labels": _stored_labels(system.chain.labels),
            **{name: _stored(getattr(system.chain, name)) for name in _CHAIN},
        },
        "system": {
            "id": str(system.layout.token),
            "horizon": _stored_count(system.horizon),
            **{name: list(getattr(system, name)) for name in _NAMES},
            **{name: _stored(getattr(system, name)) for name in _ARRAYS},
        },
        "uncertainty": uncertainty.to_data(),
        "baseline": {"feedback": _stored(copy.feedback), "observer": _stored(copy.observer)},
        "model_copy": {name: _stored(getattr(copy, name)) for name in _COPIED},
        **{name: getattr(controller, name) for name in _OPTIONS},
        "mode_delay": _stored_count(controller.mode_delay),
        "observed": observed and _stored_labels(tuple(observed.values())),
        "gains": [
            {"time": t, "window": list(window), **_stored(band)}
            for (t, window), band in controller.gains.bands.items()
        ],
        "undetermined": [[t, list(window)] for t, window in sorted(controller.undetermined)],
        "limited": controller.is_limited,
    }


def restored(document: dict[str, Any]) -> tuple[Any, ...]:
    """Return the arguments of `ControlLaw` that plain data stands for."""
    if document["version"] == 1:
        document = _upgraded(document)
    system = _system(document["system"], _chain(document["chain"]))
    information = Information.read(
        system,
        **{name: document[name] for name in _OPTIONS},
        mode_delay=_count(document["mode_delay"]),
        observed=_label(document["observed"]),
    )
    return (
        _model_copy(document, system),
        Uncertainty.of(system, Uncertainty.from_data(document["uncertainty"])),
        information,
        {(item["time"], tuple(item["window"])): _array(item) for item in document["gains"]},
        [(int(t), tuple(map(int, window))) for t, window in document["undetermined"]],
        document["limited"],
    )


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """Return a document of version 1 with the entries that it leaves implicit."""
    known = document["system"] | document["uncertainty"]
    known["earlier"] = _stored(np.zeros(len(known["output_names"])))
    return (
        dict.fromkeys((*_OPTIONS, "observed", "limited"))
        | {"model_copy": known, "purify": "known", "mode_delay": 0, "undetermined": []}
        | document
    )


def _model_copy(document: dict[str, Any], system: System) -> ModelCopy:
    baseline = Baseline(*(_array(document["baseline"][key]) for key in ("feedback", "observer")))
    shapes = system.x0.shape, system.drift.shape, (system.n_zeta,), (system.n_y,)
    x0, drift, centre, earlier = (
        _array(document["model_copy"][name]).reshape(shape)
        for name, shape in zip(_COPIED, shapes, strict=True)
    )
    F, L = baseline.matrices(system)
    return ModelCopy(system, F, L, x0, drift, centre, earlier)


# The constructors check the data, but they also round it afresh: they normalise probabilities and
# repair a covariance. Putting the saved numbers back keeps every bit.


def _chain(entry: dict[str, Any]) -> MarkovChain:
    arrays = {name: _array(entry[name]) for name in _CHAIN if name in entry}
    chain = MarkovChain(**arrays, labels=[_label(label) for label in entry["labels"]])
    return chain.unchecked_copy(**{name: array.clip(min=0) for name, array in arrays.items()})


def _system(entry: dict[str, Any], chain: MarkovChain) -> System:
    arrays = {name: _array(entry[name]) for name in _ARRAYS}
    given: dict[str, Any] = {name: _names(entry[name]) for name in _NAMES if entry[name]}
    given |= {name: array for name, array in arrays.items() if array.size or name == "C"}
    system = System(chain=chain, horizon=_count(entry["horizon"]), **given)
    # With its old token, the system accepts the signals of the one that was saved.
    layout = dataclasses.replace(system.layout, token=uuid.UUID(entry["id"]))
    x0_cov = arrays["x0_cov"].reshape(system.x0_cov.shape)
    return system.unchecked_copy(x0_cov=x0_cov, layout=layout)


def _names(stored: list[str]) -> list[str]:
    """Return names, marked as made up if they are x0, x1 and so on, which no data need match."""
    is_default = any(stored == [f"{letter}{i}" for i in range(len(stored))] for letter in "xuyd")
    return list(map(DefaultName, stored)) if is_default else stored


def _stored(array: Array) -> dict[str, Any]:
    return {"shape": list(array.shape), "values": array.ravel().tolist()}


def _array(entry: dict[str, Any]) -> Array:
    return np.array(entry["values"], dtype=float).reshape([int(size) for size in entry["shape"]])


def _stored_count(count: float) -> float | None:
    return None if count == math.inf else count


def _count(stored: Any) -> Any:
    return math.inf if stored is None else stored


def _stored_labels(labels: Labels) -> list[Any]:
    stored = [_stored_label(label) for label in labels]
    if len(set(map(_label, stored))) < len(set(labels)):
        raise TypeError(
            f"The labels {list(labels)} cannot be saved: two of them have the same text. Give the "
            "modes and reports labels that are text or numbers."
        )
    return stored


def _stored_label(label: Any) -> Any:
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
    return str(label)  # a label is matched by its text too, so the object still serves


def _label(stored: Any) -> Any:
    return tuple(map(_label, stored)) if isinstance(stored, list) else stored
