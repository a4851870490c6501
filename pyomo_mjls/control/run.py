"""One run of a controller against a real plant: `Run.step` turns each output y_t into an input u_t.

The controller's state holds a copy of the plant, whose matrices depend on the mode θ_t. But the
controller may be told only a *report* that several modes share, and only k = ``mode_delay`` steps
late. So a run keeps the state at the oldest unreported step, once for each mode that this step can
have, and the y and u of the steps since. The gains depend on the *window* of the latest reports.

Modes and reports are held as their positions among the labels. `step` runs in real time, so it
avoids needless work.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pyomo_mjls.control.lost_outputs import LostOutputs
from pyomo_mjls.control.recursion import Law, Recursion
from pyomo_mjls.control.vectors import is_finite, is_plain, read_vector, read_with_gaps
from pyomo_mjls.problem.policies.information import Information, Window
from pyomo_mjls.scenario_tree.folding import latest_report
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn

OwnLaw = TypeVar("OwnLaw", bound=Law)

_STATE_LIMIT = 1e200
"""Where a state is clipped: far beyond any real value, yet finite, so zero times it is zero."""


class _Step(NamedTuple):
    """A step that has been taken, with all that moves the state but the mode."""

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
        self._n_y = controller.system.n_y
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
        # The last step that the states were moved past, and the states before it.
        self._last_move: tuple[dict[int, Array], _Step] | None = None
        self._lost_outputs = LostOutputs(controller)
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

    def step(self, y: Any, mode: Hashable = None, applied: Any = None) -> Array:
        """Return the input u_t, and move on to time t + 1.

        A step that raises an error leaves the run as it was, so it can be tried again.

        Parameters
        ----------
        y : (n_y,) array_like
            The output y_t. A pandas Series or a dict is matched to the output names.
            An entry may be None, NaN, ``pandas.NA`` or masked, and all of y may be None, where
            the mode θ_t does not measure it: see the notes.
        mode : label or int
            The mode θ_t, or its report if the policy has ``observed``. With ``mode_delay=k`` it is
            that of θ_{t-k}, and None while t < k. It can be left out if there is only one.
        applied : (n_u,) array_like, optional
            The input that the plant really got at time t - 1, if that was clipped or overridden.
            The model copy or the filter follows it. Labels are matched to the input names.

        Returns
        -------
        (n_u,) array

        Notes
        -----
        Once the plant gets another input than u_t, every guarantee on that input and on later
        states and inputs ends: limits, costs, means, covariances, chances and stability. What
        `applied` keeps is that the purified outputs, or the filter's errors, are as designed. So
        the difference is not mistaken for a disturbance. A state feedback then works against it,
        and an affine policy does so only through its baseline's feedback.

        A mode does not measure an output if its row of C is zero, and what its rows of Dd and Ds
        read is the sensor's error alone: no term that moves the state, enters a measured output,
        or is tied to others by the uncertainty set or by samples. The run takes that error at its
        mean, or at the centre of the set. Where modes are hidden or late, this must hold for every
        mode that fits the reports so far.

        Examples
        --------
        >>> import pyomo_mjls as mj
        >>> plant = mj.System(A=1, B=1, x0=8, horizon=2)
        >>> gains = {(0, (0,)): [[0, 0]], (1, (0,)): [[0, 0, 0]]}
        >>> run = mj.Controller(plant, gains, baseline=mj.Baseline(-0.5)).start()
        >>> run.step([8])
        array([-4.])
        >>> run.step([7], applied=[-1])  # the valve gave only -1
        array([-3.5])
        """
        controller = self.controller
        information = controller.information
        t = self._time
        if t == information.horizon:
            raise ValueError(
                f"The run is past its horizon: all {t} steps have been taken. "
                "Begin another with controller.start()."
            )
        states = self._states
        unreported = self._unreported
        if applied is not None:
            states, unreported = self._with_applied(applied)
        states, window = self._with_report(states, mode)
        # For a plain array, the general checks would take as long as the step.
        y = y.copy() if is_plain(y, self._n_y) else self._read_output(y, states)
        # These windows were too improbable for the design to determine their gains.
        if self._strict and (t, window) in controller.undetermined:
            message = describe_undetermined(information, t, window)
            if not controller.is_limited:  # the design had no limits that hold on every path
                raise ValueError(f"{message} To use them as they are, call start(strict=False).")
            warn(f"{message} They keep the limits, but may be far from the best.")
        # Every mode that fits the reports gives the same input, so the first serves.
        u = self._input(y, window, unreported, *next(iter(states.items())))

        unreported = (*unreported, _Step(t, window, y, u.copy()))  # the caller may change u
        # The oldest waiting step is done with once its report has come, or if none ever will.
        move = None
        if t >= information.mode_delay or information.is_blind:
            move = states, unreported[0]
            states = self._advanced(*move)
            unreported = unreported[1:]
        # Nothing was changed up to here, so an error leaves the run as it was.
        self._states = states
        self._unreported = unreported
        self._last_move = move
        self._window = window
        if controller.folding is not None:
            self._cell = controller.folding.next_cell(t, self._cell, window)
        self._time = t + 1
        return u

    def __repr__(self) -> str:
        return f"<Run at time {self.time} of {self.controller.system.horizon}>"

    def _with_applied(self, applied: Any) -> tuple[dict[int, Array], tuple[_Step, ...]]:
        """Return the states and the unreported steps, had the last input been `applied`."""
        if not self._time:
            raise ValueError(
                "applied must be None at time 0, but is given. It is the input that the plant got "
                "at the step before, so pass it from the second step on."
            )
        names = self.controller.system.input_names
        u = read_vector(f"applied at time {self._time}", applied, names)
        if self._unreported:  # the last step waits for its report, and has moved no state yet
            *earlier, last = self._unreported
            return self._states, (*earlier, last._replace(u=u))
        assert self._last_move is not None
        states, last = self._last_move
        return self._advanced(states, last._replace(u=u)), ()

    def _read_output(self, value: Any, states: dict[int, Array]) -> Array:
        """Return y_t as a new array (n_y,), with a stand-in for each entry that is missing."""
        names = self.controller.system.output_names
        y = read_with_gaps(f"y at time {self._time}", value, names)
        if is_finite(y):
            return y
        modes = set(states)  # those of the oldest unreported step, and in the end those of time t
        for step in self._unreported:
            modes = {after for mode in modes for after in self._successors(step.time, mode)}
        return self._lost_outputs.completed(y, self._time, sorted(modes))

    def _with_report(
        self, states: dict[int, Array], mode: Hashable
    ) -> tuple[dict[int, Array], Window]:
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
            return states, ()
        report = 0 if mode is None and len(labels) == 1 else information.report(mode)
        fitting = {i: state for i, state in states.items() if reports[i] == report}
        if not fitting:
            event = f"follow {labels[self._window[-1]]!r}" if self._window else "come first"
            possible = list(dict.fromkeys(labels[reports[i]] for i in sorted(states)))
            raise ValueError(
                f"mode is impossible at time {t - k}: the chain gives {labels[report]!r} no chance "
                f"to {event}, only {possible}. If this can happen, give it a positive probability "
                "and design the policy again."
            )
        return fitting, (*self._window, report)[-information.memory - 1 :]

    def _input(
        self, y: Array, window: Window, unreported: tuple[_Step, ...], mode: int, state: Array
    ) -> Array:
        """Return u_t, from the state at the oldest unreported step and a mode that it can have."""
        for step in unreported:
            state = self._recursion.advance(step.time, step.window, mode, state, step.y, step.u)
            mode = self._successors(step.time, mode)[0]  # any possible path serves
        u = self._recursion.input(self._time, window, mode, state, y)
        if self.controller.folding is not None:
            u += self.controller.cell_offset(self._time, self._cell, latest_report(window))
        if not is_finite(u):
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
