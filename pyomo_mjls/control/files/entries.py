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
from pyomo_mjls.problem.reading.arrays import Array

_ARRAYS = ("A", "B", "C", "Bd", "Bs", "Dd", "Ds", "drift", "x0", "x0_cov")
_NAMES = ("state_names", "input_names", "output_names", "disturbance_names")
_COPIED = ("x0", "drift", "centre")
_OPTIONS = ("memory", "output_memory", "purify", "depth", "disturbance_delay")


def stored(controller: ControlLaw) -> dict[str, Any]:
    """Return a controller as plain data."""
    system, uncertainty, copy = controller.system, controller.uncertainty, controller.model_copy
    observed = controller.observed
    return {
        "chain": {
            "labels": [_stored_label(label) for label in system.chain.labels],
            "transition": _stored(system.chain.transition),
            "initial": _stored(system.chain.initial),
        },
        "system": {
            "id": str(system.layout.token),
            "horizon": _stored_count(system.horizon),
            **{name: list(getattr(system, name)) for name in _NAMES},
            **{name: _stored(getattr(system, name)) for name in _ARRAYS},
        },
        "uncertainty": {
            "centre": _stored(uncertainty.centre),
            "basis": _stored(uncertainty.basis),
            "factors": [_stored(factor) for factor in uncertainty.factors],
        },
        "baseline": {"feedback": _stored(copy.feedback), "observer": _stored(copy.observer)},
        "model_copy": {name: _stored(getattr(copy, name)) for name in _COPIED},
        **{name: getattr(controller, name) for name in _OPTIONS},
        "mode_delay": _stored_count(controller.mode_delay),
        "observed": observed and [_stored_label(report) for report in observed.values()],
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
    system, entry = _system(document["system"], _chain(document["chain"])), document["uncertainty"]
    factors = tuple(map(_array, entry["factors"]))
    uncertainty = Uncertainty(_array(entry["centre"]), _array(entry["basis"]), factors)
    _require_bounded(uncertainty)
    information = Information.read(
        system,
        **{name: document[name] for name in _OPTIONS},
        mode_delay=_count(document["mode_delay"]),
        observed=_label(document["observed"]),
    )
    return (
        _model_copy(document, system),
        Uncertainty.of(system, uncertainty),
        information,
        {(item["time"], tuple(item["window"])): _array(item) for item in document["gains"]},
        [(int(t), tuple(map(int, window))) for t, window in document["undetermined"]],
        document["limited"],
    )


def _upgraded(document: dict[str, Any]) -> dict[str, Any]:
    """Return a document of version 1 with the entries that it leaves implicit."""
    known = document["system"] | document["uncertainty"]
    return (
        dict.fromkeys((*_OPTIONS, "observed", "limited"))
        | {"model_copy": known, "purify": "known", "mode_delay": 0, "undetermined": []}
        | document
    )


def _model_copy(document: dict[str, Any], system: System) -> ModelCopy:
    baseline = Baseline(*(_array(document["baseline"][key]) for key in ("feedback", "observer")))
    shapes = system.x0.shape, system.drift.shape, (system.n_zeta,)
    x0, drift, centre = (
        _array(document["model_copy"][name]).reshape(shape)
        for name, shape in zip(_COPIED, shapes, strict=True)
    )
    return ModelCopy(system, *baseline.matrices(system), x0, drift, centre)


def _require_bounded(uncertainty: Uncertainty) -> None:
    """Check what `Uncertainty.of` ensures, for a set that came from elsewhere, such as a file."""
    n = uncertainty.size
    rows = np.vstack([np.zeros((0, n)), *uncertainty.factors])
    if len(uncertainty.basis) != len(uncertainty.centre) or len(rows) < n or not rows.any(0).all():
        raise ValueError(
            f"uncertainty must have a basis of {len(uncertainty.centre)} rows and factors that "
            f"bound all its {n} directions, but does not. Build it from Box, Ball and Ellipsoid."
        )


# The constructors check the data, but they also round it afresh: they normalise probabilities and
# repair a covariance. Putting the saved numbers back keeps every bit.


def _chain(entry: dict[str, Any]) -> MarkovChain:
    arrays = {name: _array(entry[name]) for name in ("transition", "initial")}
    chain = MarkovChain(**arrays, labels=[_label(label) for label in entry["labels"]])
    chain._set(**{name: array.clip(min=0) for name, array in arrays.items()})
    return chain


def _system(entry: dict[str, Any], chain: MarkovChain) -> System:
    arrays = {name: _array(entry[name]) for name in _ARRAYS}
    given: dict[str, Any] = {name: entry[name] for name in _NAMES if entry[name]}
    given |= {name: array for name, array in arrays.items() if array.size or name == "C"}
    system = System(chain=chain, horizon=_count(entry["horizon"]), **given)
    # With its old token, the system accepts the signals of the one that was saved.
    layout = dataclasses.replace(system.layout, token=uuid.UUID(entry["id"]))
    system._set(x0_cov=arrays["x0_cov"].reshape(system.x0_cov.shape), layout=layout)
    return system


def _stored(array: Array) -> dict[str, Any]:
    return {"shape": list(array.shape), "values": array.ravel().tolist()}


def _array(entry: dict[str, Any]) -> Array:
    return np.array(entry["values"], dtype=float).reshape([int(size) for size in entry["shape"]])


def _stored_count(count: float) -> float | None:
    return None if count == math.inf else count


def _count(stored: Any) -> Any:
    return math.inf if stored is None else stored


def _stored_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_stored_label(item) for item in label]
    if isinstance(label, np.integer | np.floating | np.bool_):
        label = label.item()
    if isinstance(label, str | int | None) or (isinstance(label, float) and math.isfinite(label)):
        return label
    raise TypeError(
        f"The label {label!r} cannot be saved: a file holds text, finite numbers and tuples of "
        f"them, but it is a {type(label).__name__}. Give the modes and reports such labels."
    )


def _label(stored: Any) -> Any:
    return tuple(map(_label, stored)) if isinstance(stored, list) else stored
