"""Affine upper bounds on the maxima of a form (a cost), on each edge of the scenario tree.

A maximum is max_j μ_j, where each *argument* μ_j is a linear function of the trajectory. On each
edge of its last step it gets a *rule* r, an affine decision rule in place of an epigraph variable.
The rule is linear in q = (1, ξ, p). The uncertain vector is ζ = centre + basis ξ, and p stands for
the modes that the edge has forgotten, since paths with the same last few modes merge. The rule must
lie above each argument for every q that can reach the edge.

No rule lies above an argument μ + n with noise n in it. Such an argument adds its excess:

    max_j (μ_j + n_j)  ≤  r + Σ_j (μ_j - r + n_j)⁺

`tails.py` bounds the mean of an excess by linear pieces. `means.py` and `cvar.py` use the results.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, hstack, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.envelopes.design.layers import Layer
from pyomo_mjls.methods.envelopes.design.readouts import EntryBounds, upper_bounds
from pyomo_mjls.methods.envelopes.design.rules.noise import NoiseResponse, noisy_columns
from pyomo_mjls.methods.envelopes.design.rules.tails import Family, positive_part
from pyomo_mjls.methods.envelopes.design.stacks import (
    pattern,
    scatter_add,
    take_rows,
    upper_bound_template,
    variables,
)
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Form, System, concatenate
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class MaxArguments:
    """The arguments of all maxima of a form, as rows. Those of one maximum end in the same step.

    Attributes
    ----------
    readout : Readout
        The rows, each with the first and the last step that it reads.
    group : (rows,) array of int
        The maximum to which each row belongs.
    counts : (rows, m) array of bool
        The modes of its last step in which each row counts.
    """

    readout: Readout
    group: Indices
    counts: Mask

    @classmethod
    def of(cls, form: Form, system: System) -> MaxArguments:
        """Return the arguments of a form that has maxima."""
        pieces = [(piece, piece.maxima) for piece in form.pieces(system) if piece.maxima]
        readout = Readout.of(concatenate([maxima.rows for _, maxima in pieces]))
        # Each piece of the form numbers its maxima from 0. Number them through all pieces.
        group = np.cumsum(np.concatenate([np.diff(m.group, prepend=-1) for _, m in pieces])) - 1
        sizes = [maxima.rows.size for _, maxima in pieces]
        # -1 marks a maximum that is not tied to a time or a mode.
        time = np.repeat([-1 if piece.time is None else piece.time for piece, _ in pieces], sizes)
        mode = np.repeat([-1 if piece.mode is None else piece.mode for piece, _ in pieces], sizes)
        last = np.where(time < 0, _largest(readout.last, group), time)
        first = np.minimum(_earliest(readout), last)
        counts = (mode[:, None] < 0) | (mode[:, None] == np.arange(system.chain.n_modes))
        return cls(replace(readout, first=first, last=last), group, counts)

    def sizes(self, magnitudes: Magnitudes) -> Array:
        """Return, for each row, the rough size of its maximum."""
        # `levels` are typical sizes. Constant arguments count only if the others give no size.
        sizes = _largest(magnitudes.levels(self.readout) * self.readout.reads, self.group)
        return np.where(sizes > 0, sizes, _largest(magnitudes.levels(self.readout), self.group))


@dataclass(eq=False)
class Rules:
    """Rows over q for the edges of each time, whose sum along any path bounds a form's maxima.

    Attributes
    ----------
    affine
        The sum of the rules r on each edge, by time.
    excess
        The same for the bounds on the excesses of the noisy arguments, averaged over the noise.
    variance_term
        The sum of the terms E σ² / 4λ, which the mean of `excess` lacks where the noise's
        deviation σ differs by path. Each λ > 0 is a variable. See `tails.positive_part`.
    exact
        Whether the rules can be the maxima themselves.
    """

    affine: dict[int, Affine] = field(default_factory=dict)
    excess: dict[int, Affine] = field(default_factory=dict)
    variance_term: Affine = field(default_factory=lambda: Affine.zeros(1, 1))
    exact: bool = True


def bound_maxima(program: Program, envelopes: Envelopes, form: Form, unit: float) -> Rules:
    """Return the rules for the maxima of a form, divided by a unit."""
    policy = envelopes.policy
    rules = Rules()
    if not form.has_maxima:
        return rules
    arguments = MaxArguments.of(form, policy.system)
    sizes = arguments.sizes(envelopes.magnitudes)
    # Each maximum is bounded in its own unit, and `shares` converts that to the common one.
    readout = arguments.readout.divided_by(sizes)
    shares = sizes / unit
    noisy = abs(readout.matrix) @ noisy_columns(policy) > 0
    if noisy.any():
        pieces, scales, variance_term = noise_scales(
            program, policy, replace(arguments, readout=readout), noisy
        )
        rules.variance_term = shares[None] @ variance_term
        rules.exact = False

    for bounds in upper_bounds(program, envelopes, readout, arguments.counts):
        layer = bounds.layer
        is_noisy = noisy[bounds.entries]
        rows = program.lift(bounds.rows)
        # One rule for each pair of an edge and a maximum.
        keys = bounds.edges * len(readout) + arguments.group[bounds.entries]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        # A rule has new variables where its arguments differ, and else is their common row.
        free = _free_columns(policy, layer)
        rule, has_variables = upper_bound_template(rows, group, free, partial(variables, program))
        # Arguments that differ only in their noise still need a rule that can shift.
        needs_shift = ~has_variables & (np.bincount(group, is_noisy) > 0)
        rule += variables(program, needs_shift[:, None] & layer.constant)
        above = rows - take_rows(rule, group)
        layer.require(program, above[~is_noisy, :], bounds.edges[~is_noisy])
        rules.affine[layer.time] = _by_edge(bounds, rule, first, shares)
        # A rule that reads ξ is affine where the maximum is not, so it is only a bound.
        is_number = not (policy.uncertainty.size and rule.used_columns()[1:].any())
        rules.exact &= layer.time < envelopes.unmerged and is_number
        if is_noisy.any():
            above = program.lift(above[is_noisy, :], eagerly=True)
            excess = variables(program, pattern(above) | layer.constant)
            scale = take_rows(scales, bounds.entries[is_noisy]) @ np.eye(1, rows.shape[1])
            # The excess must lie above each linear piece α (μ - r) + β scale.
            chords = [
                alpha * above + beta * scale - excess for alpha, beta in zip(*pieces, strict=True)
            ]
            layer.require(program, vstack(chords), np.tile(bounds.edges[is_noisy], len(chords)))
            rules.excess[layer.time] = _by_edge(bounds, excess, np.flatnonzero(is_noisy), shares)
    return rules


def noise_scales(
    program: Program, policy: Any, arguments: MaxArguments, noisy: Mask
) -> tuple[tuple[Array, Array], Affine, Affine]:
    """Return the terms of E(μ + n)⁺ ≤ max(α μ + β scale) + variance term, for the noisy rows.

    These are (α, β), and two columns with an entry for each row. For a normal, the scale is the
    noise's deviation σ, and the last term zero. Otherwise the scale is a variable λ > 0, and the
    last term is at least E σ² / 4λ, by a rotated cone.
    """
    response = NoiseResponse(policy)
    rows = np.flatnonzero(noisy)
    counts = arguments.counts[rows]
    readout = arguments.readout[rows].without_offset()
    # A row that counts in one mode only has its noise measured in that mode.
    readout = replace(readout, mode=np.where(counts.all(axis=1), readout.mode, counts.argmax(1)))
    # The two arguments of an absolute value have the same noise but for its sign, so they share σ.
    is_negation = np.diff(arguments.group[rows], prepend=-1) == 0
    is_negation[1:] &= abs(readout.matrix[1:] + readout.matrix[:-1]).sum(axis=1) == 0
    # The running count maps each row to the last one, up to itself, that is not a negation.
    sigma = take_rows(
        response.deviations(program, readout[~is_negation]), np.cumsum(~is_negation) - 1
    )
    scale = sigma
    variance_term = Affine.zeros(len(rows), 1)
    family = response.family(readout)
    if family is not Family.NORMAL:
        scale = program.variables(len(rows), 1)
        variance_term = program.variables(len(rows), 1)
        for k in range(len(rows)):
            program.require(
                Cone.ROTATED, hstack([2 * scale[k, :], variance_term[k, :], sigma[k, :]])
            )
    scale, variance_term = (
        scatter_add(x, len(noisy), rows, np.arange(len(rows))) for x in (scale, variance_term)
    )
    return positive_part(family), scale, variance_term


def _free_columns(policy: Any, layer: Layer) -> Mask:
    """Return the columns in which a rule has variables even if its arguments agree there.

    A design needs only the constant. But arguments that differ there by a gain may agree once the
    gain is a number, and over a budget the best rule still has a slope of its own. So a check frees
    every ξ that has acted so far, and can then find each rule that the design could.
    """
    free = layer.constant.copy()
    if not isinstance(policy, PolicyClass):
        plant = policy.system
        acted = policy.uncertainty.sparse_basis[: plant.n_x + (layer.time + 1) * plant.n_d]
        free[1 + acted.nonzero()[1]] = True
    return free


def _by_edge(bounds: EntryBounds, rules: Affine, members: Indices, shares: Array) -> Affine:
    """Sum the weighted rules by edge. Rule i belongs to row ``members[i]`` of `bounds`."""
    weights = shares[bounds.entries[members]]
    return scatter_add(
        rules, len(bounds.layer.edges), bounds.edges[members], np.arange(len(members)), weights
    )


def _earliest(readout: Readout) -> Indices:
    """Return the time of the first state or input that each row reads."""
    layout = readout.layout
    terms = readout.matrix.tocoo()
    steps = np.arange(layout.horizon + 1)
    times = np.append(steps.repeat(layout.n_x), steps[:-1].repeat(layout.n_u))
    earliest = np.full(len(readout), layout.horizon)
    np.minimum.at(earliest, terms.row, times[terms.col])
    return earliest


def _largest(values: NDArray[Any], group: Indices) -> NDArray[Any]:
    """Return, for each row, the largest value in its group."""
    return np.maximum.reduceat(values, np.flatnonzero(np.diff(group, prepend=-1)))[group]
