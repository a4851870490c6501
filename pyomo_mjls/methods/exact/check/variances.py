"""The worst covariances and quantiles of a controller, from its numbers alone.

Let the disturbance be ζ = centre + basis ξ, and let e = (1, ξ). Then a mean is linear in e and each
entry of a covariance is a quadratic form in e. They are maximised here over the region of ξ. A
`WorstCase` encloses a maximum between a certified bound and a value that is attained. Its factor
says how loose theory lets the bound be: 1 if exact, and infinite if nothing is known. A `quick`
analysis may leave the bound out.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.exact.check.analysis import mean_rows
from pyomo_mjls.methods.exact.check.expectations import covariance_response
from pyomo_mjls.methods.tolerances import DEVIATION_FLOOR, SMALLEST_VARIANCE
from pyomo_mjls.problem import Signal, concatenate
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF, EPSILON
from pyomo_mjls.worst_case.ascent import ascend
from pyomo_mjls.worst_case.quadratic import Maximum, maximise
from pyomo_mjls.worst_case.result import WorstCase, WorstCovariance, finite

_RANDOM_STARTS = 32
"""The number of random starts in the ascent on a quantile, which has many local maxima in ξ."""


def worst_covariance(
    controller: Controller, signal: Signal, bound: Array, roots: Array | None, quick: bool
) -> WorstCovariance:
    """Return the largest eigenvalue of D (Cov - bound) D over the set, with D = diag(1 / roots).

    By default, roots² is the diagonal of the bound or the variance at ξ = 0, whichever is more, and
    never less than round-off.
    """
    k = signal.size
    # Cov[a, b] = Σ_pq e_p response[p, a, q, b] e_q.
    response = finite(covariance_response(controller, signal)).transpose(1, 0, 3, 2)
    region = controller.uncertainty.region

    if roots is None:
        variances = np.einsum("papa->pa", response)
        floor = _variance_floor(mean_rows(controller, signal), variances)
        roots = np.sqrt(np.max([abs(bound.diagonal()), variances[0], floor], axis=0))
    excess = response.copy()
    excess[0, :, 0] -= bound
    excess /= np.outer(roots, roots)[:, None]

    found = _maximise(region, excess.reshape(len(excess) * k, -1), k, 1.0, quick)
    e = np.append(1.0, found.point)
    return WorstCovariance(
        found.bound,
        np.linalg.eigvalsh(np.einsum("p,paqb,q->ab", e, excess, e))[-1],
        controller.uncertainty.at(found.point),
        found.factor(region) if k == 1 or found.tight else math.inf,
        np.einsum("p,paqb,q->ab", e, response, e),
    )


def worst_quantile(
    controller: Controller, signal: Signal, kappas: Array, quick: bool
) -> list[WorstCase]:
    """Return the largest mean + κ·(standard deviation) of each entry, with its κ from `kappas`.

    The certified bound adds the largest mean and the largest deviation, which different ξ may give.
    The attained value comes from an ascent on their sum.
    """
    means = mean_rows(controller, signal)
    region = controller.uncertainty.region
    supports, points = region.support(means[:, 1:])
    samples = region.sample(_RANDOM_STARTS, np.random.default_rng(0))
    variances: dict[bytes, tuple[Array, Maximum]] = {}
    cases = []
    for k, entry in enumerate(concatenate([signal])):  # flattened, whatever the signal's shape
        # The two sides of a limit have one variance, so the key ignores the row's sign.
        row = entry.matrix
        key = row.indices.tobytes() + (row.data * np.sign(row.data[:1])).tobytes()
        if key not in variances:
            variances[key] = _worst_variance(controller, entry, means[k], quick)
        V, worst = variances[key]
        point = points[k]
        quantile = partial(_quantile, means[k], kappas[k] ** 2 * V)
        # If the variance plays no part or is largest at the centre, the worst mean decides.
        is_exact = kappas[k] == 0 or (worst.tight and not worst.point.any())
        if not is_exact:
            starts = np.vstack([point, worst.point, -worst.point, samples])
            point = ascend(region, quantile, starts, quick=quick)
        margin = kappas[k] * math.sqrt(max(worst.bound, 0)) if kappas[k] else 0.0  # not 0 · ∞
        # If ξ does not raise the mean, the worst variance decides, and the bound is exact too.
        factor = 1.0 if is_exact or (worst.tight and supports[k] == 0) else math.inf
        attained = quantile(point[None])[0][0]
        certified = means[k, 0] + supports[k] + margin
        cases.append(WorstCase(certified, attained, controller.uncertainty.at(point), factor))
    return cases


def _quantile(mean: Array, V: Array, points: Array) -> tuple[Array, Array]:
    """Return mean @ e + √(e'Ve) and its gradient in ξ, for each row ξ of `points`."""
    e = np.column_stack([np.ones(len(points)), points])
    Ve = e @ V
    deviations = np.sqrt(np.maximum((Ve * e).sum(axis=1), 0))
    slopes = Ve / np.where(deviations > 0, deviations, np.inf)[:, None]
    return e @ mean + deviations, (mean + slopes)[:, 1:]


def _worst_variance(
    controller: Controller, entry: Signal, mean: Array, quick: bool
) -> tuple[Array, Maximum]:
    """Return V and the largest variance e'Ve of one entry, whose mean is ``mean @ e``."""
    V = finite(covariance_response(controller, entry))[0, :, 0]
    unit = max(V[0, 0], _variance_floor(mean[None], V.diagonal()[:, None])[0])
    return V, _maximise(controller.uncertainty.region, V, 1, unit, quick)


def _maximise(region: Region, W: Array, k: int, unit: float, quick: bool) -> Maximum:
    """Maximise the top eigenvalue of the k×k matrix (e ⊗ I)' W (e ⊗ I) over the region.

    If ξ changes it only by round-off beside `unit`, there is no search.
    """
    # With |e| ≤ `largest` entry by entry, `variation` bounds the sum of all terms that hold ξ.
    largest = np.repeat(np.append(1.0, np.maximum(-region.extent[0], region.extent[1])), k)
    variation = 2 * largest[k:] @ abs(W[k:]) @ largest
    if variation <= DATA_ROUND_OFF * unit:
        at_centre = np.linalg.eigvalsh(W[:k, :k])[-1]
        return Maximum(at_centre + variation, np.zeros(region.size), tight=True)
    return maximise(region, W, k, quick=quick)


def _variance_floor(means: Array, variances: Array) -> Array:
    """Return, for each of k entries, a positive variance that round-off could have caused.

    `means` (k, len(e)) has the coefficients of e in their means, and `variances` (len(e), k) the
    diagonal of each V, where the variance is e'Ve.
    """
    squares = (means[:, 1:] ** 2).sum(axis=1) + variances.sum(axis=0)
    return np.maximum(EPSILON * squares + (DEVIATION_FLOOR * means[:, 0]) ** 2, SMALLEST_VARIANCE)
