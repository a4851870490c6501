"""What limits on every path, and a CVaR, imply for the conditional means.

Each function adds cones to the program of some `Means`. A *level* is the number or Pyomo expression
that a worst case must stay within. Both rest on Jensen's inequality: a convex function of a
conditional mean is at most the conditional mean of that function. The other specifications are in
`methods/moments/design/inequalities.py`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.methods.envelopes.design.means import form_size
from pyomo_mjls.methods.envelopes.design.stacks import take_rows
from pyomo_mjls.methods.moments.design.inequalities import keep_within, scaled_limits, stage_costs
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.moments.statement import beyond_first_cycle
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.support.linalg import Mask


def relax_limits(
    means: Means, signal: Signal, when: Mask, lower: Mapping[int, Any], upper: Mapping[int, Any]
) -> None:
    """Ask limits of the mean on each branch whose mode is among `when`, and not of each path.

    A branch that the long run never takes has no mean. Nor has a row `beyond_first_cycle`.
    """
    readout, levels = scaled_limits(means, signal, lower, upper)
    kept = np.flatnonzero(~beyond_first_cycle(readout))
    for found in means.of_rows(readout[kept], np.tile(when, (len(kept), 1))):
        slack = take_rows(levels, kept[found.rows]) - found.column
        is_taken = means.branches(found.time).chances[found.branches] > 0
        means.program.require(Cone.NONNEGATIVE, slack[is_taken, :])


def relax_cvar(means: Means, form: Form, risk: float, level: Any) -> None:
    """State CVaR ≤ level for the mean of the cost on each last branch, whose tail is thinner."""
    program = means.program
    unit = form_size(means.magnitudes, form, means.system) / means.system.horizon**0.5
    cost = costs_so_far(means, form, unit)[-1]
    tau = program.variables(1, 1)
    excess = program.variables(*cost.shape)
    program.require(Cone.NONNEGATIVE, vstack([excess, excess - cost + np.ones(cost.shape) @ tau]))
    keep_within(means, tau + means.folding[-1].chances[None] / risk @ excess, level, unit)


def costs_so_far(means: Means, form: Form, unit: float) -> list[Affine]:
    """Return, for each time and branch, the mean sum of the `stage_costs` up to that step."""
    sums = [Affine.zeros(1, 1)]
    for step, costs in zip(means.folding, stage_costs(means, form, unit), strict=True):
        sums.append(means.program.lift((sums[-1].T @ step.mixing.T).T + costs, eagerly=True))
    return sums[1:]
