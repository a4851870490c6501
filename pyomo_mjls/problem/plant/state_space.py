"""Reading the state-space models of python-control and SciPy, without importing either.

A `System` can be made from one model (A, B, C, D) for each mode. Models in continuous time are
sampled with a zero-order hold. python-control labels states, inputs and outputs, and each model is
permuted to one common order of those labels. The inputs are then split into the controls u, the
disturbances d and the noise e of

    x⁺ = A x + B u + Bd d + Bs e        y = C x + Dd d + Ds e.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from scipy.linalg import expm

from pyomo_mjls.problem.reading.arrays import real_array, real_number
from pyomo_mjls.problem.reading.labels import Labels, in_mode_order
from pyomo_mjls.problem.reading.matching import matching_order, python_scalar
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import SAME_VALUE
from pyomo_mjls.support.warnings import warn

_AXES = {
    "A": ("state", "state"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
}
"""What the rows and the columns of each matrix stand for."""


def system_arguments(
    models: Any,
    labels: Labels,
    dt: float | None,
    disturbances: Any,
    noise: Any,
    others: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the keyword arguments of `System` that the models determine: matrices and names.

    ``labels`` are those of the modes. ``disturbances`` and ``noise`` list inputs by label or
    position. ``others`` are the user's further arguments: if its ``state_names`` or the like are
    the models' own labels in another order, that order is used.
    """
    named = _named_models(models, labels)
    step = _sampling_step(named, dt)
    first = next(iter(named.values()))
    # The labels in the order to which every model is permuted.
    wanted = {axis: _common_labels(named, axis) for axis in ("state", "input", "output")}
    for axis in ("state", "output"):
        wanted[axis] = _in_order_of(others.get(f"{axis}_names"), wanted[axis], wanted[axis])
    sampled = [
        _discrete_matrices(name, model, first, wanted, step) for name, model in named.items()
    ]
    A, B, C, D = (np.stack(matrices) for matrices in zip(*sampled, strict=True))

    # d, e and u are the columns of B and D that have each role.
    count = B.shape[-1]
    d = _input_positions("disturbances", disturbances, wanted["input"], count)
    e = _input_positions("noise", noise, wanted["input"], count)
    if len({*d, *e}) < len(d) + len(e):
        raise ValueError(f"An input may have one role only, but disturbances is {d} and noise {e}.")
    u = [i for i in range(count) if i not in d and i not in e]
    if inputs := wanted["input"]:
        u = _in_order_of(others.get("input_names"), [inputs[i] for i in u], u)
        d = _in_order_of(others.get("disturbance_names"), [inputs[i] for i in d], d)
    for name, feedthrough in zip(named, D, strict=False):
        if feedthrough[:, u].any():
            raise ValueError(
                f"D of {name} must be zero in the columns of the controls, {u}, since u_t is "
                "chosen after y_t is seen. Set it to zero and subtract D u from the measurements, "
                "or list those inputs under disturbances or noise."
            )

    arguments: dict[str, Any] = {"A": A, "B": B[..., u], "C": C}
    if d:
        arguments |= {"Bd": B[..., d], "Dd": D[..., d]}
    if e:
        arguments |= {"Bs": B[..., e], "Ds": D[..., e]}
    names = {axis: None if _are_automatic(found) else found for axis, found in wanted.items()}
    if names["input"]:
        arguments["input_names"] = [inputs[i] for i in u]
        arguments["disturbance_names"] = [inputs[i] for i in d] or None
    return arguments | {"state_names": names["state"], "output_names": names["output"]}


def _named_models(models: Any, labels: Labels) -> dict[str, Any]:
    """Return the models in the order of the modes, under the names that errors give them.

    A single model stands for all modes, and is returned once.
    """
    if isinstance(models, Mapping):
        models = in_mode_order("models", models, labels)
    if not isinstance(models, list | tuple):
        named = {"the model": models}
    elif len(models) == len(labels):
        named = {f"the model of mode {key!r}": m for key, m in zip(labels, models, strict=True)}
    else:
        raise ValueError(
            f"models must hold one model for each of the {len(labels)} modes of chain, but holds "
            f"{len(models)}."
        )
    for name, model in named.items():
        if not all(hasattr(model, attribute) for attribute in (*_AXES, "dt")):
            raise TypeError(
                f"models must be StateSpace objects, but {name} is a {type(model).__name__}. "
                "Convert it with control.ss(model)."
            )
    return named


