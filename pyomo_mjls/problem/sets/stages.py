"""An uncertainty set as quadratic inequalities that are sums over the steps.

The stagewise method bounds a cost by a recursion over the steps. It applies the S-lemma one step at
a time, so it needs inequalities in which no term multiplies the disturbances of two steps. The set
is that of ζ = centre + basis @ ξ for ξ in a `Region`, where ζ = (z, d_0, d_1, ...) holds the
uncertain initial state and the disturbances. Each of those parts is a stage s, which owns some
entries ξ_s of ξ. Here e is the vector (1, ξ), and not the noise.

A ball over all steps is such a sum, and so is a bound on Σ d_t. One on d_1 - d_0 is refused.

The region has a family of rows w = matrix @ ξ + offset for each kind of inequality, and each group
of rows is one inequality, such as ‖w‖ ≤ 1. A face is a linear inequality f'e ≥ 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.sets.geometry.quadratics import (
    asymmetric_faces,
    ellipsoids_and_faces,
    face_products,
    linear_forms,
    products_of_faces,
)
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import Inequalities
from pyomo_mjls.problem.sets.kinds.stated import coordinate_names
from pyomo_mjls.problem.sets.matrices import Sparse, first_columns, stacked
from pyomo_mjls.problem.sets.uncertainty import Uncertainty
from pyomo_mjls.support.linalg import Array, Indices, Mask

_PRODUCTS_A_STEP = 200
"""A step with k faces gets their products only if k²/2 is at most this, to keep its cones small."""


@dataclass(frozen=True, eq=False)
class StagePiece:
    """The terms of one stage s in the inequalities of `Stages`.

    Attributes
    ----------
    columns : (n_s,) array
        The entries of ξ that belong to the stage.
    basis : (n_x or n_d, n_s) array
        The stage's z or d is its centre plus basis @ ξ_s.
    inequalities : (J_s,) array
        The indices j of the inequalities that read ξ_s.
    weights : (J_s, 1 + n_s, 1 + n_s) array
        Their symmetric matrices over (1, ξ_s). Entry (0, 0) is zero: constants are in the limits.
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
    pieces
        One for each stage, with its weights.
    limits : (J,) array
    has_linear_sums
        Whether the set has faces that these inequalities may leave out, as Σ |w_k| ≤ Γ in a
        `Budget`. A linear term g'ξ is then best bounded by its maximum over the set itself.
    """

    pieces: tuple[StagePiece, ...]
    limits: Array
    has_linear_sums: bool


def split_by_step(uncertainty: Uncertainty, system: System) -> Stages:
    """Return the stages z, d_0, d_1, ..., or raise if a set ties steps together."""
    region = uncertainty.region
    heights = [system.n_x] + [system.n_d] * len(system.Bd)
    stage_of_row = np.repeat(np.arange(len(heights)), heights)
    directions = sparse.csr_array(uncertainty.sparse_basis.T)  # row j is the change of ζ with ξ_j
    stage = stage_of_row[first_columns(directions)]  # the stage of each entry of ξ
    if (tied := _spans_stages(directions, stage_of_row)).any():
        names = coordinate_names(system.layout, np.sort(directions[[tied.argmax()]].indices))
        raise _refusal(f"an equality or a very thin set on {names}")

    # A row that reads one stage stays as it is, even if its group spans several, as in a ball over
    # all steps. A row that reads several stages must be a linear sum, and is kept as faces.
    local = []
    sums = []
    for family in region.families:
        across = _spans_stages(family.matrix, stage)
        if (tied := across & ~_is_sum(family, uncertainty, system)).any():
            raise _refusal(family.source[tied.argmax()])
        local.append(family.take(~across))
        sums.append(linear_forms(family.take(across).faces()))
    if not region.size:
        return _split_quadratics(uncertainty, [], stage, heights)

    relaxed = Region.of(region.size, local)  # without the sums, so it may be unbounded
    faces = asymmetric_faces(relaxed)
    steps = stage[first_columns(faces[:, 1:])]  # the stage of each face
    few = (np.bincount(steps) ** 2 <= 2 * _PRODUCTS_A_STEP)[steps]
    products = products_of_faces(faces[few], steps[few])
    parts = [ellipsoids_and_faces(relaxed, region), products, *sums]
    return _split_quadratics(uncertainty, parts, stage, heights)


def as_one_stage(uncertainty: Uncertainty) -> Stages:
    """Return any set as a single stage, whose basis moves all of ζ."""
    region = uncertainty.region
    parts = [ellipsoids_and_faces(region), face_products(region)] if region.size else []
    return _split_quadratics(
        uncertainty, parts, np.zeros(region.size, np.intp), [len(uncertainty.centre)]
    )


def _spans_stages(matrix: Sparse, stage: Indices) -> Mask:
    """Say of each row whether it reads several stages, given the stage of each column."""
    terms = matrix.tocoo()
    elsewhere = stage[terms.col] != stage[first_columns(matrix)][terms.row]
    return np.bincount(terms.row, elsewhere, matrix.shape[0]) > 0


def _is_sum(family: Inequalities, uncertainty: Uncertainty, system: System) -> Mask:
    """Say of each row whether it is a group of its own that bounds a sum over steps.

    A row is such a sum if, for each entry of d, its coefficients have one sign at all steps.
    """
    terms = family.matrix.tocoo()
    basis = sparse.csr_array(uncertainty.sparse_basis.T)
    # The first entry of ζ that each coordinate of ξ moves, and the coefficient by which it does.
    rows = first_columns(basis)
    leading = basis.data[basis.indptr[:-1]]
    # The entry of z or of d_t that each coordinate of ξ moves first, whatever its step t.
    entry = np.where(rows < system.n_x, rows, system.n_x + (rows - system.n_x) % max(system.n_d, 1))
    signs = np.sign(terms.data * leading[terms.col])
    shape = (len(family), system.n_x + system.n_d)
    # The signs are added up by entry. None cancels exactly if `net` is the row's count of terms.
    net = abs(sparse.csr_array((signs, (terms.row, entry[terms.col])), shape)).sum(axis=1)
    return (net == np.diff(family.matrix.indptr)) & (family.sizes[family.group] == 1)


def _refusal(source: str) -> ValueError:
    """Return the error for a set, named by `source`, that cannot be split by step."""
    return ValueError(
        f"uncertainty must bound each step or a sum over steps, but {source} ties steps together "
        "in another way. Use a set for each step, or a Ball or Budget on all of plant.d. To bound "
        "how fast a disturbance changes, make it a state and let d be its change."
    )


def _split_quadratics(
    uncertainty: Uncertainty, parts: list[Sparse], stage: Indices, heights: list[int]
) -> Stages:
    """Write each e'Me ≥ 0, for e = (1, ξ), as Σ_s e_s'(-M_s)e_s ≤ M[0, 0].

    Each row of `parts` is a flattened M, none of whose entries joins two stages. `stage` has the
    stage of each entry of ξ, and `heights` the number of entries of ζ in each stage.
    """
    width = 1 + uncertainty.size
    count = len(heights)
    tops = np.cumsum(heights) - heights  # the first entry of ζ in each stage
    terms = stacked(parts, width**2).tocoo()
    i, j = np.divmod(terms.col.astype(np.intp), width)
    limits = np.bincount(terms.row, terms.data * (terms.col == 0), terms.shape[0]).astype(float)
    # The term M[i, j] belongs to the stage of e[max(i, j)]. The constant terms M[0, 0] get a label
    # after the last stage, which is not read.
    terms_of = _indices_by_label(np.append(count, stage)[np.maximum(i, j)], count + 1)
    whole = uncertainty.sparse_basis.tocoo()
    basis_entries_of = _indices_by_label(stage[whole.col], count)
    place = np.zeros(width, np.intp)  # where each entry of e is in the e_s of its stage

    pieces = []
    stages = zip(_indices_by_label(stage, count), terms_of, basis_entries_of, strict=False)
    for s, (columns, own, entries) in enumerate(stages):
        place[1 + columns] = 1 + np.arange(len(columns))
        numbers, rows = np.unique(terms.row[own], return_inverse=True)
        weights = np.zeros((len(numbers), 1 + len(columns), 1 + len(columns)))
        weights[rows, place[i[own]], place[j[own]]] = -terms.data[own]
        basis = np.zeros((heights[s], len(columns)))
        basis[whole.row[entries] - tops[s], place[1 + whole.col[entries]] - 1] = whole.data[entries]
        pieces.append(StagePiece(columns, basis, numbers.astype(np.intp), weights))
    # A kind that has `products` of its own has faces that `faces` does not list. Only whether there
    # are any matters, so the limit on their number is 0.
    has_linear_sums = any(family.products(0) for family in uncertainty.region.families)
    return Stages(tuple(pieces), limits, has_linear_sums)


def _indices_by_label(labels: Indices, count: int) -> list[Indices]:
    """Return for each of `count` labels the indices that have it, in order."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
