"""SCS, a first-order solver: it scales to large cones, and each further digit costs more.

It solves min ½ x'P x + c'x subject to Ã x + s = b̃ and s ∈ cones. For the standard form,
min ½‖F x‖² + c'x subject to A x + b ∈ cones, it gets P = F'F, Ã = -U A and b̃ = U b, where the
symmetric, orthogonal U turns rotated cones into second-order ones.

SCS's own residuals often stall long after the answer is right. So it works in short runs, each
continuing from the last, and the caller's check between them decides when to stop.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import scs
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Adapter, Answer, Status
from pyomo_mjls.backends.interrupts import interruptible
from pyomo_mjls.backends.logs import Tee, printing_to
from pyomo_mjls.backends.standard_form import ConicProblem, Point

_CLAIMS = {
    scs.SOLVED: Status.OPTIMAL,
    scs.INFEASIBLE: Status.INFEASIBLE,
    scs.UNBOUNDED: Status.UNBOUNDED,
}
_STOPPED_EARLY = (scs.SOLVED_INACCURATE, scs.INFEASIBLE_INACCURATE, scs.UNBOUNDED_INACCURATE)

_OPTIONS = {
    *("max_iters", "time_limit_secs", "eps_abs", "eps_rel", "eps_infeas", "alpha", "verbose"),
    *("scale", "rho_x", "normalize", "adaptive_scale", "write_data_filename", "log_csv_filename"),
    *("acceleration_lookback", "acceleration_interval"),
    # Newer versions list their settings, and choose the linear solver in another way.
    *getattr(scs, "SOLVE_SETTINGS", ()),
    *getattr(scs, "SETUP_SETTINGS", ("linear_solver", "use_indirect", "gpu", "mkl")),
}

TOLERANCE = 1e-7
"""SCS's absolute and relative tolerance at first."""

SMALL_PROBLEM = 2000
SMALL_PROBLEM_TOLERANCE = 1e-8
"""The first tolerance if A has fewer than `SMALL_PROBLEM` rows and non-zeros together. More digits
then come almost free."""

LAST_TOLERANCE = 1e-11
"""The tolerance is tightened no further than this."""

CERTIFICATE_TOLERANCE = 5e-8
"""SCS's tolerance for a claim of infeasibility or unboundedness at first."""

LAST_CERTIFICATE_TOLERANCE = 1e-15
"""The tolerance for such a claim is tightened only while it stays above this level of round-off."""

RUN_LENGTH = 150
"""A run has this many iterations, or a third of all earlier ones if that is more. SCS adapts its
step size only in runs of over a hundred."""

WARM_RUN_LENGTH = 25
"""From a warm start, the first run is this short, and the total doubles until runs are as long
as `RUN_LENGTH`."""

SMALL_PROBLEM_RUN_LENGTH = 2500
"""The length of a run on a small problem, whose iterations are cheap beside the check."""

MAX_ITERATIONS = 50_000
"""No further run starts after so many iterations in all, unless the user allows more."""


