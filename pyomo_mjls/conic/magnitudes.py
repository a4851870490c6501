"""Rough sizes of states, inputs and costs, by which every cone is scaled to order one.

Each size changes with the units just as the quantity does, so that a solver sees the same cones in
any units. No size affects the feasible set.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from pyomo_mjls.problem.reading.arrays import Array, SymbolicArray, psd_factor
from pyomo_mjls.problem.reading.symbols import with_values
from pyomo_mjls.scenario_tree import ClosedLoop
from pyomo_mjls.scenario_tree.factors import compress, product
from pyomo_mjls.scenario_tree.readout import Readout


class Magnitudes:
    """Sizes for one closed loop.

    Parameters
    ----------
    loop : ClosedLoop
    guess : callable
        Gives a plausible value for a symbol.
    """

    def __init__(self, loop: ClosedLoop, guess: Callable[[Any], float]) -> None:
        plant, centre = loop.system, loop.uncertainty.centre
        N, n_x = plant.horizon, plant.n_x
        self._loop, self._guess = loop, guess
        self._chances = np.zeros((N, plant.chain.n_modes))
        self._chances[0] = plant.chain.initial
        for t in range(1, N):
            self._chances[t] = self._chances[t - 1] @ plant.chain.transition

        # What is known enters the means. The rest is taken for white noise of the same size.
        zeta = np.linalg.norm(loop.uncertainty.basis * loop.xi_sizes, axis=1)
        self._x0 = self.guess(plant.x0) + centre[:n_x]
        self._drift = self.guess(plant.drift)
        self._drift = self._drift + np.einsum("tmij,tj->tmi", plant.Bd, centre[n_x:].reshape(N, -1))
        self._x0_noise = np.hstack([np.diag(zeta[:n_x]), psd_factor(plant.x0_cov).T])
        self._noise = np.concatenate([plant.Bd * zeta[n_x:].reshape(N, 1, 1, -1), plant.Bs], axis=3)

        unknown = (self._x0_noise**2).sum(axis=1) + self._average((self._noise**2).sum(axis=3))
        self._spread = self._over_trajectory(unknown)
        self._level = self._over_trajectory(unknown + self._x0**2 + self._average(self._drift**2))

    def guess(self, array: Any) -> Array:
        """Return an array with plausible values for its symbols."""
        return with_values(np.asarray(array), self._guess)

    def levels(self, readout: Readout) -> Array:
        """Return the size of each row."""
        return _positive(np.sqrt(readout.matrix**2 @ self._level + self.guess(readout.offset) ** 2))

    def spreads(self, readout: Readout) -> Array:
        """Return the size of each row's response to all that is unknown."""
        spreads = np.sqrt(readout.matrix**2 @ self._spread)
        return np.where(spreads > 0, spreads, 0.1 * self.levels(readout))

    def deviations(self, readout: Readout, bound: SymbolicArray) -> Array:
        """Return the standard deviation of each row, when their covariance is to meet a bound."""
        wanted, spreads = np.sqrt(self.guess(bound).diagonal().clip(0)), self.spreads(readout)
        return np.where(wanted > 0, np.maximum(wanted, 1e-2 * spreads), spreads)

    def of_form(self, squares: Readout, linear: Readout, bound: SymbolicArray) -> float:
        """Return the mean of a form under a good policy, or under one that just meets a bound."""
        constant = self.guess(linear.offset).sum()
        linear = linear[linear.matrix.any(axis=1)].without_offset()
        if not len(squares):
            return float(self.levels(linear).sum()) or 1.0
        least, level = self._least_mean_square(squares), (self.levels(squares) ** 2).sum()
        spread = (squares.matrix**2 @ self._spread).sum()
        # A form that feedback can cancel, such as a cost on inputs, is set by other constraints.
        size = least if least > 1e-2 * spread else spread
        size = size if size > 1e-14 * level else 1e-2 * level
        allowed = 0.0 if len(linear) else self.guess(bound).item() - constant
        if allowed > 0:
            size = max(least, allowed, 1e-4 * size)
        return float(size + self.spreads(linear).sum())

    def _average(self, values: Array) -> Array:
        return np.tensordot(self._chances, values, axes=2) / len(self._chances)

    def _over_trajectory(self, excitation: Array) -> Array:
        """Return mean squares for (x_0..x_N, u_0..u_{N-1}), from what one step adds to x."""
        plant = self._loop.system
        A, B = self._average(plant.A**2), self._average(plant.B**2)
        x, u = np.maximum(excitation, A @ excitation), np.zeros(plant.n_u)
        for _ in range(plant.n_x):
            # An input is as large as it must be to move the states by their own size.
            effect = _reciprocal(x) @ B
            u = np.where(u > 0, u, _reciprocal(effect))
            x = np.where(x > 0, x, A @ x + B @ u)
        return np.concatenate([np.tile(x, plant.horizon + 1), np.tile(u, plant.horizon)])

    def _least_mean_square(self, readout: Readout) -> float:
        """Return the least E‖rows‖² under state feedback, by a square-root Riccati recursion."""
        plant, tree, offset = self._loop.system, self._loop.tree, self.guess(readout.offset)
        factors, cost = [np.zeros((0, plant.n_x + 1))] * plant.chain.n_modes, 0.0
        for t in reversed(range(readout.steps)):
            optimal = {}
            for mode in tree.modes(t):
                at, R = (t, mode), factors[mode]
                stage = readout.stage(t, mode, plant.A[at], plant.B[at], self._loop.feedback[at])
                weights = linalg.block_diag(np.eye(len(stage.finished)), R[:, :-1])
                one = weights @ stage.push @ self._drift[at]
                one += np.concatenate([offset[stage.finished], R[:, -1]])
                rows = np.column_stack([weights @ stage.state, one])
                control = weights @ stage.control
                control = control / _positive(np.linalg.norm(control, axis=0))
                optimal[mode] = product(control, -np.linalg.lstsq(control, rows, 1e-10)[0], rows)
                cost += self._chances[at] * ((weights @ stage.push @ self._noise[at]) ** 2).sum()
            factors = [
                compress(np.vstack([np.sqrt(chances[j]) * R for j, R in optimal.items()]))
                for chances in (plant.chain.transition if t else [plant.chain.initial])
            ]
        R = factors[0]
        start = np.column_stack([R @ np.append(self._x0, 1.0), R[:, :-1] @ self._x0_noise])
        return float(cost + (start**2).sum())


def _positive(sizes: Array) -> Array:
    """Return the sizes, with one in place of each that is zero."""
    return np.where(sizes > 0, sizes, 1.0)


def _reciprocal(values: Array) -> Array:
    return (values > 0) / _positive(values)
