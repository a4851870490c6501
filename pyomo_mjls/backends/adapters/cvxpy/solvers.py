"""What is particular to each solver behind CVXPY: its options, limits, log and iterations.

CVXPY has no common names for any of these. A solver that is not listed here works too, but keeps to
a time limit only between its runs.

An option may stand alone, or in CVXPY's dict for its solver, such as ``cplex_params``. Threads take
turns at Gurobi, CVXOPT, GLPK and SCIP, and the wait counts toward the time limit.
"""

from __future__ import annotations

import functools
import math
import os
import re
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, ClassVar

from pyomo_mjls.backends.adapters.clarabel import Clarabel
from pyomo_mjls.backends.adapters.cvxpy.adapter import Cvxpy
from pyomo_mjls.backends.adapters.highs import Highs, native
from pyomo_mjls.backends.adapters.mosek import Mosek
from pyomo_mjls.backends.adapters.scs import Scs
from pyomo_mjls.backends.forks import clarabel_settings
from pyomo_mjls.backends.interrupts import fork_safe_lock, in_new_thread, interruptible


@functools.cache
def behind_cvxpy(solver: str) -> type[Cvxpy]:
    """Return the adapter for the solver that CVXPY knows by this name, in capitals."""
    listed = (kind for kind in _LISTED if kind.solver == solver)
    return next(listed, None) or type("_Other", (Cvxpy,), {"solver": solver})


class _Clarabel(Cvxpy):
    solver = "CLARABEL"
    defaults: ClassVar = {"static_regularization_constant": 1e-7}
    ungrouped = ("accept_unknown",)
    clock = "time_limit"
    iteration_options = Clarabel.iteration_options

    @classmethod
    def has_option(cls, option: str) -> bool:
        return Clarabel.accepts(option)

    def keywords(self, settings: dict[str, Any], deadline: float) -> dict[str, Any]:
        return super().keywords(settings | clarabel_settings(), deadline)


class _Scs(Cvxpy):
    solver = "SCS"
    defaults: ClassVar = {"eps_abs": 1e-8, "eps_rel": 1e-8}
    ungrouped = ("eps",)
    clock = "time_limit_secs"
    iteration_options = Scs.iteration_options

    @classmethod
    def has_option(cls, option: str) -> bool:
        return Scs.accepts(option)

    def interruptibly(self, run: Callable[[], Any]) -> Any:
        return interruptible(run)  # it stops at Ctrl-C


class _Cvxopt(Cvxpy):
    solver = "CVXOPT"
    # Its default factorisation fails when rows or columns are dependent.
    defaults: ClassVar = {"abstol": 1e-8, "reltol": 1e-8, "feastol": 1e-8, "kktsolver": "robust"}
    iteration_options = ("max_iters", "maxiters")
    lock = fork_safe_lock()  # its options are a global dict

    @classmethod
    def has_option(cls, option: str) -> bool:
        return option in (*cls.defaults, *cls.iteration_options, "refinement", "show_progress")

    @classmethod
    def shortfalls(cls, options: Mapping[str, Any]) -> dict[str, str]:
        return {} if options.get("kktsolver", "robust") == "robust" else super().shortfalls(options)

    def keywords(self, settings: dict[str, Any], deadline: float) -> dict[str, Any]:
        """CVXOPT has no time limit, so the factorisation in each iteration looks at the clock."""
        from cvxpy.reductions.solvers.kktsolver import setup_ldl_factor

        def timed(*problem: Any) -> Any:
            factor = setup_ldl_factor(*problem)

            def timed_factor(*scaling: Any) -> Any:
                if time.monotonic() >= deadline:
                    raise TimeoutError("the time ran out")
                return factor(*scaling)

            return timed_factor

        return {**settings, "kktsolver": timed} if settings["kktsolver"] == "robust" else settings

    def interruptibly(self, run: Callable[[], Any]) -> Any:
        return run()  # its iterations are in Python, so Ctrl-C works as it is


class _Glpk(Cvxpy):
    solver = "GLPK"
    group: ClassVar[str | None] = "glpk"
    clock = "tm_lim"
    time_options = (*Cvxpy.time_options, "tm_lim")
    iteration_options: ClassVar[tuple[str, ...]] = ("it_lim",)
    lock = _Cvxopt.lock  # it is reached through CVXOPT

    @classmethod
    def can_log_to_file(cls) -> bool:
        return False  # it prints past Python's streams

    @classmethod
    def has_option(cls, option: str) -> bool:
        # CVXOPT would silently drop any other.
        return option in (
            *("it_lim", "meth", "msg_lev", "obj_ll", "obj_ul", "out_dly", "out_frq", "presolve"),
            *("pricing", "r_test", "tol_bnd", "tol_dj", "tol_piv"),
        )

    @classmethod
    def limit(cls, option: str, setting: float) -> float:
        return setting / 1000 if option == "tm_lim" else super().limit(option, setting)

    def on_clock(self, seconds: float) -> float:
        return math.ceil(1000 * seconds) + 1


