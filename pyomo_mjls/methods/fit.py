"""A conic solve that finds the least bound which a design's inequalities give for fixed gains.

Where the mode paths are too many to list, a check states those inequalities once more, with the
gains as numbers. Any point that meets them is a certificate. It holds to the accuracy of the solve,
whose residual is checked, and added to the bound once for each step.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Membership
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.shared import SharedRows
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.tolerances import ENVELOPE_RESIDUAL
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Array


class Fit:
    """The setting of such a solve, with `count` variables that give the bounds.

    These are the column `bounds`. They are the variables 1..count, which in a design are the gains.
    """

    def __init__(self, controller: Controller, count: int) -> None:
        self.shared = SharedRows(count)
        self.magnitudes = Magnitudes(controller.system, controller.uncertainty, float)
        self.bounds = Affine.of(1.0, 1 + np.arange(count)[:, None])
        self._horizon = controller.system.horizon

    def minimise(self, program: Program, costs: Array) -> Array:
        """Return the `bounds` that minimise costs'bounds, or infinities if the fit fails."""
        bounds, residual = self.solve(program, costs)
        if bounds is None or not residual <= ENVELOPE_RESIDUAL:
            return np.full(len(costs), np.inf)
        # Any point that meets the rows is a certificate, whether or not it is the best.
        return bounds + residual * self._horizon

    def solve(self, program: Program, costs: Array) -> tuple[Array | None, float]:
        """Return the solver's `bounds`, if it has any, and their distance from the cones."""
        expansions = [program.finish(exact=True), *self.shared.take()]
        # Join the parts into one problem: the shared variables first, then each part's own.
        starts = np.cumsum([self.shared.count, *(part.n_auxiliary for part in expansions)])
        memberships = []
        for part, start in zip(expansions, starts, strict=False):
            # `gains` lists the bounds and shared variables that the part reads.
            columns = np.append(part.gains, start + np.arange(part.n_auxiliary))
            placing = sparse.eye_array(starts[-1], format="csr")[columns]
            memberships += [
                Membership(m.cone, m.matrix @ placing, m.offset) for m in part.memberships
            ]
        problem = ConicProblem.of(np.pad(costs, (0, starts[-1] - len(costs))), memberships)
        if (x := solve_conic(problem).x) is None:
            return None, np.inf
        slack = problem.A @ x + problem.b
        return x[: len(costs)], float(abs(slack - project(problem.cones, slack)).max(initial=0.0))
