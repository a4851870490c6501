"""Upper bounds for a given controller, where its mode paths are too many to list.

An envelope is an affine bound on the state that serves all mode paths with the same last few modes.
Here the design's inequalities are stated once more with the gains as numbers, and a conic solve,
the *fit*, finds the envelopes that give the least bound. Nothing but the gains is taken from the
solve that designed them.

The uncertain vector is ζ = centre + basis ξ, and every bound holds for all ζ in its set. A *form*
is a cost, and a `Readout` is a list of linear functions of the trajectory.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.conic.robust import MeanSquare, largest_deviation, s_lemma
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.envelopes.design.cvar import cvar_below
from pyomo_mjls.methods.envelopes.design.depth import coordinates_for_limits
from pyomo_mjls.methods.envelopes.design.limits import can_count, keep_below
from pyomo_mjls.methods.envelopes.design.means import form_size, mean_of_maxima
from pyomo_mjls.methods.envelopes.design.sets.coordinates import EnvelopeCoordinates
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.methods.fit import Fit
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.support.linalg import Array, Mask

_TIE_BREAK = 1e-3
"""Given limits, the fit minimises Σ excess over them + this · Σ bound, all scaled to order one.

So the bound on an entry that meets its limit is pressed down too.
"""


class _Fit(Fit):
    """A fit of a controller's `envelopes`, whose inequalities are collected in `program`."""

    def __init__(self, controller: Controller, q: EnvelopeCoordinates, count: int) -> None:
        super().__init__(controller, count)
        self.envelopes = Envelopes(controller, q, self.shared, self.magnitudes)
        self.program = self.envelopes.program()


def certify_entries(
    controller: Controller, signal: Signal, when: Mask, upper: Array | None
) -> Array:
    """Return a bound on each entry of a signal, on the paths that end in a mode among `when`.

    For each entry, a path ends with the last step that the entry reads.

    The entries share the envelopes, so they cannot all be least at once. With limits `upper`, the
    fit minimises the sum of the excesses over them, and otherwise that of the bounds. An entry
    whose modes cannot occur gets -∞.
    """
    readout = Readout.of(signal)
    occurs = can_count(controller.system.chain, readout, when)
    readout = readout[occurs]
    bounds = np.full(signal.size, -np.inf)
    if count := len(readout):
        q = coordinates_for_limits(controller, EnvelopeCoordinates(controller))
        fit = _Fit(controller, q, 2 * count)
        sizes = fit.magnitudes.levels(readout)  # the typical size of each entry
        origin = readout.offset if upper is None else upper[occurs]
        # Each bound is origin + size · level, and its excess is at least max(level, 0).
        level = fit.bounds[:count, :]
        excess = fit.bounds[count:, :]
        keep_below(fit.program, fit.envelopes, readout, when, level.scaled(sizes) + origin[:, None])
        fit.program.require(Cone.NONNEGATIVE, vstack([excess, excess - level]))
        costs = np.repeat([1.0, _TIE_BREAK] if upper is None else [_TIE_BREAK, 1.0], count)
        bounds[occurs] = origin + sizes * fit.minimise(fit.program, costs)[:count]
    return bounds


def certify_mean(controller: Controller, form: Form, V: Array) -> float:
    """Return a bound on e'V e plus the mean of a form's maxima, for every ζ, with e = (1, ξ).

    The caller passes the mean of the form's other terms as V.
    """
    fit = _Fit(controller, EnvelopeCoordinates(controller), 1)
    unit = form_size(fit.magnitudes, form, controller.system)
    mean, _ = mean_of_maxima(fit.program, fit.envelopes, form, unit)  # a row over e, in units
    # Require slack ≥ slope e + e' quadratic e for all ξ. V's constant is added at the end, and the
    # mask zeroes the constant of `slope`.
    slack = fit.bounds - mean[:, 0]
    slope = (mean + 2 * V[:1] / unit).scaled(columns=np.arange(len(V)) > 0)
    quadratic = np.pad(V[1:, 1:], (1, 0)) / unit
    if V[1:, 1:].any():
        # half + half' is the symmetric matrix of the linear term.
        half = np.eye(len(V), 1) @ slope * 0.5
        square = MeanSquare(Affine.zeros(0, len(V)), half + half.T + quadratic, Affine.zeros(0, 1))
        s_lemma(fit.program, controller.uncertainty, slack, square)
    else:
        slack -= largest_deviation(fit.program, controller.uncertainty, slope[:, 1:])
        fit.program.require(Cone.NONNEGATIVE, slack)
    return float(V[0, 0] + unit * fit.minimise(fit.program, np.ones(1))[0])


def certify_cvar(controller: Controller, form: Form, risk: float, near: float) -> float:
    """Return a bound on the CVaR of a form for every ζ.

    `near` is an estimate of it. The fit's variable is the scaled difference from that estimate.
    """
    fit = _Fit(controller, EnvelopeCoordinates(controller), 1)
    unit = form_size(fit.magnitudes, form, controller.system)
    cvar_below(fit.program, fit.envelopes, form, risk, fit.bounds * unit + np.full((1, 1), near))
    return float(near + unit * fit.minimise(fit.program, np.ones(1))[0])
