"""Rough sizes of states, inputs, errors and costs, by which cones are scaled to order one.

The sizes are guessed before any policy is known, from the data of the plant

    x_0 = x0 + z + noise        x_{t+1} = A x_t + B u_t + drift + Bd d_t + Bs e_t,

whose matrices depend on the time t < N and on the mode θ_t, one of m. The noise e is white, and
ζ = (z, d_0..d_{N-1}) lies in an uncertainty set. The *trajectory* is the vector
(x_0..x_N, u_0..u_{N-1}), and a *symbol* is a Pyomo expression in the data. On an infinite horizon
the data have the times of one cycle, so N is the period in their shapes, while the trajectory has
`Layout.horizon` steps.

`state_sizes` and `trajectory_sizes` need only the plant, `error_sizes` gives the units of the
observer's errors, and `Magnitudes` those of the rows that specifications read.

Each size changes with the units just as its quantity does, and takes time linear in the horizon.
Sizes scale the problem for a solver, and may tighten a check. A poor size never lets a violation
pass. Nor does it rule out a policy, unless that policy relies on numbers below the round-off of the
state. Non-zero data below `SMALLEST_UNIT` gets that size, so that every size can be squared and
divided by.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_mjls.problem.plant.multiplicative import multiplying_noises
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.policies.errors import ErrorDynamics
from pyomo_mjls.problem.reading.arrays import SymbolicArray, psd_factor
from pyomo_mjls.problem.reading.entries import numeric_part
from pyomo_mjls.problem.reading.symbols import with_values
from pyomo_mjls.problem.sets.uncertainty import Uncertainty
from pyomo_mjls.support.linalg import (
    Array,
    as_unit,
    block_diag,
    clean_product,
    column_scales,
    norm,
    zero_if_cancelled,
)
from pyomo_mjls.support.tolerances import CANCELLED, LEAST_SQUARES_RANK, SMALLEST_UNIT

Readout = Any
"""A ``closed_loop.readout.Readout``, of a higher layer: rows ``matrix @ trajectory + offset``."""

_LEAST_MODE_WEIGHT = 1e-6
"""A mode that can occur is weighted by max(its probability, this).

A rarer mode still matters under a hard limit or in the long run, and would give too small a unit.
"""
_TIGHTEST_BOUND = 1e-2
"""A bound lowers the size of a row to no less than this share of what the data suggest.

