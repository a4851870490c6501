"""The worst case of each kind of specification, from a controller's numbers alone.

Each quantity is first written exactly in terms of e = (1, ξ), where ζ = centre + basis ξ. What is
left is to maximise a convex function over the region of ξ.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from pyomo_mjls.conic.stagewise import is_stagewise, refuse_options
from pyomo_mjls.control import stagewise
from pyomo_mjls.control.arguments import numeric_form, numeric_signal
from pyomo_mjls.control.controller import Controller, require_controller
from pyomo_mjls.control.worst_case.ascent import ascend
from pyomo_mjls.control.worst_case.quadratic import (
    Maximum,
    maximise_eigenvalue,
    maximise_quadratic,
)
from pyomo_mjls.control.worst_case.result import WorstCase, WorstCovariance
from pyomo_mjls.control.worst_case.trust_region import EPSILON
from pyomo_mjls.problem import Form, Piece, Signal, concatenate
from pyomo_mjls.problem.reading.arrays import Array, real_array, square_matrix, symmetric_part
from pyomo_mjls.problem.reading.labels import aligned_square
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.scenario_tree import average_form, covariance_response, mean_response

# A covariance that moves with ζ by less than this fraction moves by round-off only.
_FIXED = 1e-12
# A deviation below this share of the mean is within a million times its round-off.
_LOST = 1e-10


def worst_average(controller: Controller, form: Any, *, quick: bool = False) -> WorstCase:
    """Return the largest E[form(w)] over the uncertainty set.

    It is exact for one ellipsoid and for a linear form. Otherwise `certified` is the bound of
    Theorem 1. With `quick`, a certificate that would cost as much as a design may be left out,
    and `certified` is then infinite.
    """
    require_controller(controller)
    form, _ = _quadratic_form(controller, form)
    if is_stagewise(controller):
        return stagewise.worst_average(controller, form, quick=quick)
    return _worst_quadratic(controller, average_form(controller.loop, controller.gains, form))


def worst_mean(controller: Controller, form: Any) -> WorstCase:
    """Return the largest form(E[w]) over the uncertainty set, exact when `worst_average` is."""
    require_controller(controller)
    refuse_options("worst_mean", controller)
    _, (piece, *by_mode) = _quadratic_form(controller, form)
    if by_mode:
        raise ValueError(
            "form must not use by_mode here: the mean E[w] is taken over all modes, so it has "
            "none of its own. Use worst_average."
        )
    M, half = _means(controller, piece.squares), _means(controller, piece.linear)[0] / 2
    V = M.T @ M
    V[0] += half
    V[:, 0] += half
    return _worst_quadratic(controller, V)


def worst_mean_entries(
    controller: Controller, signal: Any, *, quick: bool = False
) -> list[WorstCase]:
    """Return the largest mean of each entry of a signal over the uncertainty set. It is exact.

    For the smallest means, pass ``-signal`` and negate them. See `worst_average` for `quick`.
    """
    require_controller(controller)
    signal = numeric_signal(controller.system, signal)
    if is_stagewise(controller) and signal.size:
        return stagewise.worst_mean_entries(controller, signal, quick=quick)
    M = _means(controller, signal)
    rises, points = controller.uncertainty.region.support(_finite(M)[:, 1:])
    return [
        WorstCase(row[0] + rise, row @ _e(point), controller.uncertainty.at(point), 1.0)
        for row, rise, point in zip(M, rises, points, strict=True)
    ]


def worst_covariance(
    controller: Controller, signal: Any, bound: Any, *, scale: Any = None, quick: bool = False
) -> WorstCovariance:
    """Return how far Cov(signal) can exceed a bound over the uncertainty set.

    The measure is the largest eigenvalue of D (Cov - bound) D, so Cov ⪯ bound holds if it is at
    most zero. The diagonal D takes out the units: it divides each entry by the root of its bound
    or of its variance at the centre, whichever is larger.

    It is exact if the covariance does not depend on ζ, as with one mode, and for one entry with
    one ellipsoid. Otherwise `certified` comes from the matrix S-lemma.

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
    k, bound = signal.size, _covariance_bound(signal, bound)
    if (
        scale is not None
        and ((roots := real_array("scale", signal.entrywise("scale", scale))) <= 0).any()
    ):
        raise ValueError(f"scale must be positive, but is {scale}. Pass typical deviations.")
    if controller.information.for_ever:
        return stagewise.worst_covariance(controller, signal, bound, scale=scale, quick=quick)
    refuse_options("Over a finite horizon, worst_covariance", controller)
    response = covariance_response(controller.loop, controller.gains, signal)
    region, to_e = _region(controller, response)
    response = np.einsum("aibj,ip,jq->paqb", response, to_e, to_e, optimize=True)

    if scale is None:
        variances = np.einsum("papa->pa", response)
        floor = _round_off(_means(controller, signal), variances)
        roots = np.sqrt(np.max([abs(bound.diagonal()), variances[0], floor], axis=0))
    excess = response.copy()
    excess[0, :, 0] -= bound
    excess /= np.outer(roots, roots)[:, None]

    found = _maximise(region, excess.reshape(len(excess) * k, -1), k, unit=1.0)
    e = _e(found.point)
    return WorstCovariance(
        found.bound,
        np.linalg.eigvalsh(np.einsum("p,paqb,q->ab", e, excess, e))[-1],
        _zeta(controller, to_e, found.point),
        _factor(controller, found) if k == 1 or found.tight else math.inf,
        np.einsum("p,paqb,q->ab", e, response, e),
    )


