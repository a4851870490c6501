"""The policy with the least priced sum of its quantities: one coupled Riccati sweep.

`stages.py` says what z, ω and a decision are. Some numbers are settled only after the sweep,
which therefore carries them as symbols:

    a = (1, y, ν):  a constant, the parameters, and a price on each mean.

Given a decision, the cost to go is z'P z + 2 z'p a, times that decision's probability. What does
not depend on z adds up in a'W a. One step back gives the cost ω'Θ ω + 2 ω'Φ a of ω = (z, u, 1, y),
and the input that minimises it is

    u = K z + U a,        [K U] = -R⁻¹ [Θ_uz Φ_u],        R = Θ_uu.

On an infinite horizon, the cost to go after the last stage is that of the first. A discount is in
the probabilities, which are then discounted visits.

A covariance is no cost of this kind, since E[r'Λ r] - E[r]'Λ E[r] has the square of a mean in it.
But it has the same minimiser as E[r'Λ r] + ν'E[r] with ν = -2 Λ E[r]. So the sweep prices the plain
products, and y and ν then follow from a small linear system in W.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_mjls.problem.chain.stability import cycle_fixed_point, fixed_point, fixed_points, in_turn
from pyomo_mjls.riccati.plant import Damping, Policy, PricedPlant
from pyomo_mjls.riccati.tolerances import SETTLED_COST
from pyomo_mjls.scenario_tree.moments import mixed
from pyomo_mjls.support.linalg import Array, congruence
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF, FACTOR_ROUND_OFF

_MOST_IMPROVEMENTS = 60
"""The limit on the steps of policy iteration, for ever. Far off, each halves the gain's error."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """The best policy at some prices, and what is needed to differentiate it.

    Attributes
    ----------
    input_weights : sequence of (decisions, n_u, n_u) arrays
        R, for each stage.
    feedforward : sequence of (decisions, n_u, len(a)) arrays
        U, for each stage.
    W : (len(a), len(a)) array
    centring : (means, means) array
        The Λ of all covariances and variances, on the means about which they are taken.
    system : (len(a) - 1, len(a) - 1) array
        The matrix of the linear equations for (y, ν).
    """

    policy: Policy
    input_weights: Sequence[Array]
    feedforward: Sequence[Array]
    W: Array
    centring: Array
    system: Array


class _Step(NamedTuple):
    """The result of one step back, in the symbols of the module's docstring.

    The step adds (1, y)'`direct` a - a'U'R U a to the part of the cost that does not depend on z.
    """

    R: Array
    K: Array
    U: Array
    P: Array
    p: Array
    direct: Array


def sweep(plant: PricedPlant, prices: Array, damping: Damping) -> Sweep:
    """Return the policy that minimises prices'quantities + the damping."""
    steps = _Recursion(plant, prices, damping).steps()
    R, K, U, direct = zip(*((s.R, s.K, s.U, s.direct) for s in steps), strict=True)
    R, K, U = R[::-1], K[::-1], U[::-1]

    width = U[0].shape[2]
    gradients = np.concatenate([R_t @ U_t for R_t, U_t in zip(R, U, strict=True)])
    W = -gradients.reshape(-1, width).T @ np.concatenate(U).reshape(-1, width)
    W[: plant.start.shape[1]] += sum(direct)
    W = (W + W.T) / 2

    centring = _centring(plant, plant.by_kind(prices).squares)
    system, a = _settle(plant, prices, damping, W, centring)
    gains = [np.concatenate([K_t, U_t @ a[:, None]], axis=2) for K_t, U_t in zip(K, U, strict=True)]
    return Sweep(Policy(gains, a[1 : plant.start.shape[1]]), R, U, W, centring, system)


