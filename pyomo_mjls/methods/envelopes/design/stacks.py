"""Operations on the rows of all edges of one time, stacked into one affine matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_mjls.conic.affine import CONSTANT, Affine
from pyomo_mjls.conic.program import Program
from pyomo_mjls.support.linalg import Array, Indices, Mask


def pattern(matrix: Affine) -> Mask:
    """Say of each entry whether it has a term."""
    mask = np.zeros(matrix.shape, bool)
    mask[matrix.rows, matrix.columns] = True
    return mask


def kept(matrix: Affine, mask: Mask) -> Affine:
    """Return a matrix with zeros outside a mask, which may be a row or a column."""
    return matrix.terms(np.broadcast_to(mask, matrix.shape)[matrix.rows, matrix.columns])


def variables(program: Program, mask: Mask) -> Affine:
    """Return a matrix with a new variable wherever the mask is true."""
    rows, columns = np.nonzero(mask)
    new = program.variables(len(rows), 1)
    return Affine((len(mask), mask.shape[1]), rows, columns, new.variables, new.values)


def combined(
    matrix: Affine, height: int, targets: Indices, sources: Indices, weights: ArrayLike = 1.0
) -> Affine:
    """Return the matrix in which each target row gains its weight times its source row."""
    entries = np.broadcast_to(weights, len(targets)), (sources, targets)
    return (matrix.T @ sparse.csr_array(entries, shape=(matrix.shape[0], height))).T


def taken(matrix: Affine, rows: Indices) -> Affine:
    """Return some rows of a matrix, which may repeat."""
    return combined(matrix, len(rows), np.arange(len(rows)), rows)


def by_block(weights: Array, blocks: Indices, matrix: Affine) -> Affine:
    """Stack ``weights[e] @ block`` over e, with ``blocks[e]`` the position of a block of rows."""
    count, height, width = weights.shape
    e, i, j = np.nonzero(weights)
    return combined(matrix, count * height, e * height + i, blocks[e] * width + j, weights[e, i, j])


def spread(blocks: Indices, height: int) -> Indices:
    """Return the rows of some blocks, each of which has this height."""
    return (blocks[:, None] * height + np.arange(height)).ravel()


def once_for_multiples(
    function: Callable[[Indices], Affine], rows: Affine, *, even: bool, kinds: ArrayLike = 0
) -> Affine:
    """Return a column with a homogeneous function of each row, taken once for all its multiples.

    Multiples are common: the two ends of a limit, edges with one window, and a disturbance beside
    a drift that enters as it does. `function` is given the positions of some rows. It is the same
    for rows of one kind and, if `even`, for a row and its negative.
    """
    count = rows.shape[0]
    # Multiples agree in the ratio of their values at two points. Subtraction then makes sure.
    top, bottom = (
        np.bincount(
            rows.rows, rows.values * np.sin(a * rows.variables + b * rows.columns + 1), count
        )
        for a, b in ((1.0, np.sqrt(2)), (np.pi / np.e, np.sqrt(3)))
    )
    order = np.argsort(-abs(bottom), kind="stable")
    angles = (np.arctan2(top, bottom) % (np.pi if even else 2 * np.pi)).round(11)
    _, first, same = np.unique((angles + 1j * np.asarray(kinds))[order], True, True)
    model = order[first][same][np.argsort(order)]
    ratios = np.divide(bottom, bottom[model], out=np.zeros(count), where=bottom[model] != 0)
    unlike = (rows - taken(rows, model).scaled(ratios)).T.used_columns()
    model[unlike] = np.flatnonzero(unlike)
    ratios[unlike] = 1.0
    models, model = np.unique(model, return_inverse=True)
    return taken(function(models), model).scaled(abs(ratios))


def absolute(program: Program, matrix: Affine) -> Affine:
    """Return a matrix whose entries are at least the absolute values of another's."""
    entries, which = np.unique(matrix.entries, return_inverse=True)
    if not len(entries):
        return matrix
    column = Affine((len(entries), 1), which, 0 * which, matrix.variables, matrix.values)
    norms = once_for_multiples(lambda own: program.norms(column[own, :]), column, even=True)
    rows, columns = np.divmod(entries[norms.rows], matrix.shape[1])
    return Affine(matrix.shape, rows, columns, norms.variables, norms.values)


def candidate(
    rows: Affine, group: Indices, free: Mask, new: Callable[[Mask], Affine]
) -> tuple[Affine, Mask]:
    """Return a row for each group, to be held above its members, and which groups need holding.

    It has a new variable where the members differ and, if they differ at all, in the `free`
    columns. Elsewhere it is what they have in common. Groups are numbered from 0, without gaps.
    """
    first = taken(rows, np.unique(group, return_index=True)[1])
    differences = rows - taken(first, group)
    differs = np.zeros(first.shape, bool)
    differs[group[differences.rows], differences.columns] = True
    is_open = np.count_nonzero(differs, axis=1) > 0
    differs |= is_open[:, None] & free
    # Numbers stay outside the variables, which then measure only how the members differ.
    common = ~differs[first.rows, first.columns] | (first.variables == CONSTANT)
    return first.terms(common) + new(differs), is_open
