"""The conditional value at risk: CVaR(X) = min over τ of τ + E(X - τ)⁺ / risk.

The cost is first bounded by a sum of rows over q, one for each edge of the path. While no paths
merge, the formula is then written out. Where they do, we use that CVaR is subadditive and below
the entropic value at risk of Ahmadi-Javid: for any z > 0 and any split X ≤ Y + B with B ≥ 0,

    CVaR(X)  ≤  z log(E exp(Y / z) / risk) + E B / risk.

Both means factor along the folded tree. The first term suits many small steps, and never passes the
worst case. The second suits rare large ones. With chords for exp, all of it is linear.
"""

from __future__ import annotations

from collections.abc import Mapping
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
from pyomo_mjls.methods.envelopes.design.rules.tails import exponential, noise_factor
from pyomo_mjls.methods.envelopes.design.stacks import candidate, pattern, taken, variables
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Form
from pyomo_mjls.support.linalg import Array, Indices

Stages = Mapping[int, Affine]
"""For some times, a row over q for each edge."""


def expand_cvar(policy: PolicyClass, form: Form, risk: float, level: Any) -> Expansion:
    """State CVaR(form) ≤ level for every ζ."""
    envelopes = Envelopes.of(policy)
    program = envelopes.program()
    column = program.known(np.array([level], object))
    return program.finish(exact=cvar_below(program, envelopes, form, risk, column))


def cvar_below(
    program: Program, envelopes: Envelopes, form: Form, risk: float, level: Affine
) -> bool:
    """Keep the CVaR of a piecewise-linear form below a level for every ζ. Say if that is exact."""
    policy = envelopes.policy
    unit = form_size(envelopes.magnitudes, form, policy.system) / policy.system.horizon**0.5
    linear = Readout.of_form(form, policy.system)[1].divided_by(unit)
    rules = bound_maxima(program, envelopes, form, unit)
    steps = max(linear.steps, 1 + max(rules.sure, default=0))
    stages = _linear_stages(program, envelopes, linear, steps)
    stages.update({t: stages[t] + rows for t, rows in rules.sure.items()})

    is_tree = steps <= envelopes.unmerged
    base, excess = (_on_tree if is_tree else _entropic)(program, envelopes, stages, risk)
    beyond = mean_of_rules(program, envelopes, excess, rules.excess)
    row = base[:, : beyond.shape[1]] + beyond * (1 / risk)
    worst = row[:, 0] + largest_deviation(program, policy.uncertainty, row[:, 1:])
    worst += rules.scatter * (1 / risk)

    is_single = policy.tree.is_single_path(steps)
    reads_xi = policy.uncertainty.size and any(s.used_columns()[1:].any() for s in stages.values())
    exact = rules.exact and is_tree and (is_single or not reads_xi)
    if (abs(linear.matrix) @ noisy_columns(policy)).any():
        response = NoiseResponse(policy)
        whole = _Total.summing(linear)
        worst += noise_factor(risk, normal=response.is_normal(whole)) * response.deviations(
            program, whole
        )
        exact &= is_single
    program.require(Cone.NONNEGATIVE, level * (1 / unit) - worst)
    return bool(exact and policy.system.chain.is_certain)


def _linear_stages(
    program: Program, envelopes: Envelopes, linear: Readout, steps: int
) -> dict[int, Affine]:
    """Return rows for the edges, whose sum along any path is at least that of the linear rows.

    Each edge pays at once the mean cost R x that its next state will bring, and gets back that of
    its own state. So an envelope bounds only what the mode changes in that cost.
    """
    plant = envelopes.policy.system
    stages = {}
    width = envelopes.q.width
    m = plant.chain.n_modes
    n_x = plant.n_x
    F = envelopes.policy.stated_copy.feedback
    offsets = program.known(linear.offset).scaled(linear.weights)
    R = np.zeros((m, n_x))
    for layer in reversed(envelopes.layers[:steps]):
        t = layer.time
        weights = np.zeros((m, 1, 2 * n_x + plant.n_u))
        ends = np.zeros((m, len(linear)))
        for mode in range(m):
            rows, terms = linear.terms(t, mode)
            weights[mode] = terms.sum(axis=0)
            ends[mode, rows] = linear.last[rows] == t
        weights[:, 0, -n_x:] += R
        on_x = weights @ np.concatenate(
            [np.tile(np.eye(n_x), (m, 1, 1)), F[t], envelopes.closed_loop[t]], 1
        )
        R = plant.chain.at(t - 1) @ on_x[:, 0]
        weights = weights[layer.modes]
        if t:
            weights[:, 0, :n_x] -= R[[edge.source.history[-1] for edge in layer.edges]]
        constant = (ends[layer.modes] @ offsets) @ np.eye(1, width)
        stages[t] = envelopes.bound(program, t, weights) + constant
    return stages


