"""A *trial*: the point that a round offers, and how far it is from feasible and from optimal.

The master problem gives the user's variables x and the multipliers λ. The sweep at their prices
gives real policies, whose true quantities q take the place of the predicted ones. Since x minimises
the first part of the dual function, its value at λ is

    f(x) - λ'(A x + Q q + b) - (what other policies could gain on π'q).

The sweep was damped, and so leaves that last term open. A second sweep, all but undamped, gives it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from pyomo_mjls.backends.projection import Violation
from pyomo_mjls.backends.standard_form import Point
from pyomo_mjls.riccati.master import Master, Step
from pyomo_mjls.riccati.response import Response
from pyomo_mjls.riccati.tolerances import (
    FAR_DAMPING,
    LEAST_SEEN_MOVE,
    PROBING_DAMPING,
    REACH,
    UNCANCELLED,
)
from pyomo_mjls.solvers.continuous.optimality import objective_size
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Trial:
    """A master problem's solution, together with the policies' response to its prices."""

    master: Master
    step: Step
    response: Response

    @cached_property
    def point(self) -> Point:
        """The variables, with the true quantities among them, and the multipliers."""
        x = self.master.with_quantities(self.step.point.x, self.response.quantities)
        return Point(x, self.step.point.y)

    @cached_property
    def objective(self) -> float:
        """f(x), which bounds the optimum only if there is no `violation`."""
        return self.master.problem.objective(self.point.x)

    @cached_property
    def size(self) -> float:
        """What errors in the objective are relative to, as on the route through the cones."""
        return objective_size(self.master.problem, self.point.x, abs(self.objective))

    @cached_property
    def violation(self) -> float:
        """The largest violation of a row, over the terms that are summed in it."""
        return self.master.violation(self.point.x)

    @cached_property
    def error(self) -> float:
        """By how much the objective would change, to first order, if the prices were right.

        That is what is paid for rows that do not bind, plus the price of each violation.
        """
        problem = self.master.problem
        outside = Violation(problem.cones, problem.values(self.point.x)).vector
        return abs(self._slackness) + float(abs(self.point.y) @ abs(outside))

    @property
    def damping_cost(self) -> float:
        """What the policies pay for leaving their anchors."""
        return self.response.anchors.weight * self.response.squared_distance

    @property
    def pull(self) -> float:
        """Half the slope of that cost, by which it distorts the gains and the prices."""
        return self.response.anchors.weight * math.sqrt(max(self.response.squared_distance, 0.0))

    def bound(self, size: float) -> float:
        """Return a value that no policy within `REACH` is below, or -∞. It takes one more sweep.

        An input that the prices leave free of cost has a slope that is zero only up to round-off.
        So that sweep has a trace of damping, relative to the objective's `size`, and the most that
        such a policy could pay for it is taken off the bound.
        """
        if self.step.residuals is None:
            return -math.inf
        weight = PROBING_DAMPING * size
        best = self._probe(weight)
        if best is None or not best.squared_distance <= REACH**2:
            return -math.inf
        # The best policy cannot lose to its anchor. If it seems to, that is the sweep's error.
        gain = abs(self._savings(best).sum() - weight * best.squared_distance) + weight * REACH**2
        if best.squared_distance > LEAST_SEEN_MOVE**2 and self._may_gain_far_off(2 * gain, size):
            return -math.inf
        of_master = max(self.step.residuals.suboptimality, 0.0)
        return float(self.objective - self._slackness - gain - of_master)

    def _may_gain_far_off(self, amount: float, size: float) -> bool:
        """Say whether far policies may gain more than an amount, and not just by inexact prices."""
        if (far := self._probe(FAR_DAMPING * size)) is None:
            return True
        savings = self._savings(far)
        return savings.sum() > max(amount, UNCANCELLED * abs(savings).sum())

    def _probe(self, weight: float) -> Response | None:
        """Return the response to the same prices, anchored here with another damping."""
        return self.response.as_anchors(weight).respond(self.step.prices)

    def _savings(self, other: Response) -> Array:
        """Return by how much each priced quantity is lower in another response."""
        return self.step.prices * (self.response.quantities - other.quantities)

    @cached_property
    def _slackness(self) -> float:
        return float(self.point.y @ self.master.problem.values(self.point.x))
