"""The worst mean and the worst CVaR of forms with maxima.

Both are convex in ξ, so they are searched by ascent. Each step runs all mode paths. Where those are
too many, runs with the same last modes and a similar cost so far are replaced by their mean, which
by Jensen's inequality can only lower the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.envelopes.check.certificates import certify_cvar
from pyomo_mjls.methods.envelopes.check.outcomes import run_outcomes
from pyomo_mjls.problem import Form
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.worst_case.result import WorstCase

_STARTS = 8
_STEPS = 8


def worst_mean_with_maxima(
    controller: Controller, form: Form, V: Array, certify: Callable[[], float], thorough: bool
) -> WorstCase:
    """Return the largest e'V e + E[the maxima of a form], over e = (1, ξ).

    `certify` gives an upper bound, and is called only if the search proves none.
    """
    _, maxima = form.split()

    def mean(e: Array) -> tuple[Array, Array, bool]:
        found = run_outcomes(controller, maxima, e, of_mean=True, thorough=thorough)
        rows = np.tensordot(found.chances, found.costs, 1)[:, : len(V)]
        return ((rows + e @ V) * e).sum(axis=1), rows + 2 * e @ V, found.exact

    return _worst(controller, mean, lambda _: certify(), thorough=thorough)


def worst_cvar(controller: Controller, form: Form, risk: float, thorough: bool) -> WorstCase:
    """Return the largest mean of a form over its worst share `risk` of outcomes."""

    def cvar(e: Array) -> tuple[Array, Array, bool]:
        found = run_outcomes(controller, form, e, of_mean=risk == 1, thorough=thorough)
        rows, noise = np.split(found.costs, [e.shape[1]], axis=2)
        means = (rows * e).sum(axis=2).T
        deviations = np.linalg.norm(noise, axis=2).T
        tails = [
            tail_of(found.chances, *pair, risk) for pair in zip(means, deviations, strict=True)
        ]
        values, weights = map(np.array, zip(*tails, strict=True))
        return values, np.einsum("sp,psn->sn", weights, rows), found.exact

    return _worst(
        controller, cvar, lambda near: certify_cvar(controller, form, risk, near), thorough=thorough
    )


def tail_of(chances: Array, means: Array, deviations: Array, risk: float) -> tuple[float, Array]:
    """Return the CVaR of a mixture of normals, and the weight of each of them in the tail."""
    centre = float(chances @ means)
    means = means - centre
    span = abs(means).max() + 40 * deviations.max()
    if risk >= chances.sum() - 1e-12 or not span:
        return centre, chances
    # An atom is a very narrow normal, so that the tail can end inside it.
    deviations = np.maximum(deviations / span, 1e-13)
    means = means / span
    tau = optimize.brentq(
        lambda tau: chances @ special.ndtr((means - tau) / deviations) - risk,
        -2,
        2,
        xtol=1e-15,
        maxiter=500,
    )
    t = (means - tau) / deviations
    excess = deviations * (t * special.ndtr(t) + np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi))
    return centre + span * (tau + chances @ excess / risk), chances * special.ndtr(t) / risk


def _worst(
    controller: Controller,
    function: Callable[[Array], tuple[Array, Array, bool]],
    certify: Callable[[float], float],
    *,
    thorough: bool,
) -> WorstCase:
    """Maximise a convex function, which gives values and slopes at some e = (1, ξ)."""
    uncertainty = controller.uncertainty
    n = controller.uncertainty.size
    points = np.zeros((1, n))
    best = -math.inf
    worst = np.zeros(n)
    if n and thorough:
        directions = np.random.default_rng(0).normal(size=(_STARTS, n))
        directions[0] = 1.0
        directions[1] = -1.0
        points = np.vstack([points, uncertainty.region.support(directions)[1]])
    for _ in range(_STEPS if thorough else 2):
        values, slopes, exact = function(np.column_stack([np.ones(len(points)), points]))
        if values.max() > best:
            best = float(values.max())
            worst = points[values.argmax()]
        if not n or np.allclose(points, moved := uncertainty.region.support(slopes[:, 1:])[1]):
            break
        points = moved
    if exact and not n and controller.system.chain.is_certain:
        return WorstCase(best, best, uncertainty.centre, 1.0)
    return WorstCase(certify(best) if thorough else math.inf, best, uncertainty.at(worst), math.inf)
