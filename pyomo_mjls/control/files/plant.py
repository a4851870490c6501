"""What every controller file holds: the chain and the system, with their arrays and labels.

Each pair of functions ``stored_`` and ``restored_`` are inverses, exact to the bit.
"""

from __future__ import annotations

import dataclasses
import math
import uuid
from typing import Any

import numpy as np

from pyomo_mjls.control.files.sizes import check_histories, check_matrices
from pyomo_mjls.problem import MarkovChain, System
from pyomo_mjls.problem.plant.dynamics import MULTIPLIED, NAMES
from pyomo_mjls.problem.plant.noise import Noise, Samples, Uniform
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.problem.reading.labels import Labels
from pyomo_mjls.problem.reading.matching import DefaultName, python_scalar
from pyomo_mjls.problem.reading.schedules import compressed
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.support.linalg import Array, Indices

# The attributes that are stored under their own names, of the system (two lists) and of the chain.
# Their order is that of the file.
_ARRAYS = ("A", "B", "C", "Bd", "Bs", "Dd", "Ds", "drift", "x0", "x0_cov")
_CHAIN = ("transition", "initial", "radius")
_LAWS: dict[str, type[Uniform | Samples]] = {law.saved_as: law for law in (Uniform, Samples)}


def stored_plant(system: System) -> dict[str, Any]:
    """Return the entries "chain" and "system". A_noise and B_noise are left out if they are 0.

    The system is stored as it was stated, with its `Noise` if it has one.
    """
    system = system.stated
    multiplied = {name: compressed(getattr(system, name)) for name in MULTIPLIED}
    return {
        "chain": {
            "labels": stored_labels(system.chain.labels),
            **{name: stored_array(getattr(system.chain, name)) for name in _CHAIN},
        },
        "system": {
            "id": str(system.layout.token),
            **system.layout.timeline.keywords,
            "horizon": stored_count(system.horizon),
            **{name: list(getattr(system, name)) for name in NAMES.values()},
            **{name: stored_array(getattr(system, name)) for name in _ARRAYS},
            **{name: stored_array(array) for name, array in multiplied.items() if array.any()},
            **({} if system.noise is None else {"noise": _stored_noise(system.noise)}),
        },
    }


def restored_plant(document: dict[str, Any]) -> System:
    """Return the system of a file, with its chain, in the standard form that controllers hold."""
    entry = document["system"]
    n_stages = Timeline.read(restored_count(entry["horizon"]), entry.get("period")).n_stages
    chain = _restored_chain(document["chain"], n_stages)
    check_matrices(entry, n_stages, chain.n_modes)
    system = _restored_system(entry, chain)
    check_histories(document, system)
    return system.standardised


def _stored_noise(noise: Noise) -> dict[str, Any]:
    arrays = {name: stored_array(getattr(noise, name)) for name in noise.arrays}
    return {"law": noise.saved_as, **arrays}


def _restored_noise(entry: dict[str, Any]) -> Noise:
    if (law := _LAWS.get(entry["law"])) is None:
        raise ValueError(f"the noise's law must be one of {list(_LAWS)}, but is {entry['law']!r}")
    return law.read(*(restored_array(entry[name]) for name in law.arrays))


# The constructors check the data, but they also round it afresh: they normalise probabilities and
# repair a covariance. Putting the saved numbers back keeps every bit.


def _restored_chain(entry: dict[str, Any], n_stages: int) -> MarkovChain:
    """Return the Markov chain, with its probabilities as they were saved."""
    arrays = {name: restored_array(entry[name]) for name in _CHAIN if name in entry}
    chain = MarkovChain(**arrays, labels=[restored_label(label) for label in entry["labels"]])
    for name, array in arrays.items():
        if array.shape != (shape := getattr(chain, name).shape):
            raise ValueError(f"the chain's {name} must have shape {shape}, but has {array.shape}")
    saved = {name: array.clip(min=0) for name, array in arrays.items()}
    return chain.unchecked_copy(**saved, is_cyclic=saved["transition"].shape[:-2] == (n_stages,))


def _restored_system(entry: dict[str, Any], chain: MarkovChain) -> System:
    """Return the system, with its covariance and its identity as they were saved."""
    arrays = {name: restored_array(entry[name]) for name in _ARRAYS}
    arrays |= {name: restored_array(entry[name]) for name in MULTIPLIED if name in entry}
    given: dict[str, Any] = {
        name: _restored_names(entry[name]) for name in NAMES.values() if entry[name]
    }
    # An empty array stands for one left out, except that an empty C means "no outputs".
    given |= {name: array for name, array in arrays.items() if array.size or name == "C"}
    given |= {name: entry[name] for name in ("period", "discount") if name in entry}
    if "noise" in entry:
        given["noise"] = _restored_noise(entry["noise"])
    system = System(chain=chain, horizon=restored_count(entry["horizon"]), **given)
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


def stored_array(array: Array | Indices) -> dict[str, Any]:
    """Return an array as its shape and its values, row by row."""
    return {"shape": list(array.shape), "values": array.ravel().tolist()}


def restored_array(entry: dict[str, Any]) -> Array:
    return np.array(entry["values"], dtype=float).reshape([int(size) for size in entry["shape"]])


def stored_count(count: float) -> float | None:
    """Return a horizon or a delay, with None for infinity, which JSON lacks."""
    return None if count == math.inf else count


def restored_count(stored: Any) -> Any:
    return math.inf if stored is None else stored


def stored_labels(labels: Labels) -> list[Any]:
    """Return the labels of modes or reports, or raise if distinct ones would be restored as one."""
    stored = [_stored_label(label) for label in labels]
    if len(set(map(restored_label, stored))) < len(set(labels)):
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


def restored_label(stored: Any) -> Any:
    return tuple(map(restored_label, stored)) if isinstance(stored, list) else stored


def stored_keys(keys: frozenset[Key]) -> list[list[Any]]:
    """Return some pairs (time, window of modes) as lists, in order."""
    return [[t, list(window)] for t, window in sorted(keys)]


def restored_keys(entry: list[list[Any]]) -> frozenset[Key]:
    """Return the pairs that `stored_keys` wrote."""
    return frozenset((int(t), tuple(map(int, window))) for t, window in entry)
