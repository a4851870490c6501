"""How the quantities change with their prices: the matrix H with Δquantities = -H Δprices.

H is the negated Hessian of the dual function, so it is symmetric and positive semidefinite.

Under fixed gains, square k has a cost to go (z, 1)'P_k (z, 1) of its own, and 2 u'G_k (z, 1) is
its slope in the input. A unit of price on it moves the gains by -R⁻¹ G_k. With X the second moments
of (z, 1), the squares then change by

    H_kl = 2 Σ trace(G_k' R⁻¹ G_l X),    summed over the stages and decisions.

That holds while a = (1, y, ν) of `sweep.py` stays as it is. The rest of H comes from
differentiating the equations for a, and needs the slopes γ of the squares in a.

A covariance of order n has n(n + 1)/2 squares, so this is the largest part of the work. The P_k
of all squares lie side by side, as (decisions, n_z + 1, squares, n_z + 1). A product with a matrix
on the left, or on the right, is then one large call of BLAS for each branch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from pyomo_mjls.problem.chain.stability import cycle_fixed_point, fixed_points
from pyomo_mjls.riccati.plant import PricedPlant
from pyomo_mjls.riccati.sweep import Sweep
from pyomo_mjls.riccati.values import Moments
from pyomo_mjls.support.linalg import Array, Indices

_FADED = 0.05
"""A cost to go is dropped once feedback has worn it down to this share of its peak.