class _Recursion:
    """The Riccati recursion of one plant at given prices."""

    def __init__(self, plant: PricedPlant, prices: Array, damping: Damping) -> None:
        self._plant = plant
        self._prices = plant.by_kind(prices).squares
        self._damping = damping
        self._n_given = plant.start.shape[1]  # the length of (1, y)
        self._width = self._n_given + plant.counts[2]  # that of a

    def steps(self) -> Iterator[_Step]:
        """Yield the step of each stage, from the last to the first."""
        is_cycle = self._plant.ways_in[0].before is not None
        for t, step in self._pass(*(self._stationary() if is_cycle else self._no_cost())):
            yield step if t else step._replace(direct=step.direct + self._cost_of_start(step))

    def _pass(self, P: Array, p: Array) -> Iterator[tuple[int, _Step]]:
        """Yield each stage with its step, from the last to the first, given the cost after them."""
        for t in reversed(range(len(self._plant.stages))):
            step = self._back(t, P, p)
            P, p = step.P, step.p
            yield t, step

    def _no_cost(self) -> tuple[Array, Array]:
        """Return the P and p that follow the last stage."""
        shape = len(self._plant.stages[-1].weights), self._plant.n_z
        return np.zeros((*shape, self._plant.n_z)), np.zeros((*shape, self._width))

    def _back(self, t: int, P: Array, p: Array) -> _Step:
        """Return the best input of stage t and its cost to go, given that of the next stage."""
        n_z, one = self._plant.n_z, self._plant.one
        Theta = self._quadratic_cost(t, P)
        Phi = self._linear_cost(t, p)

        # The rows and columns of Θ for (1, y) are terms in a.
        direct = 2 * Phi[:, one:].sum(axis=0)
        direct[:, : self._n_given] += Theta[:, one:, one:].sum(axis=0)
        Phi[:, :one, : self._n_given] += Theta[:, :one, one:]

        z = slice(n_z)
        u = slice(n_z, one)
        R = Theta[:, u, u].copy()
        np.linalg.cholesky(R)  # raises if round-off has swamped the damping
        gains = -np.linalg.solve(R, np.concatenate([Theta[:, u, z], Phi[:, u]], axis=2))
        K, U = np.split(gains, [n_z], axis=2)
        P = Theta[:, z, z] + Theta[:, z, u] @ K
        p = Phi[:, z] + Theta[:, z, u] @ U
        return _Step(R, K, U, (P + P.swapaxes(1, 2)) / 2, p, direct)

    def _cost_of_start(self, first: _Step) -> Array:
        """Return z'P z + 2 z'p a at the mean of z_0, as a matrix between (1, y) and a."""
        start = self._plant.start
        shares = self._plant.ways_in[0].start_shares
        cost = 2 * start.T @ np.tensordot(shares, first.p, axes=1)
        cost[:, : self._n_given] += start.T @ np.tensordot(shares, first.P, axes=1) @ start
        return cost

    def _stationary(self) -> tuple[Array, Array]:
        """Return the P and p of stage 0 to which a pass through the cycle leads back."""
        P = self._stationary_cost()
        steps = dict(self._pass(P, self._no_cost()[1]))

        def carry(t: int, F: Array, columns: Array) -> Array:
            """Take each column of p one step back, as (columns, decisions, n_z, 1)."""
            stage = self._plant.stages[t]
            return stage.by_decision(F.swapaxes(1, 2) @ mixed(stage.weights.T, columns))

        cycle = [partial(carry, t, self._closed(t, step.K)[:, 0]) for t, step in steps.items()]
        added = np.moveaxis(steps[0].p, 2, 0)[..., None]
        columns = fixed_points(partial(in_turn, cycle), added, DATA_ROUND_OFF)
        return P, np.moveaxis(columns[..., 0], 0, 2)

    def _stationary_cost(self) -> Array:
        """Find P by policy iteration, which starts from the stable anchor and stays stable."""
        P, round_off = self._cost_of_anchor()
        p = self._no_cost()[1]
        for _ in range(_MOST_IMPROVEMENTS):
            steps = dict(self._pass(P, p))
            cycle = [self._carrying(t, step.K) for t, step in steps.items()]
            change = fixed_point(partial(in_turn, cycle), steps[0].P - P)
            P = P + (change + change.swapaxes(1, 2)) / 2
            if abs(change).max() <= SETTLED_COST * abs(P).max() + round_off:
                return P
        raise np.linalg.LinAlgError("round-off keeps the cost to go from settling")

    def _cost_of_anchor(self) -> tuple[Array, float]:
        """Return the anchor's P of stage 0, and what round-off leaves of the terms of such a P.

        The best P may be zero, and then changes by that much.
        """
        plant = self._plant
        anchor = self._damping.anchor
        cycle = []
        costs = []
        terms = 0.0
        for t in reversed(plant.timeline.cycle):
            loop = plant.closed_loop(anchor, t)[..., :-1].swapaxes(1, 2)
            nothing = np.zeros((len(plant.stages[t].weights), plant.n_z, plant.n_z))
            Theta = self._quadratic_cost(t, nothing)
            cycle.append(self._carrying(t, anchor.gains[t][..., :-1]))
            costs.append(congruence(loop, Theta))
            terms = max(terms, congruence(abs(loop), abs(Theta)).max())
        return cycle_fixed_point(cycle, costs)[-1], FACTOR_ROUND_OFF * terms

    def _quadratic_cost(self, t: int, P: Array) -> Array:
        """Return Θ by decision: the priced squares, the next cost to go, and the damping."""
        stage = self._plant.stages[t]
        expected = mixed(stage.weights.T, P)[:, None]
        Theta = _summed_form(stage.motion, expected @ stage.motion)
        for squares in stage.squares:
            weighted = squares.weights_on_rows(self._prices) @ squares.rows
            Theta += stage.chances[:, None, None] * _summed_form(squares.rows, weighted)
        return stage.by_decision(Theta) + self._cost_of_damping(t)

    def _linear_cost(self, t: int, p: Array) -> Array:
        """Return Φ by decision: the next cost to go, and the means, whose prices are in a."""
        stage = self._plant.stages[t]
        Phi = stage.motion[:, 0].swapaxes(1, 2) @ mixed(stage.weights.T, p)
        halves = stage.chances[:, None, None] / 2 * stage.mean_rows.swapaxes(1, 2)
        Phi[..., self._n_given + stage.means] += halves
        return stage.by_decision(Phi)

    def _cost_of_damping(self, t: int) -> Array:
        """Return the damping as a form in ω. By it, a decision that never occurs keeps its gain."""
        plant = self._plant
        anchor = self._damping.anchor.gains[t]
        departure = np.zeros((*anchor.shape[:2], plant.one + self._n_given))
        departure[..., : plant.n_z] = -anchor[..., :-1]
        departure[..., plant.n_z : plant.one] = np.eye(plant.n_u)
        departure[..., plant.one] = -anchor[..., -1]
        departure /= self._damping.input_sizes[:, None]
        chances = plant.stages[t].decision_chances
        weights = np.where(chances > 0, chances, 1.0) * self._damping.weight / plant.total_chance
        return weights[:, None, None] * departure.swapaxes(1, 2) @ departure

    def _closed(self, t: int, K: Array) -> Array:
        """Return the maps from z to the next z under a gain, by branch and noise."""
        stage = self._plant.stages[t]
        n_z, one = self._plant.n_z, self._plant.one
        return stage.motion[..., :n_z] + stage.motion[..., n_z:one] @ K[stage.decisions, None]

    def _carrying(self, t: int, K: Array) -> Callable[[Array], Array]:
        """Return the operator that takes P one step back under a gain. P may have leading axes."""
        stage = self._plant.stages[t]
        transposed = self._closed(t, K).swapaxes(2, 3)

        def carry(P: Array) -> Array:
            expected = mixed(stage.weights.T, P)[..., None, :, :]
            return stage.by_decision(congruence(transposed, expected).sum(axis=-3))

        return carry


