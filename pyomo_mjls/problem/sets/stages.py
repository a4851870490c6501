"""An uncertainty set as quadratic inequalities that are sums over the steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.geometry.quadratics import (
    ellipsoids_and_faces,
    face_products,
    linear_forms,
    lopsided_faces,
    products_of_faces,
)
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import Inequalities
from pyomo_mjls.problem.sets.kinds.stated import coordinate_names
from pyomo_mjls.problem.sets.matrices import (
    Mask,
    Sparse,
    first_columns,
    stacked,
)
from pyomo_mjls.problem.sets.uncertainty import Uncertainty
from pyomo_mjls.support.linalg import Indices

_PRODUCTS_A_STEP = 200
"""A step with more products of faces has none, to keep its cones small."""


@dataclass(frozen=True, eq=False)
class StagePiece:
    """One stage's share of a set.

    Attributes
    ----------
    columns : (n_s,) array
        The entries of ξ that belong to the stage.
    basis : (n_x or n_d, n_s) array
        How they move z, or the stage's d.
    inequalities : (J_s,) array
        The numbers of the inequalities that read them.
    weights : (J_s, 1 + n_s, 1 + n_s) array
        Symmetric, with a zero in the corner.
    """

    columns: Indices
    basis: Array
    inequalities: Indices
    weights: Array


@dataclass(frozen=True, eq=False)
class Stages:
    """Inequalities Σ_s e_s' weights_s[j] e_s ≤ limits[j] that hold on a set, for e_s = (1, ξ_s).

    Attributes
    ----------
    has_linear_sums
        Whether the set has faces that these inequalities may leave out, as a budget has. A linear
        term in ξ is then best bounded by the set's own support function.
    """

    pieces: tuple[StagePiece, ...]
    limits: Array
    has_linear_sums: bool


def split_by_step(uncertainty: Uncertainty, system: System) -> Stages:
    """Return the stages z, d_0, d_1, ..., or raise if a set ties steps together."""
    region = uncertainty.region
    heights = [system.n_x] + [system.n_d] * len(system.Bd)
    stage_of_row = np.repeat(np.arange(len(heights)), heights)
    moves = sparse.csr_array(uncertainty.sparse_basis.T)
    stage = stage_of_row[first_columns(moves)]
    if (tied := _spans(moves, stage_of_row)).any():
        names = coordinate_names(system.layout, np.sort(moves[[tied.argmax()]].indices))
        raise _refusal(f"an equality or a very thin set on {names}")

    local = []
    sums = []
    for family in region.families:
        across = _spans(family.matrix, stage)
        if (tied := across & ~_is_sum(family, uncertainty, system)).any():
            raise _refusal(family.source[tied.argmax()])
        local.append(family.take(~across))
        sums.append(linear_forms(family.take(across).faces()))
    if not region.size:
        return _stages(uncertainty, [], stage, heights)

    inner = Region.of(region.size, local)
    faces = lopsided_faces(inner)
    steps = stage[first_columns(faces[:, 1:])]
    few = (np.bincount(steps) ** 2 <= 2 * _PRODUCTS_A_STEP)[steps]
    products = products_of_faces(faces[few], steps[few])
    parts = [ellipsoids_and_faces(inner, region), products, *sums]
    return _stages(uncertainty, parts, stage, heights)


def as_one_stage(uncertainty: Uncertainty) -> Stages:
    """Return any set as a single stage, whose basis moves all of ζ."""
    region = uncertainty.region
    parts = [ellipsoids_and_faces(region), face_products(region)] if region.size else []
    return _stages(uncertainty, parts, np.zeros(region.size, np.intp), [len(uncertainty.centre)])


def _spans(matrix: Sparse, stage: Indices) -> Mask:
    """Say of each row whether it reads several stages."""
    terms = matrix.tocoo()
    elsewhere = stage[terms.col] != stage[first_columns(matrix)][terms.row]
    return np.bincount(terms.row, elsewhere, matrix.shape[0]) > 0


def _is_sum(family: Inequalities, uncertainty: Uncertainty, system: System) -> Mask:
    """Say of each row whether it is bounded alone, and weighs each entry of d with one sign."""
    terms = family.matrix.tocoo()
    basis = sparse.csr_array(uncertainty.sparse_basis.T)
    rows = first_columns(basis)
    leading = basis.data[basis.indptr[:-1]]
    entry = np.where(rows < system.n_x, rows, system.n_x + (rows - system.n_x) % max(system.n_d, 1))
    signs = np.sign(terms.data * leading[terms.col])
    shape = (len(family), system.n_x + system.n_d)
    net = abs(sparse.csr_array((signs, (terms.row, entry[terms.col])), shape)).sum(axis=1)
    return (net == np.diff(family.matrix.indptr)) & (family.sizes[family.group] == 1)


def _refusal(source: str) -> ValueError:
    return ValueError(
        f"uncertainty must bound each step or a sum over steps, but {source} ties steps together "
        "in another way. Use a set for each step, or a Ball or Budget on all of plant.d. To bound "
        "how fast a disturbance changes, make it a state and let d be its change."
    )


def _stages(
    uncertainty: Uncertainty, parts: list[Sparse], stage: Indices, heights: list[int]
) -> Stages:
    """Share out matrices M over (1, ξ), which have e'Me ≥ 0 and join no two stages."""
    width = 1 + uncertainty.size
    tops = np.cumsum(heights) - heights
    terms = stacked(parts, width**2).tocoo()
    i, j = np.divmod(terms.col.astype(np.intp), width)
    limits = np.bincount(terms.row, terms.data * (terms.col == 0), terms.shape[0]).astype(float)
    own_columns = _by_label(stage, len(heights))
    place = np.zeros(width, np.intp)
    own_terms = _by_label(np.append(len(heights), stage)[np.maximum(i, j)], 1 + len(heights))
    moves = uncertainty.sparse_basis.tocoo()
    own_moves = _by_label(stage[moves.col], len(heights))

    pieces = []
    for s, columns in enumerate(own_columns):
        own = own_terms[s]
        moved = own_moves[s]
        place[1 + columns] = 1 + np.arange(len(columns))
        numbers, rows = np.unique(terms.row[own], return_inverse=True)
        weights = np.zeros((len(numbers), 1 + len(columns), 1 + len(columns)))
        weights[rows, place[i[own]], place[j[own]]] = -terms.data[own]
        basis = np.zeros((heights[s], len(columns)))
        basis[moves.row[moved] - tops[s], place[1 + moves.col[moved]] - 1] = moves.data[moved]
        pieces.append(StagePiece(columns, basis, numbers.astype(np.intp), weights))
    hidden = any(family.products(0) for family in uncertainty.region.families)
    return Stages(tuple(pieces), limits, has_linear_sums=hidden)


def _by_label(labels: Indices, count: int) -> list[Indices]:
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
