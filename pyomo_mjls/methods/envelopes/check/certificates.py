"""Upper bounds for a given controller, where its mode paths are too many to list.

They come from the gains alone: envelopes are fitted afresh to those numbers, and nothing else is
taken from the solve that designed them. They hold to the accuracy of that fit, whose residual
is checked and added once for each step.
"""

from __future__ import annotations

import math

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
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Array, Mask

_RESIDUAL = 1e-6
"""A fit whose rows, which are of order one, fail by more certifies nothing."""

_SPARE = 1e-3
"""What it is worth to lower an entry that meets its bound, against one that does not."""


class _Fit:
    """A program over the envelopes of a controller, with some variables whose values are wanted."""

    def __init__(self, controller: Controller, count: int) -> None:
        self.magnitudes = Magnitudes(controller.system, controller.uncertainty, float)
        self._shared = SharedRows(count)
        self._count = count
        self.envelopes = Envelopes(controller, self._shared, self.magnitudes)
        self.program = self.envelopes.program()
        self.wanted = Affine.of(1.0, 1 + np.arange(count)[:, None])

    def minimise(self, costs: Array) -> Array:
        """Return the wanted variables at the least cost, or infinities if that was not found."""
        expansions = [self.program.finish(exact=True), *self._shared.take()]
        starts = self._shared.count + np.cumsum([0, *(part.n_auxiliary for part in expansions)])
        memberships = []
        for part, start in zip(expansions, starts, strict=False):
            columns = np.append(part.gains, start + np.arange(part.n_auxiliary))
            placing = sparse.eye_array(starts[-1], format="csr")[columns]
            memberships += [
                Membership(m.cone, m.matrix @ placing, m.offset) for m in part.memberships
            ]
        problem = ConicProblem.of(np.pad(costs, (0, starts[-1] - len(costs))), memberships)
        # Any point that meets the rows is a certificate, whether or not it is the best.
        if (x := solve_conic(problem).x) is not None:
            slack = problem.A @ x + problem.b
            residual = abs(slack - project(problem.cones, slack)).max()
            if residual <= _RESIDUAL:
                return x[: self._count] + residual * len(self.envelopes.layers)
        return np.full(self._count, math.inf)


def certify_entries(
    controller: Controller, signal: Signal, when: Mask, upper: Array | None
) -> Array:
    """Return a bound on each entry of a signal, on every path and for every ζ."""
    readout = Readout.of(signal)
    occurs = can_count(controller.system.chain, readout, when)
    readout = readout[occurs]
    count = int(occurs.sum())
    bounds = np.full(signal.size, -math.inf)
    if count:
        fit = _Fit(controller, 2 * count)
        sizes = fit.magnitudes.levels(readout)
        origin = readout.offset if upper is None else upper[occurs]
        level = fit.wanted[:count, :]
        excess = fit.wanted[count:, :]
        keep_below(fit.program, fit.envelopes, readout, when, level.scaled(sizes) + origin[:, None])
        fit.program.require(Cone.NONNEGATIVE, vstack([excess, excess - level]))
        costs = np.repeat([1.0, _SPARE] if upper is None else [_SPARE, 1.0], count)
        bounds[occurs] = origin + sizes * fit.minimise(costs)[:count]
    return bounds


def certify_mean(controller: Controller, form: Form, V: Array) -> float:
    """Return a bound on e'V e plus the mean of a form's maxima, for every ζ, with e = (1, ξ)."""
    fit = _Fit(controller, 1)
    constant = V[0, 0]
    V = V.copy()
    V[0, 0] = 0.0
    unit = form_size(fit.magnitudes, form, controller.system)
    mean, _ = mean_of_maxima(fit.program, fit.envelopes, form, unit)
    room = fit.wanted - mean[:, 0]
    slope = mean.scaled(columns=np.arange(len(V)) > 0) + 2 * V[:1] / unit
    if V[1:, 1:].any():
        half = np.eye(len(V), 1) @ slope * 0.5
        V[0] = 0.0
        V[:, 0] = 0.0
        square = MeanSquare(Affine.zeros(0, len(V)), half + half.T + V / unit, Affine.zeros(0, 1))
        s_lemma(fit.program, controller.uncertainty, room, square)
    else:
        room -= largest_deviation(fit.program, controller.uncertainty, slope[:, 1:])
        fit.program.require(Cone.NONNEGATIVE, room)
    return float(constant + unit * fit.minimise(np.ones(1))[0])


def certify_cvar(controller: Controller, form: Form, risk: float, near: float) -> float:
    """Return a bound on the CVaR of a form for every ζ. It is expected to be `near` some value."""
    fit = _Fit(controller, 1)
    unit = form_size(fit.magnitudes, form, controller.system)
    cvar_below(fit.program, fit.envelopes, form, risk, fit.wanted * unit + np.full((1, 1), near))
    return float(near + unit * fit.minimise(np.ones(1))[0])
