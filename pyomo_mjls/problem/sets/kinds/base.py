"""The interface that each kind of inequality implements: ellipsoids, half-spaces and budgets.

All inequalities of one kind form a family, which is held as rows w = matrix @ x + offset. The rows
are partitioned into groups, one for each inequality, and each group of w must lie in the kind's
own simple set U, such as the unit ball. So every method is a few operations on arrays, however
long the horizon is. x is not the state: it is at first the uncertainty ζ, and at last the centred
and scaled coordinates ξ, with ζ = centre + basis @ ξ.

For an ellipsoid U is ‖w‖₂ ≤ 1, for a half-space w ≤ 0, and for a budget ‖w‖∞ ≤ 1 with ‖w‖₁ ≤ Γ. A
face is a linear inequality that holds on the set, except in the method `face`.

`geometry` intersects families through this interface, and `conic` builds its cones from it. A
matrix "over (1, x)" acts on that vector, so that its first column is the constant.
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

from pyomo_mjls.problem.sets.definitions import Condition
from pyomo_mjls.problem.sets.matrices import Sparse, clean_sparse_product, rows_divided
from pyomo_mjls.problem.signals.signal import Signal
from pyomo_mjls.support.linalg import Array, Indices, Mask, zero_if_cancelled
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF

TERMS_IN_A_PRODUCT = 25
"""Where the S-lemma may use m products of two faces, they may have about this · m non-zeros."""

R = TypeVar("R", bound="GroupedRows")


class EmptySetError(ValueError):
    """No point meets all the sets."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"uncertainty is empty: {reason}. Widen or remove one of the sets.")


@dataclass(frozen=True, eq=False)
class ConeRows:
    """Consecutive rows of a matrix, in second-order cones of the given sizes.

    The first row of a cone, its head, is at least the norm of the others. So a size of one says
    that the row is not negative.
    """

    matrix: Sparse
    sizes: Indices

    @classmethod
    def linear(cls, *blocks: list[Any]) -> ConeRows:
        """Return one linear inequality, row ≥ 0, for each row of ``block_array(blocks)``."""
        matrix = sparse.block_array(blocks, format="csr")
        return cls(matrix, np.ones(matrix.shape[0], np.intp))


@dataclass(frozen=True, eq=False)
class Quadratics:
    """Valid inequalities e'M_j e + (balance @ u)_j ≥ 0 on a set, for the S-lemma. Here e = (1, x).

    At each point of the set they hold for some auxiliary vector u with entries between 0 and 1.

    Attributes
    ----------
    weights : (J, (1 + n)²) sparse array
        Row j is the symmetric M_j, flattened.
    balance : (J, len(u)) sparse array
        The coefficients of u. Multipliers λ ≥ 0 with balance'λ ≤ 0 give Σ λ_j e'M_j e ≥ 0.
    """

    weights: Sparse
    balance: Sparse


