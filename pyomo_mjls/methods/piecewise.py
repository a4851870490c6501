"""The worst mean of a form (a cost) that has both squares and maxima, which takes two methods.

Envelopes bound the mean of the maxima, by functions affine in the disturbance ξ that hold on every
mode path. A sweep, which is a recursion over time, bounds the mean of the *smooth* rest: the
squares and the linear terms. The exact sweep keeps its part as a function of ξ too, so the two are
maximised *jointly*. The stagewise sweep, which serves an uncertain chain and a disturbance that
reacts to the modes, gives only a number, so each part meets its own worst chain and disturbance,
*apart*. That is only sufficient.

`expand_*` states the cones of a design. Its `level` is a number or a Pyomo expression, and `bound`
is what that level is to meet. `worst_*` checks given gains, under which the mean of the smooth part
is e'Ve with e = (1, ξ). It searches for a bad ξ, and only if `thorough` does it solve for a
certificate, which is a proven upper bound.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.envelopes.check.certificates import certify_mean
from pyomo_mjls.methods.envelopes.check.costs import worst_mean_with_maxima
from pyomo_mjls.methods.envelopes.design.means import form_size, mean_of_maxima
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.methods.exact.check.expectations import average_form
from pyomo_mjls.methods.exact.design.quadratic import expand_quadratic
from pyomo_mjls.methods.stagewise.check.analysis import worst_average
from pyomo_mjls.methods.stagewise.design.expansions import expand_average
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Form
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.worst_case.result import WorstCase


def expand_jointly(policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray) -> Expansion:
    """State E[form] ≤ level, by the exact sweep. The level's bound only scales the cones."""
    envelopes = Envelopes.of(policy)
    program = envelopes.program()
    unit = form_size(policy.magnitudes, form, policy.system, bound)
    return expand_quadratic(
        policy, program, form, level, unit, maxima=partial(mean_of_maxima, program, envelopes, form)
    )


def expand_apart(policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray) -> Expansion:
    """State E[form] ≤ level, by the stagewise sweep."""
    envelopes = Envelopes.of(policy)
    program = envelopes.program()
    unit = form_size(policy.magnitudes, form, policy.system)
    mean, _ = mean_of_maxima(program, envelopes, form, unit)
    # The mean is a row over (1, ξ). Its worst case is its constant plus the support function.
    maxima = unit * (mean[:, 0] + largest_deviation(program, policy.uncertainty, mean[:, 1:]))
    return replace(expand_average(policy, form, level, bound, (program, maxima)), exact=False)


def worst_jointly(controller: Controller, form: Form, thorough: bool) -> WorstCase:
    """Return the largest E[form], with one certificate for both parts."""
    V = average_form(controller, form.split()[0])
    return worst_mean_with_maxima(
        controller, form, V, lambda: certify_mean(controller, form, V), thorough
    )


def worst_apart(controller: Controller, form: Form, thorough: bool) -> WorstCase:
    """Return the largest E[form], with the sum of a certificate for each part."""
    smooth, _ = form.split()
    V = average_form(controller, smooth)

    def certify() -> float:
        """Add the stagewise bound on the smooth part to the envelopes' bound on the maxima."""
        of_smooth = worst_average(controller, smooth, quick=False).certified
        return of_smooth + certify_mean(controller, form, 0 * V)  # a zero V leaves only the maxima

    return worst_mean_with_maxima(controller, form, V, certify, thorough)
