"""Removing fixed, pinned and linking variables, and constant rows, from a problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Point, Vector
from pyomo_mjls.solvers.tolerances import (
    CONSTANT_EXPANDED_ROW,
    LAST_DIGITS,
    ROUND_OFF,
    constant_row,
)
from pyomo_mjls.support.linalg import snapped


@dataclass(frozen=True, eq=False)
class Reduction:
    """A problem in fewer variables z, where the full problem has ``x = basis @ z + origin``.

    Attributes
    ----------
    rows, free
        The row and the column of the full problem for each one that is kept.
    link_rows, link_columns
        The equalities that were substituted away, and the variable that each defined.
    pin_rows, pin_columns
        The equalities in a single variable, and that variable, whose value they gave.
    fixed
        The columns of the full problem that are fixed.
    violated
        The linear rows of the full problem that are constant and do not hold.
    """

    full: ConicProblem
    problem: ConicProblem
    basis: sparse.csr_array
    origin: Vector
    rows: Indices
    free: Indices
    link_rows: Indices
    link_columns: Indices
    pin_rows: Indices
    pin_columns: Indices
    fixed: Mask
    violated: Mask

    def primal(self, z: Vector) -> Vector:
        """Return the variables of the full problem."""
        return self.basis @ z + self.origin

    def dual(self, point: Point) -> Vector:
        """Return the multipliers of the full problem."""
        y = np.zeros(len(self.full.b))
        y[self.rows] = point.y
        # Stationarity in a variable that is gone gives the multiplier of the row that removed it.
        A = self.full.A
        gradient = self.full.gradient(self.primal(point.x))
        y[self.link_rows] = (A.T @ y - gradient)[self.link_columns]
        y[self.pin_rows] = (gradient - A.T @ y)[self.pin_columns] / A.data[A.indptr[self.pin_rows]]
        return y


def reduce_problem(
    full: ConicProblem,
    fixed_values: Vector,
    link_rows: Indices,
    link_columns: Indices,
    is_integer: Mask | None = None,
    reads_fixed: Callable[[int], bool] = lambda row: True,
) -> Reduction:
    """Substitute fixed and linking variables away, and drop the constant rows that hold.

    Parameters
    ----------
    fixed_values
        The value of each fixed variable, and NaN for the others.
    link_rows, link_columns
        Equalities, and for each a variable that has the coefficient -1 in it.
    is_integer
        The variables that must stay, since a substitution would lose their integrality.
    reads_fixed
        Says whether a row's constant holds the value of a fixed variable, which may be rounded.
    """
    n_rows, n_columns = full.A.shape
    fixed = ~np.isnan(fixed_values)
    origin = np.where(fixed, fixed_values, 0.0)

    is_link = np.zeros(n_columns)
    is_link[link_columns] = 1.0
    can_go = ~fixed if is_integer is None else ~fixed & ~is_integer
    pin_rows, pin_columns = _pins(full, can_go & (is_link == 0))
    origin[pin_columns] = -full.b[pin_rows] / full.A.data[full.A.indptr[pin_rows]]

    # A link that is fixed, integer or defined through other links keeps its equality.
    removable = can_go[link_columns] & ((full.magnitudes @ is_link)[link_rows] == 1.0)
    link_rows = link_rows[removable]
    link_columns = link_columns[removable]

    is_free = ~fixed
    is_free[link_columns] = is_free[pin_columns] = False
    free = np.flatnonzero(is_free)
    definitions = full.A[link_rows]
    origin[link_columns] = definitions @ origin + full.b[link_rows]
    sources = sparse.vstack([sparse.eye_array(len(free), format="csr"), definitions[:, free]])
    targets = np.concatenate([free, link_columns])
    placement = sparse.csr_array(
        (np.ones(len(targets)), (targets, np.arange(len(targets)))), (n_columns, len(targets))
    )
    basis = sparse.csr_array(placement @ sources)
    # Products keep the wider type of index, which costs a third more memory.
    indices, starts = (part.astype(full.A.indices.dtype) for part in (basis.indices, basis.indptr))
    basis = sparse.csr_array((basis.data, indices, starts), basis.shape)

    is_kept = np.ones(n_rows, dtype=bool)
    is_kept[link_rows] = False
    rows = np.flatnonzero(is_kept)
    A = full.A[rows] @ basis
    b = snapped(full.values(origin), full.row_terms(origin), LAST_DIGITS)

    is_constant = np.zeros(n_rows, dtype=bool)
    is_constant[rows] = (np.diff(A.indptr) == 0) & (rows < full.cones.linear)
    violation = _violations(full, b)
    terms = full.row_terms(origin)
    violated = is_constant & ~(violation <= _allowance(full, terms))
    # Only a fixed value may be a rounded one. A pinned variable must meet its rows as any other.
    is_excused = is_constant & ~violated & ~full.prescaled & (violation > ROUND_OFF * terms)
    for row in np.flatnonzero(is_excused).tolist():
        columns = full.A.indices[full.A.indptr[row] : full.A.indptr[row + 1]]
        if len(columns) and not fixed[columns].any():
            involved = [row, *pin_rows[np.isin(pin_columns, columns)].tolist()]
            violated[row] = not any(map(reads_fixed, involved))
    is_kept &= violated | ~is_constant
    if is_constant.any():
        A = A[np.flatnonzero(is_kept[rows])]
        rows = np.flatnonzero(is_kept)

    zero = full.cones.zero
    linear = full.cones.linear
    problem = ConicProblem(
        A=A,
        b=b[rows],
        cones=replace(
            full.cones, zero=int(is_kept[:zero].sum()), nonnegative=int(is_kept[zero:linear].sum())
        ),
        c=basis.T @ full.gradient(origin),
        F=full.F @ basis,
        constant=full.objective(origin),
        prescaled=full.prescaled[rows],
    )
    removed = link_rows, link_columns, pin_rows, pin_columns
    return Reduction(full, problem, basis, origin, rows, free, *removed, fixed, violated)


def _pins(full: ConicProblem, candidates: Mask) -> tuple[Indices, Indices]:
    """Return the user's equalities in a single candidate variable, one for each, and the variables.

    Such a variable, which often stands for a Param, is a constant: the scaling must see its size.
    """
    zero = full.cones.zero
    rows = np.flatnonzero((np.diff(full.A.indptr[: zero + 1]) == 1) & ~full.prescaled[:zero])
    columns, first = np.unique(full.A.indices[full.A.indptr[rows]], return_index=True)
    return rows[first][candidates[columns]], columns[candidates[columns]]


def _violations(full: ConicProblem, values: Vector) -> Vector:
    """Return by how much each row, read as a linear one, fails to hold at these values."""
    violation = -values
    violation[: full.cones.zero] = abs(values[: full.cones.zero])
    return violation


def _allowance(full: ConicProblem, terms: Vector) -> Vector:
    """Return the violation allowed in each row, if it is constant and has terms of these sizes."""
    # A specification is recomputed before it counts as met, so this test can be lenient.
    expanded = CONSTANT_EXPANDED_ROW * np.maximum(terms, 1e-3)
    return np.where(full.prescaled, expanded, constant_row(terms, full.b == 0))
