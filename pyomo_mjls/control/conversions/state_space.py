"""A controller with constant gains as linear systems, one for each window."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.problem.policies.computable import computing_lags
from pyomo_mjls.problem.policies.information import Window
from pyomo_mjls.problem.reading.arrays import Array, real_number
from pyomo_mjls.problem.reading.labels import Names


class StateSpaces(dict[tuple[Any, ...], Any]):
    """A python-control ``StateSpace`` for each window, a tuple of modes or reports.

    The inputs are the plant's outputs, and the output is the plant's input. All models share one
    state: at each step, apply that of the present window. If the controller has offsets, the last
    state is the constant ``one``.

    Attributes
    ----------
    initial_state : array
        The state at time 0. Until a whole window is known, use any that ends with what is known.
        The difference from a `Run` that this makes dies out in the closed loop.
    """

    initial_state: Array


def to_state_space(law: ControlLaw, dt: Any) -> StateSpaces:
    """Return the models of a controller that runs for ever."""
    plant, information = law.system, law.information
    if not information.for_ever:
        raise ValueError(
            "Only a controller with constant gains is a set of state-space models, but this one "
            f"has the horizon {plant.horizon}. Use output_feedback(), or design with math.inf."
        )
    if dt is not True and not (dt := real_number("dt", dt)) > 0:
        raise ValueError(f"dt must be the positive length of a step, or True, but is {dt:g}.")
    _require_only_the_window(law)
    control = _import_control()

    k = 0 if information.is_blind else information.mode_delay
    names = [
        *(f"estimate of {name}" for name in plant.state_names),
        *_lagged(
            "purified ", plant.output_names, range(len(information.outputs_read(0)) - 1, k, -1)
        ),
        *_lagged("", plant.output_names, range(k, 0, -1)),
        *_lagged("input ", plant.input_names, range(k, 0, -1)),
    ]
    n, models = len(names), StateSpaces()
    maps = {window: _step(law, window, n, k) for window in law.tree.windows(0)}
    if any(np.delete(matrix[:, n], n).any() for matrix in maps.values()):
        names.append("one")
    states = np.arange(len(names))
    for window, matrix in maps.items():
        (A, B), (C, D) = (np.hsplit(rows, [n + 1]) for rows in np.vsplit(matrix, [n + 1]))
        models[tuple(information.labels[i] for i in window)] = control.ss(
            *(A[np.ix_(states, states)], B[states], C[:, states], D, dt),
            states=_signal_names(names),
            inputs=_signal_names(plant.output_names),
            outputs=_signal_names(plant.input_names),
        )
    copy, waiting = law.model_copy, np.zeros(k * (plant.n_y + plant.n_u))
    earlier = np.resize(copy.earlier, n - plant.n_x - len(waiting))
    models.initial_state = np.concatenate([copy.offsets.start, earlier, waiting, [1.0]])[states]
    return models


def _step(law: ControlLaw, window: Window, n: int, k: int) -> Array:
    """Return [[A, B], [C, D]] for the state (x̂_{t-k}, older v, the last k of y and of u, 1)."""
    plant, copy, reports = law.system, law.model_copy, law.information.reports
    n_x, n_y, n_u = plant.n_x, plant.n_y, plant.n_u
    older = n - n_x - k * (n_y + n_u)
    cuts = np.cumsum([n_x, older, *[n_y] * k, *[n_u] * k, 1])
    estimate, past, *recent, one, now = np.hsplit(np.eye(n + 1 + n_y), cuts)
    ys, us = [*recent[:k], now], recent[k:]
    mode = next(i for i in law.tree.modes(0) if window[-1:] in ((), (reports[i],)))

    estimates, purified = [estimate], [past]
    for age, y in enumerate(ys):
        purified.append(y - copy.output(0, mode, estimates[-1], one))
        if age == k:
            read = _latest(np.hstack(purified), len(law.information.outputs_read(0)) * n_y)
            us.append(law.input(0, window, mode, estimates[-1], [one, read]))
        estimates.append(copy.advance(0, mode, estimates[-1], us[age], purified[-1], one))
    kept = _latest(np.hstack(purified[:2]), older)
    return np.hstack([estimates[1], kept, *ys[1:], *us[1:], one, us[-1]]).T


def _require_only_the_window(law: ControlLaw) -> None:
    """Raise if the model copy needs what the chain lets one deduce from other reports."""
    occurs = np.isin(np.arange(law.system.chain.n_modes), law.tree.modes(0))
    of_v, of_baseline = computing_lags(
        law.model_copy, law.information, possible=np.outer(occurs, occurs)
    )
    if of_baseline.steps.any() or (of_v.steps > law.lags.steps).any():
        raise ValueError(
            "This controller deduces hidden modes from the transitions that the chain rules out, "
            "so one linear model for each window cannot describe it. Run it with start()."
        )


def _latest(columns: Array, count: int) -> Array:
    return columns[:, columns.shape[1] - count :]


def _lagged(prefix: str, names: Names, ages: range) -> list[str]:
    return [f"{prefix}{name} at t-{age}" for age in ages for name in names]


def _signal_names(names: Iterable[str]) -> list[str]:
    """python-control keeps the dot for joining the names of a system and a signal."""
    return [name.replace(".", "_") for name in names]


def _import_control() -> Any:
    try:
        import control
    except ImportError as error:
        raise ImportError(
            "to_state_space() needs python-control. Run: pip install control"
        ) from error
    return control
