"""Rough sizes of states, inputs, errors and costs, by which cones are scaled to order one.

Each size changes with the units just as its quantity does, and takes time linear in the horizon.
A size steers a solver, and may tighten a check. None excuses anything, and none keeps a policy
from being chosen, except one that relies on numbers below the round-off of the state.
Data that is smaller than `SMALLEST_UNIT` gets that size, so that every size can be squared and
divided by.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.policies.errors import ErrorDynamics
from pyomo_mjls.problem.reading.arrays import SymbolicArray, psd_factor
from pyomo_mjls.problem.reading.entries import numeric_part
from pyomo_mjls.problem.reading.symbols import with_values
from pyomo_mjls.problem.sets.uncertainty import Uncertainty
from pyomo_mjls.support.linalg import (
    Array,
    as_unit,
    clean_product,
    column_scales,
    norm,
    zero_if_cancelled,
)
from pyomo_mjls.support.tolerances import CANCELLED, SMALLEST_UNIT

Readout = Any
"""The rows of ``scenario_tree.readout``, which lies a layer above."""

_RAREST = 1e-6
"""A rarer mode would give too small a unit: it counts under a hard limit, or in the long run."""


def state_sizes(system: System) -> Array:
    """Return the size (n_x,) that x0, drift and noise suggest for each state, or else zero."""
    x0 = numeric_part(system.x0)
    drift = numeric_part(system.drift)
    sources = [abs(x0), np.sqrt(system.x0_cov.diagonal()), _peak(drift)]
    sizes = np.max([*sources, _peak(system.Bs).max(1, initial=0)], axis=0)
    return _raised(_passed_on(system, sizes))


def trajectory_sizes(system: System) -> Array:
    """Return a size for each column of the trajectory, or zero where the data suggests none."""
    return _over_trajectory(system, state_sizes(system))


def error_sizes(errors: ErrorDynamics, uncertainty: Uncertainty) -> tuple[Array, Array]:
    """Return positive sizes of δ = x - x̂, shaped (N + 1, n_x), and of v, shaped (N, n_y).

    They are the root mean squares if ζ and the mismatch are replaced by white noise of their size.
    """
    system = errors.system
    start = np.column_stack([white_noise(system, uncertainty)[0], errors.mismatch.start])
    d_sizes = zeta_deviations(system, uncertainty)[1]
    # Rows R with R'R = E[δδ'; θ_{t-1}], beside the chances of the next mode.
    factors = [(start.T, system.chain.initial)]
    delta = [norm(start)]
    v = []
    for t, chances in enumerate(_chances(system)):
        following = []
        outputs = []
        for mode in np.flatnonzero(chances):
            R = _triangle([np.sqrt(p[mode]) * R for R, p in factors])
            # A root of the second moments of (1, δ, d, e), in this mode.
            unit = np.sqrt(chances[mode])
            joint = linalg.block_diag(
                unit, R, unit * np.diag(d_sizes[t]), unit * np.eye(system.n_e)
            )
            v_root, delta_root = np.hsplit(
                joint @ errors.matrix((t, mode), CANCELLED).T, [system.n_y]
            )
            following.append((delta_root, system.chain.at(t)[mode]))
            outputs.append(v_root)
        factors = following
        delta.append(norm(np.vstack([R for R, _ in factors]), axis=0))
        v.append(norm(np.vstack(outputs), axis=0))
    return as_unit(np.array(delta)), as_unit(np.array(v))


class Magnitudes:
    """Sizes of the rows that specifications read. They do not grow with a shift of the origin.

    Parameters
    ----------
    system, uncertainty
    guess : callable
        Gives a plausible value for a symbol.

    Attributes
    ----------
    scatter : ndarray
        How far one step's mode, noise and ζ move each column of the trajectory.
    """

    def __init__(
        self, system: System, uncertainty: Uncertainty, guess: Callable[[Any], float]
    ) -> None:
        self._system = system
        self._guess = guess
        self._chances = _chances(system)
        z, d = _by_step(system, uncertainty.centre)
        drift = self.guess(system.drift) + np.einsum("tmij,tj->tmi", system.Bd, d)
        self._x0 = _raised(self.guess(system.x0) + z)
        self._drift = _raised(drift)
        self._x0_noise, self._noise = white_noise(system, uncertainty)

        # What one step adds to x_0, with no input and with the one that best holds it still.
        push = zero_if_cancelled(system.A @ self._x0 + self._drift - self._x0, abs(self._x0))
        holding, left = _holding_input(system, push)
        by_mode = zero_if_cancelled(
            left - (self._chances[..., None] * left).sum(1, keepdims=True), abs(left)
        )
        unknown = np.hypot(norm(self._x0_noise), self._root_mean_square(norm(self._noise)))
        self._rest = _repeated(system, self._x0, holding)
        self._of_noise, self.scatter, self._motion, self._free_motion = (
            _over_trajectory(system, np.hypot(unknown, self._root_mean_square(known)))
            for known in (0 * push, by_mode, left, push)
        )

    def guess(self, array: Any) -> Array:
        """Return an array with plausible values for its symbols."""
        return with_values(np.asarray(array), self._guess)

    def levels(self, readout: Readout) -> Array:
        """Return the size of the changes in each row, for a linear constraint on it."""
        weights = abs(readout.matrix)
        levels = np.maximum(self.spreads(readout), weights @ self._motion)
        if all(a.dtype != object for a in (self._system.x0, self._system.drift, readout.offset)):
            return levels
        # Params may shrink, and a stock solver reads the rows as they were built. Its tolerance
        # must then still be small beside the noise, or else be what it is in the user's units.
        return np.minimum(levels, np.maximum(100 * weights @ self._of_noise, 1))

    def spreads(self, readout: Readout) -> Array:
        """Return the size of each row's response to all that is unknown, or else of its motion."""
        at_rest = abs(_raised(zero_if_cancelled(self.at_rest(readout), self._terms(readout))))
        free = _norms(readout, self._free_motion)
        # Where the plant can be held still, either of these may hold the origin, but seldom both.
        least = np.minimum(at_rest, free)
        lesser = np.where(least > 0, least, at_rest + free)
        sizes = _norms(readout, self.scatter)
        for other in _norms(readout, self._motion), lesser:
            sizes = np.where(sizes > 0, sizes, 0.1 * other)
        return as_unit(sizes)

    def at_rest(self, readout: Readout) -> Array:
        """Return each row with the state at x0, under the input that best holds it there."""
        return readout.matrix @ self._rest + self.guess(readout.offset)

    def deviations(self, readout: Readout, bound: SymbolicArray) -> Array:
        """Return the standard deviation of each row, when their covariance is to meet a bound."""
        wanted = np.sqrt(self.guess(bound).diagonal().clip(0))
        spreads = self.spreads(readout)
        return as_unit(np.where(wanted > 0, np.maximum(wanted, 1e-2 * spreads), spreads))

    def of_form(self, squares: Readout, linear: Readout, bound: SymbolicArray) -> float:
        """Return the mean of a form under a good policy, or under one that just meets a bound."""
        constant = self.guess(linear.offset).sum()
        linear = linear[np.flatnonzero(abs(linear.matrix).sum(axis=1))].without_offset()
        if not len(squares):
            return float(self.levels(linear).sum()) or 1.0
        least = self._least_mean_square(squares)
        spread = (_norms(squares, self.scatter) ** 2).sum()
        # A form that feedback can cancel, such as a cost on inputs, is set by other constraints.
        size = least if least > 1e-2 * spread else spread
        if size <= CANCELLED**2 * (self._terms(squares) ** 2).sum():
            size = (self.spreads(squares) ** 2).sum()
        allowed = 0.0 if len(linear) else self.guess(bound).item() - constant
        if allowed > 0:
            size = max(least, allowed, 1e-4 * size)
        return float(max(size, SMALLEST_UNIT**2) + self.spreads(linear).sum())

    def _root_mean_square(self, values: Array) -> Array:
        """Return that of values shaped (N, m, n_x), over the times and the modes."""
        roots = np.sqrt(self._chances) / np.sqrt(len(self._chances))
        weighted = roots[..., None] * _raised(values)
        return norm(weighted.reshape(-1, values.shape[-1]), axis=0)

    def _terms(self, readout: Readout) -> Array:
        terms = abs(readout.matrix) @ (abs(self._rest) + self._free_motion)
        return terms + abs(self.guess(readout.offset))

    def _least_mean_square(self, readout: Readout) -> float:
        """Return the least E‖rows‖² under state feedback, by a square-root Riccati recursion."""
        plant = self._system
        offset = self.guess(readout.offset)
        if (
            plant.layout.timeline.is_endless
        ):  # the start is forgotten, and what each step adds is left
            return float((_norms(readout, self._motion) ** 2).sum())
        factors = [np.zeros((0, plant.n_x + 1))] * plant.chain.n_modes
        cost = 0.0
        for t in reversed(range(readout.steps)):
            optimal = {}
            for mode in np.flatnonzero(self._chances[t]):
                at = (t, mode)
                R = factors[mode]
                stage = readout.stage(t, mode, plant.A[at], plant.B[at], 0 * plant.B[at].T)
                weights = linalg.block_diag(np.eye(len(stage.finished)), R[:, :-1])
                one = weights @ stage.added @ self._drift[at]
                one += np.concatenate([offset[stage.finished], R[:, -1]])
                rows = np.column_stack([weights @ stage.state, one])
                control = weights @ stage.control
                control = control / as_unit(norm(control, axis=0))
                best = np.vstack([np.eye(rows.shape[1]), -np.linalg.lstsq(control, rows, 1e-10)[0]])
                optimal[mode] = clean_product(np.hstack([rows, control]), best)
                cost += self._chances[at] * ((weights @ stage.added @ self._noise[at]) ** 2).sum()
            factors = [
                _triangle([np.sqrt(p[j]) * R for j, R in optimal.items()])
                for p in (plant.chain.at(t - 1) if t else [plant.chain.initial])
            ]
        R = factors[0]
        start = np.column_stack([R @ np.append(self._x0, 1.0), R[:, :-1] @ self._x0_noise])
        return float(cost + (start**2).sum())


