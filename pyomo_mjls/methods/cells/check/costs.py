"""The worst mean and the worst CVaR of a cost, for a given controller with cells.

The mean of the linear terms is carried forward along the branches, where the design goes backward.
Squares take the sweeps' own checks, on the tree of the cells. For maxima, for a CVaR and under a
radius, `attained` comes from running the plant, and `certified` from a `Fit` of the design's
inequalities to the given gains. A check that is `quick`, or not `thorough`, leaves that fit out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.superposition import added_by
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.cells.design.costs import cvar_bound, mean_of_maxima, nominal_mean
from pyomo_mjls.methods.cells.design.enclosure import Enclosure, tail_rows
from pyomo_mjls.methods.envelopes.check.costs import searched_cvar, worst_mean_with_maxima
from pyomo_mjls.methods.envelopes.design.means import form_size
from pyomo_mjls.methods.exact.check import analysis as exact
from pyomo_mjls.methods.exact.check.expectations import average_form
from pyomo_mjls.methods.fit import Fit
from pyomo_mjls.methods.options import is_stagewise
from pyomo_mjls.methods.stagewise.check import analysis as stagewise
from pyomo_mjls.problem import Form, MarkovChain
from pyomo_mjls.worst_case.result import WorstCase


def worst_average(controller: Controller, form: Form, quick: bool) -> WorstCase:
    """Return the largest E[form], for a form without maxima."""
    squares, linear = Readout.of_form(form, controller.system)
    sweep = stagewise if is_stagewise(controller) else exact
    if len(squares):
        return sweep.worst_average(controller, form, quick)

    chain = controller.system.chain
    found = WorstCase(0.0, 0.0, controller.uncertainty.centre, 1.0)
    if controller.has_response and linear.reads.any():
        found = sweep.worst_average(controller.response(), form.slope(), quick)
    mean = _nominal_mean(controller, linear, found.chain or chain)
    if chain.is_certain:
        return replace(found, certified=found.certified + mean, attained=found.attained + mean)

    def worst(enclosure: Enclosure, unit: float) -> Affine:
        return nominal_mean(enclosure, linear.divided_by(unit))

    bound = np.inf if quick else found.certified + _fitted(controller, form, worst, near=mean)
    attained = found.attained + mean
    return WorstCase(bound, attained, found.zeta, np.inf, chain=found.chain or chain.nominal)


def worst_with_maxima(controller: Controller, form: Form, thorough: bool) -> WorstCase:
    """Return the largest E[form], with the sum of a certificate for the maxima and for the rest."""
    smooth, _ = form.split()
    squares, linear = Readout.of_form(smooth, controller.system)
    # The mean of the rest is e'V e, with e = (1, ξ).
    if len(squares):
        V = average_form(controller, smooth)
    else:
        V = average_form(controller.response(), smooth.slope())
        V[0, 0] += _nominal_mean(controller, linear, controller.system.chain)

    def worst(enclosure: Enclosure, unit: float) -> Affine:
        return mean_of_maxima(enclosure, form, unit)

    def certify() -> float:
        of_rest = worst_average(controller, smooth, quick=False).certified
        return of_rest + _fitted(controller, form, worst, near=0.0)

    return worst_mean_with_maxima(controller, form, V, certify, thorough)


def worst_cvar(controller: Controller, form: Form, risk: float, thorough: bool) -> WorstCase:
    """Return the largest mean of a form over its worst share `risk` of outcomes."""

    def worst(enclosure: Enclosure, unit: float) -> Affine:
        return cvar_bound(enclosure, form, risk, unit)

    def certify(near: float) -> float:
        return _fitted(controller, form, worst, near, tail_rows(controller, form))

    return searched_cvar(controller, form, risk, certify, thorough)


def _nominal_mean(controller: Controller, linear: Readout, chain: MarkovChain) -> float:
    """Return the mean of the sum of some rows' nominal parts, under a chain with no other paths."""
    assert controller.folding is not None
    plant = controller.system
    z, disturbance = added_by(plant, controller.uncertainty.centre)
    # By group and present mode: the probability, and after it E[x_t; that group and mode].
    moments = np.outer(chain.initial, np.append(1.0, plant.x0 + z))[None]
    mean = 0.0
    for step in controller.folding.steps[: linear.steps]:
        at = step.time, step.modes
        chances, x = np.split(moments[step.sources, step.modes], [1], axis=1)
        offsets = controller.offsets[step.time][step.decisions]
        u = np.einsum("bij,bj->bi", controller.model_copy.feedback[at], x) + chances * offsets
        following = np.einsum("bij,bj->bi", plant.A[at], x) + np.einsum(
            "bij,bj->bi", plant.B[at], u
        )
        following += chances * (plant.drift[at] + disturbance[at])

        weights, ends = linear.summed_terms(step.time, chain.n_modes)
        mean += (weights[step.modes, 0] * np.hstack([x, u, following])).sum()
        mean += chances[:, 0] @ (ends @ (linear.weights * linear.offset))[step.modes]
        arrived = np.zeros((step.targets.max() + 1, chain.n_modes, 1 + plant.n_x))
        np.add.at(arrived, (step.targets, step.modes), np.hstack([chances, following]))
        moments = chain.at(step.time).T @ arrived
    return float(mean)


def _fitted(
    controller: Controller,
    form: Form,
    worst: Callable[[Enclosure, float], Affine],
    near: float,
    of_tail: Readout | None = None,
) -> float:
    """Return the least value of a design's bound `worst`, which it gives in a form's unit.

    `near` is an estimate of it. The fit's variable is the scaled difference from that estimate.
    """
    fit = Fit(controller, 1)
    enclosure = Enclosure(controller, fit.shared, fit.magnitudes, of_tail=of_tail)
    unit = form_size(fit.magnitudes, form, controller.system) / controller.system.horizon**0.5
    slack = fit.bounds + np.full((1, 1), near / unit) - worst(enclosure, unit)
    enclosure.program.require(Cone.NONNEGATIVE, slack)
    return float(near + unit * fit.minimise(enclosure.program, np.ones(1))[0])