A bound near zero would otherwise give a unit in which all the other terms are huge.
"""


def state_sizes(system: System) -> Array:
    """Return the size (n_x,) that x0, drift and noise suggest for each state, or else zero.

    The size is the largest number that enters the state, directly or through A. Symbols count as
    zero.
    """
    sources = [
        abs(numeric_part(system.x0)),
        np.sqrt(system.x0_cov.diagonal()),
        _peak(numeric_part(system.drift)),
        _peak(system.Bs).max(axis=1, initial=0),
    ]
    return _floored(_propagated(system, np.max(sources, axis=0)))


def trajectory_sizes(system: System) -> Array:
    """Return a size for each entry of the trajectory, or zero where the data suggests none."""
    return _with_input_sizes(system, state_sizes(system))


def error_sizes(errors: ErrorDynamics, uncertainty: Uncertainty) -> tuple[Array, Array]:
    """Return positive sizes of δ, shaped (N + 1, n_x), and of v, shaped (N, n_y).

    The controller runs a model of the plant, with the state x̂, and δ = x - x̂ is its error. The
    purified output v is the part of the measurement that the model does not predict. The sizes are
    the root mean squares of δ and v if ζ, and the known numbers that the model leaves out (the
    mismatch), are replaced by white noise of their size. The second moments are propagated as
    square roots, which cannot underflow.
    """
    system = errors.system
    # A root of the first error's second moments: E[δ_0 δ_0'] = start start'.
    start = np.column_stack([noise_matrices(system, uncertainty)[0], errors.mismatch.start])
    d_sizes = zeta_deviations(system, uncertainty)[1]
    # For each last mode i: R with R'R = E[δδ'; θ_{t-1} = i], and the distribution p of the next.
    factors = [(start.T, system.chain.initial)]
    delta = [norm(start)]
    v = []
    for t, probabilities in enumerate(_mode_weights(system)):
        next_factors = []
        v_roots = []
        for mode in np.flatnonzero(probabilities):
            R = _triangular_root([np.sqrt(p[mode]) * R for R, p in factors])
            # A root of the second moments of (1, δ, d, e) on the event θ_t = mode.
            weight = np.sqrt(probabilities[mode])
            joint = block_diag(
                np.full((1, 1), weight),
                R,
                weight * np.diag(d_sizes[t]),
                weight * np.eye(system.n_e),
            )
            # The matrix maps (1, δ_t, d_t, e_t) to (v_t, δ_{t+1}).
            v_root, delta_root = np.hsplit(
                joint @ errors.matrix((t, mode), CANCELLED).T, [system.n_y]
            )
            next_factors.append((delta_root, system.chain.at(t)[mode]))
            v_roots.append(v_root)
        factors = next_factors
        delta.append(norm(np.vstack([R for R, _ in factors]), axis=0))
        v.append(norm(np.vstack(v_roots), axis=0))
    return as_unit(np.array(delta)), as_unit(np.array(v))


class Magnitudes:
    """Sizes of the rows M w + c that specifications read, where w is the trajectory.

    A `Readout` holds such rows, with M as its ``matrix`` and c as its ``offset``.

    A state near 1e6 that moves by 1 must get the size 1. So the sizes are of changes, which do not
    grow with a shift of the origin. With ζ at its centre, one step from x0 changes the state by

        g = (A - I) x0 + drift        without an input,
        r = g + B ū                   under the constant input ū that best holds it at x0.

    Let σ be the deviation that the noise and ζ give a state, at the start and in one step, and let
    rms be the root mean square over times and modes. A state then has four sizes, which are
    extended to the inputs and so to all of w:

        noise        σ                             what is random in a given mode
        scatter      √(σ² + rms(r - E r)²)         all that is random, with E over the modes
        motion       √(σ² + rms(r)²)               all that ū does not prevent
        free motion  √(σ² + rms(g)²)               all that happens without an input

    For such a vector of sizes s, ‖M s‖ below stands for √(Σ_j M_ij² s_j²) in each row i.

    Parameters
    ----------
    system, uncertainty
    guess : callable
        Gives a plausible value for a symbol.
    """

    def __init__(
        self, system: System, uncertainty: Uncertainty, guess: Callable[[Any], float]
    ) -> None:
        self._system = system
        self._guess = guess
        self._probabilities = _mode_weights(system)
        z, d = _split_zeta(system, uncertainty.centre)
        self._x0 = _floored(self.guess(system.x0) + z)
        self._drift = _floored(self.guess(system.drift) + np.einsum("tmij,tj->tmi", system.Bd, d))
        self._x0_noise, self._step_noise = noise_matrices(system, uncertainty)

        g = zero_if_cancelled(system.A @ self._x0 + self._drift - self._x0, abs(self._x0))
        u_bar, r = _holding_input(system, g)
        self._step_noise = np.concatenate(
            [self._step_noise, _multiplied_noise(system, self._x0, u_bar)], axis=3
        )
        mean_r = (self._probabilities[..., None] * r).sum(axis=1, keepdims=True)
        sigma = np.hypot(norm(self._x0_noise), self._root_mean_square(norm(self._step_noise)))
        self._operating_point = _constant_trajectory(system, self._x0, u_bar)
        self._noise, self._scatter, self._motion, self._free_motion = (
            _with_input_sizes(system, np.hypot(sigma, self._root_mean_square(change)))
            for change in (np.zeros(g.shape), zero_if_cancelled(r - mean_r, abs(r)), r, g)
        )

    def guess(self, array: Any) -> Array:
        """Return an array with plausible values for its symbols."""
        return with_values(np.asarray(array), self._guess)

    def levels(self, readout: Readout) -> Array:
        """Return the unit of each row in a linear constraint: max(`spreads`, |M| motion).

        If x0, the drift or c holds symbols, the unit is at most max(100 |M| noise, 1).
        """
        abs_M = abs(readout.matrix)
        levels = np.maximum(self.spreads(readout), abs_M @ self._motion)
        if all(a.dtype != object for a in (self._system.x0, self._system.drift, readout.offset)):
            return levels
        # Params may shrink later, while another plugin's solver reads the rows as they were built.
        # That solver's tolerance is relative to the unit. It must then still be small beside the
        # noise, or else be no looser than it would be in the user's own units.
        return np.minimum(levels, np.maximum(100 * abs_M @ self._noise, 1))

    def spreads(self, readout: Readout) -> Array:
        """Return a positive guess at each row's standard deviation, which is ‖M scatter‖.

        A row that nothing random reaches gets a tenth of ‖M motion‖. If that is zero too, it gets a
        tenth of |`at_rest`| or of ‖M free motion‖, whichever is the lesser non-zero one, or else 1.
        """
        at_rest = abs(_floored(zero_if_cancelled(self.at_rest(readout), self._terms(readout))))
        free = _row_norms(readout.matrix, self._free_motion)
        # Where the plant can be held still, a far origin may inflate `at_rest` or `free`, but
        # seldom both.
        least = np.minimum(at_rest, free)
        least_nonzero = np.where(least > 0, least, at_rest + free)
        sizes = _row_norms(readout.matrix, self._scatter)
        for fallback in _row_norms(readout.matrix, self._motion), least_nonzero:
            sizes = np.where(sizes > 0, sizes, 0.1 * fallback)
        return as_unit(sizes)

    def at_rest(self, readout: Readout) -> Array:
        """Return the value of each row at the operating point: x_t = x0 and u_t = ū for all t."""
        return readout.matrix @ self._operating_point + self.guess(readout.offset)

    def deviations(self, readout: Readout, bound: SymbolicArray) -> Array:
        """Return the standard deviation of each row, when their covariance is to be ⪯ bound.

        That is max(√bound_ii, `_TIGHTEST_BOUND` · `spreads`), or `spreads` if bound_ii ≤ 0.
        """
        allowed = np.sqrt(self.guess(bound).diagonal().clip(0))
        spreads = self.spreads(readout)
        return as_unit(
            np.where(allowed > 0, np.maximum(allowed, _TIGHTEST_BOUND * spreads), spreads)
        )

    def of_form(self, squares: Readout, linear: Readout, bound: SymbolicArray) -> float:
        """Return a unit for the quadratic form ‖squares‖² + Σ linear, less its constant term.

        The form is to be at most ``bound``. The size of the squares is their least mean under state
        feedback. If no linear row reads the trajectory, and the bound allows more than that mean,
        their size is what the bound allows. The linear rows add their `spreads` to the unit, or
        their `levels` if there are no squares.
        """
        constant = self.guess(linear.offset).sum()
        # Keep the linear rows that read the trajectory, without their constants.
        linear = linear[np.flatnonzero(abs(linear.matrix).sum(axis=1))].without_offset()
        if not len(squares):
            return float(self.levels(linear).sum()) or 1.0
        least = self._least_mean_square(squares)
        variance = (_row_norms(squares.matrix, self._scatter) ** 2).sum()
        # Feedback can all but cancel some forms, such as a cost on inputs. Other constraints then
        # set the value, and the least mean says nothing about it.
        size = least if least > 1e-2 * variance else variance
        if size <= CANCELLED**2 * (self._terms(squares) ** 2).sum():  # it is only round-off
            size = (self.spreads(squares) ** 2).sum()
        allowed = 0.0 if len(linear) else self.guess(bound).item() - constant
        if allowed > 0:
            size = max(least, allowed, _TIGHTEST_BOUND**2 * size)
        return float(max(size, SMALLEST_UNIT**2) + self.spreads(linear).sum())

    def _root_mean_square(self, values: Array) -> Array:
        """Return √(Σ_t Σ_i Pr(θ_t = i) values_ti² / N), of shape (n_x,), for values (N, m, n_x)."""
        roots = np.sqrt(self._probabilities) / np.sqrt(len(self._probabilities))
        weighted = roots[..., None] * _floored(values)
        return norm(weighted.reshape(-1, values.shape[-1]), axis=0)

    def _terms(self, readout: Readout) -> Array:
        """Return |M| |w| + |c| for a typical w: what a row's round-off is relative to."""
        w = abs(self._operating_point) + self._free_motion
        return abs(readout.matrix) @ w + abs(self.guess(readout.offset))

    def _least_mean_square(self, readout: Readout) -> float:
        """Return the least E‖rows‖² under state feedback, by a square-root Riccati recursion.

        The recursion's state s is x and the partial sums of the rows that span several steps. Given
        θ_t = i, the cost to go after step t is ‖R_i (s_{t+1}, 1)‖² plus the cost of later noise.

        On an infinite horizon there is no recursion, and the result is the guess Σ ‖M motion‖².
        """
        plant = self._system
        offset = self.guess(readout.offset)
        # In the long run the start is forgotten, and what each step adds is left.
        if plant.layout.timeline.is_endless:
            return float((_row_norms(readout.matrix, self._motion) ** 2).sum())
        factors = [np.zeros((0, plant.n_x + 1))] * plant.chain.n_modes
        noise_cost = 0.0
        for t in reversed(range(readout.steps)):
            residuals = {}
            for mode in np.flatnonzero(self._probabilities[t]):
                R = factors[mode]
                # (rows that end at t, s_{t+1}) = state s_t + control u_t + added (drift + noise),
                # where the matrix of zeros says that u_t holds no fixed feedback F x_t.
                stage = readout.stage(
                    t, mode, plant.A[t, mode], plant.B[t, mode], np.zeros((plant.n_u, plant.n_x))
                )
                # Weighted, the cost from t on is ‖rows (s_t, 1) + control u_t + noise‖².
                weights = block_diag(np.eye(len(stage.finished)), R[:, :-1])
                added = weights @ stage.added
                constant = np.concatenate([offset[stage.finished], R[:, -1]])
                rows = np.column_stack(
                    [weights @ stage.state, added @ self._drift[t, mode] + constant]
                )
                control = weights @ stage.control
                control = control / as_unit(norm(control, axis=0))  # the rank must ignore units
                gain = -np.linalg.lstsq(control, rows, LEAST_SQUARES_RANK)[0]
                # rows + control @ gain, with exact zeros where the input cancels a term.
                residuals[mode] = clean_product(
                    np.hstack([rows, control]), np.vstack([np.eye(rows.shape[1]), gain])
                )
                noise = added @ self._step_noise[t, mode]
                noise_cost += self._probabilities[t, mode] * (noise**2).sum()
            # The expectation over θ_t given each θ_{t-1}, or at time 0 over the first mode.
            factors = [
                _triangular_root([np.sqrt(p[j]) * R for j, R in residuals.items()])
                for p in (plant.chain.at(t - 1) if t else [plant.chain.initial])
            ]
        R = factors[0]
        start = np.column_stack([R @ np.append(self._x0, 1.0), R[:, :-1] @ self._x0_noise])
        return float(noise_cost + (start**2).sum())


