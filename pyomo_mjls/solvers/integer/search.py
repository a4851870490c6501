"""Outer approximation, with branch and bound where that stalls.

The master proposes a choice of integers, and a conic solve answers with a feasible point or a
proof that there is none. Either gives cuts, which raise the master's bound. If they keep failing
to, as when binaries switch gains on and off, the search branches on the conic relaxation.

Cuts only make the search quick. A choice that comes back is excluded and its own bound kept
apart, so the search ends without them too, and a failed solve never cuts a choice off.
"""

from __future__ import annotations

import logging
import math
import time
from dataclasses import replace

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Vector
from pyomo_mjls.solvers.continuous import attempts
from pyomo_mjls.solvers.continuous.outcome import LIMITS, Check, Outcome
from pyomo_mjls.solvers.integer.choices import Choices
from pyomo_mjls.solvers.integer.master import Master
from pyomo_mjls.solvers.integer.milp import TOLERANCE, Aim
from pyomo_mjls.solvers.integer.subproblem import solve_within
from pyomo_mjls.solvers.integer.tree import Node, Tree
from pyomo_mjls.solvers.settings import Settings

logger = logging.getLogger(__name__)

DEFAULT_GAP = 1e-4

PROGRESS = 0.1
"""Cuts have stalled when several choices in a row close less than this share of the gap."""

LOOSENESS = 0.3
"""The master is solved to this share of the gap that is still open."""

NODES_PER_CHOICE = 10
"""While it branches, the search tries a choice this often, so as to have a point if stopped."""

MOST_FAILURES = 20
"""The search gives up when this many choices that could be the best have defeated the solvers."""


