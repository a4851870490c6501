"""MOSEK, a commercial interior-point solver, which "mjls" tries first when it has a licence.

Its affine conic constraints ("acc") are the standard form's A x + b ∈ cones, with the same cones,
packing and signs of the multipliers. Only the objective's squares must move into a cone. MOSEK is
optional, and so is imported only where it is used.
"""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from pyomo_mjls.backends.adapters.base import Adapter, Answer, Status
from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.backends.standard_form import ConicProblem

_DOMAINS = {
    Cone.ZERO: "appendrzerodomain",
    Cone.NONNEGATIVE: "appendrplusdomain",
    Cone.SECOND_ORDER: "appendquadraticconedomain",
    Cone.ROTATED: "appendrquadraticconedomain",
    Cone.SEMIDEFINITE: "appendsvecpsdconedomain",
}
"""The method of a task that adds each kind of cone."""


@functools.cache
def _has_licence() -> bool:
    """Return whether MOSEK 10 or later, which has affine conic constraints, can be run here."""
    try:
        import mosek
    except ImportError:
        return False
    if mosek.Env.getversion()[0] < 10:
        return False
    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pton)  # for nonlinear cones; raises if none
            environment.checkinall()
    except mosek.Error:
        return False
    return True


class Mosek(Adapter):
    """MOSEK through its Optimizer API, with every cone as an affine conic constraint."""

    name = "mosek"
    iteration_options = ("MSK_IPAR_INTPNT_MAX_ITERATIONS",)
    time_options = ("MSK_DPAR_OPTIMIZER_MAX_TIME",)
    gap_options: ClassVar[Mapping[str, str]] = {
        "MSK_DPAR_MIO_TOL_REL_GAP": "mip_rel_gap",
        "MSK_DPAR_MIO_TOL_ABS_GAP": "mip_abs_gap",
    }

    @classmethod
    def available(cls) -> bool:
        return _has_licence()

    @classmethod
    def requirement(cls) -> str:
        return "MOSEK 10 or later, with a licence. Install it (pip install mosek) and get a licence"

    @classmethod
    def respelt(cls, options: Mapping[Any, Any]) -> dict[Any, Any]:
        """Give the enum ``mosek.iparam.log`` and Pyomo's "iparam.log" the name MSK_IPAR_LOG."""
        spelt = {}
        for key, setting in options.items():
            if parts := re.fullmatch(r"(?:mosek\.)?([ids])param\.(\w+)", str(key)):
                key = f"MSK_{parts[1]}PAR_{parts[2]}".upper()
            spelt[key] = _plain(setting) if str(key).startswith("MSK_IPAR_") else setting
        return spelt

    @classmethod
    def limit(cls, option: str, setting: float) -> float:
        return math.inf if option in cls.time_options and setting < 0 else setting

    @classmethod
    def accepts(cls, option: str) -> bool:
        # A name such as MSK_IPAR_NUM_THREADS is looked up as mosek.iparam.num_threads.
        if not (parts := re.fullmatch(r"MSK_([IDS])PAR_(\w+)", option)):
            return False
        try:
            import mosek
        except ImportError:
            return True  # without MOSEK, only the form of the name can be checked
        return hasattr(getattr(mosek, f"{parts[1].lower()}param"), parts[2].lower())

    def solve(self, seconds: float) -> Answer:
        import mosek

        # The objective's squares become one more variable and cone. `rows` are the original rows.
        problem, rows = self.problem.with_linear_objective()
        with mosek.Task() as task:
            _fill(task, problem)
            if self.tee:
                task.set_Stream(mosek.streamtype.log, self.tee.write)
            for name, setting in self.limited_settings().items():
                try:
                    task.putparam(name, str(setting))
                except mosek.Error as error:
                    raise ValueError(f"MOSEK rejects {name}={setting!r}: {error}") from error
            if seconds < math.inf:
                task.putdouparam(mosek.dparam.optimizer_max_time, seconds)
            interior = mosek.soltype.itr  # selects the interior-point solution
            try:
                stop = task.optimize()
                status = task.getsolsta(interior)
                x = np.array(task.getxx(interior))
                y = np.array(task.getaccdotys(interior))  # the multipliers of all cones
                iterations = task.getintinf(mosek.iinfitem.intpnt_iter)
            except mosek.Error as error:
                return Answer(Status.FAILED, str(error))
        claims = {
            mosek.solsta.optimal: Status.OPTIMAL,
            mosek.solsta.prim_infeas_cer: Status.INFEASIBLE,
            mosek.solsta.dual_infeas_cer: Status.UNBOUNDED,
        }
        limits = {
            mosek.rescode.trm_max_iterations: Status.ITERATION_LIMIT,
            mosek.rescode.trm_max_time: Status.TIME_LIMIT,
        }
        claim = claims.get(status) or limits.get(stop, Status.FAILED)
        # Leave out the variable and the cone that stand for the objective's squares.
        return Answer(claim, str(status), iterations, x[: len(self.problem.c)], y[rows])


def _plain(setting: Any) -> Any:
    """Return the number that an enum, a bool or a whole float stands for. Anything else stays."""
    is_whole = isinstance(setting, Real) and float(setting).is_integer()
    return int(setting) if is_whole else setting


def _fill(task: Any, problem: ConicProblem) -> None:
    """Put a problem with a linear objective in an empty task.

    The variables are free, and each row of A x + b is one of MOSEK's affine expressions ("afe").
    """
    import mosek

    n_rows, n_columns = problem.A.shape
    task.appendvars(n_columns)
    task.putvarboundsliceconst(0, n_columns, mosek.boundkey.fr, -math.inf, math.inf)
    task.putcslice(0, n_columns, problem.c)
    entries = problem.A.tocoo()
    task.appendafes(n_rows)
    task.putafefentrylist(entries.row.astype(np.int64), entries.col.astype(np.int32), entries.data)
    task.putafegslice(0, n_rows, problem.b)
    for kind, rows in problem.cones:
        domain = getattr(task, _DOMAINS[kind])(rows.stop - rows.start)
        task.appendaccseq(domain, rows.start, None)  # consecutive rows, with no further offset