What it would add to H is about the square of that. H only steers, so this decides no verdict.
"""

_LONG_RUN_ACCURACY = 1e-6
"""The relative residual of the costs to go on an infinite horizon."""


def curvature(
    plant: PricedPlant, sweep: Sweep, moments: Moments, means: Array, tick: Callable[[], None]
) -> Array:
    """Return H for all quantities. `tick` is called at each stage, and may raise to stop."""
    backward = _CostsToGo(plant, sweep, moments, means)
    backward.close_cycle()
    for t in reversed(range(len(plant.stages))):
        tick()
        backward.add_stage(t)
    return _with_settling(plant, sweep, backward.H, backward.slopes)


class _CostsToGo:
    """Carries the P_k backward, and adds up what each stage gives.

    Attributes
    ----------
    H : (squares, squares) array
        The curvature at a fixed a.
    slopes : (squares, len(a)) array
        γ.
    """

    def __init__(self, plant: PricedPlant, sweep: Sweep, moments: Moments, means: Array) -> None:
        self._plant = plant
        self._sweep = sweep
        self._moments = moments
        self._means = means
        self._n = plant.n_z + 1
        count = plant.counts[0]
        self.H = np.zeros((count, count))
        self.slopes = np.zeros((count, len(sweep.W)))
        # The squares whose cost to go is being carried, and those costs.
        self._alive: Indices = np.zeros(0, np.intp)
        self._P = np.zeros((len(plant.stages[-1].weights), self._n, 0, self._n))
        self._peaks = np.zeros(count)

    def add_stage(self, t: int) -> None:
        """Go one step back."""
        self._revive(t, [t])
        if not len(self._alive):
            return
        self._add(t, self._P)
        if t == 0:
            plant = self._plant
            start = np.append(plant.first_state(self._sweep.policy.parameters), 1.0)
            costates = np.einsum("j,jakb,b->ka", plant.ways_in[0].start_shares, self._P, start)
            self.slopes[self._alive, : plant.start.shape[1]] += 2 * costates[:, :-1] @ plant.start
        self._drop_faded()

    def close_cycle(self) -> None:
        """Find the P_k after the last stage. In a cycle, each solves a Lyapunov equation."""
        cycle = self._plant.timeline.cycle[::-1]
        self._revive(-1, cycle)
        if not len(self._alive):
            return

        def carry(t: int, P: Array) -> Array:
            """Take a stack of costs to go, (squares, decisions, n, n), one step back."""
            return stacked(t, self._carried(t, np.moveaxis(P, 0, 2), self._moments.loops[t]))

        def stacked(t: int, by_branch: Array) -> Array:
            return _without_constant(np.moveaxis(self._by_decision(t, by_branch), 2, 0))

        sources = []
        for t in cycle:
            own = np.zeros((len(self._plant.stages[t].chances), *self._P.shape[1:]))
            self._add_own_terms(t, self._moments.loops[t], own)
            sources.append(stacked(t, own))
        solve = partial(fixed_points, accuracy=_LONG_RUN_ACCURACY)
        *_, first = cycle_fixed_point([partial(carry, t) for t in cycle], sources, solve)
        self._P = np.moveaxis(first, 0, 2)

    def _revive(self, t: int, adding: Iterable[int]) -> None:
        """Give each square of the `adding` stages a cost to go after stage t, if need be zero."""
        stages = self._plant.stages
        squares = (squared.terms.squares for s in adding for squared in stages[s].squares)
        alive = np.unique(np.concatenate([self._alive, *squares]))
        if len(alive) > len(self._alive):
            P = np.zeros((len(stages[t].weights), self._n, len(alive), self._n))
            if len(self._alive):
                P[:, :, np.searchsorted(alive, self._alive)] = self._P
            self._alive, self._P = alive, P

    def _drop_faded(self) -> None:
        P = self._P
        sizes = np.einsum("jakb,jakb->k", P, P)
        self._peaks[self._alive] = peaks = np.maximum(self._peaks[self._alive], sizes)
        if not (is_kept := sizes > _FADED**2 * peaks).all():
            self._alive, self._P = self._alive[is_kept], P.compress(is_kept, axis=2)

    def _directions(self, t: int) -> Array:
        """Return, by decision, the directions in ω along which slopes are wanted, as columns.

        They are those of (z, 1) in closed loop, then of u in units in which R = I, and then of y.
        """
        plant = self._plant
        loop = self._moments.loops[t]
        others = np.delete(np.eye(loop.shape[1]), [*range(plant.n_z), plant.one], axis=1)
        others = np.tile(others, (len(loop), 1, 1))
        roots = np.linalg.cholesky(self._sweep.input_weights[t])
        others[:, plant.n_z : plant.one, : plant.n_u] = np.linalg.inv(roots).swapaxes(1, 2)
        return np.concatenate([loop, others], axis=2)

    def _carried(self, t: int, P: Array, directions: Array) -> Array:
        """Return directions' Θ_k loop by branch, for the part of Θ_k that comes from the next P_k.

        Θ_k is the matrix of square k's cost in ω, and loop the map from (z, 1) to ω.
        """
        stage = self._plant.stages[t]
        n = self._n
        branches, count = len(stage.chances), P.shape[2]
        to_next = np.zeros((*stage.motion.shape[:2], n, directions.shape[1]))  # the next (z, 1)
        to_next[:, :, :-1] = stage.motion
        to_next[:, 0, -1, self._plant.one] = 1.0
        right = to_next @ self._moments.loops[t][stage.decisions, None]
        left = to_next @ directions[stage.decisions, None]
        expected = (stage.weights.T @ P.reshape(len(P), -1)).reshape(branches, 1, n * count, n)
        products = (expected @ right).reshape(branches, -1, count * n)
        left = left.reshape(branches, -1, directions.shape[2]).swapaxes(1, 2)
        return (left @ products).reshape(branches, -1, count, n)

    def _add_own_terms(self, t: int, directions: Array, by_branch: Array) -> None:
        """Add directions' Θ_k loop, for the part of Θ_k that the rows of stage t give."""
        stage = self._plant.stages[t]
        for squares in stage.squares:
            terms = squares.terms
            rows = squares.about(self._means, self._plant.one)
            left = rows @ directions[stage.decisions, None]
            right = left[..., : self._n] * stage.chances[:, None, None, None] / 2
            # Each product of two rows counts in both orders, as Θ_k is symmetric.
            first = _by_square(left, np.hstack([terms.left, terms.right]))
            second = _by_square(right, np.hstack([terms.right, terms.left]))
            added = first.swapaxes(2, 3) @ second
            by_branch[:, :, np.searchsorted(self._alive, terms.squares)] += added.swapaxes(1, 2)

    def _by_decision(self, t: int, by_branch: Array) -> Array:
        flat = by_branch.reshape(*by_branch.shape[:2], -1)
        return self._plant.stages[t].by_decision(flat).reshape(-1, *by_branch.shape[1:])

    def _add(self, t: int, following: Array) -> None:
        """Find P_k, G_k and the slopes in y from the next costs to go, and add to H and γ."""
        plant = self._plant
        n = self._n
        directions = self._directions(t)
        by_branch = self._carried(t, following, directions)
        self._add_own_terms(t, directions, by_branch)
        P, G, in_parameters = np.split(self._by_decision(t, by_branch), [n, n + plant.n_u], axis=1)
        P[:, -1, :, -1] = 0.0  # the constant of a cost to go steers nothing
        self._P = P

        mean = self._moments.means[t]
        root = _root_of_moments(mean, self._moments.covariances[t])
        count = len(self._alive)
        weighted = (G.reshape(len(G), -1, n) @ root).reshape(-1, count, n)
        flat = weighted.swapaxes(0, 1).reshape(count, -1)
        self.H[np.ix_(self._alive, self._alive)] += 2 * (flat @ flat.T)

        # The root's last column is the mean, so that of `weighted` is the mean slope in the input.
        whitening = directions[:, plant.n_z : plant.one, n : n + plant.n_u].swapaxes(1, 2)
        feedforward = whitening @ self._sweep.input_weights[t] @ self._sweep.feedforward[t]
        self.slopes[self._alive] += 2 * weighted[..., -1].T @ feedforward.reshape(len(weighted), -1)
        direct = np.einsum("jykb,jb->ky", in_parameters, mean[..., 0])
        self.slopes[self._alive, 1 : 1 + plant.counts[1]] += 2 * direct


