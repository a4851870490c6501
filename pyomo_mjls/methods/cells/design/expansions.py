"""The cones of limits, means and CVaR, for a class of policies with cells.

A *level* is the number or Pyomo expression that a worst case must stay within. A `bound` is what
the level is to meet, and serves only to scale the cones.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods.cells.design.costs import cvar_bound, mean_of_maxima, nominal_mean
from pyomo_mjls.methods.cells.design.enclosure import Enclosure, tail_rows
from pyomo_mjls.methods.envelopes.design.limits import upper_limits
from pyomo_mjls.methods.envelopes.design.means import form_size
from pyomo_mjls.methods.envelopes.design.stacks import take_rows
from pyomo_mjls.methods.exact.design.quadratic import expand_quadratic
from pyomo_mjls.methods.options import is_stagewise
from pyomo_mjls.methods.stagewise.design import expansions as stagewise
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Form, Signal
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.support.linalg import Mask


def expand_limits(
    policy: PolicyClass,
    signal: Signal,
    when: Mask,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
) -> Expansion:
    """Keep entries of a signal within levels, on every path whose last mode is among `when`.

    That is exact only for limits that read the offsets alone.
    """
    enclosure = _enclosure(policy)
    program = enclosure.program
    readout, levels = upper_limits(program, signal, lower, upper)
    sizes = policy.magnitudes.levels(readout)  # typical sizes, unrelated to the limits' levels
    levels = levels.scaled(1 / sizes)
    counts = np.tile(when, (len(readout), 1))
    for bounds in enclosure.upper_bounds(readout.divided_by(sizes), counts):
        program.require(Cone.NONNEGATIVE, take_rows(levels, bounds.rows) - bounds.column)
    reads_state = readout.matrix[:, : policy.system.layout.u(0).start].nnz > 0
    has_feedback = policy.has_response or policy.stated_copy.feedback.any()
    spans_steps = (readout.first < readout.last).any()
    return program.finish(exact=not (reads_state or has_feedback or spans_steps))


def expand_average(policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray) -> Expansion:
    """State E[form] ≤ level for every ζ and chain.

    The maxima are bounded on the boxes. With squares, the rest takes a sweep over the tree of the
    cells. Without, the nominal mean is a sum over the branches, and only the response is swept.
    """
    enclosure = _enclosure(policy)
    program = enclosure.program
    squares, linear = Readout.of_form(form, policy.system)
    unit = form_size(policy.magnitudes, form, policy.system, bound)
    known = mean_of_maxima(enclosure, form, unit) * unit
    exact = not form.has_maxima
    if not len(squares):
        known += nominal_mean(enclosure, linear.divided_by(unit)) * unit
        exact &= policy.system.chain.is_certain
        if not (policy.has_response and linear.reads.any()):
            return _below(enclosure, known * (1 / unit), level, unit, exact=exact)
        policy = policy.response()
        form = form.slope()

    if is_stagewise(policy):
        expansion = stagewise.expand_average(policy, form, level, bound, (program, known))
    else:
        constant = known @ np.eye(1, 1 + policy.uncertainty.size)  # as a row over (1, ξ)
        expansion = expand_quadratic(
            policy, program, form, level, unit, maxima=lambda share: (constant * (1 / share), True)
        )
    return replace(expansion, exact=expansion.exact and exact)


def expand_cvar(policy: PolicyClass, form: Form, risk: float, level: Any) -> Expansion:
    """State CVaR(form) ≤ level for every ζ and chain. That is only sufficient."""
    enclosure = _enclosure(policy, tail_rows(policy, form))
    unit = form_size(policy.magnitudes, form, policy.system) / policy.system.horizon**0.5
    return _below(enclosure, cvar_bound(enclosure, form, risk, unit), level, unit, exact=False)


def _enclosure(policy: PolicyClass, of_tail: Readout | None = None) -> Enclosure:
    return Enclosure(policy, policy.shared, policy.magnitudes, policy.max_size, of_tail)


def _below(
    enclosure: Enclosure, worst: Affine, level: Any, unit: float, *, exact: bool
) -> Expansion:
    """Return the cones, with a last one that keeps unit · worst within a level."""
    program = enclosure.program
    program.require(Cone.NONNEGATIVE, program.known(np.array([level], object)) * (1 / unit) - worst)
    return program.finish(exact=exact)
