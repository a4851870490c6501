"""Clarabel, an interior-point solver: accurate, but slow on large semidefinite cones.

It solves min ½ x'P x + q'x subject to Ã x + s = b̃ and s ∈ cones. For the standard form,
min ½‖F x‖² + c'x subject to A x + b ∈ cones, it gets P = F'F, q = c, Ã = -M A and b̃ = M b. The
orthogonal M maps our rows to Clarabel's, and its multipliers z come back as y = M'z.
"""

from __future__ import annotations

import threading
from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_mjls.backends.adapters.base import Adapter, Answer, Status
from pyomo_mjls.backends.adapters.epigraphs import WithoutEpigraphs
from pyomo_mjls.backends.cones import Cone, matrix_order, packing
from pyomo_mjls.backends.forks import clarabel_settings
from pyomo_mjls.backends.interrupts import interruptible
from pyomo_mjls.backends.logs import Tee, printing_to
from pyomo_mjls.backends.ordering import links, upper_quadratic
from pyomo_mjls.backends.standard_form import Cones, ConicProblem, Point

_CLAIMS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "MaxIterations": Status.ITERATION_LIMIT,
    "MaxTime": Status.TIME_LIMIT,
}

FIRST_TOLERANCE = 1e-9
"""For the gap and the residuals in the first run."""

LAST_TOLERANCE = 1e-12
"""For a last run, if a full one ended as "Solved" but the caller's check refused its point."""

REGULARISATION = 1e-7
"""Clarabel's default of 1e-8 often ends in a numerical error on semidefinite cones."""

MANY_CONES = 100
MANY_CONES_TOLERANCE = 1e-8
"""For the first run with more than `MANY_CONES` semidefinite cones. Their residual levels off near
`FIRST_TOLERANCE`, and iterations would be wasted."""

LONG_CHAIN = 500
"""Beyond so many small semidefinite cones in a row the plain factorisation, QDLDL, is the faster.
The supernodal one takes time quadratic in their number."""

LEAST_LINKED = 3e5
"""On many small cones with more `Cones.dense_entries` than this, the order of elimination is
steered to limit the fill-in: see `ordering`."""

LEAST_SLOW = 2e6
"""On many small cones with more `Cones.dense_entries` than this, a run takes seconds or minutes.
It then counts as slow: see `Adapter.is_slow`."""

HASTY_SETTINGS = {
    "equilibrate_enable": False,
    "iterative_refinement_enable": False,
    "static_regularization_constant": 1e-6,
}
"""For a *hasty* run: the very first on such cones, if specifications have scaled them already.
Without iterative refinement the factors must be more stable, hence the larger regularisation. All
later runs of the solve are full ones."""

FEW_EQUALITIES = 0.1
"""A run is hasty only if at most this share of the rows are equalities. The equilibration can scale
a cone only as a whole, but each equality by itself. Without it, many equalities cost accuracy."""

MAX_DENSE_ENTRIES = 4e8
"""With more dense entries Clarabel needs tens of gigabytes, and aborts the process if it lacks
them."""


