"""The standard form that every solver is given, and that every check reads:

    minimise f(x) = ½‖F x‖² + c'x + constant    subject to    A x + b ∈ K.

K is a product of `Cones`. The multipliers y lie in its dual, and at an optimum A'y = ∇f(x).
`solvers/reading` builds a `ConicProblem` from a Pyomo model, and lower layers from `Membership`s.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership, matrix_order, packing

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

SMALL_ORDER = 60
"""A semidefinite cone of a larger order never counts as small."""


def with_entries(matrix: sparse.csr_array, change: Callable[[Vector], Vector]) -> sparse.csr_array:
    """Return a matrix with other entries in the same places. It shares the index arrays."""
    matrix.sum_duplicates()  # or SciPy would later sort one matrix, and scramble the other
    return sparse.csr_array((change(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


@dataclass(frozen=True)
class Cones:
    """A product of cones, in the order of the fields. Every size counts rows.

    The first two are the numbers of equalities and inequalities. The others list the size of each
    cone, which is n(n + 1)/2 for a semidefinite one of order n.
    """

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    rotated: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()

    @classmethod
    def of(cls, memberships: Sequence[Membership]) -> Cones:
        """Return the product of the memberships' cones."""
        zero, nonnegative, *others = (
            tuple(len(part.offset) for part in memberships if part.cone is kind) for kind in Cone
        )
        return cls(sum(zero), sum(nonnegative), *others)

    @property
    def linear(self) -> int:
        """The number of equalities and inequalities."""
        return self.zero + self.nonnegative

    @property
    def orders(self) -> list[int]:
        """The order of each semidefinite cone."""
        return [matrix_order(size) for size in self.semidefinite]

    @property
    def dense_entries(self) -> int:
        """Σ (n(n + 1)/2)² over the semidefinite cones' orders n.

        An interior-point solver holds a dense block for each cone, so this measures its memory.
        """
        return sum(size**2 for size in self.semidefinite)

    @property
    def are_many_and_small(self) -> bool:
        """Whether there are many small semidefinite cones, as with one for each time step.

        The largest order must be at most `SMALL_ORDER`, and at most half their number.
        """
        return 0 < max(self.orders, default=0) <= min(SMALL_ORDER, len(self.semidefinite) / 2)

    def nonlinear(self) -> Iterator[tuple[Cone, slice]]:
        """Yield the kind and the rows of each cone after the linear ones."""
        start = self.linear
        for kind, sizes in (
            (Cone.SECOND_ORDER, self.second_order),
            (Cone.ROTATED, self.rotated),
            (Cone.SEMIDEFINITE, self.semidefinite),
        ):
            for size in sizes:
                yield kind, slice(start, start + size)
                start += size

    def __iter__(self) -> Iterator[tuple[Cone, slice]]:
        """Yield the kind and the rows of each cone that has any."""
        if self.zero:
            yield Cone.ZERO, slice(0, self.zero)
        if self.nonnegative:
            yield Cone.NONNEGATIVE, slice(self.zero, self.linear)
        yield from self.nonlinear()

    @property
    def kinds(self) -> Indices:
        """For each row, the position of its kind of cone in `Cone`."""
        nonlinear = map(sum, (self.second_order, self.rotated, self.semidefinite))
        return np.repeat(np.arange(len(Cone)), [self.zero, self.nonnegative, *nonlinear])

    @cached_property
    def batches(self) -> list[tuple[Cone, Indices]]:
        """The non-linear cones by kind and size, each with row numbers shaped (cones, size)."""
        starts = defaultdict(list)
        for kind, rows in self.nonlinear():
            starts[kind, rows.stop - rows.start].append(rows.start)
        return [(kind, np.add.outer(at, np.arange(size))) for (kind, size), at in starts.items()]

    @cached_property
    def pivots(self) -> tuple[Indices, Indices]:
        """For each row, the two rows whose geometric mean bounds it within the cone.

        For entry (i, j) of a semidefinite matrix these are (i, i) and (j, j). For an entry of u
        they are p and q in a rotated cone 2 p q ≥ ‖u‖², and both are t in a second-order cone
        t ≥ ‖u‖. These rows are the *pivots*. A linear row, or a pivot, has itself as both. Give
        each pivot any positive factor, and each other row the geometric mean of its pivots'
        factors: that scaling maps the cones onto themselves.
        """
        n_rows = self.linear + sum(self.second_order + self.rotated + self.semidefinite)
        first = np.arange(n_rows)
        second = np.arange(n_rows)
        for kind, rows in self.batches:
            if kind is Cone.SECOND_ORDER:
                first[rows] = second[rows] = rows[:, :1]
            elif kind is Cone.ROTATED:
                first[rows[:, 2:]] = rows[:, :1]
                second[rows[:, 2:]] = rows[:, 1:2]
            else:
                i, j, _ = packing(matrix_order(rows.shape[1]))
                diagonal = rows[:, i == j]
                first[rows] = diagonal[:, i]
                second[rows] = diagonal[:, j]
        return first, second

    @cached_property
    def is_pivot(self) -> Mask:
        """Whether each row is its own pivot."""
        return self.pivots[0] == np.arange(len(self.pivots[0]))

    def restricted(self, kept: Mask) -> tuple[Cones, Indices]:
        """Return the cones of some rows, and those rows in their new order.

        A row of a non-linear cone must be kept exactly if its pivots are. A cone that is left with
        one row becomes an inequality.
        """
        sizes: dict[Cone, list[int]] = defaultdict(list)
        is_linear = np.arange(len(kept)) < self.linear
        for kind, rows in self.nonlinear():
            if (size := int(kept[rows].sum())) > 1:
                sizes[kind].append(size)
            else:
                is_linear[rows] = True
        zero = int(kept[: self.zero].sum())
        linear = np.flatnonzero(kept & is_linear)
        nonlinear = (Cone.SECOND_ORDER, Cone.ROTATED, Cone.SEMIDEFINITE)
        cones = Cones(zero, len(linear) - zero, *(tuple(sizes[kind]) for kind in nonlinear))
        return cones, np.concatenate([linear, np.flatnonzero(kept & ~is_linear)])

    def geometric_means(self, at_pivots: Vector) -> Vector:
        """Give each row the geometric mean of the values at its pivots."""
        first, second = self.pivots
        roots = np.sqrt(at_pivots)
        return np.where(first == second, at_pivots[first], roots[first] * roots[second])

    def unrotation(self) -> sparse.csr_array:
        """Return the symmetric, orthogonal map of rotated cones onto second-order ones.

        It takes the first two rows (p, q) of each to (p + q, p - q) / √2, and leaves all others.
        """
        heads = np.array(
            [rows.start for kind, rows in self.nonlinear() if kind is Cone.ROTATED], dtype=np.intp
        )
        weight = math.sqrt(0.5)
        diagonal = np.ones(len(self.pivots[0]))
        diagonal[heads] = weight
        diagonal[heads + 1] = -weight
        above = sparse.csr_array(
            (np.full(len(heads), weight), (heads, heads + 1)), shape=(len(diagonal),) * 2
        )
        return sparse.csr_array(sparse.diags_array(diagonal) + above + above.T)


