"""The solvers that ``SolverFactory`` finds under "mjls" and "mjls.*"."""

from __future__ import annotations

import contextlib
import logging
import math
import re
import sys
import time
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, ClassVar

from pyomo.common.errors import ApplicationError
from pyomo.common.gc_manager import PauseGC
from pyomo.common.tee import TeeStream
from pyomo.opt import OptSolver, SolverFactory, SolverResults

from pyomo_mjls.backends.adapters import Adapter, Clarabel, Cvxpy, Mosek, Scs
from pyomo_mjls.backends.adapters.base import Status, UnsuitableSolverError
from pyomo_mjls.backends.adapters.clarabel import dense_entries
from pyomo_mjls.backends.adapters.scs import BriefScs
from pyomo_mjls.backends.standard_form import ConicProblem
from pyomo_mjls.solvers.continuous import attempts
from pyomo_mjls.solvers.continuous.outcome import Outcome
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.reading.translation import translate
from pyomo_mjls.solvers.results import keep_solution, load, make_results
from pyomo_mjls.support.version import __version__

logger = logging.getLogger(__name__)

CLARABEL_FIRST = 5e8
"""Clarabel goes first up to this sum of the cubed packed sizes of the semidefinite cones.

That is one cone of order 39, or fifty of order 20. Clarabel needs about a second for it, which is
what SCS typically needs too, and it is more accurate.
"""

CLARABEL_FIRST_NONZEROS = 3e5
"""With more, factorising dominates, and SCS does that once. A linear program is exempt: SCS is
slow to converge on those."""

CLARABEL_AT_ALL = 2e7
"""Beyond this many dense entries, "mjls" does not risk Clarabel's appetite for memory."""

# These concern files, labels and starting points, which make no difference here.
_IGNORED_KEYWORDS = frozenset(
    {"io_options", "keepfiles", "report_timing", "suffixes", "symbolic_solver_labels", "warmstart"}
)


class ConicSolver(OptSolver):
    """Translates a model, solves it, checks the answer and loads it."""

    plugin_name: ClassVar[str]
    adapters: ClassVar[tuple[type[Adapter], ...]]

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": self.plugin_name, **keywords})
        for capability in ("linear", "quadratic_objective", "quadratic_constraint"):
            self._capabilities[capability] = True

    def available(self, exception_flag: bool = False) -> bool:
        """Return whether the solver can be run."""
        if any(adapter.available() for adapter in self.adapters):
            return True
        if exception_flag:
            package = self.adapters[0].name
            raise ApplicationError(
                f"'{self.name}' needs the package {package}. Install it: pip install {package}"
            )
        return False

    def license_is_valid(self) -> bool:
        """Return whether the solver can be run; it needs no licence."""
        return self.available()

    def warm_start_capable(self) -> bool:
        """Return False: the present values of the variables are not used."""
        return False

    def _version_text(self) -> str:
        return self.adapters[0].version()

    def _get_version(self) -> tuple[int, ...] | None:
        if not self.available():
            return None
        return tuple(map(int, re.findall(r"\d+", self._version_text())[:3]))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        solver: str | None = None,
        logfile: str | None = None,
        **ignored: Any,
    ) -> SolverResults:
        """Solve a model or a block of either flavour.

        Parameters
        ----------
        tee
            Show the solver's log.
        timelimit
            Seconds for the whole call, over all attempts.
        load_solutions
            Load an optimal solution. Nothing else is ever loaded.
        options, options_string
            The solver's own options, for this call only, on top of ``self.options``.
        solver
            Short for the option of that name, which picks the solver behind "mjls" or "mjls.cvxpy".
        logfile
            Write the solver's log to this file.
        """
        started = time.monotonic()
        self.available(exception_flag=True)
        self._check_keywords(ignored, timelimit)
        merged = {**self.options, **self._options_string_to_dict(options_string), **(options or {})}
        if solver is not None:
            merged["solver"] = solver
        candidates = self._share_options(merged)

        with PauseGC():
            translation = translate(model)
        translated = time.monotonic()
        plan = self._plan(candidates, translation.problem)
        if (broken := translation.contradiction()) is not None:
            reason = f"'{broken.name}' has no free variable and does not hold"
            outcome = Outcome(Status.INFEASIBLE, plan[0][0].name, log=(reason,))
        else:
            seconds = math.inf if timelimit is None else timelimit - (translated - started)
            with _logging_to(logfile, tee):
                verbose = bool(tee or logfile)
                try:
                    outcome = attempts.solve(
                        translation.problem, plan, tee=verbose, seconds=seconds
                    )
                except UnsuitableSolverError as error:
                    raise UnsupportedModelError(str(error)) from error

        if translation.doubts:
            outcome = outcome.doubted(translation.doubts[0])

        results = make_results(model, translation, outcome)
        results.solver.name = self.name
        results.solver.translate_time = translated - started
        results.solver.solve_time = time.monotonic() - translated
        if outcome.point is not None:
            with PauseGC():
                if load_solutions and outcome.status is Status.OPTIMAL:
                    load(model, translation, outcome.point)
                else:
                    keep_solution(results, model, translation, outcome)
        if load_solutions and outcome.status is not Status.OPTIMAL:
            logger.warning("'%s' loaded no solution. %s", self.name, results.solver.message)
        results.solver.wallclock_time = results.solver.time = time.monotonic() - started
        return results

    def _check_keywords(self, others: Mapping[str, Any], timelimit: Any) -> None:
        if unknown := sorted(others.keys() - _IGNORED_KEYWORDS):
            raise TypeError(
                f"'{self.name}' got the unknown keyword '{unknown[0]}'. Pass the solver's own "
                "settings as options={...}."
            )
        if timelimit is not None and not (isinstance(timelimit, Real) and float(timelimit) >= 0):
            raise ValueError(
                f"'{self.name}' expected timelimit to be seconds or None, found {timelimit!r}."
            )

    def _share_options(self, options: dict[str, Any]) -> attempts.Plan:
        """Give each adapter the options that it knows."""
        for name in options:
            if not any(adapter.accepts(name) for adapter in self.adapters):
                solvers = " or ".join(adapter.name for adapter in self.adapters)
                raise ValueError(
                    f"'{self.name}' got the option '{name}', which {solvers} does not have. "
                    "Check its spelling in the solver's manual."
                )
        return [
            (adapter, {name: setting for name, setting in options.items() if adapter.accepts(name)})
            for adapter in self.adapters
        ]

    def _plan(self, candidates: attempts.Plan, problem: ConicProblem) -> attempts.Plan:
        return candidates


