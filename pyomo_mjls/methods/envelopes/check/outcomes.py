"""The cost of a piecewise-linear form on every mode path, or on the means of groups of paths."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.envelopes.check.bundle import (
    Bundle,
    affordable,
    combine,
    distinct_rows,
    over_the_set,
)
from pyomo_mjls.problem import Form, Signal, System
from pyomo_mjls.scenario_tree.paths import (
    next_chances,
)
from pyomo_mjls.support.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class Outcomes:
    """For some points e = (1, ξ), a row over (1, ξ, noise) for each run that lies below its cost.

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
    """Return the linear part and the maxima of a form.

    With `of_mean`, each row bounds the cost's mean over the noise, and else the cost itself.
    """
    plant = controller.system
    chain = controller.system.chain
    modes = np.zeros((1, plant.horizon), np.intp)
    bundle = Bundle.start(controller, modes, over_the_set(controller), noisy=True)
    chances = np.ones(1)
    costs = np.zeros((1, len(e), bundle.w.shape[2]))
    exact = True
    room = affordable(controller, costs.shape[2], thorough=thorough) // (4 if e.shape[1] > 1 else 1)
    terms = _terms_by_step(form, plant)
    for t in range(max(terms, default=0) + 1):
        if len(chances) * chain.n_modes > max(room, chain.n_modes):
            shares, first, chances = _groups(
                bundle, t, chances, costs[:, 0, : e.shape[1]] @ e[0], room
            )
            exact &= len(first) == len(costs)
            bundle = bundle.mixed(shares, bundle.modes[first])
            costs = combine(shares, costs)
        rows = next_chances(chain, bundle.modes[:, :t])
        runs, following = np.nonzero(rows)
        modes = bundle.modes[runs]
        modes[:, t] = following
        chances = chances[runs] * rows[runs, following]
        costs = costs[runs]
        bundle = bundle.mixed(sparse.eye_array(len(rows), format="csr")[runs], modes)
        bundle.advance(t)
        for mode, signal, groups in terms.get(t, ()):
            own = slice(None) if mode is None else following == mode
            found, is_exact = _below_maxima(bundle.values(signal)[own][:, groups], e, of_mean)
            costs[own] += found
            exact &= is_exact
    return Outcomes(chances, costs, exact)


def _terms_by_step(
    form: Form, plant: System
) -> dict[int, list[tuple[int | None, Signal, Indices]]]:
    """Return the mode, the options and the rows of each maximum, by the step at which it ends.

    A linear term is a maximum of one option. The last option repeats to fill the table of rows.
    """
    terms: dict[int, list[tuple[int | None, Signal, Indices]]] = {}
    for piece in form.pieces(plant):
        # By steps, so that a run's cost so far says which runs are alike.
        row = piece.linear.matrix.tocoo()
        places = row.data, (np.arange(row.nnz), row.col)
        matrix = sparse.csr_array(places, shape=(row.nnz + 1, plant.layout.width))
        offset = np.append(np.zeros(row.nnz), piece.linear.offset)
        parts = [(Signal(plant.layout, matrix, offset, offset.shape), np.arange(len(offset)))]
        parts += [(piece.maxima.rows, piece.maxima.starts)] if piece.maxima else []
        for signal, starts in parts:
            last = np.maximum.reduceat(Readout.of(signal).last, starts)
            last = last if piece.time is None else np.full(len(starts), piece.time)
            ends = np.append(starts[1:], signal.size)
            table = np.minimum(
                starts[:, None] + np.arange((ends - starts).max()), ends[:, None] - 1
            )
            for t in np.unique(last).tolist():
                rows, groups = np.unique(table[last == t], return_inverse=True)
                entry = piece.mode, signal[rows], groups.reshape(-1, table.shape[1])
                terms.setdefault(t, []).append(entry)
    return terms


def _below_maxima(options: Array, e: Array, of_mean: bool) -> tuple[Array, bool]:
    """Return the sum of the largest options at each point, and whether noise cannot change them.

    For a mean, each maximum also gains what its best rival wins through the noise. The options
    have shape (runs, maxima, options, sources).
    """
    n = e.shape[1]
    best = (options[..., :n] @ e.T).argmax(axis=2)
    rows = np.take_along_axis(options, best[..., None], axis=2)
    if (options[..., n:] == options[:, :, :1, n:]).all():
        return rows.sum(axis=1), True
    if of_mean:
        rivals = options[:, :, :, None] - rows[:, :, None]
        mean = (rivals[..., :n] * e).sum(axis=4)
        deviation = np.linalg.norm(rivals[..., n:], axis=4)
        t = np.divide(mean, deviation, out=np.full(mean.shape, -40.0), where=deviation > 0)
        rivals *= special.ndtr(t)[..., None]
        rivals[..., 0] += deviation * np.exp(-(t**2) / 2) / math.sqrt(2 * math.pi)
        rival = (rivals[..., :n] * e).sum(axis=4).argmax(axis=2)
        rows = rows + np.take_along_axis(rivals, rival[:, :, None, :, None], axis=2)[:, :, 0]
    return rows.sum(axis=1), of_mean and options.shape[2] == 2


def _groups(
    bundle: Bundle, t: int, chances: Array, costs: Array, room: int
) -> tuple[sparse.csr_array, Indices, Array]:
    """Return each run's share in its group, a member of each group, and the groups' chances."""
    m = bundle.controller.system.chain.n_modes
    kept = max(bundle.controller.information.span, int(math.log(room) / math.log(max(m, 2)) / 2), 1)
    recent = bundle.modes[:, max(t - kept, 0) : t]
    bins = max(room // m // len(distinct_rows(recent)[0]), 1)
    rank = np.argsort(np.argsort(costs, kind="stable")) * bins // len(costs)
    first, group = distinct_rows(np.column_stack([recent, rank]))
    chances = np.maximum(chances, np.finfo(float).tiny)
    totals = np.bincount(group, chances).astype(float)
    shares = sparse.csr_array((chances / totals[group], (group, np.arange(len(group)))))
    return shares, first, totals
