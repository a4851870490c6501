"""The mean of a sum of rules along the mode path, and so of a form's maxima."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.methods.envelopes.design.rules.maxima import Options, bound_maxima
from pyomo_mjls.methods.envelopes.design.stacks import kept, variables
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.problem import Form, System
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Indices


def form_size(magnitudes: Magnitudes, form: Form, system: System, bound: Any = 0.0) -> float:
    """Return the rough size of a form's mean, maxima included, given the bound to be met."""
    squares, linear = Readout.of_form(form, system)
    size = magnitudes.of_form(squares, linear, np.asarray(bound))
    if not form.has_maxima:
        return size
    options = Options.of(form, system)
    shares = options.counts.mean(axis=1) / np.bincount(options.group)[options.group]
    return float(
        size * bool(len(squares) or linear.reads.any()) + shares @ options.sizes(magnitudes)
    )


def mean_of_maxima(
    program: Program, envelopes: Envelopes, form: Form, unit: float
) -> tuple[Affine, bool]:
    """Bound the mean of a form's maxima, in some unit, as `mean_of_rules` does. Say if exactly."""
    rules = bound_maxima(program, envelopes, form, unit)
    mean = mean_of_rules(program, envelopes, rules.sure, rules.excess)
    exact = rules.exact and envelopes.policy.system.chain.is_certain
    return mean + rules.scatter @ np.eye(1, mean.shape[1]), exact


def mean_of_rules(program: Program, envelopes: Envelopes, *rules: Mapping[int, Affine]) -> Affine:
    """Return a row over (1, ξ) that is at least the mean of a sum of rules, given by time and edge.

    It holds for every chain within the radius. If ξ may react to the modes, it is a number.
    """
    uncertainty = envelopes.policy.uncertainty
    xi = envelopes.q.xi
    steps = 1 + max((t for part in rules for t in part), default=0)
    # A coordinate that reacts to θ_t is taken at its worst on each edge, before the mean over θ_t.
    # The price μ for it is paid back at the root, where the set's limits on sums still hold.
    seen = modes_seen(envelopes)
    price = variables(program, seen[None] > 0)
    value = np.ones((envelopes.layers[steps - 1].targets.max() + 1, 1)) @ (-1 * price)
    for layer in reversed(envelopes.layers[:steps]):
        rows = total([layer.pulled(value), *(r[layer.time] for r in rules if layer.time in r)])
        if (late := seen > layer.time).any():
            worst = largest_deviation(program, uncertainty, kept(rows, late)[:, xi])
            rows = kept(rows, ~late) + worst @ np.eye(1, len(late))
        value = program.lift(layer.averaged(program, rows), eagerly=True)
    value = (value + price)[:, : xi.stop]
    if not seen.any():
        return value
    worst = value[:, 0] + largest_deviation(program, uncertainty, value[:, xi])
    return worst @ np.eye(1, xi.stop)


def modes_seen(envelopes: Envelopes) -> Indices:
    """Return the number of first modes on which each coordinate of ξ in q may depend."""
    plant = envelopes.policy.system
    q = envelopes.q
    seen = np.zeros(q.width, np.intp)
    delay = envelopes.policy.disturbance_delay
    if delay is not None and plant.chain.n_modes > 1:
        for t in range(delay, plant.horizon):
            seen[1:][q.zeta[plant.layout.d(t), 1:].any(axis=0)] = t - delay + 1
    return seen
