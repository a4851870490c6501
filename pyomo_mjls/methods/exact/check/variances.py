"""The worst covariances and quantiles of a controller."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.exact.check.analysis import mean_rows
from pyomo_mjls.methods.exact.check.expectations import covariance_response
from pyomo_mjls.problem import Signal, concatenate
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import EPSILON
from pyomo_mjls.worst_case.ascent import ascend
from pyomo_mjls.worst_case.quadratic import Maximum, maximise
from pyomo_mjls.worst_case.result import WorstCase, WorstCovariance, finite

# A covariance that moves with ζ by less than this fraction moves by round-off only.
_FIXED = 1e-12
# A deviation below this share of the mean is within a million times its round-off.
_LOST = 1e-10


def worst_covariance(
    controller: Controller, signal: Signal, bound: Array, roots: Array | None, quick: bool
) -> WorstCovariance:
    """Return the largest eigenvalue of D (Cov - bound) D over the set, where D divides by `roots`.

    If they are None, they are those of the bound or of the variance at the centre, if that is more.
    """
    k = signal.size
    response = finite(covariance_response(controller, signal))
    response = response.transpose(1, 0, 3, 2)
    region = controller.uncertainty.region

    if roots is None:
        variances = np.einsum("papa->pa", response)
        floor = _round_off(mean_rows(controller, signal), variances)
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
    """Return the largest mean + κ·deviation of each entry, bounded by the sum of their largest."""
    means = mean_rows(controller, signal)
    region = controller.uncertainty.region
    rises, points = region.support(means[:, 1:])
    scattered = region.sample(32, np.random.default_rng(0))
    variances: dict[bytes, tuple[Array, Maximum]] = {}
    cases = []
    for k, entry in enumerate(concatenate([signal])):  # also for a scalar and for plant.x
        # The two sides of a limit have one variance.
        row = entry.matrix
        key = row.indices.tobytes() + (row.data * np.sign(row.data[:1])).tobytes()
        if key not in variances:
            variances[key] = _worst_variance(controller, entry, means[k], quick)
        (V, worst) = variances[key]
        point = points[k]
        quantile = partial(_quantile, means[k], kappas[k] ** 2 * V)
        fixed = kappas[k] == 0 or (worst.tight and not worst.point.any())
        if not fixed:
            starts = np.vstack([point, worst.point, -worst.point, scattered])
            point = ascend(region, quantile, starts, quick=quick)
        margin = kappas[k] and kappas[k] * math.sqrt(max(worst.bound, 0))
        factor = 1.0 if fixed or (worst.tight and rises[k] == 0) else math.inf
        attained = quantile(point[None])[0][0]
        zeta = controller.uncertainty.at(point)
        cases.append(WorstCase(means[k, 0] + rises[k] + margin, attained, zeta, factor))
    return cases


def _quantile(mean: Array, V: Array, points: Array) -> tuple[Array, Array]:
    """Return mean @ e + √(e'Ve), and its gradient."""
    e = np.column_stack([np.ones(len(points)), points])
    half = e @ V
    deviations = np.sqrt(np.maximum((half * e).sum(axis=1), 0))
    slopes = half / np.where(deviations > 0, deviations, np.inf)[:, None]
    return e @ mean + deviations, (mean + slopes)[:, 1:]


def _worst_variance(
    controller: Controller, entry: Signal, mean: Array, quick: bool
) -> tuple[Array, Maximum]:
    V = finite(covariance_response(controller, entry))[0, :, 0]
    unit = max(V[0, 0], _round_off(mean[None], V.diagonal()[:, None])[0])
    return V, _maximise(controller.uncertainty.region, V, 1, unit, quick)


def _maximise(region: Region, W: Array, k: int, unit: float, quick: bool) -> Maximum:
    """Maximise a covariance, with no search if it is the same for every ζ."""
    reach = np.repeat(np.append(1.0, np.maximum(-region.extent[0], region.extent[1])), k)
    drift = 2 * reach[k:] @ abs(W[k:]) @ reach
    if drift <= _FIXED * unit:
        return Maximum(np.linalg.eigvalsh(W[:k, :k])[-1] + drift, np.zeros(region.size), tight=True)
    return maximise(region, W, k, quick=quick)


def _round_off(means: Array, variances: Array) -> Array:
    """Return, for each entry, a positive variance that round-off could have caused."""
    moving = (means[:, 1:] ** 2).sum(axis=1) + variances.sum(axis=0)
    return np.maximum(EPSILON * moving + (_LOST * means[:, 0]) ** 2, 1.0e-300)
