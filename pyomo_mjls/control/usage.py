"""What users can do with either kind of controller, in the same way."""

from __future__ import annotations

from typing import Any

from pyomo_mjls.control.arguments import mode_paths
from pyomo_mjls.control.conversions.output_feedback import OutputFeedback, to_output_feedback
from pyomo_mjls.control.conversions.state_space import StateSpaces, to_state_space
from pyomo_mjls.control.run import Run


class Usage:
    """Running and converting. It is mixed into a class that has a `Law`'s data."""

    def start(self: Any, *, strict: bool = True) -> Run[Any]:
        """Begin a run at time 0. Runs are independent of each other.

        Parameters
        ----------
        strict : bool
            Refuse a step whose window was too improbable for the design to determine its gains.
            Where the design had limits on every path, the step is taken with a warning.
        """
        return Run(self, strict)

    def output_feedback(self: Any, modes: Any = None) -> OutputFeedback:
        """Return the same policy as plain output feedback u = g + G y along a mode path.

        This is exact. For an affine policy it is Theorem 6 of the paper. Whatever the memory, the
        rows for u_t depend on all of θ_0..θ_t, because the controller's estimate of x_t does.

        Parameters
        ----------
        modes : sequence of N modes
            It can be left out if there is only one mode.
        """
        self.timeline.require_finite("output_feedback()")
        if modes is None and self.system.chain.n_modes == 1:
            modes = self.system.chain.labels * self.system.horizon
        path = mode_paths(self.system, modes)
        if path.ndim != 1:
            raise ValueError(f"modes must be one path, but holds {len(path)}. Pass each in turn.")
        return to_output_feedback(self, tuple(path.tolist()))

    def to_state_space(self: Any, dt: float = True) -> StateSpaces:
        """Return a controller with constant gains as a python-control model for each window.

        The horizon must be infinite.

        Parameters
        ----------
        dt : float, optional
            The length of a step. Left out, it is unspecified.
        """
        return to_state_space(self, dt)
