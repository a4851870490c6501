"""The worst covariances and quantiles of a controller."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from pyomo_mjls.control.arguments import numeric_signal
from pyomo_mjls.control.controller import Controller, require_controller
from pyomo_mjls.methods.choose import refuse_options
from pyomo_mjls.methods.exact.check.analysis import mean_rows
from pyomo_mjls.methods.exact.check.expectations import covariance_response
from pyomo_mjls.methods.stagewise.check import analysis as stagewise
from pyomo_mjls.problem import Signal, concatenate
from pyomo_mjls.problem.reading.arrays import Array, real_array, square_matrix, symmetric_part
from pyomo_mjls.problem.reading.labels import aligned_square
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.support.tolerances import EPSILON
from pyomo_mjls.worst_case.ascent import ascend
from pyomo_mjls.worst_case.quadratic import Maximum, maximise
from pyomo_mjls.worst_case.result import WorstCase, WorstCovariance, finite

# A covariance that moves with ζ by less than this fraction moves by round-off only.
_FIXED = 1e-12
# A deviation below this share of the mean is within a million times its round-off.
_LOST = 1e-10


def worst_covariance(
    controller: Controller, signal: Any, bound: Any, *, scale: Any = None, quick: bool = False
) -> WorstCovariance:
    """Return how far Cov(signal) can exceed a bound over the uncertainty set.

    The measure is the largest eigenvalue of D (Cov - bound) D, so Cov ⪯ bound holds if it is at
    most zero. The diagonal D takes out the units: it divides each entry by the root of its bound
    or of its variance at the centre, whichever is larger.

    It is exact if the covariance does not depend on ζ, as with one mode, and for one entry with
    one ellipsoid. Otherwise `certified` comes from the matrix S-lemma.

    For ever it is the long-run average of each step's covariance, and a loop that is not proven
    mean-square stable raises a ValueError.

    Parameters
    ----------
    controller : Controller
    signal : Signal of k entries
    bound : (k, k) array_like
        Symmetric. A vector is a diagonal, and a number a multiple of the identity.
    scale : float or (k,) array_like, optional
        Positive numbers by which D is to divide the entries instead.
    quick : bool
        As for `worst_average`.
    """
    require_controller(controller)
    signal = numeric_signal(controller.system, signal)
    k = signal.size
    bound = _covariance_bound(signal, bound)
    roots = None if scale is None else real_array("scale", signal.entrywise("scale", scale))
    if roots is not None and (roots <= 0).any():
        raise ValueError(f"scale must be positive, but is {scale}. Pass typical deviations.")
    if controller.timeline.is_endless:
        return stagewise.worst_covariance(controller, signal, bound, scale=scale, quick=quick)
    refuse_options("Over a finite horizon, worst_covariance", controller)
    response = finite(covariance_response(controller.loop, controller.gains, signal))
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
    controller: Controller, signal: Any, kappa: Any, *, quick: bool = False
) -> list[WorstCase]:
    """Return the largest mean + κ·deviation of each entry of a signal over the uncertainty set.

    It is exact if the variance does not depend on ζ, as with one mode. Otherwise `certified` adds
    the worst mean and the worst deviation, which different ζ may cause.

    Parameters
    ----------
    controller : Controller
    signal : Signal of k entries
    kappa : float or (k,) array_like
        Not negative.
    quick : bool
        As for `worst_average`.
    """
    require_controller(controller)
    refuse_options("worst_quantile", controller)
    signal = numeric_signal(controller.system, signal)
    kappas = real_array("kappa", signal.entrywise("kappa", kappa))
    if (kappas < 0).any():
        raise ValueError(
            f"kappa must not be negative, but is {kappas.min():g}. For a lower quantile, pass "
            "-signal and negate the results."
        )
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
    V = finite(covariance_response(controller.loop, controller.gains, entry))[0, :, 0]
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


def _covariance_bound(signal: Signal, value: Any) -> Array:
    k = signal.size
    if not k:
        raise ValueError("signal must have at least one entry, but is empty.")
    matrix = square_matrix("bound", aligned_square("bound", value, signal.names), k)
    return symmetric_part("bound", matrix)
