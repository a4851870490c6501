"""The analytic centre of a bounded intersection, or the proof that it has no interior.

Independent blocks are treated side by side, each at its own scale.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.geometry.lifted import Lifted
from pyomo_mjls.problem.sets.kinds.base import ROUND_OFF, EmptySetError, Inequalities, Rows
from pyomo_mjls.problem.sets.matrices import Mask, column_sizes, equilibration, largest
from pyomo_mjls.support.linalg import snapped

_RESOLUTION = 1e-8  # the least margin that a solve can tell from zero, as a share of its scale
_ZOOM, _ZOOMS = 1e-5, 5
_FAR = 1e2  # in units of the scale: a face that is farther off is moved in for the search


def centre(families: Sequence[Inequalities], origin: Array) -> tuple[Array, list[Rows] | None]:
    """Return the point that maximises the product of the slacks.

    If the set is flat, return a point of it and a description with more equalities. `origin` is
    the size of what has been subtracted from each coordinate, which sets the round-off.
    """
    lifted, n = Lifted.of(families), len(origin)
    by_cone, scales = equilibration(lifted.matrix, lifted.cone)
    rows = by_cone[lifted.cone]
    matrix = sparse.csr_array(lifted.matrix.multiply(rows[:, None]).multiply(scales))
    lifted = dataclasses.replace(lifted, matrix=matrix, offset=lifted.offset * rows)

    shift = np.pad(origin, (0, len(scales) - n)) / scales
    point, tight, empty = _deepest(lifted, shift)
    if not tight.any():
        return (_analytic_centre(lifted, point) * scales)[:n], None

    def rows_in(cones: Mask) -> list[Mask]:
        read = abs(lifted.reads).T @ cones[lifted.cone] > 0
        return np.split(read, np.cumsum([len(family) for family in families])[:-1])

    if empty.any():
        parts = zip(families, rows_in(empty), strict=True)
        sources = list(dict.fromkeys(name for kind, read in parts for name in kind.source[read]))
        named = " and ".join(sources[:3]) + " and others" * (len(sources) > 3)
        raise EmptySetError(f"no point lies in {named}")
    x = (point * scales)[:n]
    parts = zip(families, rows_in(tight), strict=True)
    faces = [kind.face(kind.matrix @ x + kind.offset, kind.sums(read) > 0) for kind, read in parts]
    return x, [part for face in faces for part in face]


def _deepest(lifted: Lifted, shift: Array) -> tuple[Array, Mask, Mask]:
    """Return the point with the widest margin, the cones that leave none, and those that clash.

    A polytope comes with no scale: it may be small beside its distance from zero, or beside a
    face that is far off. So a margin that seems zero is looked at closer, down to round-off.
    """
    (by_column, by_cone), G, cone = lifted.blocks, lifted.matrix, lifted.cone
    n, count = G.shape[1], by_column.max() + 1
    lower = sparse.csr_array((-np.ones(len(by_cone)), (lifted.heads, by_cone)), (G.shape[0], count))
    with_margins = sparse.csr_array(sparse.hstack([G, lower], format="csr"))

    point, scale = np.zeros(n), largest(abs(lifted.offset), by_cone[cone], count)
    scale = np.where(scale > 0, scale, 1.0)
    for _ in range(_ZOOMS):
        values = (G @ point + lifted.offset) / scale[by_cone][cone]
        values /= np.maximum(values[lifted.heads] / _FAR, 1)[cone]
        search = dataclasses.replace(lifted, matrix=with_margins, offset=values)
        found, y = search.maximise(np.append(np.zeros(n), np.ones(count)))
        point, margins = point + found[:n] * scale[by_column], found[n:]
        active = lifted.slacks(with_margins @ found + values) < y[lifted.heads]

        # A closer look at a curved face shows no more, since its size stays in the data.
        curved = np.where(lifted.sizes > 1, scale[by_cone], 0.0)
        terms = (abs(G) @ (abs(point) + shift) + abs(lifted.offset))[lifted.heads]
        finest = largest(
            active * np.maximum(curved, terms * ROUND_OFF / _RESOLUTION), by_cone, count
        )
        unclear = margins * scale <= _RESOLUTION * np.maximum(scale, finest)
        clashing = margins * scale < -_RESOLUTION * np.maximum(scale, finest)
        closer = unclear & ~clashing & (finest < scale / 10)
        if not closer.any():
            break
        scale = np.where(closer, np.maximum(finest, _ZOOM * scale), scale)
    return point, active & unclear[by_cone], active & clashing[by_cone]


def _analytic_centre(lifted: Lifted, point: Array) -> Array:
    """Maximise Σ log(head² - ‖tail‖²) by damped Newton steps, from a point inside."""
    (by_column, by_cone), G, cone = lifted.blocks, lifted.matrix, lifted.cone
    (height, n), linear = G.shape, lifted.sizes == 1
    is_head = np.isin(np.arange(height), lifted.heads)
    for _ in range(1000):
        values = G @ point + lifted.offset
        heads, tails = values[lifted.heads], lifted.tails(values)
        slacks = np.where(linear, heads, heads**2 - np.bincount(cone, tails**2))[cone]
        # The gradient is J'is_head and the Hessian is -J'J, so the step solves least squares.
        slopes = np.where(is_head, 1.0, -2 * tails) / slacks
        gradients = sparse.csr_array(
            (slopes, (lifted.heads[cone], np.arange(height))), (height,) * 2
        )
        J = sparse.csr_array((gradients + sparse.diags_array(~is_head * np.sqrt(2 / slacks))) @ G)
        widths = 1 / column_sizes(J)
        J = J.multiply(widths)
        system = sparse.block_array([[sparse.eye_array(height), J], [J.T, None]], format="csc")
        step = spsolve(system, np.append(is_head, np.zeros(n)), "MMD_AT_PLUS_A")[height:]
        # Each cone's own norm of the step says how much of it is safe.
        lengths = largest(np.sqrt(np.bincount(cone, (J @ step) ** 2)), by_cone, by_column.max() + 1)
        step *= widths / (1 + lengths[by_column])
        point = point + step
        if np.all(abs(step) <= 1e-10 * widths + ROUND_OFF * abs(point)):
            break
    return snapped(point, widths, ROUND_OFF)
