"""A check that the processed `Uncertainty` holds every member of the sets as they were stated.

The stated sets are those that the user wrote, over the uncertainty ζ. Designs use a processed set:
a region of ξ, with ζ = centre + basis ξ. Making it takes decisions about round-off, and a
certificate over it holds for the user's sets only if none of their points was lost.

Write ζ = centre + basis ξ + complement η, where the complement spans the directions that the basis
leaves out. The stated sets must keep η at zero, and imply each inequality of the region. That is a
face (a linear inequality), or a bound on a 1-norm or a 2-norm, and nearly always a stated one,
rescaled. The others take a conic solve, whose maximiser is a counterexample if it lies in the
stated sets and outside the processed set. A block is a group of coordinates that shares no
inequality with the rest. Policies and `verify` call `audit`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.sets.containment.coordinates import (
    centred_at,
    complement,
    implied_intervals,
    side_by_side,
    substituted,
    tangents,
)
from pyomo_mjls.problem.sets.containment.extremes import Extremes
from pyomo_mjls.problem.sets.containment.multiples import Sublevels, implied
from pyomo_mjls.problem.sets.definitions import Definition, Intervals, Norms
from pyomo_mjls.problem.sets.matrices import (
    column_sizes,
    first_columns,
    row_sizes,
    rows_divided,
    selection,
    stacked,
)
from pyomo_mjls.problem.sets.tolerances import AUDIT_ACCURACY, AUDIT_ROUND_OFF, MEMBERSHIP_TOLERANCE
from pyomo_mjls.problem.sets.uncertainty import Uncertainty
from pyomo_mjls.support.linalg import Array, Mask

_MOST_MISSED = 4
"""The search for counterexamples stops at this many."""

Unproven = tuple[str, Array]
"""What could not be shown, and the (ξ, η) at which it seems to fail most."""


@dataclass(frozen=True)
class Audit:
    """Whether a processed set covers the stated sets.

    Attributes
    ----------
    doubt
        None if that is shown. Otherwise one sentence on why it is not.
    missed : (k, n_zeta) array
        A few members of the stated sets that the processed set leaves out, furthest first.
    """

    doubt: str | None
    missed: Array


def audit(system: System, uncertainty: Uncertainty) -> Audit:
    """Show that each stated ζ is centre + basis ξ for some ξ in the region. It never raises.

    This holds to about 1e-6 of the set's width, and up to directions that do not act on the
    system. A set that was not made from stated sets, such as one read from a file, has nothing to
    be compared with, and passes if its numbers are finite.
    """
    nothing = np.zeros((0, len(uncertainty.centre)))
    try:
        with np.errstate(all="ignore"):
            if not _is_finite(uncertainty):
                return Audit("The processed set holds a number that is not finite.", nothing)
            return (
                Audit(None, nothing)
                if uncertainty.stated is None
                else _compare(system, uncertainty)
            )
    except (ArithmeticError, LookupError, RuntimeError, ValueError) as error:
        return Audit(f"The processed set could not be compared with the stated: {error}", nothing)


def is_stated_member(system: System, uncertainty: Uncertainty, zeta: Array) -> bool:
    """Say whether ζ meets the definition of each stated set, to round-off.

    If there are no stated sets, say whether ζ lies in the processed set.
    """
    zeta = np.asarray(zeta, float)
    if zeta.shape != uncertainty.centre.shape or not np.isfinite(zeta).all():
        return False
    with np.errstate(all="ignore"):
        if uncertainty.stated is None:
            return uncertainty.contains(zeta)
        return _is_member(_stated_definition(system, uncertainty), uncertainty.centre, zeta)


def _is_member(stated: Definition, centre: Array, zeta: Array) -> bool:
    """Say whether ζ is in the stated set, with an error allowed in proportion to |ζ - centre|."""
    error = MEMBERSHIP_TOLERANCE * abs(zeta - centre)
    return bool(np.isfinite(error).all()) and stated.holds(zeta, error, 2 * AUDIT_ROUND_OFF)


def _is_finite(uncertainty: Uncertainty) -> bool:
    """Say whether all the numbers of a processed set are finite."""
    arrays = [uncertainty.centre, uncertainty.sparse_basis.data]
    for family in uncertainty.region.families:
        arrays += [family.matrix.data, family.offset]
    return all(np.isfinite(array).all() for array in arrays)


def _stated_definition(system: System, uncertainty: Uncertainty) -> Definition:
    """Return the stated sets, with zero for each coordinate of z that they do not touch."""
    n = system.n_zeta
    parts = (part for member in uncertainty.stated or () for part in member.conditions)
    given = Definition.of(parts, n)
    touched = column_sizes(given.intervals.matrix) + column_sizes(given.norms.matrix) > 0
    known = np.flatnonzero(~touched[: system.n_x])
    zeros = np.zeros(len(known))
    at_zero = Intervals(selection(known, n), zeros, zeros, zeros)
    return Definition.of([given.intervals, given.norms, at_zero], n)


def _compare(system: System, uncertainty: Uncertainty) -> Audit:
    """Audit a processed set of finite numbers against its stated sets."""
    centre = uncertainty.centre
    basis = uncertainty.sparse_basis
    n = uncertainty.size
    stated = _stated_definition(system, uncertainty)
    if unresolved := stated.intervals.unresolved_end(basis):
        return Audit(unresolved, np.zeros((0, len(centre))))
    region = Definition.of(
        (part for family in uncertainty.region.families for part in family.conditions()), n
    )
    # The stated set over ζ - centre, the error in its norms' offsets, and the complement's columns.
    centred, round_off = centred_at(stated, centre)
    centred, others = complement(system, centred, round_off, basis)

    # Match the inequalities of the region with those of the stated set at η = 0.
    section = substituted(centred, basis)
    faces = Sublevels.of_faces(region.intervals)
    # Linear inequalities that hold on the stated set: its own, and those that its norms imply.
    facts = [implied_intervals(section, round_off), tangents(section.norms, round_off)]
    unproven_faces = ~implied(faces, Sublevels.of_faces(Definition.of(facts, n).intervals))
    norms = Sublevels.of_norms(region.norms, np.zeros(len(region.norms.offset)))  # no round-off
    unproven_norms = ~implied(norms, Sublevels.of_norms(section.norms, round_off))
    if not (others.shape[1] or unproven_faces.any() or unproven_norms.any()):
        return Audit(None, np.zeros((0, len(centre))))

    # Solve for the rest.
    directions = side_by_side(basis, others)
    unproven = [
        *_search_faces(section, faces, unproven_faces),
        *_search_norms(section, region.norms, unproven_norms),
        *_search_complement(substituted(centred, directions), n),
    ]

    # A point that the solves found is a counterexample if it is in the stated sets but not in the
    # processed set. Points of ξ alone are padded with η = 0.
    points = [np.pad(point, (0, directions.shape[1] - len(point))) for _, point in unproven]
    violations = np.array([_violation(faces, region.norms, point, n) for point in points])
    missed: list[Array] = []
    for i in np.argsort(-violations):
        # Where the set is flat, the solver's error alone can take a point out of it.
        cleaned = np.where(abs(points[i]) <= AUDIT_ACCURACY, 0.0, points[i])
        candidates = (centre + directions @ point for point in (cleaned, points[i]))
        if violations[i] > 0 and len(missed) < _MOST_MISSED:
            missed += [zeta for zeta in candidates if _is_member(stated, centre, zeta)][:1]
    doubt = unproven[0][0] if unproven else None
    if missed:
        doubt = "The processed set leaves out members of the stated sets."
    return Audit(doubt, np.reshape(missed, (len(missed), len(centre))))


def _violation(faces: Sublevels, norms: Norms, point: Array, n: int) -> float:
    """Return how far the point (ξ, η) lies outside the processed set, less `AUDIT_ACCURACY`.

    The distance is the largest among the |η_j| and the excesses of the inequalities. Each excess is
    divided by the slack that its inequality has at ξ = 0. ξ has n entries.
    """
    xi = point[:n]
    eta = point[n:]
    w = (norms.matrix @ xi + norms.offset) / norms.radius
    slack = 1 - norms.sums(abs(norms.offset / norms.radius) ** norms.order)
    beyond_norms = (norms.sums(abs(w) ** norms.order) - 1) / slack
    beyond_faces = faces.coefficients @ xi / faces.slack - 1
    return np.concatenate([[0.0], beyond_norms, beyond_faces, abs(eta)]).max() - AUDIT_ACCURACY


def _search_faces(stated: Definition, faces: Sublevels, unproven: Mask) -> Iterator[Unproven]:
    """Maximise a'ξ on the stated set for each unproven face a'ξ ≤ slack, and yield the failures.

    The set's blocks are independent, so one solve serves one face of each block.
    """
    if not unproven.any():
        return
    sizes = row_sizes(faces.coefficients)[unproven]
    rows = rows_divided(faces.coefficients[unproven], sizes)
    slack = faces.slack[unproven] / sizes
    extremes = Extremes.of(stated, rows)
    blocks = extremes.blocks[first_columns(rows)]  # the block of each face
    remaining = np.arange(len(slack))
    failures = 0
    while len(remaining) and failures < _MOST_MISSED:
        # The first remaining face of each block.
        chosen = remaining[np.unique(blocks[remaining], return_index=True)[1]]
        remaining = np.setdiff1d(remaining, chosen)
        bounds, point = extremes.maximise(rows[chosen].sum(axis=0))
        if not np.all(bounds[blocks[chosen]] <= slack[chosen] * (1 + AUDIT_ACCURACY)):
            failures += 1
            yield "A face of the processed set does not follow from the stated sets.", point


def _search_norms(stated: Definition, norms: Norms, unproven: Mask) -> Iterator[Unproven]:
    """Yield two points of the stated set at which the unproven norms are large.

    Maximising a norm is not convex, so no solve can show that its bound holds. Each point is three
    steps of maximising the linearisation, from one of two opposite starts.
    """
    if not unproven.any():
        return
    rows = unproven[norms.group]
    A = rows_divided(norms.matrix[rows], norms.radius[rows])
    a = norms.offset[rows] / norms.radius[rows]
    extremes = Extremes.of(stated, stacked([], A.shape[1]))
    start = 1 + np.random.default_rng(0).random(A.shape[1])
    for point in (start, -start):
        for _ in range(3):
            w = A @ point + a
            gradient = A.T @ np.where(norms.order[rows] == 2, w, np.sign(w))
            if not 0 < abs(gradient).max() < np.inf:
                break
            point = extremes.maximise(gradient / abs(gradient).max())[1]
        yield "A norm bound of the processed set does not follow from any stated set.", point


def _search_complement(stated: Definition, n: int) -> Iterator[Unproven]:
    """Yield points (ξ, η) of the stated set at which η may not vanish. ξ has n entries.

    The first search has η in units of the set's width, and finds members that are far out. Its
    points are yielded only if a second search, with η in units of `AUDIT_ACCURACY`, cannot bound η
    either. Only the second can resolve a set that is flat because a face is tangent to a ball.
    """
    is_eta = np.arange(stated.intervals.matrix.shape[1]) >= n
    if is_eta.any() and (points := list(_exceeding_points(stated, is_eta, AUDIT_ACCURACY))):
        rescaling = sparse.csr_array(sparse.diags_array(np.where(is_eta, AUDIT_ACCURACY, 1.0)))
        if list(_exceeding_points(substituted(stated, rescaling), is_eta, 1.0)):
            for point in points:
                yield "The stated sets may reach in a direction that the processed lacks.", point


def _exceeding_points(stated: Definition, is_eta: Mask, limit: float) -> Iterator[Array]:
    """Yield a maximiser of each function ±c'η that may exceed limit·‖c‖ in some block.

    Two random vectors c are tried. Except for rare draws, both c'η are small on a set only if η is.
    """
    extremes = Extremes.of(stated, sparse.csr_array((0, len(is_eta))))
    for weights in is_eta * (1 + np.random.default_rng(0).random((2, len(is_eta)))):
        # limit·‖c‖ for the part of c in each block. It is zero in the blocks that hold no η.
        allowed = limit * np.sqrt(np.bincount(extremes.blocks[: len(is_eta)], weights**2))
        asked = np.flatnonzero(allowed)
        for sign in (1.0, -1.0):
            bounds, point = extremes.maximise(sign * weights)
            if not np.all(bounds[asked] <= allowed[asked]):
                yield point
