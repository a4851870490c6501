"""What a policy says when hidden or late modes cost it feedback."""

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
    """Warn if `wanted` entries (N, n_y) of v are late, or refuse a baseline that makes them so."""
    lags = policy.lags
    copy = policy.model_copy
    lost = wanted & (lags.steps > 0)
    if not lost.any():
        return
    causes = lags.causes(lost)
    if copy.observer.any():
        plain = replace(copy, observer=np.zeros(copy.observer.shape))
        if (lags.steps > computing_lags(plain, policy.information, same)[0].steps)[lost].any():
            raise baseline_error("observer", causes, policy.information)
    outputs = [policy.system.output_names[k] for k in np.flatnonzero(lost.any(axis=0))]
    since = f" from time {np.argwhere(lost)[0, 0]} on" if len(lost) > 1 else ""
    longest = lags.steps[lost].max()
    if longest < (policy.output_memory or policy.system.horizon):
        effect = f"the inputs can read {outputs}{since} only {longest:g} step(s) late"
    else:
        effect = f"the inputs can never read {outputs}{since}"
    otherwise = "Tell those modes apart sooner, or model their difference as a disturbance."
    remedy = remedy_by_purify(causes, policy.information) or otherwise
    warn(
        f"Feedback is lost: {effect}, because {' and '.join(causes)} "
        f"differ{'s' * (len(causes) == 1)} between modes that the controller cannot tell apart "
        f"when it needs to. {remedy}",
        LostFeedbackWarning,
    )
