"""Whether what the package says of one solved model is so. A false claim raises `WrongError`.

Every comparison is written so that a number that is not finite fails it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks.verdicts import stepping
from benchmarks.verdicts.cases import Case
from benchmarks.verdicts.disguises import Disguise
from benchmarks.verdicts.models import Model, disguised_baseline, disguised_system
from benchmarks.verdicts.oracle import Truth, is_complete, true_values
from benchmarks.verdicts.stepping import UndecidedError, WrongError

TOLERANCE = 2e-4
"""By how much a bound may be passed or the optimum missed, relative to 1 + its plain size."""

PLAINLY = 3e-3
"""Beyond this a spoiled policy's side of a bound is plain, and an optimum too good."""


def excesses(model: Model, case: Case | None = None) -> np.ndarray:
    """Return by how much the saved controller passes each bound, relative to 1 + its size."""
    case = case or model.case
    controller = stepping.reloaded(model.m.policy.controller())
    if controller.is_limited and not any(asked.kind == "path" for asked in case.requirements):
        raise WrongError("unsafe: the controller says that it keeps limits, and none were asked")
    decisions = np.array([pyo.value(p) for p in model.decisions])
    identify = stepping.gains_of if case.for_ever else stepping.response_of
    values = true_values(case, identify(controller, case, model.disguise, decisions))
    if values is None:
        raise UndecidedError("Clarabel did not find the controller's worst cases")
    found = []
    for asked, allowance, value in zip(case.requirements, model.allowances, values, strict=True):
        bound = asked.bound + pyo.value(allowance)
        found.append(((value - bound) / (1 + abs(bound))).max())
    return np.array(found)


def is_exact(model: Model, truth: Truth) -> bool:
    """Say whether the package claims the true optimum, and the oracle knows it."""
    return truth.complete and all(specification.exact for specification in model.specifications)


def judge_no_optimum(model: Model, truth: Truth, outcome: str) -> None:
    """Judge "infeasible" or "unbounded". Where only sufficient, the first cannot be refuted."""
    if outcome != truth.status and (outcome == "unbounded" or is_exact(model, truth)):
        raise WrongError(f"{outcome}: it is {truth.status}")


def judge_optimum(model: Model, truth: Truth, case: Case | None = None) -> None:
    """Judge the loaded values: the user's own constraints, each guarantee, and the cost."""
    case = case or model.case
    if truth.status == "unstable":
        raise WrongError("unsafe: a bound is given for a loop that is not stable")
    if truth.status == "unbounded" and is_exact(model, truth):
        raise WrongError("optimal: it is unbounded")
    excess = excesses(model, case)
    _judge_own_constraints(model)  # by now the controller has filled in what a stock solver left
    if not excess.max() <= TOLERANCE:
        kind = case.requirements[excess.argmax()].kind
        raise WrongError(f"unsafe: the {kind} bound is passed by {excess.max():.2g}")

    cost = pyo.value(model.cost)
    if is_exact(model, truth) and not cost <= truth.optimum + margin(model, cost):
        raise WrongError(f"not optimal: {cost:.7g} where {truth.optimum:.7g} can be had")
    # On the edge of feasibility, a bound that is passed within the tolerance can gain any amount.
    # So can huge gains in a rare window, which the oracle does not find.
    excused = excess.max() > 1e-8 or "rare mode" in case.tags
    if not (cost >= truth.optimum - PLAINLY * (1 + abs(cost)) or excused):
        raise WrongError(f"too good: {cost:.7g} where the least is {truth.optimum:.7g}")


def margin(model: Model, cost: float) -> float:
    """Return by how much a cost may be above the optimum."""
    return TOLERANCE * (1 + abs(cost)) + 0.0101 * abs(cost) * ("gap" in model.disguise.tags)


def unproven(model: Model) -> list[str]:
    """Verify a design that the judge has passed, and return the kinds that are not proven."""
    kinds = []
    for asked, status in zip(model.case.requirements, _statuses(model), strict=True):
        if status == "VIOLATED":
            raise WrongError(f"verify: VIOLATED for the {asked.kind} bound of an optimal design")
        kinds += [asked.kind] * (status != "holds")
    return kinds


def judge_verify_when_spoiled(model: Model, rng: np.random.Generator) -> None:
    """Move the offsets at random. `verify` must pass no broken bound, and refute no sound one."""
    step = 10 ** rng.uniform(-2, 0) * model.units["u"]
    for key, offset in model.m.policy.h.items():
        value = (offset.value or 0) + step[key[-1]] * rng.standard_normal()
        offset.set_value(float(value), skip_validation=True)
    found = zip(model.case.requirements, _statuses(model), excesses(model), strict=True)
    for asked, status, excess in found:
        safe = excess < -PLAINLY and is_complete(model.case, asked)
        if (status == "holds" and not excess <= PLAINLY) or (status == "VIOLATED" and safe):
            raise WrongError(f"verify: {status} for the {asked.kind} bound, passed by {excess:.2g}")


def judge_verify_of_faulty_run(model: Model) -> None:
    """Plant a gross fault in `Run.step`. `verify` sees it only if it steps the real Run."""
    with faulty_run(30 * model.units["u"]):
        found = zip(model.case.requirements, _statuses(model), excesses(model), strict=True)
    for asked, status, excess in found:
        if status == "holds" and not excess <= 3:
            raise WrongError(f"verify: holds for the {asked.kind} bound under a faulty Run")


@contextmanager
def faulty_run(error: np.ndarray | float) -> Iterator[None]:
    """Add an error to every input that a Run returns."""
    step = mj.Run.step
    with patch.object(mj.Run, "step", lambda *given, **named: step(*given, **named) + error):
        yield


def judge_analysis_of_unstable_loop(case: Case, disguise: Disguise) -> None:
    """The mean square of the state has no finite bound. A refusal is raised as it comes."""
    plant = disguised_system(case, disguise)
    gains = {(0, (mode,)): np.zeros((case.n_u, 1 + case.n_y)) for mode in range(case.modes)}
    keywords = {"baseline": disguised_baseline(case, disguise), "output_memory": 1}
    if case.n_d:
        keywords |= {"uncertainty": mj.Box(plant.d[0], disguise.units["d"]), "disturbance_delay": 0}
    controller = mj.Controller(plant, gains, **keywords)
    certified = mj.worst_average(controller, mj.sum_squares(plant.x[0])).certified
    # An unstable part that no noise reaches may stay at rest.
    if case.baseline is None and certified != np.inf:
        raise WrongError(f"unsafe: {certified:.3g} is certified for a loop that is not stable")


def _statuses(model: Model) -> list[str]:
    report = mj.verify(model.m)
    return [report[specification].status for specification in model.specifications]


def _judge_own_constraints(model: Model) -> None:
    own = model.case.decisions
    p = np.array([pyo.value(p) for p in model.decisions])
    kept = (abs(p) <= own.reach + TOLERANCE).all()
    kept &= own.total is None or abs(p.sum() - own.total) <= TOLERANCE
    kept &= not own.integer or abs(p[0] - p[0].round()) <= 1e-6
    if not kept:
        raise WrongError(f"own constraint broken: the decisions are {p}")
    for variable, unit, restriction in model.restricted():
        if variable.value is None:  # nothing reads it
            continue
        value = variable.value / unit
        kept = restriction.lower - TOLERANCE <= value <= restriction.upper + TOLERANCE
        if not kept or (restriction.integer and not abs(value - np.round(value)) <= 1e-6):
            raise WrongError(f"own constraint broken: {variable.name} is {variable.value:.7g}")
