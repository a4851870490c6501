"""How large the inputs of an optimal policy may be, as far as the data tell.

The damping of the sweeps is relative to these sizes, and so is the reach of their bound. Too large
a size only makes the bound stricter, but under too small a one it could overlook a better policy.
A plant at rest under faint noise suggests too little, so the specifications count too.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.riccati.tolerances import LEAST_SIZE
from pyomo_mjls.specifications.base import Specification
from pyomo_mjls.specifications.entrywise import Entrywise
from pyomo_mjls.specifications.scalar import Scalar
from pyomo_mjls.support.linalg import Array


def input_sizes(policy: StateFeedbackClass, specifications: Sequence[Specification]) -> Array:
    """Return the plant's guess for each input, stretched as far as any row is asked to move."""
    magnitudes = policy.magnitudes
    stretch = 1.0
    for rows, distances in _moves(policy, specifications):
        stretch = (distances / magnitudes.levels(rows))[rows.reads].max(initial=stretch)
    return np.maximum(stretch * magnitudes.levels(Readout.of(policy.system.u[0])), LEAST_SIZE)


def _moves(
    policy: StateFeedbackClass, specifications: Sequence[Specification]
) -> Iterator[tuple[Readout, Array]]:
    """Yield rows, each with how far it may have to move from where the plant starts.

    That is to its target, or to a limit that it breaks there. A linear term in a form rewards
    motion, and may then drive a row out to any bound.
    """
    magnitudes = policy.magnitudes
    scalars = [spec for spec in specifications if isinstance(spec, Scalar)]
    forms = [Readout.of_form(spec.form, policy.system) for spec in scalars]
    is_rewarded = any(linear.reads.any() for _, linear in forms)
    for scalar, (squares, _) in zip(scalars, forms, strict=True):
        allowed = np.sqrt(abs(magnitudes.guess(scalar.bound))) if is_rewarded else 0.0
        yield squares, np.maximum(abs(magnitudes.at_rest(squares)), allowed)
    for entrywise in (spec for spec in specifications if isinstance(spec, Entrywise)):
        for bound in entrywise.bounds.values():
            rows = Readout.of(entrywise.signal)[np.fromiter(bound.entries, np.intp)]
            ends = magnitudes.guess(np.fromiter(bound.entries.values(), object))
            beyond = bound.sign * (magnitudes.at_rest(rows) - ends)
            yield rows, abs(beyond) if is_rewarded else beyond
