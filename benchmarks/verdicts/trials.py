"""One seed: draw a problem, state it in a disguise, solve it, and give the judge's verdict."""

import contextlib
import itertools
import time
import traceback
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

import pyomo_mjls as mj
from benchmarks.verdicts import judge, receding
from benchmarks.verdicts.cases import Case, has_evident_centre
from benchmarks.verdicts.dice import Dice
from benchmarks.verdicts.disguises import CHANGES, FAR_SIDES, Disguise, random_disguise
from benchmarks.verdicts.models import Model
from benchmarks.verdicts.oracle import Oracle, Truth, solved_case
from benchmarks.verdicts.stepping import UndecidedError, WrongError

VERDICTS = "right", "wrong", "exception", "refused", "unsolved", "not proven", "not judged"

TIME_LIMIT = 10.0
"""The seconds that each solve may take."""

_SETTLED = "optimal", "infeasible", "unbounded"


@dataclass
class Trial:
    """What became of a problem. Its verdict is one of `VERDICTS`."""

    seed: int
    truth: str
    optimum: float
    tags: list[str]
    stage: str = "build"
    outcome: str = ""
    verdict: str = "right"
    reason: str = ""
    details: str = ""
    """The solver's attempts, or a traceback."""
    cost: float | None = None
    iterations: int = 0
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)


def drawn(seed: int, without: tuple[str, ...] = ()) -> tuple[Case, Truth, Disguise]:
    """Return a seed's case, its truth and its disguise. Every third case runs for ever."""
    rng = np.random.default_rng(seed)
    for_ever = seed % 3 == 0
    if Dice(rng, without)("receding", 0.08, not for_ever):
        case = receding.random_loop(Dice(rng, without))
        truth = Oracle(case).truth()
    else:
        case, truth = solved_case(rng, without, for_ever)
    return case, truth, random_disguise(Dice(rng, without), case)


def trial(seed: int, without: tuple[str, ...] = (), timelimit: float = TIME_LIMIT) -> Trial:
    """Draw a seed's problem and judge it."""
    started = time.process_time()
    try:
        problem = drawn(seed, without)
    except Exception as error:
        found = Trial(seed, "unknown", np.nan, [], stage="draw")
        _blame(found, error)
    else:
        found = judged(*problem, seed, timelimit)
    found.seconds = time.process_time() - started
    return found


def judged(
    case: Case, truth: Truth, disguise: Disguise, seed: int = 0, timelimit: float = TIME_LIMIT
) -> Trial:
    """Put one problem to the package, and judge all that it says."""
    found = Trial(seed, truth.status, truth.optimum, sorted(case.tags | disguise.tags))
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if "receding" in case.tags:
                _try_loop(found, case, disguise, rng, timelimit)
            else:
                _try_design(found, case, truth, disguise, rng, timelimit)
        except Exception as error:
            _blame(found, error)
    found.notes += sorted({warning.category.__name__ for warning in caught})
    return found


def solve(model: Model, found: Trial, timelimit: float, solver=None) -> str:
    """Solve a model as it stands, and return the outcome."""
    solver = solver or pyo.SolverFactory(model.disguise.solver)
    if "HiGHS" in model.disguise.tags:
        return _solve_on_highs(model.m, solver, timelimit)
    keywords = {"gap": 0.01} if "gap" in model.disguise.tags else {}
    report = solver.solve(model.m, timelimit=timelimit, **keywords).solver
    found.details = str(report.attempts)
    found.iterations = report.iterations
    return str(report.outcome)


def _solve_on_highs(m, solver, timelimit: float) -> str:
    # Its default gap is relative to the objective with its constant, which may be a million.
    options = {"mip_rel_gap": 0.0}
    results = solver.solve(m, load_solutions=False, timelimit=timelimit, options=options)
    outcome = str(results.solver.termination_condition)
    if outcome == "optimal":
        m.solutions.load_from(results)
    if outcome != "infeasibleOrUnbounded":
        return outcome
    # Its presolve does not say which, but the same constraints without an objective do.
    cost = m.cost.expr
    m.cost.expr = 0
    results = pyo.SolverFactory("appsi_highs").solve(m, load_solutions=False, timelimit=timelimit)
    m.cost.expr = cost
    outcome = str(results.solver.termination_condition)
    return {"optimal": "unbounded", "infeasibleOrUnbounded": "infeasible"}.get(outcome, outcome)


def _try_loop(
    found: Trial, case: Case, disguise: Disguise, rng: np.random.Generator, timelimit: float
) -> None:
    found.stage = "loop"
    for t, outcome in enumerate(receding.judged_steps(case, disguise, rng, timelimit)):
        found.outcome = outcome
        if outcome != "optimal":
            found.verdict = "unsolved"
            found.reason = f"{outcome} at step {t} of the loop"


