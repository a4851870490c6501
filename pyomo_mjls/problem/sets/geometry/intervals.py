"""Parallel faces, merged into the one interval that they leave."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_mjls.problem.sets.kinds.base import ROUND_OFF, EmptySetError, Equalities, Rows, joined
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids, is_lopsided, slab_between
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.problem.sets.matrices import largest, parallel_rows


def merge_parallel(families: Sequence[Rows], *, lopsided: bool = False) -> list[Rows]:
    """Return the same set with one interval or equality for each direction.

    So a box is a box however it was written, and a face that repeats does not move the centre. An
    interval with one end near zero stays two half-spaces, unless `lopsided` slabs are asked for.
    """
    others = [rows for rows in families if not isinstance(rows, Ellipsoids | Halfspaces)]
    rounded = [rows for rows in families if isinstance(rows, Ellipsoids)]
    slabs = [rows.take(rows.is_slab) for rows in rounded]
    faces = [rows for rows in families if isinstance(rows, Halfspaces)]
    if not (flat := joined(rows.cast(Rows) for rows in slabs + faces)):
        return list(families)
    rows = flat[0]
    is_slab = np.arange(len(rows)) < sum(map(len, slabs))
    first, direction, leading = parallel_rows(rows.matrix)
    if len(first) == len(rows):
        return list(families)
    repeats = np.bincount(direction) > 1
    alone = ~repeats[direction]

    # Each row bounds the function s = unit.matrix @ x.
    unit = rows.divided(leading)
    tops = np.where(is_slab | (leading > 0), is_slab / abs(leading) - unit.offset, np.inf)
    bottoms = np.where(is_slab | (leading < 0), -(is_slab / abs(leading)) - unit.offset, -np.inf)
    high = -largest(-tops, direction, len(first), -np.inf)[repeats]
    low = largest(bottoms, direction, len(first), -np.inf)[repeats]
    closed = np.isfinite(high) & np.isfinite(low)
    noise = np.where(closed, ROUND_OFF * abs(high) + ROUND_OFF * abs(low), 0)
    if (crossed := high - low < -noise).any():
        sources = dict.fromkeys(rows.source[direction == np.flatnonzero(repeats)[crossed.argmax()]])
        raise EmptySetError(f"no point lies in {' and '.join(list(sources)[:3])}")

    s = unit.take(first[repeats])
    point = closed & (high - low <= noise)
    slab = closed & ~point & (lopsided | ~is_lopsided(low, high))
    above = np.isfinite(high) & ~point & ~slab
    below = np.isfinite(low) & ~point & ~slab
    middle, radius = slab_between(low[slab], high[slab])
    return joined(
        [
            *(rows.take(~rows.is_slab) for rows in rounded),
            rows.take(alone & is_slab).cast(Ellipsoids),
            s.take(slab, offset=-middle).divided(radius).cast(Ellipsoids),
            rows.take(alone & ~is_slab).cast(Halfspaces),
            s.take(above, offset=-high[above]).cast(Halfspaces),
            s.take(below, offset=low[below], matrix=-s.matrix[below]).cast(Halfspaces),
            s.take(point, offset=-(low[point] / 2 + high[point] / 2)).cast(Equalities),
            *others,
        ]
    )


def split_lopsided(families: Sequence[Rows]) -> list[Rows]:
    """Return the same set, with two half-spaces for each slab that has a face near zero.

    Such a slab is far wider than the set, and would put the wrong scale on it.
    """
    parts = [rows for rows in families if not isinstance(rows, Ellipsoids)]
    for rows in (rows for rows in families if isinstance(rows, Ellipsoids)):
        near = rows.is_slab & is_lopsided(-1 - rows.offset, 1 - rows.offset)
        sides = [rows.scaled(np.full(len(rows), sign)).take(near) for sign in (1.0, -1.0)]
        faces = [replace(side, offset=side.offset - 1).cast(Halfspaces) for side in sides]
        parts += [rows.take(~near), *faces]
    return joined(parts)
