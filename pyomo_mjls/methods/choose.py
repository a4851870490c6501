"""The one place that chooses the method for each bounded quantity.

The *exact* method serves the paper's setting. The *stagewise* method bounds means and mean squares
by an inequality for each step, and also serves each `Option` beyond that setting. *Envelopes* are
affine bounds that hold on every mode path, and *invariant* sets hold for ever. *Cells* serve the
policies that have them. All these are for policies in purified outputs. A state feedback has the
method of *moments*.

Methods cooperate within one model: a policy may have its mean square bounded by the stagewise
method and its limits by envelopes. So the choice is made for each `Quantity`, from the table
`_METHODS` or `_BY_MOMENTS`. The design and the check use the same entry. An option that this entry
does not honour raises an error that names it.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods import piecewise
from pyomo_mjls.methods.cells.check import costs as cell_costs
from pyomo_mjls.methods.cells.check import entries as cell_entries
from pyomo_mjls.methods.cells.design import expansions as cells
from pyomo_mjls.methods.envelopes.check import costs as path_costs
from pyomo_mjls.methods.envelopes.check import entries as path_entries
from pyomo_mjls.methods.envelopes.design import cvar, limits
from pyomo_mjls.methods.exact.check import analysis as exact_means
from pyomo_mjls.methods.exact.check import variances as exact_variances
from pyomo_mjls.methods.exact.design import covariance, linear, quadratic
from pyomo_mjls.methods.invariant.check import entries as invariant_entries
from pyomo_mjls.methods.invariant.design import limits as invariant
from pyomo_mjls.methods.moments.check import analysis as moment_check
from pyomo_mjls.methods.moments.design import chances
from pyomo_mjls.methods.moments.design import expansions as moments
from pyomo_mjls.methods.options import (
    Option,
    Structure,
    is_stagewise,
    options_in_force,
    runs_for_ever,
)
from pyomo_mjls.methods.stagewise.check import analysis as stagewise_check
from pyomo_mjls.methods.stagewise.design import expansions as stagewise
from pyomo_mjls.policies.state_feedback.structure import StateFeedback
from pyomo_mjls.problem.chain.long_run import describe_average


class Quantity(enum.Enum):
    """What a specification bounds, for a signal y or a form f of the trajectory w."""

    MEAN = "E[y]"
    AVERAGE = "E[f(w)], for a quadratic f"
    PIECEWISE_AVERAGE = "E[f(w)], for an f with maxima"
    FORM_OF_MEAN = "f(E[w])"
    COVARIANCE = "Cov(y)"
    QUANTILE = "E[y] + κ·deviation(y)"
    PATH_MAXIMUM = "the largest y on any mode path"
    CVAR = "the mean of f(w) over its worst outcomes"


def _merges_in_cells(policy: PolicyStructure) -> bool:
    return policy.merges_in_cells and not runs_for_ever(policy)


def _refuse_unsettled_mean(policy: PolicyStructure) -> None:
    """Refuse a bound on a mean that has no limit as time goes on."""
    unsettling = {
        # These rows of the set's basis belong to d, and are zero if d is known.
        "a disturbance": policy.uncertainty.sparse_basis[policy.system.n_x :].data.any(),
        Option.RADIUS.value: not policy.system.chain.is_certain,
    }
    causes = [cause for cause, holds in unsettling.items() if holds]
    if runs_for_ever(policy) and causes:
        raise ValueError(
            f"With horizon=math.inf and {' and '.join(causes)}, a mean never settles, so "
            "RobustMeanBound has no long-run meaning. RobustAverageQuadratic bounds the long-run "
            "average of an entry, or of its square."
        )


@dataclass(frozen=True)
class Method:
    """One way to bound a quantity. All ways for one quantity take the same arguments.

    Attributes
    ----------
    expand
        The design: takes a class of policies, and returns cones that keep the quantity in bounds.
        Each file in ``specifications/`` shows the further arguments, where it makes the call.
    worst
        The check: takes a controller, and returns the quantity's worst case. ``analysis.py`` makes
        these calls.
    honours
        The options under which both are right. The others are refused.
    suits
        Whether to choose this way. The last way for a quantity suits every policy.
    refuse
        Raises if the quantity has no meaning under a policy.
    scope
        Words that begin the error about an option, where another way would have honoured it.
    tangent_points
        For a design that replaces a concave term by its tangent: takes a controller, and returns
        where that should touch. `expand` then takes such points as ``tangents``.
    """

    expand: Callable[..., Expansion]
    worst: Callable[..., Any]
    honours: tuple[Option, ...] = ()
    suits: Callable[[PolicyStructure], bool] = lambda _: True
    refuse: Callable[[Any], None] = lambda _: None
    scope: str = ""
    tangent_points: Callable[..., Any] | None = None


_FINITE = Option.DELAY, Option.RADIUS
_LONG_RUN = *_FINITE, Option.FOR_EVER
_ALL = *_LONG_RUN, Option.DISCOUNT

_METHODS = {
    Quantity.MEAN: [
        Method(
            stagewise.expand_mean_bound,
            stagewise_check.worst_mean_entries,
            _LONG_RUN,
            suits=is_stagewise,
            refuse=_refuse_unsettled_mean,
        ),
        Method(linear.expand_mean_bound, exact_means.worst_mean_entries),
    ],
    Quantity.AVERAGE: [
        Method(cells.expand_average, cell_costs.worst_average, _FINITE, suits=_merges_in_cells),
        Method(stagewise.expand_average, stagewise_check.worst_average, _ALL, suits=is_stagewise),
        Method(quadratic.expand_average, exact_means.worst_average),
    ],
    Quantity.PIECEWISE_AVERAGE: [
        Method(cells.expand_average, cell_costs.worst_with_maxima, _FINITE, suits=_merges_in_cells),
        Method(piecewise.expand_apart, piecewise.worst_apart, _FINITE, suits=is_stagewise),
        Method(piecewise.expand_jointly, piecewise.worst_jointly),
    ],
    Quantity.FORM_OF_MEAN: [Method(quadratic.expand_form_of_mean, exact_means.worst_form_of_mean)],
    Quantity.COVARIANCE: [
        Method(
            stagewise.expand_covariance,
            stagewise_check.worst_covariance,
            _LONG_RUN,
            suits=runs_for_ever,
        ),
        Method(
            covariance.expand_covariance,
            exact_variances.worst_covariance,
            scope="Over a finite horizon, ",
        ),
    ],
    Quantity.QUANTILE: [Method(linear.expand_chance, exact_variances.worst_quantile)],
    Quantity.PATH_MAXIMUM: [
        Method(invariant.expand_limits, invariant_entries.worst_entries, _ALL, suits=runs_for_ever),
        Method(cells.expand_limits, cell_entries.worst_entries, _FINITE, suits=_merges_in_cells),
        Method(limits.expand_limits, path_entries.worst_path_entries, _FINITE),
    ],
    Quantity.CVAR: [
        Method(cells.expand_cvar, cell_costs.worst_cvar, _FINITE, suits=_merges_in_cells),
        Method(cvar.expand_cvar, path_costs.worst_cvar, _FINITE),
    ],
}

_BY_MOMENTS = {
    Quantity.MEAN: Method(moments.expand_mean_bound, moment_check.worst_mean_entries),
    Quantity.AVERAGE: Method(moments.expand_average, moment_check.worst_average, _ALL),
    Quantity.FORM_OF_MEAN: Method(moments.expand_form_of_mean, moment_check.worst_form_of_mean),
    Quantity.COVARIANCE: Method(moments.expand_covariance, moment_check.worst_covariance),
    Quantity.QUANTILE: Method(
        chances.expand_chance, moment_check.worst_quantile, tangent_points=moment_check.deviations
    ),
}
"""For a state feedback. It has refused a delay and a radius when it was made."""

_REMEDIES = {
    Option.DELAY: "Leave that out, or use RobustAverageQuadratic or RobustMeanBound, which do.",
    Option.RADIUS: "Use chain.nominal, or RobustAverageQuadratic or RobustMeanBound, which do.",
    Option.FOR_EVER: (
        "Use a finite horizon, or bound a mean square with RobustAverageQuadratic, a variance with "
        "CovarianceBound, or every step with RobustBound."
    ),
    Option.DISCOUNT: (
        "Only RobustAverageQuadratic, for a linear or quadratic form, and RobustBound have a "
        "meaning then. Use those, or a finite horizon with the discount in the form."
    ),
}


def choose(policy: Structure, quantity: Quantity, what: str = "This specification") -> Method:
    """Return the first method that suits a policy or a controller.

    Raise if that method does not honour an option in force. `what` names the caller in the error.
    """
    if isinstance(policy, StateFeedback):
        if quantity not in _BY_MOMENTS:
            raise ValueError(
                f"{what} needs more than means and covariances, which are all that a "
                "StateFeedbackPolicy has. Use AffinePolicy, or bound a mean, a mean square or a "
                "chance."
            )
        method = _BY_MOMENTS[quantity]
        options = [] if policy.system.discount is None else [Option.DISCOUNT]
    else:
        method = next(method for method in _METHODS[quantity] if method.suits(policy))
        options = options_in_force(policy)
    for option in options:
        if option not in method.honours:
            raise ValueError(
                f"{method.scope}{what} does not take {option.value}. {_REMEDIES[option]}"
            )
    method.refuse(policy)
    return method


def has_chain_of_cones(policy: Structure) -> bool:
    """Say whether the cones follow each other step by step, which steers the choice of solver."""
    return isinstance(policy, StateFeedback) or is_stagewise(policy)


def coverage(policy: Structure) -> list[str]:
    """Return the line of a summary that says what a long-run average covers, if there is one."""
    plant = policy.system
    return [describe_average(plant.chain, plant.period)] if policy.timeline.forgets_start else []
