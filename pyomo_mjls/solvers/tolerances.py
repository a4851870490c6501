"""Every tolerance that a verdict rests on. Each says what it is relative to.

A verdict says that min ½‖F x‖² + c'x subject to A x + b ∈ cones is solved, infeasible or unbounded.
The *terms* of a sum are the absolute values that it adds up: |A||x| + |b| for the rows. A row is
either the user's *own*, or was expanded from a specification. The *first scaling* is the
equilibration that is fitted to the data, before any solver has run.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF

UNDERFLOW = 1e-290
"""No size counts as smaller. The last digits of a smaller number would be lost to underflow."""

# Feasibility

OWN_CONSTRAINT = 1e-12
"""The violation allowed in a user's own constraint, over the terms that are summed in it."""

LARGEST_TERMS = 1e6
"""A row's terms, or a variable, count as at most this multiple of their size in the first scaling.
Far enough out, any two constraints agree to within the round-off of their terms."""

CONSTANT_EXPANDED_ROW = 1e-6
"""The violation allowed in a specification's row without free variables, over its terms. A smaller
one is left to the recomputation of the specification."""

SMALLEST_EXPANDED_TERMS = 1e-3
"""A specification's constant row may be violated by CONSTANT_EXPANDED_ROW · max(Σ |terms|, this).

Such rows are scaled to have terms of order one, so far smaller terms do not tighten the test.
"""


_FIXED_VALUES = 1e-6
"""The relative error of fixed values, which often come from another solver or have seven digits."""

_LARGE_FIXED_VALUES = 1e-10
"""The same for terms far above one, so that a distant origin excuses next to nothing."""

_FIXED_ZERO = 1e-9
"""The absolute violation allowed in a row without a constant, such as x ≥ 0, which has no size."""

# The search over integers

HIGHS_TOLERANCE = 1e-6
"""HiGHS's absolute tolerance on rows, on integrality and on the objective."""

DEFAULT_GAP = 1e-4
"""The relative distance between the bounds at which the search ends, unless one is given."""


def constant_row(terms: Any, is_homogeneous: Any) -> Any:
    """Return the violation allowed in a user's constraint in which every variable is fixed.

    It is max(1e-6 min(terms, 1), 1e-10 terms), and 1e-9 more if the row has no constant.
    """
    relative = np.maximum(_LARGE_FIXED_VALUES * terms, _FIXED_VALUES * np.minimum(terms, 1.0))
    return relative + _FIXED_ZERO * is_homogeneous


SPECIFICATION = 1e-4
"""By how much a specification, recomputed from the gains, may pass its bound, over its own data."""

LARGEST_TRUSTED_TERMS = 1e4
"""A specification's rows should have terms of order one, and their residuals are relative to those.
With terms above this a small residual can hide a violation, so the worst case must be certified."""

# Infeasibility and unboundedness

CERTIFICATE = 1e-7
"""A certificate y of infeasibility with b'y = -1 needs ‖A'y‖∞ ≤ this / (the size of the data). It
then rules out every point up to the size of the data over this."""

CERTIFICATE_AT_FIRST_SCALE = 1e-3
"""It also needs ‖A'y‖∞ ≤ this in the first scaling. A rescaling can shrink the units of the
variables until points of an ordinary size lie beyond the certificate's range."""

CLEARLY_INFEASIBLE = 100 * SPECIFICATION
"""If a certificate shows that some limit must be relaxed by more than this share of its size, the
verdict stands and no relaxation is tried. The factor is a margin: without a feasible point, the
limits' sizes are those of a policy that does nothing."""

RAY = 1e-4
"""The distance of A d from the cones that is allowed for a ray d. It is relative to the terms
|A||d| of each row, and also to the decrease -c'd of the objective in the first scaling."""

# Optimality. The formulas are in `continuous/optimality.py`.

SCALED_TERMS = 0.1, 30.0
"""The range to which the terms of a scaled row are clipped, before its residual is divided by them.
They may all be zero, or be large only because the origin is far away. The terms of a dual residual
have the same floor."""

SMALLEST_COST = 1e-6
"""That floor for a variable with a linear cost and no square. Its dual residual is thus relative to
its own cost, down to this share of the largest scaled cost, which is one."""

OVERLOOKED_COST = 0.1
"""The solver has overlooked the cost of a variable whose dual residual is above this share of its
terms."""

CANCELLED_GRADIENT = FACTOR_ROUND_OFF
"""An entry of the gradient F'F x + c that is at most this share of |c| is round-off, and counts as
zero when the problem is centred at x."""

VARIABLE_PART_FACTOR = 10.0
"""The objective's error is relative to at most this multiple of the part that x can change."""

LEAST_OBJECTIVE_SHARE = 1e-5
"""Leaving out a part that x cannot change leaves at least this share of the objective's size."""

LARGEST_DISTANCE = 100.0
"""After a change of origin, the optimum is taken to lie within this many units of the point."""

USABLE_RESIDUAL = 1e-2
"""A point with a larger relative residual says little about the solution. It is not reported as
inaccurate, gives no lower bound, and refutes no other point."""

ZERO_AT_MOST = 1e-10
"""An optimum passes for zero only if |value| + error is at most this share of the objective's
expected size. That size is a guess, and can only withhold a verdict: `Accuracy.narrowing` must be
met too."""


@dataclass(frozen=True)
class Accuracy:
    """What is asked of an optimum.

    Attributes
    ----------
    objective
        The largest relative error of the objective.
    residual
        The largest relative primal and dual residuals.
    narrowing
        Zero has no relative error. An optimum that cannot be told from zero is solved for again
        under magnification, until |value| + error has shrunk by this factor.
    """

    objective: float
    residual: float
    narrowing: float = 1e-8


_FULL_ACCURACY = Accuracy(objective=1e-6, residual=1e-5)
"""For Clarabel, HiGHS and MOSEK."""

_REDUCED_ACCURACY = Accuracy(objective=1e-5, residual=1e-5)
"""For those when they can go no further, and for any solver behind CVXPY."""

_SCS_ACCURACY = Accuracy(objective=1e-5, residual=5e-6)
"""A first-order method pays for each digit."""

_LARGE_SCS_ACCURACY = Accuracy(objective=3e-5, residual=5e-5)
"""It pays more on a large problem."""

_REDUCED_NARROWING = 1e-2
"""The narrowing that will do when any solver can go no further."""


def accuracy(solver: str, problem: ConicProblem, *, reduced: bool = False) -> Accuracy:
    """Return what is asked of a solver, or if `reduced`, what will do when it can go no further."""
    if solver == "scs":
        asked = _LARGE_SCS_ACCURACY if problem.A.nnz >= 10_000 else _SCS_ACCURACY
    else:
        asked = _REDUCED_ACCURACY if reduced or solver == "cvxpy" else _FULL_ACCURACY
    return replace(asked, narrowing=_REDUCED_NARROWING) if reduced else asked
