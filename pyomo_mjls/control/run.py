"""One run of a controller against a real plant."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mjls.control.arguments import require_possible
from pyomo_mjls.problem.reading.arrays import Array, real_array
from pyomo_mjls.problem.reading.labels import aligned

if TYPE_CHECKING:
    from pyomo_mjls.control.controller import Controller


class Run:
    """What a controller remembers during one pass over the horizon. Get one from `start`.

    Attributes
    ----------
    controller : Controller
    """

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self._estimate = controller._copy.start
        self._regressors = np.ones(1)
        self._history: list[int] = []

    @property
    def time(self) -> int:
        """The number of steps taken, which is the t of the next one."""
        return len(self._history)

    def step(self, y: Any, mode: Hashable = None) -> Array:
        """Return the input u_t, and move on to time t + 1.

        A step that raises an error leaves the run as it was, so it can be tried again.

        Parameters
        ----------
        y : (n_y,) array_like
            The output y_t. A pandas Series or a dict is matched to the output names.
        mode : label or int
            The mode θ_t. It can be left out if there is only one.

        Returns
        -------
        (n_u,) array
        """
        controller, t = self.controller, self.time
        copy, chain = controller._copy, controller.system.chain
        if t == controller.system.horizon:
            raise ValueError(
                f"The run is past its horizon: all {t} steps have been taken. "
                "Begin another with controller.start()."
            )
        y = self._output(y)
        position = 0 if mode is None and chain.n_modes == 1 else chain.index(mode)
        require_possible(chain, self._history, position, "mode")

        history = [*self._history, position]
        v = y - copy.output(t, position, self._estimate)
        regressors = np.concatenate([self._regressors, v])
        gain = controller.gains[t, tuple(history[-controller.memory - 1 :])]
        u = copy.baseline_input(t, position, self._estimate) + gain @ regressors
        if not np.isfinite(u).all():
            raise OverflowError(f"The input at time {t} overflows for y = {y}. Check its units.")
        self._estimate = copy.advance(t, position, self._estimate, u, v)
        self._regressors, self._history = regressors, history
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
