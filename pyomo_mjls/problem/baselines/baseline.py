"""The fixed feedback and observer around which a policy is designed.

A policy runs a copy x̂ of the plant, and its gains multiply the purified outputs v, which are what
the copy fails to predict of the measurements y. A `Baseline` adds fixed gains F and L to that copy.
They are data, not variables, so the design stays convex. The symbols are those of `System`, with N
steps and m modes. This file reads and checks the user's arguments, and `design` computes the gains.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.problem.baselines import design
from pyomo_mjls.problem.baselines.runnable import gain_groups, runnable
from pyomo_mjls.problem.plant.multiplicative import require_additive_noise
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.reading.arrays import Frozen, real_array, require_type
from pyomo_mjls.problem.reading.axes import Axis
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.schedules import Schedule
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False, repr=False)
class Baseline(Frozen):
    """A feedback F and an observer L that the policy corrects:

        x̂_0     = x0 + z_c
        v_t     = y_t - C x̂_t - Dd d_c,t
        u_t     = F x̂_t + (the policy's own terms)
        x̂_{t+1} = A x̂_t + B u_t + drift + Bd d_c,t + L v_t

    Here (z_c, d_c) is the centre of the policy's uncertainty set. With ``purify="inputs"``, the
    centre and the numbers in x0 and drift are left out.

    On an unstable plant F and L keep x̂ and x - x̂ from growing, and so keep the design accurate.
    On an infinite horizon they must make both mean-square stable, or with a discount at least
    √discount times both loops. With a period, gains by time have so many entries, and repeat.

    Parameters
    ----------
    feedback : array_like or dict, optional
        F, of shape (n_u, n_x), or by mode or time like a system's matrices. Note the sign:
        u = +F x̂, so a gain K from ``control.dlqr`` is passed as ``-K``. Left out, it is zero.
    observer : array_like or dict, optional
        L, of shape (n_x, n_y), likewise.

    Examples
    --------
    >>> plant = System(A=2, B=1, horizon=1)
    >>> F, L = Baseline.lqg(plant, Q=1, R=1).matrices(plant)
    >>> F.item()
    -1.0
    """

    feedback: Any = None
    observer: Any = None

    def __post_init__(self) -> None:
        self._set(
            feedback=_copied("feedback", self.feedback), observer=_copied("observer", self.observer)
        )

    @classmethod
    def lqg(
        cls,
        system: System,
        Q: Any = 1.0,
        R: Any = 1.0,
        terminal: Any = None,
        *,
        mode_delay: float = 0,
        observed: Any = None,
    ) -> Baseline:
        """Return the baseline from the coupled Riccati equations.

        The feedback minimises E[Σ_t (x_t'Q x_t + u_t'R u_t) + x_N' terminal x_N], for t = 0..N-1,
        when the state is seen. The observer minimises the mean square of x - x̂ under the noise,
        among those that depend on the present mode: with one mode it is the Kalman predictor. On an
        infinite horizon both are stationary and mean-square stabilising. They are designed for the
        nominal chain. But if a chain is found within its radius under which they are not stable,
        they are designed for that chain instead.

        With a period, Q, R and the gains are by the step of the cycle. With a discount, step t
        weighs discount^t in the feedback's cost. If the best such feedback is not stable, the best
        without the discount is returned, since hard limits need a stable loop. Only where no stable
        feedback or observer is found is it one that stabilises √discount·A, with √discount·B or C.

        Noise says nothing about the errors that it does not excite, but z and d may excite them. So
        a stabilising observer fills in where the noise leaves the gain open, and takes over if the
        optimal one would let such errors grow. On an infinite horizon, Q or the noise may overlook
        a state on the edge of stability, which the optimal gain would leave there. A little weight,
        or noise, is then added on every state. There is a warning whenever Q, R or the noise had to
        be changed, except that an observer fills in silently if no noise reaches the state. If Bs
        and Ds are zero, the disturbances d stand in for the noise.

        With a discount, F is optimal for the discounted cost if that makes the loop stable. If not,
        it is the undiscounted optimum, or failing that one that keeps the discounted cost finite.

        Modes with one report share F and L. With a delay all modes share F, and with more than one
        step of it L too. The equations ignore the uncertainty set and the specifications.

        Parameters
        ----------
        system : System
        Q, R : array_like or dict, optional
            Positive semidefinite, shaped like the system's matrices. A vector is a diagonal, and
            a number a multiple of the identity.
        terminal : array_like or dict, optional
            One weight, or one for each value of the last mode θ_{N-1}. The default is the last Q.
        mode_delay, observed : optional
            Those of the policy: how late, and how finely, the controller sees the modes. Modes that
            it cannot tell apart in time then share their gains, which are locally optimal. An input
            whose F x̂ cannot be computed in time gets no feedback, with a warning.

        Raises
        ------
        ValueError
            If the horizon is infinite and no stabilising gains are found. Where the modes are
            seen, there are then none. On a finite horizon, an error x - x̂ that grows gives a
            warning, unless the recursions overflow.
        """
        require_type("system", system, System)
        system = system.standardised
        require_additive_noise(system, "Baseline.lqg")
        schedule, states, inputs, _ = _axes(system)
        Q = schedule.weight("Q", Q, states)
        R = schedule.weight("R", R, inputs)
        if terminal is None:
            terminal = Q[-1]
        else:
            schedule.timeline.require(
                endless=False,
                otherwise="terminal weighs x_N, but the horizon is infinite. Leave it out.",
            )
            one_step = Schedule(Timeline(1), schedule.labels)
            terminal = one_step.weight("terminal", terminal, states)[0]
        information = Information.read(system, mode_delay=mode_delay, observed=observed)
        # A group number for each mode. The modes of one group must share their F, or their L.
        feedback_groups, observer_groups = gain_groups(information)
        try:
            with np.errstate(over="raise"):
                F = design.for_uncertain_chain(
                    system,
                    lambda plant: design.feedback(plant, Q, R, terminal, feedback_groups),
                    lambda F: system.A + system.B @ F,
                )
                L = design.for_uncertain_chain(
                    system,
                    lambda plant: design.observer(plant, observer_groups),
                    lambda L: system.A - L @ system.C,
                )
        except FloatingPointError:
            raise ValueError(
                "The Riccati recursions overflow: system has an unstable part that B does not "
                "reach or C does not see. Check those two, or shorten the horizon."
            ) from None
        # Zero the parts of F and L that the controller could not compute in time.
        return cls(*runnable(system, F, L, information))

    def matrices(self, system: System) -> tuple[Array, Array]:
        """Return F of shape (N, m, n_u, n_x) and L of shape (N, m, n_x, n_y) for a system.

        On an infinite horizon N is the period.
        """
        schedule, states, inputs, outputs = _axes(system)
        F = 0 if self.feedback is None else self.feedback
        L = 0 if self.observer is None else self.observer
        return (
            schedule.matrix("The baseline's feedback", F, inputs, states).copy(),
            schedule.matrix("The baseline's observer", L, states, outputs).copy(),
        )

    def __repr__(self) -> str:
        parts = [name for name in ("feedback", "observer") if getattr(self, name) is not None]
        return f"<Baseline with {' and '.join(parts) or 'no gains'}>"


def _axes(system: System) -> tuple[Schedule, Axis, Axis, Axis]:
    """Return the times and modes of a system, and its axes of states, inputs and outputs."""
    return (
        Schedule(system.layout.timeline, system.chain.labels),
        Axis("state", system.n_x, system.state_names),
        Axis("input", system.n_u, system.input_names),
        Axis("output", system.n_y, system.output_names),
    )


def _copied(name: str, value: Any) -> Any:
    """Return a checked copy that keeps any labels, which only a system can put in order."""
    if value is None:
        return None
    if isinstance(value, Mapping):
        return {key: _copied(f"{name} in mode {key!r}", item) for key, item in value.items()}
    array = real_array(name, value)
    return copy.deepcopy(value) if _has_labels(value) else array


def _has_labels(value: Any) -> bool:
    """Say whether a value is a pandas object, or a list with one in it."""
    if isinstance(value, list | tuple):
        return any(map(_has_labels, value))
    return is_pandas(value)
