"""The choices of the integers that have been solved, and the incumbent: the best of them.

A choice is a vector of values for all the integer variables. Fixing them leaves a continuous
subproblem, whose optimum is an upper bound on that of the whole problem. `Search` solves its
choices through this record, and asks it whether a lower bound is high enough to prune a node
of its branch-and-bound tree.

A choice that the search has excluded from its tree is covered by no node's bound. Its own lower
bound is kept here, so that a choice whose solve had no verdict is never taken for infeasible.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Vector
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.integer.subproblem import solve_within
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF

Choice = tuple[float, ...]


class Choices:
    """A record of the subproblems that have been solved.

    Attributes
    ----------
    incumbent
        The outcome of the best choice, if any is feasible.
    upper_bound
        Its objective, or infinity.
    gap, absolute_gap
        The search may end once the bounds are within either distance. The first is relative.
    resolution
        The least difference in the objective that HiGHS resolves in the master, the mixed-integer
        linear relaxation that gives the lower bounds. The search keeps it current.
    """

    def __init__(
        self,
        problem: ConicProblem,
        integers: Indices,
        check: Check,
        gap: float,
        absolute_gap: float,
    ) -> None:
        self._problem = problem
        self._integers = integers
        self._check = check
        self._outcomes: dict[Choice, Outcome] = {}
        self._objectives: dict[Choice, float] = {}  # infinite unless an optimum was found
        self._checked: set[Choice] = set()
        self._excluded: dict[Choice, float] = {}  # the lower bound that each had in the tree
        self.incumbent: Outcome | None = None
        self.upper_bound = math.inf
        self.gap = gap
        self.absolute_gap = absolute_gap
        self.resolution = 0.0

    def __len__(self) -> int:
        return len(self._outcomes)

    def __contains__(self, values: Vector) -> bool:
        return _key(values) in self._outcomes

    def solve(self, values: Vector, settings: Settings, check: Check | None = None) -> Outcome:
        """Solve with the integers fixed at the rounded `values`, and keep the outcome."""
        choice = _key(values)
        exact = np.array(choice)  # both the lower and the upper bound of the integers
        outcome = solve_within(self._problem, self._integers, exact, exact, settings, check)
        self._outcomes[choice] = outcome
        self._objectives[choice] = math.inf
        if outcome.status is Status.OPTIMAL and outcome.point is not None:
            self._objectives[choice] = self._problem.objective(outcome.point.x)
        self.upper_bound = self._objectives[self._best()]
        self.incumbent = self._outcomes[self._best()] if self.upper_bound < math.inf else None
        return outcome

    def check_incumbent(self, settings: Settings) -> None:
        """Put the incumbent to the model's own check, which recomputes its specifications.

        The check can cost more than a solve, so it waits until the search would end. If a choice
        fails, it is solved again under the check, and the next best may take its place.
        """
        while (
            self.incumbent
            and self.incumbent.point
            and (choice := self._best()) not in self._checked
        ):
            self._checked.add(choice)
            if self._check.failure(self.incumbent.point.x) is not None:
                self.solve(np.array(choice), settings, self._check)

    def exclude(self, values: Vector, bound: float) -> None:
        """Note that a solved choice has left the tree, and the lower bound that it had there."""
        self._excluded[_key(values)] = bound

    def undecided_bounds(self) -> list[float]:
        """Return a lower bound on each excluded choice proved neither optimal nor infeasible."""
        return [
            bound
            for choice, bound in self._excluded.items()
            if self._outcomes[choice].status not in (Status.OPTIMAL, Status.INFEASIBLE)
        ]

    def lower_bound(self) -> float:
        """Return the least of the incumbent's objective and the excluded choices' lower bounds."""
        solved = [
            max(bound, self._outcomes[choice].lower_bound)
            for choice, bound in self._excluded.items()
            if self._outcomes[choice].status is Status.OPTIMAL
        ]
        return min([self.upper_bound, *solved, *self.undecided_bounds()])

    def prunes(self, bound: float) -> bool:
        """Say whether no choice with this lower bound beats the incumbent by over `tolerance`."""
        return bound >= self.upper_bound - self.tolerance()

    def tolerance(self) -> float:
        """Return how far apart the bounds may end: a gap or the solvers' error, the largest."""
        if self.incumbent is None or self.incumbent.point is None:
            return 0.0
        return max(
            # Dividing by 1 + gap keeps the gap relative to either bound.
            (self.gap / (1 + self.gap) if self.gap < math.inf else 1.0)
            * self.objective_size(self.upper_bound),
            self.absolute_gap,
            2 * (self.upper_bound - self.incumbent.lower_bound),  # the conic solver's own error
            DATA_ROUND_OFF * self._problem.objective_terms(self.incumbent.point.x),
            self.resolution,
        )

    def objective_size(self, value: float) -> float:
        """Return what the gap is relative to. A constant in the objective must not widen it."""
        return min(abs(value), abs(value - self._problem.constant))

    def _best(self) -> Choice:
        """Return the solved choice with the least objective."""
        return min(self._objectives, key=self._objectives.__getitem__)


def _key(values: Vector) -> Choice:
    """Return the nearest whole numbers, in a form that can be hashed."""
    # Adding zero turns -0.0 into 0.0.
    return tuple((values.round() + 0.0).tolist())
