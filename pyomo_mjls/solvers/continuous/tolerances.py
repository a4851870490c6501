"""Every tolerance that a verdict rests on. Each is relative, to the quantity that it names."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_mjls.backends.standard_form import ConicProblem

LAST_DIGITS = 1e-15
"""A sum that is this small beside its terms is zero."""

ROUND_OFF = 1e-12
"""The violation allowed in a user's own constraint, over the terms that are summed in it."""

LARGEST_TERMS = 1e6
"""Terms count for at most this multiple of the data. Far enough out, any two constraints agree to
within the round-off of their terms."""

CONSTANT_ROW = 1e-10
"""The same as `ROUND_OFF`, where every variable is fixed, often at another solver's values."""

CONSTANT_EXPANDED_ROW = 1e-6
"""The same in a specification's rows. What is less is left to its recomputation."""

SPECIFICATION = 1e-4
"""By how much a recomputed specification may pass its bound, over its own data."""

CERTIFICATE = 1e-7
"""A certificate of infeasibility rules out every point up to the data's size over this."""

CERTIFICATE_AT_FIRST_SCALE = 1e-3
"""The same in the units of the first attempt, since rescaling can put points out of sight."""

ZERO_AT_ONCE, ZERO_AT_LAST = 1e-8, 1e-2
"""Zero has no relative error. An optimum that cannot be told from zero is solved for again under
magnification, until the interval around it has shrunk by the first factor. If the solver can go no
further, the second will do."""


@dataclass(frozen=True)
class Accuracy:
    """The relative error allowed in the optimum, and the relative residuals allowed beside it."""

    objective: float
    residual: float


def accuracy(solver: str, problem: ConicProblem) -> Accuracy:
    """Return what is asked of a solver. SCS pays for each digit, and more on a large problem."""
    if solver == "scs":
        return Accuracy(1e-5, 5e-6) if problem.A.nnz < 10_000 else Accuracy(3e-5, 5e-5)
    return Accuracy(1e-5 if solver == "cvxpy" else 1e-6, 1e-5)
