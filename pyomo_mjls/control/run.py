"""One run of a controller against a real plant."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.problem.policies.information import Window
from pyomo_mjls.problem.reading.arrays import Array, real_array
from pyomo_mjls.problem.reading.labels import aligned
from pyomo_mjls.support.warnings import warn

Law = TypeVar("Law", bound=ControlLaw)

_ONE = np.ones(1)


class _Copy(NamedTuple):
    """The model copy at some time t, on one mode path."""

    estimate: Array
    """x̂_t."""
    past: Array
    """The purified outputs before v_t that are still remembered."""


class _Record(NamedTuple):
    """A step whose mode has not been reported."""

    time: int
    y: Array
    u: Array


class Run(Generic[Law]):
    """What a controller remembers during one pass over the horizon. Get one from `start`.

    Where modes are hidden or late, it runs the model copy along a mode path that fits all reports.
    The gains read only what is the same on all such paths.

    Attributes
    ----------
    controller : Controller
    """

    def __init__(self, controller: Law, strict: bool = True) -> None:
        self.controller, self._strict = controller, strict
        plant, information = controller.system, controller.information
        past = np.tile(controller.model_copy.earlier, len(information.outputs_read(0)[:-1]))
        first = _Copy(controller.model_copy.offsets.start, past)
        # For each value that the oldest unreported mode can have, a copy that has come that far.
        self._copies = dict.fromkeys(np.flatnonzero(plant.chain.initial).tolist(), first)
        self._successors = [np.flatnonzero(row).tolist() for row in plant.chain.transition]
        self._unreported: tuple[_Record, ...] = ()
        self._window: Window = ()
        self._time = 0

    @property
    def time(self) -> int:
        """The number of steps taken, which is the t of the next one."""
        return self._time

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
        controller, information, t = self.controller, self.controller.information, self._time
        if t == information.horizon:
            raise ValueError(
                f"The run is past its horizon: all {t} steps have been taken. "
                "Begin another with controller.start()."
            )
        y = self._output(y)
        copies, window = self._told(mode)
        if self._strict and (t, window) in controller.undetermined:
            message = controller.describe_undetermined(t, window)
            if not controller.is_limited:
                raise ValueError(f"{message} To use them as they are, call start(strict=False).")
            warn(f"{message} They keep the limits, but may be far from the best.")
        u = self._input(y, window, *next(iter(copies.items())))

        unreported = (*self._unreported, _Record(t, y, u.copy()))
        if t >= information.mode_delay or information.is_blind:
            copies, unreported = self._following(copies, unreported[0]), unreported[1:]
        self._copies, self._unreported, self._window, self._time = copies, unreported, window, t + 1
        return u

    def __repr__(self) -> str:
        return f"<Run at time {self.time} of {self.controller.system.horizon}>"

    def _output(self, value: Any) -> Array:
        system, name = self.controller.system, f"y at time {self.time}"
        y = real_array(name, aligned(name, value, system.output_names))
        if y.size != system.n_y or y.squeeze().ndim > 1:
            raise ValueError(
                f"{name} must have shape ({system.n_y},), but has shape {y.shape}. "
                f"Give one number for each of the outputs {list(system.output_names)}."
            )
        return y.ravel()

    def _told(self, mode: Hashable) -> tuple[dict[int, _Copy], Window]:
        """Return the copies that fit a report, and the window that it completes."""
        information, t = self.controller.information, self._time
        labels, reports, k = information.labels, information.reports, information.mode_delay
        if t < k:
            if mode is not None:
                raise ValueError(
                    f"mode must be None at time {t}, but is {mode!r}: with mode_delay={k}, each "
                    f"step takes the mode of {k} step(s) before."
                )
            return self._copies, ()
        report = 0 if mode is None and len(labels) == 1 else information.report(mode)
        copies = {i: copy for i, copy in self._copies.items() if reports[i] == report}
        if not copies:
            event = f"follow {labels[self._window[-1]]!r}" if self._window else "come first"
            possible = list(dict.fromkeys(labels[reports[i]] for i in sorted(self._copies)))
            raise ValueError(
                f"mode is impossible at time {t - k}: the chain gives {labels[report]!r} no chance "
                f"to {event}, only {possible}. If this can happen, give it a positive probability "
                "and design the policy again."
            )
        return copies, (*self._window, report)[-information.memory - 1 :]

    def _input(self, y: Array, window: Window, mode: int, copy: _Copy) -> Array:
        """Return u_t, from a copy that stands at the oldest unreported step, in some mode."""
        for record in self._unreported:
            copy, mode = self._advanced(copy, mode, record), self._successors[mode][0]
        controller, t = self.controller, self._time
        v = y - controller.model_copy.output(controller.information.stage(t), mode, copy.estimate)
        u = controller.input(t, window, mode, copy.estimate, [_ONE, copy.past, v])
        if not np.isfinite(u).all():
            raise OverflowError(f"The input at time {t} overflows for y = {y}. Check its units.")
        return u

    def _following(self, copies: dict[int, _Copy], record: _Record) -> dict[int, _Copy]:
        """Move the copies past a step, keeping one for each mode that can come next."""
        following: dict[int, _Copy] = {}
        for mode, copy in copies.items():
            if new := [i for i in self._successors[mode] if i not in following]:
                following |= dict.fromkeys(new, self._advanced(copy, mode, record))
        return following

    def _advanced(self, copy: _Copy, mode: int, record: _Record) -> _Copy:
        model, information = self.controller.model_copy, self.controller.information
        at = information.stage(record.time)
        v = record.y - model.output(at, mode, copy.estimate)
        past = np.concatenate([copy.past, v])
        kept = len(information.outputs_read(record.time + 1)[:-1]) * len(v)
        return _Copy(model.advance(at, mode, copy.estimate, record.u, v), past[len(past) - kept :])
