"""Well-posed cases with their true answers, and the true values of any one policy."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from benchmarks.verdicts.cases import Case, Dice, Requirement, random_case
from benchmarks.verdicts.loops import responses
from benchmarks.verdicts.program import Program, total
from benchmarks.verdicts.worst_cases import ONE, WorstCases, scenarios

_LARGEST_GAIN = 100
"""A case that needs more is as good as infeasible or unbounded, and is drawn again."""


@dataclass(frozen=True)
class Truth:
    """The answer to a case. Unless it is complete, it is that of a relaxation."""

    status: str
    optimum: float
    complete: bool


@lru_cache(512)
def solved_case(number: int, without: tuple[str, ...] = ()) -> tuple[Case, Truth]:
    """Return the first case of a seeded sequence that Clarabel settles."""
    rng = np.random.default_rng(number)
    while True:
        case = random_case(rng, without)
        if (truth := _settle(case, Dice(rng, without))) is not None:
            return case, truth


def true_values(case: Case, response: np.ndarray) -> list[np.ndarray] | None:
    """Return each requirement's worst values under one policy, or None if they were not found."""
    worst = WorstCases(case, response)
    for level in worst.levels:
        worst.program.nonnegative(level, 1e4 * ONE)  # for a limit in a mode that never occurs
    status, point = worst.program.minimise(total(*(level.sum(axis=0) for level in worst.levels)))
    return [_at(level, point) for level in worst.levels] if status == "optimal" else None


def _settle(case: Case, dice: Dice) -> Truth | None:
    """Set the bounds near the values of a random policy, perhaps tighten one, and solve."""
    rng, response = dice.rng, responses(case)
    n, width = len(case.decisions.price), response.shape[3]
    point = np.concatenate([[1], np.zeros(n), 0.3 * rng.standard_normal(width - 1 - n)])
    if n and case.decisions.total is not None:
        point[2] = case.decisions.total
    if (values := true_values(case, response @ point[:, None])) is None:
        return None
    for asked, value in zip(case.requirements, values, strict=True):
        if value.min() < -1e3:
            return None
        asked.bound = value - asked.lever @ point[1 : 1 + n] + rng.uniform(0.02, 0.5, asked.size)
        if asked.price:
            asked.bound = np.zeros(asked.size)
        elif asked.equality:
            asked.bound = (value - value[::-1]) / 2

    worst = WorstCases(case, response)
    limits = [r for r in case.requirements if not r.price and not r.equality]
    # With a rare mode, the least value of a mean is reached by inputs as large as it is rare.
    if limits and rng.random() < 0.8 and "rare mode" not in case.tags:
        status, least = least_cost(case, worst, loosened=limits[0])
        if status == "optimal":
            margin = dice.pick(-0.3, -0.1, -1e-2, -1e-3, 1e-3, 1e-2, 0.1)
            bound = limits[0].bound + least
            limits[0].bound = bound + margin * (1 + abs(bound).max())
            case.tags |= {"nearly infeasible"} if abs(margin) < 0.1 else set()
            if _is_absurd(limits[0]):
                return None
    status, optimum = least_cost(case, worst)
    if status == "unsolved" or (status == "unbounded" and rng.random() < 0.88):
        return None
    if status == "unbounded" and least_cost(case, worst, feasibility=True)[0] != "optimal":
        return None
    return Truth(status, optimum, all(scenarios(case, asked)[1] for asked in case.requirements))


def _is_absurd(asked: Requirement) -> bool:
    """Say whether limits cross or a variance is negative, which is refused as a slip."""
    widths = asked.bound.reshape(len(asked.sides), -1).sum(axis=0)
    return (asked.kind == "covariance" or len(asked.sides) == 2) and widths.min() < 0


def least_cost(
    case: Case, worst: WorstCases, loosened=None, feasibility=False
) -> tuple[str, float]:
    """Return the least cost, or else the least that can be added to one requirement's bound."""
    program, own = worst.program.copy(), case.decisions
    p = np.eye(len(own.price), 1 + len(own.price), 1)
    cost, extra = own.price @ p, np.zeros(1)
    for asked, level in zip(case.requirements, worst.levels, strict=True):
        allowance = asked.lever @ p
        if asked.price:
            allowance = program.variables()
            cost = total(cost, asked.price * allowance)
        elif asked is loosened:
            allowance = total(allowance, extra := program.variables())
        program.nonnegative(asked.bound[:, None], allowance, -level)
    if own.curvature:
        program.gram_below(p[:, None], (square := program.variables(1, 1)), ONE)
        cost = total(cost, own.curvature * square[0, 0])
    if np.isfinite(own.reach):
        program.nonnegative(own.reach * ONE, np.vstack([p, -p]))
    if own.total is not None:
        program.zero(p.sum(axis=0), -own.total * ONE)
    if loosened is not None or feasibility:
        cost = extra

    def answer(program: Program, choice: int | None) -> tuple[str, float]:
        if choice is not None:
            program.zero(p[0], -choice * ONE)
        status, point = program.minimise(cost)
        if status == "optimal" and abs(point[: worst.n_unknowns]).max() > _LARGEST_GAIN:
            status = "unsolved"
        ends = {"infeasible": np.inf, "unbounded": -np.inf, "unsolved": np.nan}
        return status, ends.get(status, float(_at(cost, point)))

    answers = [answer(program.copy(), k) for k in ((-1, 0, 1) if own.integer else (None,))]
    return answers[int(np.argmin([value for _, value in answers]))]  # NaN counts as the least


def _at(expression: np.ndarray, point: np.ndarray) -> np.ndarray:
    return expression @ point[: expression.shape[-1]]
