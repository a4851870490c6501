"""One run of HiGHS, through highspy, on a linear program with or without integers.

The adapter for continuous problems and the master problem of the search over integers both use it.

HiGHS keeps a pool of workers for each thread that calls it, and fixes the pool's size at the first
call. Another size is then an error, and a forked child waits for ever on workers that it lacks. So
each run has a thread of its own, whose pool ends with it. The option ``threads`` may thus change
from run to run, and other users of highspy in the process, such as Pyomo, are not disturbed.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as ModelStatus
from highspy import HighsOptionType as OptionType
from highspy import HighsStatus
from scipy import sparse

from pyomo_mjls.backends.interrupts import in_new_thread, interruptible
from pyomo_mjls.backends.logs import Tee
from pyomo_mjls.backends.standard_form import Mask, Vector

_SWITCHES = "output_flag", "log_to_console"

_INTERRUPTS = "cbSimplexInterrupt", "cbIpmInterrupt", "cbPdlpInterrupt", "cbMipInterrupt"
"""The callbacks through which HiGHS's methods can be stopped. Older versions lack some."""


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Minimise ``c @ x`` where ``A @ x + b`` is ≥ 0, or 0 in the `equalities`.

    Also ``lower ≤ x ≤ upper``, and x is whole where `is_integer`. The search may `start` from some
    values of those integers.
    """

    c: Vector
    A: sparse.sparray
    b: Vector
    equalities: Mask
    lower: Vector
    upper: Vector
    is_integer: Mask
    start: Vector | None = None


@dataclass(frozen=True, eq=False)
class HighsResult:
    """How a run ended, in HiGHS's terms.

    Attributes
    ----------
    status, detail
        Its status, and the same in words.
    iterations
        Those of all its methods that can be limited, which crossover cannot.
    x
        The optimum, or the best feasible point if there is one.
    y
        The rows' multipliers. If a program without integers is infeasible, a certificate of that.
    bound
        A lower bound on the objective of a program with integers.
    """

    status: ModelStatus
    detail: str
    iterations: int = 0
    x: Vector | None = None
    y: Vector | None = None
    bound: float = -np.inf


def default_of(option: str) -> Any:
    """Return the default setting of an option, or None if HiGHS has none of this name."""
    status, setting = _silent().getOptionValue(option)
    return setting if status == HighsStatus.kOk else None


def takes(option: str, setting: Any) -> bool:
    """Say whether HiGHS has this option, and allows this setting."""
    return _set(_silent(), option, setting)


def run(
    program: LinearProgram,
    options: Mapping[str, Any],
    tee: Tee | None,
    is_enough: Callable[[float, float], bool] | None = None,
) -> HighsResult:
    """Run HiGHS until it ends, or until Ctrl-C. An option that this version lacks is left out.

    A search over integers is also interrupted once ``is_enough(lower bound, upper bound)``.
    """
    highs = _silent()
    for name, setting in options.items():
        if name not in (*_SWITCHES, "log_file"):
            _set(highs, name, setting)
    _direct_log(highs, options, tee)

    def watch(event: Any) -> None:
        if is_enough and is_enough(event.data_out.mip_dual_bound, event.data_out.mip_primal_bound):
            event.interrupt()

    if is_enough is not None:
        highs.cbMipInterrupt.subscribe(watch)

    def work() -> HighsResult:
        try:
            return _solved(highs, program)
        finally:
            highs.resetGlobalScheduler(True)  # ends this thread's pool, and waits for it

    def cancel() -> None:
        # Subscribed from the start, these would call Python, and wait for it, in every iteration.
        for name in _INTERRUPTS:
            if hasattr(highs, name):
                getattr(highs, name).subscribe(lambda event: event.interrupt())

    return interruptible(lambda: in_new_thread(work), cancel)


def _direct_log(highs: highspy.Highs, options: Mapping[str, Any], tee: Tee | None) -> None:
    """Pass the log to a `Tee`, since HiGHS itself would print it past Python's streams."""
    switches = {name: _is_on(options[name]) for name in _SWITCHES if name in options}
    if tee is None and switches and all(switches.values()):
        tee = Tee()
    if switches.get("output_flag", tee is not None or "log_file" in options):
        highs.setOptionValue("log_to_console", False)
        # Older versions call back only if the log also has a place of its own.
        highs.setOptionValue("log_file", str(options.get("log_file") or os.devnull))
        highs.setOptionValue("output_flag", True)
    if tee is not None:
        highs.cbLogging.subscribe(lambda event: tee.write(event.message))


def _is_on(setting: Any) -> bool:
    """Return the truth of a setting as HiGHS reads it, which may be from a text such as "off"."""
    _set(highs := _silent(), "log_to_console", setting)
    return bool(highs.getOptionValue("log_to_console")[1])


def _silent() -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _set(highs: highspy.Highs, option: str, setting: Any) -> bool:
    """Set an option, from any number that its type can hold, and say whether HiGHS took it."""
    status, kind = highs.getOptionType(option)
    if status != HighsStatus.kOk:
        return False
    if isinstance(setting, Real | np.bool_):
        if kind == OptionType.kDouble:
            setting = float(setting)
        elif kind == OptionType.kBool and setting in (0, 1):
            setting = bool(setting)
        elif kind == OptionType.kInt and setting == np.inf:
            setting = highspy.kHighsIInf
        elif kind == OptionType.kInt and float(setting).is_integer():
            setting = int(float(setting))
    try:
        return highs.setOptionValue(option, setting) != HighsStatus.kError
    except TypeError:
        return False


def _solved(highs: highspy.Highs, program: LinearProgram) -> HighsResult:
    """Pass a program to HiGHS, solve it, and read the result."""
    if highs.passModel(_model(program)) == HighsStatus.kError:
        return HighsResult(ModelStatus.kModelError, "model error")
    if program.start is not None:
        columns = np.flatnonzero(program.is_integer).astype(np.int32)
        highs.setSolution(len(columns), columns, program.start)
    highs.run()
    status = highs.getModelStatus()
    info = highs.getInfo()
    solution = highs.getSolution()
    methods = "simplex", "ipm", "pdlp"
    iterations = sum(max(getattr(info, f"{method}_iteration_count"), 0) for method in methods)
    bound = info.mip_dual_bound if info.mip_node_count >= 0 else -np.inf  # if a search began
    is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    x = np.array(solution.col_value) if is_feasible or status == ModelStatus.kOptimal else None
    y = np.array(solution.row_dual) if solution.dual_valid else None
    if status == ModelStatus.kInfeasible and not program.is_integer.any():
        _, has_ray, ray = highs.getDualRay()  # type: ignore[attr-defined]  # not in its stubs
        y = np.array(ray) if has_ray else None
    return HighsResult(status, highs.modelStatusToString(status).lower(), iterations, x, y, bound)


def _model(program: LinearProgram) -> highspy.HighsLp:
    """Return a program as HiGHS states it, with bounds on A x."""
    A = sparse.csc_array(program.A)
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = A.shape
    model.col_cost_ = program.c
    model.col_lower_ = program.lower
    model.col_upper_ = program.upper
    model.row_lower_ = -program.b
    model.row_upper_ = np.where(program.equalities, -program.b, np.inf)
    model.a_matrix_.format_ = highspy.MatrixFormat.kColwise
    model.a_matrix_.start_ = A.indptr.tolist()
    model.a_matrix_.index_ = A.indices.tolist()
    model.a_matrix_.value_ = A.data.tolist()
    if program.is_integer.any():
        kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
        model.integrality_ = [kinds[is_integer] for is_integer in program.is_integer.tolist()]
    return model
