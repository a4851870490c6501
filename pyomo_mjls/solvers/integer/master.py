"""The master problem of outer approximation: the linear part of a model, with cuts for the rest.

It is a mixed-integer linear relaxation of the conic problem. So its optimum is a lower bound, and
its integers are the next *choice* of values for `Search` to try. Its columns are those of the
problem that `Partition` gives it, followed by a variable p_i for each square in the objective or in
a second-order cone that `ExtendedFormulation` lists. Tangents to that square bound p_i from below.

HiGHS's tolerances are absolute. So inside this class the variables are measured from an origin
within their bounds, and the variables, rows and objective are each divided by a *unit*: a power of
`UNIT_BASE` near the expected size. Points that are passed in or out are in the problem's own
columns, and measured from zero.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Vector
from pyomo_mjls.solvers.continuous.outcome import Outcome
from pyomo_mjls.solvers.integer.cuts import AffineRows, ExtendedFormulation, benders_cuts
from pyomo_mjls.solvers.integer.milp import Milp, MilpOptions, MilpResult
from pyomo_mjls.solvers.integer.partition import Partition
from pyomo_mjls.solvers.integer.subproblem import variable_bounds
from pyomo_mjls.solvers.integer.tree import SearchNode
from pyomo_mjls.solvers.integer.units import UNIT_BASE, extreme_terms, nearest_unit, variable_sizes
from pyomo_mjls.solvers.tolerances import HIGHS_TOLERANCE

LARGEST_CUT_NORM = 1e5
"""A cut is scaled down until Σ |coefficient| · unit, over its variables, is at most this."""

LARGEST_COST = 1e8
"""The objective's unit is large enough to keep its coefficients below about this."""


