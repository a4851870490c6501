"""Bounds on the mean and the CVaR of a piecewise-linear cost, over the branches of the cells.

A *branch* is a cell with the present mode. The cost is bounded by a sum of *stage costs*: one
number for each branch that a path takes, affine in the decision variables. These hold the nominal
part of the linear terms, and the maxima with their margins for the disturbance (see
`enclosure.py`). The response of the linear terms is left to the methods for policies without cells.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, total, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.cells.design.boxes import largest
from pyomo_mjls.methods.cells.design.enclosure import BranchRows, Enclosure
from pyomo_mjls.methods.envelopes.design.cvar import cvar_below
from pyomo_mjls.methods.envelopes.design.rules.maxima import MaxArguments, noise_scales
from pyomo_mjls.methods.envelopes.design.rules.noise import noisy_columns
from pyomo_mjls.methods.envelopes.design.stacks import scatter_add, take_rows, variables
from pyomo_mjls.problem import Form
from pyomo_mjls.support.linalg import Array, zero_if_cancelled

Stages = dict[int, Affine]
"""Stage costs: for some times, a column with an entry for each branch."""


def nominal_mean(enclosure: Enclosure, linear: Readout) -> Affine:
    """Return the mean of the sum of some rows' nominal parts: exact, or under a radius a bound.

    The mean cost to go is linear in x_{t+1}, with a *costate* that depends on θ_t alone. Each
    branch's offset is priced by that, and no box is needed.
    """
    chain = enclosure.policy.system.chain
    if not chain.is_certain:
        return worst_mean(enclosure, _linear_stages(enclosure, linear))
    boxes = enclosure.boxes
    n_x = enclosure.policy.system.n_x
    costate = np.zeros((chain.n_modes, n_x))
    stages = {}
    for t in reversed(range(linear.steps)):
        weights, constants = _step_terms(enclosure, linear, t)
        weights[:, 0, -n_x:] += costate
        followed = boxes.nominal.through_step(t, weights)
        stages[t] = boxes.beside_state(enclosure.program, t, followed) + constants
        costate = (chain.at(t - 1) if t else chain.initial[None]) @ followed.state[:, 0]
    return costate @ boxes.first_state(enclosure.program) + worst_mean(enclosure, stages)


def mean_of_maxima(enclosure: Enclosure, form: Form, unit: float) -> Affine:
    """Return a bound on the mean of a form's maxima, divided by a unit, for every ζ."""
    rules, excess, variance_term = _maxima_stages(enclosure, form, unit)
    return worst_mean(enclosure, rules, excess) + variance_term


def cvar_bound(enclosure: Enclosure, form: Form, risk: float, unit: float) -> Affine:
    """Return a bound on the CVaR of a piecewise-linear form, divided by a unit, for every ζ.

    Give each group of paths a number C that stands for its cost so far, with C = 0 at the start
    and C = τ at the end. On any path the sum X of the stage costs c then has

        (X - τ)⁺  ≤  Σ_t (C_t + c_t - C_{t+1})⁺,

    and the right side is again a sum of stage costs. So C need not cover a rare dear branch, which
    pays its overshoot instead. CVaR(X) is at most τ + E(X - τ)⁺ / risk. The response of the linear
    terms adds its own CVaR, which is subadditive.
    """
    program = enclosure.program
    linear = Readout.of_form(form, enclosure.policy.system)[1].divided_by(unit)
    rules, excess, variance_term = _maxima_stages(enclosure, form, unit)
    stages = _linear_stages(enclosure, linear)
    steps = 1 + max([*stages, *rules])
    so_far = Affine.zeros(1, 1)
    overshoots = {}
    for step in enclosure.folding.steps[:steps]:
        costs = [part[step.time] for part in (stages, rules) if step.time in part]
        reached = total([take_rows(so_far, step.sources), *costs])
        targets = step.targets if step.time < steps - 1 else 0 * step.targets
        so_far = program.variables(targets.max() + 1, 1)
        overshoots[step.time] = _positive_part(enclosure, reached - take_rows(so_far, targets))
    bound = so_far + (worst_mean(enclosure, overshoots, excess) + variance_term) * (1 / risk)

    if enclosure.envelopes is not None and linear.reads.any():
        of_response = program.variables(1, 1)
        cvar_below(program, enclosure.envelopes, form.slope(), risk, of_response * unit)
        bound += of_response
    return bound


def worst_mean(enclosure: Enclosure, *parts: Stages) -> Affine:
    """Return the mean of the sum of some stage costs, under the worst chain within the radius.

    With a radius this goes backward in time. Let r be the cost to go of the branches that can
    follow. By LP duality, its largest mean is the least, over τ, of

        τ + Σ lower (r - τ) + Σ (upper - lower) (r - τ)⁺.
    """
    folding = enclosure.folding
    chain = enclosure.policy.system.chain
    if chain.is_certain:
        means = [folding[t].chances[None] @ costs for part in parts for t, costs in part.items()]
        return total([Affine.zeros(1, 1), *means])

    program = enclosure.program
    last = max((t for part in parts for t in part), default=0)
    later = Affine.zeros(len(folding[last]), 1)
    for t in range(last, -1, -1):
        to_go = program.lift(total([later, *(p[t] for p in parts if t in p)]), eagerly=True)
        if t:
            entered, origins, branches, lower, upper = folding.transitions(chain, t)
            tau = program.variables(origins.max() + 1, 1)
            above = take_rows(to_go, branches) - take_rows(tau, origins)
            terms = above.scaled(lower) + _positive_part(enclosure, above).scaled(upper - lower)
            sums = scatter_add(terms, tau.shape[0], origins, np.arange(len(origins)))
            later = take_rows(tau + sums, entered)
    return folding[0].chances[None] @ to_go  # the distribution of θ_0 is certain


