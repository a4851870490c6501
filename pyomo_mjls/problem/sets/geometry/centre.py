"""The analytic centre of a bounded intersection, or else the faces that make it flat.

`reduction.py` calls this for sets that have no common centre. They come as families, each of which
holds the inequalities of one kind as rows w = matrix @ x + offset. The intersection is written as
cones head ≥ ‖tail‖, where the head is a cone's first row and the tail is the rest (see
`lifted.py`). A linear inequality, or face, has no tail. The slack of a cone is head - ‖tail‖, and
the margin of a point is its least slack. Phase one maximises the margin:

- if it is positive, Newton's method goes on from that point to the analytic centre;
- if it is zero, the set is flat (it has no interior), and the active cones are implicit equalities;
- if it is negative, the set is empty.

Blocks of coordinates that share no cone are treated in the same solves, each at its own scale.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pyomo_mjls.problem.sets.geometry.lifted import Lifted
from pyomo_mjls.problem.sets.kinds.base import EmptySetError, GroupedRows, Inequalities
from pyomo_mjls.problem.sets.matrices import (
    column_sizes,
    equilibration,
    lengths_by_label,
    max_by_label,
    rows_divided,
)
from pyomo_mjls.problem.sets.tolerances import MARGIN_RESOLUTION
from pyomo_mjls.support.linalg import Array, Mask, zero_if_cancelled
from pyomo_mjls.support.tolerances import EPSILON, FACTOR_ROUND_OFF

_REFINEMENT = 1e-5
"""The factor by which the scale of phase one shrinks, where a margin cannot be told from zero."""

_MOST_REFINEMENTS = 130
"""So many refinements span 650 powers of ten, the whole range of floating-point numbers."""

_TRUST_RADIUS = 1e2
"""In phase one, a face farther away than this · scale is moved in to that distance."""

_NEWTON_STEP = 1e-10
"""Newton's method stops at a step of this share of the set's width."""


def centre(families: Sequence[Inequalities]) -> tuple[Array, list[GroupedRows] | None]:
    """Return the analytic centre, which maximises the logarithmic barrier, and None.

    If the set is flat, return a point of it, and the same set with its implicit equalities
    written out. If it is empty, raise `EmptySetError`.
    """
    lifted = Lifted.of(families)
    n = families[0].matrix.shape[1]
    # Scale the cones and the columns so that the entries are near one. Then x = point * scales, of
    # which the entries after the first n are auxiliary variables.
    by_cone, scales = equilibration(lifted.matrix, lifted.cone)
    by_row = by_cone[lifted.cone]
    matrix = sparse.csr_array(lifted.matrix.multiply(by_row[:, None]).multiply(scales))
    lifted = dataclasses.replace(lifted, matrix=matrix, offset=lifted.offset * by_row)

    point, tight, conflicting = _phase_one(lifted)
    if not tight.any():
        return (_analytic_centre(lifted, point) * scales)[:n], None

    def rows_in(cones: Mask) -> Iterator[tuple[Inequalities, Mask]]:
        """Pair each family with the mask of its rows w that occur in the chosen cones."""
        read = abs(lifted.row_map).T @ cones[lifted.cone] > 0
        ends = np.cumsum([len(family) for family in families])
        return zip(families, np.split(read, ends[:-1]), strict=True)

    if conflicting.any():
        names = (name for family, rows in rows_in(conflicting) for name in family.source[rows])
        sources = list(dict.fromkeys(names))
        named = " and ".join(sources[:3]) + (" and others" if len(sources) > 3 else "")
        raise EmptySetError(f"no point lies in {named}")
    x = (point * scales)[:n]
    # Each inequality that has a row in a tight cone is restricted to the part of its boundary at x.
    faces = [
        family.face(family.matrix @ x + family.offset, family.sums(rows) > 0)
        for family, rows in rows_in(tight)
    ]
    return x, [part for face in faces for part in face]


def _phase_one(lifted: Lifted) -> tuple[Array, Mask, Mask]:
    """Return the point of largest margin, the mask of tight cones, and that of conflicting ones.

    Tight cones are active in a block whose margin is not positive, and conflicting cones are active
    in a block whose margin is negative.

    A set comes with no scale: it may be small beside its distance from zero, or beside a face that
    is far off. So where a margin seems zero, the solve is repeated around its point at a finer
    scale, down to round-off. `scale` and `margins` have one entry for each block.
    """
    by_column, by_cone = lifted.blocks  # the block of each column, and of each cone
    count = by_column.max() + 1
    curved = lifted.sizes > 1
    offsets = max_by_label(abs(lifted.offset), lifted.cone, len(curved))

    def term_sizes(point: Array) -> Array:
        """Return for each cone the largest Σ |terms| of a row, which sets its round-off."""
        sums = abs(lifted.matrix) @ abs(point) + abs(lifted.offset)
        return max_by_label(sums, lifted.cone, len(curved))

    def any_in_block(cones: Mask) -> Mask:
        """Say for each block whether it has any of these cones."""
        return np.bincount(by_cone, cones, count) > 0

    def is_inside(point: Array) -> Mask:
        """Say for each block whether all its slacks are positive, beyond round-off."""
        slacks = lifted.slacks(lifted.matrix @ point + lifted.offset)
        positive = (slacks >= 2 * FACTOR_ROUND_OFF * term_sizes(point)) & (slacks > 0)
        return ~any_in_block(~positive)

    point = np.zeros(len(by_column))
    scale = max_by_label(offsets.clip(max=np.finfo(float).max / _TRUST_RADIUS), by_cone, count)
    scale = np.where(scale > 0, scale, 1.0)
    for _ in range(_MOST_REFINEMENTS):
        point, margins, active = _maximise_margin(lifted, point, scale)
        # A floor is a scale below which a solve sees only round-off. A ball's is at least its
        # radius, and a block's is the largest among its active cones.
        radii = np.where(curved, lifted.offset[lifted.heads], 0.0)
        cone_floor = np.maximum(radii, term_sizes(point) * (FACTOR_ROUND_OFF / MARGIN_RESOLUTION))
        block_floor = max_by_label(np.where(active, cone_floor, 0.0), by_cone, count)
        resolution = MARGIN_RESOLUTION * np.maximum(scale, block_floor)
        ambiguous = ~(margins > resolution)
        infeasible = margins < -resolution
        # Active faces that all pass through zero look the same at every scale, so a finer one would
        # not help.
        has_scale = any_in_block(active & (offsets > 0)) | ~any_in_block(active)
        refine = ambiguous & ~infeasible & has_scale & (block_floor < scale / 10)
        if not refine.any():
            break
        scale = np.where(refine, np.maximum(block_floor, _REFINEMENT * scale), scale)

    # Below its floor a solve says nothing of a ball, but may still find a point that is inside.
    touches_ball = ambiguous & ~infeasible & any_in_block(active & curved)
    if touches_ball.any():
        refined = _maximise_margin(lifted, point, _REFINEMENT * np.maximum(scale, block_floor))[0]
        found = touches_ball & is_inside(refined)
        point = np.where(found[by_column], refined, point)
        ambiguous &= ~found
    # Beside faces with large terms, the faces of a small set may only seem to leave no margin. So a
    # cone whose own floor is far below that of its block does not count as tight.
    at_block_scale = cone_floor >= block_floor[by_cone] / _TRUST_RADIUS
    at_block_scale |= (touches_ball | ~has_scale)[by_cone]
    return point, active & at_block_scale & ambiguous[by_cone], active & infeasible[by_cone]


def _maximise_margin(lifted: Lifted, point: Array, scale: Array) -> tuple[Array, Array, Mask]:
    """Maximise the margin t of each block, subject to head - t ≥ ‖tail‖, by one conic solve.

    The solve is in the step from `point`, in units of each block's `scale`. Faces beyond the trust
    radius move in, and a larger ball shrinks towards its nearest boundary point. Either only makes
    the set smaller, and keeps the solver's numbers near 1.

    Return the new point, the margins, and which cones are active: those whose slack is less than
    their multiplier.
    """
    by_column, by_cone = lifted.blocks
    values = lifted.matrix @ point + lifted.offset
    tails = lifted.tails(values)
    lengths = lengths_by_label(tails, lifted.cone, len(by_cone))
    heads = values[lifted.heads] / scale[by_cone]
    slacks = lifted.slacks(values) / scale[by_cone]
    # Where a head is cut to the trust radius, its tail is shortened so as to keep the slack.
    shortened = (_TRUST_RADIUS - slacks).clip(min=0)
    new_lengths = np.where(heads > _TRUST_RADIUS, shortened, lengths / scale[by_cone])
    values = tails / np.where(lengths > 0, lengths, 1.0)[lifted.cone] * new_lengths[lifted.cone]
    values[lifted.heads] = heads.clip(max=_TRUST_RADIUS)

    # One new column for each block, which subtracts its margin t from the heads of its cones.
    minus_t = sparse.csr_array(
        (-np.ones(len(by_cone)), (lifted.heads, by_cone)), (len(values), len(scale))
    )
    with_margins = sparse.csr_array(sparse.hstack([lifted.matrix, minus_t], format="csr"))
    search = dataclasses.replace(lifted, matrix=with_margins, offset=values)
    found, y = search.maximise(np.append(np.zeros(len(point)), np.ones(len(scale))))
    step, margins = np.split(found, [len(point)])
    active = lifted.slacks(with_margins @ found + values) < y[lifted.heads]
    return point + step * scale[by_column], margins * scale, active


def _analytic_centre(lifted: Lifted, start: Array) -> Array:
    """Maximise the logarithmic barrier by damped Newton steps, from a point inside.

    A linear row adds log(head) to it, and a ball, whose head is constant, log(head² - ‖tail‖²).
    """
    by_column, by_cone = lifted.blocks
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
        # For the J built below, the gradient is J'is_head and the Hessian is -J'J. So the Newton
        # step minimises ‖J step - is_head‖, and `system` is the augmented form of that problem.
        slopes = np.where(is_head, 1.0, -2 * tails) / slacks
        gradients = sparse.csr_array(
            (slopes, (lifted.heads[cone], np.arange(height))), (height,) * 2
        )
        curvatures = sparse.diags_array(~is_head * np.sqrt(2 / slacks))
        J = sparse.csr_array((gradients + curvatures) @ rows_divided(G, heads))
        widths = 1 / column_sizes(J)  # about the distance to the boundary along each axis
        J = J.multiply(widths)
        system = sparse.block_array([[sparse.eye_array(height), J], [J.T, None]], format="csc")
        step = spsolve(system, np.append(is_head, np.zeros(n)), "MMD_AT_PLUS_A")[height:]
        # Damping by 1 + the largest local norm of the step in any cone keeps each block inside.
        local_norms = np.sqrt(np.bincount(cone, (J @ step) ** 2))
        step *= widths / (1 + max_by_label(local_norms, by_cone, by_column.max() + 1)[by_column])
        point = point + step
        # A slack that is a small share of its ball is known to fewer digits.
        precision = _NEWTON_STEP + 10 * EPSILON / slacks.min()
        if np.all(abs(step) <= precision * widths + FACTOR_ROUND_OFF * abs(point)):
            break
    return zero_if_cancelled(start + point, widths, FACTOR_ROUND_OFF)
