"""The solvers that ``SolverFactory`` finds under "mjls" and "mjls.*".

They share `ConicSolver.solve`, and differ in their adapters: the interfaces to the numerical
solvers, such as Clarabel or SCS, that they may use. A solve has four steps.

1. A `Route` reads the model as a conic problem.
2. It runs solvers until an answer passes the checks. One of those, `ModelCheck`, recomputes the
   model's specifications at the point.
3. If no feasible point was found, `within_tolerance` tries again with the specifications' limits on
   signals relaxed, by no more than the tolerance of that check.
4. The outcome is reported as Pyomo's `SolverResults`, and a solution is loaded into the model.

If some cones rest on a tangent, `TangentRounds` moves it and repeats the first three. If a
shortcut ends without a verdict, "mjls" repeats them on the route through the cones.
"""

from __future__ import annotations

import logging
import math
import re
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal

from pyomo.common.errors import ApplicationError
from pyomo.opt import SolverFactory, SolverResults

from pyomo_mjls.backends.adapters import Adapter, Clarabel, Cvxpy, Highs, Mosek, Scs, behind_cvxpy
from pyomo_mjls.backends.adapters.base import Status, UnsuitableSolverError
from pyomo_mjls.backends.logs import opened_log
from pyomo_mjls.backends.standard_form import Cones
from pyomo_mjls.pyomo_internals import SolverPlugin
from pyomo_mjls.solvers.blocks import SolverNotes
from pyomo_mjls.solvers.continuous.outcome import Check, Outcome
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.near_misses import within_tolerance
from pyomo_mjls.solvers.options import Options, is_method_of_highs, read_amount
from pyomo_mjls.solvers.reading.translation import Translation, translate
from pyomo_mjls.solvers.recomputation import ModelCheck
from pyomo_mjls.solvers.results import is_feasible, keep_solution, load, make_results
from pyomo_mjls.solvers.routes import Route, Shortcut
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.solvers.tangents import TangentRounds
from pyomo_mjls.support.interrupts import paused_collection
from pyomo_mjls.support.version import __version__

logger = logging.getLogger(__name__)

# These concern files and labels, which make no difference here.
_IGNORED_KEYWORDS = frozenset(
    {"io_options", "keepfiles", "report_timing", "suffixes", "symbolic_solver_labels"}
)

_UNSETTLED = Status.FAILED, Status.INACCURATE, Status.INFEASIBLE_OR_UNBOUNDED
_FALLING_BACK = "falling back on the cones"


def solver_named(name: Any) -> Any:
    """Return a new solver of this name. In "mjls:mosek", the colon sets the option ``solver``."""
    if not isinstance(name, str) or name.partition(":")[0] not in SolverFactory:
        raise ValueError(
            f"solver must be a name that SolverFactory knows, but is {name!r}. Pass one such as "
            "'mjls', 'mjls.clarabel' or 'mjls.scs'."
        )
    return SolverFactory(name)


