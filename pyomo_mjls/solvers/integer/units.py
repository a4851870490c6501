"""Scaling for the master, the mixed-integer linear relaxation that HiGHS solves.

HiGHS's tolerances are absolute, so `Master` gives it each variable and each row divided by a unit
near its expected size. A unit that is too large only weakens the master's bound, so these rules err
on that side.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Vector
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.support.linalg import zero_if_cancelled

UNIT_BASE = 64.0
"""Units are powers of this, which leaves a well scaled model as its author wrote it."""

NEARLY_WHOLE = 1e-3
"""In a guess of sizes, z and 1 - z count as zero below about this, for a relaxed integer z.

Times a big M, a solver's noise in z would otherwise pass for the size of a variable.
"""


def variable_sizes(problem: ConicProblem, integers: Indices, x: Vector) -> Vector:
    """Return a size for each variable, from the data and from a point x near the solution."""
    # In x ≤ M z, the big M is not the size of x. So in inequalities, the terms of the integers are
    # moved into the constants, at the values that the integers have in x.
    rows = np.arange(len(problem.b))
    is_inequality = (problem.cones.zero <= rows) & (rows < problem.cones.linear)
    is_integer = np.isin(np.arange(len(x)), integers)
    # The entries of A in those rows and columns, with zeros elsewhere.
    moved = (
        sparse.diags_array(1.0 * is_inequality) @ problem.A @ sparse.diags_array(1.0 * is_integer)
    )
    z = np.where(abs(x) < NEARLY_WHOLE, 0.0, x)
    b = zero_if_cancelled(moved @ z + problem.b, abs(moved) @ abs(z) + abs(problem.b), NEARLY_WHOLE)
    # Elsewhere the integers have size one, which the equalities z - 1 = 0 tell the scaling.
    selection = sparse.eye_array(len(x), format="csr")[integers]
    guide = replace(problem, A=problem.A - moved, b=b).with_equalities(
        selection, -np.ones(len(integers))
    )
    sizes = ScaledProblem.from_data(guide).columns  # the units that equilibration would choose
    return np.maximum(np.where(is_integer, 1.0, sizes), abs(x))


def nearest_unit(sizes: Vector | float) -> Vector:
    """Return the power of `UNIT_BASE` that is nearest to each size, on a logarithmic scale."""
    return UNIT_BASE ** np.round(np.log(sizes) / np.log(UNIT_BASE))


def extreme_terms(
    matrix: sparse.csr_array, units: Vector, is_integer: Mask
) -> tuple[Vector, Vector]:
    """Return two extremes of the terms |matrix[i, j]| units[j] in each row i.

    The first is the largest over the continuous variables, or 0 if the row has none. The second is
    the least over all variables, or 1 if the row is empty.
    """
    entries = abs(matrix).tocoo()
    terms = entries.data * units[entries.col]
    is_continuous = ~is_integer[entries.col]
    largest = np.zeros(matrix.shape[0])
    least = np.full(matrix.shape[0], np.inf)
    np.maximum.at(largest, entries.row[is_continuous], terms[is_continuous])
    np.minimum.at(least, entries.row, terms)
    return largest, np.where(least < np.inf, least, 1.0)
