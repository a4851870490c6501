"""The inequality that each kind of specification implies for the conditional means.

Each function adds cones to the program of some `Means`. A *level* is the number or Pyomo expression
that a worst case must stay within. All rest on Jensen's inequality: a convex function of a
conditional mean is at most the conditional mean of that function.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, total, vstack
from pyomo_mjls.methods.cells.design.costs import summed_maxima
from pyomo_mjls.methods.envelopes.design.limits import upper_limits
from pyomo_mjls.methods.envelopes.design.means import form_size
from pyomo_mjls.methods.envelopes.design.rules.maxima import MaxArguments
from pyomo_mjls.methods.envelopes.design.stacks import take_rows
from pyomo_mjls.methods.relaxation.means import Means
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.support.linalg import Mask


def relax_limits(
    means: Means, signal: Signal, when: Mask, lower: Mapping[int, Any], upper: Mapping[int, Any]
) -> None:
    """Ask limits of the mean on each branch whose mode is among `when`, and not of each path."""
    readout, levels = _scaled_limits(means, signal, lower, upper)
    for found in means.of_rows(readout, np.tile(when, (len(readout), 1))):
        means.program.require(Cone.NONNEGATIVE, take_rows(levels, found.rows) - found.column)


def relax_mean_bound(
    means: Means, signal: Signal, lower: Mapping[int, Any], upper: Mapping[int, Any]
) -> None:
    """Keep the means of a signal's entries within levels. Nothing is lost."""
    readout, levels = _scaled_limits(means, signal, lower, upper)
    means.program.require(Cone.NONNEGATIVE, levels - means.overall(readout))


def relax_average(means: Means, form: Form, level: Any) -> None:
    """State E[form] ≤ level, with the squares and maxima taken of the means on each branch."""
    unit = form_size(means.magnitudes, form, means.system)
    squares = Readout.of_form(form, means.system)[0].divided_by(np.sqrt(unit))
    stages = zip(means.folding, stage_costs(means, form, unit), strict=True)
    parts = [step.chances[None] @ costs for step, costs in stages]
    for t, column, branches, _ in means.of_rows(squares):
        rows = column.scaled(np.sqrt(means.folding[t].chances[branches]))
        parts.append(means.program.epigraph(Affine.zeros(1, 1), rows))
    _below(means, total(parts), level, unit)


def relax_form_of_mean(means: Means, form: Form, level: Any) -> None:
    """State form(E[w]) ≤ level. Nothing is lost."""
    unit = form_size(means.magnitudes, form, means.system)
    squares, linear = Readout.of_form(form, means.system)
    of_linear = np.ones((1, len(linear))) @ means.overall(linear.divided_by(unit))
    rows = means.overall(squares.divided_by(np.sqrt(unit)))
    _below(means, of_linear + means.program.epigraph(Affine.zeros(1, 1), rows), level, unit)


def relax_cvar(means: Means, form: Form, risk: float, level: Any) -> None:
    """State CVaR ≤ level for the mean of the cost on each last branch, whose tail is thinner."""
    program = means.program
    unit = form_size(means.magnitudes, form, means.system) / means.system.horizon**0.5
    cost = costs_so_far(means, form, unit)[-1]
    tau = program.variables(1, 1)
    excess = program.variables(*cost.shape)
    program.require(Cone.NONNEGATIVE, vstack([excess, excess - cost + np.ones(cost.shape) @ tau]))
    _below(means, tau + means.folding[-1].chances[None] / risk @ excess, level, unit)


def relax_covariance(means: Means, signal: Signal, level: SymbolicArray, hint: Any) -> None:
    """Keep the covariance between the branches' means below a matrix. `hint` is for scaling."""
    program = means.program
    readout = Readout.of(signal)
    sizes = means.magnitudes.deviations(readout, hint)
    (found,) = means.of_rows(readout.divided_by(sizes).together())
    chances = means.folding[found.time].chances
    values = found.column.reshaped(len(readout))
    mean = program.lift(chances[None] @ values, eagerly=True)
    deviations = (values - np.ones((len(chances), 1)) @ mean).scaled(np.sqrt(chances))
    program.require_above_gram(program.known(level).scaled(1 / sizes, 1 / sizes), deviations)


def stage_costs(means: Means, form: Form, unit: float) -> list[Affine]:
    """Return, for each time, what each branch adds to a form's linear terms and maxima."""
    linear = Readout.of_form(form, means.system)[1].divided_by(unit)
    offsets = means.program.known(linear.offset).scaled(linear.weights)
    stages = []
    for step in means.folding:
        weights, ends = linear.summed_terms(step.time, means.system.chain.n_modes)
        constants = take_rows(ends * 1.0 @ offsets, step.modes)
        stages.append(means.weighted(step.time, weights) + constants)
    if form.has_maxima:
        arguments = MaxArguments.of(form, means.system)
        sizes = arguments.sizes(means.magnitudes)
        for found in means.of_rows(arguments.readout.divided_by(sizes), arguments.counts):
            count = len(means.folding[found.time])
            stages[found.time] += summed_maxima(
                means.program, found, arguments, sizes / unit, count
            )
    return stages


def costs_so_far(means: Means, form: Form, unit: float) -> list[Affine]:
    """Return, for each time and branch, the mean sum of the `stage_costs` up to that step."""
    sums = [Affine.zeros(1, 1)]
    for step, costs in zip(means.folding, stage_costs(means, form, unit), strict=True):
        sums.append(means.program.lift((sums[-1].T @ step.mixing.T).T + costs, eagerly=True))
    return sums[1:]


def _scaled_limits(
    means: Means, signal: Signal, lower: Mapping[int, Any], upper: Mapping[int, Any]
) -> tuple[Readout, Affine]:
    """Return rows of order one, and the levels that they must stay below."""
    readout, levels = upper_limits(means.program, signal, lower, upper)
    sizes = means.magnitudes.levels(readout)
    return readout.divided_by(sizes), levels.scaled(1 / sizes)


def _below(means: Means, value: Affine, level: Any, unit: float) -> None:
    """Keep unit · value within a level."""
    allowed = means.program.known(np.array([level], object)) * (1 / unit)
    means.program.require(Cone.NONNEGATIVE, allowed - value)
