"""The uncertainty set as a product of independent blocks, in coordinates without units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pyomo_mjls.control.worst_case import programs
from pyomo_mjls.problem.reading.arrays import Array


@dataclass(frozen=True, eq=False)
class Block:
    """The set {p : ‖L_i p‖ ≤ 1 for all i}, where Σ L_i'L_i = I.

    It contains the unit ball and lies in the ball of radius √len(factors).

    Attributes
    ----------
    basis : (n, size) array
        The point p stands for ξ = basis p.
    factors : tuple of (rows, size) arrays
    """

    basis: Array
    factors: tuple[Array, ...]

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    @property
    def is_ball(self) -> bool:
        return len(self.factors) == 1

    def gauge(self, points: Array) -> Array:
        """Return max_i ‖L_i p‖ for each row p: at most one in the set."""
        return np.max([np.linalg.norm(points @ L.T, axis=1) for L in self.factors], axis=0)

    def support(self, directions: Array) -> tuple[Array, Array]:
        """Return an upper bound on max c'p and a maximiser, for each row c."""
        lengths = np.linalg.norm(directions, axis=1)
        units = _divide(directions, lengths[:, None])
        moving = lengths > 0
        if self.is_ball or not moving.any():
            return lengths, units
        points, y = programs.maximise_linear(self.factors, units[moving])
        # c'p = y'Lp ≤ Σ ‖y_i‖ holds only if L'y = c. As L'L = I, this step makes it so.
        L = np.vstack(self.factors)
        y += (units[moving] - y @ L) @ L.T
        parts = np.split(y, np.cumsum([len(factor) for factor in self.factors])[:-1], axis=1)
        lengths[moving] *= sum(np.linalg.norm(part, axis=1) for part in parts)
        units[moving] = _divide(points, self.gauge(points)[:, None])
        return lengths, units


@dataclass(frozen=True, eq=False)
class Region:
    """A product of blocks. A point lists the coordinates of one block after another."""

    blocks: tuple[Block, ...]
    n: int

    @classmethod
    def of(cls, factors: Sequence[Array], used: NDArray[np.bool_]) -> Region:
        """Split {ξ : ‖L_i ξ‖ ≤ 1} into blocks, for a function that reads only ξ[used]."""
        n = len(used)
        if not used.any():
            return cls((), n)
        # Where no row of a factor ties a coordinate to a used one, zero is its best value: it
        # leaves the most room for the others.
        tied = components(np.vstack(factors) != 0)
        kept = np.flatnonzero(np.isin(tied, tied[used]))
        factors = [L[:, kept] for L in factors]
        touches = np.array([L.any(axis=0) for L in factors])
        labels = components(touches)
        blocks: list[Block] = []
        for label in np.unique(labels):
            own = labels == label
            members = [factors[i][:, own] for i in np.flatnonzero(touches[:, own].any(axis=1))]
            basis = (np.arange(n)[:, None] == kept[own]).astype(float)
            blocks += _whiten(basis, [L[L.any(axis=1)] for L in members])
        return cls(tuple(blocks), n)

    @cached_property
    def basis(self) -> Array:
        """The (n, size) matrix that maps a point to ξ."""
        return np.hstack([np.zeros((self.n, 0)), *(block.basis for block in self.blocks)])

    @cached_property
    def owner(self) -> NDArray[np.intp]:
        """The index of the block of each coordinate."""
        sizes = np.array([block.size for block in self.blocks], dtype=int)
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def factors(self) -> list[Array]:
        """The factors of all blocks, widened to whole points."""
        identity = np.eye(self.size)
        return [L @ identity[own] for block, own in self._parts for L in block.factors]

    @property
    def size(self) -> int:
        return len(self.owner)

    @cached_property
    def is_product_of_balls(self) -> bool:
        return all(block.is_ball for block in self.blocks)

    def to_boundary(self, points: Array) -> Array:
        """Stretch or shrink each block of each row until it touches the boundary."""
        moved = np.empty_like(points)
        for block, own in self._parts:
            moved[:, own] = _divide(points[:, own], block.gauge(points[:, own])[:, None])
        return moved

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Draw points whose blocks are independent, and uniform where they are balls."""
        directions = self.to_boundary(random.standard_normal((count, self.size)))
        sizes = np.array([block.size for block in self.blocks], dtype=float)
        return directions * (random.random((count, len(sizes))) ** (1 / sizes))[:, self.owner]

    def support(self, directions: Array) -> tuple[Array, Array]:
        """Return an upper bound on max c'p and a maximiser, for each row c."""
        if self.blocks and self.is_product_of_balls:  # the inner loop of every ascent
            starts = np.flatnonzero(np.diff(self.owner, prepend=-1))
            lengths = np.sqrt(np.add.reduceat(directions**2, starts, axis=1))
            return lengths.sum(axis=1), _divide(directions, lengths[:, self.owner])
        bounds, points = np.zeros(len(directions)), np.empty_like(directions)
        for block, own in self._parts:
            bound, points[:, own] = block.support(directions[:, own])
            bounds += bound
        return bounds, points

    @cached_property
    def _parts(self) -> list[tuple[Block, NDArray[np.bool_]]]:
        return [(block, self.owner == index) for index, block in enumerate(self.blocks)]


def components(touches: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Label the columns, so that two which are true in the same row get the same label."""
    incidence = sparse.csr_matrix(touches, dtype=float)
    return connected_components(incidence.T @ incidence, directed=False)[1]


def _whiten(basis: Array, factors: list[Array]) -> list[Block]:
    """Change coordinates so that Σ L_i'L_i = I, and split into balls where that is possible."""
    scale = np.linalg.norm(np.vstack(factors), axis=0)
    basis, stacked = basis / scale, np.vstack(factors) / scale
    cuts = np.cumsum([len(L) for L in factors])[:-1]
    if len(stacked) == len(scale):
        # The images L_i ξ are coordinates in their own right, as for a box on a rotated signal.
        bases = np.split(np.linalg.solve(stacked.T, basis.T).T, cuts, axis=1)
        return [Block(part, (np.eye(part.shape[1]),)) for part in bases]
    if np.count_nonzero(stacked, axis=1).max() > 1:  # otherwise it is white, and stays sparse
        stacked, R = np.linalg.qr(stacked)
        basis = linalg.solve_triangular(R, basis.T, trans="T").T
    return [Block(basis, tuple(np.split(stacked, cuts)))]


def _divide(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator > 0, denominator, 1.0)
