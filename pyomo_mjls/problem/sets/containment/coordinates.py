"""A stated set in the coordinates of a processed one: ζ = centre + basis ξ + complement η.

The processed set is a region of ξ at η = 0. The complement spans what the basis leaves out, but for
the directions that stated equalities rule out, and those that do not act on the system.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy import linalg, optimize, sparse

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.definitions import Condition, Definition, Intervals, Norms
from pyomo_mjls.problem.sets.matrices import (
    Mask,
    Sparse,
    clean_sparse_product,
    column_sizes,
    dense_blocks,
    equilibration,
    largest,
    lone_entries,
    row_sizes,
    rows_divided,
    selection,
    sparse_null_space,
    stacked,
)

ROUND_OFF = 5e-13
"""The share of its terms to which a stated row is taken to be known at the centre."""

ACCURACY = 1e-6
"""The share of its own width by which a set may fall short."""

_CURVED = 30.0  # a ball that is touched is wide by the root of the error in its depth


def about(stated: Definition, centre: Array) -> tuple[Definition, Array]:
    """Return the set over ζ - centre, and the round-off in each row of its norms.

    An interval's offset goes into its ends, which move inwards by their round-off.
    """
    intervals = stated.intervals
    norms = stated.norms
    value, noise = _values(intervals, centre)
    lower = _towards_zero(intervals.lower - value, noise)
    upper = _towards_zero(intervals.upper - value, noise)
    value, noise = _values(norms, centre)
    # A radius below the last digit of its centre would magnify nothing but round-off.
    unresolved = (abs(value) <= noise) & (norms.radius <= noise / 1e3)
    moved = dataclasses.replace(norms, offset=np.where(unresolved, 0.0, value))
    return Definition(Intervals(intervals.matrix, np.zeros(len(lower)), lower, upper), moved), noise


def over(stated: Definition, directions: Sparse) -> Definition:
    """Return the set over v, where x = directions @ v."""
    return stated.with_matrices(
        clean_sparse_product(stated.intervals.matrix, directions),
        clean_sparse_product(stated.norms.matrix, directions),
    )


def implied_intervals(stated: Definition, noise: Array) -> Intervals:
    """Return the intervals, and then what each norm leaves to each of its rows alone."""
    norms = stated.norms
    constant = np.diff(norms.matrix.indptr) == 0
    used = np.where(constant, (abs(norms.offset) + noise) / norms.radius, 0.0)
    left = (1 - norms.sums(used**norms.order)).clip(min=0)[norms.group]
    radius = norms.radius * left ** (1 / norms.order)
    lower = _towards_zero(-radius - norms.offset, noise)
    upper = _towards_zero(radius - norms.offset, noise)
    rows = Intervals(norms.matrix, np.zeros(len(lower)), lower, upper)
    return Definition.of([stated.intervals, rows], norms.matrix.shape[1]).intervals


def tangents(norms: Norms, noise: Array) -> Intervals:
    """Return for each norm the face g'w ≤ 1, where g is its gradient at x = 0."""
    w = norms.offset / norms.radius
    lengths = norms.sums(abs(w) ** norms.order)[norms.group] ** (1 / norms.order)
    gradient = np.where(norms.order == 2, w / np.where(lengths > 0, lengths, 1.0), np.sign(w))
    adding = selection(norms.group, norms.group.max(initial=-1) + 1).T
    matrix = adding @ sparse.diags_array(gradient) @ rows_divided(norms.matrix, norms.radius)
    slack = 1 - norms.sums(gradient * w)
    upper = _towards_zero(slack, norms.sums(abs(gradient) * noise / norms.radius))
    zeros = np.zeros(len(upper))
    return Intervals(sparse.csr_array(matrix), zeros, zeros - np.inf, upper)


def complement(
    system: System, stated: Definition, noise: Array, basis: Sparse
) -> tuple[Definition, Sparse]:
    """Return a set about the centre, less its faces that never matter, and the complement."""
    others = _unpinned(stated, noise, basis, _other_axes(basis))
    if others.shape[1]:
        stated, idle = _idle_directions(system, stated)
        if idle.shape[1]:
            others = _unpinned(stated, noise, basis, _other_axes(beside(basis, idle)))
    if not others.shape[1]:
        return stated, others
    scales = _scales(stated, noise, basis, others)
    return stated, sparse.csr_array(others @ sparse.diags_array(scales))


def beside(left: Sparse, right: Sparse) -> Sparse:
    """Return the columns of one matrix, and then those of another."""
    return sparse.csr_array(sparse.hstack([left, right], format="csr"))


def _values(rows: Condition, centre: Array) -> tuple[Array, Array]:
    noise = abs(rows.matrix) @ (ROUND_OFF * abs(centre)) + ROUND_OFF * abs(rows.offset)
    return rows.matrix @ centre + rows.offset, noise


def _towards_zero(values: Array, amount: Array) -> Array:
    return np.sign(values) * (abs(values) - amount).clip(min=0)


