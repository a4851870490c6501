"""A controller for an infinite horizon as a switched linear system from y to u, for python-control.

Its gains are constant in time, and depend on the *window* of the latest reported modes. So there is
one model (A, B, C, D) for each window. A *report* is what the controller is told of a mode, and may
be the same for several. If reports come k steps late, the state x̂ of the controller's copy of the
plant can be advanced only to time t - k. An affine policy's state is therefore

    (1, x̂_{t-k}, the purified outputs before t - k that are still read, y_{t-k..t-1}, u_{t-k..t-1})
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.control.recursion import FilterRecursion, Law, Recursion
from pyomo_mjls.control.state_feedback.law import StateFeedbackLaw, known_modes
from pyomo_mjls.policies.state_feedback.filter_step import shared_noises
from pyomo_mjls.problem.policies.computable import computing_lags
from pyomo_mjls.problem.policies.information import Window
from pyomo_mjls.problem.reading.arrays import real_number
from pyomo_mjls.support.linalg import Array


class StateSpaces(dict[tuple[Any, ...], Any]):
    """A python-control ``StateSpace`` for each window, a tuple of modes or reports.

    The inputs are the plant's outputs, and the output is the plant's input. All models share one
    state: at each step, apply that of the present window. If the controller has offsets, the first
    state is the constant ``one``.

    Attributes
    ----------
    initial_state : array
        The state at time 0. In the first steps, before a whole window is known, use any window
        that ends with the modes known so far. The inputs then differ from those of a `Run`, but
        the difference dies out in the closed loop.
    """

    initial_state: Array


class _Realisation(NamedTuple):
    """The names of the states, [[A, B], [C, D]] for each window, and the state at time 0."""

    names: list[str]
    maps: dict[Window, Array]
    initial_state: Array


def to_state_space(law: Law, dt: Any) -> StateSpaces:
    """Return the models of a controller with an infinite horizon. `dt` is the length of a step."""
    plant = law.system
    law.timeline.require(
        endless=True,
        otherwise="Only a controller with constant gains is a set of state-space models, but this "
        f"one has the horizon {plant.horizon}. Use output_feedback(), or design with math.inf.",
    )
    if plant.period > 1 or law.cells:
        cause = f"period={plant.period}" if plant.period > 1 else "cells"
        raise ValueError(
            "Only a controller whose gains switch on the modes alone is a set of state-space "
            f"models, but this one has {cause}. Run it with start(), or save it."
        )
    if dt is not True and not (dt := real_number("dt", dt)) > 0:
        raise ValueError(f"dt must be the positive length of a step, or True, but is {dt:g}.")
    realisation = _filtered(law) if isinstance(law, StateFeedbackLaw) else _purified(law)
    names, maps, initial_state = realisation
    try:
        import control
    except ImportError as error:
        raise ImportError(
            "to_state_space() needs python-control. Run: pip install control"
        ) from error

    n = len(names)
    models = StateSpaces()
    # The constant state is dropped if nothing reads it.
    kept = slice(0 if any(matrix[1:, 0].any() for matrix in maps.values()) else 1, n)
    for window, matrix in maps.items():
        models[tuple(law.information.labels[i] for i in window)] = control.ss(
            *(matrix[kept, kept], matrix[kept, n:], matrix[n:, kept], matrix[n:, n:], dt),
            states=_signal_names(names[kept]),
            inputs=_signal_names(plant.output_names),
            outputs=_signal_names(plant.input_names),
        )
    models.initial_state = initial_state[kept]
    return models


def _filtered(law: StateFeedbackLaw) -> _Realisation:
    """Return a state feedback's models.

    Their state is (1, x̄_t), with the filter's prediction x̄. If modes come a step late, it is
    (1, z_{t-1}, u_{t-1}), from whose estimate z the window's mode gives that prediction.
    """
    plant = law.system
    if law.mode_delay and plant.discount is not None:
        raise ValueError(
            "Only a controller whose gains switch on the modes alone is a set of state-space "
            "models, but with a discount and mode_delay=1 this one has other gains at time 0. Run "
            "it with start(), or save it."
        )
    recursion = FilterRecursion(law)
    n_z = law.feedback.shape[-1]
    estimated = [*plant.state_names, *(f"e{k}" for k in shared_noises(plant))]
    names = ["one", *(f"prediction of {name}" for name in plant.state_names)]
    if law.mode_delay:
        last = range(1, 2)
        names[1:] = _lagged("estimate of ", estimated, last)
        names += _lagged("input ", plant.input_names, last)
    state, y = np.hsplit(np.eye(len(names) + plant.n_y), [len(names)])
    maps: dict[Window, Array] = {}
    for mode in known_modes(law, 0).tolist():
        window = (mode,)
        if law.mode_delay:
            one, z, u = np.hsplit(state, [1, 1 + n_z])
            present = recursion.predict(0, mode, one, z, u)
            u = recursion.input(0, window, mode, present, y)
            following = [one, recursion.estimate(0, window, mode, np.hstack([present, y])), u]
        else:
            u = recursion.input(0, window, mode, state, y)
            following = [recursion.advance(0, window, mode, state, y, u)]
        maps[window] = np.hstack([*following, u]).T
    return _Realisation(names, maps, np.pad(recursion.start, (0, len(names) - 1 - plant.n_x)))


def _purified(law: ControlLaw) -> _Realisation:
    """Return an affine policy's models."""
    _require_only_the_window(law)
    plant = law.system
    information = law.information
    recursion = Recursion.of(law)
    k = 0 if information.is_blind else information.mode_delay  # if blind, no report ever comes
    # How long ago each purified output in the state of time t - k was measured.
    ages = range(k + len(information.outputs_read(0)) - 1, k, -1)
    names = [
        "one",
        *(f"estimate of {name}" for name in plant.state_names),
        *_lagged("purified ", plant.output_names, ages),
        *_lagged("output ", plant.output_names, range(k, 0, -1)),
        *_lagged("input ", plant.input_names, range(k, 0, -1)),
    ]
    maps = {window: _step(law, recursion, window, k) for window in law.tree.windows(0)}
    copy = law.model_copy
    # The k steps before time 0 are filled with the output that the copy expects, and no input.
    # That is its prediction in the likeliest first mode, plus `earlier`, the v_i for i < 0.
    expected = copy.output(0, int(plant.chain.initial.argmax()), copy.offsets.start) + copy.earlier
    waiting = np.concatenate([np.tile(expected, k), np.zeros(k * plant.n_u)])
    return _Realisation(names, maps, np.append(recursion.start, waiting))


