"""Sharpen a rough solution of the S-lemma, by small conic programs in its active directions.

The problem is to minimise c'x subject to some small cones and one large matrix inequality S(x) ⪰ 0.
`relaxation.py` solves it roughly with SCS, and then takes these steps of sequential semidefinite
programming.

Let P hold the eigenvectors of the least eigenvalues of the slack S. Let Q hold the others, whose
eigenvalues form the diagonal Λ. Near the solution only P'SP ⪰ 0 binds, but through the Schur
complement the coupling Q'SP adds curvature. So each step Δ in x, which changes S by ΔS, solves

    minimise  c'Δ + ‖Λ^(-1/2) Q' ΔS R‖² + a proximal term    subject to  P'(S + ΔS)P ⪰ 0

and the small cones, where RR' is the multiplier of S ⪰ 0, the dual matrix. The error falls
quadratically if Λ stays away from zero. A *packed* matrix is the vector of its triangle, by `svec`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters import Answer
from pyomo_mjls.backends.cones import Cone, Membership, packing, smat, svec
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.support.linalg import Array

_STEPS = 7
"""Quadratic convergence needs no more, and slower convergence is not worth more."""

_MOST_MULTIPLIERS = 1200
"""With more variables, the dense steps cost more than they save."""

_SPARE_COLUMNS = 8
_MOST_COLUMNS = 30
"""P has min(rank of the dual matrix + _SPARE_COLUMNS, this) columns, which keeps a step cheap."""

_PROXIMAL_WEIGHT = 0.03
"""The proximal term is ½ ‖weight · Δ‖². It keeps a step where the local model holds."""

_REGULARISATION = 1e-9
"""The least shift of Λ, which is inverted, and that of Clarabel's linear systems."""

_DUAL_RANK = 1e-4
"""An eigenvalue of a rough dual matrix counts as zero below this share of the largest."""


def refine(problem: ConicProblem, answer: Answer) -> Iterator[Answer]:
    """Yield ever closer solutions of a problem whose last cone is a large semidefinite one.

    The other cones must have no constant term. Each answer's y is the packed dual matrix alone.
    """
    size = problem.cones.semidefinite[-1]
    x = answer.x
    if x is None or answer.y is None or len(x) > _MOST_MULTIPLIERS:
        return
    A = problem.A[-size:]
    small_cones = problem.A[:-size]
    # The packed entries of S that depend on x, and their places (i, j) in the matrix.
    used = np.flatnonzero(np.diff(A.indptr))
    dual = smat(answer.y[-size:])
    i, j = (index[used] for index in packing(len(dual))[:2])
    weights = packing(len(dual))[2][used]  # 1 on the diagonal, and √2 off it

    def products(left: Array, right: Array) -> Array:
        """Return left' (∂S/∂x_n) right for each variable n, along the first axis."""
        outer = left[i, :, None] * right[j, None] + left[j, :, None] * right[i, None]
        flat = outer.reshape(len(used), -1) * (weights / 2)[:, None]
        return (A[used].T @ flat).reshape(A.shape[1], *outer.shape[1:])

    for _ in range(_STEPS):
        slack = smat(A @ x + problem.b[-size:])
        values, axes = np.linalg.eigh(slack)
        P, Q = np.hsplit(axes, [min(_root(dual).shape[1] + _SPARE_COLUMNS, _MOST_COLUMNS)])
        # Λ, shifted by the present infeasibility so that it is positive.
        gaps = values[P.shape[1] :].clip(min=0) + max(-values[0], _REGULARISATION)
        # Row n is √2 Λ^(-1/2) Q' (∂S/∂x_n) R, flattened, with R taken within the span of P.
        curvature = products(Q * np.sqrt(2 / gaps), P @ _root(P.T @ dual @ P)).reshape(len(x), -1)
        # Both quadratic terms together are ½ ‖F Δ‖².
        F = np.linalg.qr(np.vstack([curvature.T, _PROXIMAL_WEIGHT * np.eye(len(x))]), mode="r")
        # The rows of P'(S + ΔS)P, packed, take the place of the large cone.
        rows, columns, scales = packing(P.shape[1])
        active = sparse.csr_array((products(P, P)[:, rows, columns] * scales).T)
        matrix = sparse.vstack([small_cones, active], format="csr")
        offset = np.concatenate([small_cones @ x, svec(P.T @ slack @ P)])
        sizes = (*problem.cones.semidefinite[:-1], len(rows))
        # The zero cone only carries the rows. Their real cones are put in its place.
        step = replace(
            ConicProblem.of(problem.c, [Membership(Cone.ZERO, matrix, offset)]),
            cones=replace(problem.cones, semidefinite=sizes),
            F=sparse.csr_array(F),
        )
        found = solve_conic(
            step, max_iter=30, max_threads=1, static_regularization_constant=_REGULARISATION
        )
        if found.x is None or found.y is None:
            return
        x = x + found.x
        dual = P @ smat(found.y[-len(rows) :]) @ P.T
        yield replace(found, x=x, y=svec(dual))


def _root(matrix: Array) -> Array:
    """Return a thin R with RR' close to a semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    significant = values > _DUAL_RANK * abs(values).max()
    return vectors[:, significant] * np.sqrt(values[significant])