def _on_tree(
    program: Program, envelopes: Envelopes, stages: Stages, risk: float
) -> tuple[Affine, Stages]:
    """Return τ, and rules above (cost - τ)⁺ on the edges of the last step."""
    cost = Affine.zeros(1, envelopes.q.width)
    for layer in envelopes.layers[: len(stages)]:
        on_edges = program.lift(taken(cost, layer.sources) + stages[layer.time], eagerly=True)
        cost = taken(on_edges, np.unique(layer.targets, return_index=True)[1])
    if len(layer.edges) == 1:
        return on_edges, {}
    # τ is chosen for each ξ, so it can follow all of ξ that does not react to the modes.
    follows = on_edges.used_columns() & (modes_seen(envelopes) == 0) | layer.constant
    follows[envelopes.q.xi.stop :] = False
    tau = variables(program, follows[None])
    edges = np.arange(len(layer.edges))
    above = on_edges - taken(tau, 0 * edges)
    excess = variables(program, pattern(above))
    layer.require(program, vstack([above - excess, -1 * excess]), np.tile(edges, 2))
    return tau, {layer.time: excess}


def _entropic(
    program: Program, envelopes: Envelopes, stages: Stages, risk: float
) -> tuple[Affine, Stages]:
    """Return z log(E exp(Y / z) / risk) as a row over q, and the B of each edge.

    Each node has a row V that is at least z log E exp(Y to come / z). That holds if, with g the
    most by which an edge's row plus its target's V passes its source's, E exp((g - B) / z) ≤ 1.
    """
    slopes, heights, limit = exponential()
    one = np.eye(1, envelopes.q.width)
    z = program.variables(1, 1)
    rare = {}
    program.require(Cone.NONNEGATIVE, z)
    value = Affine.zeros(envelopes.layers[len(stages) - 1].targets.max() + 1, one.size)
    for layer in reversed(envelopes.layers[: len(stages)]):
        edges = np.arange(len(layer.edges))
        rows = stages[layer.time] + layer.pulled(value)
        value, is_open = candidate(rows, layer.sources, layer.constant, partial(variables, program))
        gap = layer.largest(program, rows - taken(value, layer.sources), edges)
        value = program.lift(value, eagerly=True)
        own = is_open[layer.sources, None]
        B = variables(program, own)
        y = variables(program, own)
        scale = own * 1.0 @ z
        gap = program.lift(gap - B, eagerly=True)
        chords = [
            (y - a * gap - b * scale) * (1 / max(a, 1))
            for a, b in zip(slopes, heights, strict=True)
        ]
        mean = layer.averaged(program, y @ one)[:, 0]
        program.require(
            Cone.NONNEGATIVE,
            vstack([B, limit * scale - gap, *chords, is_open[:, None] * 1.0 @ z - mean]),
        )
        rare[layer.time] = B @ one
    return value + np.log(1 / risk) * z @ one, rare


@dataclass(frozen=True, eq=False)
class _Total(Readout):
    """The sum of some rows as one row, although they may count in different modes."""

    parts: Any = None

    @classmethod
    def summing(cls, parts: Readout) -> _Total:
        """Return the sum of the rows of a readout, without its offsets."""
        matrix = sparse.csr_array((1, parts.layout.width))
        zero = np.zeros(1, np.intp)
        return cls(
            parts.layout,
            matrix,
            np.zeros(1),
            np.ones(1),
            zero,
            zero + parts.steps - 1,
            zero - 1,
            parts,
        )

    def terms(self, t: int, mode: int) -> tuple[Indices, Array]:
        """Return the one row, and its weights on (x_t, u_t, x_{t+1})."""
        return np.zeros(1, np.intp), self.parts.terms(t, mode)[1].sum(axis=0, keepdims=True)