def _linear_stages(enclosure: Enclosure, linear: Readout) -> Stages:
    """Return stage costs whose sum on any path is at least that of some rows' nominal parts.

    The telescoping sum of R_{t+1} x_{t+1} - R_t x_t is added, where R_t x_t is the cost to go
    averaged over the modes. Only what the mode changes in that cost is then read from the boxes.
    """
    plant = enclosure.policy.system
    n_x = plant.n_x
    R = np.zeros(n_x)
    stages = {}
    for t in reversed(range(linear.steps)):
        step = enclosure.folding[t]
        weights, constants = _step_terms(enclosure, linear, t)
        weights[:, 0, -n_x:] += R
        on_state = enclosure.boxes.nominal.through_step(t, weights).state[:, 0]
        R = np.average(on_state[step.modes], axis=0, weights=step.chances) * (t > 0)
        own = weights[:, 0, :n_x]
        weights[:, 0, :n_x] = zero_if_cancelled(own - R, abs(own) + abs(R))
        stages[t] = enclosure.boxes.top(enclosure.program, t, weights) + constants
    return stages


def _step_terms(enclosure: Enclosure, linear: Readout, t: int) -> tuple[Array, Affine]:
    """Return what step t adds to the sum of some rows.

    That is its weights (modes, 1, entries) on (x_t, u_t, x_{t+1}), and each branch's constant.
    """
    weights, ends = linear.summed_terms(t, enclosure.policy.system.chain.n_modes)
    offsets = enclosure.program.known(linear.offset[ends.any(axis=0)])
    by_mode = (ends * linear.weights)[:, ends.any(axis=0)] @ offsets
    return weights, take_rows(by_mode, enclosure.folding[t].modes)


def _maxima_stages(enclosure: Enclosure, form: Form, unit: float) -> tuple[Stages, Stages, Affine]:
    """Return the rules of a form's maxima, their excess and its variance term, divided by a unit.

    A *rule* r is a number for each branch and maximum, above each argument μ that no noise reaches.
    A noisy argument adds its excess E(μ + noise - r)⁺, as in `envelopes/design/rules/maxima.py`.
    """
    rules: Stages = {}
    excess: Stages = {}
    variance_term = Affine.zeros(1, 1)
    if not form.has_maxima:
        return rules, excess, variance_term
    policy = enclosure.policy
    program = enclosure.program
    arguments = MaxArguments.of(form, policy.system)
    sizes = arguments.sizes(enclosure.magnitudes)
    # Each maximum is bounded in its own unit, and `shares` converts that to the common one.
    arguments = replace(arguments, readout=arguments.readout.divided_by(sizes))
    shares = sizes / unit
    noisy = abs(arguments.readout.matrix) @ noisy_columns(policy) > 0
    if noisy.any():
        pieces, scales, variances = noise_scales(program, policy.response(), arguments, noisy)
        variance_term = shares[None] @ variances

    for found in enclosure.upper_bounds(arguments.readout, arguments.counts):
        t, tops, branches, rows = found
        count = len(enclosure.folding[t])
        if (is_noisy := noisy[rows]).any():
            # A noisy argument may pass its rule by a free amount, for which the excess pays.
            passing = variables(program, is_noisy[:, None])
            tops -= passing
            scale = take_rows(scales, rows[is_noisy])
            chords = [a * passing[is_noisy, :] + b * scale for a, b in zip(*pieces, strict=True)]
            own = np.arange(is_noisy.sum())
            means = largest(program, vstack(chords), np.tile(own, len(chords)))
            excess[t] = scatter_add(means, count, branches[is_noisy], own, shares[rows[is_noisy]])
        rules[t] = summed_maxima(program, found._replace(column=tops), arguments, shares, count)
    return rules, excess, variance_term


def summed_maxima(
    program: Program, found: BranchRows, arguments: MaxArguments, shares: Array, n_branches: int
) -> Affine:
    """Return the sum of the maxima on each branch, given their arguments and each one's share."""
    keys = found.branches * len(shares) + arguments.group[found.rows]
    _, first, maximum = np.unique(keys, return_index=True, return_inverse=True)
    maxima = largest(program, found.column, maximum)
    weights = shares[found.rows[first]]
    return scatter_add(maxima, n_branches, found.branches[first], np.arange(len(first)), weights)


def _positive_part(enclosure: Enclosure, column: Affine) -> Affine:
    """Return a column of new variables that are at least max(column, 0)."""
    part = enclosure.program.variables(*column.shape)
    enclosure.program.require(Cone.NONNEGATIVE, vstack([part, part - column]))
    return part
