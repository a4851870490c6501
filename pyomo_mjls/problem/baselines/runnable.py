"""Which gains of a baseline a controller can run when it sees the modes late or in part.

The baseline is the feedback u = F x̂ and the observer x̂₊ = A x̂ + B u + L v + known terms, where
v = y - C x̂ is the purified output. The controller is told only a *report* of each mode, which
several modes may have in common, and only ``mode_delay`` steps late. So modes with the same report
must share their gains (`gain_groups`). Even then, an entry of x̂ may depend on a mode that is not
yet known. `Baseline.lqg` drops the gains that need such an entry (`runnable`). The *lag* of an
entry is the number of steps until it can be computed.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.problem.baselines.design import is_stabilising
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.policies.computable import Lags, computing_lags
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.support.linalg import Array, Indices
from pyomo_mjls.support.warnings import warn


def gain_groups(information: Information) -> tuple[Indices, Indices]:
    """Return a group number (m,) for each mode: one for sharing F, and one for sharing L.

    The groups are the reports, if those arrive in time, and otherwise all modes are in one. F acts
    at once. L moves x̂_{t+1}, so it may wait one step for its report.
    """
    reports = np.array(information.reports, dtype=np.intp)
    return (
        np.where(information.mode_delay == 0, reports, 0),
        np.where(information.mode_delay <= 1, reports, 0),
    )


def runnable(system: System, F: Array, L: Array, information: Information) -> tuple[Array, Array]:
    """Return F and L with zeros for the parts that need more of x̂ than can be computed in time.

    Those are the rows of F whose input would be late, and, if L delays any entry of v, the columns
    of L that read an output which is late even without it. Dropping any gives a warning, or an
    error if the rest does not stabilise on an infinite horizon.
    """
    if information.sees_modes:
        return F, L

    def lags(observer: Array) -> tuple[Lags, Lags]:
        """Return the lags of v and of F x̂ under this observer."""
        # Ones stand for known terms that are alike in all modes. If the true ones differ, the
        # policy can leave them out by purify="inputs", so they are no reason to drop a gain.
        copy = ModelCopy(
            system,
            feedback=F.copy(),  # a ModelCopy makes its arrays read-only
            observer=observer.copy(),
            x0=np.ones(system.n_x),
            drift=np.broadcast_to(1.0, system.drift.shape),
            centre=np.zeros(system.n_zeta),
        )
        return computing_lags(copy, information)

    # The `steps` of each are the lags by time and entry: (N, n_y) and (N, n_u).
    of_v, of_u = lags(L)
    without_observer = lags(0 * L)[0]
    observer_delays = (of_v.steps > without_observer.steps).any()
    if observer_delays:  # L would pass a late output on to those that come in time
        L = np.where(without_observer.steps.any(axis=0), 0.0, L)
        of_u = lags(L)[1]
    late = of_u.steps.max(axis=0) > 0  # the inputs that are late at any time
    if not (late.any() or observer_delays):
        return F, L
    F = np.where(late[:, None], 0.0, F)
    causes = of_u.causes(of_u.steps > 0) or of_v.causes(of_v.steps > 0)
    lost = [name for name, is_late in zip(system.input_names, late, strict=True) if is_late]
    message = (
        f"With this mode_delay and observed, x̂ cannot be computed in time: the modes that look "
        f"alike differ in {' and '.join(causes)}. So the baseline leaves out "
        f"{f'the feedback to {lost}' if lost else 'a part of its observer'}"
    )
    remedy = "Tell those modes apart, with a mode_delay of at most 1, or model the difference as d."
    if not is_stabilising(system, F, L):
        raise ValueError(f"{message}, and what remains is not mean-square stable. {remedy}")
    warn(f"{message}. {remedy}")
    return F, L
