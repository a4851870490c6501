"""Robust counterparts: cones that make a constraint hold for every ξ in an uncertainty set.

The paper's uncertain vector is ζ = centre + basis ξ. The set of ξ is a `Region`: an intersection
of ellipsoids, half-spaces and budgets, which bound both the ∞-norm and the 1-norm of a vector. Each
of these inequalities is a *group* of rows of L ξ + offset that must lie in a simple set, such as
the unit ball. A *family* holds all the groups of one of the three kinds.

The design methods reduce a specification to a function of ξ whose coefficients are `Affine` in the
decision variables. If the function is linear, `largest_deviation` bounds it exactly, by duality. If
it is quadratic, `s_lemma` bounds it by a matrix inequality.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.problem.sets.geometry.quadratics import quadratics
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import Inequalities
from pyomo_mjls.problem.sets.matrices import first_columns, selection
from pyomo_mjls.support.linalg import Mask


@dataclass(frozen=True, eq=False)
class MeanSquare:
    """The bound ‖rows e‖² + e'matrix e + ‖noise‖² on a mean square, with e = (1, ξ).

    The recursion that builds it adds epigraph variables, and the bound is tight when those are as
    small as they can be. To bound a k×k matrix, `rows` and `matrix` have k blocks of columns, each
    over e, and `noise` is not used.
    """

    rows: Affine
    matrix: Affine
    noise: Affine


def s_lemma(
    program: Program,
    uncertainty: Uncertainty,
    bound: Affine,
    square: MeanSquare,
    divisor: Affine | None = None,
) -> bool:
    """Keep a k×k matrix that is quadratic in ξ below a bound, and say whether that is exact.

    With e = (1, ξ), the matrix is (I ⊗ e)'Γ (I ⊗ e), where Γ = rows'rows / divisor + matrix is
    made of the parts of `square`. Let e₀ = (1, 0, .., 0), and let the inequalities e'M_j e ≥ 0 hold
    on the region. For some k×k matrices Λ_j ⪰ 0 we require

        bound ⊗ e₀e₀' - Σ Λ_j ⊗ M_j  ⪰  Γ.

    If k = 1, ‖noise‖² / divisor is first taken off the bound. If k > 1, `square.noise` is ignored.
    The divisor is 1 by default. A variable σ serves to state variance ≤ σ² as variance / σ ≤ σ.

    With k = 1 and ellipsoids this is Theorem 1 of the paper. It is exact if the matrix reads no ξ,
    or if k = 1 and the coordinates that it reads are confined by a single ellipsoid.
    """
    k = bound.shape[0]
    whole = uncertainty.region
    # Leave out the coordinates that the form does not read, and scale the rest to order one.
    read = square.rows.used_columns() | square.matrix.used_columns()
    region, coordinates = whole.restricted(read.reshape(k, -1)[:, 1:].max(axis=0))
    # In each of the k copies of e, keep the constant and those `coordinates`.
    columns = np.tile(np.append(True, np.isin(np.arange(whole.size), coordinates)), k)
    sizes = np.tile(np.append(1.0, whole.typical_sizes[coordinates]), k)
    rows = square.rows[:, columns].scaled(columns=sizes)
    matrix = square.matrix[columns, columns]

    # Only a scalar has a noise term. Without ξ it joins the rows, in one second-order cone.
    if k == 1 and not region.size:
        rows = vstack([rows, square.noise])
    elif k == 1:
        bound -= program.epigraph(Affine.zeros(1, 1), square.noise, divisor)
    slack = bound.kron(np.diag(np.eye(1 + region.size)[0])) - matrix  # bound ⊗ e₀e₀' - matrix
    if region.size:
        slack -= _nonnegative_form(program, region, k)
    # This requires slack ⪰ rows'rows / divisor.
    program.require_above_gram(slack.scaled(sizes, sizes), rows, divisor)
    return not region.size or (k == 1 and region.is_ellipsoid)


def _nonnegative_form(program: Program, region: Region, k: int) -> Affine:
    """Return Σ Λ_j ⊗ M_j, with new multipliers that keep it semidefinite on the region."""
    valid = quadratics(region, k)  # row j of its `weights` is M_j, flattened
    width = 1 + region.size
    multipliers = program.symmetric_rows(valid.weights.shape[0], k)
    # A budget's inequalities are e'M_j e + Σ_l balance[j, l] u_l ≥ 0, with auxiliary u ≥ 0. The
    # terms in u can be dropped from the weighted sum if Σ_j balance[j, l] Λ_j ⪯ 0 for each l.
    program.require_semidefinite_rows(vstack([multipliers, -valid.balance.T @ multipliers]))
    # Entry (a k + b, i width + j) of this is Σ Λ[a, b] M[i, j]. Move it to its place in Λ ⊗ M.
    terms = multipliers.T @ valid.weights
    a, b = np.divmod(terms.rows, k)
    i, j = np.divmod(terms.columns, width)
    return Affine((k * width,) * 2, a * width + i, b * width + j, terms.variables, terms.values)


def largest_deviation(program: Program, uncertainty: Uncertainty, rows: Affine) -> Affine:
    """Return a column whose entries are at least the largest values of rows @ ξ over the set.

    The entries can come down to those values. Let the region keep L ξ + offset in a set whose
    support function is σ. By duality, the largest c'ξ is the least σ(y) - y'offset over all y with
    L'y = c. For a polytope, that takes only linear constraints.
    """
    # Substitute basis @ ξ for ξ. In the new coordinates, a lone ellipsoid is the unit ball.
    region, basis = uncertainty.region.standard
    count = rows.shape[0]
    rows = rows @ basis
    # Each row is maximised over its own copy of the coordinates that it reads. Coordinate i of the
    # product of those copies is ξ[coordinates[i]] in the copy of row owners[i].
    read = sparse.csr_array((np.ones(len(rows.rows)), (rows.rows, rows.columns)), rows.shape)
    product, owners, coordinates = region.copies(read)
    if not product.size:
        return Affine.zeros(count, 1)
    # The column c has each coefficient of `rows` at the place of its (row, column) in the product.
    places = np.searchsorted(owners * region.size + coordinates, rows.entries)
    c = Affine((product.size, 1), places, 0 * places, rows.variables, rows.values)

    # y has an entry for each row of L, which is `product.matrix`. On coordinates that just lie in
    # a unit ball of some norm, L = I and y is c itself. On the others, which are called
    # `overlapping`, y is a new variable with L'y = c.
    columns = first_columns(product.matrix)  # for each row of L, one coordinate that it reads
    unknown = selection(np.flatnonzero(product.overlapping[columns]), len(columns)).T
    y = unknown @ program.variables(unknown.shape[1], 1)
    program.require(Cone.ZERO, (product.matrix.T @ y - c)[product.overlapping, :])
    y += selection(columns, product.size) @ program.lift(c.scaled(~product.overlapping))

    # Add up the bounds of all groups in each row's copy. `own` lists the family's rows of L.
    parts = []
    for family, own in zip(product.families, product.split(np.arange(len(columns))), strict=True):
        first_rows = own[family.starts]  # one of each group, which tells whose copy the group is in
        adding = selection(owners[columns[first_rows]], count).T
        parts.append(adding @ _support(program, family, y[own, :]))
    return total(parts)


def deviations(
    program: Program, uncertainty: Uncertainty, rows: Affine, above: Mask, below: Mask
) -> tuple[Affine, Affine]:
    """Return columns that bound max rows @ ξ where `above`, and max -rows @ ξ where `below`.

    Scaling by a mask zeroes the other rows, so that they take no cones.
    """
    if uncertainty.region.is_symmetric:
        both = largest_deviation(program, uncertainty, rows.scaled(above | below))
        return both, both
    up = largest_deviation(program, uncertainty, rows.scaled(above))
    return up, largest_deviation(program, uncertainty, -1 * rows.scaled(below))


def _support(program: Program, family: Inequalities, y: Affine) -> Affine:
    """Return a column that bounds σ(y) - y'offset for each group. A constant y takes no cone."""
    groups = family.sums(y.varying_rows()) > 0  # those whose y holds a variable
    constant = y.constant()[:, 0]
    known = family.sums(constant * family.maximiser(constant)) * ~groups  # σ(y) of the others
    members = selection(family.group, len(groups)).T  # adds up the rows of each group
    bounds = Affine.of(known[:, None]) - members @ y.scaled(family.offset)
    if not groups.any():
        return bounds
    varying = groups[family.group]
    # σ(y) is the least value @ (y, u), over new variables u for which (y, u) meets the cones.
    value, cones = family.take(varying).support_cones()
    columns = vstack([y[varying, :], program.variables(value.shape[1] - varying.sum(), 1)])
    program.require_second_order(cones.matrix @ columns, cones.sizes)
    return bounds + selection(np.flatnonzero(groups), len(groups)).T @ (value @ columns)