def zeta_deviations(system: System, uncertainty: Uncertainty) -> tuple[Array, Array]:
    """Return how far the entries of z (n_x,) and of d (N, n_d) typically lie from their centre."""
    return _by_step(system, _row_norms(uncertainty.sparse_basis, uncertainty.region.typical_sizes))


def white_noise(system: System, uncertainty: Uncertainty) -> tuple[Array, Array]:
    """Return the responses of x_0 and of each x_{t+1} to the noise, and to ζ as further noise."""
    z, d = zeta_deviations(system, uncertainty)
    return (
        np.hstack([np.diag(z), psd_factor(system.x0_cov).T]),
        np.concatenate([system.Bd * d[:, None, None], system.Bs], axis=3),
    )


def _by_step(system: System, zeta: Array) -> tuple[Array, Array]:
    return zeta[: system.n_x], zeta[system.n_x :].reshape(len(system.A), system.n_d)


def _chances(system: System) -> Array:
    """Return the weight of each mode at each time. For ever, an early mean stands for all times.

    It is the mode's probability, or `_RAREST` if that is more and the mode can occur.
    """
    steps = system.layout.horizon
    by_stage = (-1, system.layout.timeline.n_stages, system.chain.n_modes)
    chances = system.chain.distributions(steps).reshape(by_stage).mean(axis=0)
    occurs = system.chain.reachable(steps).reshape(by_stage).any(axis=0)
    return np.maximum(chances, _RAREST * occurs)


