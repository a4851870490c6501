"""The worst mean and the worst CVaR of piecewise-linear forms (costs), for given gains.

The CVaR at a `risk` is the mean over the worst share `risk` of outcomes. Both quantities are convex
in ξ, where the uncertain vector is ζ = centre + basis ξ. An ascent over the set of ξ gives a value
that is attained, and `certificates.py` an upper bound. A point is written e = (1, ξ). A check that
is not `thorough` is brief, and leaves the upper bound infinite unless the value is exact.

Each step of the ascent runs all mode paths. Where those are too many, runs with the same last modes
and a similar cost so far are replaced by their mean, which by Jensen's inequality can only lower
the result.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize, special

from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.envelopes.check.certificates import certify_cvar
from pyomo_mjls.methods.envelopes.check.outcomes import run_outcomes
from pyomo_mjls.problem import Form
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF, FACTOR_ROUND_OFF, LAST_DIGITS
from pyomo_mjls.worst_case.result import WorstCase

_STARTS = 8
_STEPS = 8
"""A thorough ascent has so many starts besides the centre, and takes at most so many steps."""


def worst_mean_with_maxima(
    controller: Controller, form: Form, V: Array, certify: Callable[[], float], thorough: bool
) -> WorstCase:
    """Return the largest e'V e + E[the maxima of a form], over e = (1, ξ).

    e'V e is the mean of the form's other terms. `certify` gives an upper bound, and is called only
    if the check is `thorough` and the value found is not exact.
    """
    _, maxima = form.split()

    def mean(e: Array) -> tuple[Array, Array, bool]:
        """Return the value and the gradient at each row of e, and whether they are exact."""
        found = run_outcomes(controller, maxima, e, of_mean=True, thorough=thorough)
        # The mean over the runs of a tangent at each point. Its columns for the noise are dropped.
        rows = np.tensordot(found.chances, found.costs, 1)[:, : len(V)]
        return ((rows + e @ V) * e).sum(axis=1), rows + 2 * e @ V, found.exact

    return _worst(controller, mean, lambda _: certify(), thorough=thorough)


def worst_cvar(controller: Controller, form: Form, risk: float, thorough: bool) -> WorstCase:
    """Return the largest mean of a form over its worst share `risk` of outcomes."""
    certify = partial(certify_cvar, controller, form, risk)
    return searched_cvar(controller, form, risk, certify, thorough)


def searched_cvar(
    controller: Controller,
    form: Form,
    risk: float,
    certify: Callable[[float], float],
    thorough: bool,
) -> WorstCase:
    """Search for the largest CVaR. `certify` turns the best value into an upper bound."""

    def cvar(e: Array) -> tuple[Array, Array, bool]:
        """Return the CVaR and its gradient at each row of e, and whether they are exact."""
        found = run_outcomes(controller, form, e, of_mean=risk == 1, thorough=thorough)
        # `costs` (runs, points, columns) has tangents to the cost, over e and then the white noise.
        rows, noise = np.split(found.costs, [e.shape[1]], axis=2)
        # Both arrays have shape (points, runs).
        means = (rows * e).sum(axis=2).T
        deviations = np.linalg.norm(noise, axis=2).T
        # On each run the cost is normal, if the noise is. Otherwise its mean stands in for it,
        # whose tail is thinner.
        is_known = controller.system.noise is None or not deviations.any()
        deviations = deviations * is_known
        tails = [
            mixture_cvar(found.chances, *pair, risk) for pair in zip(means, deviations, strict=True)
        ]
        values, weights = map(np.array, zip(*tails, strict=True))
        return values, np.einsum("sp,psn->sn", weights, rows), found.exact and is_known

    return _worst(controller, cvar, certify, thorough=thorough)


def mixture_cvar(
    chances: Array, means: Array, deviations: Array, risk: float
) -> tuple[float, Array]:
    """Return the CVaR of a mixture of normals, and its derivative in the mean of each of them.

    It is τ + E(X - τ)⁺ / risk at the quantile τ with P(X > τ) = risk. For one normal, with
    t = (μ - τ) / σ, E(X - τ)⁺ = σ (t Φ(t) + φ(t)), where Φ is the standard normal distribution and
    φ its density. Each array has an entry for each normal.
    """
    centre = float(chances @ means)
    means = means - centre
    # No probability lies beyond 40 deviations, so τ / span is well inside [-2, 2].
    span = abs(means).max() + 40 * deviations.max()
    if risk >= chances.sum() - DATA_ROUND_OFF or not span:
        return centre, chances
    # An atom is a very narrow normal, so that the tail can end inside it.
    deviations = np.maximum(deviations / span, FACTOR_ROUND_OFF)
    means = means / span
    tau = optimize.brentq(
        lambda tau: chances @ special.ndtr((means - tau) / deviations) - risk,
        -2,
        2,
        xtol=LAST_DIGITS,
        maxiter=500,
    )
    t = (means - tau) / deviations
    excess = deviations * (t * special.ndtr(t) + np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi))
    return centre + span * (tau + chances @ excess / risk), chances * special.ndtr(t) / risk


def _worst(
    controller: Controller,
    function: Callable[[Array], tuple[Array, Array, bool]],
    certify: Callable[[float], float],
    *,
    thorough: bool,
) -> WorstCase:
    """Maximise a convex function of ξ, by moving each point to the maximiser of its tangent.

    `function` maps rows e = (1, ξ) to values, gradients over e, and whether these are exact and not
    just lower bounds. `certify` turns the best value into an upper bound.
    """
    uncertainty = controller.uncertainty
    n = uncertainty.size
    points = np.zeros((1, n))
    best = -np.inf
    worst = np.zeros(n)
    # `support(directions)[1]` has, for each direction c, the ξ of the set that maximises c'ξ.
    if n and thorough:
        directions = np.random.default_rng(0).normal(size=(_STARTS, n))
        directions[:2] = [[1.0], [-1.0]]  # constant disturbances are often the worst
        points = np.vstack([points, uncertainty.region.support(directions)[1]])
    for _ in range(_STEPS if thorough else 2):
        values, slopes, exact = function(np.column_stack([np.ones(len(points)), points]))
        if values.max() > best:
            best = float(values.max())
            worst = points[values.argmax()]
        if not n or np.allclose(points, moved := uncertainty.region.support(slopes[:, 1:])[1]):
            break
        points = moved
    # With no ξ and a known chain there is nothing to maximise over. The last argument of a result
    # is how loose its bound can be: 1 if it is exact, and infinite if that is not known.
    if exact and not n and controller.system.chain.is_certain:
        return WorstCase(best, best, uncertainty.centre, 1.0)
    return WorstCase(certify(best) if thorough else np.inf, best, uncertainty.at(worst), np.inf)
