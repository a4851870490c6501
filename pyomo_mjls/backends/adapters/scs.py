"""SCS, a first-order solver: it scales to large cones, and each further digit costs more.

It solves min ½ x'P x + c'x subject to Ã x + s = b̃ and s ∈ cones. For the standard form,
min ½‖F x‖² + c'x subject to A x + b ∈ cones, it gets P = F'F, Ã = -U A and b̃ = U b, where the
symmetric, orthogonal U turns rotated cones into second-order ones.

SCS's own residuals often stall long after the answer is right. So it works in short runs, each
continuing from the last, and the caller's check between them decides when to stop.
On a large problem the rows get new weights between runs: see `balancing`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import scs
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Adapter, Answer, Status
from pyomo_mjls.backends.adapters.epigraphs import WithoutEpigraphs
from pyomo_mjls.backends.balancing import LARGEST_WEIGHT, Balance, Iterate
from pyomo_mjls.backends.interrupts import interruptible
from pyomo_mjls.backends.logs import Tee, printing_to
from pyomo_mjls.backends.ordering import upper_quadratic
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

BALANCED_RUN_LENGTH = 100
"""Where the rows are reweighted between runs, a run has this many iterations, or a tenth of all
earlier ones if that is more."""

BALANCED_SETTINGS = {"adaptive_scale": False, "acceleration_lookback": 0}
"""With new weights for each run, SCS's acceleration costs time and memory, and gains nothing."""

CHAIN_SETTINGS = {"linear_solver": "qdldl"} if hasattr(scs, "LinearSolver") else {}
"""On many small cones this factorises in a fraction of the time and memory that MKL takes."""

LEAST_BALANCED = 10_000
"""The rows of specifications get weights if A has at least so many non-zeros."""

WARM_RUN_LENGTH = 25
"""From a warm start, the first run is this short, and the total doubles until runs are as long
as `RUN_LENGTH`."""

SMALL_PROBLEM_RUN_LENGTH = 2500
"""The length of a run on a small problem, whose iterations are cheap beside the check."""

BRIEF_ITERATIONS = 4000
"""Where another solver waits, no run starts after so many, or ten times that on a small problem."""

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
    max_runs = 60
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
        self._is_small = problem.A.nnz + len(problem.b) < SMALL_PROBLEM
        self._tolerance = SMALL_PROBLEM_TOLERANCE if self._is_small else TOLERANCE
        self._certificate_tolerance = CERTIFICATE_TOLERANCE
        # SCS's own scaling, or its own step size, would undo the weights.
        is_left_to_us = not (settings.get("normalize", True) or settings.get("adaptive_scale"))
        is_large_design = problem.A.nnz >= LEAST_BALANCED and problem.prescaled.any()
        self._is_balanced = is_left_to_us and is_large_design
        self.own_scaling = math.sqrt(LARGEST_WEIGHT) if self._is_balanced else 1.0
        self._iterations = 0
        self._presolved = WithoutEpigraphs(problem)
        reduced = self._presolved.problem
        self._balance = Balance(reduced)
        self._balanced_at = 0  # the iterations at which the weights were last fitted
        self._unrotation = reduced.cones.unrotation()  # U
        self._workspace: Any = None
        self._iterate: Iterate | None = None
        if start is not None:
            start = self._presolved.reduce(start)
            self._iterate = Iterate(start.x, start.y, reduced.values(start.x))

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
        self._rebalance()
        try:
            self._call(lambda: self._prepare(seconds))
        except (TypeError, ValueError) as error:
            if "allocation" in str(error):
                return Answer(Status.FAILED, f"no factorisation ({error})")
            raise ValueError(f"SCS rejects the options {dict(self.settings)}: {error}") from error
        U = self._unrotation
        start = {}
        if at := self._iterate and self._balance.weighted(self._iterate):
            start = {"x": at.x, "y": U @ at.y, "s": U @ at.s}
        # The first argument says whether to start from the iterate that follows it.
        solution = self._call(lambda: self._workspace.solve(bool(start), **start))
        info = solution["info"]
        self._iterations += info["iter"]
        if info["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt

        claim = _CLAIMS.get(info["status_val"], Status.FAILED)
        if info["status_val"] in _STOPPED_EARLY or "reached" in info["status"]:
            claim = Status.TIME_LIMIT if "time_limit" in info["status"] else Status.ITERATION_LIMIT
        detail = "unfinished" if claim is Status.ITERATION_LIMIT else info["status"].strip()
        at = self._balance.unweighted(Iterate(solution["x"], U @ solution["y"], U @ solution["s"]))
        answer = Answer(claim, detail, info["iter"], at.x, at.y)
        if answer.point:
            self._iterate = at
        return self._presolved.restore(answer)

    def _rebalance(self) -> None:
        """Fit the weights to the iterate, if enough iterations have passed to pay for the setup."""
        is_due = self._iterations - self._balanced_at >= BALANCED_RUN_LENGTH
        if self._is_balanced and is_due and self._iterate:
            self._balance = self._balance.refitted(self._iterate)
            self._balanced_at = self._iterations
            self._workspace = None

    def _call(self, call: Callable[[], Any]) -> Any:
        """Call into SCS, so that it prints to the log and Ctrl-C ends it."""
        return interruptible(printing_to(self.tee)(call))

    def _run_length(self) -> float:
        """Return the number of iterations until the next check."""
        if self._is_small:
            return max(SMALL_PROBLEM_RUN_LENGTH, self._iterations // 3)
        length, share = (BALANCED_RUN_LENGTH, 10) if self._is_balanced else (RUN_LENGTH, 3)
        if self.start is not None:
            length = min(length, max(WARM_RUN_LENGTH, self._iterations))
        return max(length, self._iterations // share)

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

        problem = self._balance.problem
        data = {
            "A": sparse.csc_matrix(-self._unrotation @ problem.A),
            "b": self._unrotation @ problem.b,
            "c": problem.c,
        }
        if problem.F.nnz:
            data["P"] = upper_quadratic(problem)
        # SCS's names for the equalities, inequalities, second-order and semidefinite cones.
        sizes = {
            "z": problem.cones.zero,
            "l": problem.cones.nonnegative,
            "q": [*problem.cones.second_order, *problem.cones.rotated],
            "s": problem.cones.orders,
        }
        chosen: dict[str, Any] = {"verbose": bool(self.tee)}
        if self._is_balanced:
            chosen |= BALANCED_SETTINGS
            if problem.cones.are_many_and_small:
                chosen |= CHAIN_SETTINGS
        self._workspace = scs.SCS(data, sizes, **{**chosen, **self.settings, **changing})


class SingleRunScs(Scs):
    """SCS in a single run, for when nothing is checked on the way."""

    def _run_length(self) -> float:
        return min(self.iterations_left, MAX_ITERATIONS)


class BriefScs(Scs):
    """SCS for when another solver is waiting its turn."""

    variants = Scs.variants[:1]

    def try_harder(self, answer: Answer, excess: float) -> bool:
        is_spent = self._iterations >= BRIEF_ITERATIONS * (10 if self._is_small else 1)
        return not is_spent and super().try_harder(answer, excess)