def worst_quantile(controller: Controller, signal: Any, kappa: Any) -> list[WorstCase]:
    """Return the largest mean + κ·deviation of each entry of a signal over the uncertainty set.

    It is exact if the variance does not depend on ζ, as with one mode. Otherwise `certified` adds
    the worst mean and the worst deviation, which different ζ may cause.

    Parameters
    ----------
    controller : Controller
    signal : Signal of k entries
    kappa : float or (k,) array_like
        Not negative.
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
    means = _means(controller, signal)
    entries = list(concatenate([signal]))  # entry by entry, also for a scalar and for plant.x
    return [_worst_quantile(controller, *row) for row in zip(entries, means, kappas, strict=True)]


def _quadratic_form(controller: Controller, given: Any) -> tuple[Form, Sequence[Piece]]:
    form, pieces = numeric_form(controller.system, given)
    if form.has_maxima:
        raise ValueError(
            "form must be quadratic here, but holds sum_max or sum_abs. Use verify, or "
            "worst_piecewise_average."
        )
    return form, pieces


def _worst_quantile(controller: Controller, entry: Signal, mean: Array, kappa: float) -> WorstCase:
    V = covariance_response(controller.loop, controller.gains, entry)[0, :, 0]
    floor = _round_off(mean[None], V.diagonal()[:, None])[0]
    region, to_e = _region(controller, np.vstack([mean, V]))
    mean, V = mean @ to_e, kappa**2 * (to_e.T @ V @ to_e)

    def quantile(points: Array) -> tuple[Array, Array]:
        e = np.column_stack([np.ones(len(points)), points])
        half = e @ V
        deviations = np.sqrt(np.maximum((half * e).sum(axis=1), 0))
        slopes = half / np.where(deviations > 0, deviations, np.inf)[:, None]
        return e @ mean + deviations, (mean + slopes)[:, 1:]

    (rise,), (point,) = region.support(mean[None, 1:])
    variance = _maximise(region, V, 1, unit=max(V[0, 0], kappa**2 * floor))
    fixed = variance.tight and not variance.point.any()
    if not fixed:
        scattered = region.sample(32, np.random.default_rng(0))
        point = ascend(
            region, quantile, np.vstack([point, variance.point, -variance.point, scattered])
        )
    return WorstCase(
        mean[0] + rise + math.sqrt(max(variance.bound, 0)),
        quantile(point[None])[0][0],
        _zeta(controller, to_e, point),
        1.0 if fixed or (variance.tight and rise == 0) else math.inf,
    )


def _worst_quadratic(controller: Controller, V: Array) -> WorstCase:
    region, to_e = _region(controller, V)
    V = to_e.T @ V @ to_e
    found = maximise_quadratic(region, V)
    e, zeta = _e(found.point), _zeta(controller, to_e, found.point)
    return WorstCase(found.bound, float(e @ V @ e), zeta, _factor(controller, found))


def _maximise(region: Region, W: Array, k: int, unit: float) -> Maximum:
    """Maximise a covariance, with no search if it is the same for every ζ."""
    reach = np.repeat(np.append(1.0, np.maximum(-region.extent[0], region.extent[1])), k)
    drift = 2 * reach[k:] @ abs(W[k:]) @ reach
    if drift <= _FIXED * unit:
        return Maximum(np.linalg.eigvalsh(W[:k, :k])[-1] + drift, np.zeros(region.size), tight=True)
    return maximise_quadratic(region, W) if k == 1 else maximise_eigenvalue(region, W, k)


def _region(controller: Controller, response: Array) -> tuple[Region, Array]:
    """Return the part of the set that a response to e reads, and the map from (1, point) to e."""
    used = np.count_nonzero(_finite(response).reshape(-1, response.shape[-1]), axis=0)[1:] > 0
    restricted, coordinates = controller.uncertainty.region.restricted(used)
    region, basis = restricted.standard
    to_xi = np.zeros((len(used), region.size))
    to_xi[coordinates] = basis.toarray()
    return region, linalg.block_diag(1.0, to_xi)


def _finite(response: Array) -> Array:
    if not np.isfinite(response).all():
        raise OverflowError(
            "The closed loop's response overflows, so it has no worst case to report. Stabilise "
            "the plant with a baseline, or shorten the horizon."
        )
    return response


def _means(controller: Controller, signal: Signal) -> Array:
    if not signal.size:
        return np.zeros((0, 1 + controller.uncertainty.size))
    return mean_response(controller.loop, controller.gains, signal)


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


def _factor(controller: Controller, found: Maximum) -> float:
    """Return the Θ of Theorem 1, which speaks of ellipsoids with a common centre alone."""
    region = controller.uncertainty.region
    if found.tight or not region.is_concentric:
        return 1.0 if found.tight else math.inf
    log = math.log(region.count + 1)
    return 2 * log + 2 * math.sqrt(log) + 1


def _e(point: Array) -> Array:
    return np.append(1.0, point)


def _zeta(controller: Controller, to_e: Array, point: Array) -> Array:
    return controller.uncertainty.at(to_e[1:, 1:] @ point)
