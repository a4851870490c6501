"""The mean of a form that has both squares and maxima, which takes two methods.

Envelopes bound the mean of the maxima, and a sweep that of the rest. The exact sweep keeps both as
functions of the disturbance ξ, so they are maximised *jointly*. The stagewise sweep gives only a
number, so each part meets its own worst chain and disturbance, *apart*. That is only sufficient.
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
    size = form_size(policy.magnitudes, form, policy.system, bound)
    maxima = partial(mean_of_maxima, program, envelopes, form)
    return expand_quadratic(policy, program, form, level, size, maxima=maxima)


def expand_apart(policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray) -> Expansion:
    """State E[form] ≤ level, by the stagewise sweep."""
    envelopes = Envelopes.of(policy)
    program = envelopes.program()
    unit = form_size(policy.magnitudes, form, policy.system)
    mean, _ = mean_of_maxima(program, envelopes, form, unit)
    maxima = unit * (mean[:, 0] + largest_deviation(program, policy.uncertainty, mean[:, 1:]))
    return replace(expand_average(policy, form, level, bound, (program, maxima)), exact=False)


def worst_jointly(controller: Controller, form: Form, thorough: bool) -> WorstCase:
    """Return the largest E[form], with one certificate for both parts."""
    smooth, _ = form.split()
    V = average_form(controller, smooth)
    certify = partial(certify_mean, controller, form, V)
    return worst_mean_with_maxima(controller, form, V, certify, thorough)


def worst_apart(controller: Controller, form: Form, thorough: bool) -> WorstCase:
    """Return the largest E[form], with the sum of a certificate for each part."""
    smooth, _ = form.split()
    V = average_form(controller, smooth)

    def certify() -> float:
        of_smooth = worst_average(controller, smooth, quick=False).certified
        return of_smooth + certify_mean(controller, form, 0 * V)

    return worst_mean_with_maxima(controller, form, V, certify, thorough)
