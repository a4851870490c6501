"""Constraints that hold for every ξ in an intersection of ellipsoids ‖L_i ξ‖ ≤ 1."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.program import Program
from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree import ClosedLoop
from pyomo_mjls.scenario_tree.affine import Affine, Mask, total, vstack
from pyomo_mjls.scenario_tree.backward import MeanSquare


def s_lemma(
    program: Program,
    loop: ClosedLoop,
    bound: Affine,
    square: MeanSquare,
    divisor: Affine | None = None,
) -> bool:
    """Keep a k×k matrix that is quadratic in ξ below a bound, and say whether that is exact.

    Let Γ be the matrix of the mean square, over k copies of e = (1, ξ), and Q_i = L_i'L_i. For
    some k×k matrices Λ_i ⪰ 0 we require

        (bound - Σ Λ_i) ⊗ e₀e₀' + Σ Λ_i ⊗ diag(0, Q_i)  ⪰  Γ.

    With k = 1 this is Theorem 1 of the paper, and exact when one ellipsoid matters.
    """
    k, n = bound.shape[0], loop.uncertainty.size
    read = square.rows.used_columns() | square.matrix.used_columns()
    coordinates, factors = _relevant(loop.uncertainty, read.reshape(k, 1 + n)[:, 1:].max(axis=0))
    columns = np.tile(np.append(True, coordinates), k)
    sizes = np.append(1.0, loop.xi_sizes[coordinates])
    rows = square.rows[:, columns].scaled(columns=np.tile(sizes, k))
    matrix = square.matrix[columns, columns].scaled(np.tile(sizes, k), np.tile(sizes, k))

    if k == 1 and not factors:
        rows = vstack([rows, square.noise])
    elif k == 1:
        bound -= program.epigraph(Affine.zeros(1, 1), square.noise, divisor)
    terms = [bound.kron(np.diag(np.eye(len(sizes))[0]))]
    for factor in factors:
        multiplier, L = program.symmetric(k), factor * sizes[1:]
        program.require(Cone.SEMIDEFINITE, multiplier)
        terms.append(multiplier.kron(linalg.block_diag(-1.0, L.T @ L)))
    program.dominate(total(terms) - matrix, rows, divisor)
    return not factors or (k == 1 and len(factors) == 1)


def largest_deviation(program: Program, uncertainty: Uncertainty, rows: Affine) -> Affine:
    """Return a column whose entries are at least the largest values of rows @ ξ, exactly.

    By duality that value is the least Σ ‖y_i‖ with Σ y_i L_i equal to the row. It takes linear
    constraints alone where each L_i is a single row, as in a box.
    """
    coordinates, factors = _relevant(uncertainty, rows.used_columns())
    if not factors:
        return Affine.zeros(rows.shape[0], 1)
    rows, stacked = rows[:, coordinates], np.vstack(factors)
    if len(stacked) == stacked.shape[1]:
        y = program.lift(rows @ np.linalg.inv(stacked))
    else:
        y = program.variables(rows.shape[0], len(stacked))
        program.require(Cone.ZERO, y @ stacked - rows)
    ends = np.cumsum([len(factor) for factor in factors])
    shares = [y[:, end - len(factor) : end] for factor, end in zip(factors, ends, strict=True)]
    return total([program.norms(share) for share in shares])


def _relevant(uncertainty: Uncertainty, read: Mask) -> tuple[Mask, list[Array]]:
    """Return the coordinates and the factors that are linked to the coordinates being read."""
    if not read.any():
        return read, []
    touches = np.array([factor.any(axis=0) for factor in uncertainty.factors])
    while True:
        sets = touches[:, read].any(axis=1)
        linked = touches[sets].max(axis=0)
        if (linked == read).all():
            return read, [uncertainty.factors[i][:, read] for i in np.flatnonzero(sets)]
        read = linked