def zeta_deviations(system: System, uncertainty: Uncertainty) -> tuple[Array, Array]:
    """Return how far the entries of z (n_x,) and of d (N, n_d) typically lie from their centre.

    The set is ζ = centre + basis ξ, for coordinates ξ in a region of size about 1. These are taken
    to be uncorrelated, with the region's `typical_sizes` as their standard deviations.
    """
    return _split_zeta(
        system, _row_norms(uncertainty.sparse_basis, uncertainty.region.typical_sizes)
    )


def noise_matrices(system: System, uncertainty: Uncertainty) -> tuple[Array, Array]:
    """Return the matrices by which unit white noise enters x_0 and each x_{t+1}, if ζ is noise too.

    With σ the `zeta_deviations`, they are [diag σ_z, √x0_cov], of n_x rows, and [Bd diag σ_d, Bs],
    of shape (N, m, n_x, n_d + n_e).
    """
    z, d = zeta_deviations(system, uncertainty)
    return (
        np.hstack([np.diag(z), psd_factor(system.x0_cov).T]),
        np.concatenate([system.Bd * d[:, None, None], system.Bs], axis=3),
    )


def _multiplied_noise(system: System, x: Array, u: Array) -> Array:
    """Return the columns (N, m, n_x, noises) through which noise that multiplies enters at x, u."""
    noises = multiplying_noises(system)
    return x @ system.A_noise[..., noises] + u @ system.B_noise[..., noises]