class ConicSolver(SolverPlugin):
    """Translates a model, solves it, checks the answer and loads it.

    A subclass gives its `plugin_name` in ``SolverFactory``, and the `adapters` that it may use.
    """

    plugin_name: ClassVar[str]
    adapters: ClassVar[tuple[type[Adapter], ...]]

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": self.plugin_name, **keywords})
        # The capabilities that Pyomo's ``has_capability`` reports.
        self.declare("linear", "quadratic_objective", "quadratic_constraint", "integer")
        # For warm starts: that of the last optimum, under its route and its problem's shape.
        self._starts: dict[tuple[type[Route], int, Cones], Any] = {}

    def available(self, exception_flag: bool = False) -> bool:
        """Return whether the solver can be run, which takes a licence if it needs one."""
        try:
            self._choice([self.options.get("solver")])
        except (ApplicationError, ValueError) as error:
            if exception_flag:
                raise ApplicationError(str(error)) from error
            return False
        return True

    def license_is_valid(self) -> bool:
        """Return whether the solver can be run: see `available`."""
        return self.available()

    def warm_start_capable(self) -> bool:
        """Return True: ``warmstart=True`` starts from this solver's last optimum."""
        return True

    def _version_text(self) -> str:
        return self.adapters[0].version()

    def version(self) -> tuple[int, ...] | None:
        """Return the version of the solver, if it is available."""
        if not self.available():
            return None
        return tuple(map(int, re.findall(r"\d+", self._version_text())[:3]))

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool | Literal["optimal"] = True,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        solver: str | None = None,
        logfile: str | None = None,
        gap: float | None = None,
        warmstart: bool = False,
        **ignored: Any,
    ) -> SolverResults:
        """Solve a model or a block, of ``pyomo.environ`` or of ``pyomo.kernel``.

        Clarabel looks at the clock after each iteration, SCS after every 25, and Riccati sweeps
        between sweeps. Ctrl-C raises `KeyboardInterrupt` and leaves the model's values. It waits
        for a run of MOSEK, and SCIP can miss it, as can SCS on macOS and Windows. A named solver
        that is missing or has no licence raises ``ApplicationError``.

        Parameters
        ----------
        tee
            Show the solver's log. Riccati sweeps give a line for each round.
        timelimit
            Seconds for the whole call, over all attempts.
        load_solutions
            Load an optimal solution, or the best one of a search over integers that was stopped.
            With "optimal", only the former is loaded, and a failure is not logged.
        options, options_string
            The solver's own options, for this call only, on top of ``self.options``. One that no
            solver has is an error, and one that no solver came to use gives a warning.
        solver
            Short for the option of that name, which picks the solver behind "mjls" or "mjls.cvxpy".
        logfile
            Write the solver's log to this file.
        gap
            Allow a stop at any point that meets every constraint and is within this relative
            distance of the optimum. A search over integers has a gap of 1e-4 by default.
        warmstart
            Start from the last optimum that this solver found, if the model has the same shape.
            Riccati sweeps start from its prices. A model with integers does not use it.
        """
        started = time.monotonic()
        if unknown := sorted(ignored.keys() - _IGNORED_KEYWORDS):
            raise TypeError(
                f"'{self.name}' got the unknown keyword '{unknown[0]}'. Pass the solver's own "
                "settings as options={...}."
            )
        own = self._read_options(
            [self.options, self.parsed_options(options_string), options or {}, {"solver": solver}]
        )
        seconds = own.time_limit(read_amount(self.name, "timelimit", timelimit))
        gap = own.gap if gap is None else read_amount(self.name, "gap", gap)
        own.warn_of_shortfalls(timelimit=seconds < math.inf, logfile=logfile is not None)

        with paused_collection():
            route = self._route(model, has_options=own.are_given)
            translation = route.translate()
        translated = time.monotonic()
        with opened_log(logfile, bool(tee)) as log:
            settings = Settings(
                own.solvers, log, started + seconds, gap, integer_options=own.for_integers
            )
            translation, outcome = self._follow(route, translation, settings, warmstart)
        if outcome.status is not Status.TIME_LIMIT:  # or their solver's turn might have come
            own.warn_of_unused(settings.used, outcome.backend)

        results = make_results(model, translation, outcome)
        results.solver.name = self.name
        results.solver.translate_time = translated - started
        results.solver.solve_time = time.monotonic() - translated
        if load_solutions == "optimal":
            load_solutions = outcome.status is Status.OPTIMAL
        is_loaded = load_solutions and is_feasible(translation, outcome)
        with paused_collection():
            # Only a loaded optimum is left out of the results. Any other point can be loaded later.
            if outcome.point is not None and not (is_loaded and outcome.status is Status.OPTIMAL):
                keep_solution(results, model, translation, outcome)
            if is_loaded:
                load(model, translation, outcome)
        if load_solutions and outcome.status is not Status.OPTIMAL:
            loaded = "the best solution found" if is_loaded else "no solution"
            logger.warning("'%s' loaded %s. %s", self.name, loaded, results.solver.message)
        results.solver.wallclock_time = results.solver.time = time.monotonic() - started
        return results

    def _read_options(self, layers: list[Mapping[Any, Any]]) -> Options:
        """Read the options of one solve. Each layer overrides those before it."""
        names = [layer["solver"] for layer in layers if layer.get("solver") is not None]
        adapters, method = self._choice(names)
        rest = [{key: layer[key] for key in layer if key != "solver"} for layer in layers]
        known = self.adapters if adapters[0] in self.adapters else adapters
        options = Options(
            self.name, {kind: {} for kind in adapters if kind.available()}, bool(names)
        )
        options.read(known, [*rest, method])
        return options

    def _choice(self, names: list[Any]) -> tuple[tuple[type[Adapter], ...], dict[str, Any]]:
        """Return the adapters that the settings of ``solver`` leave, or raise if none can be run.

        HiGHS has an option of the same name, for its method. That is returned too, if it is set.
        """
        methods = [name for name in names if is_method_of_highs(name)]
        others = [name for name in names if name not in methods]
        adapters = self._named(others[-1] if others else None)
        method = {"solver": methods[-1]} if methods else {}
        if method and not any(kind.available() and kind.accepts("solver") for kind in adapters):
            adapters, method = self._named(methods[-1]), {}
        if not any(adapter.available() for adapter in adapters):
            raise ApplicationError(f"'{self.name}' needs {adapters[0].requirement()}.")
        return adapters, method

    def _named(self, solver: Any) -> tuple[type[Adapter], ...]:
        """Return the adapters that a setting of ``solver`` leaves. None is the default."""
        if solver is not None:
            raise ValueError(
                f"'{self.name}' got solver={solver!r}, but has only one. Choose with 'mjls'."
            )
        return self.adapters

    def _route(self, model: Any, *, has_options: bool) -> Route:
        """Return the route to take first. `has_options` says that the user set a solver's own."""
        return Route(model)

    def _follow(
        self, route: Route, translation: Translation, settings: Settings, warmstart: bool
    ) -> tuple[Translation, Outcome]:
        """Return the outcome on a route, with the translation that it belongs to."""
        settings = replace(
            settings, has_chain=translation.has_chain, needs_presolve=translation.needs_presolve
        )
        return TangentRounds(
            route,
            lambda one: self._solve_translated(route, one, settings, warmstart),
            lambda one, problem: route.solve(one, settings, problem, Check()),
            settings,
        ).run(translation)

    def _solve_translated(
        self, route: Route, translation: Translation, settings: Settings, warmstart: bool
    ) -> Outcome:
        """Return the checked outcome of the translated problem. The model keeps its values."""
        problem = translation.problem
        check = ModelCheck(route.model, translation, settings)
        # A start only steers the solver, so that of any model of the same shape will do.
        shape = type(route), len(problem.c), problem.cones
        start = self._starts.get(shape) if warmstart else None
        solve = partial(route.solve, translation, settings)
        try:
            if (violated := translation.contradiction()) is None:
                outcome = solve(problem, check, start)
            else:
                reason = f"'{violated.name}' has no free variable and does not hold"
                settings.say(reason)
                first_adapter, _ = settings.plan(problem)[0]  # named in the results, though not run
                outcome = Outcome(Status.INFEASIBLE, first_adapter.name, log=(reason,))
            outcome = within_tolerance(outcome, translation, check, solve)
        except UnsuitableSolverError as error:
            raise UnsupportedModelError(str(error)) from error
        if outcome.status is Status.OPTIMAL and outcome.point is not None:
            self._starts = {shape: route.start_from(translation, outcome.point)}
        if translation.caveats:  # the coefficients are too inexact to prove anything
            return outcome.without_verdict(translation.caveats[0])
        return outcome


