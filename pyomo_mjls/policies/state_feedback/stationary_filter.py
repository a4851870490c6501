"""The constant gain of a filter that runs for ever, by Newton's method from a stable gain.

The symbols are those of `filter_step.py`. A gain L is *stable* if its error δ is mean-square
stable. Each step takes the best gain for the error that the last one leaves, which can only lower
that error. If noise reaches every state and output, each new gain is therefore stable too. So a
fictitious noise, the *padding*, is added, and is lowered in stages.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.policies.state_feedback.filter_step import FilterStep
from pyomo_mjls.policies.state_feedback.regulator import MomentStep, stabilising_gains
from pyomo_mjls.problem.chain.stability import fixed_point, operator_radius
from pyomo_mjls.scenario_tree.moments import mixed
from pyomo_mjls.support.linalg import Array, as_unit, congruence, gram, norm, psd_inverses
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF

_PADDINGS = 1e-5, 1e-10, 0.0
"""The variances of the padding, in the units of the states and outputs.

The gain of the last that converges is taken. Without padding, the best filter would never correct a
constant bias, and round-off can make it unstable if outputs are free of noise.
"""

_MOST_STEPS = 60
"""The limit on Newton's steps under one padding. Most take about five."""

_STABILITY_MARGIN = 1e-7
"""The spectral radius of the error's second moments stays so far below one."""

_DAMPING = 1e-10
"""The damping of a step, in the outputs' units. It keeps the last gain on an output that is known
beforehand, and does not move the limit."""


class StationaryFilter:
    """The filter's step, repeated for ever. `units` (n_x,) are rough sizes of the states."""

    def __init__(self, step: FilterStep, units: Array) -> None:
        self._step = step
        self._units = units
        self._output_units = as_unit(norm(step.C * units).max(axis=0))

    def best_gain(self) -> Array | None:
        """Return the best L under the least padding that works, or None if no L is found stable."""
        L = self._stable_gain()
        for padding in _PADDINGS:
            if L is None or (better := self._newton(L, padding)) is None:
                break
            L = better
        return L

    def errors(self, on_error: Array, on_noise: Array) -> Array:
        """Return the limit of Y under the stable δ' = on_error δ + on_noise e, given by branch."""
        added = mixed(self._step.branches.ways_in, gram(on_noise / self._units[:, None]))
        Y = fixed_point(self._recursion(on_error).advance, added)
        return (Y + Y.swapaxes(1, 2)) / 2 * np.outer(self._units, self._units)

    def dual(self) -> MomentStep:
        """Return the step whose stabilising feedbacks, one for each branch, are stable filters."""
        A = self._step.A * self._units / self._units[:, None]
        C = self._step.C * self._units / self._output_units[:, None]
        maps = np.concatenate([A, -C], axis=1).swapaxes(1, 2)
        return MomentStep(maps[:, None], np.arange(len(A)), self._step.branches.mixing.T.toarray())

    def _stable_gain(self) -> Array | None:
        """Return a stable L: the best for the error of the dual's regulator, under unit noise."""
        K, is_stable = stabilising_gains(self.dual())
        if not is_stable:
            return None
        step = self._step
        M = self._units[:, None] * K.swapaxes(1, 2) / self._output_units
        Y = self.errors(step.A - M @ step.C, self._unit_noise(M))
        C = step.C[step.branches.leaders]
        S = congruence(C, Y) + np.diag(self._output_units**2)
        L = np.linalg.solve(S, C @ Y).swapaxes(1, 2)
        return np.pad(L, [(0, 0), (0, len(step.shared)), (0, 0)])

    def _newton(self, L: Array, padding: float) -> Array | None:
        """Return the best gain under a padding, from a stable L, or None if that is not reached."""
        step = self._step
        unit_variances = np.diag(self._output_units**2)
        for _ in range(_MOST_STEPS):
            on_error, on_noise = step.error_maps(L)
            M = step.prediction @ L[step.branches.decisions]
            fictitious = padding**0.5 * self._unit_noise(M)
            Y = self.errors(on_error, np.concatenate([on_noise, fictitious], axis=2))
            S, with_innovation = step.covariances(Y)
            S += padding * unit_variances
            change = (with_innovation - L @ S) @ psd_inverses(S + _DAMPING * unit_variances)
            L = L + change
            recursion = self._recursion(step.error_maps(L)[0])
            if operator_radius(recursion.advance, Y.shape) > 1 - _STABILITY_MARGIN:
                break
            # The variances by which the change, and the whole gain, move each estimate.
            moved, whole = (np.sum(gain @ S * gain, axis=2) for gain in (change, L))
            if (moved <= DATA_ROUND_OFF * whole).all():
                return L
        return None

    def _unit_noise(self, M: Array) -> Array:
        """Return how noise of one unit on every state and output enters δ, under the gain Â L."""
        on_states = np.broadcast_to(np.diag(self._units), self._step.A.shape)
        return np.concatenate([on_states, M * self._output_units], axis=2)

    def _recursion(self, on_error: Array) -> MomentStep:
        """Return the step of Y without noise, in the units."""
        scaled = on_error * self._units / self._units[:, None]
        branches = self._step.branches
        return MomentStep(scaled[:, None], branches.decisions, branches.ways_in)
