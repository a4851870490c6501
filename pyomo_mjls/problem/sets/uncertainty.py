"""An intersection of sets, reduced to concentric ellipsoids in the directions that are free."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import Array, Frozen, real_array
from pyomo_mjls.problem.sets.shapes import UncertaintySet
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.problem.signals.operand import Operand
from pyomo_mjls.problem.signals.signal import Signal
from pyomo_mjls.support.linalg import (
    CANCELLED,
    blocks,
    clean_product,
    column_scales,
    null_space,
    snapped,
    solutions,
)

_SAME_POINT = 1e-9  # as a fraction of a set's radius
_THIN = 1e4  # the ratio of a set's length to its width


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Frozen):
    """The set of all ζ = centre + basis @ ξ with ‖L @ ξ‖ ≤ 1 for each L in factors.

    Attributes
    ----------
    centre : (n_zeta,) array
    basis : (n_zeta, n) array
        Each column is one free coordinate of ζ, with those that are tied to it, scaled so that
        its entry of ξ reaches about 1. Only a very thin set that lies askew has its own axes.
    factors : tuple of (r_i, n) arrays
        Together they bound every direction: Σ L'L is not singular.
    """

    centre: Array
    basis: Array
    factors: tuple[Array, ...]

    def __post_init__(self) -> None:
        self._set(
            centre=real_array("centre", self.centre),
            basis=real_array("basis", self.basis),
            factors=tuple(real_array("factors", factor) for factor in self.factors),
        )

    @classmethod
    def of(cls, system: System, sets: Any) -> Uncertainty:
        """Return the intersection of None, one set or any nested collection of sets.

        A coordinate of z that no set touches is zero. A direction that the sets leave unbounded
        is an error if it acts on the system, and is dropped if it does not.
        """
        if isinstance(sets, Uncertainty) and len(sets.centre) == system.n_zeta:
            return sets
        members = list(_flattened(sets))
        for member in members:
            member.bounded.layout.require_same(system.layout, "uncertainty")
        L, offset = _stacked([member.bounded for member in members], system.n_zeta)
        pins = _stacked([member.pinned for member in members], system.n_zeta)
        point, basis = _free_directions(system, L, *pins)

        reduced = clean_product(L, basis)
        step, axes = _centre_and_axes(reduced, _at(point, L, offset))
        centre, basis, reduced = point + basis @ step, basis @ axes, reduced @ axes
        residual = _at(centre, L, offset)

        factors, start = [], 0
        for member in members:
            for size in member.groups:
                rows, start = slice(start, start + size), start + size
                factor = _centred(reduced[rows], residual[rows], L[rows], system.layout)
                if len(factor):
                    factors.append(factor)
        return cls(centre, basis, tuple(factors))

    @property
    def size(self) -> int:
        """The number of free directions, n."""
        return self.basis.shape[1]

    def contains(self, zeta: Any, tolerance: float = 1e-8) -> bool:
        """Return whether ζ, of shape (n_zeta,), lies in the set, to a relative tolerance."""
        zeta = real_array("zeta", zeta)
        if zeta.shape != self.centre.shape:
            raise ValueError(
                f"zeta must have shape {self.centre.shape}, for z and then each step of d, but "
                f"has shape {zeta.shape}."
            )
        deviation = zeta - self.centre
        scales = column_scales(self.basis.T)
        xi = np.linalg.lstsq(self.basis * scales[:, None], deviation * scales, rcond=None)[0]
        slack = tolerance * abs(self.basis).sum(axis=1) + CANCELLED * abs(self.centre)
        return bool(np.all(abs(deviation - self.basis @ xi) <= slack)) and all(
            np.linalg.norm(factor @ xi) <= 1 + tolerance for factor in self.factors
        )

    def __repr__(self) -> str:
        return f"<Uncertainty of {len(self.factors)} ellipsoids in {self.size} directions>"


def _flattened(sets: Any) -> Iterator[UncertaintySet]:
    if isinstance(sets, UncertaintySet):
        yield sets
    elif isinstance(sets, Iterable) and not isinstance(sets, str | Operand):
        for item in sets.values() if isinstance(sets, Mapping) else sets:
            yield from _flattened(item)
    elif sets is not None:
        raise TypeError(
            f"uncertainty must be a Ball, a Box, an Ellipsoid or a list of them, but holds "
            f"{sets!r}. For example, pass Box(plant.d, radius=1)."
        )


def _stacked(signals: list[Signal], width: int) -> tuple[Array, Array]:
    matrix = np.vstack([np.zeros((0, width)), *(signal.matrix.toarray() for signal in signals)])
    return matrix, np.concatenate([np.zeros(0), *(signal.offset for signal in signals)])


def _at(point: Array, matrix: Array, offset: Array) -> Array:
    return snapped(matrix @ point + offset, abs(matrix) @ abs(point) + abs(offset), 1e-13)


def _free_directions(system: System, L: Array, pins: Array, offset: Array) -> tuple[Array, Array]:
    """Return a point that meets the pins, and a basis of the bounded directions that keep them."""
    bounded = L.any(axis=0)
    untouched = np.flatnonzero(~np.vstack([L, pins])[:, : system.n_x].any(axis=0))
    pins = np.vstack([pins, np.eye(system.n_zeta)[untouched]])
    offset = np.concatenate([offset, np.zeros(len(untouched))])
    # Solving for the coordinates without a bound first leaves the bounded ones as the free ones.
    scale = np.where(bounded, column_scales(L), 1e100 * column_scales(pins))
    point, basis, _ = solutions(pins, offset, scale)
    if point is None:
        raise ValueError(
            "uncertainty is empty: sets of radius zero give different values to the same "
            "coordinates. Remove one of them."
        )
    null, unbounded = null_space(clean_product(L, basis))
    _require_no_effect(system, clean_product(basis, null))
    return point, basis[:, ~unbounded]


def _require_no_effect(system: System, directions: Array) -> None:
    """Raise if any of these unbounded directions of ζ moves a state or an output."""
    layout = system.layout
    acts = directions[: system.n_x].any(axis=0)
    for t, modes in enumerate(system.chain.reachable(system.horizon)):
        gains = np.concatenate([system.Bd[t, modes], system.Dd[t, modes]], axis=1)
        acts |= clean_product(gains, directions[layout.d(t)]).any(axis=(0, 1))
    if acts.any():
        direction = directions[:, acts.argmax()]
        names = _names(direction != 0, layout)
        if np.count_nonzero(direction) > 1:
            names = f"a combination of {names}"
        others = f" (and {acts.sum() - 1} more directions)" if acts.sum() > 1 else ""
        raise ValueError(
            f"uncertainty leaves {names} unbounded{others}, and that acts on the system. Bound "
            "it, for example with Box(plant.d, radius), where a radius of 0 means known to be zero."
        )


def _centre_and_axes(L: Array, offset: Array) -> tuple[Array, Array]:
    """Return the ξ that minimises ‖L ξ + offset‖, and axes that just span the set ‖L ξ‖ ≤ 1."""
    centre, axes = np.zeros(L.shape[1]), np.eye(L.shape[1])
    for rows, columns in blocks(L):
        # Householder's method keeps the digits of small rows if the large ones come first.
        block = L[np.ix_(rows, columns)]
        order = np.argsort(-abs(block * column_scales(block)).max(axis=1), kind="stable")
        block, target = block[order], -offset[rows[order]]
        Q, R = np.linalg.qr(block)
        inverse = solve_triangular(R, Q.T)
        reach = np.linalg.norm(inverse, axis=1)
        # Coordinates keep the structure in time, but cannot describe a thin set that lies askew.
        askew = abs(block * reach).max() > _THIN
        axes[np.ix_(columns, columns)] = inverse @ Q if askew else np.diag(reach)
        first = inverse @ target
        centre[columns] = snapped(first + inverse @ (target - block @ first), reach, 1e-14)
    return centre, axes


def _centred(factor: Array, residual: Array, rows: Array, layout: Layout) -> Array:
    """Return the set ‖factor ξ + residual‖ ≤ 1 as a factor without a residual.

    What known coordinates use up of a set is at right angles to its free directions, and only
    shrinks it. Any other residual means that the set has a centre of its own.
    """
    used = float(residual @ residual)
    if used > _SAME_POINT**2:
        names = _names(rows.any(axis=0), layout)
        scaled = factor * column_scales(factor)
        if np.any(abs(scaled.T @ residual) > _SAME_POINT):
            raise ValueError(
                "The sets in uncertainty must have a common centre, but the one on "
                f"{names} is centred elsewhere than those that overlap it. Write them around one "
                "point c, as in [Box(plant.d - c, radius), Ball(plant.d - c, radius)]. A Box with "
                "lower and upper is centred halfway between them."
            )
        if used > 1 + _SAME_POINT:
            raise ValueError(
                f"uncertainty is empty: the known values lie outside the set on {names}."
            )
        factor = factor / np.sqrt(max(1 - used, _SAME_POINT))
    return factor[factor.any(axis=1)]


def _names(chosen: Any, layout: Layout) -> str:
    names = [layout.zeta_name(column) for column in np.flatnonzero(chosen).tolist()]
    return ", ".join(names if len(names) <= 4 else [*names[:3], "...", names[-1]])
