"""The warning that hidden or late modes cost a policy some of its feedback.

A policy reads the purified outputs v = y - ŷ, where ŷ is the output of the controller's own copy of
the plant. To run that copy it needs the plant's matrices, and so the modes by which they differ. If
those are reported late or never, an entry of v can be computed only after a *lag*, which may be
infinite. The gains that would read it sooner are left out, and `PolicyClass` tells the user so
here.

The policy's *baseline* may give the copy an observer gain L, by which earlier v move it. If that is
what makes an output late, the baseline is refused.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.problem.policies.computable import baseline_error, computing_lags, remedy_by_purify
from pyomo_mjls.support.linalg import Mask
from pyomo_mjls.support.warnings import warn


class LostFeedbackWarning(UserWarning):
    """Some purified outputs cannot be computed in time, so the inputs do not read them."""


def check_feedback(policy: PolicyStructure, wanted: Mask, same: Callable[[Any, Any], bool]) -> None:
    """Warn if `wanted` entries (N, n_y) of v have a lag, or refuse a baseline that causes it.

    `same` says whether two Pyomo expressions in the plant's drift are equal.
    """
    lags = policy.lags
    lost = wanted & (lags.steps > 0)
    if not lost.any():
        return
    causes = lags.causes(lost)  # the names of the matrices that differ between the modes
    if policy.model_copy.observer.any():
        # The baseline is at fault if some output would be ready sooner without its observer.
        plain = replace(policy.model_copy, observer=np.zeros(policy.model_copy.observer.shape))
        if (lags.steps > computing_lags(plain, policy.information, same)[0].steps)[lost].any():
            raise baseline_error("observer", causes, policy.information)
    outputs = [policy.system.output_names[k] for k in np.flatnonzero(lost.any(axis=0))]
    since = f" from time {np.argwhere(lost)[0, 0]} on" if len(lost) > 1 else ""
    longest = lags.steps[lost].max()
    if longest < (policy.output_memory or policy.system.horizon):
        effect = f"the inputs can read {outputs}{since} only {longest:g} step(s) late"
    else:
        effect = f"the inputs can never read {outputs}{since}"
    remedy = remedy_by_purify(causes, policy.information) or (
        "Tell those modes apart sooner, or model their difference as a disturbance."
    )
    warn(
        f"Feedback is lost: {effect}, because {' and '.join(causes)} "
        f"{'differs' if len(causes) == 1 else 'differ'} between modes that the controller cannot "
        f"tell apart when it needs to. {remedy}",
        LostFeedbackWarning,
    )
