"""The exact means and covariances under a state feedback, from its gains and the plant alone.

The closed loop's state is s = (x, δ), where δ = x - x̄ is the error of the filter's prediction. If
the state is seen, s = x. On each *branch*, which is θ_t together with the mode that the gains know,

    (x_t, u_t, x_{t+1}, δ_{t+1}) = M (1, s_t) + N e_t + Σ_q e_q J_q (1, s_t),

with q over the noise terms that multiply. The mean and the covariance of s given the known mode
follow by plain recursion, and on an infinite horizon they are its fixed point. With a discount,
that is their discounted mean from the start. Nothing is assumed of the gains: not even that the
estimate is uncorrelated with its error, on which the design rests.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from pyomo_mjls.control.state_feedback.law import StateFeedbackLaw, known_modes
from pyomo_mjls.policies.state_feedback.filter_step import prediction_matrix
from pyomo_mjls.problem.chain.stability import cycle_radius
from pyomo_mjls.problem.plant.multiplicative import multiplied, multiplying_noises
from pyomo_mjls.scenario_tree.moments import chances_by_phase, mixed, propagate, spread
from pyomo_mjls.support.linalg import Array, Indices, congruence, gram
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF, SAME_VALUE


@dataclass(frozen=True, eq=False)
class StageMoments:
    """The moments of v = (x_t, u_t, x_{t+1}) on the branches of one stage.

    Attributes
    ----------
    modes : (branches,) array of int
        θ_t.
    phases : (D, branches) array
        The chances of the branches. D is 1, unless a periodic chain runs for ever.
    means, covariances : (branches, width) and (branches, width, width) arrays
    """

    modes: Indices
    phases: Array
    means: Array
    covariances: Array

    @property
    def chances(self) -> Array:
        """The chance of each branch, over all phases."""
        return self.phases.mean(axis=0)

    def mean(self, weights: Array) -> Array:
        """Return E[weights @ v]."""
        return weights @ (self.chances @ self.means)

    def covariance(self, weights: Array, *, by_phase: bool = True) -> Array:
        """Return Cov(weights @ v): the mean over the phases, or else about one mean for all."""
        within = np.tensordot(self.chances, congruence(weights, self.covariances), axes=1)
        chances = self.phases if by_phase else self.chances[None]
        return within + spread(chances, self.means @ weights.T).mean(axis=0)


class Propagation:
    """The moments of a state feedback's closed loop, and whether they stay bounded for ever."""

    def __init__(self, law: StateFeedbackLaw) -> None:
        self._law = law
        self._steps = [_Step(law, t) for t in range(law.timeline.n_stages)]

    @cached_property
    def spectral_radius(self) -> float | None:
        """The factor by which second moments shrink in each step, or None on a finite horizon."""
        timeline = self._law.timeline
        if timeline.before(0) is None:
            return None
        size = self._steps[-1].size
        shape = len(self._law.steps[-1].leaders), size, size
        operators = [partial(self._next_covariances, t) for t in timeline.cycle]
        return cycle_radius(operators, shape) / (timeline.discount or 1.0)  # the weights hold it

    @cached_property
    def stages(self) -> list[StageMoments]:
        """The moments of each stage. On an infinite horizon, an unstable loop raises an error."""
        self._require_stable()
        law = self._law
        stages = range(len(self._steps))
        means = propagate(law.timeline, self._next_means, [self._added_mean(t) for t in stages])
        added = [self._added_covariance(t, means) for t in stages]
        covariances = propagate(law.timeline, self._next_covariances, added)
        for t in law.timeline.cycle:
            _require_settled(means[t], self._added_mean(t) + self._next_means(t, means[t - 1]))
            _require_settled(
                covariances[t], added[t] + self._next_covariances(t, covariances[t - 1])
            )

        trajectory = slice(2 * law.system.n_x + law.system.n_u)
        phases = chances_by_phase(law.system.chain, law.timeline, law.steps)
        return [
            StageMoments(
                step.branches.modes,
                phases[step.branches.time],
                step.mean(mean)[:, trajectory, 0],
                (step.carried(covariance) + step.noise(mean))[:, trajectory, trajectory],
            )
            for step, mean, covariance in zip(self._steps, means, covariances, strict=True)
        ]

    def _require_stable(self) -> None:
        """Raise if the second moments grow for ever, and faster than any discount shrinks them."""
        radius = self.spectral_radius
        discount = self._law.timeline.discount
        if radius is not None and not radius * (discount or 1.0) < 1 - DATA_ROUND_OFF:
            needed = (
                f"have a spectral radius below 1 / discount = {1 / discount:.6g} for a finite cost"
                if discount
                else "be mean-square stable to have long-run moments"
            )
            raise ValueError(
                f"The closed loop must {needed}, but its second moments have the spectral radius "
                f"{radius:.6g}. Design the policy again."
            )

    # The moments of s_t by decision are the sum of a part that is added, and one that is linear in
    # those of s_{t-1}. Means are columns. At the start of a cycle, t - 1 = -1 is its last stage.

    def _added_mean(self, t: int) -> Array:
        step = self._steps[t - 1]
        return self._law.ways_in[t].mean(
            lambda _: step.constant[:, step.following], step.start_mean
        )

    def _next_means(self, t: int, earlier: Array) -> Array:
        step = self._steps[t - 1]
        by_branch = earlier[..., step.branches.decisions, :, :]
        moved = np.matmul(step.on_state[:, step.following], by_branch)
        return mixed(self._law.steps[t].ways_in, moved)

    def _added_covariance(self, t: int, means: list[Array]) -> Array:
        ways = self._law.ways_in[t]
        step = self._steps[t - 1]
        rows = step.following
        noise = ways.mean(lambda s: step.noise(means[s])[:, rows, rows], step.start_covariance)
        arriving = ways.stacked(lambda s: step.mean(means[s])[:, rows], step.start_mean)
        return noise + spread(ways.by_decision, arriving[..., 0])

    def _next_covariances(self, t: int, earlier: Array) -> Array:
        step = self._steps[t - 1]
        return mixed(self._law.steps[t].ways_in, step.carried(earlier, step.following))


