"""The search over integers: outer approximation, with branch and bound where that stalls.

A choice is a vector of values for all the integer variables. The master, a mixed-integer linear
relaxation, proposes one. A conic solve with that choice fixed answers with a feasible point or a
proof that there is none. Either gives cuts, which raise the master's lower bound, while the best
feasible choice, the incumbent, gives the upper bound. The search ends when the two meet within the
gap. If the cuts keep failing to raise the bound, as when binaries switch gains on and off, the
search branches on the conic relaxation, in which the integers may take fractional values. A *node*
of the tree is a box of choices, with a lower bound. It is *pruned* if that bound shows that none of
them beats the incumbent by more than the gap.

Cuts only make the search quick. A choice that comes back is excluded from the tree and its own
bound kept apart, so the search ends without them too, and a failed solve never cuts a choice off.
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
from pyomo_mjls.solvers.integer.milp import MilpOptions
from pyomo_mjls.solvers.integer.subproblem import solve_within
from pyomo_mjls.solvers.integer.tree import SearchNode, Tree
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.solvers.tolerances import DEFAULT_GAP, HIGHS_TOLERANCE

logger = logging.getLogger(__name__)


LEAST_PROGRESS = 0.1
"""Cuts have stalled when several choices in a row close less than this share of the gap."""

MASTER_GAP_SHARE = 0.3
"""While cuts are being gathered, the master is solved to this share of the remaining gap."""

NODES_PER_CHOICE = 10
"""While it branches, the search tries a choice this often, so as to have a point if stopped."""

MOST_FAILURES = 20
"""The search gives up when this many choices that could be the best have defeated the solvers."""


class Search:
    """One search for the best choice, which `run` carries out.

    It ends as INFEASIBLE_OR_UNBOUNDED if the continuous relaxation has no bound. Each event adds a
    line to `log`, with the bounds on the objective times `sense`, which is -1 for a model that
    maximises.
    """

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
        self._steering = dict(settings.integer_options)
        settings.used.update(self._steering)
        gaps = [settings.gap, self._steering.pop("mip_rel_gap", None)]
        gap = min((gap for gap in gaps if gap is not None), default=DEFAULT_GAP)
        absolute_gap = self._steering.pop("mip_abs_gap", 0.0)
        # The gap and the log are the search's. Its conic solves get neither.
        self._settings = replace(settings, gap=None, tee=None)
        self._tee = settings.tee
        self._choices = Choices(problem, integers, check, gap, absolute_gap)
        self._tree = Tree(problem, integers)
        self._started = time.monotonic()
        self._n_relaxations = 0
        self._is_strict = False  # whether HiGHS needs its tighter tolerance
        self._is_branching = False
        # The number of choices solved and the lower bound, at the last time that the bound made
        # LEAST_PROGRESS.
        self._last_progress = (0, -math.inf)

    def run(self) -> Outcome:
        """Return the best choice, with a lower bound on all."""
        if self._solves_by_enumeration():
            return self._final_outcome(None)
        relaxed = attempts.solve(self._problem, self._settings)
        # A generous guess, from the time that the relaxation took.
        self._seconds_per_choice = 2 * (time.monotonic() - self._started) + 0.1
        lacks_bounds = not all(node.is_finite for node in self._tree.nodes)
        for root in self._tree.nodes[:1]:  # there is none if the integers' bounds conflict
            # If some integers lack bounds, a finite box is split off around the relaxed optimum.
            self._tree.enclose(root, self._take_relaxation(root, relaxed))
        self._log_event(f"the continuous relaxation is {relaxed.status.value}")
        if relaxed.status in (Status.UNBOUNDED, Status.INFEASIBLE_OR_UNBOUNDED):
            return Outcome(Status.INFEASIBLE_OR_UNBOUNDED, relaxed.backend)
        if relaxed.status in LIMITS:
            return self._final_outcome(relaxed.status)
        if relaxed.status is Status.INFEASIBLE and self._choices.incumbent is None:
            return Outcome(relaxed.status, relaxed.backend)
        self._master = Master(self._problem, self._integers, relaxed)
        if lacks_bounds and relaxed.status is Status.OPTIMAL and relaxed.point:
            # With no cuts yet, the master would begin at the far ends of the integers' box.
            outcome = self._solve_choice(relaxed.point.x[self._integers].round())
            if outcome.status is Status.UNBOUNDED:
                return self._final_outcome(outcome.status)
            self._master.add_cuts(outcome, relaxed.point.x)

        stop = None
        while stop is None and not self._is_finished():
            stop = self._step(self._tree.most_promising())
        return self._final_outcome(stop)

    def _solves_by_enumeration(self) -> bool:
        """Solve both choices if there are at most two, and say whether each got a verdict.

        That saves the relaxation, which would be a third solve.
        """
        root = self._tree.nodes[0] if self._tree.nodes else None
        if root is None or (root.upper - root.lower).sum() > 1:
            return False
        both = np.unique([root.lower, root.upper], axis=0)  # the box's two corners, or its one
        if any(
            self._solve_choice(z).status not in (Status.OPTIMAL, Status.INFEASIBLE) for z in both
        ):
            return False
        for values in both:
            self._choices.exclude(values, -math.inf)
        self._tree.replace(root, [])
        return True

    def _solve_choice(self, values: Vector) -> Outcome:
        """Solve the conic problem with the integers fixed at these values, and log it."""
        outcome = self._choices.solve(values, self._settings)
        self._log_event(f"choice {len(self._choices)} is {outcome.status.value}")
        return outcome

    def _step(self, node: SearchNode) -> Status | None:
        """Raise a node's bound, split it or solve a choice in it. Return any reason to stop."""
        failures = [b for b in self._choices.undecided_bounds() if not self._choices.prunes(b)]
        if len(failures) >= MOST_FAILURES:
            return Status.INACCURATE
        if not node.is_finite and node.relaxed is None:
            # HiGHS is unreliable without bounds. Prune by the relaxation, or cut out a finite box.
            relaxed = self._solve_relaxation(node)
            if relaxed.point is not None and not self._choices.prunes(node.bound):
                self._tree.enclose(node, relaxed.point.x[self._integers])
            return relaxed.status if relaxed.status in LIMITS else None
        old_bound = node.bound
        proposal = self._master.solve(node, self._master_options(node))
        node.bound = max(node.bound, proposal.bound)
        if proposal.status is Status.INFEASIBLE:  # the bound has risen to the cutoff
            return None
        if proposal.x is None:
            self._log_event(f"HiGHS stopped on the master: {proposal.status.value}")
            return proposal.status
        if proposal.status in LIMITS:
            # HiGHS ran out of time with a choice in hand. Allow the time to solve for that one.
            deadline = max(self._settings.deadline, time.monotonic() + self._seconds_per_choice)
            self._settings = replace(self._settings, deadline=deadline)
            return self._try_choice(node, proposal.x) or proposal.status
        if self._choices.prunes(node.bound):
            return None
        self._branch_if_stalled()
        if not self._is_branching or node.is_single:
            return self._try_choice(node, proposal.x)
        if node.bound > self._tree.bound + self._choices.gap * abs(old_bound):
            return None  # another node has become more promising
        return self._bound_and_branch(node, proposal.x)

    def _master_options(self, node: SearchNode) -> MilpOptions:
        """Return the unit, gap, cutoff and deadline for the master's solve in a node."""
        choices = self._choices
        is_exact = self._master.is_exact
        constant = self._master.constant
        # The optimum is guessed to be the first of these that is finite.
        guess = next((v for v in (choices.upper_bound, node.bound) if abs(v) < math.inf), constant)
        size = choices.objective_size(guess)
        unit, choices.resolution = self._master.objective_unit(size)
        # Half of the search's gap goes to the master's own gap, and half to its cutoff.
        absolute_gap = choices.gap / 2 * size
        if not (is_exact or self._is_branching):
            # While the cuts are coarse, an exact solution of the master is wasted.
            remaining = min(choices.upper_bound - node.bound, size / 10)
            absolute_gap = max(absolute_gap, MASTER_GAP_SHARE * remaining)
        # HiGHS takes a gap that is relative to the objective without its constant.
        gap, final_gap = (
            distance / abs(guess - constant) if size else choices.gap / 2
            for distance in (absolute_gap, choices.gap / 2 * size)
        )
        least_distance = max(choices.absolute_gap / 2 / unit, HIGHS_TOLERANCE)
        best = choices.incumbent and choices.incumbent.point
        start = best.x[self._integers].round() if best else None
        cutoff = choices.upper_bound - choices.tolerance() / 2
        # The master's point is of no use without the time to solve for its choice.
        reserve = min(self._seconds_per_choice, self._settings.seconds_left / 2)
        return MilpOptions(
            unit,
            gap=gap,
            final_gap=final_gap,
            cutoff=cutoff,
            start=start if start is not None and node.holds(start) else None,
            deadline=self._settings.deadline - reserve,
            tee=self._tee if is_exact else None,
            is_strict=self._is_strict,
            steering={**self._steering, "mip_abs_gap": least_distance},
        )

    def _try_choice(self, node: SearchNode, x: Vector) -> Status | None:
        """Solve for the choice in the master's point x, and return any reason to stop.

        If new cuts cannot be expected to move the master off that choice, the node is changed so
        that it does not come back.
        """
        values = x[self._integers]
        status = None
        self._master.add_tangents(x)
        if is_new := values not in self._choices:
            outcome = self._solve_choice(values)
            self._master.add_cuts(outcome, x)
            status = outcome.status if outcome.status in (Status.UNBOUNDED, *LIMITS) else None
        has_new_cuts = is_new and not node.is_single and not self._master.is_exact
        if has_new_cuts or self._choices.prunes(node.bound):
            return status
        # In x ≤ M z, a z that is off zero by HiGHS's tolerance lets x be far from zero. If such an
        # error moves the rows, tighten that tolerance, and next time branch on the worst integer.
        # Otherwise exclude the choice. An integer that the node fixes counts as having no error.
        row_errors = (
            abs(values - values.round())
            * self._master.integer_column_norms()
            * (node.lower < node.upper)
        )
        if row_errors.max() > HIGHS_TOLERANCE and not self._is_strict:
            self._is_strict = True
        elif row_errors.max() > HIGHS_TOLERANCE:
            self._tree.replace(node, node.split_at(values.round(), np.argsort(row_errors)[-1:]))
        else:
            self._choices.exclude(values, node.bound)
            self._tree.replace(node, node.without(values.round()))
        return status

    def _bound_and_branch(self, node: SearchNode, x: Vector) -> Status | None:
        """Bound a node by its conic relaxation, and branch. Return any reason to stop.

        The choice in the master's point x is tried now and then, and if no integer is fractional.
        """
        if node.relaxed is None:
            outcome = self._solve_relaxation(node)
            self._master.add_cuts(outcome, x)
            if outcome.status in LIMITS:
                return outcome.status
            if self._choices.prunes(node.bound):
                return None
            if self._n_relaxations % NODES_PER_CHOICE == 0:
                return self._try_choice(node, x)
        return None if self._tree.branch(node) else self._try_choice(node, x)

    def _solve_relaxation(self, node: SearchNode) -> Outcome:
        """Solve the conic problem in a node without integrality, update the node, and log it."""
        outcome = solve_within(
            self._problem, self._integers, node.lower, node.upper, self._settings, rows=node.rows
        )
        self._n_relaxations += 1
        self._take_relaxation(node, outcome)
        self._log_event(f"node {self._n_relaxations} is {outcome.status.value}")
        return outcome

    def _take_relaxation(self, node: SearchNode, relaxed: Outcome) -> Vector:
        """Give a node the bound from its relaxation, and the values to branch on. Return those."""
        if relaxed.status is Status.OPTIMAL:
            node.bound = max(node.bound, relaxed.lower_bound)
        elif relaxed.status is Status.INFEASIBLE:
            node.bound = math.inf
        # Without a point, any fractional values in the box will do. These are the ones near zero.
        fractional = np.clip(0, node.lower, node.upper - 1) + 0.5
        node.relaxed = fractional if relaxed.point is None else relaxed.point.x[self._integers]
        return node.relaxed

    def _branch_if_stalled(self) -> None:
        """Begin to branch if the cuts have stalled, unless the master is the whole problem.

        With many integers branching is a last resort, so the cuts are given more choices first.
        """
        n_choices, last_bound = self._last_progress
        bound = self._tree.bound
        last_gap = self._choices.upper_bound - last_bound
        if last_bound == -math.inf or bound - last_bound >= LEAST_PROGRESS * last_gap:
            self._last_progress = len(self._choices), bound
        elif len(self._choices) - n_choices >= 3 + len(self._integers) // 8:
            self._is_branching = not self._master.is_exact

    def _is_finished(self) -> bool:
        """Say whether an incumbent that has passed the model's check prunes all nodes."""
        if self._choices.prunes(self._tree.bound):
            self._choices.check_incumbent(self._settings)  # this can raise the upper bound
        return self._choices.prunes(self._tree.bound)

    def _lower_bound(self) -> float:
        """Return a lower bound on all choices, in the tree or excluded from it."""
        return min(self._tree.bound, self._choices.lower_bound())

    def _final_outcome(self, stop: Status | None) -> Outcome:
        """Return the incumbent with the search's verdict. `stop` is any reason for an early end."""
        if stop is Status.UNBOUNDED:
            return Outcome(stop, "highs")
        self._choices.check_incumbent(self._settings)
        best = self._choices.incumbent
        undecided = self._choices.undecided_bounds()
        if self._choices.prunes(min([self._tree.bound, *undecided])):
            status = Status.OPTIMAL if best else Status.INFEASIBLE
            self._log_event(
                "the bounds have met" if best else "no choice of the integers is feasible"
            )
        elif stop in LIMITS:
            status = stop
        else:
            status = Status.INACCURATE if best else Status.FAILED
            if undecided:  # otherwise the last line already says why the search stopped
                self._log_event(
                    f"{len(undecided)} choice(s) could not be solved, and may be better"
                )
        lower = -math.inf if status is Status.INFEASIBLE else self._lower_bound()
        return replace(best or Outcome(status, "highs"), status=status, lower_bound=lower)

    def _log_event(self, event: str) -> None:
        """Log an event with the present bounds, in the model's own sense."""
        bounds = sorted(
            self._sense * bound for bound in (self._lower_bound(), self._choices.upper_bound)
        )
        line = f"{event}; bounds {bounds[0]:.6g} and {bounds[1]:.6g}"
        self._log.append(line)
        logger.debug(line)
        if self._tee:
            self._tee.write(f"{time.monotonic() - self._started:8.2f} s  {line}\n")