def _try_design(
    found: Trial,
    case: Case,
    truth: Truth,
    disguise: Disguise,
    rng: np.random.Generator,
    timelimit: float,
) -> None:
    if truth.status == "unstable" and rng.random() < 0.5:
        judge.judge_analysis_of_unstable_loop(case, disguise)
    model = Model(case, disguise)
    solver = pyo.SolverFactory(disguise.solver)
    found.stage = "solve"
    if "solved before" in disguise.tags:
        solve(model, found, timelimit / 10, solver)
    model.change()
    if "interrupted" in disguise.tags:
        with _ctrl_c_at_component(int(rng.integers(12))):
            solve(model, found, timelimit, solver)
    found.outcome = solve(model, found, timelimit, solver)
    if found.outcome not in _SETTLED:
        found.verdict = "unsolved"
        found.reason = found.outcome
        return

    found.stage = "judge"
    exact = judge.is_exact(model, truth)
    found.notes.append("compared with the optimum" if exact else "compared with a lower bound")
    if found.outcome == "optimal":
        found.cost = pyo.value(model.cost)
        judge.judge_optimum(model, truth)
    else:
        judge.judge_no_optimum(model, truth, found.outcome)
    # A far side may move a centre that is not evident, and with it what is only sufficient.
    needless = disguise.tags & FAR_SIDES if has_evident_centre(case) else set()
    if not exact and (needless or disguise.tags & CHANGES):
        fresh = Model(case, replace(disguise, tags=disguise.tags - needless), afresh=True)
        _compare_with_fresh_model(found, fresh, timelimit)
    if found.outcome != "optimal":
        return

    found.stage = "verify"
    if kinds := judge.unproven(model):
        found.verdict = "not proven"
        found.reason = ", ".join(kinds)
    try:
        if "spoiled" in disguise.tags:
            judge.judge_verify_when_spoiled(model, rng)
        elif "faulty Run" in disguise.tags:
            judge.judge_verify_of_faulty_run(model)
    except UndecidedError:  # the design itself has been judged
        found.notes.append("planted fault not judged")


def _compare_with_fresh_model(found: Trial, fresh: Model, timelimit: float) -> None:
    """What is only sufficient must still not depend on the model's history, or on far sides."""
    outcome = solve(fresh, Trial(found.seed, found.truth, found.optimum, []), timelimit)
    if outcome in _SETTLED and outcome != found.outcome:
        raise WrongError(f"inconsistent: {found.outcome}, but {outcome} if built afresh")
    if outcome == "optimal":
        cost = pyo.value(fresh.cost)
        if not abs(cost - found.cost) <= 2 * judge.margin(fresh, cost):
            raise WrongError(f"inconsistent: {found.cost:.7g}, but {cost:.7g} if built afresh")


@contextlib.contextmanager
def _ctrl_c_at_component(moment: int):
    """Interrupt the code within, if it adds more than so many components to the model."""
    add = BlockData.add_component
    calls = itertools.count()

    def interrupted(*given):
        if next(calls) == moment:
            raise _Interrupt
        return add(*given)

    with patch.object(BlockData, "add_component", interrupted), contextlib.suppress(_Interrupt):
        yield


class _Interrupt(KeyboardInterrupt):
    """A Ctrl-C that is not the user's."""


def _blame(found: Trial, error: Exception) -> None:
    """Say whose failure an error is.

    A refusal is an error about input that the package itself raises while the model is built, or
    that of a solver without cones. Once a model is built it is valid, and nothing may raise.
    """
    if isinstance(error, WrongError):
        found.verdict = "wrong"
        found.reason = str(error)
        return
    frames = traceback.extract_tb(error.__traceback__)
    package = Path(mj.__file__).parent
    pyomo = Path(pyo.__file__).parents[1]
    in_package = [package in Path(frame.filename).parents for frame in frames]
    in_pyomo = [pyomo in Path(frame.filename).parents for frame in frames]
    on_purpose = in_package[-1] and frames[-1].line.startswith("raise ")
    about_input = found.stage == "build" and isinstance(error, ValueError | TypeError)
    if isinstance(error, TimeoutError):
        found.verdict = "unsolved"
    elif on_purpose and (about_input or isinstance(error, mj.UnsupportedConeError)):
        found.verdict = "refused"
    else:
        found.verdict = "exception" if any(in_package + in_pyomo) else "not judged"
    found.reason = f"{found.stage}, in {frames[-1].name}: {error!r}"
    found.details = "".join(traceback.format_exception(error))
