"""The gains of a filter whose cycle repeats for ever, by Newton's method from stable gains.

The symbols are those of `filter_step.py`. A gain L is *stable* if its error δ is mean-square
stable. Each step takes the best gain for the error that the last one leaves, which can only lower
that error. If noise reaches every state and output, each new gain is therefore stable too. So a
fictitious noise, the *padding*, is added, and is lowered in stages.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_mjls.policies.state_feedback.filter_step import FilterStep
from pyomo_mjls.policies.state_feedback.regulator import MomentStep, stabilising_gains
from pyomo_mjls.problem.chain.stability import Operator, cycle_fixed_point, cycle_radius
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
    """The filter's steps, repeated for ever. `units` (n_x,) are rough sizes of the states.

    Gains and errors are lists by stage.
    """

    def __init__(self, steps: Sequence[FilterStep], units: Array) -> None:
        self._steps = steps
        self._units = units
        sensors = np.concatenate([step.C for step in steps])
        self._output_units = as_unit(norm(sensors * units).max(axis=0))
        self._unit_variances = np.diag(self._output_units**2)

    def best_gains(self) -> list[Array] | None:
        """Return the best L under the least padding that works, or None if no L is found stable."""
        gains = self._stable_gains()
        for padding in _PADDINGS:
            if gains is None or (better := self._newton(gains, padding)) is None:
                break
            gains = better
        return gains

    def errors_under(self, gains: Sequence[Array], padding: float = 0.0) -> list[Array]:
        """Return the limit of Y under stable gains L."""
        maps = []
        for step, L in zip(self._steps, gains, strict=True):
            on_error, on_noise = step.error_maps(L)
            M = step.prediction @ L[step.branches.decisions]
            fictitious = padding**0.5 * self._unit_noise(M)
            maps.append((on_error, np.concatenate([on_noise, fictitious], axis=2)))
        return self._errors(maps)

    def dual(self) -> list[MomentStep]:
        """Return the steps, last first, whose stable feedbacks by branch are stable filters."""
        steps = []
        for step in reversed(self._steps):
            A = step.A * self._units / self._units[:, None]
            C = step.C * self._units / self._output_units[:, None]
            maps = np.concatenate([A, -C], axis=1).swapaxes(1, 2)
            weights = step.branches.mixing.T.toarray()
            steps.append(MomentStep(maps[:, None], np.arange(len(A)), weights))
        return steps

    def _errors(self, maps: Sequence[tuple[Array, Array]]) -> list[Array]:
        """Return the limit of Y under the stable δ' = on_error δ + on_noise e, given by branch."""
        on_errors, on_noises = zip(*maps, strict=True)
        scales = np.outer(self._units, self._units)
        noises = [gram(on_noise / self._units[:, None]) for on_noise in on_noises]
        added = [s.ways_in.mean(noises.__getitem__, s.x0_cov / scales) for s in self._steps]
        errors = cycle_fixed_point(self._recursions(on_errors), added)
        return [(Y + Y.swapaxes(1, 2)) / 2 * scales for Y in errors]

    def _stable_gains(self) -> list[Array] | None:
        """Return stable L: the best for the error of the dual's regulator, under unit noise."""
        regulator, is_stable = stabilising_gains(self.dual())
        if not is_stable:
            return None
        maps = []
        for step, K in zip(self._steps, reversed(regulator), strict=True):
            M = self._units[:, None] * K.swapaxes(1, 2) / self._output_units
            maps.append((step.A - M @ step.C, self._unit_noise(M)))
        gains = []
        for step, Y in zip(self._steps, self._errors(maps), strict=True):
            C = step.C[step.branches.leaders]
            L = np.linalg.solve(congruence(C, Y) + self._unit_variances, C @ Y).swapaxes(1, 2)
            gains.append(np.pad(L, [(0, 0), (0, len(step.shared)), (0, 0)]))
        return gains

    def _newton(self, gains: list[Array], padding: float) -> list[Array] | None:
        """Return the best gains under a padding, from stable ones, or None if not reached."""
        for _ in range(_MOST_STEPS):
            errors = self.errors_under(gains, padding)
            stages = zip(self._steps, gains, errors, strict=True)
            improved = [self._improved(step, L, Y, padding) for step, L, Y in stages]
            gains = [L for L, _ in improved]
            on_errors = [step.error_maps(L)[0] for step, L in zip(self._steps, gains, strict=True)]
            if cycle_radius(self._recursions(on_errors), errors[-1].shape) > 1 - _STABILITY_MARGIN:
                break
            if all(has_settled for _, has_settled in improved):
                return gains
        return None

    def _improved(self, step: FilterStep, L: Array, Y: Array, padding: float) -> tuple[Array, bool]:
        """Return the best gain for the error Y, and whether that is L but for round-off."""
        S, with_innovation = step.covariances(Y)
        S += padding * self._unit_variances
        change = (with_innovation - L @ S) @ psd_inverses(S + _DAMPING * self._unit_variances)
        L = L + change
        # The variances by which the change, and the whole gain, move each estimate.
        moved, whole = (np.sum(gain @ S * gain, axis=2) for gain in (change, L))
        return L, bool((moved <= DATA_ROUND_OFF * whole).all())

    def _unit_noise(self, M: Array) -> Array:
        """Return how noise of one unit on every state and output enters δ, under the gain Â L."""
        on_states = np.tile(np.diag(self._units), (len(M), 1, 1))
        return np.concatenate([on_states, M * self._output_units], axis=2)

    def _recursions(self, on_errors: Sequence[Array]) -> list[Operator]:
        """Return the map of Y into each stage from the one before, without noise, in the units."""
        recursions: list[Operator] = []
        for t, step in enumerate(self._steps):
            scaled = on_errors[t - 1] * self._units / self._units[:, None]
            decisions = self._steps[t - 1].branches.decisions
            recursions.append(MomentStep(scaled[:, None], decisions, step.branches.ways_in).advance)
        return recursions