def _split_zeta(system: System, zeta: Array) -> tuple[Array, Array]:
    """Return the parts z (n_x,) and d (N, n_d) of ζ."""
    return zeta[: system.n_x], zeta[system.n_x :].reshape(len(system.A), system.n_d)


def _mode_weights(system: System) -> Array:
    """Return Pr(θ_t = i), shaped (N, m), raised to `_LEAST_MODE_WEIGHT` if the mode can occur.

    On an infinite horizon, each row is the mean over the cycles within `Layout.horizon` steps.
    """
    steps = system.layout.horizon
    by_stage = (-1, system.layout.timeline.n_stages, system.chain.n_modes)
    probabilities = system.chain.distributions(steps).reshape(by_stage).mean(axis=0)
    occurs = system.chain.reachable(steps).reshape(by_stage).any(axis=0)
    return np.maximum(probabilities, _LEAST_MODE_WEIGHT * occurs)


def _holding_input(system: System, g: Array) -> tuple[Array, Array]:
    """Return the ū that minimises Σ ‖W (g + B ū)‖² over times and modes, and the residual g + B ū.

    g is (N, m, n_x). The diagonal W divides each state by its largest |g|, so units play no part.
    """
    W = _reciprocal(_peak(g))
    WB = (W[:, None] * system.B).reshape(g.size, system.n_u)
    scales = column_scales(WB)
    u_bar = -scales * np.linalg.lstsq(WB * scales, (W * g).ravel(), LEAST_SQUARES_RANK)[0]
    return u_bar, zero_if_cancelled(g + system.B @ u_bar, abs(g))


