"""Any solver behind CVXPY. A subclass in `solvers` says what is particular to one."""

from __future__ import annotations

import functools
import io
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import (
    SHORTEST_RUN,
    Adapter,
    Answer,
    Status,
    UnsuitableSolverError,
)
from pyomo_mjls.backends.adapters.clarabel import Clarabel
from pyomo_mjls.backends.adapters.cvxpy.evidence import Solve, with_certificate, with_multipliers
from pyomo_mjls.backends.adapters.cvxpy.program import Program
from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.interrupts import fork_safe_lock, interruptible
from pyomo_mjls.backends.logs import Tee, printing_to
from pyomo_mjls.backends.standard_form import ConicProblem

_CLAIMS = {
    "optimal": Status.OPTIMAL,
    "optimal_inaccurate": Status.INACCURATE,
    "infeasible": Status.INFEASIBLE,
    "infeasible_inaccurate": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "unbounded_inaccurate": Status.UNBOUNDED,
    "infeasible_or_unbounded": Status.INFEASIBLE_OR_UNBOUNDED,
    "user_limit": Status.ITERATION_LIMIT,
}
_CONCLUSIVE = "optimal", "infeasible", "unbounded", "infeasible_or_unbounded"

_COMPILING = "canon_backend", "enforce_dpp", "ignore_dpp"
_VERBOSITY = "verbose", "solver_verbose"
_CVXPY_OPTIONS = (*_COMPILING, *_VERBOSITY, "use_quad_obj", "warm_start")
"""The options that CVXPY reads itself, whatever the solver."""

_MOST_SECONDS = 2e6
"""No longer limit is passed. This is three weeks, and some solvers refuse far more."""

_compiling = fork_safe_lock()
"""CVXPY numbers its variables and constraints with one counter for all threads."""


class _Compiled(NamedTuple):
    """A program, the solver's data for it, and what CVXPY needs to map a result back."""

    program: Program
    data: Any
    chain: Any
    reductions: Any


