"""A check that the processed `Uncertainty` holds every member of the sets as they were stated.

Then a certificate over the processed set holds for the user's. With ζ = centre + basis ξ +
complement η, the stated sets must keep η at zero and imply each inequality of the region. Nearly
always such an inequality is a stated one, rescaled. The others take a conic solve.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.containment.coordinates import (
    ACCURACY,
    ROUND_OFF,
    about,
    beside,
    complement,
    implied_intervals,
    over,
    tangents,
)
from pyomo_mjls.problem.sets.containment.extremes import Extremes
from pyomo_mjls.problem.sets.containment.multiples import Sublevels, implied
from pyomo_mjls.problem.sets.definitions import Definition, Intervals, Norms
from pyomo_mjls.problem.sets.matrices import (
    Mask,
    column_sizes,
    first_columns,
    row_sizes,
    rows_divided,
    selection,
    stacked,
)
from pyomo_mjls.problem.sets.uncertainty import Uncertainty

_MEMBER = 1e-8  # the error in a member, as a share of its distance from the centre
_MOST_MISSED = 4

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
    system. A set that was not made from stated sets is its own statement.
    """
    nothing = np.zeros((0, len(uncertainty.centre)))
    try:
        with np.errstate(all="ignore"):
            if not _is_finite(uncertainty):
                return Audit("The processed set holds a number that is not finite.", nothing)
            return Audit(None, nothing) if uncertainty.stated is None else _run(system, uncertainty)
    except (ArithmeticError, LookupError, RuntimeError, ValueError) as error:
        return Audit(f"The processed set could not be compared with the stated: {error}", nothing)


def is_stated_member(system: System, uncertainty: Uncertainty, zeta: Array) -> bool:
    """Say whether ζ meets the definition of each stated set, to round-off."""
    zeta = np.asarray(zeta, float)
    if zeta.shape != uncertainty.centre.shape or not np.isfinite(zeta).all():
        return False
    with np.errstate(all="ignore"):
        if uncertainty.stated is None:
            return uncertainty.contains(zeta)
        return _holds(_stated(system, uncertainty), uncertainty.centre, zeta)


def _holds(stated: Definition, centre: Array, zeta: Array) -> bool:
    error = _MEMBER * abs(zeta - centre)
    return bool(np.isfinite(error).all()) and stated.holds(zeta, error, 2 * ROUND_OFF)


def _is_finite(uncertainty: Uncertainty) -> bool:
    arrays = [uncertainty.centre, uncertainty.sparse_basis.data]
    for family in uncertainty.region.families:
        arrays += [family.matrix.data, family.offset]
    return all(np.isfinite(array).all() for array in arrays)


def _stated(system: System, uncertainty: Uncertainty) -> Definition:
    """Return the stated sets, with zero for each coordinate of z that they do not touch."""
    n = system.n_zeta
    parts = (part for member in uncertainty.stated or () for part in member.conditions)
    given = Definition.of(parts, n)
    touched = column_sizes(given.intervals.matrix) + column_sizes(given.norms.matrix) > 0
    known = np.flatnonzero(~touched[: system.n_x])
    zeros = np.zeros(len(known))
    at_zero = Intervals(selection(known, n), zeros, zeros, zeros)
    return Definition.of([given.intervals, given.norms, at_zero], n)


def _run(system: System, uncertainty: Uncertainty) -> Audit:
    centre = uncertainty.centre
    basis = uncertainty.sparse_basis
    n = uncertainty.size
    stated = _stated(system, uncertainty)
    if blurred := stated.intervals.blurred_end(basis):
        return Audit(blurred, np.zeros((0, len(centre))))
    region = Definition.of(
        (part for family in uncertainty.region.families for part in family.conditions()), n
    )
    local, noise = about(stated, centre)
    local, others = complement(system, local, noise, basis)

    within = over(local, basis)
    faces = Sublevels.of_faces(region.intervals)
    known = Definition.of([implied_intervals(within, noise), tangents(within.norms, noise)], n)
    open_faces = ~implied(faces, Sublevels.of_faces(known.intervals))
    norms = Sublevels.of_norms(region.norms, np.zeros(len(region.norms.offset)))
    open_norms = ~implied(norms, Sublevels.of_norms(within.norms, noise))
    if not (others.shape[1] or open_faces.any() or open_norms.any()):
        return Audit(None, np.zeros((0, len(centre))))

    unproven = list(_search_faces(within, faces, open_faces))
    unproven += _search_norms(within, region.norms, open_norms)
    directions = beside(basis, others)
    unproven += _search_complement(over(local, directions), n)
    points = [np.pad(point, (0, directions.shape[1] - len(point))) for _, point in unproven]
    distances = np.array([_distance(faces, region.norms, point, n) for point in points])
    missed: list[Array] = []
    for i in np.argsort(-distances):
        # Where the set is flat, the solver's error alone can take a point out of it.
        cleaned = np.where(abs(points[i]) <= ACCURACY, 0.0, points[i])
        candidates = (centre + directions @ point for point in (cleaned, points[i]))
        if distances[i] > 0 and len(missed) < _MOST_MISSED:
            missed += [zeta for zeta in candidates if _holds(stated, centre, zeta)][:1]
    doubt = unproven[0][0] if unproven else None
    if missed:
        doubt = "The processed set leaves out members of the stated sets."
    return Audit(doubt, np.reshape(missed, (len(missed), len(centre))))


