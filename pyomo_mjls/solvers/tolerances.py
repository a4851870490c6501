"""Every tolerance that a verdict rests on. Each says what it is relative to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.backends.standard_form import ConicProblem

LAST_DIGITS = 1e-15
"""A sum that is this small beside its terms is zero."""

UNDERFLOW = 1e-290
"""No size counts as smaller. The last digits of a smaller number would be lost to underflow."""

ROUND_OFF = 1e-12
"""The violation allowed in a user's own constraint, over the terms that are summed in it."""

LARGEST_TERMS = 1e6
"""Terms count for at most this multiple of the data. Far enough out, any two constraints agree to
within the round-off of their terms."""

CONSTANT_EXPANDED_ROW = 1e-6
"""The violation allowed in a specification's row without free variables, over its terms. What
is less is left to its recomputation."""

SPECIFICATION = 1e-4
"""By how much a recomputed specification may pass its bound, over its own data."""

CERTIFICATE = 1e-7
"""A certificate of infeasibility rules out every point up to the data's size over this."""

CERTIFICATE_AT_FIRST_SCALE = 1e-3
"""The same in the units of the first attempt, since rescaling can put points out of sight."""

RAY = 1e-4
"""The rate at which a ray may leave the cones, over the terms that it moves in each row, and also
over the rate at which it lowers the objective in the units of the first attempt."""

ZERO_AT_MOST = 1e-10
"""No wider interval passes for zero, over the objective's expected size. That size can only
withhold a verdict: see `Accuracy.narrowing`."""


def constant_row(terms: Any, is_homogeneous: Any) -> Any:
    """Return the violation allowed in a user's constraint in which every variable is fixed.

    Such values often come from another solver, or are rounded to seven digits. That is excused up
    to order one, so that a far origin excuses nothing. A row such as x ≥ 0 has no size at all.
    """
    return np.maximum(1e-10 * terms, 1e-6 * np.minimum(terms, 1.0)) + 1e-9 * is_homogeneous


@dataclass(frozen=True)
class Accuracy:
    """What is asked of an optimum.

    Attributes
    ----------
    objective, residual
        Its relative error, and the relative residuals beside it.
    narrowing
        Zero has no relative error. An optimum that cannot be told from zero is solved for again
        under magnification, until the interval around it has shrunk by this factor.
    """

    objective: float
    residual: float
    narrowing: float


def accuracy(solver: str, problem: ConicProblem, *, at_last: bool = False) -> Accuracy:
    """Return what is asked of a solver, or what will do `at_last`, when it can go no further."""
    narrowing = 1e-2 if at_last else 1e-8
    if solver != "scs":
        return Accuracy(1e-5 if at_last or solver == "cvxpy" else 1e-6, 1e-5, narrowing)
    # SCS pays for each digit, and more on a large problem.
    is_large = problem.A.nnz >= 10_000
    return Accuracy(3e-5, 5e-5, narrowing) if is_large else Accuracy(1e-5, 5e-6, narrowing)