def _by_square(rows: Array, chosen: Indices) -> Array:
    """Return some rows of (branches, q, rows, ·) as (branches, squares, q · terms, ·)."""
    taken = np.moveaxis(rows[:, :, chosen], 1, 2)
    return taken.reshape(*taken.shape[:2], -1, rows.shape[3])


def _without_constant(P: Array) -> Array:
    """Zero the constant of each cost to go in a stack, since it would add up for ever."""
    P[..., -1, -1] = 0.0
    return P


def _root_of_moments(mean: Array, covariance: Array) -> Array:
    """Return S with S S' = E[(z, 1)(z, 1)'] by decision. Its last column is the mean."""
    values, vectors = np.linalg.eigh(covariance)
    root = np.zeros((*mean.shape[:2], mean.shape[1]))
    root[:, :-1, :-1] = vectors * np.sqrt(values.clip(min=0))[:, None]
    root[..., -1:] = mean
    return root


def _with_settling(plant: PricedPlant, sweep: Sweep, H: Array, slopes: Array) -> Array:
    """Return the whole H, from that of the squares at a fixed a and their slopes in a.

    A change Δπ in the squares' prices changes the gradient 2 W a by γ'Δπ. The equations of
    `sweep.py` then give Δa, and with it Δsquares = -H Δπ + γ Δa and Δmeans = (2 W Δa + γ'Δπ)_ν.
    """
    n_squares, n_y, n_means = plant.counts
    in_y, in_prices = np.split(slopes[:, 1:], [n_y], axis=1)
    of_squares = np.vstack([in_y.T, 2 * sweep.centring @ in_prices.T])
    of_others = np.diag(np.repeat([1.0, -1.0], [n_y, n_means]))
    minus_da = np.linalg.solve(sweep.system, np.hstack([of_squares, of_others]))

    reading = np.vstack([slopes[:, 1:], np.eye(n_y, n_y + n_means), 2 * sweep.W[1 + n_y :, 1:]])
    whole = reading @ minus_da
    whole[:n_squares, :n_squares] += H
    whole[n_squares + n_y :, :n_squares] -= in_prices.T
    return (whole + whole.T) / 2
