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
from pyomo_mjls.problem.sets.matrices import (
    Mask,
    column_sizes,
    equilibration,
    largest,
    lengths_by_label,
    rows_divided,
)
from pyomo_mjls.support.linalg import snapped

_RESOLUTION = 1e-8  # the least margin that a solve can tell from zero, as a share of its scale
_ZOOM = 1e-5
_ZOOMS = 130  # enough to cross the range of floating-point numbers
_FAR = 1e2  # in units of the scale: a face that is farther off is moved in for the search


def centre(families: Sequence[Inequalities]) -> tuple[Array, list[Rows] | None]:
    """Return the point that maximises the product of the slacks.

    If the set is flat, return a point of it and a description with more equalities.
    """
    lifted = Lifted.of(families)
    n = families[0].matrix.shape[1]
    by_cone, scales = equilibration(lifted.matrix, lifted.cone)
    rows = by_cone[lifted.cone]
    matrix = sparse.csr_array(lifted.matrix.multiply(rows[:, None]).multiply(scales))
    lifted = dataclasses.replace(lifted, matrix=matrix, offset=lifted.offset * rows)

    point, tight, empty = _deepest(lifted)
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


def _deepest(lifted: Lifted) -> tuple[Array, Mask, Mask]:
    """Return the point with the widest margin, the cones that leave none, and those that clash.

    A set comes with no scale: it may be small beside its distance from zero, or beside a face that
    is far off. So a margin that seems zero is looked at closer, down to round-off.
    """
    by_column, by_cone = lifted.blocks
    count = by_column.max() + 1
    curved = lifted.sizes > 1
    offsets = largest(abs(lifted.offset), lifted.cone, len(curved))

    def terms(point: Array) -> Array:
        sums = abs(lifted.matrix) @ abs(point) + abs(lifted.offset)
        return largest(sums, lifted.cone, len(curved))

    def any_in_block(cones: Mask) -> Mask:
        return np.bincount(by_cone, cones, count) > 0

    def is_inside(point: Array) -> Mask:
        slacks = lifted.slacks(lifted.matrix @ point + lifted.offset)
        return ~any_in_block(~(slacks >= 2 * ROUND_OFF * terms(point)) | (slacks <= 0))

    point = np.zeros(len(by_column))
    scale = largest(offsets.clip(max=np.finfo(float).max / _FAR), by_cone, count)
    scale = np.where(scale > 0, scale, 1.0)
    for _ in range(_ZOOMS):
        point, margins, active = _widest_margin(lifted, point, scale)
        # Each cone has a scale below which a closer look shows only its round-off.
        radii = np.where(curved, lifted.offset[lifted.heads], 0.0)
        limits = np.maximum(radii, terms(point) * (ROUND_OFF / _RESOLUTION))
        finest = largest(np.where(active, limits, 0.0), by_cone, count)
        noise = _RESOLUTION * np.maximum(scale, finest)
        unclear = ~(margins > noise)
        clashing = margins < -noise
        # Faces that all pass through zero look the same at every scale.
        has_scale = any_in_block(active & (offsets > 0)) | ~any_in_block(active)
        closer = unclear & ~clashing & has_scale & (finest < scale / 10)
        if not closer.any():
            break
        scale = np.where(closer, np.maximum(finest, _ZOOM * scale), scale)

    # A ball's edge is not resolved beyond its radius, but a point that is inside speaks for itself.
    touches_ball = unclear & ~clashing & any_in_block(active & curved)
    if touches_ball.any():
        closest = _widest_margin(lifted, point, _ZOOM * np.maximum(scale, finest))[0]
        found = touches_ball & is_inside(closest)
        point = np.where(found[by_column], closest, point)
        unclear &= ~found
    # Beside faces with large terms, those of a small set may only seem to leave no margin.
    resolved = (limits >= finest[by_cone] / _FAR) | (touches_ball | ~has_scale)[by_cone]
    return point, active & resolved & unclear[by_cone], active & clashing[by_cone]


def _widest_margin(lifted: Lifted, point: Array, scale: Array) -> tuple[Array, Array, Mask]:
    """Search near a point, at a scale for each block. Return the margins and the active cones too.

    Faces that are far off move in, and a large ball shrinks towards its nearest edge. Either only
    makes the set smaller, and keeps the solver's numbers near 1.
    """
    (by_column, by_cone) = lifted.blocks
    G = lifted.matrix
    cone = lifted.cone
    values = G @ point + lifted.offset
    tails = lifted.tails(values)
    lengths = lengths_by_label(tails, cone, len(by_cone))
    heads = values[lifted.heads] / scale[by_cone]
    slacks = lifted.slacks(values) / scale[by_cone]
    shrunk = np.where(heads > _FAR, (_FAR - slacks).clip(min=0), lengths / scale[by_cone])
    values = tails / np.where(lengths > 0, lengths, 1.0)[cone] * shrunk[cone]
    values[lifted.heads] = heads.clip(max=_FAR)

    lower = sparse.csr_array(
        (-np.ones(len(by_cone)), (lifted.heads, by_cone)), (len(values), len(scale))
    )
    with_margins = sparse.csr_array(sparse.hstack([G, lower], format="csr"))
    search = dataclasses.replace(lifted, matrix=with_margins, offset=values)
    found, y = search.maximise(np.append(np.zeros(len(point)), np.ones(len(scale))))
    step, margins = np.split(found, [len(point)])
    active = lifted.slacks(with_margins @ found + values) < y[lifted.heads]
    return point + step * scale[by_column], margins * scale, active


def _analytic_centre(lifted: Lifted, start: Array) -> Array:
    """Maximise Σ log(head² - ‖tail‖²) by damped Newton steps, from a point inside."""
    (by_column, by_cone) = lifted.blocks
    G = lifted.matrix
    cone = lifted.cone
    height, n = G.shape
    is_head = np.isin(np.arange(height), lifted.heads)
    offset = G @ start + lifted.offset
    point = np.zeros(n)  # counted from the start, so that a far origin puts no noise in the steps
    for _ in range(2000):
        values = G @ point + offset
        # Each cone is divided by its head, so that no square overflows.
        heads = values[lifted.heads][cone]
        tails = lifted.tails(values) / heads
        slacks = (1 - np.bincount(cone, tails**2))[cone]
        # The gradient is J'is_head and the Hessian is -J'J, so the step solves least squares.
        slopes = np.where(is_head, 1.0, -2 * tails) / slacks
        gradients = sparse.csr_array(
            (slopes, (lifted.heads[cone], np.arange(height))), (height,) * 2
        )
        curvatures = sparse.diags_array(~is_head * np.sqrt(2 / slacks))
        J = sparse.csr_array((gradients + curvatures) @ rows_divided(G, heads))
        widths = 1 / column_sizes(J)
        J = J.multiply(widths)
        system = sparse.block_array([[sparse.eye_array(height), J], [J.T, None]], format="csc")
        step = spsolve(system, np.append(is_head, np.zeros(n)), "MMD_AT_PLUS_A")[height:]
        # Each cone's own norm of the step says how much of it is safe.
        lengths = largest(np.sqrt(np.bincount(cone, (J @ step) ** 2)), by_cone, by_column.max() + 1)
        step *= widths / (1 + lengths[by_column])
        point = point + step
        # A slack that is a small share of its ball is known to fewer digits.
        precision = 1e-10 + 10 * np.finfo(float).eps / slacks.min()
        if np.all(abs(step) <= precision * widths + ROUND_OFF * abs(point)):
            break
    return snapped(start + point, widths, ROUND_OFF)
