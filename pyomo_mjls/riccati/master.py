"""The *master problem*: one step of Newton's method on the prices, as a small conic problem.

The model is  min f(x)  subject to  A x + Q q + b ∈ cones,  for the quantities q of some policy.
Multipliers λ of the rows give q the prices π = -Q'λ. The dual function is

    min over x of [f(x) - λ'(A x + b)]  +  min over the policies of π'q,

and its second part is a sweep. At the present prices that gives the quantities s, and a curvature
H = M M'. Maximising the first part plus the quadratic model of the second is the dual of

    min  f(x) + ½‖w‖² + π'M w    subject to    A x + Q (s - M w) + b ∈ cones.

The package's conic solvers solve this, and its multipliers give the next prices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf

from pyomo_mjls.backends.adapters import Clarabel, Scs
from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem, Point
from pyomo_mjls.solvers.continuous import attempts
from pyomo_mjls.solvers.continuous.equilibration import factors_from_data
from pyomo_mjls.solvers.continuous.optimality import Residuals, residuals
from pyomo_mjls.solvers.continuous.outcome import LIMITS, Outcome
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.settings import CLARABEL_MOST_DENSE_ENTRIES, Settings
from pyomo_mjls.support.linalg import Array, Indices, as_unit
from pyomo_mjls.support.tolerances import CANCELLED

_OUTGROWN = 30.0
"""The rows are scaled anew where the quantities in them are this many times their guessed size."""

_MOST_ITERATIONS = 200
"""Clarabel's iterations on one master problem, over all its attempts. A dozen are usual."""


class StoppedError(Exception):
    """The rounds cannot go on. `status` is that of the master problem, or of what else stopped."""

    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True, eq=False)
class Step:
    """The solution of a master problem.

    Attributes
    ----------
    point : Point
        x and λ in the whole problem, with the quantities that the linear model predicts.
    prices, predicted : (quantities,) arrays
        The next prices, and those quantities.
    own_part : float
        The first part of the dual function at λ, which x attains.
    residuals : Residuals or None
        How accurate that is. None marks a point that failed the solvers' checks, and only steers.
    """

    point: Point
    prices: Array
    predicted: Array
    own_part: float
    residuals: Residuals | None