class Master:
    """A linear relaxation of the problem that keeps the integers, and grows by cuts.

    Attributes
    ----------
    is_exact
        Whether it is the whole problem, so that no cut is needed.
    constant
        The objective's constant, which HiGHS does not see.
    """

    def __init__(self, problem: ConicProblem, integers: Indices, relaxed: Outcome) -> None:
        """Build the master, with sizes and first cuts from the continuous relaxation's outcome."""
        # A Var whose bounds lie far from zero is measured from the nearer one.
        self._origin = np.clip(0.0, *problem.bounds)
        self._origin[integers] = 0.0
        problem = problem.centred_at(self._origin)
        self._problem = problem
        self._integers = integers
        self.constant = problem.constant
        self._partition = partition = Partition.of(problem, integers)
        self.is_exact = bool(partition.rows.all()) and not problem.F.nnz

        x = relaxed.point.x - self._origin if relaxed.point else np.zeros(len(problem.c))
        self._sizes = variable_sizes(problem, integers, x)
        self._squares = squares = ExtendedFormulation.of(problem, partition, self._sizes)
        # Cuts must hold to more digits than the gap has, so what they read gets a finer unit.
        in_cuts = problem.magnitudes.T @ ~partition.rows > 0  # columns in rows that are left out
        units = nearest_unit(self._sizes) / np.where(in_cuts, UNIT_BASE, 1)
        units[integers] = 1.0

        # Which of the problem's columns, followed by the p_i, are the master's.
        self._kept = np.append(partition.columns, np.ones(len(squares.sums), dtype=bool))
        is_integer = np.isin(np.flatnonzero(self._kept), integers)
        units = self._master_vector(units, nearest_unit(squares.sizes) / UNIT_BASE)
        lower, upper = variable_bounds(problem)
        # A row in one variable is passed as a bound. Each other row is divided by a unit near its
        # largest continuous term, or its least term if it has only integers.
        rows = np.flatnonzero(partition.rows & (np.diff(problem.A.indptr) != 1))
        linear = self._master_matrix(problem.A[rows])
        largest, least = extreme_terms(linear, units, is_integer)
        factors = 1 / nearest_unit(np.where(largest > 0, largest, least))
        self._program = Milp(
            A=sparse.csr_array(sparse.diags_array(factors) @ linear),
            b=factors * problem.b[rows],
            equalities=rows < problem.cones.zero,
            # The p_i of sum 0 are the objective's squares, and cost one each.
            c=self._master_vector(problem.c, 1.0 * (squares.sums == 0)),
            constant=problem.constant,
            lower=self._master_vector(lower, 0.0),
            upper=self._master_vector(upper, np.inf),
            is_integer=is_integer,
            units=units,
        )
        self._add_rows(squares.linear_rows(), self._master_vector(x, 0.0))
        self.add_cuts(relaxed, x + self._origin)

    def add_cuts(self, outcome: Outcome, x: Vector) -> None:
        """Add the cuts from a conic solve that found an optimum or a certificate of infeasibility.

        They are scaled for points near that optimum, or near x if there is none.
        """
        y = outcome.certificate
        gradient = np.zeros(len(x))
        if outcome.status is Status.OPTIMAL and outcome.point is not None:
            x = outcome.point.x
            y = outcome.point.y
            gradient = self._problem.gradient(x - self._origin)
            self.add_tangents(x)
        x = x - self._origin
        if y is not None and not self.is_exact:
            # An integer has no dual residual: the bounds that the search put on it take that up.
            gradient[self._integers] = (self._problem.A.T @ y)[self._integers]
            cuts = benders_cuts(
                self._problem, self._partition, y, gradient, np.maximum(self._sizes, abs(x))
            )
            self._add_rows(cuts, self._master_vector(x, 0.0))

    def add_tangents(self, x: Vector) -> None:
        """Add a tangent to each square near x."""
        if len(self._squares.sums):
            x = x - self._origin
            cuts, p = self._squares.tangents(x)
            self._add_rows(cuts, self._master_vector(x, p))

    def integer_column_norms(self) -> Vector:
        """Return Σ_i |A_ij| for each integer j: how far a step of one moves the scaled rows."""
        return abs(self._program.A).sum(axis=0)[self._program.is_integer]

    def objective_unit(self, size: float) -> tuple[float, float]:
        """Return the unit for an objective of this size, and the least difference resolved in it.

        The unit is that of the smallest cost, or a fraction of `size` if that is less. A huge cost,
        such as a penalty, forces a larger one. HiGHS then resolves less, and the search tries more
        choices.
        """
        costs = abs(self._program.c * self._program.units)
        smallest = costs[costs > 0].min() if costs.any() else 1.0
        wanted = min(smallest, size / UNIT_BASE) if size else smallest
        unit = nearest_unit(max(wanted, costs.max() / LARGEST_COST))
        # Rounding can enlarge the wanted unit by √UNIT_BASE = 8, and with it HiGHS's tolerance.
        # Twice that counts as resolved.
        return float(unit), 16 * HIGHS_TOLERANCE * wanted

    def solve(self, node: SearchNode, options: MilpOptions) -> MilpResult:
        """Find the best choice within the bounds and rows that a node puts on the integers.

        In the point that is returned, the columns that the master lacks are at their origin.
        """
        is_integer = self._program.is_integer
        program = replace(
            self._program, lower=self._program.lower.copy(), upper=self._program.upper.copy()
        )
        program.lower[is_integer] = node.lower
        program.upper[is_integer] = node.upper
        if node.rows:
            signs, offset = map(np.array, zip(*node.rows, strict=True))
            selection = sparse.eye_array(len(is_integer), format="csr")[np.flatnonzero(is_integer)]
            program = program.with_rows(sparse.csr_array(signs) @ selection, offset)
        found = program.solve(options)
        if found.x is None:
            return found
        x = np.zeros(len(self._kept))
        x[self._kept] = found.x
        return replace(found, x=x[: len(self._problem.c)] + self._origin)

    def _master_vector(self, values: Vector, p: Vector | float) -> Vector:
        """Return (values, p) in the master's columns, where `values` is in the problem's."""
        return np.append(values, np.broadcast_to(p, len(self._squares.sums)))[self._kept]

    def _master_matrix(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return a matrix in the master's columns, given in the problem's and perhaps the p_i."""
        wide = sparse.csr_array(matrix, copy=True)
        wide.resize((matrix.shape[0], len(self._kept)))
        return wide[:, np.flatnonzero(self._kept)]

    def _add_rows(self, cuts: AffineRows, x: Vector) -> None:
        """Add cuts, each scaled so that HiGHS resolves it near x, a vector of `_master_vector`."""
        matrix = self._master_matrix(cuts.matrix)
        terms = abs(matrix) @ abs(x) + abs(cuts.offset)
        # HiGHS divides a row by its largest continuous coefficient, so magnifying the row beyond
        # that would not help.
        largest, _ = extreme_terms(matrix, self._program.units, self._program.is_integer)
        sizes = np.maximum(terms / UNIT_BASE, largest)
        sizes = np.maximum(sizes, abs(matrix) @ self._program.units / LARGEST_CUT_NORM)
        factors = 1 / np.where(sizes > 0, sizes, 1.0)
        self._program = self._program.with_rows(
            sparse.diags_array(factors) @ matrix, factors * cuts.offset
        )
