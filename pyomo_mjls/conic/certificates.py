"""Upper bounds that a solver proposes and plain linear algebra confirms."""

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


def certified_minimum(program: Program, cost: Affine, margins: Sequence[float]) -> float:
    """Return a value of the top eigenvalue of a cost at a point that lies in every cone.

    The solver is asked for a point that is inside by a margin, so that its own errors leave it
    inside. The value is infinite if no such point is found. The program's one gain is the level.
    """
    program.require(Cone.SEMIDEFINITE, Affine.of(np.eye(cost.shape[0]), 1) - cost)
    memberships = program.finish(exact=False).memberships
    objective = np.eye(1, memberships[0].matrix.shape[1])[0]
    for margin in margins:
        tightened = [replace(m, offset=m.offset - margin * _axis(m)) for m in memberships]
        problem = ConicProblem.of(objective, tightened)
        x = solve_conic(problem, chordal_decomposition_enable=False, max_threads=1).x
        if x is None or not np.isfinite(x).all():
            continue
        if all(_holds(m.cone, m.matrix @ x + m.offset, margin) for m in memberships):
            return float(x[0])
    return math.inf


def _axis(membership: Membership) -> Array:
    """Return a direction into a cone, on the rows that hold a variable."""
    size = len(membership.offset)
    if membership.cone is Cone.SEMIDEFINITE:
        axis = svec(np.eye(matrix_order(size)))
    else:
        heads = {Cone.ZERO: 0, Cone.NONNEGATIVE: size, Cone.SECOND_ORDER: 1, Cone.ROTATED: 2}
        axis = (np.arange(size) < heads[membership.cone]).astype(float)
    return axis * (np.diff(membership.matrix.indptr) > 0)


def _holds(cone: Cone, y: Array, margin: float) -> bool:
    if cone is Cone.ZERO:
        # Equalities feed other cones, whose margins take up this much.
        return bool(abs(y).max() <= margin / 10)
    if cone is Cone.SEMIDEFINITE:
        y = np.linalg.eigvalsh(smat(y)).astype(float)
    elif cone is Cone.SECOND_ORDER:
        y = y[:1] - np.linalg.norm(y[1:])
    elif cone is Cone.ROTATED:
        y = np.append(y[:2], 2 * y[0] * y[1] - y[2:] @ y[2:])
    return bool(y.min() >= -DATA_ROUND_OFF)
