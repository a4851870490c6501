"""`StateFeedbackController`: a solved state feedback, as users run, inspect and save it."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mjls.control.arguments import zeta_array
from pyomo_mjls.control.files import document, state_feedback
from pyomo_mjls.control.moments import Moments
from pyomo_mjls.control.state_feedback.law import StateFeedbackLaw, known_modes
from pyomo_mjls.control.state_feedback.propagation import Propagation
from pyomo_mjls.control.usage import Usage
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False, repr=False)
class StateFeedbackController(StateFeedbackLaw, Usage):
    """A feedback on the state or its Kalman estimate, whose gains are numbers.

    From x̄_0 = x0, with the matrices of mode θ_t:

        x̂_t = x̄_t + L_t (y_t - C x̄_t)
        u_t = h_t + K_t x̂_t
        x̄_{t+1} = A x̂_t + B u_t + drift

    h, K and L switch on θ_t, or with ``mode_delay=1`` on θ_{t-1}. If the output is the whole state,
    x̂_t is x_t. A noise term that enters both Bs and Ds is estimated too: it is then a further
    entry of x̂, and enters the next x̄ through its column of Bs.

    It comes from ``policy.controller()`` or from `Controller.load`, and never changes. It counts as
    a `Controller`: `simulate`, the plots, and `worst_average` and its kin take it.

    Attributes
    ----------
    system : System
        If it has a `Noise`, this is the `standardised` one, whose `bias` is taken off y_t.
    mode_delay : int
    undetermined : frozenset of (t, (mode,))
        The modes, by position, that were too improbable for the design to determine their gains.
    """

    def h(self, t: int, mode: Hashable = None) -> Array:
        """Return the offset h_t, with shape (n_u,).

        `mode` is θ_t, or with ``mode_delay=1`` θ_{t-1}. It can be left out if only one can occur,
        or if none is known yet. With a period, t counts from the start of any cycle.
        """
        return self.offsets[self._read_key("h", t, mode)]

    def K(self, t: int, mode: Hashable = None) -> Array:  # noqa: N802
        """Return the gain K_t from the estimate to the input, for a mode as in `h`."""
        return self.feedback[self._read_key("K", t, mode)]

    def L(self, t: int, mode: Hashable = None) -> Array:  # noqa: N802
        """Return the filter's gain L_t from the output to the estimate, for a mode as in `h`."""
        return self.filter_gains[self._read_key("L", t, mode)]

    def moments(self, zeta: Any = None) -> Moments:
        """Return the exact means and covariances of all states and inputs.

        Parameters
        ----------
        zeta : (n_zeta,) array_like, optional
            Its first n_x entries move the start away from x0. With a sensor they must be zero.
        """
        self.timeline.require_finite("moments()")
        plant = self.system
        if zeta is not None and (z := zeta_array(plant, zeta)[: plant.n_x]).any():
            if not self.sees_state:
                raise ValueError(
                    f"zeta must be zero for a state feedback with a sensor, but moves x0 by {z}. "
                    "Use simulate(controller, zeta=...)."
                )
            return self.unchecked_copy(system=plant.unchecked_copy(x0=plant.x0 + z)).moments()
        stages = self.propagation.stages
        x, u, following = np.split(
            np.eye(2 * plant.n_x + plant.n_u), [plant.n_x, plant.n_x + plant.n_u]
        )
        states = [*((stage, x) for stage in stages), (stages[-1], following)]
        return Moments(
            np.array([stage.mean(rows) for stage, rows in states]),
            np.array([stage.covariance(rows) for stage, rows in states]),
            np.array([stage.mean(u) for stage in stages]),
            np.array([stage.covariance(u) for stage in stages]),
        )

    @cached_property
    def propagation(self) -> Propagation:
        """The closed loop's moments, which all checks of this controller share."""
        return Propagation(self)

    @property
    def spectral_radius(self) -> float | None:
        """The factor by which second moments shrink in a step, or None on a finite horizon.

        With a period it is the geometric mean over a cycle. With a discount it may pass 1, and
        stays below 1 / discount.
        """
        return self.propagation.spectral_radius

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller as JSON, exact to the bit. A failure leaves the old file."""
        document.write(path, state_feedback.stored(self))

    def __repr__(self) -> str:
        delay = " with mode_delay=1" if self.mode_delay else ""
        return f"<StateFeedbackController{delay} for {self.system!r}>"

    def _read_key(self, name: str, t: Any, mode: Hashable) -> tuple[int, int]:
        """Return the stage and the position of the mode that a user means."""
        t = self.timeline.read_time(name, t)
        stage = self.timeline.stage(t)
        labels = self.information.labels
        if mode is None and t < self.mode_delay:
            return self.key(t, ())
        if t in self.timeline.once[: self.mode_delay]:
            raise ValueError(
                f"mode must be left out at time 0, but is {mode!r}: with mode_delay=1, no mode is "
                "known yet."
            )
        possible = [i for i in known_modes(self, stage).tolist() if i < len(labels)]
        if mode is None and len(possible) == 1:
            return stage, possible[0]
        if mode is None or (position := self.information.report(mode)) not in possible:
            raise ValueError(
                f"mode must be one that the gains of time {t} can meet, "
                f"{[labels[i] for i in possible]}, but is {mode!r}."
            )
        return stage, position
