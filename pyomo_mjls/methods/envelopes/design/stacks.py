"""Row operations on affine matrices, in which the envelopes stack all edges or nodes of one time.

The *envelopes* are bounds on the state that are linear in a vector q of uncertain quantities. An
`Affine` is a sparse matrix whose entries are affine in the decision variables. Here each of its
rows is usually a linear function of q, and each edge or node of the scenario tree owns a *block* of
consecutive rows. Working on the whole stack avoids a Python loop over edges.
"""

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


def masked(matrix: Affine, mask: Mask) -> Affine:
    """Return a matrix with zeros outside a mask, which may be a row or a column."""
    return matrix.terms(np.broadcast_to(mask, matrix.shape)[matrix.rows, matrix.columns])


def variables(program: Program, mask: Mask) -> Affine:
    """Return a matrix with a new variable wherever the mask is true."""
    rows, columns = np.nonzero(mask)
    new = program.variables(len(rows), 1)
    return Affine((len(mask), mask.shape[1]), rows, columns, new.variables, new.values)


def scatter_add(
    matrix: Affine, height: int, targets: Indices, sources: Indices, weights: ArrayLike = 1.0
) -> Affine:
    """Return `height` rows, made by ``out[targets[i]] += weights[i] * matrix[sources[i]]``."""
    entries = np.broadcast_to(weights, len(targets)), (sources, targets)
    return (matrix.T @ sparse.csr_array(entries, shape=(matrix.shape[0], height))).T


def take_rows(matrix: Affine, rows: Indices) -> Affine:
    """Return some rows of a matrix, which may repeat."""
    return scatter_add(matrix, len(rows), np.arange(len(rows)), rows)


def by_block(weights: Array, blocks: Indices, matrix: Affine) -> Affine:
    """Stack ``weights[e] @ (block number blocks[e] of the matrix)`` over all e.

    `weights` has the shape (count, rows of each result, rows of each block).
    """
    count, height, width = weights.shape
    e, i, j = np.nonzero(weights)
    return scatter_add(
        matrix, count * height, e * height + i, blocks[e] * width + j, weights[e, i, j]
    )


def by_mode(weights: Array, modes: Indices, blocks: Indices, matrix: Affine) -> Affine:
    """Return ``by_block(weights[modes], blocks, matrix)``, with no copy of weights per block."""
    _, height, width = weights.shape
    of_mode, i, j = np.nonzero(weights)
    e, term = np.nonzero(modes[:, None] == of_mode)
    values = weights[of_mode, i, j][term]
    return scatter_add(
        matrix, len(modes) * height, e * height + i[term], blocks[e] * width + j[term], values
    )


def block_rows(blocks: Indices, height: int) -> Indices:
    """Return the positions of the rows in some blocks, each of which has this height."""
    return (blocks[:, None] * height + np.arange(height)).ravel()


def once_for_multiples(
    function: Callable[[Indices], Affine], rows: Affine, *, even: bool, kinds: ArrayLike = 0
) -> Affine:
    """Return the column of f(row), building f only once for rows that are multiples of each other.

    f is positively homogeneous, such as a norm or a support function, so f(c r) = c f(r) for c > 0.
    If `even`, f(-r) = f(r) too. `kinds` has a number for each row, and rows of different kinds
    never share their f. `function` is given the positions of some rows, and returns their f, at the
    cost of new variables and cones.

    Multiples are common: the two ends of a limit, edges that share their gains, and the
    coefficients of a disturbance and of a drift that enter the plant in the same direction.
    """
    count = rows.shape[0]
    # Hash each row by its values at two pseudo-random points. For multiples, these pairs lie on one
    # ray, or one line if `even`, so they have the same angle.
    hash_y, hash_x = (
        np.bincount(
            rows.rows, rows.values * np.sin(a * rows.variables + b * rows.columns + 1), count
        )
        for a, b in ((1.0, np.sqrt(2)), (np.pi / np.e, np.sqrt(3)))
    )
    order = np.argsort(-abs(hash_x), kind="stable")
    angles = (np.arctan2(hash_y, hash_x) % (np.pi if even else 2 * np.pi)).round(11)
    keys = angles + 1j * np.asarray(kinds)  # the pairs (angle, kind), each as one number
    _, first, same = np.unique(keys[order], return_index=True, return_inverse=True)
    # Each row is represented by a *leader*: the row with its key whose hash_x is largest in size.
    leader = order[first][same][np.argsort(order)]
    ratios = np.divide(hash_x, hash_x[leader], out=np.zeros(count), where=hash_x[leader] != 0)
    # Check by subtraction that each row is a multiple of its leader. If not, it leads itself.
    unlike = (rows - take_rows(rows, leader).scaled(ratios)).T.used_columns()
    leader[unlike] = np.flatnonzero(unlike)
    ratios[unlike] = 1.0
    leaders, leader = np.unique(leader, return_inverse=True)
    return take_rows(function(leaders), leader).scaled(abs(ratios))


def absolute(program: Program, matrix: Affine) -> Affine:
    """Return a matrix whose entries are at least the absolute values of another's."""
    entries, which = np.unique(matrix.entries, return_inverse=True)
    if not len(entries):
        return matrix
    # Put the entries that have terms into one column, bound each, and put the bounds back.
    column = Affine((len(entries), 1), which, 0 * which, matrix.variables, matrix.values)
    norms = once_for_multiples(lambda own: program.norms(column[own, :]), column, even=True)
    rows, columns = np.divmod(entries[norms.rows], matrix.shape[1])
    return Affine(matrix.shape, rows, columns, norms.variables, norms.values)


def upper_bound_template(
    rows: Affine, group: Indices, free: Mask, new: Callable[[Mask], Affine]
) -> tuple[Affine, Mask]:
    """Return a row for each group of rows, with the freedom to be an upper bound on its members.

    `group` has the group of each row. The caller adds the constraints that make the result a bound.
    The row has a new variable, from `new`, in the columns where the members differ and, if they
    differ at all, in the `free` columns. Elsewhere it is what they have in common. Groups are
    numbered from 0, without gaps.

    Also return which groups have variables. For the others, the row equals every member.
    """
    first = take_rows(rows, np.unique(group, return_index=True)[1])  # a member of each group
    differences = rows - take_rows(first, group)
    differs = np.zeros(first.shape, bool)
    differs[group[differences.rows], differences.columns] = True
    has_variables = np.count_nonzero(differs, axis=1) > 0
    differs |= has_variables[:, None] & free
    # Where there is a new variable, keep the first member's constant beside it. The variable then
    # measures only how the members differ.
    common = ~differs[first.rows, first.columns] | (first.variables == CONSTANT)
    return first.terms(common) + new(differs), has_variables
