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
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.structure import read_model_copy

_ARRAYS = ("A", "B", "C", "Bd", "Bs", "Dd", "Ds", "drift", "x0", "x0_cov")
_NAMES = ("state_names", "input_names", "output_names", "disturbance_names")


def stored(controller: ControlLaw) -> dict[str, Any]:
    """Return a controller as plain data."""
    system, uncertainty, copy = controller.system, controller.uncertainty, controller.model_copy
    return {
        "chain": {
            "labels": [_stored_label(label) for label in system.chain.labels],
            "transition": _stored(system.chain.transition),
            "initial": _stored(system.chain.initial),
        },
        "system": {
            "id": str(system.layout.token),
            "horizon": system.horizon,
            **{name: list(getattr(system, name)) for name in _NAMES},
            **{name: _stored(getattr(system, name)) for name in _ARRAYS},
        },
        "uncertainty": {
            "centre": _stored(uncertainty.centre),
            "basis": _stored(uncertainty.basis),
            "factors": [_stored(factor) for factor in uncertainty.factors],
        },
        "baseline": {"feedback": _stored(copy.feedback), "observer": _stored(copy.observer)},
        "memory": controller.memory,
        "gains": [
            {"time": t, "window": list(window), **_stored(gain)}
            for (t, window), gain in controller.gains.items()
        ],
    }


def restored(document: dict[str, Any]) -> tuple[Any, ...]:
    """Return the arguments of `ControlLaw` that plain data stands for."""
    system, entry = _system(document["system"], _chain(document["chain"])), document["uncertainty"]
    factors = tuple(map(_array, entry["factors"]))
    uncertainty = Uncertainty(_array(entry["centre"]), _array(entry["basis"]), factors)
    _require_bounded(uncertainty)
    baseline = Baseline(*(_array(document["baseline"][key]) for key in ("feedback", "observer")))
    return (
        read_model_copy(system, uncertainty, baseline, "known"),
        uncertainty,
        Information.read(system, memory=document["memory"]),
        {(item["time"], tuple(item["window"])): _array(item) for item in document["gains"]},
    )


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
    system = System(chain=chain, horizon=entry["horizon"], **given)
    # With its old token, the system accepts the signals of the one that was saved.
    layout = dataclasses.replace(system.layout, token=uuid.UUID(entry["id"]))
    system._set(x0_cov=arrays["x0_cov"].reshape(system.x0_cov.shape), layout=layout)
    return system


def _stored(array: Array) -> dict[str, Any]:
    return {"shape": list(array.shape), "values": array.ravel().tolist()}


def _array(entry: dict[str, Any]) -> Array:
    return np.array(entry["values"], dtype=float).reshape([int(size) for size in entry["shape"]])


def _stored_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_stored_label(item) for item in label]
    if isinstance(label, np.integer | np.floating | np.bool_):
        label = label.item()
    if isinstance(label, str | int | None) or (isinstance(label, float) and math.isfinite(label)):
        return label
    raise TypeError(
        f"The mode label {label!r} cannot be saved: a file holds text, finite numbers and tuples "
        f"of them, but it is a {type(label).__name__}. Give the MarkovChain such labels."
    )


def _label(stored: Any) -> Any:
    return tuple(map(_label, stored)) if isinstance(stored, list) else stored
