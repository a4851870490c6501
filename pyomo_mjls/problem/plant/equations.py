"""From equations by name to the arguments of a `System`.

`rules.py` calls the user's rules, and sorts their terms into matrices. Here those get their rows
and columns. A variable v that is read k steps late adds the states v[t-1]..v[t-k], after the user's
own. They form a shift register: at each step the first takes v, and each other the one before it.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from pyomo_mjls.problem.plant.dynamics import BY_TIME_AND_MODE, MATRICES, MULTIPLIED, NAMES
from pyomo_mjls.problem.plant.rules import Rule, tabulate
from pyomo_mjls.problem.plant.terms import Now, Variable
from pyomo_mjls.problem.reading.arrays import psd_matrix
from pyomo_mjls.problem.reading.containers.tables import column
from pyomo_mjls.problem.reading.entries import symbolic_array
from pyomo_mjls.problem.reading.labels import TIME, Names, aligned, aligned_square, distinct
from pyomo_mjls.problem.reading.schedules import Schedule

STATED_BY_EQUATIONS = frozenset({*BY_TIME_AND_MODE, *NAMES.values(), "x0"})
"""The arguments of `System` that cannot be given beside equations."""

_AXES = (
    MATRICES
    | {name: (*MATRICES[like], "e") for name, like in MULTIPLIED.items()}
    | {"drift": ("x",)}
)
"""What runs along each axis of each array, after the time and the mode."""

_SHIFTS = {"x": "A", "u": "B", "d": "Bd", "e": "Bs"}
"""The matrix by which a state takes the value of a variable."""


def equation_arguments(
    schedule: Schedule,
    *,
    step: Rule,
    outputs: Rule | None,
    states: Any,
    inputs: Any,
    disturbances: Any,
    noises: Any,
    history: Any,
    x0_cov: Any,
) -> tuple[dict[str, Any], Names]:
    """Return the arguments of `System` for those of `from_equations`, and the noises' names."""
    first_values = _by_name("states", states, "its first value, as in {'stock': 10}")
    if not first_values:
        raise ValueError("states must name at least one state, but is empty.")
    letters = _letters(list(first_values), inputs, disturbances, noises)
    delays = dict.fromkeys(letters, 0)
    now = Now(letters, delays)
    _, tables = tabulate("step", step, list(first_values), now, schedule)
    axes: dict[str, list[Any]] = {
        letter: [Variable(letter, name) for name in letters if letters[name] == letter]
        for letter in "xude"
    }
    if outputs is not None:
        measured, output_tables = tabulate("outputs", outputs, None, now, schedule)
        axes["y"] = list(measured)
        tables |= output_tables

    delays = {name: delay for name, delay in delays.items() if delay}
    added = [Variable(letters[v], v, k) for v in delays for k in range(1, delays[v] + 1)]
    axes["x"] += added
    positions = {variable: i for letter in "xude" for i, variable in enumerate(axes[letter])}
    arguments: dict[str, Any] = {}
    for name, table in tables.items():
        shape = tuple(len(axes[letter]) for letter in _AXES[name])
        if all(shape) and (name not in MULTIPLIED or table.choice.any()):
            arguments[name] = table.array(shape, positions)
    for variable in added:
        source = variable._replace(delay=variable.delay - 1)
        arguments[_SHIFTS[source.axis]][..., positions[variable], positions[source]] = 1.0

    for letter, keyword in NAMES.items():
        arguments[keyword] = list(map(str, axes.get(letter, ()))) or None
    arguments["x0"] = [_first_value(name, value) for name, value in first_values.items()]
    arguments["x0"] += _earlier_values(history, delays)
    if x0_cov is not None:  # the earlier values are known
        names = arguments["state_names"][: len(first_values)]
        own = psd_matrix("x0_cov", aligned_square("x0_cov", column(x0_cov), names), len(names))
        arguments["x0_cov"] = np.pad(own, (0, len(added)))
    return arguments, tuple(map(str, axes["e"]))


def _by_name(name: str, given: Any, what: str) -> dict[Hashable, Any]:
    """Return a dict, a pandas Series or an indexed Pyomo component as a dict."""
    if not hasattr(given, "items"):
        raise TypeError(
            f"{name} must map each name to {what}, but is the {type(given).__name__} {given!s:.60}."
        )
    items = list(given.items())
    keys = distinct(f"The names in {name}", [key for key, _ in items])
    return {key: value for key, (_, value) in zip(keys, items, strict=True)}


def _letters(states: Any, inputs: Any, disturbances: Any, noises: Any) -> dict[Hashable, str]:
    """Return whether each name is that of a state "x", or of a "u", a "d" or an "e"."""
    given = {"states": states, "inputs": inputs, "disturbances": disturbances, "noises": noises}
    letters: dict[Hashable, str] = {}
    keywords = dict(zip("xude", given, strict=True))
    for letter, keyword in keywords.items():
        names = given[keyword]
        if isinstance(names, Mapping):
            raise TypeError(
                f"{keyword} must list names alone, but is a dict, whose values would be lost. Give "
                "a law as noise=, a range as a Box, and limits as a RobustBound."
            )
        for name in distinct(keyword, [names] if isinstance(names, str) else names):
            if name in letters:
                raise ValueError(
                    f"{name!r} is among both the {keywords[letters[name]]} and the {keyword}, so "
                    "an equation could not tell them apart. Rename one of the two."
                )
            letters[name] = letter
    return letters


def _first_value(name: Hashable, value: Any) -> Any:
    array = symbolic_array(f"states[{name!r}]", value)
    if array.size != 1:
        raise ValueError(
            f"states[{name!r}] must be one number or expression, but has shape {array.shape}. Give "
            "each entry of a vector a name of its own."
        )
    return array.item()


def _earlier_values(history: Any, delays: Mapping[Hashable, int]) -> list[Any]:
    """Return the first values of the added states, which for each variable are the latest first."""
    history = {} if history is None else _by_name("history", history, "its earlier values")
    if unread := [name for name in history if name not in delays]:
        raise ValueError(
            f"history has values for {unread[0]!r}, but the equations read earlier values only of "
            f"{list(delays)}. Leave it out, or read it by now.earlier({unread[0]!r}, steps)."
        )
    values = []
    for name, delay in delays.items():
        argument = f"history[{name!r}]"
        given = symbolic_array(argument, aligned(argument, history.get(name, 0.0), TIME))
        if given.shape not in ((), (delay,)):
            raise ValueError(
                f"{argument} must list {delay} values, oldest first, since the equations go back "
                f"so many steps, but has shape {given.shape}. One number serves for all."
            )
        values += np.broadcast_to(given, delay)[::-1].tolist()
    return values
