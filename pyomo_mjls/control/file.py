"""The controller file, which docs/file-format.md specifies."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mjls.problem import Baseline, MarkovChain, System, Uncertainty
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.support.files import write_atomically

if TYPE_CHECKING:
    from pyomo_mjls.control.controller import Controller

FORMAT = "pyomo-mjls controller"
VERSION = 1

_ARRAYS = ("A", "B", "C", "Bd", "Bs", "Dd", "Ds", "drift", "x0", "x0_cov")
_NAMES = ("state_names", "input_names", "output_names", "disturbance_names")


def save(controller: Controller, path: str | os.PathLike[str]) -> None:
    """Write a controller to a file."""
    document = {"format": FORMAT, "version": VERSION, **_content(controller)}
    write_atomically(path, _text(document | {"checksum": _checksum(document)}) + "\n")


def load(kind: type[Controller], path: str | os.PathLike[str]) -> Controller:
    """Read a controller from a file."""
    data = Path(path).read_bytes()

    def damaged(cause: str) -> ValueError:
        return ValueError(
            f"The controller file '{path}' is damaged: {cause}. Restore it from a copy, or save "
            "the controller again."
        )

    try:
        # Given bytes, json recognises UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise damaged(f"it is not JSON ({error})" if data.strip() else "it is empty") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(
            f'\'{path}\' is not a controller file: it lacks "format": "{FORMAT}". '
            "Pass a file that Controller.save wrote."
        )
    version = document.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise ValueError(
            f"The controller file '{path}' has format version {version}, which is newer than the "
            f"{VERSION} that this release reads. Upgrade with: pip install --upgrade pyomo-mjls"
        )
    if version != VERSION:
        raise damaged(f"its version is {version!r}, not {VERSION}")
    if document.pop("checksum", None) != _checksum(document):
        raise damaged("its content does not match its checksum, so it was changed after saving")
    try:
        return _controller(kind, document)
    except KeyError as error:
        raise damaged(f"it lacks the entry {error}") from error
    except (AttributeError, IndexError, OverflowError, TypeError, ValueError) as error:
        raise damaged(str(error).rstrip(".")) from error


def _content(controller: Controller) -> dict[str, Any]:
    system, uncertainty, copy = controller.system, controller.uncertainty, controller._copy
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


def _controller(kind: type[Controller], document: dict[str, Any]) -> Controller:
    entry = document["uncertainty"]
    factors = tuple(map(_array, entry["factors"]))
    return kind(
        _system(document["system"], _chain(document["chain"])),
        {(item["time"], tuple(item["window"])): _array(item) for item in document["gains"]},
        memory=document["memory"],
        uncertainty=Uncertainty(_array(entry["centre"]), _array(entry["basis"]), factors),
        baseline=Baseline(*(_array(document["baseline"][key]) for key in ("feedback", "observer"))),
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


def _checksum(document: dict[str, Any]) -> str:
    """Digest the values, whatever the spacing, the order of keys and the spelling of numbers."""

    def bits(number: str) -> str:
        return np.array(float(number) + 0.0, dtype=">f8").tobytes().hex()  # -0 counts as 0

    values = json.loads(json.dumps(document), parse_int=bits, parse_float=bits)
    text = json.dumps(values, sort_keys=True, separators=(",", ":"))
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()


def _text(value: Any, indent: str = "") -> str:
    """Return JSON with one line for each array. It is ASCII, so no code page can garble it."""
    inner = indent + "  "
    if isinstance(value, dict) and "shape" not in value:
        lines = [f'{inner}"{key}": {_text(item, inner)}' for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _text(item) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
