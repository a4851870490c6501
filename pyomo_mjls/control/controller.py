"""`Controller`: a designed policy with numbers for its gains, as users run, inspect and save it.

Its data are in `ControlLaw`. This class reads the user's arguments, and hands the work to the other
modules of the layer. A *window* is the tuple of recent modes on which the gains depend. A *report*
is what the controller is told of a mode, if it cannot tell all modes apart. Theorems are numbered
as in Kotsalis and Lan, "Robust affine control of linear stochastic systems".
"""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.structure import read_model_copy
from pyomo_mjls.control.arguments import require_numbers, zeta_array
from pyomo_mjls.control.conversions.output_feedback import (
    from_output_feedback,
)
from pyomo_mjls.control.files import affine, document, state_feedback
from pyomo_mjls.control.law import ControlLaw
from pyomo_mjls.control.moments import Moments, stage_moments
from pyomo_mjls.control.state_feedback.controller import StateFeedbackController
from pyomo_mjls.control.usage import Usage
from pyomo_mjls.problem import Baseline, System, Uncertainty
from pyomo_mjls.problem.policies.gains import Gains, output_gain
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.reading.arrays import require_type
from pyomo_mjls.scenario_tree.folding import latest_report
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Controller(ControlLaw, Usage):
    """An affine policy in purified outputs, whose gains are numbers.

    With the matrices of mode θ_t, and (z_c, d_c) the centre of the uncertainty set:

        x̂_0 = x0 + z_c
        v_t = y_t - C x̂_t - Dd d_c,t
        u_t = F x̂_t + h_t[window] + Σ_{i≤t} H_t,i[window] v_i
        x̂_{t+1} = A x̂_t + B u_t + drift + Bd d_c,t + L v_t

    x̂ is the controller's model copy of the plant, and v the purified output. The window is the
    tuple of recent modes. F and L are the fixed feedback and observer gain of the `baseline`.

    That is ``purify="known"``. With ``purify="inputs"``, x0, drift, z_c and d_c are left out.
    If the policy has ``cells``, h_t switches on the cell and the latest mode instead. A run follows
    its cell from the modes alone.

    A controller never changes. Most come from ``policy.controller()`` or from `load`.

    Parameters
    ----------
    system : System
        It must hold numbers only.
    gains : mapping
        ``gains[t, window]`` is [h_t, H_t,0 .. H_t,t], of shape (n_u, 1 + (t + 1) n_y). There is
        one for each window that can occur. A window holds the positions of modes in the chain, not
        their labels. The H_t,i beyond `output_memory` may be left out. With an infinite horizon
        the gains repeat, and are given for the t of one cycle.
    memory, uncertainty, baseline, purify, output_memory, mode_delay, observed : optional
        As for `AffinePolicy`. They are attributes too.
    depth, disturbance_delay : optional
        Also as for `AffinePolicy`. They do not change the inputs, but only what is checked.

    Attributes
    ----------
    system : System
        If it has a `Noise`, this is the `standardised` one, and ``system.stated`` is as given.
    gains
    undetermined : frozenset of (t, window)
        The windows that were too improbable for the design to determine their gains.
    """

    def __init__(
        self,
        system: System,
        gains: Gains,
        *,
        memory: int = 0,
        uncertainty: Any = None,
        baseline: Baseline | None = None,
        purify: str = "known",
        output_memory: int | None = None,
        mode_delay: float = 0,
        observed: Any = None,
        depth: int | None = None,
        disturbance_delay: int | None = None,
    ) -> None:
        uncertainty = _checked_uncertainty(system, uncertainty)
        information = Information.read(
            system,
            memory=memory,
            purify=purify,
            output_memory=output_memory,
            mode_delay=mode_delay,
            observed=observed,
            depth=depth,
            disturbance_delay=disturbance_delay,
        )
        super().__init__(
            read_model_copy(system, uncertainty, baseline, purify), uncertainty, information, gains
        )

    def h(self, t: int, window: Any = None, cell: int | None = None) -> Array:
        """Return h_t for a window, with shape (n_u,).

        The window lists the modes θ_{t-k-memory..t-k}, or their reports, with k the mode delay. It
        starts with the oldest, and is shorter at the start of the horizon.
        A window of one mode can be that mode, and it can be left out if only one can occur.
        The same goes for the `cell`, of a policy that has cells.
        """
        t = self.timeline.read_time("h", t)
        key, number = self.read_key(t, window, cell)
        offset = self.band(t, key)[:, 0] + self.cell_offset(t, number, latest_report(key))
        offset.flags.writeable = False  # as a change to it would not reach the controller
        return offset

    def H(self, t: int, i: int, window: Any = None) -> Array:  # noqa: N802
        """Return H_t,i for a window as in `h`: the (n_u, n_y) gain from v_i to u_t."""
        t = self.timeline.read_time("H", t)
        band = self.band(t, self.window_tree.window(t, window))
        return output_gain(band, self.information, t, i, self.system.n_y)

    def moments(self, zeta: Any = None) -> Moments:
        """Return the exact means and covariances of all states and inputs.

        Parameters
        ----------
        zeta : (n_zeta,) array_like or WorstCase, optional
            It need not lie in the uncertainty set. The default is the centre of the set.
        """
        self.timeline.require_finite("moments()")
        centre = self.uncertainty.centre
        step = 0 * centre if zeta is None else zeta_array(self.system, zeta) - centre
        # ζ is the point ξ = 1 of the segment centre + step · ξ, |ξ| ≤ 1. A zero step needs no ξ.
        n_xi = int(step.any())
        segment = Uncertainty(centre, step[:, None][:, :n_xi], (np.eye(1),) * n_xi)
        # `over` keeps the gains and the model copy, and replaces only the uncertainty set.
        return Moments(*stage_moments(self.over(segment), np.ones(n_xi)))

    @classmethod
    def from_output_feedback(
        cls,
        system: System,
        feedback: Any,
        *,
        uncertainty: Any = None,
        baseline: Baseline | None = None,
        purify: str = "known",
    ) -> Controller:
        """Return the controller that acts exactly as the output feedback u = g + G y does.

        This is the other half of Theorem 6. The controller has full memory, so its size grows
        with the number of mode paths.

        Parameters
        ----------
        system, uncertainty, baseline, purify
            As for `Controller`. The last two change the gains, but not the inputs.
        feedback : (g, G), or a function or dict that gives this pair for each tuple of N labels
            As `output_feedback` returns it. The rows for u_t may depend on θ_0..θ_t only.
        """
        uncertainty = _checked_uncertainty(system, uncertainty)
        system.layout.timeline.require_finite("from_output_feedback()")
        information = Information.read(system, memory=system.horizon - 1, purify=purify)
        copy = read_model_copy(system, uncertainty, baseline, purify)
        return cls.of(copy, uncertainty, information, from_output_feedback(copy, feedback))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller as JSON, exact to the bit. A failure leaves the old file."""
        document.write(path, affine.stored(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> AnyController:
        """Read a file that `save` wrote. Signals of the saved system can be used with the result.

        The file of a state feedback gives a `StateFeedbackController`.

        Raises
        ------
        ValueError
            If the file is damaged, was edited, or comes from a newer release.
        """

        def build(found: dict[str, Any]) -> AnyController:
            if found.get("policy") == state_feedback.POLICY:
                return StateFeedbackController(*state_feedback.restored(found))
            return cls.of(*affine.restored(found))

        return document.read(path, build)

    def __repr__(self) -> str:
        return f"<Controller with {self.information} for {self.system!r}>"


# A program that asks whether it has a Controller, before it runs or saves it, takes either kind.
# So code that tells the two apart must ask for the state feedback.
Controller.register(StateFeedbackController)

AnyController = Controller | StateFeedbackController


def _checked_uncertainty(system: System, sets: Any) -> Uncertainty:
    """Return the uncertainty set, after checking that `system` is a system of numbers."""
    require_type("system", system, System)
    require_numbers("system", system.x0, system.drift)
    return Uncertainty.of(system, sets)


def require_controller(value: Any) -> None:
    """Raise unless `value` is a controller. A policy block is the likely mistake."""
    require_type("controller", value, Controller, "Pass policy.controller().")
