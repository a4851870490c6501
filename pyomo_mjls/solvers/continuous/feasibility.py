"""Making a point meet the user's own constraints A x + b ∈ K to round-off.

A constraint such as x ≥ y has no size of its own against which a violation could be small. So
none is allowed: `acceptance` has the solver's point projected on these constraints, and what that
costs shows in the objective's error and in the recomputed specifications.

The method is Gauss-Newton on the violation s - Π(s), where s = A x + b and Π projects on K. The
*terms* of a row are |A||x| + |b|. A cone's *pivots* are the rows that bound its others, such as the
diagonal of a matrix. Each row is divided only by the geometric mean of the sizes at its pivots,
which leaves K unchanged.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from pyomo_mjls.backends.projection import Violation
from pyomo_mjls.backends.standard_form import ConicProblem, Vector
from pyomo_mjls.solvers.tolerances import LARGEST_TERMS, OWN_CONSTRAINT, UNDERFLOW
from pyomo_mjls.support.linalg import as_unit, norm, zero_if_cancelled
from pyomo_mjls.support.tolerances import LAST_DIGITS

_MAX_STEPS = 40

_STALL_STEPS = 4
"""The search ends when so many steps have not halved the violation."""

_NEAR_BOUNDARY = 100
"""Eigenvalues within this multiple of the violation are taken to belong on the boundary."""

_LSQR_TOLERANCE = 1e-13
"""Where LSQR stops in finding a step: near round-off, so that one step can meet linear rows."""


def projected(own: ConicProblem, x: Vector, units: Vector, data_sizes: Vector) -> Vector | None:
    """Return a point near x that meets the rows of `own` to round-off, if one is found.

    It is the same array as x if that needs no change.

    Parameters
    ----------
    units
        The unit of each variable: a step d has the length ‖d / units‖.
    data_sizes
        The size of each row in the scaling that was fitted to the data. A row's terms count as
        at most `LARGEST_TERMS` times that.
    """
    # Steps that aim at a curved boundary approach it from outside and never arrive, so they first
    # aim inside. Where the constraints have no interior, the target must be the boundary itself.
    found = _newton(own, x, units, data_sizes, aim_inside=True)
    if found is None and own.cones.linear < len(own.b):
        return _newton(own, x, units, data_sizes, aim_inside=False)
    return found


def _newton(
    own: ConicProblem, x: Vector, units: Vector, data_sizes: Vector, *, aim_inside: bool
) -> Vector | None:
    """Step until no row is violated by more than `OWN_CONSTRAINT` of its terms, or return None.

    Let e be one at the pivots of the non-linear cones (the identity, for a semidefinite one), and δ
    their largest violation. With `aim_inside`, a step aims at the projection of s on K + δ e.
    Otherwise it aims at zero for the components of s that violate K + `_NEAR_BOUNDARY` δ e.
    """
    cones = own.cones
    found = None  # the latest x that is within the tolerance
    longest_step = 0.0  # in units
    distances: list[float] = []
    unit_terms = own.magnitudes @ units
    e = cones.is_pivot & ~own.is_linear
    for _ in range(_MAX_STEPS):
        # The steps leave round-off of their own size, so that size is added to the terms. In a row
        # with a constant the addition is capped, or a huge unit would excuse missing the constant.
        terms = own.row_terms(x)
        cap = np.where(own.b == 0, np.inf, LARGEST_TERMS * terms)
        terms += np.minimum(longest_step * unit_terms, cap)
        terms = np.minimum(terms, LARGEST_TERMS * data_sizes)
        s = zero_if_cancelled(own.values(x), terms, LAST_DIGITS)
        relative = s / cones.geometric_means(terms.clip(min=UNDERFLOW))
        worst = abs(Violation(cones, relative).vector).max(initial=0.0)
        # One more step usually takes an error of 1e-12 to the last digit.
        if worst <= OWN_CONSTRAINT and (found is not None or worst <= LAST_DIGITS):
            return x
        found = x if worst <= OWN_CONSTRAINT else found

        # For the step, a row is measured by what one unit of its variables moves it.
        sizes = np.where(e, unit_terms + abs(s), unit_terms)
        sizes = cones.geometric_means(as_unit(sizes, UNDERFLOW))
        outside = Violation(cones, s / sizes).vector
        distances.append(float(norm(outside)))
        is_stuck = (
            len(distances) > _STALL_STEPS and distances[-1] > distances[-1 - _STALL_STEPS] / 2
        )
        if is_stuck or not np.isfinite(outside).all():
            break
        shift = abs(outside[cones.linear :]).max(initial=0.0) * e  # δ e
        shifted = Violation(cones, s / sizes - shift * (1 if aim_inside else _NEAR_BOUNDARY))
        change = -shifted.vector if aim_inside else -shifted.component(s / sizes)
        step = _newton_step(own, shifted, change, sizes, units)
        length = float(abs(step).max())
        longest_step = max(longest_step, length)
        x = zero_if_cancelled(x + units * step, length * units, LAST_DIGITS)
    return found


def _newton_step(
    own: ConicProblem, violation: Violation, change: Vector, sizes: Vector, units: Vector
) -> Vector:
    """Return the shortest d that solves P diag(1 / sizes) A diag(units) d = change.

    P, which is ``violation.component``, projects on the directions in which the cones are violated.
    So the rows that hold are free to move.
    """
    A = sparse.diags_array(1 / sizes) @ own.A @ sparse.diags_array(units)
    transposed = A.T.tocsr()
    jacobian = LinearOperator(
        A.shape,
        matvec=lambda step: violation.component(A @ step),
        rmatvec=lambda rows: transposed @ violation.component(rows),
        dtype=float,
    )
    length = float(abs(change).max()) or 1.0  # LSQR squares its right side, which could underflow
    step, *_ = lsqr(
        jacobian,
        change / length,
        atol=_LSQR_TOLERANCE,
        btol=_LSQR_TOLERANCE,
        conlim=0,
        iter_lim=300,
    )
    return length * step