def _propagated(system: System, states: Array) -> Array:
    """Raise each state's size s_i to max_j |A_ij| s_j, along every chain of states that drive it.

    |A| is first scaled to a spectral radius of at most one, since feedback will undo any growth.
    """
    coupling = _peak(system.A)
    coupling /= max(1.0, abs(np.linalg.eigvals(coupling)).max())
    for _ in range(system.n_x - 1):
        states = np.maximum(states, (coupling * states).max(axis=1))
    return states


def _with_input_sizes(system: System, states: Array) -> Array:
    """Extend the sizes s (n_x,) of the states to the whole trajectory.

    Input j gets min_i s_i / |B_ij|, the least value that moves some state by that state's size.
    """
    B = _peak(system.B)
    inputs = np.zeros(system.n_u)
    for _ in range(2):  # the second round reaches the states that only the inputs drive
        states = np.where(states > 0, states, (B * inputs).max(axis=1, initial=0))
        states = _propagated(system, states)
        effect = (_reciprocal(states)[:, None] * B).max(axis=0)
        inputs = np.where(inputs > 0, inputs, _reciprocal(effect))
    return _floored(_constant_trajectory(system, states, inputs))


def _constant_trajectory(system: System, x: Array, u: Array) -> Array:
    """Return the trajectory with x_t = x and u_t = u at all times."""
    steps = system.layout.horizon
    return np.concatenate([np.tile(x, steps + 1), np.tile(u, steps)])


def _triangular_root(blocks: list[Array]) -> Array:
    """Return the upper triangular R with R'R = Σ block' block."""
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def _row_norms(matrix: Any, sizes: Array) -> Array:
    """Return √(Σ_j matrix_ij² sizes_j²) for each row i of a sparse matrix, without underflow."""
    entries = matrix.tocoo()
    norms = np.zeros(matrix.shape[0])
    np.hypot.at(norms, entries.row, entries.data * sizes[entries.col])
    return _floored(norms)


def _peak(data: Array) -> Array:
    """Return each entry's largest absolute value over the first two axes, the time and the mode."""
    return abs(data).max(axis=(0, 1))


def _floored(values: Array) -> Array:
    """Return the values, with ±`SMALLEST_UNIT` for those that are smaller but not zero."""
    return np.sign(values) * as_unit(abs(values))


def _reciprocal(values: Array) -> Array:
    """Return 1 / value for the positive values, and zero for the others."""
    return np.where(values > 0, 1 / as_unit(values), 0.0)
