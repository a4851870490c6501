"""An upper bound on the conditional value at risk of a piecewise-linear cost X, as cones.

    CVaR(X) = min over τ of τ + E(X - τ)⁺ / risk

The mean is over the mode paths and the noise, and the bound holds for every disturbance ζ. The
paths form a scenario tree, which is folded: those with the same last few modes merge in one node. X
is first bounded by a sum of *rows*, one for each edge of the path. A row is a linear function of
q = (1, ξ, p), where ζ = centre + basis ξ, and p stands for the modes that a node has forgotten.

While no paths merge, the formula above is stated as it is. Where they do, we use that CVaR is
subadditive and below the entropic value at risk of Ahmadi-Javid: for any z > 0 and any split
X ≤ Y + B with B ≥ 0,

    CVaR(X)  ≤  z log(E exp(Y / z) / risk) + E B / risk.

Both means follow from recursions on the folded tree. The first term suits many small costs, and at
the best z never exceeds the worst case. The second suits rare large ones. With exp replaced by its
chords, all of it is linear. Noise in the linear part of X adds a multiple of its root mean square,
again by subadditivity.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.methods.envelopes.design.means import form_size, mean_of_rules, modes_seen
from pyomo_mjls.methods.envelopes.design.rules.maxima import bound_maxima
from pyomo_mjls.methods.envelopes.design.rules.noise import NoiseResponse, noisy_columns
from pyomo_mjls.methods.envelopes.design.rules.tails import Family, exponential, noise_factor
from pyomo_mjls.methods.envelopes.design.stacks import (
    take_rows,
    upper_bound_template,
    variables,
)
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Form
from pyomo_mjls.support.linalg import Array, Indices

Stages = dict[int, Affine]
"""Stage costs: for some times, a row over q for each edge."""


def expand_cvar(policy: PolicyClass, form: Form, risk: float, level: Any) -> Expansion:
    """State CVaR(form) ≤ level for every ζ. The level is a number or a Pyomo expression."""
    envelopes = Envelopes.of(policy)
    program = envelopes.program()
    exact = cvar_below(program, envelopes, form, risk, program.known(np.array([level], object)))
    return program.finish(exact=exact)


def cvar_below(
    program: Program, envelopes: Envelopes, form: Form, risk: float, level: Affine
) -> bool:
    """Keep the CVaR of a piecewise-linear form below a level for every ζ. Say if that is exact."""
    policy = envelopes.policy
    # The unit lies between the size of one step's cost and that of all N steps.
    unit = form_size(envelopes.magnitudes, form, policy.system) / policy.system.horizon**0.5
    linear = Readout.of_form(form, policy.system)[1].divided_by(unit)  # the form's linear terms
    # `rules.affine` has rows that lie above the form's maxima, apart from the noise in those.
    rules = bound_maxima(program, envelopes, form, unit)
    steps = max(linear.steps, 1 + max(rules.affine, default=0))
    stages = _linear_stages(program, envelopes, linear, steps)
    stages.update({t: stages[t] + rows for t, rows in rules.affine.items()})

    is_tree = steps <= envelopes.unmerged  # no paths merge within these steps
    # Either way, CVaR ≤ base + E[excess] / risk. What noise adds to the maxima is excess too.
    base, excess = (_on_tree if is_tree else _entropic)(program, envelopes, stages, risk)
    mean_excess = mean_of_rules(program, envelopes, excess, rules.excess)
    row = base[:, : mean_excess.shape[1]] + mean_excess * (1 / risk)  # over (1, ξ)
    worst = row[:, 0] + largest_deviation(program, policy.uncertainty, row[:, 1:])
    worst += rules.variance_term * (1 / risk)

    is_single = policy.tree.is_single_path(steps)
    reads_xi = policy.uncertainty.size and any(s.used_columns()[1:].any() for s in stages.values())
    # With several paths, an excess that is affine in ξ is only a bound.
    exact = rules.exact and is_tree and (is_single or not reads_xi)
    if (abs(linear.matrix) @ noisy_columns(policy)).any():  # noise reaches the linear part
        response = NoiseResponse(policy)
        whole = _SummedReadout.summing(linear)
        family = response.family(whole)
        worst += noise_factor(risk, family) * response.deviations(program, whole)
        exact &= is_single and family is Family.NORMAL
    program.require(Cone.NONNEGATIVE, level * (1 / unit) - worst)
    return bool(exact and policy.system.chain.is_certain)


def _linear_stages(program: Program, envelopes: Envelopes, linear: Readout, steps: int) -> Stages:
    """Return rows for the edges, whose sum along any path is at least the cost's linear part.

    A telescoping sum R_{t+1} x_{t+1} - R_t x_t is added, where R_t x_t is the mean cost to go under
    the fixed feedback F, given the last mode. What is left of the weight on x_t is only what the
    mode changes in that cost. Only that remainder needs the envelopes, the upper and lower bounds
    on x_t, so they lose little.
    """
    plant = envelopes.policy.system
    stages = {}
    m = plant.chain.n_modes
    n_x = plant.n_x
    F = envelopes.policy.stated_copy.feedback
    offsets = program.known(linear.offset).scaled(linear.weights)
    R = np.zeros((m, n_x))
    for layer in reversed(envelopes.layers[:steps]):
        t = layer.time
        weights, ends = linear.summed_terms(t, m)
        weights[:, 0, -n_x:] += R
        # The weight on x_t, with u_t = F x_t and x_{t+1} = (A + BF) x_t.
        on_x = weights @ np.concatenate(
            [np.tile(np.eye(n_x), (m, 1, 1)), F[t], envelopes.closed_loop[t]], 1
        )
        R = plant.chain.at(t - 1) @ on_x[:, 0]  # R_t, with a row for each value of θ_{t-1}
        weights = weights[layer.modes]
        if t:
            weights[:, 0, :n_x] -= R[[edge.source.history[-1] for edge in layer.edges]]
        constant = (ends[layer.modes] * 1.0 @ offsets) @ np.eye(1, envelopes.q.width)
        stages[t] = envelopes.bound(program, t, weights) + constant
    return stages


def _on_tree(
    program: Program, envelopes: Envelopes, stages: Stages, risk: float
) -> tuple[Affine, Stages]:
    """Return τ, and rows above (X - τ)⁺ on the edges of the last step, if no paths merge."""
    cost = Affine.zeros(1, envelopes.q.width)
    for layer in envelopes.layers[: len(stages)]:
        on_edges = program.lift(take_rows(cost, layer.sources) + stages[layer.time], eagerly=True)
        # Each node of the next time takes the cost so far from the one edge that enters it.
        cost = take_rows(on_edges, np.unique(layer.targets, return_index=True)[1])
    if len(layer.edges) == 1:
        # On a single path, the CVaR is the cost itself.
        return on_edges, {}
    # τ is chosen for each ξ, so it may be affine in the coordinates of ξ that do not react to the
    # modes. `follows` marks those and the constant.
    follows = (on_edges.used_columns() & (modes_seen(envelopes) == 0)) | layer.constant
    follows[envelopes.q.xi.stop :] = False
    tau = variables(program, follows[None])
    above = on_edges - take_rows(tau, np.zeros_like(layer.sources))  # the same τ on every edge
    return tau, {layer.time: layer.positive_part(program, above)}


def _entropic(
    program: Program, envelopes: Envelopes, stages: Stages, risk: float
) -> tuple[Affine, Stages]:
    """Return a row over q above z log(E exp(Y / z) / risk), and the B of each edge.

    Each node has a row `value` that is at least z log E exp(Y to come / z). Let g be the largest,
    over q, of an edge's row plus its target's value less its source's. Then it suffices that
    E exp((g - B) / z) ≤ 1 over the edges of each node. With a variable y ≥ z exp((g - B) / z) for
    each edge, by chords, that is E y ≤ z.
    """
    slopes, heights, limit = exponential()
    one = np.eye(1, envelopes.q.width)
    z = program.variables(1, 1)
    program.require(Cone.NONNEGATIVE, z)
    rare = {}
    value = Affine.zeros(envelopes.layers[len(stages) - 1].targets.max() + 1, one.size)
    for layer in reversed(envelopes.layers[: len(stages)]):
        rows = stages[layer.time] + layer.from_targets(value)
        # The value has new variables where a node's edges differ, and else is their common row.
        value, has_variables = upper_bound_template(
            rows, layer.sources, layer.constant, partial(variables, program)
        )
        gap = layer.largest(
            program, rows - take_rows(value, layer.sources), np.arange(len(layer.edges))
        )
        value = program.lift(value, eagerly=True)
        # A node whose edges all have the same row needs no inequality.
        branches = has_variables[layer.sources, None]
        B = variables(program, branches)
        y = variables(program, branches)
        scale = branches * 1.0 @ z  # z on each edge that needs an inequality, and else 0
        gap = program.lift(gap - B, eagerly=True)
        # y ≥ a (g - B) + b z for each chord, scaled. They lie above exp only up to the limit.
        chords = [
            (y - a * gap - b * scale) * (1 / max(a, 1))
            for a, b in zip(slopes, heights, strict=True)
        ]
        mean = layer.averaged(program, y @ one)[:, 0]
        program.require(
            Cone.NONNEGATIVE,
            vstack([B, limit * scale - gap, *chords, has_variables[:, None] * 1.0 @ z - mean]),
        )
        rare[layer.time] = B @ one
    return value + np.log(1 / risk) * z @ one, rare


@dataclass(frozen=True, eq=False)
class _SummedReadout(Readout):
    """The sum of some linear functions of the trajectory, which may count in different modes."""

    parts: Any = None

    @classmethod
    def summing(cls, parts: Readout) -> _SummedReadout:
        """Return the sum of the rows of a readout, without its offsets."""
        return cls(
            parts.layout,
            matrix=sparse.csr_array((1, parts.layout.width)),  # `terms` reads the parts instead
            offset=np.zeros(1),
            weights=np.ones(1),
            first=np.array([0]),
            last=np.array([parts.steps - 1]),
            mode=np.array([-1]),  # any mode
            parts=parts,
        )

    def terms(self, t: int, mode: int) -> tuple[Indices, Array]:
        """Return the one row, and its weights on (x_t, u_t, x_{t+1})."""
        return np.zeros(1, np.intp), self.parts.terms(t, mode)[1].sum(axis=0, keepdims=True)