class Master:
    """The master problems of one conic problem, some of whose columns are quantities.

    Parameters
    ----------
    problem
    columns, numbers : arrays of int
        Those columns, and the number of each among the quantities.
    count
        The number of all quantities. One that no row reads has no column, and no price.
    """

    def __init__(
        self, problem: ConicProblem, columns: Indices, numbers: Indices, count: int
    ) -> None:
        self.problem = problem
        self._columns = columns
        self._numbers = numbers
        self._count = count
        self._own = np.setdiff1d(np.arange(len(problem.c)), columns)
        self._Q = problem.A[:, columns]

    @cached_property
    def scaled(self) -> ScaledProblem:
        """The problem in a scaling that is fitted to its data."""
        return ScaledProblem.from_data(self.problem)

    def scaled_at(self, x: Array) -> ScaledProblem:
        """Return that scaling, or a new one if the quantities in x have outgrown their guesses."""
        problem = self.problem
        terms = abs(self._Q) @ abs(x[self._columns])
        if not _OUTGROWN < terms.max(initial=0) < math.inf:
            return self.scaled
        shrink = 1 / problem.cones.geometric_means(np.maximum(terms, 1.0))
        shrunk = replace(problem, A=sparse.diags_array(shrink) @ problem.A, b=shrink * problem.b)
        rows, columns, objective = factors_from_data(shrunk, problem.prescaled)
        return ScaledProblem.of(problem, (shrink * rows, columns, objective))

    def violation(self, x: Array) -> float:
        """Return the largest violation of a row at x, over the terms that are summed in it."""
        scaled = replace(self.scaled_at(x), original=self.problem.without_objective())
        return residuals(scaled, scaled.scale(Point(x, np.zeros(len(self.problem.b))))).primal

    def elastic(self) -> Master:
        """Return that of  min ½‖t‖², where t is added to the rows that read a quantity."""
        problem = self.problem
        rows = np.flatnonzero(np.diff(self._Q.indptr))
        slacks = sparse.eye_array(len(problem.b), format="csc")[:, rows]
        n = len(problem.c)
        elastic = replace(
            problem,
            A=sparse.hstack([problem.A, slacks], format="csr"),
            c=np.zeros(n + len(rows)),
            F=sparse.eye_array(len(rows), n + len(rows), k=n, format="csr"),
            constant=0.0,
        )
        return Master(elastic, self._columns, self._numbers, self._count)

    def prices(self, multipliers: Array) -> Array:
        """Return the prices that some multipliers of the rows give the quantities."""
        prices = np.zeros(self._count)
        prices[self._numbers] = -(multipliers @ self._Q)
        return prices

    def with_quantities(self, x: Array, quantities: Array) -> Array:
        """Return x with other values of the quantities."""
        x = x.copy()
        x[self._columns] = quantities[self._numbers]
        return x

    def step(self, prices: Array, s: Array, H: Array, size: float, settings: Settings) -> Step:
        """Solve for the next prices, or raise a `StoppedError`. `size` is that of the objective."""
        problem = self.problem
        M = _factor(H[np.ix_(self._numbers, self._numbers)])
        rank = M.shape[1]
        master = replace(
            problem,
            A=sparse.hstack([problem.A[:, self._own], self._Q @ sparse.csr_array(-M)], "csr"),
            b=problem.b + self._Q @ s[self._numbers],
            c=np.append(problem.c[self._own], prices[self._numbers] @ M),
            F=sparse.block_diag([problem.F[:, self._own], sparse.eye_array(rank)], "csr"),
        )
        # A scaling fitted to M would give w huge units wherever there is little curvature.
        scaled = self.scaled_at(self.with_quantities(np.zeros(len(problem.c)), s))
        units = np.append(scaled.columns[self._own], np.full(rank, math.sqrt(size)))
        factors = scaled.rows, units, 1 / size
        outcome = attempts.solve(master, _for_masters(settings, master), factors=factors)
        _require_point(outcome, settings)
        assert outcome.point is not None

        x = np.zeros(len(problem.c))
        x[self._own], w = np.split(outcome.point.x, [len(self._own)])
        predicted = s.copy()
        predicted[self._numbers] -= M @ w
        # In the dual cones, no square has a negative price.
        multipliers = project(problem.cones, outcome.point.y, dual=True)
        own_part = problem.objective(x) - float(multipliers @ problem.values(x))
        accuracy = outcome.residuals if outcome.status is Status.OPTIMAL else None
        point = Point(self.with_quantities(x, predicted), multipliers)
        return Step(point, self.prices(multipliers), predicted, own_part, accuracy)


def _require_point(outcome: Outcome, settings: Settings) -> None:
    """Raise if a master problem has no point to steer by, or has met a limit of the user's."""
    status = outcome.status
    if status is Status.ITERATION_LIMIT and not settings.limits_iterations:  # it was our own limit
        status = Status.FAILED
    if outcome.point is None or status in LIMITS:
        raise StoppedError(status, f"a master problem ended as {status.value}")


def _factor(H: Array) -> Array:
    """Return M with M M' = H, and no more columns than H has rank, by a pivoted Cholesky."""
    if not H.any():
        return H[:, :0]
    roots = as_unit(np.sqrt(H.diagonal().clip(min=0)))
    factor, pivots, rank, _ = dpstrf(H / np.outer(roots, roots), tol=CANCELLED, lower=True)
    M = np.zeros((len(H), rank))
    M[pivots - 1] = np.tril(factor)[:, :rank]
    return roots[:, None] * M


def _for_masters(settings: Settings, master: ConicProblem) -> Settings:
    """Return settings under which a master problem is solved quietly and fully, or fails soon.

    One that Clarabel cannot solve comes from prices that have run away, and SCS would only take
    long over it. So SCS is kept just where it is the only choice. `_MOST_ITERATIONS` counts afresh
    for each master, while a limit of the user's is on all of them together.
    """
    solvers = dict(settings.solvers)
    if Clarabel in solvers and master.cones.dense_entries <= CLARABEL_MOST_DENSE_ENTRIES:
        solvers.pop(Scs, None)
        most = settings.spent[Clarabel.name] + _MOST_ITERATIONS
        solvers[Clarabel] = {"max_iter": most, **solvers[Clarabel]}
    return replace(settings, solvers=solvers, tee=None, gap=None)
