"""The cost of a piecewise-linear form on every mode path, or on the means of groups of paths.

The form is a linear part plus a sum of maxima of affine arguments. The uncertain vector is
ζ = centre + basis ξ. On one path, and at one point e = (1, ξ), some argument of each maximum is the
largest. Their sum is a row of coefficients on the *sources* (1, ξ, noise): a tangent, which lies
below the convex cost. `costs.py` follows these tangents in its search for the worst ξ.

A *run* starts as one path, and branches at each step. When the runs get too many, similar ones are
replaced by their mean, which by Jensen's inequality keeps the rows below the cost.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.envelopes.check.batch import (
    PathBatch,
    affordable,
    combine,
    distinct_rows,
    over_the_set,
)
from pyomo_mjls.problem import Form, Signal, System
from pyomo_mjls.scenario_tree.paths import next_chances
from pyomo_mjls.support.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The probability of each run, and a tangent to its cost at each of some points e = (1, ξ).

    Attributes
    ----------
    chances : (runs,) array
    costs : (runs, points, sources) array
    exact : bool
        Whether each run is a single path, and each row is its cost at its own point.
    """

    chances: Array
    costs: Array
    exact: bool


def run_outcomes(
    controller: Controller, form: Form, e: Array, *, of_mean: bool, thorough: bool
) -> Outcomes:
    """Return the outcomes of the linear part and the maxima of a form, at the rows of e.

    With `of_mean`, each row is a lower bound on the cost's mean over the noise, and else on the
    cost itself. With `thorough`, more runs are kept apart.
    """
    plant = controller.system
    modes = np.zeros((1, plant.horizon), np.intp)  # filled in step by step
    batch = PathBatch.start(controller, modes, over_the_set(controller), noisy=True)
    chances = np.ones(1)
    costs = np.zeros((1, len(e), batch.w.shape[2]))
    exact = True
    # With a ξ there are several calls to pay for, one in each step of the ascent.
    calls = 4 if e.shape[1] > 1 else 1
    max_runs = affordable(controller, costs.shape[2], thorough=thorough) // calls
    terms = _terms_by_step(form, plant)
    for t in range(max(terms, default=0) + 1):
        if len(chances) * plant.chain.n_modes > max(max_runs, plant.chain.n_modes):
            # Merge similar runs, judged by their cost so far at the first point.
            shares, first, chances = _groups(
                batch, t, chances, costs[:, 0, : e.shape[1]] @ e[0], max_runs
            )
            exact &= len(first) == len(costs)
            batch = batch.mixed(shares, batch.modes[first])
            costs = combine(shares, costs)
        # Branch each run into the modes that can follow.
        rows = next_chances(plant.chain, batch.modes[:, :t])
        runs, following = np.nonzero(rows)
        modes = batch.modes[runs]
        modes[:, t] = following
        chances = chances[runs] * rows[runs, following]
        costs = costs[runs]
        batch = batch.mixed(sparse.eye_array(len(rows), format="csr")[runs], modes)  # copies them
        batch.advance(t)
        for mode, signal, table in terms.get(t, ()):
            own = slice(None) if mode is None else following == mode
            arguments = batch.values(signal)[own][:, table]
            found, is_exact = _below_maxima(arguments, e, of_mean and plant.noise is None)
            costs[own] += found
            exact &= is_exact
    return Outcomes(chances, costs, exact)


