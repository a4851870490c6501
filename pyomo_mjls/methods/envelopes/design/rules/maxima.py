"""Rules that lie above the maxima of a form.

On each edge, a maximum gets a rule r that is affine in q and lies above each of its options. No
rule lies above an option μ + n with noise in it. Such an option adds its excess instead:

    max_j (μ_j + n_j)  ≤  r + Σ_j (μ_j - r + n_j)⁺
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
from pyomo_mjls.methods.envelopes.design.readouts import Finished, upper_bounds
from pyomo_mjls.methods.envelopes.design.rules.noise import NoiseResponse, noisy_columns
from pyomo_mjls.methods.envelopes.design.rules.tails import positive_part
from pyomo_mjls.methods.envelopes.design.stacks import (
    candidate,
    combined,
    pattern,
    taken,
    variables,
)
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.problem import Form, System, concatenate
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Options:
    """The options of all maxima of a form. Those of one maximum end in the same step.

    Attributes
    ----------
    readout : Readout
    group : (rows,) array of int
        The maximum to which each row belongs.
    counts : (rows, m) array of bool
        The modes of its last step in which each row counts.
    """

    readout: Readout
    group: Indices
    counts: Mask

    @classmethod
    def of(cls, form: Form, system: System) -> Options:
        """Return the options of a form that has maxima."""
        pieces = [(piece, piece.maxima) for piece in form.pieces(system) if piece.maxima]
        readout = Readout.of(concatenate([maxima.rows for _, maxima in pieces]))
        group = np.cumsum(np.concatenate([np.diff(m.group, prepend=-1) for _, m in pieces])) - 1
        sizes = [maxima.rows.size for _, maxima in pieces]
        time = np.repeat([-1 if piece.time is None else piece.time for piece, _ in pieces], sizes)
        mode = np.repeat([-1 if piece.mode is None else piece.mode for piece, _ in pieces], sizes)
        last = np.where(time < 0, _largest(readout.last, group), time)
        first = np.minimum(_earliest(readout), last)
        counts = (mode[:, None] < 0) | (mode[:, None] == np.arange(system.chain.n_modes))
        return cls(replace(readout, first=first, last=last), group, counts)

    def sizes(self, magnitudes: Magnitudes) -> Array:
        """Return, for each row, the rough size of its maximum."""
        sizes = _largest(magnitudes.levels(self.readout) * self.readout.reads, self.group)
        return np.where(sizes > 0, sizes, _largest(magnitudes.levels(self.readout), self.group))


@dataclass(eq=False)
class Rules:
    """Rows over q for the edges of each time, whose sum along any path bounds a form's maxima.

    Attributes
    ----------
    sure
        The rules r.
    excess, scatter
        Their means over the paths add up to at least the mean of what passes the rules.
    exact
        Whether the rules can be the maxima themselves.
    """

    sure: dict[int, Affine] = field(default_factory=dict)
    excess: dict[int, Affine] = field(default_factory=dict)
    scatter: Affine = field(default_factory=lambda: Affine.zeros(1, 1))
    exact: bool = True


def bound_maxima(program: Program, envelopes: Envelopes, form: Form, unit: float) -> Rules:
    """Return the rules for the maxima of a form, divided by a unit."""
    policy = envelopes.policy
    rules = Rules()
    if not form.has_maxima:
        return rules
    options = Options.of(form, policy.system)
    sizes = options.sizes(envelopes.magnitudes)
    readout = options.readout.divided_by(sizes)
    shares = sizes / unit
    noisy = abs(readout.matrix) @ noisy_columns(policy) > 0
    if noisy.any():
        pieces, scales, scatter = _noise_scales(
            program, envelopes, replace(options, readout=readout), noisy
        )
        rules.scatter = shares[None] @ scatter
        rules.exact = False

    for found in upper_bounds(program, envelopes, readout, options.counts):
        layer = found.layer
        own = noisy[found.entries]
        rows = program.lift(found.rows)
        keys = found.edges * len(readout) + options.group[found.entries]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        rule, is_open = candidate(rows, group, layer.constant, partial(variables, program))
        rule += variables(
            program, (~is_open & (np.bincount(group, own) > 0))[:, None] & layer.constant
        )
        above = rows - taken(rule, group)
        layer.require(program, above[~own, :], found.edges[~own])
        rules.sure[layer.time] = _by_edge(found, rule, first, shares)
        is_number = not (policy.uncertainty.size and rule.used_columns()[1:].any())
        rules.exact &= layer.time < envelopes.unmerged and is_number
        if own.any():
            above = program.lift(above[own, :], eagerly=True)
            excess = variables(program, pattern(above) | layer.constant)
            scale = taken(scales, found.entries[own]) @ np.eye(1, rows.shape[1])
            chords = [
                alpha * above + beta * scale - excess for alpha, beta in zip(*pieces, strict=True)
            ]
            layer.require(program, vstack(chords), np.tile(found.edges[own], len(chords)))
            rules.excess[layer.time] = _by_edge(found, excess, np.flatnonzero(own), shares)
    return rules


def _noise_scales(
    program: Program, envelopes: Envelopes, options: Options, noisy: Mask
) -> tuple[tuple[Array, Array], Affine, Affine]:
    """Return the α and β of `positive_part`, and for each row its σ or λ, and its E σ² / 4λ."""
    response = NoiseResponse(envelopes.policy)
    rows = np.flatnonzero(noisy)
    counts = options.counts[rows]
    readout = options.readout[rows].without_offset()
    readout = replace(readout, mode=np.where(counts.all(axis=1), readout.mode, counts.argmax(1)))
    # The options of an absolute value have the same noise but for its sign.
    matrix = readout.matrix
    twin = np.diff(options.group[rows], prepend=-1) == 0
    twin[1:] &= abs(matrix[1:] + matrix[:-1]).sum(axis=1) == 0
    sigma = taken(response.deviations(program, readout[~twin]), np.cumsum(~twin) - 1)
    scale = sigma
    scatter = Affine.zeros(len(rows), 1)
    normal = response.is_normal(readout)
    if not normal:
        scale = program.variables(len(rows), 1)
        scatter = program.variables(len(rows), 1)
        for k in range(len(rows)):
            program.require(Cone.ROTATED, hstack([2 * scale[k, :], scatter[k, :], sigma[k, :]]))
    scale, scatter = (combined(x, len(noisy), rows, np.arange(len(rows))) for x in (scale, scatter))
    return positive_part(normal=normal), scale, scatter


def _by_edge(found: Finished, rules: Affine, members: Indices, shares: Array) -> Affine:
    """Add up rules by edge. Each stands where one of the finished rows does."""
    count = len(found.layer.edges)
    weights = shares[found.entries[members]]
    return combined(rules, count, found.edges[members], np.arange(len(members)), weights)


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
