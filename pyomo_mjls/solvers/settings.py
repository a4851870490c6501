"""What one call of ``solve`` may use and spend, and the order in which solvers are tried.

One call can run solvers many times: after a rescaling, as a fallback, or for each choice of the
integers. All these runs share one `Settings`, and so one deadline and one budget of iterations.
The thresholds below only choose a solver by the problem's size. They decide no verdict.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyomo_mjls.backends.adapters import Adapter, Answer, Clarabel, Highs, Mosek, Scs
from pyomo_mjls.backends.adapters.base import SHORTEST_RUN, Status
from pyomo_mjls.backends.adapters.scs import BriefScs
from pyomo_mjls.backends.logs import Tee
from pyomo_mjls.backends.standard_form import ConicProblem

CLARABEL_FIRST_WORK = 5e8
"""Clarabel goes before SCS up to this Σ (n(n+1)/2)³ over the semidefinite cones' orders n.

The sum measures the work of factorising their dense blocks. The limit is one cone of order 39, or
fifty of order 20. Clarabel needs about a second for it, which is what SCS typically needs too, and
it is more accurate.
"""

CLARABEL_FIRST_NONZEROS = 3e5
"""Clarabel goes before SCS only up to this many non-zeros in A.

With more, factorising dominates, and SCS does that once. A linear program is exempt: SCS is slow to
converge on those.
"""

HIGHS_FIRST_NONZEROS = 2e4
"""HiGHS goes first on a linear program with at most this many non-zeros in A.

It also goes first on a larger one that has no rows from specifications (`ConicProblem.prescaled`),
or whose specifications ask for it.
"""

CLARABEL_MOST_DENSE_ENTRIES = 2e7
"""Clarabel is no fallback for SCS beyond this Σ (n(n+1)/2)², as it would need too much memory.

The sum is over the semidefinite cones' orders n, and counts the dense entries in its factors.
"""

CHAIN_CLARABEL_FIRST = 7e7
CHAIN_CLARABEL_MOST = 1.2e8
"""On a chain of small cones Clarabel goes first, or else is a fallback, up to these dense entries.

It is the faster there, but takes 60 to 130 bytes for each entry, and SCS a fraction of that.
"""


@dataclass(frozen=True, eq=False)
class Settings:
    """The solvers and the limits of one call of ``solve``, shared by all its runs.

    Attributes
    ----------
    solvers
        The solvers that may be used, each with the user's options for it.
    tee
        Where the log goes, if one is wanted.
    deadline
        When all runs must end, on the clock of ``time.monotonic``.
    gap
        The relative distance from the optimum with which the user is content, if one was given.
    has_chain
        Whether the model has a long chain of cones, each tied to the next as in a recursion over
        time. SCS converges slowly on those.
    needs_presolve
        Whether the model has many simple rows, which HiGHS's presolve removes.
    integer_options
        The user's options for a search over integers, in HiGHS's spelling or SciPy's.
    spent
        The iterations so far, by the name of the solver.
    used
        The names of the options that have reached a solver so far.
    """

    solvers: Mapping[type[Adapter], Mapping[str, Any]] = field(
        default_factory=lambda: {Clarabel: {}, Scs: {}, Highs: {}}
    )
    tee: Tee | None = None
    deadline: float = math.inf
    gap: float | None = None
    has_chain: bool = False
    needs_presolve: bool = False
    integer_options: Mapping[str, Any] = field(default_factory=dict)
    spent: Counter[str] = field(default_factory=Counter)
    used: set[str] = field(default_factory=set)

    @property
    def seconds_left(self) -> float:
        """The time until the deadline."""
        return self.deadline - time.monotonic()

    @property
    def limits_iterations(self) -> bool:
        """Whether the user has limited the iterations of any solver."""
        return any(own.keys() & kind.iteration_options for kind, own in self.solvers.items())

    def plan(self, problem: ConicProblem) -> list[tuple[type[Adapter], Mapping[str, Any]]]:
        """Return the solvers to try in turn, each with its options."""
        if len(self.solvers) == 1:
            return list(self.solvers.items())
        options = {adapter.name: chosen for adapter, chosen in self.solvers.items()}
        order = _conic_solver_order(problem, self.has_chain)
        # Options for the conic solvers alone show that the user expects one of those.
        is_wanted = options.get(Highs.name) or not any(options.values())
        if is_wanted and _suits_highs(problem, self.needs_presolve):
            order = [Highs, *order]
        return [(kind, options[kind.name]) for kind in order if kind.name in options]

    def limit_reached(self, solver: Adapter, last: Answer | None = None) -> Status | None:
        """Return the user's limit that forbids another run of this solver, if there is one.

        The solver may have a limit for each of its methods. Any one ends the solve if it stopped
        the `last` run.
        """
        was_stopped = last is not None and last.claim is Status.ITERATION_LIMIT
        reached = [self.spent[solver.name] >= n for n in solver.iteration_limits().values()]
        if reached and (any(reached) if was_stopped else all(reached)):
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if self.seconds_left <= 0 else None

    def run(self, solver: Adapter) -> Answer:
        """Run a solver on what is left of the time and the iterations."""
        self.used.update(solver.settings)
        if limit := self.limit_reached(solver):
            return Answer(limit, f"{limit.value} reached")
        solver.iterations_spent = self.spent[solver.name]
        answer = solver.solve(max(self.seconds_left, SHORTEST_RUN))
        self.spent[solver.name] += answer.iterations
        return answer

    def say(self, line: str) -> None:
        """Add a line to the log, if one is wanted."""
        if self.tee:
            self.tee.write(f"{line}\n")


def _suits_highs(problem: ConicProblem, needs_presolve: bool) -> bool:
    """Say whether the problem is a linear program on which HiGHS should go first."""
    is_linear = problem.cones.linear == len(problem.b) and not problem.F.nnz
    is_small = problem.A.nnz <= HIGHS_FIRST_NONZEROS
    return is_linear and (is_small or needs_presolve or not problem.prescaled.any())


def _conic_solver_order(problem: ConicProblem, has_chain: bool) -> list[type[Adapter]]:
    """Return the conic solvers, available or not, in the order that suits the problem's size.

    `BriefScs` is SCS with few iterations, which is worth a try before a long run of Clarabel.
    """
    cones = problem.cones  # `linear` counts rows, and `semidefinite` lists each cone's n(n+1)/2
    is_sparse = problem.A.nnz <= CLARABEL_FIRST_NONZEROS or cones.linear == len(problem.b)
    is_small = is_sparse and sum(size**3 for size in cones.semidefinite) <= CLARABEL_FIRST_WORK
    is_chain = has_chain and cones.are_many_and_small
    if is_small or (is_chain and cones.dense_entries <= CHAIN_CLARABEL_FIRST):
        return [Mosek, Clarabel, Scs]
    if cones.dense_entries <= (CHAIN_CLARABEL_MOST if is_chain else CLARABEL_MOST_DENSE_ENTRIES):
        return [Mosek, BriefScs, Clarabel, Scs]
    return [Mosek, Scs]