def _terms_by_step(
    form: Form, plant: System
) -> dict[int, list[tuple[int | None, Signal, Indices]]]:
    """Return the maxima that end in each step, as a list of (mode, signal, table).

    They count only in that mode, or in all if it is None. The table (maxima, arguments) has the
    positions in the signal of each maximum's arguments, with the last repeated to fill the row. A
    linear term is a maximum of one argument.
    """
    terms: dict[int, list[tuple[int | None, Signal, Indices]]] = {}
    for piece in form.pieces(plant):
        # Split the linear part into single terms and its constant. Each is then counted in its
        # own step, so that a run's cost so far says which runs are alike.
        row = piece.linear.matrix.tocoo()
        matrix = sparse.csr_array(
            (row.data, (np.arange(row.nnz), row.col)), shape=(row.nnz + 1, plant.layout.width)
        )
        offset = np.append(np.zeros(row.nnz), piece.linear.offset)
        parts = [(Signal(plant.layout, matrix, offset, offset.shape), np.arange(len(offset)))]
        if piece.maxima:
            parts.append((piece.maxima.rows, piece.maxima.starts))
        for signal, starts in parts:
            # Each maximum ends in the last step that an argument reads, or in its piece's time.
            last = np.maximum.reduceat(Readout.of(signal).last, starts)
            last = last if piece.time is None else np.full(len(starts), piece.time)
            ends = np.append(starts[1:], signal.size)
            table = np.minimum(
                starts[:, None] + np.arange((ends - starts).max()), ends[:, None] - 1
            )
            for t in np.unique(last).tolist():
                # Keep the rows of the signal that this step needs, and renumber the table to match.
                rows, groups = np.unique(table[last == t], return_inverse=True)
                entry = piece.mode, signal[rows], groups.reshape(-1, table.shape[1])
                terms.setdefault(t, []).append(entry)
    return terms


def _below_maxima(arguments: Array, e: Array, of_normal_mean: bool) -> tuple[Array, bool]:
    """Return the sum of the largest arguments (runs, points, sources), and whether it is exact.

    The arguments have shape (runs, maxima, arguments, sources), and the largest is chosen without
    the noise. For a mean over normal noise, each maximum also gains the largest
    E(other argument - chosen one)⁺, which is exact for two arguments. If that difference has mean μ
    and deviation σ, and t = μ / σ, that is μ Φ(t) + σ φ(t), with the standard normal distribution Φ
    and its density φ.
    """
    n = e.shape[1]
    best = (arguments[..., :n] @ e.T).argmax(axis=2)
    rows = np.take_along_axis(arguments, best[..., None], axis=2)
    # Noise that is the same in all arguments cannot change which is the largest.
    if (arguments[..., n:] == arguments[:, :, :1, n:]).all():
        return rows.sum(axis=1), True
    if of_normal_mean:
        excesses = arguments[:, :, :, None] - rows[:, :, None]
        mean = (excesses[..., :n] * e).sum(axis=4)
        deviation = np.linalg.norm(excesses[..., n:], axis=4)
        # Without noise a difference is never positive, and Φ(-40) = φ(-40) = 0.
        t = np.divide(mean, deviation, out=np.full(mean.shape, -40.0), where=deviation > 0)
        excesses *= special.ndtr(t)[..., None]
        excesses[..., 0] += deviation * np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)
        largest = (excesses[..., :n] * e).sum(axis=4).argmax(axis=2)
        rows = rows + np.take_along_axis(excesses, largest[:, :, None, :, None], axis=2)[:, :, 0]
    return rows.sum(axis=1), of_normal_mean and arguments.shape[2] == 2


def _groups(
    batch: PathBatch, t: int, chances: Array, costs: Array, max_runs: int
) -> tuple[sparse.csr_array, Indices, Array]:
    """Group the runs by their cell and last modes, and by quantiles of their cost so far.

    Return the averaging matrix (groups, runs), a member of each group, and the groups'
    probabilities. The modes compared include all that the gains switch on, so a group's members
    share their future dynamics.
    """
    m = batch.controller.system.chain.n_modes
    # Compare enough modes for about √max_runs histories, and at least the `span` that the gains
    # need. Then cut the costs into as many bins as leave room for each group to branch m ways.
    n_recent = max(
        batch.controller.information.span, int(math.log(max_runs) / math.log(max(m, 2)) / 2), 1
    )
    if batch.controller.folding is not None:  # the cells then tell the runs apart
        n_recent = max(batch.controller.information.span, 1)
    recent = np.column_stack([batch.cells, batch.modes[:, max(t - n_recent, 0) : t]])
    bins = max(max_runs // m // len(distinct_rows(recent)[0]), 1)
    rank = np.argsort(np.argsort(costs, kind="stable")) * bins // len(costs)
    first, group = distinct_rows(np.column_stack([recent, rank]))
    # The probability of a long path may underflow.
    chances = np.maximum(chances, np.finfo(float).tiny)
    totals = np.bincount(group, chances).astype(float)
    shares = sparse.csr_array((chances / totals[group], (group, np.arange(len(group)))))
    return shares, first, totals