class Cvxpy(Adapter):
    """A solver behind CVXPY."""

    name = "cvxpy"
    solver: ClassVar[str]
    """CVXPY's name for it."""
    defaults: ClassVar[Mapping[str, Any]] = {}
    """The settings that it gets unless the user gives others."""
    group: ClassVar[str | None] = None
    """The keyword under which CVXPY wants the solver's own options, in a dict, if there is one."""
    ungrouped: ClassVar[tuple[str, ...]] = ()
    """The options of CVXPY's interface to the solver, which stay outside that dict."""
    clock: ClassVar[str | None] = None
    """The option through which a run gets its seconds."""
    time_options: ClassVar[tuple[str, ...]] = ("time_limit", "time_limit_secs", "TimeLimit")
    """These serve for any solver, beside its own."""
    iteration_options: ClassVar[tuple[str, ...]] = ("max_iter", "max_iters", "maxiters")
    lock: ClassVar[threading.Lock | None] = None
    """Held during a run, if the solver or CVXPY's interface to it has state that threads share."""

    @classmethod
    def installed_solvers(cls) -> list[str]:
        """Return the names of the solvers that CVXPY finds installed."""
        if not super().available():
            return []
        import cvxpy

        return cvxpy.installed_solvers()

    @classmethod
    def available(cls) -> bool:
        return _obstacle(cls) is None

    @classmethod
    def title(cls) -> str:
        return cls.solver

    @classmethod
    def requirement(cls) -> str:
        return _obstacle(cls) or ""

    @classmethod
    def respelt(cls, options: Mapping[Any, Any]) -> dict[Any, Any]:
        """Take the options out of their `group`, so that limits are found in either place."""
        flat = dict(options)
        if isinstance(flat.get(cls.group), Mapping):
            flat.update(flat.pop(cls.group))
        return flat

    @classmethod
    def accepts(cls, option: str) -> bool:
        return option in _CVXPY_OPTIONS or option in cls.ungrouped or cls.has_option(option)

    @classmethod
    def has_option(cls, option: str) -> bool:
        """Return whether the solver has an option. True leaves that to `check`."""
        return True

    @classmethod
    def check(cls, options: Mapping[str, Any]) -> None:
        """Try the options on a tiny problem, so that an error in a real run is never theirs."""
        settings = {name: options[name] for name in options if name not in cls.iteration_options}
        if not settings or (error := cls.error_on_trial(settings)) is None:
            return
        culprits = {n: s for n, s in settings.items() if cls.error_on_trial({n: s})} or settings
        raise ValueError(
            f"{cls.solver} rejects the options {culprits} ({error}). Check their names and "
            "values in the solver's manual."
        ) from error

    @classmethod
    def limit(cls, option: str, setting: float) -> float:
        return math.inf if (option, setting) == ("time_limit_secs", 0) else setting

    @classmethod
    def can_log_to_file(cls) -> bool:
        """Return whether the solver's log can be had, other than on the screen."""
        return True

    @classmethod
    def shortfalls(cls, options: Mapping[str, Any]) -> dict[str, str]:
        effects = {}
        if cls.clock is None:
            effects["timelimit"] = f"{cls.solver} is stopped only between its runs"
        if not cls.can_log_to_file():
            effects["logfile"] = f"the file gets a line for each run, but not {cls.solver}'s log"
        return effects

    @classmethod
    def error_on_trial(cls, settings: Mapping[str, Any]) -> Exception | None:
        """Solve min x subject to x ≥ 1, showing nothing, and return the error if there is one."""
        at_least_one = Membership(Cone.NONNEGATIVE, sparse.csr_array([[1.0]]), -np.ones(1))
        problem = ConicProblem.of(np.ones(1), [at_least_one])
        adapter = cls(problem, settings, None, None)
        try:
            with printing_to(hidden := Tee(io.StringIO(), is_shown=False)):
                adapter._solution(adapter._compiled(problem), math.inf, hidden)
        except Exception as error:
            return error
        return None

    def solve(self, seconds: float) -> Answer:
        deadline = time.monotonic() + seconds
        answer = self._run(self.problem, deadline)
        if answer.claim in (Status.INFEASIBLE, Status.INFEASIBLE_OR_UNBOUNDED):
            return with_certificate(self.problem, answer, self._helpers(deadline))
        if answer.x is not None and not self.problem.has_objective:
            return replace(answer, y=np.zeros(len(self.problem.b)))
        if answer.x is None or answer.claim is Status.TIME_LIMIT:
            return answer
        return with_multipliers(self.problem, answer, self._helpers(deadline))

    def keywords(self, settings: dict[str, Any], deadline: float) -> dict[str, Any]:
        """Return what CVXPY's interface is given, for the solver's settings and a deadline."""
        if self.clock is not None and (seconds := deadline - time.monotonic()) < _MOST_SECONDS:
            settings[self.clock] = self.on_clock(max(seconds, SHORTEST_RUN))
        if self.group is None:
            return settings
        outside = {name: settings.pop(name) for name in self.ungrouped if name in settings}
        return {**outside, self.group: settings}

    def on_clock(self, seconds: float) -> float:
        """Return the setting of `clock` that allows so many seconds."""
        return seconds

    def call(self, interface: Any, data: Any, is_verbose: bool, keywords: dict[str, Any]) -> Any:
        """Have CVXPY's interface run the solver, and return its raw result."""
        return interface.solve_via_data(data, False, is_verbose, keywords, {})

    def interruptibly(self, run: Callable[[], Any]) -> Any:
        """Make a run. CVXPY cannot stop one, so Ctrl-C leaves it to finish in the background."""
        return interruptible(run, abandon=True)

    def explained(self, error: BaseException) -> str:
        """Say why a run raised an error."""
        return str(error.__cause__ or error).strip()

    def iterations(self, raw: Any, solution: Any) -> int | None:
        """Return a run's iterations, if the raw result or CVXPY's solution tells them."""
        return solution.attr.get("num_iters")

    def _helpers(self, deadline: float) -> Iterator[tuple[str, Solve]]:
        """Yield who may solve for the evidence: this solver, and failing that Clarabel."""
        yield self.solver, lambda problem: self._run(problem, deadline)
        seconds = deadline - time.monotonic()
        if seconds > 0 and self.iterations_left > 0 and self.solver != "CLARABEL":
            yield "Clarabel", lambda problem: _by_clarabel(problem, seconds)

    def _run(self, problem: ConicProblem, deadline: float) -> Answer:
        """Solve one problem, with the time and the iterations that are left."""
        if self.iterations_left <= 0:
            return Answer(Status.ITERATION_LIMIT, "iteration limit reached")
        if time.monotonic() >= deadline:
            return Answer(Status.TIME_LIMIT, "time limit reached")
        compiled = self._compiled(problem)
        try:
            raw, solution = self._solution(compiled, deadline, self.tee)
        except BaseException as error:
            # A panic in Rust is no Exception, and its class cannot be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            answer = Answer(Status.FAILED, f"{self.solver} failed ({self.explained(error)})")
        else:
            answer = self._answer(compiled.program, raw, solution)
        self.iterations_spent += answer.iterations
        # Each interface has its own idea of a run that was stopped. Some call it infeasible.
        if answer.detail.removeprefix(f"{self.solver} ") not in _CONCLUSIVE:
            if time.monotonic() >= deadline:
                return replace(answer, claim=Status.TIME_LIMIT)
            if any(self.iterations_spent >= limit for limit in self.iteration_limits().values()):
                return replace(answer, claim=Status.ITERATION_LIMIT)
        return answer

    def _answer(self, program: Program, raw: Any, solution: Any) -> Answer:
        iterations = self.iterations(raw, solution)
        if iterations is None and solution.status not in _CONCLUSIVE:
            # A solver that does not count, and did not finish, is taken to have reached its limit.
            iterations = int(self.iterations_left) if self.iterations_left < math.inf else 0
        return Answer(
            _CLAIMS.get(solution.status, Status.FAILED),
            f"{self.solver} {solution.status}",
            int(iterations or 0),
            program.variables(solution),
            program.multipliers(solution),
        )

    def _compiled(self, problem: ConicProblem) -> _Compiled:
        """Have CVXPY put a problem in the solver's form, or raise if it has no such form."""
        import cvxpy

        chosen = {name: self.settings[name] for name in _COMPILING if name in self.settings}
        chosen["solver_opts"] = {"use_quad_obj": self.settings.get("use_quad_obj", True)}
        with _compiling:
            program = Program(problem)
            try:
                data, chain, reductions = program.stated.get_problem_data(self.solver, **chosen)
                return _Compiled(program, data, chain, reductions)
            except cvxpy.SolverError as error:
                raise UnsuitableSolverError(
                    f"CVXPY's solver {self.solver} cannot take this model, which has "
                    f"{problem.nonlinear_parts() or 'only linear parts'}. Use 'mjls', or choose "
                    f"with solver= among {', '.join(self.installed_solvers())}."
                ) from error

    def _solution(self, compiled: _Compiled, deadline: float, tee: Tee | None) -> tuple[Any, Any]:
        """Run the solver, and return its raw result and CVXPY's solution.

        CVXPY's own ``solve`` would warn through filters that all threads share, and would withhold
        the result of a run that was stopped.
        """
        _, data, chain, reductions = compiled
        settings = {**self.defaults, **self.limited_settings()}
        is_verbose = self.tee is not None and (self.can_log_to_file() or self.tee.is_shown)
        for name in _VERBOSITY:
            is_verbose = bool(settings.get(name, is_verbose))
        own = {name: settings[name] for name in settings if name not in _CVXPY_OPTIONS}
        interface = type(chain.solver)()  # CVXPY's one instance may hold another thread's model

        def run() -> Any:
            with printing_to(tee):
                return self.call(interface, data, is_verbose, self.keywords(own, deadline))

        lock = self.lock or threading.Lock()
        wait = min(max(deadline - time.monotonic(), 0), threading.TIMEOUT_MAX)
        if not lock.acquire(timeout=wait):
            raise TimeoutError("it was busy in another thread")
        try:
            raw = self.interruptibly(run)
        finally:
            lock.release()
        return raw, chain.invert(raw, reductions)


def _by_clarabel(problem: ConicProblem, seconds: float) -> Answer:
    """Run Clarabel quietly. Its iterations are not those that the user's limit counts."""
    return replace(Clarabel(problem, {}, None, None).solve(seconds), iterations=0)


@functools.cache
def _obstacle(adapter: type[Cvxpy]) -> str | None:
    """Say what a solver lacks, if anything. Only a solve shows whether it has a licence."""
    if not (installed := adapter.installed_solvers()):
        return "the package cvxpy. Install it: pip install cvxpy"
    if adapter.solver not in installed:
        return (
            f"the solver {adapter.solver}, which CVXPY does not find. Install it, or choose with "
            f"solver= among {', '.join(installed)}"
        )
    if error := adapter.error_on_trial({}):
        return f"a licence for {adapter.solver}, or whatever else it lacks ({str(error).strip()})"
    return None
