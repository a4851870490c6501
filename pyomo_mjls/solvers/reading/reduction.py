"""Presolve: substituting variables out of a conic problem, and dropping its constant rows.

The full problem has the rows A x + b ∈ cones. Three kinds of variable leave it:

- a fixed variable, whose value is given;
- the variable of a singleton equality a x_j + b = 0, which is -b / a;
- a linking variable x_j, which an equality ``other terms - x_j = 0`` defines. Such variables stand
  for the entries of a cone, since the members of a Pyomo cone must be variables.

That leaves x = basis @ z + origin, with z the free variables. A linear row in which no z is left is
constant: it is dropped if it holds within a tolerance, and otherwise proves the problem infeasible.
`translate` reduces every model so, and the search over integers each of its subproblems.

The objective is f(x) = ½‖F x‖² + c'x + constant. The rows that are marked `prescaled` come from
specifications, and the others are the user's own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Point, Vector
from pyomo_mjls.solvers.tolerances import (
    CONSTANT_EXPANDED_ROW,
    OWN_CONSTRAINT,
    SMALLEST_EXPANDED_TERMS,
    constant_row,
)
from pyomo_mjls.support.linalg import zero_if_cancelled
from pyomo_mjls.support.tolerances import LAST_DIGITS

_NO_LINKS = np.zeros(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Reduction:
    """A `problem` in fewer variables z, where the `full` problem has ``x = basis @ z + origin``.

    Attributes
    ----------
    rows, free
        The row and the column of the full problem for each one that is kept.
    link_rows, link_columns
        The equalities that were substituted away, and the linking variable that each defined.
    singleton_rows, singleton_columns
        The equalities in a single variable, and that variable, whose value they gave.
    fixed
        The columns of the full problem whose values were given.
    violated
        The linear rows of the full problem that are constant and do not hold. They are kept.
    """

    full: ConicProblem
    problem: ConicProblem
    basis: sparse.csr_array
    origin: Vector
    rows: Indices
    free: Indices
    link_rows: Indices
    link_columns: Indices
    singleton_rows: Indices
    singleton_columns: Indices
    fixed: Mask
    violated: Mask

    def primal(self, z: Vector) -> Vector:
        """Return the variables of the full problem."""
        return self.basis @ z + self.origin

    def dual(self, point: Point) -> Vector:
        """Return the multipliers of the full problem, given a solution of the reduced one."""
        y = np.zeros(len(self.full.b))
        y[self.rows] = point.y
        # Stationarity, A'y = ∇f, in an eliminated variable gives the multiplier of its equality.
        A = self.full.A
        gradient = self.full.gradient(self.primal(point.x))
        y[self.link_rows] = (A.T @ y - gradient)[self.link_columns]
        coefficients = A.data[A.indptr[self.singleton_rows]]  # the one entry a of each such row
        y[self.singleton_rows] = (gradient - A.T @ y)[self.singleton_columns] / coefficients
        return y


def reduce_problem(
    full: ConicProblem,
    fixed_values: Vector,
    link_rows: Indices = _NO_LINKS,
    link_columns: Indices = _NO_LINKS,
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
        Says whether the value of a fixed Var has gone into a row's b. Such a value may be rounded,
        so the row gets a wider tolerance if it turns out constant.
    """
    n_rows, n_columns = full.A.shape
    fixed = ~np.isnan(fixed_values)
    origin = np.where(fixed, fixed_values, 0.0)

    is_link = np.zeros(n_columns)
    is_link[link_columns] = 1.0
    is_eliminable = ~fixed if is_integer is None else ~fixed & ~is_integer
    singleton_rows, singleton_columns = _singleton_equalities(full, is_eliminable & (is_link == 0))
    origin[singleton_columns] = -full.b[singleton_rows] / full.A.data[full.A.indptr[singleton_rows]]

    # A linking variable that is fixed, integer or defined through another keeps its equality. If
    # its row reads no other, then Σ |A_ij| over the linking variables j is exactly its own 1.
    removable = is_eliminable[link_columns] & ((full.magnitudes @ is_link)[link_rows] == 1.0)
    link_rows = link_rows[removable]
    link_columns = link_columns[removable]

    is_free = ~fixed
    is_free[link_columns] = is_free[singleton_columns] = False
    free = np.flatnonzero(is_free)
    definitions = full.A[link_rows]
    origin[link_columns] = definitions @ origin + full.b[link_rows]
    basis = _basis(free, link_columns, definitions, full.A.indices.dtype)

    is_kept = np.ones(n_rows, dtype=bool)
    is_kept[link_rows] = False
    rows = np.flatnonzero(is_kept)
    A = full.A[rows] @ basis
    terms = full.row_terms(origin)
    b = zero_if_cancelled(full.values(origin), terms, LAST_DIGITS)

    is_constant = np.zeros(n_rows, dtype=bool)
    is_constant[rows] = (np.diff(A.indptr) == 0) & (rows < full.cones.linear)
    violation = np.where(np.arange(n_rows) < full.cones.zero, abs(b), -b)
    violated = is_constant & ~(violation <= _allowed_violation(full, terms))
    # A user's row may be off by more than round-off only on account of a fixed value, which may
    # have been rounded. A value from a singleton equality must meet its rows as any other does.
    is_inexact = is_constant & ~violated & ~full.prescaled & (violation > OWN_CONSTRAINT * terms)
    # So such a row fails, unless a fixed value has gone into it or into one of those equalities.
    for row in np.flatnonzero(is_inexact).tolist():
        columns = full.A.indices[full.A.indptr[row] : full.A.indptr[row + 1]]
        if len(columns) and not fixed[columns].any():
            involved = [row, *singleton_rows[np.isin(singleton_columns, columns)].tolist()]
            violated[row] = not any(map(reads_fixed, involved))
    is_kept &= violated | ~is_constant
    if is_constant.any():
        A = A[np.flatnonzero(is_kept[rows])]
        rows = np.flatnonzero(is_kept)

    problem = ConicProblem(
        A=A,
        b=b[rows],
        cones=replace(
            full.cones,
            zero=int(is_kept[: full.cones.zero].sum()),
            nonnegative=int(is_kept[full.cones.zero : full.cones.linear].sum()),
        ),
        c=basis.T @ full.gradient(origin),
        F=full.F @ basis,
        constant=full.objective(origin),
        prescaled=full.prescaled[rows],
    )
    return Reduction(
        full,
        problem,
        basis,
        origin,
        rows,
        free,
        link_rows,
        link_columns,
        singleton_rows,
        singleton_columns,
        fixed,
        violated,
    )