@SolverFactory.register("mjls", doc="The conic solver that suits the model, with fallbacks")
class AutomaticSolver(ConicSolver):
    """Tries HiGHS, MOSEK, Clarabel and SCS, as far as they suit the model and are available.

    Where a shortcut is the faster, it takes that first.
    """

    plugin_name = "mjls"
    adapters = (Clarabel, Scs, Mosek, Highs)

    def _version_text(self) -> str:
        return __version__

    def _route(self, model: Any, *, has_options: bool) -> Route:
        # Options for the conic solvers show that the user expects one of those.
        shortcuts = (kind(model) for kind in Shortcut.kinds)
        return next((s for s in shortcuts if s.is_wanted(prefers_cones=has_options)), Route(model))

    def _follow(
        self, route: Route, translation: Translation, settings: Settings, warmstart: bool
    ) -> tuple[Translation, Outcome]:
        """Follow a route, and then the cones if it was a shortcut that settled nothing."""
        translation, first = super()._follow(route, translation, settings, warmstart)
        is_unsettled = first.status in _UNSETTLED
        if not (is_unsettled and isinstance(route, Shortcut) and self._falls_back(route, settings)):
            return translation, first
        settings.say(_FALLING_BACK)
        cones = Route(route.model)
        with paused_collection():
            translation = cones.translate()
        translation, outcome = super()._follow(cones, translation, settings, warmstart)
        return translation, replace(outcome, log=(*first.log, _FALLING_BACK, *outcome.log))

    def _falls_back(self, route: Shortcut, settings: Settings) -> bool:
        return route.cones_fit(settings.seconds_left)

    def _named(self, solver: Any) -> tuple[type[Adapter], ...]:
        if solver is None:
            return self.adapters
        if named := tuple(kind for kind in self.adapters if kind.name == str(solver).lower()):
            return named
        names = ", ".join(adapter.name for adapter in self.adapters)
        raise ValueError(
            f"'{self.name}' got solver={solver!r}; expected one of {names}. Others are reached "
            "through 'mjls.cvxpy'."
        )


def solve_aside(
    model: Any, timelimit: float | None, notes: SolverNotes
) -> tuple[Translation, Outcome]:
    """Solve a model as "mjls" does, but leave its Vars, suffixes and solutions untouched.

    `notes` describe rows that the caller has added.
    """
    solver = AutomaticSolver()
    deadline = time.monotonic() + (math.inf if timelimit is None else timelimit)
    with paused_collection():
        translation = translate(model, notes)
    solvers = solver._read_options([]).solvers
    settings = Settings(
        solvers, deadline=deadline, has_chain=notes.is_chain, needs_presolve=notes.needs_presolve
    )
    return translation, solver._solve_translated(Route(model), translation, settings, False)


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
    """The CVXPY solver that the option ``solver`` names, or else Clarabel."""

    plugin_name = "mjls.cvxpy"
    adapters = (Cvxpy,)

    def _named(self, solver: Any) -> tuple[type[Adapter], ...]:
        return (behind_cvxpy(str(solver or "CLARABEL").upper()),)
