"""What a specification asks of each step, as plain weights, apart from any cones.

Moments are held for v_t = (x_t, u_t, x_{t+1}) of each step t, and not across steps. So a mean may
read any steps, but a row that is squared must lie within one, and so must a whole covariance.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.support.linalg import Array, Indices, Mask


class StepRows(NamedTuple):
    """What one step adds to some rows of a `Readout`.

    Attributes
    ----------
    time : int
        The step. On an infinite horizon it counts from the start of a cycle.
    rows : (count,) array of int
        The rows' numbers in the readout.
    weights : (count, 2 n_x + n_u) array
        Their weights on v_t.
    counts : (count, modes) array of bool
        Whether each counts if θ_t is that mode.
    """

    time: int
    rows: Indices
    weights: Array
    counts: Mask


def by_step(readout: Readout) -> Iterator[StepRows]:
    """Yield the terms of each step that has any. A row that spans steps comes in several."""
    readout.layout.timeline.require_first_cycle(readout.steps)
    counts = readout.counts(len(readout.layout.labels))
    readout = readout.in_every_mode()
    for t in range(readout.steps):
        rows, weights = readout.terms(t, 0)
        if len(rows):
            yield StepRows(t, rows, weights, counts[rows])


def beyond_first_cycle(readout: Readout) -> Mask:
    """Say of each row whether it ends in a later cycle, and a discount makes that matter.

    Discounted moments are means over all cycles, the first included, which such a row leaves out.
    """
    timeline = readout.layout.timeline
    return (readout.last >= timeline.n_stages) & (timeline.discount is not None)


def within_steps(readout: Readout, what: str) -> Readout:
    """Return a readout, if each row lies within one step. `what` names the rows in the error."""
    readout.layout.timeline.require_first_cycle(readout.steps)
    for row in np.flatnonzero(readout.spans_steps)[:1]:
        columns = readout.matrix[[row]].indices
        names = [readout.layout.trajectory_name(column) for column in np.sort(columns).tolist()]
        shown = ", ".join(names if len(names) < 5 else [*names[:2], "..", *names[-2:]])
        raise ValueError(
            f"Under a StateFeedbackPolicy, {what} must read x[t], u[t] and x[t+1] of one step t, "
            f"but step {readout.last[row]} does not hold all of {shown}. Use AffinePolicy, or "
            "add a state that remembers the earlier value."
        )
    return readout