def _holding_input(system: System, push: Array) -> tuple[Array, Array]:
    """Return the constant input that best offsets a push at all steps, and what it leaves."""
    weights = _reciprocal(_peak(push))
    effects = (weights[:, None] * system.B).reshape(-1, system.n_u)
    scales = column_scales(effects)
    holding = -scales * np.linalg.lstsq(effects * scales, (weights * push).ravel(), 1e-10)[0]
    return holding, zero_if_cancelled(push + system.B @ holding, abs(push))


def _passed_on(system: System, states: Array) -> Array:
    """Pass sizes on to the states that they drive. Growth is left out: feedback undoes it."""
    coupling = _peak(system.A)
    coupling /= max(1.0, abs(np.linalg.eigvals(coupling)).max())
    for _ in range(system.n_x - 1):
        states = np.maximum(states, (coupling * states).max(axis=1))
    return states


def _over_trajectory(system: System, states: Array) -> Array:
    """Return sizes for the trajectory. An input's is the least that moves a state by its size."""
    B = _peak(system.B)
    inputs = np.zeros(system.n_u)
    for _ in range(2):  # the second round reaches what only the inputs drive
        states = np.where(states > 0, states, (B * inputs).max(axis=1, initial=0))
        states = _passed_on(system, states)
        effect = (_reciprocal(states)[:, None] * B).max(axis=0)
        inputs = np.where(inputs > 0, inputs, _reciprocal(effect))
    return _raised(_repeated(system, states, inputs))


def _repeated(system: System, x: Array, u: Array) -> Array:
    steps = system.layout.horizon
    return np.concatenate([np.tile(x, steps + 1), np.tile(u, steps)])


def _triangle(blocks: list[Array]) -> Array:
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def _norms(readout: Readout, sizes: Array) -> Array:
    return _row_norms(readout.matrix, sizes)


def _row_norms(matrix: Any, sizes: Array) -> Array:
    """Return the norm of each row of a sparse matrix, with its columns multiplied by the sizes."""
    entries = matrix.tocoo()
    norms = np.zeros(matrix.shape[0])
    terms = entries.data * sizes[entries.col]
    np.hypot.at(norms, entries.row, terms)
    return _raised(norms)


def _peak(schedule: Array) -> Array:
    return abs(schedule).max(axis=(0, 1))


def _raised(values: Array) -> Array:
    """Return the values, with `SMALLEST_UNIT` for those that are smaller but not zero."""
    return np.sign(values) * as_unit(abs(values))


def _reciprocal(values: Array) -> Array:
    return (values > 0) / as_unit(values)
