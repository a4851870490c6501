"""The specifications of a state feedback, as cones in its conditional moments.

The recursion of the moments is built once, among the policy's shared rows, and the covariances only
as far in time as some specification reads them. A *level* is the number or Pyomo expression that
the quantity must not pass, and a `bound` is what the level is to meet, which serves for scaling.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods.moments.design import inequalities
from pyomo_mjls.methods.moments.design.covariances import Covariances, require_stabilisable
from pyomo_mjls.methods.moments.design.inequalities import Levels
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.problem.reading.arrays import SymbolicArray


def expand_mean_bound(
    policy: StateFeedbackClass, signal: Signal, lower: Levels, upper: Levels, equal: Levels
) -> Expansion:
    """Keep entries of E[signal] above, below or at their levels."""
    means = moments_of(policy)
    inequalities.bound_means(means, signal, lower, upper, equal)
    return means.program.finish(exact=True)


def expand_average(
    policy: StateFeedbackClass, form: Form, level: Any, bound: SymbolicArray
) -> Expansion:
    """State E[form] ≤ level."""
    means = moments_of(policy, Readout.of_form(form, policy.system)[0])
    inequalities.bound_average(means, form, level, bound)
    return means.program.finish(exact=True)


def expand_form_of_mean(
    policy: StateFeedbackClass, form: Form, level: Any, bound: SymbolicArray
) -> Expansion:
    """State form(E[w]) ≤ level."""
    means = moments_of(policy)
    inequalities.bound_form_of_mean(means, form, level, bound)
    return means.program.finish(exact=True)


def expand_covariance(
    policy: StateFeedbackClass, signal: Signal, level: SymbolicArray, bound: SymbolicArray
) -> Expansion:
    """State Cov(signal) ⪯ level."""
    means = moments_of(policy, Readout.of(signal).together())
    inequalities.bound_covariance(means, signal, level, bound)
    return means.program.finish(exact=True)


def moments_of(policy: StateFeedbackClass, squared: Readout | None = None) -> Means:
    """Return a policy's moments on a new program, with the covariances that some rows need."""
    shared = policy.shared
    unknowns = policy.unknowns
    means = Means.unknown(policy.system, policy.steps, policy.magnitudes, shared.program, unknowns)

    def require_means() -> None:
        means.require_motion(unknowns, policy.uncertainty.centre)
        # Where no stable gain was found, the solver is to prove that there is none.
        for cycle in policy.unstable_steps().values():
            require_stabilisable(shared.program, cycle)

    shared.once(None, "means", require_means)
    covariances = Covariances(policy.estimated, unknowns)
    steps = policy.stages_behind(squared.steps) if squared is not None and len(squared) else 0
    for t, of_branches in enumerate(means.steps[:steps]):
        require = partial(covariances.require, shared.program, t, of_branches)
        shared.once(None, f"covariances {t}", require)
    return replace(means, program=shared.reserve(0), covariances=covariances)
