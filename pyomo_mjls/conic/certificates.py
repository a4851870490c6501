"""Upper bounds that a solver proposes and plain linear algebra confirms.

Some checks of a controller bound a worst case by the optimum of a conic program, such as one for a
Lyapunov function. Any feasible point is then a *certificate* of a bound, but a solver's point is
feasible only to its tolerance. So the solver gets cones that are tightened by a *margin*, such as
X ⪰ margin · I for X ⪰ 0, and its point is tested against the true cones. The program's data should
be of order one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_mjls.backends.cones import Cone, Membership, matrix_order, smat, svec
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Program
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF

_EQUALITY_TIGHTENING = 10
"""An equality may miss by margin / this. The margin of the cones that read its variables is there
to absorb that residual."""


def certified_minimum(program: Program, cost: Affine, margins: Sequence[float]) -> float:
    """Return a small γ with cost ⪯ γ I at a point that is confirmed to lie in every cone.

    The program must have been made as ``Program(1)``: its variable 1 is γ. The `margins` are tried
    in turn, and the result is infinite if none gives such a point.
    """
    program.require(Cone.SEMIDEFINITE, Affine.of(np.eye(cost.shape[0]), 1) - cost)
    # Each membership is matrix @ x + offset ∈ cone. In their numbering of the variables, γ is x[0].
    memberships = program.finish(exact=False).memberships
    objective = np.eye(1, memberships[0].matrix.shape[1])[0]
    for margin in margins:
        tightened = [
            replace(m, offset=m.offset - margin * _interior_direction(m)) for m in memberships
        ]
        problem = ConicProblem.of(objective, tightened)
        x = solve_conic(problem, chordal_decomposition_enable=False, max_threads=1).x
        if x is None or not np.isfinite(x).all():
            continue
        if all(_holds(m.cone, m.matrix @ x + m.offset, margin) for m in memberships):
            return float(x[0])
    return math.inf


def _interior_direction(membership: Membership) -> Array:
    """Return a direction into a cone, but zero on constant rows, which no solver can move."""
    size = len(membership.offset)
    if membership.cone is Cone.SEMIDEFINITE:
        axis = svec(np.eye(matrix_order(size)))
    else:
        # So many leading entries are positive at a central point of each cone.
        heads = {Cone.ZERO: 0, Cone.NONNEGATIVE: size, Cone.SECOND_ORDER: 1, Cone.ROTATED: 2}
        axis = (np.arange(size) < heads[membership.cone]).astype(float)
    return axis * (np.diff(membership.matrix.indptr) > 0)


def _holds(cone: Cone, y: Array, margin: float) -> bool:
    """Say whether y lies in a cone up to round-off. An equality may miss by part of the margin."""
    if cone is Cone.ZERO:
        return bool(abs(y).max() <= margin / _EQUALITY_TIGHTENING)
    # Replace y by numbers that are all non-negative exactly if it is in the cone.
    if cone is Cone.SEMIDEFINITE:
        y = np.linalg.eigvalsh(smat(y)).astype(float)
    elif cone is Cone.SECOND_ORDER:
        y = y[:1] - np.linalg.norm(y[1:])
    elif cone is Cone.ROTATED:
        y = np.append(y[:2], 2 * y[0] * y[1] - y[2:] @ y[2:])
    return bool(y.min() >= -DATA_ROUND_OFF)
