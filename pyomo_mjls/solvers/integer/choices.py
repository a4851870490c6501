"""The choices of the integers that have been solved, and the best of them."""

from __future__ import annotations

import math

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Vector
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.integer.subproblem import solve_within
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.solvers.tolerances import ROUND_OFF

Choice = tuple[float, ...]


class Choices:
    """A record of the subproblems.

    Attributes
    ----------
    best
        The outcome of the best choice, if any is feasible.
    upper
        Its objective.
    resolution
        A difference in the objective that counts as none, whatever the `gap`.
    """

    def __init__(self, problem: ConicProblem, integers: Indices, check: Check, gap: float) -> None:
        self._problem = problem
        self._integers = integers
        self._check = check
        self._outcomes: dict[Choice, Outcome] = {}
        self._values: dict[Choice, float] = {}
        self._checked: set[Choice] = set()
        self._retired: dict[Choice, float] = {}
        self.best: Outcome | None = None
        self.upper = math.inf
        self.gap = gap
        self.resolution = 0.0

    def __len__(self) -> int:
        return len(self._outcomes)

    def __contains__(self, values: Vector) -> bool:
        return _key(values) in self._outcomes

    def solve(self, values: Vector, settings: Settings, check: Check | None = None) -> Outcome:
        """Solve for a choice, and keep the outcome."""
        choice = _key(values)
        exact = np.array(choice)
        outcome = solve_within(self._problem, self._integers, exact, exact, settings, check)
        self._outcomes[choice] = outcome
        self._values[choice] = math.inf
        if outcome.status is Status.OPTIMAL and outcome.point is not None:
            self._values[choice] = self._problem.objective(outcome.point.x)
        self.upper = self._values[self._leader()]
        self.best = self._outcomes[self._leader()] if self.upper < math.inf else None
        return outcome

    def confirm(self, settings: Settings) -> bool:
        """Put the best choice to the model's own check. Return whether it passed as it was.

        The check can cost more than a solve, so it waits until the search would end. If a choice
        fails, it is solved again under the check, and the next best may take its place.
        """
        passed = True
        while self.best and self.best.point and (choice := self._leader()) not in self._checked:
            self._checked.add(choice)
            if self._check.failure(self.best.point.x) is not None:
                passed = False
                self.solve(np.array(choice), settings, self._check)
        return passed

    def retire(self, values: Vector, bound: float) -> None:
        """Note that a choice has left the tree, and the bound that it had there."""
        self._retired[_key(values)] = bound

    def bounds(self, *, unsettled: bool = False) -> list[float]:
        """Return a lower bound on each retired choice, or on each whose solve had no verdict."""
        found = []
        for choice, bound in self._retired.items():
            outcome = self._outcomes[choice]
            if outcome.status is Status.OPTIMAL:
                found += [] if unsettled else [max(bound, outcome.lower_bound)]
            elif outcome.status is not Status.INFEASIBLE:
                found.append(bound)
        return found

    def closes(self, bound: float) -> bool:
        """Return whether no choice at or above this bound is worth finding."""
        return bound >= self.upper - self.tolerance()

    def tolerance(self) -> float:
        """Return how far apart the bounds may end: the gap, or else what the solvers resolve."""
        if self.best is None or self.best.point is None:
            return 0.0
        return max(
            self.gap / (1 + self.gap) * self.size(self.upper),
            2 * (self.upper - self.best.lower_bound),
            ROUND_OFF * self._problem.objective_terms(self.best.point.x),
            self.resolution,
        )

    def size(self, value: float) -> float:
        """Return what the gap is relative to. A constant in the objective must not widen it."""
        return min(abs(value), abs(value - self._problem.constant))

    def _leader(self) -> Choice:
        return min(self._values, key=self._values.__getitem__)


def _key(values: Vector) -> Choice:
    # Adding zero turns -0.0 into 0.0.
    return tuple((values.round() + 0.0).tolist())