@dataclass(frozen=True, eq=False)
class GroupedRows:
    """Rows w = matrix @ x + offset, in groups. Every field has one entry for each row.

    Attributes
    ----------
    group
        The number of the row's group. It counts up from zero, without gaps.
    source
        What messages call the set that the row came from.
    """

    matrix: Sparse
    offset: Array
    group: Indices
    source: Any

    @classmethod
    def of(cls: type[R], source: str, signal: Signal, *, together: bool, **fields: Any) -> R:
        """Return the entries of a signal as rows: one group if `together`, else a group each."""
        group = np.zeros(signal.size, np.intp) if together else np.arange(signal.size)
        matrix = signal.matrix.copy()
        matrix.eliminate_zeros()
        return cls(
            matrix, signal.offset, group, np.repeat(np.array(source, object), signal.size), **fields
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
        """Return the rows that an index or mask picks, with their groups renumbered from zero.

        `changes` replaces fields. Each new field has one entry for each row that is picked.
        """
        kept = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        fields = {name: value[rows] for name, value in kept.items() if name not in changes}
        fields |= changes
        fields["group"] = np.unique(fields["group"], return_inverse=True)[1]
        return type(self)(**fields)

    def cast(self, kind: type[R], *, keep_groups: bool = False) -> R:
        """Return the same rows as another kind, each in a group of its own unless `keep_groups`."""
        group = self.group if keep_groups else np.arange(len(self))
        return kind(self.matrix, self.offset, group, self.source)

    def scaled(self: R, factors: Array) -> R:
        """Return the rows times one factor each."""
        matrix = sparse.csr_array(self.matrix.multiply(factors[:, None]))
        return dataclasses.replace(self, matrix=matrix, offset=self.offset * factors)

    def divided(self: R, divisors: Array) -> R:
        """Return the rows, each divided by its own number."""
        matrix = rows_divided(self.matrix, divisors)
        return dataclasses.replace(self, matrix=matrix, offset=self.offset / divisors)

    def substituted(self: R, point: Array, basis: Sparse) -> R:
        """Return the rows over p, where x = point + basis @ p.

        Terms that cancel give exact zeros, so that a face through the point is seen to be one.
        """
        round_off = abs(self.matrix) @ (FACTOR_ROUND_OFF * abs(point))
        round_off += FACTOR_ROUND_OFF * abs(self.offset)
        # The tolerance is already in `round_off`, so the factor here is 1.
        offset = zero_if_cancelled(self.matrix @ point + self.offset, round_off, 1.0)
        matrix = clean_sparse_product(self.matrix, basis)
        return dataclasses.replace(self, matrix=matrix, offset=offset)


class Equalities(GroupedRows):
    """Rows with w = 0. `geometry/reduction.py` solves them, so that none is left over ξ."""


class Unrestricted(GroupedRows):
    """Rows that may take any value. They only say that the coordinates they read are uncertain."""


class Inequalities(GroupedRows, ABC):
    """Each group of w lies in a convex set U that holds zero."""

    kinds: ClassVar[dict[str, type[Inequalities]]] = {}
    """Every kind, by the name under which it is saved to a file. A subclass gives `saved_as`."""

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
        """Return the violation of each group: a convex function of w that is ≤ 0 exactly on U.

        `w` is (..., rows), and the result is (..., groups).
        """

    @abstractmethod
    def max_step(self, direction: Array) -> Array:
        """Return for each group the largest t, maybe infinite, with offset + t·direction in U.

        `direction` is (..., rows), and the result is (..., groups). The offset must lie in U.
        """

    @abstractmethod
    def maximiser(self, y: Array) -> Array:
        """Return a w in U that maximises y'w in each group, for any y with a finite maximum."""

    @abstractmethod
    def cones(self) -> ConeRows:
        """Return cones over (1, w, u), such that w is in U if and only if some u meets them.

        The head of each cone of more than one row is constant.
        """

    @abstractmethod
    def support_cones(self) -> tuple[Sparse, ConeRows]:
        """Return the support function σ(y) = max y'w over U, as a matrix V and cones over (y, u).

        For group g, σ(y) is the least value of V[g] @ (y, u) over the u that meet the cones.
        """

    @abstractmethod
    def faces(self) -> Sparse:
        """Return rows f over (1, x) with f'(1, x) ≥ 0 on the set. They need not describe it."""

    def products(self, most: float) -> list[Quadratics]:
        """Return valid inequalities for the S-lemma that `faces` and ellipsoids do not give.

        `most` roughly limits the number of products of faces among them.
        """
        return []

    @abstractmethod
    def simplified(self) -> list[GroupedRows]:
        """Return the same set without constant rows, in the simplest kinds that describe it.

        Raise `EmptySetError` if the constant rows alone break an inequality.
        """

    @abstractmethod
    def face(self, w: Array, active: Mask) -> list[GroupedRows]:
        """Return the smallest face of the set that holds the point w, with its equalities.

        Here a face is meant as in convex geometry: a vertex, an edge and so on, or the whole set.
        `active` says for each group whether w is on the boundary of U.
        """


class NormBounds(Inequalities):
    """U is the unit ball of a norm that grows with each |w_k|, and has ‖w‖ ≥ ‖w‖∞."""

    @abstractmethod
    def norms(self, w: Array) -> Array:
        """Return the norm of each group, along the last axis."""

    @abstractmethod
    def ellipsoids(self) -> list[GroupedRows]:
        """Return families of `Ellipsoids`, each of whose groups holds the set."""

    def excess(self, w: Array) -> Array:
        return self.norms(w) - 1

    def max_step(self, direction: Array) -> Array:
        lengths = self.norms(direction)
        # By the triangle inequality the step is at most this, and equals it if there is no offset.
        longest = (1 + self.norms(self.offset)) / np.where(lengths > 0, lengths, 1.0)
        if self.offset.any():  # bisect, once for each bit of the mantissa
            step = longest
            longest = np.zeros_like(longest)
            for _ in range(52):
                step = step / 2
                trial = self.offset + (longest + step)[..., self.group] * direction
                longest += step * (self.norms(trial) <= 1)
        return np.where(lengths > 0, longest, np.inf)


def joined(parts: Iterable[R]) -> list[R]:
    """Return one family for each kind that occurs among the parts, leaving out empty parts."""
    by_kind: dict[type[R], list[R]] = {}
    for part in filter(len, parts):
        by_kind.setdefault(type(part), []).append(part)
    return [same[0] if len(same) == 1 else _stacked(same) for same in by_kind.values()]


def _stacked(parts: list[R]) -> R:
    """Concatenate parts of one kind, and number their groups on from each other."""
    names = [field.name for field in dataclasses.fields(parts[0]) if field.name != "matrix"]
    fields = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    counts = np.array([part.group[-1] + 1 for part in parts])
    fields["group"] += np.repeat(np.cumsum(counts) - counts, [len(part) for part in parts])
    return type(parts[0])(sparse.vstack([part.matrix for part in parts], format="csr"), **fields)
