"""Units for the master, since HiGHS's tolerances are absolute.

A unit that is too large only weakens the master's bound, so these rules err on that side.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Vector
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.support.linalg import snapped

STEP = 64.0
"""Units are powers of this, which leaves a well scaled model as its author wrote it."""


def variable_sizes(problem: ConicProblem, integers: Indices, x: Vector) -> Vector:
    """Return a size for each variable, from the data and from a point x near the solution."""
    # A big M is not the size of a variable, so in inequalities the integers become constants.
    rows = np.arange(len(problem.b))
    is_inequality = (problem.cones.zero <= rows) & (rows < problem.cones.linear)
    is_integer = np.isin(np.arange(len(x)), integers)
    moved = (
        sparse.diags_array(1.0 * is_inequality) @ problem.A @ sparse.diags_array(1.0 * is_integer)
    )
    z = np.where(abs(x) < 1e-3, 0.0, x)
    b = snapped(moved @ z + problem.b, abs(moved) @ abs(z) + abs(problem.b), 1e-3)
    ones = sparse.eye_array(len(x), format="csr")[integers], -np.ones(len(integers))
    given = replace(problem, A=problem.A - moved, b=b).with_equalities(*ones)
    sizes = ScaledProblem.from_data(given).columns
    return np.maximum(np.where(is_integer, 1.0, sizes), abs(x))


def rounded(sizes: Vector | float) -> Vector:
    """Return the nearest units."""
    return STEP ** np.round(np.log(sizes) / np.log(STEP))


def extremes(matrix: sparse.csr_array, units: Vector, is_integer: Mask) -> tuple[Vector, Vector]:
    """Return each row's largest continuous term, and its least term, at one unit of everything."""
    entries = abs(matrix).tocoo()
    terms = entries.data * units[entries.col]
    whole = is_integer[entries.col]
    largest = np.zeros(matrix.shape[0])
    least = np.full(matrix.shape[0], np.inf)
    np.maximum.at(largest, entries.row[~whole], terms[~whole])
    np.minimum.at(least, entries.row, terms)
    return largest, np.where(least < np.inf, least, 1.0)
