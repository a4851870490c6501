"""The plant as the controller sees it: the motion of the estimate, in units of order one.

z is the `Filter`'s estimate, which is x itself if the state is seen. A *decision* is the latest
mode that the controller knows, and a *branch* a decision together with θ_t. On each branch, the
next estimate of the state is

    G_0 (z_t, u_t) + drift + Σ_q e_q (G_q (z_t, u_t) + b_q) + an update,

where q runs over the noise terms that multiply, and b_q is that column of Bs. The update comes
from the next output, and is uncorrelated with the other terms.

Covariances are measured in `units`, which are guesses at the standard deviations of (z, u).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.policies.state_feedback.filter import Filter
from pyomo_mjls.policies.state_feedback.filter_step import estimate_size, motion_matrix
from pyomo_mjls.policies.state_feedback.regulator import (
    MomentStep,
    finite_gains,
    stabilising_gains,
    steady_covariances,
)
from pyomo_mjls.policies.state_feedback.structure import StateFeedback
from pyomo_mjls.problem.plant.multiplicative import multiplied, multiplying_noises
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Array


class EstimatedPlant:
    """The steps of the estimate's second moments.

    Attributes
    ----------
    n_z : int
        The length of the estimate: the states, and then the noise terms that y_t tells of.
    units : (n_z + n_u,) array
    steps : list of MomentStep
        For each stage, the G_q in those units, with zero rows for the noise terms of z.
    """

    def __init__(self, feedback: StateFeedback, filter: Filter, magnitudes: Magnitudes) -> None:
        system = feedback.system
        self.feedback = feedback
        self.filter = filter
        self.noises = multiplying_noises(system)
        self.n_z = estimate_size(system)
        x_units, u_units = (magnitudes.spreads(Readout.of(v[0])) for v in (system.x, system.u))
        self.units = np.concatenate([x_units, np.ones(self.n_z - system.n_x), u_units])
        self.steps = [self._step(t) for t in range(feedback.timeline.n_stages)]

    @property
    def x_units(self) -> Array:
        """The `units` of the states."""
        return self.units[: self.feedback.system.n_x]

    def update(self, t: int) -> Array:
        """Return the covariance by which y_t moves the estimate, by decision and in the units."""
        return self.filter.update(t) / np.outer(*[self.units[: self.n_z]] * 2)

    def noise_maps(self, t: int) -> tuple[Array, Array]:
        """Return each G_q and b_q by branch, which give the noise that multiplies a mean.

        These G_q take (x, u) in the user's units, and G_q (x, u) + b_q is in the `x_units`.
        Their shapes are (branches, noises, n_x, n_x + n_u) and (branches, noises, n_x).
        """
        system = self.feedback.system
        modes = self.feedback.steps[t].modes
        G = multiplied(system, self.noises, t, modes)
        b = system.Bs[t, modes][..., self.noises].swapaxes(1, 2)
        return G / self.x_units[:, None], b / self.x_units

    def trajectory_maps(self, t: int) -> Array:
        """Return, by branch, the map from (z, u) in the units to the estimate of (x, u, next x)."""
        n_x = self.feedback.system.n_x
        present = np.delete(np.diag(self.units), range(n_x, self.n_z), axis=0)
        following = self.x_units[:, None] * self.steps[t].maps[:, 0, :n_x]
        present = np.broadcast_to(present, (len(following), *present.shape))
        return np.concatenate([present, following], axis=1)

    @cached_property
    def regulator(self) -> tuple[list[Array], bool]:
        """The gains of each stage for unit weights, and whether they are stable where need be."""
        if self.feedback.ways_in[0].before is None:
            return finite_gains(self.steps), True
        return stabilising_gains(self.steps)

    @property
    def is_stabilised(self) -> bool:
        """Whether the regulator keeps the stages that repeat, if any do, mean-square stable."""
        return all(self.regulator[1] for _ in self.feedback.timeline.cycle)

    @cached_property
    def accumulation(self) -> float:
        """The largest long-run variance under the regulator, in the units, or 0 if there is none.

        Where modes switch, a unit of noise on each state stands in for their effect.
        """
        gains, is_stable = self.regulator
        cycle = self.feedback.timeline.cycle if is_stable else ()
        switches = any(len(self.feedback.steps[t]) > 1 for t in cycle)
        noises = [self.update(t) + switches * np.eye(self.n_z) for t in cycle]
        covariances = steady_covariances(self.steps, gains, noises)
        return max((float(of_stage.max()) for of_stage in covariances), default=0.0)

    def _step(self, t: int) -> MomentStep:
        """Return stage t. The last of a finite horizon leads to a single decision."""
        system = self.feedback.system
        steps = self.feedback.steps
        modes = steps[t].modes
        G = motion_matrix(system, t)[modes, None]
        if len(self.noises):  # the state is then seen, so z is x
            G = np.concatenate([G, multiplied(system, self.noises, t, modes)], axis=1)
        maps = np.zeros((*G.shape[:2], self.n_z, len(self.units)))
        maps[:, :, : system.n_x] = G * self.units / self.x_units[:, None]
        following = self.feedback.timeline.stage(t + 1)
        is_last = following == self.feedback.timeline.n_stages
        weights = steps[t].chances[None] if is_last else steps[following].ways_in
        return MomentStep(maps, steps[t].decisions, weights)