class Clarabel(Adapter):
    """Clarabel through its Python interface."""

    name = "clarabel"
    variants = (
        {},
        {
            "static_regularization_constant": 1e-8,
            "chordal_decomposition_enable": False,
            "equilibrate_enable": False,
            "max_step_fraction": 0.9,
        },
    )
    iteration_options = ("max_iter",)
    time_options = ("time_limit",)

    def __init__(
        self,
        problem: ConicProblem,
        settings: Mapping[str, Any],
        tee: Tee | None,
        start: Point | None,
    ) -> None:
        super().__init__(problem, settings, tee, start)
        is_many = len(problem.cones.semidefinite) > MANY_CONES
        self._tolerance = MANY_CONES_TOLERANCE if is_many else FIRST_TOLERANCE
        self._presolved = WithoutEpigraphs(problem)
        reduced = self._presolved.problem
        cones = reduced.cones
        entries = cones.dense_entries if cones.are_many_and_small else 0
        self._links = links(reduced) if LEAST_LINKED < entries <= MAX_DENSE_ENTRIES else None
        self.is_slow = entries > LEAST_SLOW and bool(problem.prescaled.any())
        is_left_to_us = not settings.keys() & HASTY_SETTINGS.keys()
        has_few_equalities = cones.zero <= FEW_EQUALITIES * len(reduced.b)
        self._may_hasten = self.is_slow and is_left_to_us and has_few_equalities
        self._is_hasty = False  # whether the latest run had `HASTY_SETTINGS`

    @classmethod
    def accepts(cls, option: str) -> bool:
        return not option.startswith("_") and hasattr(clarabel.DefaultSettings(), option)

    def try_harder(self, answer: Answer, excess: float) -> bool:
        if self._is_hasty:
            self._may_hasten = False
            return True
        if answer.detail != "Solved" or self._tolerance == LAST_TOLERANCE:
            return False
        self._tolerance = LAST_TOLERANCE
        return True

    def solve(self, seconds: float) -> Answer:
        problem = self._presolved.problem
        if problem.cones.dense_entries > MAX_DENSE_ENTRIES:
            return Answer(Status.FAILED, "too large for its memory (use 'mjls.scs')")
        row_map = _row_map(problem.cones)
        self._is_hasty = self._may_hasten and not self.iterations_spent
        settings = self._settings(seconds)
        arguments = (
            upper_quadratic(problem, self._links),
            problem.c,
            sparse.csc_matrix(-row_map @ problem.A),
            row_map @ problem.b,
            [_cone(kind, rows.stop - rows.start) for kind, rows in problem.cones],
            settings,
        )
        try:
            solution = _solution(arguments, self.tee)
        except BaseException as error:
            # A panic in Rust is no Exception, and its class cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return Answer(Status.FAILED, f"panic ({error})")
        detail = str(solution.status)
        claim = _CLAIMS.get(detail, Status.FAILED)
        # At a limit Clarabel may report what it has almost reached, and not the limit.
        if detail.startswith("Almost") and solution.iterations >= settings.max_iter:
            claim = Status.ITERATION_LIMIT
        y = row_map.T @ np.array(solution.z)
        return self._presolved.restore(Answer(claim, detail, solution.iterations, solution.x, y))

    def _settings(self, seconds: float) -> Any:
        """Return Clarabel's settings for the next run.

        Later ones win: those chosen here, the caller's, and the one thread of a forked process.
        """
        settings = clarabel.DefaultSettings()
        cones = self.problem.cones
        chosen: dict[str, Any] = {
            "tol_gap_abs": self._tolerance,
            "tol_gap_rel": self._tolerance,
            "tol_feas": self._tolerance,
            "verbose": bool(self.tee),
            "static_regularization_constant": REGULARISATION,
            # Be slow to claim infeasibility. A true certificate gains digits at every step, while
            # a false one gives way to a solution if the iterations go on.
            "tol_infeas_rel": LAST_TOLERANCE,
        }
        if cones.are_many_and_small or not cones.semidefinite:
            # On small cones, chordal decomposition and threads cost more than they save.
            chosen |= {"chordal_decomposition_enable": False, "max_threads": 1}
            # Linked cones form a wide tree, whose factors have large dense blocks.
            if len(cones.semidefinite) > LONG_CHAIN and self._links is None:
                chosen["direct_solve_method"] = "qdldl"
        if self._is_hasty:
            chosen |= HASTY_SETTINGS
        for name, setting in {**chosen, **self.limited_settings(), **clarabel_settings()}.items():
            try:
                setattr(settings, name, setting)
            except (TypeError, OverflowError) as error:
                raise ValueError(
                    f"Clarabel's option '{name}' cannot be {setting!r}: {error}."
                ) from error
        settings.time_limit = min(settings.time_limit, seconds)
        return settings


def _solution(arguments: tuple[Any, ...], tee: Tee | None) -> Any:
    """Set Clarabel up and run it, so that Ctrl-C ends the run at its next iteration."""
    stop = threading.Event()

    def run() -> Any:
        with printing_to(tee):
            solver = clarabel.DefaultSolver(*arguments)
            solver.set_termination_callback(lambda _: stop.is_set())
            return solver.solve()

    return interruptible(run, stop.set)


def _cone(kind: Cone, size: int) -> Any:
    """Return Clarabel's cone for so many rows, after `_row_map`."""
    if kind is Cone.ZERO:
        return clarabel.ZeroConeT(size)
    if kind is Cone.NONNEGATIVE or size == 1:
        return clarabel.NonnegativeConeT(size)
    if kind is Cone.SEMIDEFINITE:
        return clarabel.PSDTriangleConeT(matrix_order(size))
    return clarabel.SecondOrderConeT(size)


def _row_map(cones: Cones) -> sparse.csr_array:
    """Return M, which makes rotated cones second-order ones, and reorders semidefinite ones.

    Clarabel has no rotated cone, and packs a matrix's upper triangle by columns, not by rows.
    """
    unrotation = cones.unrotation()
    order = np.arange(unrotation.shape[0])
    for kind, rows in cones.batches:  # `rows` is (cones of one kind and size, that size)
        if kind is Cone.SEMIDEFINITE:
            i, j, _ = packing(matrix_order(rows.shape[1]))
            order[rows] = rows[:, np.lexsort((i, j))]  # sorted by column j, and then by row i
    return unrotation[order]