def _distance(faces: Sublevels, norms: Norms, point: Array, n: int) -> float:
    """Return by what share of the processed set (ξ, η) lies outside it, less the accuracy."""
    xi = point[:n]
    eta = point[n:]
    w = (norms.matrix @ xi + norms.offset) / norms.radius
    slack = 1 - norms.sums(abs(norms.offset / norms.radius) ** norms.order)
    beyond_norms = (norms.sums(abs(w) ** norms.order) - 1) / slack
    beyond_faces = faces.coefficients @ xi / faces.slack - 1
    return np.concatenate([[0.0], beyond_norms, beyond_faces, abs(eta)]).max() - ACCURACY


def _search_faces(stated: Definition, faces: Sublevels, waiting: Mask) -> Iterator[Unproven]:
    """Bound each waiting face on the stated set, with one solve for one face of each block."""
    if not waiting.any():
        return
    rows = faces.coefficients[waiting]
    slack = faces.slack[waiting]
    sizes = row_sizes(rows)
    rows = rows_divided(rows, sizes)
    slack = slack / sizes
    extremes = Extremes.of(stated, rows)
    blocks = extremes.blocks[first_columns(rows)]
    left = np.arange(len(slack))
    failures = 0
    while len(left) and failures < _MOST_MISSED:
        chosen = left[np.unique(blocks[left], return_index=True)[1]]
        left = np.setdiff1d(left, chosen)
        bounds, point = extremes.maximise(rows[chosen].sum(axis=0))
        if not np.all(bounds[blocks[chosen]] <= slack[chosen] * (1 + ACCURACY)):
            failures += 1
            yield "A face of the processed set does not follow from the stated sets.", point


def _search_norms(stated: Definition, norms: Norms, waiting: Mask) -> Iterator[Unproven]:
    """Climb the waiting norms on the stated set. No solve can show that they hold."""
    if not waiting.any():
        return
    rows = waiting[norms.group]
    A = rows_divided(norms.matrix[rows], norms.radius[rows])
    a = norms.offset / norms.radius
    extremes = Extremes.of(stated, stacked([], A.shape[1]))
    start = 1 + np.random.default_rng(0).random(A.shape[1])
    for point in (start, -start):
        for _ in range(3):
            w = A @ point + a[rows]
            gradient = A.T @ np.where(norms.order[rows] == 2, w, np.sign(w))
            if not 0 < abs(gradient).max() < np.inf:
                break
            point = extremes.maximise(gradient / abs(gradient).max())[1]
        yield "A norm bound of the processed set does not follow from any stated set.", point


def _search_complement(stated: Definition, n: int) -> Iterator[Unproven]:
    """Show that η vanishes, in units of the set's width or else in units of the accuracy.

    The first search finds members that are far out. Only the second can resolve a tangent.
    """
    is_eta = np.arange(stated.intervals.matrix.shape[1]) >= n
    if is_eta.any() and (points := list(_beyond(stated, is_eta, ACCURACY))):
        zoom = sparse.csr_array(sparse.diags_array(np.where(is_eta, ACCURACY, 1.0)))
        if list(_beyond(over(stated, zoom), is_eta, 1.0)):
            for point in points:
                yield "The stated sets may reach in a direction that the processed lacks.", point


def _beyond(stated: Definition, is_eta: Mask, limit: float) -> Iterator[Array]:
    """Yield the maximisers of those random functions of η that may exceed their share of a limit.

    A few such functions, bounded from both sides, are small on a set only if η is.
    """
    extremes = Extremes.of(stated, sparse.csr_array((0, len(is_eta))))
    for weights in is_eta * (1 + np.random.default_rng(0).random((2, len(is_eta)))):
        allowed = limit * np.sqrt(np.bincount(extremes.blocks[: len(is_eta)], weights**2))
        asked = np.flatnonzero(allowed)
        for sign in (1.0, -1.0):
            bounds, point = extremes.maximise(sign * weights)
            if not np.all(bounds[asked] <= allowed[asked]):
                yield point