def _basis(
    free: Indices, link_columns: Indices, definitions: sparse.csr_array, index_type: np.dtype
) -> sparse.csr_array:
    """Return dx/dz, where z = x[free] and row i of `definitions` defines ``x[link_columns[i]]``."""
    stacked = sparse.vstack([sparse.eye_array(len(free), format="csr"), definitions[:, free]])
    targets = np.concatenate([free, link_columns])
    placement = sparse.csr_array(
        (np.ones(len(targets)), (targets, np.arange(len(targets)))),
        (definitions.shape[1], len(targets)),
    )
    basis = sparse.csr_array(placement @ stacked)
    # Products keep the wider type of index, which costs a third more memory.
    indices, starts = (part.astype(index_type) for part in (basis.indices, basis.indptr))
    return sparse.csr_array((basis.data, indices, starts), basis.shape)


def _singleton_equalities(full: ConicProblem, candidates: Mask) -> tuple[Indices, Indices]:
    """Return the rows and the columns of the user's equalities in a single candidate variable.

    If a variable has several, the first is taken. Such a variable often stands for a Param. It is
    made a constant so that the scaling sees its size.
    """
    zero = full.cones.zero
    rows = np.flatnonzero((np.diff(full.A.indptr[: zero + 1]) == 1) & ~full.prescaled[:zero])
    columns, first = np.unique(full.A.indices[full.A.indptr[rows]], return_index=True)
    return rows[first][candidates[columns]], columns[candidates[columns]]


def _allowed_violation(full: ConicProblem, terms: Vector) -> Vector:
    """Return the violation allowed in each row if it is constant, where terms = |A| |x| + |b|."""
    # A specification is recomputed before it counts as met, so this test can be lenient.
    expanded = CONSTANT_EXPANDED_ROW * np.maximum(terms, SMALLEST_EXPANDED_TERMS)
    return np.where(full.prescaled, expanded, constant_row(terms, full.b == 0))