class Search:
    """One search. It ends as INFEASIBLE_OR_UNBOUNDED if the relaxation has no bound."""

    def __init__(
        self,
        problem: ConicProblem,
        integers: Indices,
        settings: Settings,
        check: Check,
        log: list[str],
        sense: int = 1,
    ) -> None:
        self._problem = problem
        self._integers = integers
        self._log = log
        self._sense = sense
        gap = DEFAULT_GAP if settings.gap is None else settings.gap
        self._settings = replace(settings, gap=None, tee=False)
        self._tee = settings.tee
        self._choices = Choices(problem, integers, check, gap)
        self._tree = Tree(problem, integers)
        self._started = time.monotonic()
        self._relaxations = 0
        self._is_strict = False
        self._is_branching = False
        self._last_progress = (0, -math.inf)

    def run(self) -> Outcome:
        """Return the best choice, with a lower bound on all."""
        if self._settles_both_choices():
            return self._ending(None)
        relaxed = attempts.solve(self._problem, self._settings)
        self._reserve = 2 * (time.monotonic() - self._started) + 0.1
        is_open = not all(node.is_finite for node in self._tree.nodes)
        for root in self._tree.nodes[:1]:
            self._tree.enclose(root, self._note(root, relaxed))
        self._record(f"the continuous relaxation is {relaxed.status.value}")
        if relaxed.status in (Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED):
            return Outcome(Status.INFEASIBLE_OR_UNBOUNDED, relaxed.backend)
        if relaxed.status in LIMITS:
            return self._ending(relaxed.status)
        if relaxed.status is Status.INFEASIBLE and self._choices.best is None:
            return Outcome(relaxed.status, relaxed.backend)
        self._master = Master(self._problem, self._integers, relaxed)
        if is_open and relaxed.status is Status.OPTIMAL and relaxed.point:
            # With no cuts yet, the master would begin at the far ends of the integers' box.
            nearest = relaxed.point.x[self._integers].round()
            outcome = self._solve(nearest)
            if outcome.status is Status.UNBOUNDED:
                return self._ending(outcome.status)
            self._master.learn(outcome, relaxed.point.x)

        stop = None
        while stop is None and not self._is_finished():
            stop = self._step(self._tree.most_promising())
        return self._ending(stop)

    def _settles_both_choices(self) -> bool:
        """Solve a problem of just two choices without its relaxation, which costs a third solve."""
        root = self._tree.nodes[0] if self._tree.nodes else None
        if root is None or (root.upper - root.lower).sum() > 1:
            return False
        both = np.unique([root.lower, root.upper], axis=0)
        if any(self._solve(z).status not in (Status.OPTIMAL, Status.INFEASIBLE) for z in both):
            return False
        for values in both:
            self._choices.retire(values, -math.inf)
        self._tree.replace(root, [])
        return True

    def _solve(self, values: Vector) -> Outcome:
        outcome = self._choices.solve(values, self._settings)
        self._record(f"choice {len(self._choices)} is {outcome.status.value}")
        return outcome

    def _step(self, node: Node) -> Status | None:
        """Raise a node's bound, split it or solve a choice in it. Return any reason to stop."""
        if (
            sum(not self._choices.closes(b) for b in self._choices.bounds(unsettled=True))
            >= MOST_FAILURES
        ):
            return Status.INACCURATE
        if not node.is_finite and node.relaxed is None:
            relaxed = self._relax(node)
            if relaxed.point is not None and not self._choices.closes(node.bound):
                self._tree.enclose(node, relaxed.point.x[self._integers])
            return relaxed.status if relaxed.status in LIMITS else None
        before = node.bound
        proposal = self._master.solve(node, self._aim(node))
        node.bound = max(node.bound, proposal.bound)
        if proposal.status is Status.INFEASIBLE:
            return None
        if proposal.x is None:
            self._record(f"HiGHS stopped on the master: {proposal.status.value}")
            return proposal.status
        if proposal.status in LIMITS:
            self._allow(self._reserve)
            return self._try(node, proposal.x) or proposal.status
        if self._choices.closes(node.bound):
            return None
        self._watch_progress()
        if not self._is_branching or node.is_single:
            return self._try(node, proposal.x)
        if node.bound > self._tree.bound + self._choices.gap * abs(before):
            return None
        return self._descend(node, proposal.x)

    def _aim(self, node: Node) -> Aim:
        choices = self._choices
        is_exact = self._master.is_exact
        constant = self._master.constant
        value = next((v for v in (choices.upper, node.bound) if abs(v) < math.inf), constant)
        size = choices.size(value)
        unit, choices.resolution = self._master.unit(size)
        slack = choices.gap / 2 * size
        if not (is_exact or self._is_branching):
            # While the cuts are coarse, an exact solution of the master is wasted.
            slack = max(slack, LOOSENESS * min(choices.upper - node.bound, size / 10))
        gap = slack / abs(value - constant) if size else choices.gap / 2
        cutoff = choices.upper - choices.tolerance() / 2
        # The master's point is of no use without the time to solve for its choice.
        deadline = self._settings.deadline - min(self._reserve, self._settings.seconds_left / 2)
        return Aim(unit, gap, cutoff, deadline, self._tee and is_exact, self._is_strict)

    def _try(self, node: Node, x: Vector) -> Status | None:
        """Solve for the master's choice. If that was done before, keep it from coming back."""
        values = x[self._integers]
        status = None
        self._master.add_tangents(x)
        if is_new := values not in self._choices:
            self._master.learn(outcome := self._solve(values), x)
            status = outcome.status if outcome.status in (Status.UNBOUNDED, *LIMITS) else None
        if is_new and not node.is_single and not self._master.is_exact:
            return status
        if self._choices.closes(node.bound):
            return status
        # Beside a big M, an integer that is off by HiGHS's tolerance opens what it should close.
        effects = abs(values - values.round()) * self._master.leverage() * (node.lower < node.upper)
        if effects.max() > TOLERANCE and not self._is_strict:
            self._is_strict = True
        elif effects.max() > TOLERANCE:
            self._tree.replace(node, node.around(values.round(), np.argsort(effects)[-1:]))
        else:
            self._choices.retire(values, node.bound)
            self._tree.replace(node, node.without(values.round()))
        return status

    def _descend(self, node: Node, x: Vector) -> Status | None:
        """Bound a node by its conic relaxation, and branch."""
        if node.relaxed is None:
            self._master.learn(outcome := self._relax(node), x)
            if outcome.status in LIMITS:
                return outcome.status
            if self._choices.closes(node.bound):
                return None
            if not self._relaxations % NODES_PER_CHOICE:
                return self._try(node, x)
        return None if self._tree.branch(node) else self._try(node, x)

    def _relax(self, node: Node) -> Outcome:
        box = node.lower, node.upper
        outcome = solve_within(
            self._problem, self._integers, *box, self._settings, rows=node.excluded
        )
        self._relaxations += 1
        self._note(node, outcome)
        self._record(f"node {self._relaxations} is {outcome.status.value}")
        return outcome

    def _note(self, node: Node, relaxed: Outcome) -> Vector:
        """Give a node what its relaxation shows, and return the values to branch on."""
        if relaxed.status is Status.OPTIMAL:
            node.bound = max(node.bound, relaxed.lower_bound)
        elif relaxed.status is Status.INFEASIBLE:
            node.bound = math.inf
        middle = np.clip(0, node.lower, node.upper - 1) + 0.5
        node.relaxed = middle if relaxed.point is None else relaxed.point.x[self._integers]
        return node.relaxed

    def _watch_progress(self) -> None:
        """Begin to branch if the cuts have stalled. With many integers that is a last resort."""
        (count, last) = self._last_progress
        bound = self._tree.bound
        if last == -math.inf or bound - last >= PROGRESS * (self._choices.upper - last):
            self._last_progress = len(self._choices), bound
        elif len(self._choices) - count >= 3 + len(self._integers) // 8:
            self._is_branching = not self._master.is_exact

    def _is_finished(self) -> bool:
        return self._choices.closes(self._tree.bound) and (
            self._choices.confirm(self._settings) or self._choices.closes(self._tree.bound)
        )

    def _lower(self) -> float:
        return min(self._tree.bound, self._choices.upper, *self._choices.bounds())

    def _allow(self, seconds: float) -> None:
        deadline = max(self._settings.deadline, time.monotonic() + seconds)
        self._settings = replace(self._settings, deadline=deadline)

    def _ending(self, stop: Status | None) -> Outcome:
        if stop is Status.UNBOUNDED:
            return Outcome(stop, "highs")
        self._choices.confirm(self._settings)
        best = self._choices.best
        unsettled = self._choices.bounds(unsettled=True)
        if self._choices.closes(min([self._tree.bound, *unsettled])):
            status = Status.OPTIMAL if best else Status.INFEASIBLE
            self._record("the bounds have met" if best else "no choice of the integers is feasible")
        elif stop in LIMITS:
            status = stop
        else:
            status = Status.INACCURATE if best else Status.FAILED
            self._record(f"{len(unsettled)} choice(s) could not be solved, and may be better")
        lower = -math.inf if status is Status.INFEASIBLE else self._lower()
        return replace(best or Outcome(status, "highs"), status=status, lower_bound=lower)

    def _record(self, event: str) -> None:
        bounds = sorted(self._sense * bound for bound in (self._lower(), self._choices.upper))
        line = f"{event}; bounds {bounds[0]:.6g} and {bounds[1]:.6g}"
        self._log.append(line)
        logger.debug(line)
        if self._tee:
            print(f"{time.monotonic() - self._started:8.2f} s  {line}", flush=True)
