"""One seed: state a case in a disguise, solve it, and judge all that the package says of it."""

import time
import traceback
import warnings
from dataclasses import dataclass, field

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks.verdicts.cases import Dice
from benchmarks.verdicts.disguises import random_disguise
from benchmarks.verdicts.models import Model
from benchmarks.verdicts.oracle import Truth, solved_case, true_values
from benchmarks.verdicts.worst_cases import scenarios

DISGUISES = 4
"""So many seeds in a row share a case. The first has its plain units, origin and data."""

TOLERANCE = 1e-4
"""By how much a bound may be passed or the optimum missed, relative to 1 + its plain size."""

PLAINLY = 3e-3
"""Beyond this a spoiled policy's side of a bound is plain, and an optimum too good."""


@dataclass
class Trial:
    """What became of a seed. Its verdict is "right", "wrong", "unsolved" or "crashed"."""

    seed: int
    truth: str
    optimum: float
    tags: list[str]
    outcome: str = ""
    verdict: str = "right"
    reason: str = ""
    cost: float | None = None
    iterations: int = 0
    attempts: str = ""
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)


class WrongError(Exception):
    """The package said something false."""


def stated(seed: int, without: tuple[str, ...] = ()) -> tuple[Model, Truth]:
    """Return a seed's model, as it stands before its Param `factor` moves to 1, and the truth."""
    case, truth, disguise = drawn(seed, without)
    return Model(case, disguise), truth


def trial(seed: int, without: tuple[str, ...] = (), plain_cost: float | None = None) -> Trial:
    """Judge a seed. `plain_cost` is the package's own optimum of the case with no disguise."""
    started = time.process_time()
    case, truth, disguise = drawn(seed, without)
    found = Trial(seed, truth.status, truth.optimum, sorted(case.tags | disguise.tags))
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            _judge(found, Model(case, disguise), truth, plain_cost)
    except WrongError as error:
        found.verdict, found.reason = "wrong", str(error)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        found.verdict, found.reason = "crashed", f"in {place.name}: {error!r}"
    found.notes += sorted({warning.category.__name__ for warning in caught})
    found.seconds = time.process_time() - started
    return found


def solve(model: Model, found: Trial) -> None:
    """Move the Param to its last value and solve, perhaps after a solve at its first."""
    tags, m = model.disguise.tags, model.m
    highs = "HiGHS" in tags
    solver = pyo.SolverFactory("appsi_highs" if highs else "mjls")
    keywords = {"load_solutions": False} if highs else {"timelimit": 5}
    keywords |= {"gap": 0.01} if "gap" in tags else {}
    if "solved before" in tags:
        solver.solve(m, **keywords)
    m.factor.value = 1
    results = solver.solve(m, **keywords)
    if not highs:
        found.outcome, found.attempts = str(results.solver.outcome), str(results.solver.attempts)
        found.iterations = results.solver.iterations
        return
    found.outcome = str(results.solver.termination_condition)
    if found.outcome == "optimal":
        m.solutions.load_from(results)
    elif found.outcome == "infeasibleOrUnbounded":  # its presolve does not say which
        found.outcome = "unbounded" if found.truth == "unbounded" else "infeasible"


def drawn(seed: int, without: tuple[str, ...] = ()) -> tuple:
    """Return a seed's case, its truth and its disguise."""
    case, truth = solved_case(seed // DISGUISES, without)
    dice = Dice(np.random.default_rng([seed, 1]), without)
    return case, truth, random_disguise(dice, case, plain=seed % DISGUISES == 0)


def _judge(found: Trial, model: Model, truth: Truth, plain_cost: float | None) -> None:
    solve(model, found)
    # An expansion that is only sufficient may cost more than the truth, up to being infeasible.
    exact = truth.complete and all(specification.exact for specification in model.specifications)
    found.notes += [] if exact else ["only sufficient"]
    if found.outcome == "optimal":
        _judge_optimum(found, model, truth, truth.optimum if exact else plain_cost)
        if {"verified", "spoiled"} & model.disguise.tags:
            _judge_verify(found, model)
    elif found.outcome not in ("infeasible", "unbounded"):
        found.verdict, found.reason = "unsolved", found.outcome
    elif found.outcome != truth.status and (
        exact or found.outcome == "unbounded" or plain_cost is not None
    ):
        raise WrongError(f"{found.outcome}: it is {truth.status}")


def _judge_optimum(found: Trial, model: Model, truth: Truth, reachable: float | None) -> None:
    own, p = model.case.decisions, np.array([pyo.value(p) for p in model.decisions])
    broken = [abs(p).max(initial=0) - own.reach, abs(p.sum() - own.total) if own.total else 0]
    if max(broken) > TOLERANCE or (own.integer and abs(p[0] - round(p[0])) > 1e-6):
        raise WrongError(f"own constraint broken: the decisions are {p}")
    if (excesses := _excesses(model)) is None:
        found.verdict, found.reason = "unsolved", "the oracle could not check the policy"
        return
    if (excess := max(excesses)) > TOLERANCE:
        kind = model.case.requirements[np.argmax(excesses)].kind
        raise WrongError(f"unsafe: the {kind} bound is passed by {excess:.2g}")

    cost = pyo.value(model.cost)
    size, gap = 1 + abs(cost), 0.0101 * abs(cost) * ("gap" in found.tags)
    if reachable is not None and cost > reachable + 2 * TOLERANCE * size + gap:
        raise WrongError(f"not optimal: {cost:.7g} where {reachable:.7g} can be had")
    # On the edge of feasibility, a bound that is passed within the tolerance can gain any amount.
    if cost < truth.optimum - PLAINLY * size and excess < TOLERANCE**2:
        raise WrongError(f"too good: {cost:.7g} where the least is {truth.optimum:.7g}")
    found.cost = cost


def _judge_verify(found: Trial, model: Model) -> None:
    spoiled, rng = "spoiled" in found.tags, np.random.default_rng(found.seed)
    excesses = [0.0] * len(model.specifications)
    if spoiled:
        step = 10 ** rng.uniform(-2, 0) * model.units["u"]
        for key, offset in model.m.policy.h.items():
            offset.value = (offset.value or 0) + step[key[-1]] * rng.standard_normal()
        excesses = _excesses(model) or []
    report = mj.verify(model.m)
    for asked, block, excess in zip(
        model.case.requirements, model.specifications, excesses, strict=False
    ):
        status = report[block].status
        safe = not spoiled or (excess < -PLAINLY and scenarios(model.case, asked)[1])
        if (status == "holds" and excess > PLAINLY) or (status == "VIOLATED" and safe):
            raise WrongError(f"verify: {status} for the {asked.kind} bound, passed by {excess:.2g}")
        found.notes += ["not proven"] if status == "NOT PROVEN" and not spoiled else []


def _excesses(model: Model) -> list[float] | None:
    """Return by how much the running controller passes each bound, relative to 1 + its size."""
    if (values := true_values(model.case, model.response())) is None:
        return None
    bounds = [
        asked.bound + pyo.value(allowance)
        for asked, allowance in zip(model.case.requirements, model.allowances, strict=True)
    ]
    return [float(((v - b) / (1 + abs(b))).max()) for v, b in zip(values, bounds, strict=True)]
