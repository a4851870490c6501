"""The worst mean and the worst CVaR of forms with maxima.

Both are convex in ξ, so they are searched by ascent. Each step runs all mode paths. Where those are
too many, runs with the same last modes and a similar cost so far are replaced by their mean, which
by Jensen's inequality can only lower the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

from pyomo_mjls.control.arguments import numeric_form
from pyomo_mjls.control.controller import Controller, require_controller
from pyomo_mjls.methods.choose import is_stagewise, refuse_options
from pyomo_mjls.methods.envelopes.check.certificates import certify_cvar, certify_mean
from pyomo_mjls.methods.envelopes.check.entries import FINITE
from pyomo_mjls.methods.envelopes.check.outcomes import run_outcomes
from pyomo_mjls.methods.exact.check.analysis import worst_average
from pyomo_mjls.methods.exact.check.expectations import average_form
from pyomo_mjls.problem import Form, System
from pyomo_mjls.problem.reading.arrays import Array, real_number
from pyomo_mjls.worst_case.result import WorstCase

_STARTS = 8
_STEPS = 8


def worst_piecewise_average(
    controller: Controller, form: Any, *, thorough: bool = True
) -> WorstCase:
    """Return the largest E[form(w)] over the uncertainty set, for a form with maxima.

    It is exact with no ζ while the paths are few. Otherwise `certified` comes from the best rules
    for these gains, or is infinite if not `thorough`.
    """
    require_controller(controller)
    refuse_options("A form with sum_max or sum_abs", controller, FINITE)
    form, _ = numeric_form(controller.system, form)
    smooth, maxima = form.split()
    V = average_form(controller.loop, controller.gains, smooth)

    def mean(e: Array) -> tuple[Array, Array, bool]:
        found = run_outcomes(controller, maxima, e, of_mean=True, thorough=thorough)
        rows = np.tensordot(found.chances, found.costs, 1)[:, : len(V)]
        return ((rows + e @ V) * e).sum(axis=1), rows + 2 * e @ V, found.exact

    def certify(_: float) -> float:
        if not is_stagewise(controller):
            return certify_mean(controller, form, V)
        return worst_average(controller, smooth).certified + certify_mean(controller, form, 0 * V)

    return _worst(controller, mean, certify, thorough=thorough)


def worst_cvar(
    controller: Controller, form: Any, risk: float, *, thorough: bool = True
) -> WorstCase:
    """Return the largest mean of a form over its worst share `risk` of outcomes, over all ζ.

    The form is linear or piecewise linear. The result is exact with no ζ while the paths are few,
    unless noise reaches a maximum. Otherwise `certified` comes from the best rules for these gains,
    or is infinite if not `thorough`.
    """
    require_controller(controller)
    refuse_options("worst_cvar", controller, FINITE)
    form = numeric_form(controller.system, form)[0]
    risk = read_risk(risk)
    require_piecewise_linear(form, controller.system)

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


def read_risk(risk: Any) -> float:
    """Return the keyword ``risk`` of a CVaR."""
    risk = real_number("risk", risk)
    if not 0 < risk <= 1:
        raise ValueError(
            f"risk must lie above 0 and be at most 1, but is {risk:g}. It is the share of outcomes "
            "in the tail: write 0.1 for the worst 10%. For the worst case itself, use RobustBound."
        )
    return risk


def require_piecewise_linear(form: Form, system: System) -> None:
    """Raise if a form holds squares."""
    if any(piece.squares.size for piece in form.pieces(system)):
        raise ValueError(
            "form must be linear or piecewise linear for a CVaR, but holds squares. Use sum_abs or "
            "sum_max in their place, or bound their mean with RobustAverageQuadratic."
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
