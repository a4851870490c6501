"""What the policies of a model do at given prices, which is all that Newton's method sees of them.

The quantities of the policies stand one after another in each vector.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pyomo_mjls.policies.state_feedback.gains import Gains
from pyomo_mjls.riccati.curvature import curvature
from pyomo_mjls.riccati.plant import Damping, PricedPlant
from pyomo_mjls.riccati.sweep import Sweep, sweep
from pyomo_mjls.riccati.values import Moments
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Anchors:
    """The plants, each with the `Damping` that holds its sweeps near some policy."""

    plants: Sequence[PricedPlant]
    dampings: Sequence[Damping]
    weight: float

    @classmethod
    def at_regulators(cls, plants: Sequence[PricedPlant], weight: float) -> Anchors:
        """Anchor each plant at its stabilising regulator."""
        return cls(plants, [plant.damping(weight, plant.regulator()) for plant in plants], weight)

    def respond(self, prices: Array) -> Response | None:
        """Return the best policies at some prices, or None if the numbers break down."""
        ends = np.cumsum([sum(plant.counts) for plant in self.plants])
        parts = zip(self.plants, np.split(prices, ends[:-1]), self.dampings, strict=True)
        try:
            sweeps = [sweep(*part) for part in parts]
            moments = [Moments(p, own.policy) for p, own in zip(self.plants, sweeps, strict=True)]
        except np.linalg.LinAlgError:
            return None
        quantities = [own.quantities() for own in moments]
        response = Response(self, prices, sweeps, moments, quantities)
        return response if np.isfinite(response.quantities).all() else None


@dataclass(frozen=True, eq=False)
class Response:
    """The policies that minimise prices'quantities + the damping. The lists are by policy."""

    anchors: Anchors
    prices: Array
    sweeps: list[Sweep]
    moments: list[Moments]
    by_policy: list[Array]  # the quantities that each policy gives

    @cached_property
    def quantities(self) -> Array:
        """The quantities that the policies give."""
        return np.concatenate(self.by_policy)

    @cached_property
    def squared_distance(self) -> float:
        """How far the policies lie from the anchors. Times their weight, it is the damping."""
        pairs = zip(self.moments, self.anchors.dampings, strict=True)
        return sum(moments.squared_distance(damping) for moments, damping in pairs)

    def curvature(self, tick: Callable[[], None]) -> Array:
        """Return H, with Δquantities = -H Δprices. `tick` may raise to end the work."""
        parts = zip(self.anchors.plants, self.sweeps, self.moments, self.by_policy, strict=True)
        return linalg.block_diag(
            *(
                curvature(plant, own, moments, plant.by_kind(quantities).means, tick)
                for plant, own, moments, quantities in parts
            )
        )

    def as_anchors(self, weight: float) -> Anchors:
        """Return anchors at these policies."""
        plants = self.anchors.plants
        dampings = [
            plant.damping(weight, own.policy, moments.input_sizes())
            for plant, own, moments in zip(plants, self.sweeps, self.moments, strict=True)
        ]
        return Anchors(plants, dampings, weight)

    def gains(self) -> list[Gains]:
        """Return the gains of each policy, in the user's units."""
        pairs = zip(self.anchors.plants, self.moments, strict=True)
        return [plant.in_users_units(own.policy_to_run()) for plant, own in pairs]