@dataclass(frozen=True, eq=False)
class Point:
    """Values `x` of the variables, and multipliers `y` of the rows, in the dual cones."""

    x: Vector
    y: Vector


@dataclass(frozen=True, eq=False)
class ConicProblem:
    """Minimise ``½‖F x‖² + c @ x + constant`` subject to ``A @ x + b ∈ cones``.

    For m rows, n variables and k squares, A is (m, n) and F is (k, n), where k may be zero.

    Attributes
    ----------
    prescaled
        Which rows this package wrote, already scaled, to state a specification. Their terms
        A_ij x_j and b_i are expected to be of order one at the solution. Other rows, such as the
        user's own, may have any scale.
    """

    A: sparse.csr_array
    b: Vector
    cones: Cones
    c: Vector
    F: sparse.csr_array
    constant: float
    prescaled: Mask

    @classmethod
    def of(cls, c: Vector, memberships: Iterable[Membership]) -> ConicProblem:
        """Return the problem of minimising ``c @ x`` subject to the memberships.

        Their rows are sorted by kind of cone, as `Cone` lists them, and else keep their order.
        """
        parts = sorted(memberships, key=lambda part: list(Cone).index(part.cone))
        A = sparse.vstack([sparse.csr_array(part.matrix) for part in parts], "csr", float)
        b = np.concatenate([part.offset for part in parts], dtype=float)
        return cls(A, b, Cones.of(parts), np.asarray(c, float), A[:0], 0.0, np.zeros(len(b), bool))

    @property
    def has_objective(self) -> bool:
        """Whether any feasible point is better than another."""
        return bool(self.c.any() or self.F.nnz)

    @property
    def is_finite(self) -> bool:
        """Whether all the numbers that a solver reads are finite."""
        return all(np.isfinite(part).all() for part in (self.A.data, self.b, self.c, self.F.data))

    @property
    def is_equality(self) -> Mask:
        """Whether each row is in the zero cone."""
        return np.arange(len(self.b)) < self.cones.zero

    @property
    def is_linear(self) -> Mask:
        """Whether each row is an equality or a linear inequality."""
        return np.arange(len(self.b)) < self.cones.linear

    @property
    def is_inequality(self) -> Mask:
        """Whether each row is in the non-negative cone."""
        return self.is_linear & ~self.is_equality

    @cached_property
    def magnitudes(self) -> sparse.csr_array:
        """The absolute values of A."""
        return with_entries(self.A, np.abs)

    @cached_property
    def bounds(self) -> tuple[Vector, Vector]:
        """The lower and upper bounds on x that linear rows in one variable give."""
        A = self.A[: self.cones.linear]
        # The rows with one non-zero, each of which reads slope · x[column] + b ≥ 0, or = 0.
        rows = np.flatnonzero(np.diff(A.indptr) == 1)
        rows = rows[A.data[A.indptr[rows]] != 0]
        columns = A.indices[A.indptr[rows]]
        slopes = A.data[A.indptr[rows]]
        ends = -self.b[rows] / slopes
        is_equality = rows < self.cones.zero
        lower = np.full(len(self.c), -np.inf)
        upper = np.full(len(self.c), np.inf)
        np.maximum.at(lower, columns, np.where(is_equality | (slopes > 0), ends, -np.inf))
        np.minimum.at(upper, columns, np.where(is_equality | (slopes < 0), ends, np.inf))
        return lower, upper

    def nonlinear_parts(self) -> str:
        """Name what keeps the problem from being a linear program, for a message."""
        parts = {
            "semidefinite cones": self.cones.semidefinite,
            "second-order cones": self.cones.second_order + self.cones.rotated,
            "a quadratic objective": self.F.nnz,
        }
        return " and ".join(name for name, is_there in parts.items() if is_there)

    def objective(self, x: Vector) -> float:
        """Return the objective's value at x."""
        return float(np.sum((self.F @ x) ** 2) / 2 + self.c @ x + self.constant)

    def gradient(self, x: Vector) -> Vector:
        """Return the objective's gradient at x."""
        return self.F.T @ (self.F @ x) + self.c

    def values(self, x: Vector) -> Vector:
        """Return A x + b."""
        return self.A @ x + self.b

    def row_terms(self, x: Vector) -> Vector:
        """Return |A||x| + |b|: the size of what is summed in each row, before any cancellation."""
        return self.magnitudes @ abs(x) + abs(self.b)

    def objective_terms(self, x: Vector) -> float:
        """Return |c|'|x| + ½‖F x‖²: the size of what the objective sums, without the constant."""
        return float(abs(self.c) @ abs(x) + np.sum((self.F @ x) ** 2) / 2)

    def without_objective(self) -> ConicProblem:
        """Return the problem of finding any feasible point."""
        return replace(self, c=np.zeros_like(self.c), F=self.F[:0], constant=0.0)

    def centred_at(self, x: Vector) -> ConicProblem:
        """Return the same problem with its origin moved to x."""
        return replace(self, b=self.values(x), c=self.gradient(x), constant=self.objective(x))

    def restricted(self, kept: Mask) -> tuple[ConicProblem, Indices]:
        """Return the problem with only some rows, and their numbers: see `Cones.restricted`."""
        cones, rows = self.cones.restricted(kept)
        problem = replace(
            self, A=self.A[rows], b=self.b[rows], cones=cones, prescaled=self.prescaled[rows]
        )
        return problem, rows

    def with_equalities(self, matrix: sparse.sparray, offset: Vector) -> ConicProblem:
        """Return the problem with ``matrix @ x + offset = 0`` as its first rows."""
        return replace(
            self,
            A=sparse.vstack([matrix, self.A], format="csr"),
            b=np.concatenate([offset, self.b]),
            cones=replace(self.cones, zero=self.cones.zero + len(offset)),
            prescaled=np.concatenate([np.zeros(len(offset), dtype=bool), self.prescaled]),
        )

    def with_linear_objective(self) -> tuple[ConicProblem, Indices]:
        """Replace ½‖F x‖² by a new last variable t, with (t, 1, F x) in a rotated cone.

        Returns
        -------
        problem, rows
            The equivalent problem, and where the present rows are in it. If F has no rows, it is
            this problem itself.
        """
        n_rows = len(self.b)
        n_squares = self.F.shape[0]
        if not n_squares:
            return self, np.arange(n_rows)
        split = n_rows - sum(self.cones.semidefinite)  # where the rotated cones end
        heads = sparse.csr_array([[1.0], [0.0]])  # t's column in the new rows t and 1
        A = sparse.block_array(
            [[self.A[:split], None], [None, heads], [self.F, None], [self.A[split:], None]],
            format="csr",
        )
        rows = np.r_[0:split, split + 2 + n_squares : A.shape[0]]
        b = np.zeros(A.shape[0])
        prescaled = np.zeros(A.shape[0], dtype=bool)
        b[rows] = self.b
        b[split + 1] = 1.0
        prescaled[rows] = self.prescaled
        problem = replace(
            self,
            A=A,
            b=b,
            cones=replace(self.cones, rotated=(*self.cones.rotated, 2 + n_squares)),
            c=np.append(self.c, 1.0),
            F=sparse.csr_array((0, A.shape[1])),
            prescaled=prescaled,
        )
        return problem, rows