def _step(law: ControlLaw, recursion: Recursion, window: Window, k: int) -> Array:
    """Return [[A, B], [C, D]] for one window: the map from (state, y_t) to (next state, u_t)."""
    sizes = [len(recursion.start), *[law.system.n_y] * k, *[law.system.n_u] * k]
    # Each quantity is a block of columns of the identity, so the steps below yield matrices.
    state, *recent, now = np.hsplit(np.eye(sum(sizes) + law.system.n_y), np.cumsum(sizes))
    ys = [*recent[:k], now]
    us = recent[k:]
    present = state
    # Take any mode that fits the latest report. In each of the steps from t - k to t, what the
    # gains read is the same for all such modes. The time argument is 0, as all times are alike.
    mode = next(i for i in law.tree.modes(0) if window[-1:] in ((), (law.information.reports[i],)))
    # u_t needs the state at time t, but the state that is kept moves only one step, to t - k + 1.
    for y, u in zip(ys, us, strict=False):
        present = recursion.advance(0, window, mode, present, y, u)
    us.append(recursion.input(0, window, mode, present, now))
    following = recursion.advance(0, window, mode, state, ys[0], us[0])
    return np.hstack([following, *ys[1:], *us[1:], us[-1]]).T


def _require_only_the_window(law: ControlLaw) -> None:
    """Raise if the model copy needs modes that can only be deduced from reports outside the window.

    The test allows every transition between the modes that occur, which leaves nothing to deduce.
    The fixed feedback F x̂ must then still be computable at once, and each purified output as early
    as under the true chain. A *lag* is the number of steps until a value can be computed.
    """
    occurs = np.isin(np.arange(law.system.chain.n_modes), law.tree.modes(0))
    of_v, of_baseline = computing_lags(
        law.model_copy, law.information, possible=np.outer(occurs, occurs)
    )
    if of_baseline.steps.any() or (of_v.steps > law.lags.steps).any():
        raise ValueError(
            "This controller deduces hidden modes from the transitions that the chain rules out, "
            "so one linear model for each window cannot describe it. Run it with start()."
        )


def _lagged(prefix: str, names: Sequence[str], ages: range) -> list[str]:
    """Return names such as "output y0 at t-2", for each age and then each name."""
    return [f"{prefix}{name} at t-{age}" for age in ages for name in names]


def _signal_names(names: Sequence[str]) -> list[str]:
    """Return names without dots, which python-control keeps for joining a system and a signal."""
    return [name.replace(".", "_") for name in names]