class _Step:
    """M, N and the J_q of one stage, by branch.

    Attributes
    ----------
    size : int
        The length of s.
    following : slice
        The rows of the next s.
    """

    def __init__(self, law: StateFeedbackLaw, t: int) -> None:
        plant = law.system
        n = plant.n_x
        self.branches = law.steps[t]
        self.size = n if law.sees_state else 2 * n
        self.following = slice(n + plant.n_u, n + plant.n_u + self.size)
        self.start_mean = np.pad(plant.x0, (0, self.size - n))[:, None]
        self.start_covariance = np.tile(plant.x0_cov, (self.size // n,) * 2)

        at = t, self.branches.modes
        known = t, known_modes(law, t)[self.branches.decisions]
        noises = multiplying_noises(plant)
        # Each quantity is a matrix over (1, x, δ, e).
        one, x, error, e = np.split(np.eye(1 + 2 * n + plant.n_e), [1, 1 + n, 1 + 2 * n])
        correction = law.filter_gains[known] @ (plant.C[at] @ error + plant.Ds[at] @ e)
        estimate = np.eye(correction.shape[1], n) @ (x - error) + correction
        u = law.offsets[known][..., None] * one + law.feedback[known] @ estimate
        x = np.broadcast_to(x, (len(u), *x.shape))
        noise = plant.Bs[at] @ e
        next_x = plant.A[at] @ x + plant.B[at] @ u + plant.drift[at][..., None] * one + noise
        prediction = prediction_matrix(plant, t)[self.branches.modes]
        next_error = plant.A[at] @ error + noise - prediction @ correction
        rows = np.concatenate([x, u, next_x, next_error], axis=1)[:, : self.following.stop]

        state = slice(1, 1 + self.size)
        on_noise = rows[..., 1 + 2 * n :]
        self.constant = rows[..., :1]
        self.on_state = rows[..., state]
        self._additive = np.delete(on_noise, noises, axis=2)
        # The J_q, as (branches, noises, rows, 1 + size). They move x_{t+1} alone.
        J = np.zeros((len(u), len(noises), *rows.shape[1:]))
        moved = multiplied(plant, noises, *at) @ np.concatenate([x, u], axis=1)[:, None]
        J[:, :, self.following.start : self.following.start + n] = moved
        self._J_constant = J[..., :1] + on_noise[..., noises].swapaxes(1, 2)[..., None]
        self._J = J[..., state]

    def mean(self, means: Array) -> Array:
        """Return the mean of all rows by branch, from that of s by decision."""
        return self.constant + self.on_state @ means[self.branches.decisions]

    def noise(self, means: Array) -> Array:
        """Return the covariance that the noise would give the rows if s were at its mean."""
        multiplying = self._J_constant + self._J @ means[self.branches.decisions, None]
        return gram(self._additive) + gram(multiplying).sum(axis=1)

    def carried(self, covariances: Array, rows: slice = slice(None)) -> Array:
        """Return the rest of some rows' covariance, which comes from that of s."""
        maps = np.concatenate([self.on_state[:, None], self._J], axis=1)[:, :, rows]
        return congruence(maps, covariances[..., self.branches.decisions, None, :, :]).sum(axis=-3)


def _require_settled(moments: Array, following: Array) -> None:
    """Raise unless a step leaves some long-run moments as they are. An iteration may stop short."""
    if not linalg.norm(following - moments) <= SAME_VALUE * linalg.norm(moments):
        raise ValueError(
            "The long-run moments could not be computed, as the closed loop is too near the edge "
            "of stability. Give each state some weight in the cost."
        )
