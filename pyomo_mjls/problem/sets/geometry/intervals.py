"""Parallel faces, merged into the one interval that they leave. `reduction.py` calls this.

A face is a linear inequality. A family holds the inequalities of one kind, as groups of rows
w = matrix @ x + offset (see `kinds/base.py`).

An interval on a linear function has two forms: a slab |w| ≤ 1, which is a one-row group of
`Ellipsoids`, or two `Halfspaces` w ≤ 0. A slab is symmetric, which gives a tighter S-lemma. But its
middle and radius lose an end that is much nearer to zero than the other, as in [1, 1e20].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_mjls.problem.sets.kinds.base import EmptySetError, Equalities, GroupedRows, joined
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids, has_end_near_zero, slab_between
from pyomo_mjls.problem.sets.kinds.polytope import Halfspaces
from pyomo_mjls.problem.sets.matrices import max_by_label, parallel_rows
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF


def merge_parallel(
    families: Sequence[GroupedRows], *, always_slabs: bool = False
) -> list[GroupedRows]:
    """Return the same set with one interval or equality for each direction.

    So a box is a box however it was written, and a face that repeats does not move the centre. An
    interval with one end near zero stays two half-spaces, unless `always_slabs`. No row may be
    constant. Raise `EmptySetError` if the ends of an interval cross.
    """
    others = [rows for rows in families if not isinstance(rows, Ellipsoids | Halfspaces)]
    ellipsoids = [rows for rows in families if isinstance(rows, Ellipsoids)]
    slabs = [rows.take(rows.is_slab) for rows in ellipsoids]
    faces = [rows for rows in families if isinstance(rows, Halfspaces)]
    # As plain rows, the slabs and the half-spaces join into one family, or none if there are none.
    if not (linear := joined(rows.cast(GroupedRows) for rows in slabs + faces)):
        return list(families)
    rows = linear[0]
    is_slab = np.arange(len(rows)) < sum(map(len, slabs))
    # The first row of each direction, and for each row its direction and its first non-zero entry.
    first, direction, leading = parallel_rows(rows.matrix)
    if len(first) == len(rows):
        return list(families)
    repeats = np.bincount(direction) > 1
    alone = ~repeats[direction]

    # Parallel rows bound the same s = unit.matrix @ x: a slab on both sides, a half-space on one.
    unit = rows.divided(leading)
    radii = is_slab / abs(leading)  # zero for a half-space
    uppers = np.where(is_slab | (leading > 0), radii - unit.offset, np.inf)
    lowers = np.where(is_slab | (leading < 0), -radii - unit.offset, -np.inf)
    # The least upper end and the greatest lower end of each direction that repeats.
    high = -max_by_label(-uppers, direction, len(first), -np.inf)[repeats]
    low = max_by_label(lowers, direction, len(first), -np.inf)[repeats]
    closed = np.isfinite(high) & np.isfinite(low)
    round_off = np.where(closed, FACTOR_ROUND_OFF * abs(high) + FACTOR_ROUND_OFF * abs(low), 0)
    if (crossed := high - low < -round_off).any():
        sources = dict.fromkeys(rows.source[direction == np.flatnonzero(repeats)[crossed.argmax()]])
        raise EmptySetError(f"no point lies in {' and '.join(list(sources)[:3])}")

    # Each direction that repeats becomes an equality, a slab, or one or two half-spaces.
    s = unit.take(first[repeats])
    equal = closed & (high - low <= round_off)
    slab = closed & ~equal & (always_slabs | ~has_end_near_zero(low, high))
    above = np.isfinite(high) & ~equal & ~slab
    below = np.isfinite(low) & ~equal & ~slab
    middle, radius = slab_between(low[slab], high[slab])
    return joined(
        [
            *(rows.take(~rows.is_slab) for rows in ellipsoids),
            rows.take(alone & is_slab).cast(Ellipsoids),
            s.take(slab, offset=-middle).divided(radius).cast(Ellipsoids),
            rows.take(alone & ~is_slab).cast(Halfspaces),
            s.take(above, offset=-high[above]).cast(Halfspaces),
            s.take(below, offset=low[below], matrix=-s.matrix[below]).cast(Halfspaces),
            s.take(equal, offset=-(low[equal] / 2 + high[equal] / 2)).cast(Equalities),
            *others,
        ]
    )


def split_slabs_near_zero(families: Sequence[GroupedRows]) -> list[GroupedRows]:
    """Return the same set, with two half-spaces for each slab that has a face near zero.

    Such a slab is far wider than the set, and would put the wrong scale on it.
    """
    parts = [rows for rows in families if not isinstance(rows, Ellipsoids)]
    for rows in (rows for rows in families if isinstance(rows, Ellipsoids)):
        near = rows.is_slab & has_end_near_zero(-1 - rows.offset, 1 - rows.offset)
        sides = [rows.scaled(np.full(len(rows), sign)).take(near) for sign in (1.0, -1.0)]
        # w - 1 ≤ 0 and -w - 1 ≤ 0.
        faces = [replace(side, offset=side.offset - 1).cast(Halfspaces) for side in sides]
        parts += [rows.take(~near), *faces]
    return joined(parts)
