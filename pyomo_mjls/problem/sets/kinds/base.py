"""What a kind of set must answer.

All inequalities of one kind are held together, as rows w = matrix @ x + offset. Each group of
rows must lie in the kind's own simple set U, such as the unit ball. So every answer is a few
operations on arrays, however long the horizon is.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.definitions import Condition
from pyomo_mjls.problem.sets.matrices import Mask, Sparse, clean_sparse_product, rows_divided
from pyomo_mjls.problem.signals.signal import Signal
from pyomo_mjls.support.linalg import Indices, snapped

ROUND_OFF = 1e-13
"""What is left of a sum of the user's numbers, as a share of its terms, when it is meant as 0."""

TERMS_IN_A_PRODUCT = 25
"""A product of faces with more terms counts as several, against a limit on their number."""

R = TypeVar("R", bound="Rows")


class EmptySetError(ValueError):
    """No point meets all the sets."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"uncertainty is empty: {reason}. Widen or remove one of the sets.")


@dataclass(frozen=True, eq=False)
class Cones:
    """Consecutive rows in second-order cones of the given sizes. A size of one says row ≥ 0."""

    matrix: Sparse
    sizes: Indices

    @classmethod
    def linear(cls, *blocks: list[Any]) -> Cones:
        """Return the inequalities ``block_array(blocks) ≥ 0``."""
        matrix = sparse.block_array(blocks, format="csr")
        return cls(matrix, np.ones(matrix.shape[0], np.intp))

    @property
    def heads(self) -> Indices:
        """The first row of each cone."""
        return np.cumsum(self.sizes) - self.sizes


@dataclass(frozen=True, eq=False)
class Quadratics:
    """Inequalities ``weights @ vec(ee') + balance @ u ≥ 0``, with e = (1, x).

    At each point of a set they hold for some u between 0 and 1. Each row of `weights` is a
    flattened symmetric matrix.
    """

    weights: Sparse
    balance: Sparse

    @classmethod
    def of(cls, weights: Sparse) -> Quadratics:
        """Return inequalities that have no u."""
        return cls(weights, sparse.csr_array((weights.shape[0], 0)))


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows w = matrix @ x + offset, in groups. Every field has one entry for each row.

    Attributes
    ----------
    group
        Counts up from zero, without gaps.
    source
        What messages call the set that the row came from.
    """

    matrix: Sparse
    offset: Array
    group: Indices
    source: Any

    @classmethod
    def of(cls: type[R], source: str, signal: Signal, *, together: bool, **fields: Any) -> R:
        """Return the entries of a signal, as one group or as one each."""
        size = signal.size
        group = np.zeros(size, np.intp) if together else np.arange(size)
        matrix = signal.matrix.copy()
        matrix.eliminate_zeros()
        return cls(
            matrix, signal.offset, group, np.repeat(np.array(source, object), size), **fields
        )

    def __len__(self) -> int:
        return len(self.offset)

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows in each group."""
        return np.bincount(self.group)

    @cached_property
    def starts(self) -> Indices:
        """The first row of each group."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def affine(self) -> Sparse:
        """The rows as a matrix over (1, x)."""
        return sparse.hstack([sparse.csr_array(self.offset[:, None]), self.matrix], format="csr")

    @property
    def is_constant(self) -> Mask:
        """Which rows read no coordinate."""
        return np.diff(self.matrix.indptr) == 0

    def sums(self, values: Any) -> Array:
        """Add up the last axis over each group."""
        return np.add.reduceat(np.asarray(values, float), self.starts, axis=-1)

    def take(self: R, rows: Any, **changes: Any) -> R:
        """Return some of the rows, with new values for any fields."""
        kept = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields = {name: value[rows] for name, value in kept.items() if name not in changes}
        fields |= changes
        fields["group"] = np.unique(fields["group"], return_inverse=True)[1]
        return type(self)(**fields)

    def cast(self, kind: type[R], *, apart: bool = True) -> R:
        """Return the same rows as another kind, each in a group of its own if `apart`."""
        group = np.arange(len(self)) if apart else self.group
        return kind(self.matrix, self.offset, group, self.source)

    def scaled(self: R, factors: Array) -> R:
        """Return the rows times one factor each."""
        matrix = sparse.csr_array(self.matrix.multiply(factors[:, None]))
        return dataclasses.replace(self, matrix=matrix, offset=self.offset * factors)

    def divided(self: R, divisors: Array) -> R:
        """Return the rows over one divisor each."""
        matrix = rows_divided(self.matrix, divisors)
        return dataclasses.replace(self, matrix=matrix, offset=self.offset / divisors)

    def substituted(self: R, point: Array, basis: Sparse) -> R:
        """Return the rows over p, where x = point + basis @ p."""
        noise = abs(self.matrix) @ (ROUND_OFF * abs(point)) + ROUND_OFF * abs(self.offset)
        offset = snapped(self.matrix @ point + self.offset, noise, 1.0)
        matrix = clean_sparse_product(self.matrix, basis)
        return dataclasses.replace(self, matrix=matrix, offset=offset)


class Equalities(Rows):
    """w = 0."""


class Inequalities(Rows, ABC):
    """Each group of w lies in a convex set U that holds zero."""

    kinds: ClassVar[dict[str, type[Inequalities]]] = {}
    """Every kind, by the name under which it is saved."""

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        if saved_as:
            cls.kinds[saved_as] = cls

    @property
    def is_polyhedral(self) -> bool:
        """Whether its cones are all linear."""
        return True

    @abstractmethod
    def conditions(self) -> list[Condition]:
        """Return the same set as plain intervals and norm bounds."""

    @abstractmethod
    def excess(self, w: Array) -> Array:
        """Return a convex function of each group, along the last axis, that is ≤ 0 just in U."""

    @abstractmethod
    def reach(self, moves: Array) -> Array:
        """Return for each group the largest t with offset + t·moves in U."""

    @abstractmethod
    def maximiser(self, y: Array) -> Array:
        """Return a w in U that maximises y'w, for any y with a finite maximum."""

    @abstractmethod
    def cones(self) -> Cones:
        """Return U as cones over (1, w, u), for some u. A second-order cone's head is constant."""

    @abstractmethod
    def support_cones(self) -> tuple[Sparse, Cones]:
        """Return the support function of U, as a matrix and cones over (y, u).

        Each group's largest y'w is the least value of its row of the matrix within the cones.
        """

    @abstractmethod
    def faces(self) -> Sparse:
        """Return linear functions of (1, x) that are not negative on the set."""

    def products(self, most: float) -> list[Quadratics]:
        """Return valid inequalities beyond faces and ellipsoids, about `most` of them at most."""
        return []

    @abstractmethod
    def simplified(self) -> list[Rows]:
        """Return the same set without constant rows, in the simplest kinds that describe it."""

    @abstractmethod
    def face(self, w: Array, touching: Mask) -> list[Rows]:
        """Return the least face of the set that holds w, which is on the edge in some groups."""


class NormBounds(Inequalities):
    """U is the unit ball of a norm that grows with each |w_k|, and is at least each of them."""

    @abstractmethod
    def norms(self, w: Array) -> Array:
        """Return the norm of each group, along the last axis."""

    @abstractmethod
    def ellipsoids(self) -> list[Rows]:
        """Return `Ellipsoids` that hold the set."""

    def excess(self, w: Array) -> Array:
        return self.norms(w) - 1

    def reach(self, moves: Array) -> Array:
        lengths = self.norms(moves)
        longest = (1 + self.norms(self.offset)) / np.where(lengths > 0, lengths, 1.0)
        if self.offset.any():  # bisection
            step = longest
            longest = np.zeros_like(longest)
            for _ in range(52):
                step = step / 2
                inside = self.norms(self.offset + (longest + step)[..., self.group] * moves) <= 1
                longest += step * inside
        return np.where(lengths > 0, longest, np.inf)


def joined(parts: Iterable[R]) -> list[R]:
    """Return the same rows, with all those of one kind together."""
    by_kind: dict[type[R], list[R]] = {}
    for part in filter(len, parts):
        by_kind.setdefault(type(part), []).append(part)
    return [same[0] if len(same) == 1 else _stacked(same) for same in by_kind.values()]


def _stacked(parts: list[R]) -> R:
    names = [field.name for field in dataclasses.fields(parts[0])][1:]
    fields = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    counts = np.array([part.group[-1] + 1 for part in parts])
    fields["group"] += np.repeat(np.cumsum(counts) - counts, [len(part) for part in parts])
    return type(parts[0])(sparse.vstack([part.matrix for part in parts], format="csr"), **fields)
