"""One policy's plant with what is priced on it, and the policies that the sweeps pass around."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.policies.state_feedback.gains import Gains
from pyomo_mjls.riccati.parameters import Parameters
from pyomo_mjls.riccati.quantities import Quantities
from pyomo_mjls.riccati.stages import build_stages
from pyomo_mjls.riccati.tolerances import LEAST_SIZE
from pyomo_mjls.support.linalg import Array


class ByKind(NamedTuple):
    """A vector with an entry for each quantity, cut into its three kinds."""

    squares: Array
    parameters: Array
    means: Array


@dataclass(frozen=True, eq=False)
class Policy:
    """The feedback u = K z + h in the plant's units, and the parameters y that go with it.

    Attributes
    ----------
    gains : list of (decisions, n_u, n_z + 1) arrays
        [K h], for each stage.
    parameters : (n_y,) array
    """

    gains: list[Array]
    parameters: Array


@dataclass(frozen=True, eq=False)
class Damping:
    """A small cost on leaving an *anchor* policy, which makes the best policy unique.

    Prices may leave an input or a parameter free of cost. So each sweep adds

        weight · ( mean over the stages of E‖(u - anchor's u at that state) / input_sizes‖²
                   + ‖(y - anchor's y) / parameter_sizes‖² ).

    The bracket is the squared *distance* from the anchor.
    """

    weight: float
    anchor: Policy
    input_sizes: Array
    parameter_sizes: Array


class PricedPlant:
    """The stages of one policy, with ω = (z, u, 1, y) as in `stages.py`.

    Attributes
    ----------
    n_z, n_u : int
    one : int
        The place of the constant in ω.
    start : (n_z, 1 + n_y) array
        The map from (1, y) to the mean of z_0.
    ways_in : list of WaysIn
    total_chance : float
        The chances of all stages' branches together: their number, unless there is a discount.
    """

    def __init__(self, quantities: Quantities, parameters: Parameters, input_sizes: Array) -> None:
        policy = quantities.policy
        system = policy.system
        self.estimated = estimated = policy.estimated
        self.timeline = policy.timeline
        self.stages = build_stages(quantities, parameters)
        self.ways_in = policy.ways_in
        self.total_chance = float(sum(stage.chances.sum() for stage in self.stages))
        self.n_z = estimated.n_z
        self.n_u = system.n_u
        self.one = self.n_z + self.n_u
        self.counts = len(quantities.squares), len(parameters), len(quantities.means)
        self.start = np.zeros((self.n_z, 1 + len(parameters)))
        self.start[: system.n_x] = parameters.affine(system.x0) / estimated.x_units[:, None]

        inputs = Readout.of(system.u[0])
        u_units = estimated.units[self.n_z :]
        self._input_sizes = input_sizes / u_units
        self._parameter_sizes = np.maximum(1.0, LEAST_SIZE / np.array(parameters.numbering.sizes))
        self._holding_input = policy.magnitudes.at_rest(inputs) / u_units
        self._first_parameters = parameters.start

    def by_kind(self, vector: Array) -> ByKind:
        """Cut a vector of values or prices."""
        return ByKind(*np.split(vector, np.cumsum(self.counts[:2])))

    def parameters_alone(self) -> Array:
        """Return quantities that hold the regulator's parameters, and zero squares and means."""
        n_squares, _, n_means = self.counts
        return np.concatenate([np.zeros(n_squares), self._first_parameters, np.zeros(n_means)])

    def first_state(self, parameters: Array) -> Array:
        """Return the mean of z_0."""
        return self.start @ np.append(1.0, parameters)

    def regulator(self) -> Policy:
        """Return the stabilising regulator, about the point where the plant starts."""
        start = self.first_state(self._first_parameters)
        gains = [
            np.concatenate([K, (self._holding_input - K @ start)[..., None]], axis=2)
            for K in self.estimated.regulator[0]
        ]
        return Policy(gains, self._first_parameters)

    def damping(self, weight: float, anchor: Policy, input_sizes: Array | float = 0.0) -> Damping:
        """Return a damping in units of the anchor's own sizes, or of those guessed if larger."""
        input_sizes = np.maximum(input_sizes, self._input_sizes)
        parameter_sizes = np.maximum(abs(anchor.parameters), self._parameter_sizes)
        return Damping(weight, anchor, input_sizes, parameter_sizes)

    def closed_loop(self, policy: Policy, t: int) -> Array:
        """Return, by decision, the map from (z, 1) to ω under a policy."""
        gains = policy.gains[t]
        to_omega = np.zeros((len(gains), self.one + self.start.shape[1], self.n_z + 1))
        to_omega[:, : self.n_z] = np.eye(self.n_z, self.n_z + 1)
        to_omega[:, self.n_z : self.one] = gains
        to_omega[:, self.one :, -1] = np.append(1.0, policy.parameters)
        return to_omega

    def in_users_units(self, policy: Policy) -> Gains:
        """Return a policy's offsets and feedback, as a controller has them."""
        z_units, u_units = np.split(self.estimated.units, [self.n_z])
        offsets = [u_units * gains[..., -1] for gains in policy.gains]
        feedback = [u_units[:, None] * gains[..., :-1] / z_units for gains in policy.gains]
        return Gains(offsets, feedback)
