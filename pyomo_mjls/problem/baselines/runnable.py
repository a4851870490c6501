"""Which gains a controller can run when it sees the modes late or in part."""

from __future__ import annotations

import numpy as np

from pyomo_mjls.problem.baselines.design import Groups, is_stabilising
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.policies.computable import Lags, computing_lags
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.warnings import warn


def sharing(information: Information) -> tuple[Groups, Groups]:
    """Return the groups of modes that must share F, and those that must share L.

    F acts at once. L moves x̂_{t+1}, so it may wait one step for its report.
    """
    reports = np.array(information.reports, dtype=np.intp)
    return reports * (information.mode_delay == 0), reports * (information.mode_delay <= 1)


def runnable(system: System, F: Array, L: Array, information: Information) -> tuple[Array, Array]:
    """Return shared gains without the parts that need more of x̂ than can be computed."""
    if information.sees_modes:
        return F, L

    def lags(observer: Array) -> tuple[Lags, Lags]:
        # What is known is taken to be alike in all modes. If it is not, purify="inputs" serves.
        x0 = np.ones(system.n_x)
        drift = np.broadcast_to(1.0, system.drift.shape)
        copy = ModelCopy(system, F.copy(), observer.copy(), x0, drift, np.zeros(system.n_zeta))
        return computing_lags(copy, information)

    (of_v, of_u) = lags(L)
    (unobserved, _) = lags(0 * L)
    changed = (of_v.steps > unobserved.steps).any()
    if changed:  # L would pass a late output on to those that come in time
        L = np.where(unobserved.steps.any(axis=0), 0.0, L)
        of_u = lags(L)[1]
    late = of_u.steps.max(axis=0) > 0
    if not (late.any() or changed):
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
