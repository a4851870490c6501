"""An upper bound on the mean of a form's maxima over the mode paths, for the design.

A form is a cost. On each edge of the scenario tree, its maxima lie below a *rule*: a function that
is linear in q = (1, ξ, p), with coefficients that are variables (see `rules/maxima.py`). The
uncertain vector is ζ = centre + basis ξ. A node holds only the last few modes, and p stands for the
earlier ones. The mean of the sum of the rules along a path comes from the backward recursion

    value(node) = Σ over its edges of probability · (rule(edge) + value(target)).

At the root no p is left, so the result is a row of coefficients on (1, ξ).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.methods.envelopes.design.rules.maxima import MaxArguments, bound_maxima
from pyomo_mjls.methods.envelopes.design.stacks import masked, variables
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.problem import Form, System
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Indices


def form_size(magnitudes: Magnitudes, form: Form, system: System, bound: Any = 0.0) -> float:
    """Return the rough size of a form's mean, maxima included, by which its cones are scaled.

    The `bound` that the mean is to meet is a hint.
    """
    squares, linear = Readout.of_form(form, system)
    size = magnitudes.of_form(squares, linear, np.asarray(bound))
    if not form.has_maxima:
        return size
    arguments = MaxArguments.of(form, system)
    # Each maximum counts once, with the share of the modes in which it applies.
    shares = arguments.counts.mean(axis=1) / np.bincount(arguments.group)[arguments.group]
    # If the rest of the form is constant, `size` is only a default.
    of_rest = size if len(squares) or linear.reads.any() else 0.0
    return float(of_rest + shares @ arguments.sizes(magnitudes))


def mean_of_maxima(
    program: Program, envelopes: Envelopes, form: Form, unit: float
) -> tuple[Affine, bool]:
    """Return a row over (1, ξ) above E[a form's maxima] / unit, and whether it is exact."""
    # `affine` has the rules. `excess` and `variance_term` bound what the noise adds to them.
    rules = bound_maxima(program, envelopes, form, unit)
    mean = mean_of_rules(program, envelopes, rules.affine, rules.excess)
    exact = rules.exact and envelopes.policy.system.chain.is_certain
    return mean + rules.variance_term @ np.eye(1, mean.shape[1]), exact


def mean_of_rules(program: Program, envelopes: Envelopes, *rules: dict[int, Affine]) -> Affine:
    """Return a row over (1, ξ) that is at least the mean of a sum of rules.

    Each of `rules` maps a time to a row over q for each of its edges. The bound holds for every
    chain that the uncertain transition probabilities allow. If ξ may react to the modes, the row is
    constant.
    """
    xi = envelopes.q.xi
    steps = 1 + max((t for part in rules for t in part), default=0)
    # A coordinate that reacts to θ_t is taken at its worst on each edge, before the mean over θ_t.
    # That alone would forget the set's limits on sums over time. So a Lagrange term μ'ξ is taken
    # off at the leaves and added again at the root, where it meets the whole set.
    seen = modes_seen(envelopes)
    mu = variables(program, seen[None] > 0)
    # The value of each leaf is -μ'ξ.
    value = np.ones((envelopes.layers[steps - 1].targets.max() + 1, 1)) @ (-1 * mu)
    for layer in reversed(envelopes.layers[:steps]):
        rows = total(
            [layer.from_targets(value), *(r[layer.time] for r in rules if layer.time in r)]
        )
        if (reacts := seen > layer.time).any():
            worst = largest_deviation(
                program, envelopes.policy.uncertainty, masked(rows, reacts)[:, xi]
            )
            rows = masked(rows, ~reacts) + worst @ np.eye(1, len(reacts))
        value = program.lift(layer.averaged(program, rows), eagerly=True)
    value = (value + mu)[:, : xi.stop]
    if not seen.any():
        return value
    worst = value[:, 0] + largest_deviation(program, envelopes.policy.uncertainty, value[:, xi])
    return worst @ np.eye(1, xi.stop)


def modes_seen(envelopes: Envelopes) -> Indices:
    """Return, for each coordinate of q, the number of first modes to which it may react.

    With a disturbance delay, d_t may depend on θ_0..θ_{t - delay}. The count is zero outside ξ.
    """
    plant = envelopes.policy.system
    seen = np.zeros(envelopes.q.width, np.intp)
    delay = envelopes.policy.disturbance_delay
    if delay is not None and plant.chain.n_modes > 1:
        for t in range(delay, plant.horizon):
            # The mask marks the coordinates, after the constant, that d_t reads.
            seen[1:][envelopes.q.zeta[plant.layout.d(t), 1:].any(axis=0)] = t - delay + 1
    return seen
