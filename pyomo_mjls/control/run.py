"""One run of a controller against a real plant: `Run.step` turns each output y_t into an input u_t.

The controller's state holds a copy of the plant, whose matrices depend on the mode θ_t. But the
controller may be told only a *report* that several modes share, and only k = ``mode_delay`` steps
late. So a run keeps the state at the oldest unreported step, once for each mode that this step can
have, and the y and u of the steps since. The gains depend on the *window* of the latest reports.

Modes and reports are held as their positions among the labels. `step` runs in real time, so it
avoids needless work.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pyomo_mjls.control.recursion import Law, Recursion
from pyomo_mjls.problem.policies.information import Information, Window
from pyomo_mjls.problem.reading.arrays import real_array
from pyomo_mjls.problem.reading.labels import aligned
from pyomo_mjls.scenario_tree.folding import latest_report
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

OwnLaw = TypeVar("OwnLaw", bound=Law)

_STATE_LIMIT = 1e200
"""Where a state is clipped: far beyond any real value, yet finite, so zero times it is zero."""


class _Step(NamedTuple):
    """A step whose mode has not been reported."""

    time: int
    window: Window
    y: Array
    u: Array


class Run(Generic[OwnLaw]):
    """What a controller remembers during one pass over the horizon. `Controller.start` makes one.

    Where modes are hidden or late, it runs its copy of the plant along a mode path that fits all
    reports. The gains read only what is the same on all such paths.

    Attributes
    ----------
    controller : Controller
    """

    def __init__(self, controller: OwnLaw, strict: bool = True) -> None:
        self.controller = controller
        self._strict = strict
        self._recursion = Recursion.of(controller)
        # For each value that the oldest unreported mode can have, the state at that step.
        self._states = dict.fromkeys(
            np.flatnonzero(controller.system.chain.initial).tolist(), self._recursion.start
        )
        information = controller.information
        # Some modes are never known if no report ever comes ("blind"), or if modes share a report.
        self._guesses_modes = (
            information.is_blind or len(information.labels) < controller.system.chain.n_modes
        )
        self._known_successors: dict[tuple[int, int], list[int]] = {}  # by stage and mode
        self._unreported: tuple[_Step, ...] = ()
        self._window: Window = ()
        self._cell = 0
        self._time = 0

    @property
    def time(self) -> int:
        """The number of steps taken, which is the t of the next one."""
        return self._time

    @property
    def cell(self) -> int:
        """The cell in which the next step is taken. It is always 0 for a policy without cells."""
        return self._cell

    def step(self, y: Any, mode: Hashable = None) -> Array:
        """Return the input u_t, and move on to time t + 1.

        A step that raises an error leaves the run as it was, so it can be tried again.

        Parameters
        ----------
        y : (n_y,) array_like
            The output y_t. A pandas Series or a dict is matched to the output names.
        mode : label or int
            The mode θ_t, or its report if the policy has ``observed``. With ``mode_delay=k`` it is
            that of θ_{t-k}, and None while t < k. It can be left out if there is only one.

        Returns
        -------
        (n_u,) array
        """
        controller = self.controller
        information = controller.information
        t = self._time
        if t == information.horizon:
            raise ValueError(
                f"The run is past its horizon: all {t} steps have been taken. "
                "Begin another with controller.start()."
            )
        y = self._read_output(y)
        states, window = self._with_report(mode)
        # These windows were too improbable for the design to determine their gains.
        if self._strict and (t, window) in controller.undetermined:
            message = describe_undetermined(information, t, window)
            if not controller.is_limited:  # the design had no limits that hold on every path
                raise ValueError(f"{message} To use them as they are, call start(strict=False).")
            warn(f"{message} They keep the limits, but may be far from the best.")
        # Every mode that fits the reports gives the same input, so the first serves.
        u = self._input(y, window, *next(iter(states.items())))

        unreported = (*self._unreported, _Step(t, window, y, u.copy()))  # the caller may change u
        # The oldest waiting step is done with once its report has come, or if none ever will.
        if t >= information.mode_delay or information.is_blind:
            states = self._advanced(states, unreported[0])
            unreported = unreported[1:]
        # Nothing was changed up to here, so an error leaves the run as it was.
        self._states = states
        self._unreported = unreported
        self._window = window
        if controller.folding is not None:
            self._cell = controller.folding.next_cell(t, self._cell, window)
        self._time = t + 1
        return u

    def __repr__(self) -> str:
        return f"<Run at time {self.time} of {self.controller.system.horizon}>"

    def _read_output(self, value: Any) -> Array:
        """Return y_t as a new array of shape (n_y,), checked to be finite."""
        system = self.controller.system
        is_plain = (
            type(value) is np.ndarray and value.dtype == float and value.shape == (system.n_y,)
        )
        if is_plain and _is_finite(value):
            return value.copy()  # the general checks below would take as long as the step
        name = f"y at time {self.time}"
        y = real_array(name, aligned(name, value, system.output_names))
        if y.size != system.n_y or y.squeeze().ndim > 1:
            raise ValueError(
                f"{name} must have shape ({system.n_y},), but has shape {y.shape}. "
                f"Give one number for each of the outputs {list(system.output_names)}."
            )
        return y.ravel()

    def _with_report(self, mode: Hashable) -> tuple[dict[int, Array], Window]:
        """Return the states whose modes fit the report `mode`, and the window that it completes."""
        information = self.controller.information
        t = self._time
        labels = information.labels
        reports = information.reports
        k = information.mode_delay
        if t < k:
            if mode is not None:
                raise ValueError(
                    f"mode must be None at time {t}, but is {mode!r}: with mode_delay={k}, the "
                    f"step at time t takes the mode of time t - {k}."
                )
            return self._states, ()
        report = 0 if mode is None and len(labels) == 1 else information.report(mode)
        states = {i: state for i, state in self._states.items() if reports[i] == report}
        if not states:
            event = f"follow {labels[self._window[-1]]!r}" if self._window else "come first"
            possible = list(dict.fromkeys(labels[reports[i]] for i in sorted(self._states)))
            raise ValueError(
                f"mode is impossible at time {t - k}: the chain gives {labels[report]!r} no chance "
                f"to {event}, only {possible}. If this can happen, give it a positive probability "
                "and design the policy again."
            )
        return states, (*self._window, report)[-information.memory - 1 :]

    def _input(self, y: Array, window: Window, mode: int, state: Array) -> Array:
        """Return u_t, from the state at the oldest unreported step and a mode that it can have."""
        for step in self._unreported:
            state = self._recursion.advance(step.time, step.window, mode, state, step.y, step.u)
            mode = self._successors(step.time, mode)[0]  # any possible path serves
        u = self._recursion.input(self._time, window, mode, state, y)
        if self.controller.folding is not None:
            u += self.controller.cell_offset(self._time, self._cell, latest_report(window))
        if not _is_finite(u):
            raise OverflowError(
                f"The input at time {self._time} overflows for y = {y}. Check its units."
            )
        return u

    def _successors(self, t: int, mode: int) -> list[int]:
        """Return the values that θ_{t+1} can take, given θ_t."""
        key = self.controller.timeline.stage(t), mode
        if key not in self._known_successors:
            probabilities = self.controller.system.chain.at(t)[mode]
            self._known_successors[key] = probabilities.nonzero()[0].tolist()
        return self._known_successors[key]

    def _advanced(self, states: dict[int, Array], step: _Step) -> dict[int, Array]:
        """Move the states past a step, keeping one for each mode that can come next."""
        following: dict[int, Array] = {}
        for mode, state in states.items():
            if new := [i for i in self._successors(step.time, mode) if i not in following]:
                moved = self._recursion.advance(step.time, step.window, mode, state, step.y, step.u)
                if self._guesses_modes:
                    # The guessed path may be wrong, so entries that no gain reads can diverge.
                    moved = np.minimum(np.maximum(moved, -_STATE_LIMIT), _STATE_LIMIT)
                following |= dict.fromkeys(new, moved)
        return following


def describe_undetermined(information: Information, t: int, window: Window) -> str:
    """Return what to tell a user who meets one of a controller's `undetermined` windows."""
    return (
        f"The window {tuple(information.labels[i] for i in window)} at time {t} is so improbable "
        "that the design did not determine its gains. If it can happen, give it a larger "
        "probability and design the policy again."
    )


def _is_finite(vector: Array) -> bool:
    """Say whether all entries are finite. For short vectors this is faster than NumPy."""
    return all(map(math.isfinite, vector.tolist()))
