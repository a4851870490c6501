"""The inequality that each specification on means and covariances puts on conditional moments.

Each function adds cones to the program of some `Means`. A *level* is the number or Pyomo expression
that the quantity must stay within, and a *hint* is its bound, which serves only for scaling.

Nothing is lost if the means come with their covariances, and each square lies within one step.
Whatever else a square or a maximum would add within a branch is left out. By Jensen's inequality,
the cones then still hold for the moments of every policy that meets the specification.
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
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.moments.statement import by_step
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.scenario_tree.moments import chances_by_phase
from pyomo_mjls.support.linalg import Array

Levels = Mapping[int, Any]
"""The level of some entries of a signal, by their positions."""


def bound_means(means: Means, signal: Signal, lower: Levels, upper: Levels, equal: Levels) -> None:
    """Keep the means of a signal's entries above, below or at their levels."""
    for cone, below, above in (Cone.NONNEGATIVE, lower, upper), (Cone.ZERO, {}, equal):
        if below or above:
            readout, levels = scaled_limits(means, signal, below, above)
            means.program.require(cone, levels - means.overall(readout))


def bound_average(means: Means, form: Form, level: Any, hint: Any = 0.0) -> None:
    """State E[form] ≤ level. A mean square is that of the branches' means, plus a variance."""
    unit = form_size(means.magnitudes, form, means.system, hint)
    squares = Readout.of_form(form, means.system)[0].divided_by(np.sqrt(unit))
    stages = enumerate(stage_costs(means, form, unit))
    parts = [means.branches(t).chances[None] @ costs for t, costs in stages]
    parts += _summed_variances(means, squares)
    for t, column, branches, _ in means.of_rows(squares):
        rows = column.scaled(np.sqrt(means.branches(t).chances[branches]))
        parts.append(means.program.epigraph(Affine.zeros(1, 1), rows))
    keep_within(means, total(parts), level, unit)


def bound_form_of_mean(means: Means, form: Form, level: Any, hint: Any = 0.0) -> None:
    """State form(E[w]) ≤ level."""
    unit = form_size(means.magnitudes, form, means.system, hint)
    squares, linear = Readout.of_form(form, means.system)
    of_linear = np.ones((1, len(linear))) @ means.overall(linear.divided_by(unit))
    rows = means.overall(squares.divided_by(np.sqrt(unit)))
    keep_within(means, of_linear + means.program.epigraph(Affine.zeros(1, 1), rows), level, unit)


def bound_covariance(means: Means, signal: Signal, level: SymbolicArray, hint: Any) -> None:
    """State Cov(signal) ⪯ level: the covariance within the branches, plus that between them."""
    program = means.program
    readout = Readout.of(signal)
    sizes = means.magnitudes.deviations(readout, hint)
    readout = readout.divided_by(sizes).together()
    k = len(readout)
    allowed = program.known(level).scaled(1 / sizes, 1 / sizes)
    if means.covariances and not readout.spans_steps.any():
        *_, (t, _, weights, _) = by_step(readout)
        left, right = weights[np.indices((k, k)).reshape(2, -1, 1, 1)]  # all pairs of entries
        allowed -= means.covariances.products(t, left, right).reshaped(k)

    (found,) = means.of_rows(readout)
    values = found.column.reshaped(k)
    system = means.system
    (phases,) = chances_by_phase(system.chain, system.layout.timeline, [means.branches(found.time)])
    between = [_deviations(means, values, chances) for chances in phases]
    program.require_above_gram(allowed, vstack(between) * len(phases) ** -0.5)


def variances(means: Means, readout: Readout) -> Affine:
    """Return a column that is at least the variance of each row. Each lies within one step."""
    assert means.covariances is not None
    bounds = means.program.variables(len(readout), 1)
    readout = readout.without_offset()
    for (t, rows, weights, _), found in zip(by_step(readout), means.of_rows(readout), strict=True):
        within = means.covariances.products(t, weights[:, None, None], weights[:, None, None])
        between = _deviations(means, found.column.reshaped(len(rows)), means.branches(t).chances)
        for i, row in enumerate(rows):
            means.program.require_above_gram(bounds[row, :] - within[i, :], between[:, i])
    return bounds


def stage_costs(means: Means, form: Form, unit: float) -> list[Affine]:
    """Return, for each time, what each branch adds to a form's linear terms and maxima."""
    linear = Readout.of_form(form, means.system)[1].divided_by(unit)
    linear.layout.timeline.require_first_cycle(linear.steps)
    arguments = MaxArguments.of(form, means.system) if form.has_maxima else None
    offsets = means.program.known(linear.offset).scaled(linear.weights)
    steps = max(len(means.steps), linear.steps, arguments.readout.steps if arguments else 0)
    stages = []
    for t in range(steps):
        weights, ends = linear.summed_terms(t, means.system.chain.n_modes)
        constants = take_rows(ends * 1.0 @ offsets, means.branches(t).modes)
        stages.append(means.weighted(t, weights) + constants)
    if arguments:
        sizes = arguments.sizes(means.magnitudes)
        for found in means.of_rows(arguments.readout.divided_by(sizes), arguments.counts):
            count = len(means.branches(found.time))
            stages[found.time] += summed_maxima(
                means.program, found, arguments, sizes / unit, count
            )
    return stages


def scaled_limits(
    means: Means, signal: Signal, lower: Levels, upper: Levels
) -> tuple[Readout, Affine]:
    """Return rows of order one, and the levels that they must stay below."""
    readout, levels = upper_limits(means.program, signal, lower, upper)
    sizes = means.magnitudes.levels(readout)
    return readout.divided_by(sizes), levels.scaled(1 / sizes)


def keep_within(means: Means, value: Affine, level: Any, unit: float) -> None:
    """Keep unit · value within a level."""
    allowed = means.program.known(np.array([level], object)) * (1 / unit)
    means.program.require(Cone.NONNEGATIVE, allowed - value)


def _summed_variances(means: Means, squares: Readout) -> list[Affine]:
    """Return, by time, the variance within the branches, summed over the rows of that one step."""
    if means.covariances is None:
        return []
    sums = []
    for t, _, weights, counts in by_step(squares[~squares.spans_steps]):
        by_branch = counts.T[means.branches(t).modes, :, None] * weights
        sums.append(means.covariances.products(t, by_branch[None], by_branch[None]))
    return sums


def _deviations(means: Means, values: Affine, chances: Array) -> Affine:
    """Return rows whose Gram matrix is the covariance between the branches' rows of `values`."""
    mean = means.program.lift(chances[None] @ values, eagerly=True)
    return (values - np.ones((len(chances), 1)) @ mean).scaled(np.sqrt(chances))
