"""Parallel faces, merged into the one interval that they leave."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_mjls.problem.sets.kinds.base import ROUND_OFF, EmptySetError, Equalities, Rows, joined
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.problem.sets.matrices import largest, parallel_rows


def merge_parallel(families: Sequence[Rows]) -> list[Rows]:
    """Return the same set with one slab, half-space or equality for each direction.

    So a box is a box however it was written, and a face that repeats does not move the centre.
    """
    others = [rows for rows in families if not isinstance(rows, Ellipsoids | Halfspaces)]
    rounded = [rows for rows in families if isinstance(rows, Ellipsoids)]
    slabs = [rows.take(rows.is_slab) for rows in rounded]
    faces = [rows for rows in families if isinstance(rows, Halfspaces)]
    if not (flat := joined(rows.cast(Rows) for rows in slabs + faces)):
        return list(families)
    rows, is_slab = flat[0], np.arange(len(flat[0])) < sum(map(len, slabs))
    first, direction, leading = parallel_rows(rows.matrix)
    if len(first) == len(rows):
        return list(families)

    # Each row bounds the function s = unit.matrix @ x.
    unit, radii = rows.scaled(1 / leading), is_slab / abs(leading)
    tops = np.where(is_slab | (leading > 0), radii - unit.offset, np.inf)
    bottoms = np.where(is_slab | (leading < 0), -radii - unit.offset, -np.inf)
    high = -largest(-tops, direction, len(first), -np.inf)
    low = largest(bottoms, direction, len(first), -np.inf)
    closed = np.isfinite(high - low)
    noise = ROUND_OFF * np.where(closed, abs(high) + abs(low), 0)
    if (crossed := high - low < -noise).any():
        sources = dict.fromkeys(rows.source[direction == crossed.argmax()])
        raise EmptySetError(f"no point lies in {' and '.join(list(sources)[:3])}")

    point, below = high - low <= noise, np.isinf(high)
    end = np.where(below, low, high)
    middle = np.where(closed, (end + np.where(closed, low, 0)) / 2, end)
    radius = np.where(closed & ~point, (high - low) / 2, np.where(below, -1.0, 1.0))
    merged = unit.take(first, offset=-middle).scaled(1 / radius)
    return [
        *(rows.take(~rows.is_slab) for rows in rounded),
        merged.take(closed & ~point).cast(Ellipsoids),
        merged.take(~closed).cast(Halfspaces),
        merged.take(point).cast(Equalities),
        *others,
    ]


def split_lopsided(families: Sequence[Rows], share: float) -> list[Rows]:
    """Return the same set, with two half-spaces for each slab that has a face near zero.

    Such a slab is far wider than the set, and would put the wrong scale on it.
    """
    parts = [rows for rows in families if not isinstance(rows, Ellipsoids)]
    for rows in (rows for rows in families if isinstance(rows, Ellipsoids)):
        near = rows.is_slab & (abs(rows.offset) > 1 - share)
        sides = [rows.scaled(np.full(len(rows), sign)).take(near) for sign in (1.0, -1.0)]
        faces = [replace(side, offset=side.offset - 1).cast(Halfspaces) for side in sides]
        parts += [rows.take(~near), *faces]
    return joined(parts)
