"""A stated set in the coordinates of a processed one: ζ = centre + basis ξ + complement η.

The stated set is the intersection that the user wrote, as a `Definition` over the uncertainty ζ.
The processed set, which designs use, is a region of ξ at η = 0. The audit compares the two in these
coordinates. The complement spans what the basis leaves out, except for two kinds of direction:
those that stated equalities rule out, and the *idle* ones, which do not act on the system. Usually
it is empty.

A `Definition` has intervals lower ≤ matrix @ x + offset ≤ upper, and norm bounds Σ |w_k|^p ≤ 1 on
groups of rows w = (matrix @ x + offset) / radius. A face is one finite end of an interval, a'x ≤ b,
and a direction v *recedes* from it if a'v < 0.

An argument `round_off` holds the error in the offset of each row of the norm bounds. Ends of
intervals are moved towards zero by their error, so that an equality through the centre has both
ends at zero.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, sparse

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.sets.definitions import Condition, Definition, Intervals, Norms
from pyomo_mjls.problem.sets.matrices import (
    Sparse,
    clean_sparse_product,
    column_sizes,
    dense_blocks,
    equilibration,
    lone_entries,
    max_by_label,
    row_sizes,
    rows_divided,
    selection,
    sparse_null_space,
    stacked,
)
from pyomo_mjls.problem.sets.tolerances import AUDIT_ACCURACY, AUDIT_ROUND_OFF, TANGENCY_FACTOR
from pyomo_mjls.support.linalg import Array, Mask
from pyomo_mjls.support.tolerances import EPSILON


def centred_at(stated: Definition, centre: Array) -> tuple[Definition, Array]:
    """Return the set over ζ - centre, and the round-off in each row of its norms.

    An interval's offset goes into its ends, which move towards zero by their round-off.
    """
    value, round_off = _values_at(stated.intervals, centre)
    lower = _towards_zero(stated.intervals.lower - value, round_off)
    upper = _towards_zero(stated.intervals.upper - value, round_off)
    intervals = Intervals(stated.intervals.matrix, np.zeros(len(lower)), lower, upper)
    value, round_off = _values_at(stated.norms, centre)
    # A thousandth of the round-off is about the last digit of the row's terms. Dividing by a radius
    # below that would magnify an offset that is only round-off, so such an offset is set to zero.
    unresolved = (abs(value) <= round_off) & (stated.norms.radius <= round_off / 1e3)
    norms = replace(stated.norms, offset=np.where(unresolved, 0.0, value))
    return Definition(intervals, norms), round_off


def substituted(stated: Definition, directions: Sparse) -> Definition:
    """Return a set of x as a set of v, where x = directions @ v."""
    return Definition(
        replace(stated.intervals, matrix=clean_sparse_product(stated.intervals.matrix, directions)),
        replace(stated.norms, matrix=clean_sparse_product(stated.norms.matrix, directions)),
    )


def implied_intervals(stated: Definition, round_off: Array) -> Intervals:
    """Return the intervals of a set, and then one for each row of its norm bounds.

    Σ |w_k|^p ≤ 1 gives |w_k|^p ≤ 1 - Σ |w_j|^p, where j runs over the constant rows of the group.
    """
    norms = stated.norms
    constant = np.diff(norms.matrix.indptr) == 0
    used = np.where(constant, (abs(norms.offset) + round_off) / norms.radius, 0.0)
    left = (1 - norms.sums(used**norms.order)).clip(min=0)[norms.group]
    radius = norms.radius * left ** (1 / norms.order)
    lower = _towards_zero(-radius - norms.offset, round_off)
    upper = _towards_zero(radius - norms.offset, round_off)
    rows = Intervals(norms.matrix, np.zeros(len(lower)), lower, upper)
    return Definition.of([stated.intervals, rows], norms.matrix.shape[1]).intervals


def tangents(norms: Norms, round_off: Array) -> Intervals:
    """Return for each norm bound ‖w‖ ≤ 1 the face g'w ≤ 1, which it implies.

    g is a subgradient of the norm at the value that w has at x = 0.
    """
    w = norms.offset / norms.radius
    lengths = norms.sums(abs(w) ** norms.order)[norms.group] ** (1 / norms.order)
    gradient = np.where(norms.order == 2, w / np.where(lengths > 0, lengths, 1.0), np.sign(w))
    group_sums = selection(norms.group, norms.group.max(initial=-1) + 1).T
    matrix = group_sums @ sparse.diags_array(gradient) @ rows_divided(norms.matrix, norms.radius)
    slack = 1 - norms.sums(gradient * w)
    upper = _towards_zero(slack, norms.sums(abs(gradient) * round_off / norms.radius))
    lower = np.full(len(upper), -np.inf)
    return Intervals(sparse.csr_array(matrix), np.zeros(len(upper)), lower, upper)


def complement(
    system: System, stated: Definition, round_off: Array, basis: Sparse
) -> tuple[Definition, Sparse]:
    """Return the set, and the (n_zeta, len(η)) complement of the basis, in units of its width.

    `stated` is over ζ - centre. The set that is returned may lack the faces from which idle
    directions recede. Each column of the complement is about as long as the set is wide.
    """
    others = _within_equalities(stated, round_off, basis, _complementary_axes(basis))
    if others.shape[1]:
        stated, idle = _idle_directions(system, stated)
        if idle.shape[1]:
            others = _within_equalities(
                stated, round_off, basis, _complementary_axes(side_by_side(basis, idle))
            )
    if not others.shape[1]:
        return stated, others
    lengths = _unit_lengths(stated, round_off, basis, others)
    return stated, sparse.csr_array(others @ sparse.diags_array(lengths))


def side_by_side(left: Sparse, right: Sparse) -> Sparse:
    """Return the columns of one matrix, and then those of another."""
    return sparse.csr_array(sparse.hstack([left, right], format="csr"))


def _values_at(rows: Condition, centre: Array) -> tuple[Array, Array]:
    """Return the value of each row at the centre, and its round-off."""
    round_off = abs(rows.matrix) @ (AUDIT_ROUND_OFF * abs(centre))
    round_off += AUDIT_ROUND_OFF * abs(rows.offset)
    return rows.matrix @ centre + rows.offset, round_off


def _towards_zero(values: Array, amount: Array) -> Array:
    """Move values towards zero by an amount, and stop there: soft thresholding."""
    return np.sign(values) * (abs(values) - amount).clip(min=0)


def _complementary_axes(directions: Sparse) -> Sparse:
    """Return columns of the identity that span the whole space together with some directions.

    Each independent direction takes one coordinate as its pivot, and the axes are the others. A
    coordinate that only one direction moves can be its pivot. Pivoted QR chooses the rest.
    """
    rows, columns, _ = lone_entries(directions)  # the entries that are alone in their row
    pivoted, first = np.unique(columns, return_index=True)
    spanned = np.zeros(directions.shape[0], bool)
    spanned[rows[first]] = True
    rest = directions[:, np.setdiff1d(np.arange(directions.shape[1]), pivoted)]
    for rows, _, block in dense_blocks(rest):
        block = block / abs(block).max(axis=1, keepdims=True)
        R, pivots = linalg.qr((block / abs(block).max(axis=0)).T, mode="r", pivoting=True)
        spanned[rows[pivots[: np.sum(abs(R.diagonal()) > EPSILON)]]] = True
    return sparse.csr_array(selection(np.flatnonzero(~spanned), len(spanned)).T)


def _within_equalities(
    stated: Definition, round_off: Array, basis: Sparse, others: Sparse
) -> Sparse:
    """Return the combinations of `others` that no stated equality holds at zero.

    Only equalities that do not read ξ count. Applying them may make rows of a norm bound constant.
    If those use up the whole bound, its other rows are new equalities, which is why this repeats.
    """
    while others.shape[1]:
        rows = implied_intervals(substituted(stated, side_by_side(basis, others)), round_off)
        without_xi = np.diff(rows.matrix[:, : basis.shape[1]].indptr) == 0
        equalities = rows.matrix[without_xi & (rows.lower == 0) & (rows.upper == 0)]
        if not equalities.nnz:
            break
        others = clean_sparse_product(others, sparse_null_space(equalities[:, basis.shape[1] :])[0])
    return others


def _idle_directions(system: System, stated: Definition) -> tuple[Definition, Sparse]:
    """Return a set that holds the stated one, and idle directions along which it is unchanged.

    An idle direction moves no state and no output. Leaving out the faces from which such directions
    recede adds no behaviour: a point beyond those faces can move back inside along an idle
    direction, and has the same effect on the system there.
    """
    steps = (system.n_zeta - system.n_x) // max(system.n_d, 1)
    gains = [
        np.vstack([*system.Bd[t, modes], *system.Dd[t, modes]])
        for t, modes in enumerate(system.chain.reachable(steps))
    ]
    # effects @ ζ holds z, and Bd d_t and Dd d_t for each step and each mode that can occur then.
    effects = sparse.csr_array(sparse.block_diag([np.eye(system.n_x), *gains]))
    effects.eliminate_zeros()
    rows = stated.intervals
    closed = np.isfinite(rows.lower) & np.isfinite(rows.upper)
    # The directions must also leave unchanged the norm bounds and the intervals with two ends.
    fixed = stacked([effects, rows.matrix[closed], stated.norms.matrix], system.n_zeta)
    idle = sparse_null_space(fixed)[0]
    # Rows with only a lower end are negated, so that a negative slope recedes from the face.
    outwards = rows_divided(rows.matrix, np.where(np.isfinite(rows.upper), 1.0, -1.0))
    slopes = clean_sparse_product(outwards, idle)
    if not slopes.nnz:
        return stated, idle
    kept = ~_receding(slopes)
    rest = Intervals(rows.matrix[kept], rows.offset[kept], rows.lower[kept], rows.upper[kept])
    idle = clean_sparse_product(idle, sparse_null_space(slopes[kept])[0])
    return Definition(rest, stated.norms), idle


def _receding(slopes: Sparse) -> Mask:
    """Say of each row whether it is negative at some v with ``slopes @ v ≤ 0``.

    The linear program maximises Σ s subject to slopes @ v + s ≤ 0 and 0 ≤ s ≤ 1. Such v can be
    added and scaled, so s is 1 for exactly those rows.
    """
    height, width = slopes.shape
    by_row, by_column = equilibration(slopes, np.arange(height))  # factors that bring entries to 1
    scaled = sparse.diags_array(by_row) @ slopes @ sparse.diags_array(by_column)
    found = optimize.linprog(
        c=np.append(np.zeros(width), -np.ones(height)),
        A_ub=sparse.hstack([scaled, sparse.eye_array(height)]),
        b_ub=np.zeros(height),
        bounds=[(None, None)] * width + [(0, 1)] * height,
    )
    return np.zeros(height, bool) if found.x is None else found.x[width:] > 0.5


def _unit_lengths(stated: Definition, round_off: Array, basis: Sparse, others: Sparse) -> Array:
    """Return the length along each column of `others` that counts as the set's width.

    That is the least length that changes some row by the row's size, or 1 if there is none. The
    size of a row is the larger magnitude of its finite ends, plus its range over ‖ξ‖∞ ≤ 1.

    If a column changes a ball whose boundary passes through the centre, round-off decides the
    width. Then only rows with two finite ends count, and `TANGENCY_FACTOR` widens the result.
    """
    n = basis.shape[1]
    local = substituted(stated, side_by_side(basis, others))
    rows = implied_intervals(local, round_off)
    ends = np.column_stack([abs(rows.lower), abs(rows.upper)])
    sizes = np.where(np.isfinite(ends), ends, 0.0).max(axis=1) + row_sizes(rows.matrix[:, :n])

    def least_lengths(chosen: Mask) -> Array:
        """Return for each column the least size / |coefficient| among the chosen rows."""
        terms = rows.matrix[chosen][:, n:].tocoo()
        lengths = sizes[chosen][terms.row] / abs(terms.data)
        return -max_by_label(-lengths, terms.col, others.shape[1], -np.inf)

    norms = local.norms
    depths = 1 - norms.sums((abs(norms.offset) / norms.radius) ** norms.order)
    tangent = (abs(depths) <= AUDIT_ACCURACY**1.5)[norms.group] & (norms.order == 2)
    lengths = np.where(
        column_sizes(norms.matrix[tangent])[n:] > 0,
        TANGENCY_FACTOR * least_lengths((sizes > 0) & np.isfinite(ends).all(axis=1)),
        least_lengths(sizes > 0),
    )
    return np.where(np.isfinite(lengths), lengths, 1.0)
