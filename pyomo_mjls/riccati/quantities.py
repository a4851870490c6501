"""What is priced under one policy, as rows on the steps of its trajectory.

A *quantity* is a number that the policy decides, and that the rest of the model reads. There are
three kinds, which stand in this order in every vector of values or prices:

- a *square* is a mean of products of rows: a mean square, a variance or an entry of a covariance;
- a *parameter* is a Var that the plant or a square reads: see `parameters.py`;
- a *mean* is the expectation of a row, which may span steps.

A *row* is an affine function of v_t = (x_t, u_t, x_{t+1}). Each quantity is divided by a rough
size, and has a variable that belongs to no model, by which it enters the rows of `statement.py`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core.kernel.variable import variable

from pyomo_mjls.backends.cones import packing
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.moments.statement import StepRows, by_step
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.support.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class SquareTerms:
    """What one step adds to some squares: the i-th gains Σ_c E[row left[i, c] · row right[i, c]].

    Attributes
    ----------
    rows : StepRows
    offsets, factors : (rows,) arrays
        Each row's constant is their product. An offset may be a Pyomo expression.
    squares : (count,) array of int
        The numbers of the squares.
    left, right : (count, terms) arrays of int
    centres : (rows,) array of int, or None
        If each row is taken about its mean, as in a covariance: the numbers of those means.
    """

    rows: StepRows
    offsets: SymbolicArray
    factors: Array
    squares: Indices
    left: Indices
    right: Indices
    centres: Indices | None = None


@dataclass(frozen=True, eq=False)
class MeanTerms:
    """What one step adds to some means: row i and offset i go into the mean ``means[i]``."""

    rows: StepRows
    offsets: Array
    means: Indices


@dataclass(eq=False)
class Numbering:
    """The quantities of one kind: the variable of each, and the size by which it is divided."""

    variables: list[Any] = field(default_factory=list)
    sizes: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.variables)

    def add(self, sizes: Iterable[float]) -> Indices:
        """Make a quantity for each size, and return their numbers."""
        first = len(self)
        self.sizes.extend(sizes)
        self.variables += [variable() for _ in self.sizes[first:]]
        return np.arange(first, len(self))

    def matrix(self, program: Program, numbers: Indices) -> Affine:
        """Return the quantities with these numbers as a matrix, or a vector as a column."""
        return program.known(np.fromiter(self.variables, object)[numbers])


class Quantities:
    """Collects the squares and the means that the specifications of one policy read.

    Each public method adds some, and returns what they stand for in the variables of a `Program`.
    """

    def __init__(self, policy: StateFeedbackClass) -> None:
        self.policy = policy
        self.squares = Numbering()
        self.means = Numbering()
        self.square_terms: list[SquareTerms] = []
        self.mean_terms: list[MeanTerms] = []

    def mean(self, program: Program, readout: Readout, sizes: Array) -> Affine:
        """Return a column with the mean of each row, over its size."""
        centred = self._centred(readout, sizes)
        means = self._add_means(centred, sizes)
        rest = program.known(readout.offset) - centred.offset[:, None]
        return self.means.matrix(program, means) + rest.scaled(1 / sizes)

    def mean_of_sum(self, program: Program, readout: Readout, size: float) -> Affine:
        """Return the mean of the rows' sum, over a size. A row may count in one mode only."""
        chances = self._chances_of_counting(readout)
        constant = chances[None] / size @ program.known(readout.offset)
        if not readout.reads.any():
            return constant
        mean = self.means.add([size])
        for rows in by_step(readout.divided_by(size)):
            count = len(rows.rows)
            self.mean_terms.append(MeanTerms(rows, np.zeros(count), mean.repeat(count)))
        return self.means.matrix(program, mean) + constant

    def mean_square(self, program: Program, readout: Readout, size: float) -> Affine:
        """Return the mean of the sum of the rows' squares, over a size."""
        if not len(readout):
            return Affine.zeros(1, 1)
        square = self.squares.add([size])
        readout = readout.divided_by(np.sqrt(size))
        for rows in by_step(readout):
            each = np.arange(len(rows.rows))[None]
            self._add_terms(readout, rows, square, each, each)
        return self.squares.matrix(program, square)

    def variances(self, program: Program, readout: Readout, sizes: Array) -> Affine:
        """Return a column with the variance of each row, over the square of its size."""
        centred = self._centred(readout, sizes)
        centres = self._add_means(centred, sizes)
        squares = self.squares.add(sizes**2)
        for rows in by_step(centred):
            each = np.arange(len(rows.rows))[:, None]
            self._add_terms(centred, rows, squares[rows.rows], each, each, centres[rows.rows])
        return self.squares.matrix(program, squares)

    def covariance(self, program: Program, readout: Readout, sizes: Array) -> Affine:
        """Return the covariance of the rows of one step, each over its size."""
        centred = self._centred(readout, sizes).together()
        centres = self._add_means(centred, sizes)
        left, right, _ = packing(len(readout))
        squares = self.squares.add(sizes[left] * sizes[right])
        *_, rows = by_step(centred)
        self._add_terms(centred, rows, squares, left[:, None], right[:, None], centres)
        numbers = np.empty((len(readout),) * 2, np.intp)
        numbers[left, right] = numbers[right, left] = squares
        return self.squares.matrix(program, numbers)

    def _centred(self, readout: Readout, sizes: Array) -> Readout:
        """Return rows that are zero where the plant starts, so a far origin costs no digits."""
        at_rest = self.policy.magnitudes.at_rest(readout.without_offset())
        return replace(readout, offset=-at_rest).divided_by(sizes)

    def _add_means(self, readout: Readout, sizes: Array) -> Indices:
        """Make a quantity for the mean of each row, whose offset must be a number."""
        means = self.means.add(sizes)
        offsets = readout.weights * readout.offset
        for rows in by_step(readout):
            ends = readout.last[rows.rows] == rows.time
            self.mean_terms.append(MeanTerms(rows, offsets[rows.rows] * ends, means[rows.rows]))
        return means

    def _add_terms(
        self,
        readout: Readout,
        rows: StepRows,
        squares: Indices,
        left: Indices,
        right: Indices,
        centres: Indices | None = None,
    ) -> None:
        offsets = readout.offset[rows.rows]
        factors = readout.weights[rows.rows]
        self.square_terms.append(SquareTerms(rows, offsets, factors, squares, left, right, centres))

    def _chances_of_counting(self, readout: Readout) -> Array:
        """Return the probability of the mode in which each row counts, or 1 if it always does."""
        n_modes = self.policy.system.chain.n_modes
        by_stage = [np.bincount(s.modes, s.chances, n_modes) for s in self.policy.steps]
        stages = np.fromiter(map(self.policy.timeline.stage, readout.last), np.intp)
        return np.sum(np.array(by_stage)[stages] * readout.counts(n_modes), axis=1)