class _GlpkMi(_Glpk):
    solver = "GLPK_MI"
    group = None
    iteration_options = ()


class _Gurobi(Cvxpy):
    solver = "GUROBI"
    defaults: ClassVar = {"BarQCPConvTol": 1e-9, "FeasibilityTol": 1e-9, "OptimalityTol": 1e-9}
    ungrouped = ("env", "reoptimize", "save_file")
    clock = "TimeLimit"
    iteration_options = ("BarIterLimit", "IterationLimit")
    gap_options: ClassVar = {"MIPGap": "mip_rel_gap", "MIPGapAbs": "mip_abs_gap"}
    lock = fork_safe_lock()  # all models belong to its default environment

    @classmethod
    def respelt(cls, options: Mapping[Any, Any]) -> dict[Any, Any]:
        return {cls._parameter(str(name)) or name: options[name] for name in options}

    @classmethod
    def has_option(cls, option: str) -> bool:
        return cls._parameter(option) is not None

    @staticmethod
    def _parameter(option: str) -> str | None:
        """Return a parameter's name as in Gurobi's manual. Case and underscores do not count."""
        from gurobipy import GRB

        plain = option.replace("_", "").lower()
        return next((name for name in dir(GRB.Param) if name.lower() == plain), None)

    def call(self, interface: Any, data: Any, is_verbose: bool, keywords: dict[str, Any]) -> Any:
        if "LogFile" in keywords and not is_verbose:  # CVXPY would switch all output off
            keywords = {"LogToConsole": 0, "OutputFlag": 1, **keywords}
        return super().call(interface, data, is_verbose, keywords)

    def explained(self, error: BaseException) -> str:
        from gurobipy import GRB

        # Gurobi gives this error no text if the model has cones.
        if getattr(error.__cause__, "errno", None) == GRB.Error.SIZE_LIMIT_EXCEEDED:
            return "the model is too large for its licence"
        return super().explained(error)

    def iterations(self, raw: Any, solution: Any) -> int | None:
        # A model that was refused has no counts.
        return sum(int(getattr(raw["model"], count, 0)) for count in ("BarIterCount", "IterCount"))


class _Cplex(Cvxpy):
    solver = "CPLEX"
    defaults: ClassVar = {
        "barrier.qcpconvergetol": 1e-9,
        "simplex.tolerances.feasibility": 1e-9,
        "simplex.tolerances.optimality": 1e-9,
    }
    group = "cplex_params"
    ungrouped = ("cplex_filename", "reoptimize")
    clock = "timelimit"
    time_options = (*Cvxpy.time_options, "timelimit")
    iteration_options = ("barrier.limits.iteration", "simplex.limits.iterations")
    gap_options: ClassVar = {
        "mip.tolerances.mipgap": "mip_rel_gap",
        "mip.tolerances.absmipgap": "mip_abs_gap",
    }

    def iterations(self, raw: Any, solution: Any) -> int | None:
        progress = raw["model"].solution.progress
        return max(progress.get_num_iterations(), progress.get_num_barrier_iterations())


class _Xpress(Cvxpy):
    solver = "XPRESS"
    ungrouped = ("save_iis", "write_mps")
    clock = "timelimit"
    time_options = (*Cvxpy.time_options, "timelimit", "maxtime")
    iteration_options = ("bariterlimit", "lpiterlimit")
    gap_options: ClassVar = {"miprelstop": "mip_rel_gap", "mipabsstop": "mip_abs_gap"}

    @classmethod
    def respelt(cls, options: Mapping[Any, Any]) -> dict[Any, Any]:
        """Xpress's manual has its controls in capitals, which CVXPY would silently drop."""
        lowered = {name: str(name).lower() for name in options}
        return {lowered[n] if cls.has_option(lowered[n]) else n: options[n] for n in options}

    @classmethod
    def has_option(cls, option: str) -> bool:
        import xpress

        return option in vars(xpress.controls)

    @classmethod
    def limit(cls, option: str, setting: float) -> float:
        if option == "maxtime":  # its sign matters only in a search over integers
            return abs(setting) or math.inf
        return super().limit(option, setting)


