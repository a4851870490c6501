"""Upper bounds for a given controller, where its mode paths are too many to list.

An envelope is an affine bound on the state that serves all mode paths with the same last few modes.
Here the design's inequalities are stated once more with the gains as numbers, and a conic solve,
the *fit*, finds the envelopes that give the least bound. Nothing but the gains is taken from the
solve that designed them. A bound holds to the accuracy of the fit, whose residual is checked and
added once for each step.

The uncertain vector is ζ = centre + basis ξ, and every bound holds for all ζ in its set. A *form*
is a cost, and a `Readout` is a list of linear functions of the trajectory.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.conic.robust import MeanSquare, largest_deviation, s_lemma
from pyomo_mjls.conic.shared import SharedRows
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.envelopes.design.cvar import cvar_below
from pyomo_mjls.methods.envelopes.design.limits import can_count, keep_below
from pyomo_mjls.methods.envelopes.design.means import form_size, mean_of_maxima
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.methods.tolerances import ENVELOPE_RESIDUAL
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Array, Mask

_TIE_BREAK = 1e-3
"""Given limits, the fit minimises Σ excess over them + this · Σ bound, all scaled to order one.

So the bound on an entry that meets its limit is pressed down too.
"""


class _Fit:
    """A program over the envelopes of a controller, with `count` variables that give the bounds.

    These are the column `bounds`. They are the variables 1..count, which in a design are the gains.
    """

    def __init__(self, controller: Controller, count: int) -> None:
        self.envelopes = Envelopes(
            controller,
            SharedRows(count),
            Magnitudes(controller.system, controller.uncertainty, float),
        )
        self.program = self.envelopes.program()
        self.bounds = Affine.of(1.0, 1 + np.arange(count)[:, None])

    def minimise(self, costs: Array) -> Array:
        """Return the `bounds` that minimise costs'bounds, or infinities if the fit fails."""
        expansions = [self.program.finish(exact=True), *self.envelopes.shared.take()]
        # Join the parts into one problem: the shared variables first, then each part's own.
        starts = np.cumsum([self.envelopes.shared.count, *(p.n_auxiliary for p in expansions)])
        memberships = []
        for part, start in zip(expansions, starts, strict=False):
            # `gains` lists the bounds and shared variables that the part reads.
            columns = np.append(part.gains, start + np.arange(part.n_auxiliary))
            placing = sparse.eye_array(starts[-1], format="csr")[columns]
            memberships += [
                Membership(m.cone, m.matrix @ placing, m.offset) for m in part.memberships
            ]
        problem = ConicProblem.of(np.pad(costs, (0, starts[-1] - len(costs))), memberships)
        # Any point that meets the rows is a certificate, whether or not it is the best.
        if (x := solve_conic(problem).x) is not None:
            slack = problem.A @ x + problem.b
            residual = abs(slack - project(problem.cones, slack)).max()  # how far outside the cones
            if residual <= ENVELOPE_RESIDUAL:
                return x[: len(costs)] + residual * len(self.envelopes.layers)
        return np.full(len(costs), np.inf)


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
        fit = _Fit(controller, 2 * count)
        sizes = fit.envelopes.magnitudes.levels(readout)  # the typical size of each entry
        origin = readout.offset if upper is None else upper[occurs]
        # Each bound is origin + size · level, and its excess is at least max(level, 0).
        level = fit.bounds[:count, :]
        excess = fit.bounds[count:, :]
        keep_below(fit.program, fit.envelopes, readout, when, level.scaled(sizes) + origin[:, None])
        fit.program.require(Cone.NONNEGATIVE, vstack([excess, excess - level]))
        costs = np.repeat([1.0, _TIE_BREAK] if upper is None else [_TIE_BREAK, 1.0], count)
        bounds[occurs] = origin + sizes * fit.minimise(costs)[:count]
    return bounds


def certify_mean(controller: Controller, form: Form, V: Array) -> float:
    """Return a bound on e'V e plus the mean of a form's maxima, for every ζ, with e = (1, ξ).

    The caller passes the mean of the form's other terms as V.
    """
    fit = _Fit(controller, 1)
    unit = form_size(fit.envelopes.magnitudes, form, controller.system)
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
    return float(V[0, 0] + unit * fit.minimise(np.ones(1))[0])


def certify_cvar(controller: Controller, form: Form, risk: float, near: float) -> float:
    """Return a bound on the CVaR of a form for every ζ.

    `near` is an estimate of it. The fit's variable is the scaled difference from that estimate.
    """
    fit = _Fit(controller, 1)
    unit = form_size(fit.envelopes.magnitudes, form, controller.system)
    cvar_below(fit.program, fit.envelopes, form, risk, fit.bounds * unit + np.full((1, 1), near))
    return float(near + unit * fit.minimise(np.ones(1))[0])