@contextlib.contextmanager
def _logging_to(path: str | None, tee: bool) -> Iterator[None]:
    if path is None:
        yield
        return
    with (
        open(path, "w", encoding="utf-8") as file,
        TeeStream(file, *([sys.stdout] if tee else [])) as streams,
        contextlib.redirect_stdout(streams.STDOUT),
    ):
        yield


@SolverFactory.register("mjls", doc="The conic solver that suits the model, with fallbacks")
class AutomaticSolver(ConicSolver):
    """Tries MOSEK if it has a licence, then Clarabel and SCS in the order that suits the size."""

    plugin_name = "mjls"
    adapters = (Clarabel, Scs, Mosek)

    def _version_text(self) -> str:
        return __version__

    def _share_options(self, options: dict[str, Any]) -> attempts.Plan:
        chosen = options.pop("solver", None)
        candidates = [pair for pair in super()._share_options(options) if pair[0].available()]
        if chosen is None:
            return candidates
        if named := [pair for pair in candidates if pair[0].name == str(chosen).lower()]:
            return named
        names = ", ".join(adapter.name for adapter, _ in candidates)
        raise ValueError(f"'{self.name}' got solver={chosen!r}; expected one of {names}.")

    def _plan(self, candidates: attempts.Plan, problem: ConicProblem) -> attempts.Plan:
        if len(candidates) == 1:
            return candidates
        order: list[type[Adapter]] = [Mosek, Scs]
        cones = problem.cones
        is_sparse = problem.A.nnz <= CLARABEL_FIRST_NONZEROS or cones.linear == len(problem.b)
        if is_sparse and sum(size**3 for size in cones.semidefinite) <= CLARABEL_FIRST:
            order = [Mosek, Clarabel, Scs]
        elif dense_entries(cones) <= CLARABEL_AT_ALL:
            order = [Mosek, BriefScs, Clarabel, Scs]
        options = {adapter.name: settings for adapter, settings in candidates}
        return [(adapter, options[adapter.name]) for adapter in order if adapter.name in options]


@SolverFactory.register("mjls.clarabel", doc="The conic solver Clarabel")
class ClarabelSolver(ConicSolver):
    """Clarabel alone."""

    plugin_name = "mjls.clarabel"
    adapters = (Clarabel,)


@SolverFactory.register("mjls.scs", doc="The conic solver SCS")
class ScsSolver(ConicSolver):
    """SCS alone."""

    plugin_name = "mjls.scs"
    adapters = (Scs,)


@SolverFactory.register("mjls.cvxpy", doc="Any conic solver that CVXPY can reach")
class CvxpySolver(ConicSolver):
    """The CVXPY solver that the option ``solver`` names."""

    plugin_name = "mjls.cvxpy"
    adapters = (Cvxpy,)