class _Scip(Cvxpy):
    solver = "SCIP"
    defaults: ClassVar = {
        "numerics/feastol": 1e-9,
        # Once a cone's variables are substituted, SCIP no longer sees that it is convex.
        "presolving/donotaggr": True,
        "presolving/donotmultaggr": True,
        # With cones it would branch for ever on the last digits of its gap.
        "limits/gap": 1e-9,
        "limits/absgap": 1e-10,
        "limits/totalnodes": 100,
    }
    group = "scip_params"
    clock = "limits/time"
    time_options = (*Cvxpy.time_options, "limits/time")
    iteration_options = ("lp/iterlim",)
    gap_options: ClassVar = {"limits/gap": "mip_rel_gap", "limits/absgap": "mip_abs_gap"}

    @classmethod
    def limit(cls, option: str, setting: float) -> float:
        return (
            math.inf if (option, setting) == ("lp/iterlim", -1) else super().limit(option, setting)
        )

    def call(self, interface: Any, data: Any, is_verbose: bool, keywords: dict[str, Any]) -> Any:
        raw = super().call(interface, data, is_verbose, keywords)
        if raw.get("scip_status") == "userinterrupt":  # SCIP takes the signal for itself
            raise KeyboardInterrupt
        return raw

    def interruptibly(self, run: Callable[[], Any]) -> Any:
        """Run in the main thread, or else in the one that all others share.

        SCIP has room for some dozens of threads in a process's life, and crashes in the next.
        """
        if threading.current_thread() is threading.main_thread():
            return run()
        return _lasting_thread(os.getpid()).submit(run).result()


@functools.cache
def _lasting_thread(process: int) -> ThreadPoolExecutor:
    """Return a thread that lasts as long as this process. A forked child needs its own."""
    return ThreadPoolExecutor(1)


class _Highs(Cvxpy):
    solver = "HIGHS"
    group = "highs_options"
    clock = "time_limit"
    iteration_options = (*Highs.iteration_options, "qp_iteration_limit")

    @classmethod
    def can_log_to_file(cls) -> bool:
        # Earlier versions of CVXPY set the options in a way that does not open the file.
        return tuple(map(int, re.findall(r"\d+", cls.version())[:3])) >= (1, 7, 5)

    @classmethod
    def has_option(cls, option: str) -> bool:
        return Highs.accepts(option)

    def keywords(self, settings: dict[str, Any], deadline: float) -> dict[str, Any]:
        return super().keywords(native(settings), deadline)[self.group]

    def call(self, interface: Any, data: Any, is_verbose: bool, keywords: dict[str, Any]) -> Any:
        """Run in a new thread, as `backends/highs.py` explains. A log goes by way of a file."""
        run = functools.partial(super().call, interface, data)
        if not (self.tee and self.tee.file and self.can_log_to_file()) or "log_file" in keywords:
            return in_new_thread(lambda: run(is_verbose, keywords))
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            log = Path(folder, "highs.log")
            raw = in_new_thread(lambda: run(False, {**keywords, "log_file": str(log)}))
            self.tee.write(log.read_text(encoding="utf-8"))
        return raw


class _Scipy(Cvxpy):
    solver = "SCIPY"
    group = "scipy_options"
    clock = "time_limit"
    iteration_options = ("maxiter",)

    @classmethod
    def can_log_to_file(cls) -> bool:
        return False  # it prints past Python's streams

    @classmethod
    def has_option(cls, option: str) -> bool:
        return option == "method" or Highs.accepts(option)


class _Osqp(Cvxpy):
    solver = "OSQP"
    defaults: ClassVar = {"eps_abs": 1e-8, "eps_rel": 1e-8}
    clock = "time_limit"
    iteration_options = ("max_iter",)

    @classmethod
    def limit(cls, option: str, setting: float) -> float:
        return (
            math.inf if (option, setting) == ("time_limit", 0) else super().limit(option, setting)
        )


class _Mosek(Cvxpy):
    solver = "MOSEK"
    group = "mosek_params"
    ungrouped = ("accept_unknown", "bfs", "eps", "save_file")
    clock = Mosek.time_options[0]
    time_options = (*Cvxpy.time_options, *Mosek.time_options)
    iteration_options = Mosek.iteration_options
    gap_options = Mosek.gap_options

    @classmethod
    def can_log_to_file(cls) -> bool:
        return False  # it goes to CVXPY's logger

    @classmethod
    def respelt(cls, options: Mapping[Any, Any]) -> dict[Any, Any]:
        return Mosek.respelt(super().respelt(options))

    @classmethod
    def has_option(cls, option: str) -> bool:
        return Mosek.accepts(option)

    @classmethod
    def limit(cls, option: str, setting: float) -> float:
        return Mosek.limit(option, super().limit(option, setting))


class _Copt(Cvxpy):
    solver = "COPT"
    clock = "TimeLimit"
    iteration_options = ("BarIterLimit",)
    gap_options: ClassVar = {"RelGap": "mip_rel_gap", "AbsGap": "mip_abs_gap"}


_LISTED: tuple[type[Cvxpy], ...] = (*Cvxpy.__subclasses__(), _GlpkMi)
