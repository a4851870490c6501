"""Sharpen a rough solution of the S-lemma, by small conic programs in its active directions.

Split the slack S(x) ⪰ 0 by the eigenvectors P of its least eigenvalues and Q of the others, Λ. Near
the solution only P'SP ⪰ 0 binds, but the coupling Q'SP bends it. So each step solves

    minimise  c'Δ + ‖Λ^(-1/2) Q' ΔS R‖² + a proximal term    subject to  P'(S + ΔS)P ⪰ 0,

where RR' is the dual matrix. The error falls quadratically if Λ stays away from zero.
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
_MULTIPLIERS = 1200  # with more, the dense steps cost more than they save
_SPARE, _MOST = 8, 30  # P has this many columns beyond the rank of the dual matrix, and at most
_PROXIMAL = 0.03


def refine(problem: ConicProblem, answer: Answer) -> Iterator[Answer]:
    """Yield ever closer solutions of a problem whose last cone is a large semidefinite one."""
    size = problem.cones.semidefinite[-1]
    x = answer.x
    y = answer.y
    if x is None or y is None or len(x) > _MULTIPLIERS:
        return
    A = problem.A[-size:]
    b = problem.b[-size:]
    small = problem.A[:-size]
    used = np.flatnonzero(np.diff(A.indptr))
    dual = smat(y[-size:])
    i, j, weights = packing(len(dual))
    i = i[used]
    j = j[used]
    weights = weights[used]

    def products(left: Array, right: Array) -> Array:
        """Return left' ΔS right, with Δ along the first axis."""
        outer = left[i, :, None] * right[j, None] + left[j, :, None] * right[i, None]
        flat = outer.reshape(len(used), -1) * (weights / 2)[:, None]
        return (A[used].T @ flat).reshape(A.shape[1], *outer.shape[1:])

    for _ in range(_STEPS):
        slack = smat(A @ x + b)
        values, axes = np.linalg.eigh(slack)
        P, Q = np.hsplit(axes, [min(_root(dual).shape[1] + _SPARE, _MOST)])
        gaps = values[P.shape[1] :].clip(min=0) + max(-values[0], 1e-9)
        bending = products(Q * np.sqrt(2 / gaps), P @ _root(P.T @ dual @ P)).reshape(len(x), -1)
        F = np.linalg.qr(np.vstack([bending.T, _PROXIMAL * np.eye(len(x))]), mode="r")
        rows, columns, scales = packing(P.shape[1])
        active = sparse.csr_array((products(P, P)[:, rows, columns] * scales).T)
        matrix = sparse.vstack([small, active], format="csr")
        offset = np.concatenate([small @ x, svec(P.T @ slack @ P)])
        sizes = (*problem.cones.semidefinite[:-1], len(rows))
        step = replace(
            ConicProblem.of(problem.c, [Membership(Cone.ZERO, matrix, offset)]),
            cones=replace(problem.cones, semidefinite=sizes),
            F=sparse.csr_array(F),
        )
        found = solve_conic(step, max_iter=30, max_threads=1, static_regularization_constant=1e-9)
        if found.x is None or found.y is None:
            return
        x = x + found.x
        dual = P @ smat(found.y[-len(rows) :]) @ P.T
        yield replace(found, x=x, y=svec(dual))


def _root(matrix: Array) -> Array:
    """Return a thin R with RR' close to a semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-4 * abs(values).max()
    return vectors[:, kept] * np.sqrt(values[kept])