def _sampling_step(models: Mapping[str, Any], dt: float | None) -> float | None:
    """Return ``dt``, checked against the models that are already discrete.

    It may be None only if no model needs sampling.
    """
    step = None if dt is None else real_number("dt", dt)
    if step is not None and step <= 0:
        raise ValueError(f"dt must be positive, but is {step:g}.")
    common = step
    for name, model in models.items():
        # In SciPy, dt = None is continuous time. In python-control, whose models have `isctime`, it
        # is an unspecified timebase, and continuous time is dt = 0.
        if model.dt is None and hasattr(model, "isctime"):
            cause = f"The timebase of {name} is unspecified: its dt is None."
            remedy = "Build it with dt=0 for continuous time, or with its step for discrete time."
            if step is None:
                raise ValueError(f"{cause} {remedy}")
            warn(f"{cause} It is taken to be in continuous time, and sampled. {remedy}")
        if not model.dt and step is None:
            raise ValueError(f"dt is needed to sample {name}, which is in continuous time.")
        if model.dt and model.dt is not True:  # True is discrete time with an unstated step
            common = common or model.dt
            if not np.isclose(model.dt, common, rtol=SAME_VALUE, atol=0):
                raise ValueError(
                    f"All models must have the step dt = {common:g}, but {name} has "
                    f"{model.dt:g}. Sample them at one rate."
                )
    return step


def _labels(model: Any, axis: str) -> list[str]:
    """Return a model's labels for "state", "input" or "output". SciPy's models have none."""
    return list(getattr(model, f"{axis}_labels", ()))


def _are_automatic(labels: list[str]) -> bool:
    """Say whether labels are python-control's defaults, such as x[0], or there are none."""
    return all(re.fullmatch(r"[xuy]\[\d+\]", label) for label in labels)


def _common_labels(models: Mapping[str, Any], axis: str) -> list[str]:
    """Return the labels of the first model that has its own, or else of the first model."""
    found = {name: _labels(model, axis) for name, model in models.items()}
    labelled = [labels for labels in found.values() if not _are_automatic(labels)]
    unlabelled = [name for name, labels in found.items() if _are_automatic(labels)]
    if unlabelled and any(_unnumbered(labels) != _unnumbered(labelled[0]) for labels in labelled):
        warn(
            f"The models label their {axis}s in different orders, and those of {unlabelled[0]} "
            f"have no labels. They are taken to be {labelled[0]}. Label them too."
        )
    return next(iter([*labelled, *found.values()]))


def _unnumbered(labels: list[str]) -> list[str]:
    """Drop the n of sys[n], which python-control gives to the unnamed parts of a connection."""
    return [re.sub(r"sys\[\d+\]", "sys", label) for label in labels]


def _label_order(name: str, axis: str, found: list[str], wanted: list[str]) -> list[int] | None:
    """Return where a model has each wanted label, or None if it is read by position."""
    order = matching_order(found, wanted) or matching_order(_unnumbered(found), _unnumbered(wanted))
    if order or _are_automatic(found) or _unnumbered(found) == _unnumbered(wanted):
        return order
    raise ValueError(
        f"The {axis}s of {name} must have the labels of the other models, {wanted}, but have "
        f"{found}. Give all models the same ones, with control.ss(model, {axis}s=...)."
    )


def _in_order_of(names: Any, labels: list[str], items: list[Any]) -> list[Any]:
    """Return ``items``, which have these ``labels``, permuted to the order of ``names``.

    They stay in their order unless the names are a permutation of the labels.
    """
    order = matching_order(labels, list(names)) if isinstance(names, Collection) else None
    return [items[i] for i in order] if order else items


def _discrete_matrices(
    name: str, model: Any, first: Any, wanted: Mapping[str, list[str]], step: float | None
) -> list[Array]:
    """Return A, B, C and D in discrete time, in the order of the wanted labels.

    They must have the shapes of the model ``first``.
    """
    matrices = []
    for letter, axes in _AXES.items():
        matrix = real_array(f"{letter} of {name}", getattr(model, letter))
        if matrix.shape != (expected := np.shape(getattr(first, letter))):
            raise ValueError(
                f"{letter} of {name} must have the first model's shape {expected}, but has shape "
                f"{matrix.shape}."
            )
        for position, axis in enumerate(axes):
            if order := _label_order(name, axis, _labels(model, axis), wanted[axis]):
                matrix = matrix.take(order, axis=position)
        matrices.append(matrix)
    if not model.dt and step is not None:
        # Zero-order hold: the top rows of exp(step · [[A, B], [0, 0]]) are the sampled [A, B].
        A, B = matrices[:2]
        generator = np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], sum(B.shape)))])
        matrices[:2] = np.hsplit(expm(step * generator)[: len(A)], [len(A)])
    return matrices


def _input_positions(name: str, chosen: Any, labels: list[str], count: int) -> list[int]:
    """Return the positions among ``count`` inputs of those chosen, by label or by position."""
    chosen = python_scalar(chosen)
    if isinstance(chosen, str) or not isinstance(chosen, Iterable):
        chosen = [] if chosen is None else [chosen]
    result = []
    for item in map(python_scalar, chosen):
        if item in labels:
            result.append(labels.index(item))
        elif type(item) is int and -count <= item < count:
            result.append(item % count)
        else:
            raise ValueError(
                f"{name} must list inputs by position, 0 to {count - 1}, or by a label in "
                f"{labels}, but lists {item!r}."
            )
    return result
