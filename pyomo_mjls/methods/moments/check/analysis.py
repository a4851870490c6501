"""The exact value of each quantity under a state feedback, as a `WorstCase`.

There is no ζ to choose, so what is certified is also what is attained. The moments come from
`control/state_feedback/propagation.py`. The argument `quick` changes nothing here.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control import StateFeedbackController
from pyomo_mjls.control.state_feedback.propagation import StageMoments
from pyomo_mjls.methods.moments.statement import by_step, within_steps
from pyomo_mjls.problem import Form, Piece, Signal
from pyomo_mjls.support.linalg import Array, as_unit
from pyomo_mjls.worst_case.result import WorstCase, WorstCovariance


def worst_mean_entries(
    controller: StateFeedbackController, signal: Signal, quick: bool
) -> list[WorstCase]:
    """Return the mean of each entry of a signal."""
    return [_exact(controller, mean) for mean in _means(controller, Readout.of(signal))]


def worst_average(controller: StateFeedbackController, form: Form, quick: bool) -> WorstCase:
    """Return E[form]."""
    squares, linear = Readout.of_form(form, controller.system)
    value = _means(controller, linear).sum()
    for t, rows, weights, counts in by_step(within_steps(squares, "each square of form")):
        stage = _stage(controller, t)
        means = stage.means @ weights.T + squares.offset[rows]  # (branches, rows)
        variances = np.sum(weights @ stage.covariances * weights, axis=2)
        value += stage.chances @ (counts.T[stage.modes] * (means**2 + variances)).sum(axis=1)
    return _exact(controller, value)


def worst_form_of_mean(controller: StateFeedbackController, piece: Piece, quick: bool) -> WorstCase:
    """Return form(E[w]), for a form of one piece."""
    squares, linear = (_means(controller, Readout.of(s)) for s in (piece.squares, piece.linear))
    return _exact(controller, squares @ squares + linear.sum())


def worst_covariance(
    controller: StateFeedbackController,
    signal: Signal,
    bound: Array,
    roots: Array | None,
    quick: bool,
) -> WorstCovariance:
    """Return the largest eigenvalue of Cov(signal) - bound, with each entry divided by its root."""
    *_, (t, _, weights, _) = by_step(within_steps(Readout.of(signal).together(), "signal"))
    covariance = _stage(controller, t).covariance(weights)
    if roots is None:
        roots = as_unit(np.sqrt(np.maximum(bound.diagonal(), covariance.diagonal()).clip(min=0)))
    excess = np.linalg.eigvalsh((covariance - bound) / np.outer(roots, roots))[-1]
    return WorstCovariance(excess, excess, controller.uncertainty.centre, 1.0, covariance)


def worst_quantile(
    controller: StateFeedbackController, signal: Signal, kappa: Array, quick: bool
) -> list[WorstCase]:
    """Return mean + κ·deviation for each entry of a signal."""
    quantiles = _means(controller, Readout.of(signal)) + kappa * deviations(controller, signal)
    return [_exact(controller, quantile) for quantile in quantiles]


def deviations(controller: StateFeedbackController, signal: Signal) -> Array:
    """Return the standard deviation of each entry. For ever, it is that over all steps together."""
    variances = np.zeros(signal.size)
    for t, rows, weights, _ in by_step(within_steps(Readout.of(signal), "each entry of signal")):
        variances[rows] = _stage(controller, t).covariance(weights, by_phase=False).diagonal()
    return np.sqrt(variances.clip(min=0))


def _means(controller: StateFeedbackController, readout: Readout) -> Array:
    """Return the mean of each row, which is zero in the modes in which it does not count."""
    means = np.zeros(len(readout))
    for t, rows, weights, counts in by_step(readout):
        stage = _stage(controller, t)
        values = stage.means @ weights.T + readout.offset[rows] * (readout.last[rows] == t)
        means[rows] += stage.chances @ (counts.T[stage.modes] * values)
    return means


def _stage(controller: StateFeedbackController, t: int) -> StageMoments:
    return controller.propagation.stages[controller.timeline.stage(t)]


def _exact(controller: StateFeedbackController, value: float) -> WorstCase:
    return WorstCase(value, value, controller.uncertainty.centre, 1.0)
