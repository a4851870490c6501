"""Making a point meet the user's own constraints to round-off.

A constraint such as x ≥ y has no size of its own against which a violation could be small. So
none is allowed: the solver's point is projected on these constraints, and what that costs shows in
the objective's error and in the recomputed specifications.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from pyomo_mjls.backends.projection import Violation
from pyomo_mjls.backends.standard_form import ConicProblem, Vector
from pyomo_mjls.solvers.tolerances import LARGEST_TERMS, LAST_DIGITS, ROUND_OFF, UNDERFLOW
from pyomo_mjls.support.linalg import as_unit, norm, snapped

_NEWTON_STEPS = 40
_NEAR = 100
"""Eigenvalues within this multiple of the violation are taken to belong on the boundary."""
_PATIENCE = 4
"""The search ends when so many steps have not halved the violation."""


def projected(own: ConicProblem, x: Vector, units: Vector, data_sizes: Vector) -> Vector | None:
    """Return a point near x that meets the rows of `own` to round-off, if one is found.

    Parameters
    ----------
    units
        The unit of each variable in which "near" is meant.
    data_sizes
        The size of each row before any solver had a say.
    """
    # A curved boundary is approached from outside for ever, unless the aim lies within it. Where
    # the constraints leave no room within, the aim must be the boundary itself.
    found = _newton(own, x, units, data_sizes, aim_within=True)
    if found is None and own.cones.linear < len(own.b):
        return _newton(own, x, units, data_sizes, aim_within=False)
    return found


def _newton(
    own: ConicProblem, x: Vector, units: Vector, data_sizes: Vector, *, aim_within: bool
) -> Vector | None:
    cones = own.cones
    found = None
    moved = 0.0
    distances: list[float] = []
    in_units = own.magnitudes @ units
    is_head = cones.is_pivot & (np.arange(len(own.b)) >= cones.linear)
    for _ in range(_NEWTON_STEPS):
        # The steps leave round-off of their own size, but a huge unit must not excuse a constant.
        terms = own.row_terms(x)
        terms += np.minimum(moved * in_units, np.where(own.b == 0, np.inf, LARGEST_TERMS * terms))
        values = snapped(own.values(x), np.minimum(terms, LARGEST_TERMS * data_sizes), LAST_DIGITS)
        allowed = cones.spread(np.minimum(terms, LARGEST_TERMS * data_sizes).clip(min=UNDERFLOW))
        worst = abs(Violation(cones, values / allowed).vector).max(initial=0.0)
        # One more step usually takes an error of 1e-12 to the last digit.
        if worst <= ROUND_OFF and (found is not None or worst <= LAST_DIGITS):
            return x
        found = x if worst <= ROUND_OFF else found

        sizes = cones.spread(
            as_unit(np.where(is_head, in_units + abs(values), in_units), UNDERFLOW)
        )
        outside = Violation(cones, values / sizes).vector
        distances.append(float(norm(outside)))
        is_stuck = len(distances) > _PATIENCE and distances[-1] > distances[-1 - _PATIENCE] / 2
        if is_stuck or not np.isfinite(outside).all():
            break
        margin = abs(outside[cones.linear :]).max(initial=0.0) * is_head
        near = Violation(cones, values / sizes - margin * (1 if aim_within else _NEAR))
        change = -near.vector if aim_within else -near.component(values / sizes)
        step = _newton_step(own, near, change, sizes, units)
        length = float(abs(step).max())
        moved = max(moved, length)
        x = snapped(x + units * step, length * units, LAST_DIGITS)
    return found


def _newton_step(
    own: ConicProblem, violation: Violation, change: Vector, sizes: Vector, units: Vector
) -> Vector:
    """Return the shortest step, in the units, that makes a change in a violation's subspace."""
    A = sparse.diags_array(1 / sizes) @ own.A @ sparse.diags_array(units)
    transposed = A.T.tocsr()
    jacobian = LinearOperator(
        A.shape,
        matvec=lambda step: violation.component(A @ step),
        rmatvec=lambda rows: transposed @ violation.component(rows),
        dtype=float,
    )
    length = float(abs(change).max()) or 1.0
    target = change / length
    return length * lsqr(jacobian, target, atol=1e-13, btol=1e-13, conlim=0, iter_lim=300)[0]