def _other_axes(directions: Sparse) -> Sparse:
    """Return axes that span the whole space together with some directions."""
    rows, columns, _ = lone_entries(directions)
    settled, first = np.unique(columns, return_index=True)
    spanned = np.zeros(directions.shape[0], bool)
    spanned[rows[first]] = True
    rest = directions[:, np.setdiff1d(np.arange(directions.shape[1]), settled)]
    for rows, _, block in dense_blocks(rest):
        block = block / abs(block).max(axis=1, keepdims=True)
        R, pivots = linalg.qr((block / abs(block).max(axis=0)).T, mode="r", pivoting=True)
        spanned[rows[pivots[: np.sum(abs(R.diagonal()) > np.finfo(float).eps)]]] = True
    return sparse.csr_array(selection(np.flatnonzero(~spanned), len(spanned)).T)


def _unpinned(stated: Definition, noise: Array, basis: Sparse, others: Sparse) -> Sparse:
    """Return the combinations of other directions that no stated equality holds at zero."""
    while others.shape[1]:
        rows = implied_intervals(over(stated, beside(basis, others)), noise)
        without_xi = np.diff(rows.matrix[:, : basis.shape[1]].indptr) == 0
        pins = rows.matrix[without_xi & (rows.lower == 0) & (rows.upper == 0)]
        if not pins.nnz:
            break
        others = clean_sparse_product(others, sparse_null_space(pins[:, basis.shape[1] :])[0])
    return others


def _idle_directions(system: System, stated: Definition) -> tuple[Definition, Sparse]:
    """Return a set that holds the stated one, and directions along it that do not act.

    Leaving out the faces from which those directions recede changes nothing that acts.
    """
    steps = (system.n_zeta - system.n_x) // max(system.n_d, 1)
    gains = [
        np.vstack([*system.Bd[t, modes], *system.Dd[t, modes]])
        for t, modes in enumerate(system.chain.reachable(steps))
    ]
    effects = sparse.csr_array(sparse.block_diag([np.eye(system.n_x), *gains]))
    effects.eliminate_zeros()
    rows = stated.intervals
    closed = np.isfinite(rows.lower) & np.isfinite(rows.upper)
    fixed = stacked([effects, rows.matrix[closed], stated.norms.matrix], system.n_zeta)
    idle = sparse_null_space(fixed)[0]
    outwards = rows_divided(rows.matrix, np.where(np.isfinite(rows.upper), 1.0, -1.0))
    slopes = clean_sparse_product(outwards, idle)
    if not slopes.nnz:
        return stated, idle
    kept = ~_receding(slopes)
    rest = Intervals(rows.matrix[kept], rows.offset[kept], rows.lower[kept], rows.upper[kept])
    idle = clean_sparse_product(idle, sparse_null_space(slopes[kept])[0])
    return Definition(rest, stated.norms), idle


def _receding(slopes: Sparse) -> Mask:
    """Say of each row whether it is negative at some v with ``slopes @ v ≤ 0``."""
    height, width = slopes.shape
    by_row, by_column = equilibration(slopes, np.arange(height))
    scaled = sparse.diags_array(by_row) @ slopes @ sparse.diags_array(by_column)
    found = optimize.linprog(
        c=np.append(np.zeros(width), -np.ones(height)),
        A_ub=sparse.hstack([scaled, sparse.eye_array(height)]),
        b_ub=np.zeros(height),
        bounds=[(None, None)] * width + [(0, 1)] * height,
    )
    return np.zeros(height, bool) if found.x is None else found.x[width:] > 0.5


def _scales(stated: Definition, noise: Array, basis: Sparse, others: Sparse) -> Array:
    """Return the length of each other direction that counts as the set's width.

    It is the least that changes a row by as much as its slack and the basis together. Where
    the centre touches a ball, round-off decides the width, and only two-sided rows count.
    """
    n = basis.shape[1]
    local = over(stated, beside(basis, others))
    rows = implied_intervals(local, noise)
    ends = np.column_stack([abs(rows.lower), abs(rows.upper)])
    sizes = np.where(np.isfinite(ends), ends, 0.0).max(axis=1) + row_sizes(rows.matrix[:, :n])

    def least_lengths(chosen: Mask) -> Array:
        terms = rows.matrix[chosen][:, n:].tocoo()
        lengths = sizes[chosen][terms.row] / abs(terms.data)
        return -largest(-lengths, terms.col, others.shape[1], -np.inf)

    norms = local.norms
    depths = 1 - norms.sums((abs(norms.offset) / norms.radius) ** norms.order)
    touched = (abs(depths) <= ACCURACY**1.5)[norms.group] & (norms.order == 2)
    scales = np.where(
        column_sizes(norms.matrix[touched])[n:] > 0,
        _CURVED * least_lengths((sizes > 0) & np.isfinite(ends).all(axis=1)),
        least_lengths(sizes > 0),
    )
    return np.where(np.isfinite(scales), scales, 1.0)
