"""The quantities that a policy gives, from the means and covariances of z by decision.

These are propagated forward, apart from the sweep that found the policy. Means and covariances are
kept apart, so that no mean square is subtracted from another.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.policies.state_feedback.gains import covariances_under, regulated_where_open
from pyomo_mjls.riccati.plant import Damping, Policy, PricedPlant
from pyomo_mjls.scenario_tree.moments import mixed, propagate, spread
from pyomo_mjls.support.linalg import Array, gram


class Moments:
    """The moments of one policy's closed loop.

    Attributes
    ----------
    loops : list of (decisions, len(ω), n_z + 1) arrays
        For each stage, the map from (z, 1) to ω = (z, u, 1, y).
    means : list of (decisions, n_z + 1, 1) arrays
        The mean of (z, 1).
    covariances : list of (decisions, n_z, n_z) arrays
        The covariance of z.
    """

    def __init__(self, plant: PricedPlant, policy: Policy) -> None:
        self._plant = plant
        self._policy = policy
        self._start = plant.first_state(policy.parameters)[:, None]
        times = range(len(plant.stages))
        self.loops = [plant.closed_loop(policy, t) for t in times]
        # The maps from (z, 1) to the next z, by branch and noise.
        self._motions = [
            stage.motion @ loop[stage.decisions, None]
            for stage, loop in zip(plant.stages, self.loops, strict=True)
        ]
        means = propagate(plant.timeline, self._next_means, [self._added_mean(t) for t in times])
        self.means = [np.concatenate([mean, np.ones((len(mean), 1, 1))], axis=1) for mean in means]
        self._feedback = [gains[..., :-1] for gains in policy.gains]
        self._added = [self._added_covariance(t) for t in times]
        self.covariances = covariances_under(plant.estimated, self._feedback, self._added)

    def quantities(self) -> Array:
        """Return the squares, the parameters and the means."""
        plant = self._plant
        squares, _, means = (np.zeros(count) for count in plant.counts)
        by_branch = [self._mean_by_branch(t) for t in range(len(plant.stages))]
        for stage, omega in zip(plant.stages, by_branch, strict=True):
            means[stage.means] += stage.chances @ (stage.mean_rows @ omega)[..., 0]

        for t, stage in enumerate(plant.stages):
            loop = self.loops[t][stage.decisions, None, :, :-1]
            for squared in stage.squares:
                rows = squared.about(means, plant.one)
                on_state = rows @ loop
                within = on_state @ self.covariances[t][stage.decisions, None]
                products = within @ on_state.swapaxes(2, 3) + gram(rows @ by_branch[t][:, None])
                expected = np.tensordot(stage.chances, products.sum(axis=1), axes=1)
                terms = squared.terms
                squares[terms.squares] += expected[terms.left, terms.right].sum(axis=1)
                squares[terms.squares] += squared.constants
        return np.concatenate([squares, self._policy.parameters, means])

    def squared_distance(self, damping: Damping) -> float:
        """Return the square of the distance from the anchor, which `Damping` defines."""
        pairs = zip(self._policy.gains, damping.anchor.gains, strict=True)
        of_inputs = self._mean_squares([own - anchor for own, anchor in pairs])
        moved = (self._policy.parameters - damping.anchor.parameters) / damping.parameter_sizes
        return float(np.sum(of_inputs / damping.input_sizes**2) + moved @ moved)

    def input_sizes(self) -> Array:
        """Return the root mean square of each input."""
        return np.sqrt(self._mean_squares(self._policy.gains).clip(min=0))

    def policy_to_run(self) -> Policy:
        """Return a policy with these moments, which for ever also settles where no noise arrives.

        A state that nothing excites adds nothing to a long-run average, so the sweep may leave it
        on the very edge of stability. It gets the regulator's gain, as on the route by cones.
        """
        plant = self._plant
        if plant.ways_in[0].before is None:
            return self._policy
        feedback = regulated_where_open(plant.estimated, self._feedback, self._added)
        gains = [
            np.concatenate([K, swept @ mean - K @ mean[:, :-1]], axis=2)
            for K, swept, mean in zip(feedback, self._policy.gains, self.means, strict=True)
        ]
        return Policy(gains, self._policy.parameters)

    def _mean_squares(self, maps: list[Array]) -> Array:
        """Return the mean square over all stages of each row of some maps of (z, 1)."""
        total = np.zeros(self._plant.n_u)
        for t, (stage, M) in enumerate(zip(self._plant.stages, maps, strict=True)):
            variances = np.sum(M[..., :-1] @ self.covariances[t] * M[..., :-1], axis=2)
            total += stage.decision_chances @ (variances + (M @ self.means[t])[..., 0] ** 2)
        return total / self._plant.total_chance

    def _mean_by_branch(self, t: int) -> Array:
        """Return the mean of ω, as a column for each branch."""
        return (self.loops[t] @ self.means[t])[self._plant.stages[t].decisions]

    # The moments of a stage are the sum of a part that is added, and one that is linear in those of
    # the stage before. At the start of a cycle, t - 1 = -1 is its last stage.

    def _added_mean(self, t: int) -> Array:
        return self._plant.ways_in[t].mean(lambda s: self._motions[s][:, 0, :, -1:], self._start)

    def _next_means(self, t: int, earlier: Array) -> Array:
        stage = self._plant.stages[t - 1]
        moved = self._motions[t - 1][:, 0, :, :-1] @ earlier[..., stage.decisions, :, :]
        return mixed(stage.weights, moved)

    def _added_covariance(self, t: int) -> Array:
        """Return the output's update, the spread of the arriving means, and the noise on them."""
        added = self._plant.stages[t].update.copy()
        ways = self._plant.ways_in[t]
        if (before := ways.before) is not None:
            stage = self._plant.stages[before]
            moved = (self._motions[before] @ self.means[before][stage.decisions, None])[..., 0]
            added += spread(
                ways.by_decision, ways.stacked(lambda _: moved[:, 0], self._start[:, 0])
            )
            added += mixed(stage.weights, gram(moved[:, 1:].swapaxes(1, 2)))
        return added