def _summed_form(left: Array, right: Array) -> Array:
    """Return Σ_q left_q' right_q by branch, for maps shaped (branches, q, rows, len(ω))."""
    shape = len(left), -1, left.shape[3]
    return left.reshape(shape).swapaxes(1, 2) @ right.reshape(shape)


def _centring(plant: PricedPlant, prices: Array) -> Array:
    """Return Λ, such that the priced covariances are the priced products less means'Λ means."""
    centring = np.zeros((plant.counts[2],) * 2)
    for stage in plant.stages:
        for squares in stage.squares:
            if (centres := squares.terms.centres) is not None:
                centring[np.ix_(centres, centres)] = squares.weights_on_rows(prices)
    return centring


def _settle(
    plant: PricedPlant, prices: Array, damping: Damping, W: Array, centring: Array
) -> tuple[Array, Array]:
    """Return the matrix of the equations for (y, ν), and a = (1, y, ν).

    The gradient of a'W a is 2 W a. Its part for ν is the means themselves. So the equations are

        (2 W a)_y + the slope of the damping + the prices of y = 0,
        ν + 2 Λ (2 W a)_ν = the prices of the means.
    """
    n_y = plant.counts[1]
    _, of_parameters, of_means = plant.by_kind(prices)
    stiffness = 2 * damping.weight / damping.parameter_sizes**2
    rows = np.vstack([2 * W[1 : 1 + n_y], 4 * centring @ W[1 + n_y :]])
    system = rows[:, 1:] + np.diag(np.append(stiffness, np.ones(len(of_means))))
    wanted = np.append(stiffness * damping.anchor.parameters - of_parameters, of_means)
    return system, np.append(1.0, np.linalg.solve(system, wanted - rows[:, 0]))