class Scs(Adapter):
    """SCS through its Python interface. Each run continues from the last."""

    name = "scs"
    # The problem comes scaled, and SCS's own scaling on top of that costs iterations.
    variants: ClassVar[tuple[Mapping[str, Any], ...]] = (
        {"normalize": False, "alpha": 1.8, "scale": 1.0},
        {},
    )
    max_runs = 30
    pauses = True
    iteration_options = ("max_iters",)
    time_options = ("time_limit_secs",)

    def __init__(
        self,
        problem: ConicProblem,
        settings: Mapping[str, Any],
        tee: Tee | None,
        start: Point | None,
    ) -> None:
        super().__init__(problem, settings, tee, start)
        is_small = problem.A.nnz + len(problem.b) < SMALL_PROBLEM
        self._tolerance = SMALL_PROBLEM_TOLERANCE if is_small else TOLERANCE
        self._certificate_tolerance = CERTIFICATE_TOLERANCE
        self._least_length = SMALL_PROBLEM_RUN_LENGTH if is_small else RUN_LENGTH
        self._iterations = 0
        self._unrotation = problem.cones.unrotation()  # U
        self._workspace: Any = None
        self._iterate: dict[str, Any] = {}
        if start is not None:
            slack = self._unrotation @ problem.values(start.x)
            self._iterate = {"x": start.x, "y": self._unrotation @ start.y, "s": slack}

    @classmethod
    def accepts(cls, option: str) -> bool:
        return option in _OPTIONS

    @classmethod
    def limit(cls, option: str, setting: float) -> float:
        return math.inf if (option, setting) == ("time_limit_secs", 0) else setting

    def try_harder(self, answer: Answer, excess: float) -> bool:
        if answer.claim is Status.ITERATION_LIMIT:
            return self._iterations < self.settings.get("max_iters", MAX_ITERATIONS)
        if answer.claim is Status.OPTIMAL and self._tolerance > LAST_TOLERANCE:
            # SCS was satisfied, but the caller was not. Tighten by 3 · excess, and at most by 100.
            self._tolerance = max(self._tolerance / min(3 * max(excess, 1), 100), LAST_TOLERANCE)
            return True
        if answer.claim in (Status.INFEASIBLE, Status.UNBOUNDED):
            self._certificate_tolerance /= 1000
            return self._certificate_tolerance > LAST_CERTIFICATE_TOLERANCE
        return False

    def solve(self, seconds: float) -> Answer:
        try:
            self._call(lambda: self._prepare(seconds))
        except (TypeError, ValueError) as error:
            if "allocation" in str(error):
                return Answer(Status.FAILED, f"no factorisation ({error})")
            raise ValueError(f"SCS rejects the options {dict(self.settings)}: {error}") from error
        # The first argument says whether to start from the iterate (x, y, s) that follows it.
        solution = self._call(lambda: self._workspace.solve(bool(self._iterate), **self._iterate))
        info = solution["info"]
        self._iterations += info["iter"]
        if info["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt

        claim = _CLAIMS.get(info["status_val"], Status.FAILED)
        if info["status_val"] in _STOPPED_EARLY or "reached" in info["status"]:
            claim = Status.TIME_LIMIT if "time_limit" in info["status"] else Status.ITERATION_LIMIT
        detail = "unfinished" if claim is Status.ITERATION_LIMIT else info["status"].strip()
        answer = Answer(
            claim, detail, info["iter"], solution["x"], self._unrotation @ solution["y"]
        )
        if answer.point:
            self._iterate = {name: solution[name] for name in "xys"}
        return answer

    def _call(self, call: Callable[[], Any]) -> Any:
        """Call into SCS, so that it prints to the log and Ctrl-C ends it."""
        return interruptible(printing_to(self.tee)(call))

    def _run_length(self) -> float:
        """Return the number of iterations until the next check."""
        length = self._least_length
        if self.start is not None and length == RUN_LENGTH:  # warm, and not a small problem
            length = min(length, max(WARM_RUN_LENGTH, self._iterations))
        return max(length, self._iterations // 3)

    def _prepare(self, seconds: float) -> None:
        """Set the tolerances and limits of the next run, in a new workspace if need be."""
        changing = {
            "eps_abs": self._tolerance,
            "eps_rel": self._tolerance,
            "eps_infeas": self._certificate_tolerance,
        }
        changing = {name: self.settings.get(name, ours) for name, ours in changing.items()}
        changing["max_iters"] = int(min(self._run_length(), self.iterations_left))
        seconds = min(seconds, self.settings.get("time_limit_secs") or math.inf)
        if seconds < math.inf:
            changing["time_limit_secs"] = seconds
        # Only newer versions can change their settings and keep the factorisation.
        if self._workspace is not None and hasattr(scs, "SOLVE_SETTINGS"):
            self._workspace.update(**changing)
            return

        problem = self.problem
        data = {
            "A": sparse.csc_matrix(-self._unrotation @ problem.A),
            "b": self._unrotation @ problem.b,
            "c": problem.c,
        }
        if problem.F.nnz:
            data["P"] = sparse.csc_matrix(sparse.triu(problem.F.T @ problem.F))
        # SCS's names for the equalities, inequalities, second-order and semidefinite cones.
        sizes = {
            "z": problem.cones.zero,
            "l": problem.cones.nonnegative,
            "q": [*problem.cones.second_order, *problem.cones.rotated],
            "s": problem.cones.orders,
        }
        self._workspace = scs.SCS(
            data, sizes, **{"verbose": bool(self.tee), **self.settings, **changing}
        )


class SingleRunScs(Scs):
    """SCS in a single run, for when nothing is checked on the way."""

    def _run_length(self) -> float:
        return min(self.iterations_left, MAX_ITERATIONS)


class BriefScs(Scs):
    """SCS for when another solver is waiting its turn.

    Its runs add up to a few thousand iterations, or more on a small problem.
    """

    variants = Scs.variants[:1]
    max_runs = 11
