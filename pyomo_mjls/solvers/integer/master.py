"""The master problem: the linear part of a model, with cuts in place of the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Vector
from pyomo_mjls.solvers.continuous.outcome import Outcome
from pyomo_mjls.solvers.integer.cuts import Rows, Squares, benders_cuts
from pyomo_mjls.solvers.integer.milp import TOLERANCE, Aim, Milp, Proposal
from pyomo_mjls.solvers.integer.partition import Partition
from pyomo_mjls.solvers.integer.subproblem import variable_bounds
from pyomo_mjls.solvers.integer.tree import Node
from pyomo_mjls.solvers.integer.units import STEP, extremes, rounded, variable_sizes

STEEPEST = 1e5
"""No cut's coefficients add up to more than this."""

LARGEST_COST = 1e8
"""No coefficient of the objective is magnified beyond this."""


class Master:
    """A linear relaxation of the problem that keeps the integers, and grows by cuts.

    Attributes
    ----------
    is_exact
        Whether it is the whole problem.
    constant
        The part of the objective that HiGHS does not see.
    """

    def __init__(self, problem: ConicProblem, integers: Indices, relaxed: Outcome) -> None:
        # HiGHS's tolerances are absolute, so a Var whose bounds lie far out is measured from them.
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
        self._squares = squares = Squares.of(problem, partition, self._sizes)
        # Cuts must hold to more digits than the gap has, so what they read gets a finer unit.
        in_cuts = problem.magnitudes.T @ ~partition.rows > 0
        units = rounded(self._sizes) / np.where(in_cuts, STEP, 1)
        units[integers] = 1.0

        self._kept = np.append(partition.columns, np.ones(len(squares.sums), dtype=bool))
        is_integer = np.isin(np.flatnonzero(self._kept), integers)
        units = self._extended(units, rounded(squares.sizes) / STEP)
        lower, upper = variable_bounds(problem)
        rows = np.flatnonzero(partition.rows & (np.diff(problem.A.indptr) != 1))
        own = self._placed(problem.A[rows])
        largest, least = extremes(own, units, is_integer)
        factors = 1 / rounded(np.where(largest > 0, largest, least))
        self._program = Milp(
            A=sparse.csr_array(sparse.diags_array(factors) @ own),
            b=factors * problem.b[rows],
            equalities=rows < problem.cones.zero,
            c=self._extended(problem.c, 1.0 * (squares.sums == 0)),
            constant=problem.constant,
            lower=self._extended(lower, 0.0),
            upper=self._extended(upper, np.inf),
            is_integer=is_integer,
            units=units,
        )
        self._add(squares.totals(), self._extended(x, 0.0))
        self.learn(relaxed, x + self._origin)

    def learn(self, outcome: Outcome, x: Vector) -> None:
        """Add the cuts of a solve near x, unless it has no verdict."""
        problem = self._problem
        y = outcome.certificate
        slope = np.zeros(len(x))
        if outcome.status is Status.OPTIMAL and outcome.point is not None:
            x = outcome.point.x
            y = outcome.point.y
            slope = problem.gradient(x - self._origin)
            self.add_tangents(x)
        x = x - self._origin
        if y is not None and not self.is_exact:
            # Whatever pulls on an integer is taken up by the bounds that the search put on it.
            slope[self._integers] = (problem.A.T @ y)[self._integers]
            cuts = benders_cuts(problem, self._partition, y, slope, np.maximum(self._sizes, abs(x)))
            self._add(cuts, self._extended(x, 0.0))

    def add_tangents(self, x: Vector) -> None:
        """Add the cuts that give the squares their shape near x."""
        if len(self._squares.sums):
            x = x - self._origin
            cuts, terms = self._squares.tangents(x)
            self._add(cuts, self._extended(x, terms))

    def leverage(self) -> Vector:
        """Return how far a unit of each integer moves the rows."""
        return abs(self._program.A).sum(axis=0)[self._program.is_integer]

    def unit(self, size: float) -> tuple[float, float]:
        """Return the unit for an objective of this size, and the difference that it should resolve.

        Beside a huge penalty it resolves less, and the search then has to try more choices.
        """
        costs = abs(self._program.c * self._program.units)
        lightest = costs[costs > 0].min() if costs.any() else 1.0
        wanted = min(lightest, size / STEP) if size else lightest
        return float(rounded(max(wanted, costs.max() / LARGEST_COST))), 16 * TOLERANCE * wanted

    def solve(self, node: Node, aim: Aim) -> Proposal:
        """Find the best choice in a node. The point has all the problem's columns."""
        program = self._program
        whole = self._program.is_integer
        program = replace(program, lower=program.lower.copy(), upper=program.upper.copy())
        program.lower[whole] = node.lower
        program.upper[whole] = node.upper
        if node.excluded:
            signs, offset = map(np.array, zip(*node.excluded, strict=True))
            selection = sparse.eye_array(len(whole), format="csr")[np.flatnonzero(whole)]
            program = program.with_rows(sparse.csr_array(signs) @ selection, offset)
        found = program.solve(aim)
        if found.x is None:
            return found
        x = np.zeros(len(self._kept))
        x[self._kept] = found.x
        return replace(found, x=x[: len(self._problem.c)] + self._origin)

    def _extended(self, values: Vector, of_squares: Vector | float) -> Vector:
        """Return values for the problem's columns and for the squares in the master's columns."""
        return np.append(values, np.broadcast_to(of_squares, len(self._squares.sums)))[self._kept]

    def _placed(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return rows in the master's columns. They may leave out those of the squares."""
        wide = sparse.csr_array(matrix, copy=True)
        wide.resize((matrix.shape[0], len(self._kept)))
        return wide[:, np.flatnonzero(self._kept)]

    def _add(self, cuts: Rows, x: Vector) -> None:
        matrix = self._placed(cuts.matrix)
        terms = abs(matrix) @ abs(x) + abs(cuts.offset)
        # HiGHS divides a row by its largest continuous coefficient, so more would not help.
        largest, _ = extremes(matrix, self._program.units, self._program.is_integer)
        sizes = np.maximum(terms / STEP, largest)
        sizes = np.maximum(sizes, abs(matrix) @ self._program.units / STEEPEST)
        factors = 1 / np.where(sizes > 0, sizes, 1.0)
        matrix = sparse.diags_array(factors) @ matrix
        self._program = self._program.with_rows(matrix, factors * cuts.offset)
