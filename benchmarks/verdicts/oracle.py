"""Well-posed cases with their true answers, and the true values of any one policy."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.verdicts import long_run
from benchmarks.verdicts.cases import (
    Case,
    Gain,
    Requirement,
    Restriction,
    has_evident_centre,
    random_case,
)
from benchmarks.verdicts.dice import Dice
from benchmarks.verdicts.loops import responses
from benchmarks.verdicts.program import ONE, Program, total
from benchmarks.verdicts.worst_cases import WorstCases, scenarios

Loop = np.ndarray | long_run.Gains
"""One policy or a class of them: the response on every path, or else the gains for ever."""

_LARGEST_GAIN = 100
"""A case that needs more is as good as infeasible or unbounded, and is drawn again."""


@dataclass(frozen=True)
class Truth:
    """The answer to a case. Unless it is complete, it is that of a relaxation."""

    status: str
    """One of "optimal", "infeasible", "unbounded" and "unstable"."""
    optimum: float
    complete: bool


class Oracle:
    """The conic program of a case, over its whole class of policies."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.policies, self.gains = long_run.free_gains(case) if case.for_ever else responses(case)
        self.worst = _worst_cases(case, self.policies)

    def truth(self) -> Truth:
        complete = all(is_complete(self.case, asked) for asked in self.case.requirements)
        return Truth(*self.least_cost(), complete)

    def least_cost(
        self, loosened: Requirement | None = None, feasibility: bool = False
    ) -> tuple[str, float]:
        """Return the least cost, or else the least that can be added to one requirement's bound."""
        own = self.case.decisions
        program = self.worst.program.copy()
        _, p, gains = np.split(np.eye(self.worst.n_unknowns), [1, 1 + len(own.price)])
        cost = own.price @ p
        extra = np.zeros(1)
        for asked, level in zip(self.case.requirements, self.worst.levels, strict=True):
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
        if own.total is not None:
            program.zero(p.sum(axis=0), -own.total * ONE)
        _keep_within(program, p, -own.reach, own.reach)
        _keep_within(program, gains, -self.case.largest_gain, self.case.largest_gain)
        integers = []
        if own.integer:
            _keep_within(program, p[0], -1, 1)
            integers.append(p[0])
        for restriction in self.case.restrictions:
            gain = gains[self.gains.index(restriction.gain)]
            _keep_within(program, gain, restriction.lower, restriction.upper)
            integers += [gain] * restriction.integer
        return self._minimum(program, extra if loosened or feasibility else cost, integers)

    def _minimum(self, program: Program, cost: np.ndarray, integers: list) -> tuple[str, float]:
        """Enumerate the integers. The least cost is convex in the last, so two values settle it."""
        if len(integers) > 1:
            choices = -1, 0, 1
        else:
            status, point = program.minimise(cost)
            if (
                status == "optimal"
                and not abs(point[: self.worst.n_unknowns]).max() <= _LARGEST_GAIN
            ):
                status = "unsolved"
            if status == "infeasible" or not integers:
                ends = {"infeasible": np.inf, "unbounded": -np.inf, "unsolved": np.nan}
                return status, ends.get(status, float(_at(cost, point)))
            if status != "optimal":
                return "unsolved", np.nan
            choices = np.floor(_at(integers[0], point)) + np.arange(2)
        answers = []
        for choice in choices:
            branch = program.copy()
            branch.zero(integers[0], -choice * ONE)
            answers.append(self._minimum(branch, cost, integers[1:]))
        return answers[int(np.argmin([value for _, value in answers]))]  # NaN counts as the least


def solved_case(
    rng: np.random.Generator, without: tuple[str, ...] = (), for_ever: bool = False
) -> tuple[Case, Truth]:
    """Return the first case of a random sequence that Clarabel settles."""
    while True:
        case = random_case(rng, without, for_ever)
        if (truth := _settle(case, Dice(rng, without))) is not None:
            return case, truth


def is_complete(case: Case, asked: Requirement) -> bool:
    """Say whether the oracle has a requirement's true worst case, and not just a lower bound."""
    return long_run.is_complete(case, asked) if case.for_ever else scenarios(case, asked)[1]


def true_values(case: Case, policy: Loop) -> list[np.ndarray] | None:
    """Return each requirement's worst values under one policy, or None if they were not found."""
    worst = _worst_cases(case, policy)
    for level in worst.levels:
        worst.program.nonnegative(level, 1e4 * ONE)  # for a limit in a mode that never occurs
    status, point = worst.program.minimise(total(*(level.sum(axis=0) for level in worst.levels)))
    return [_at(level, point) for level in worst.levels] if status == "optimal" else None


def _worst_cases(case: Case, loop: Loop) -> WorstCases | long_run.LongRunWorstCases:
    return (long_run.LongRunWorstCases if case.for_ever else WorstCases)(case, loop)


def _settle(case: Case, dice: Dice) -> Truth | None:
    """Set the bounds near the values of a random policy, perhaps tighten one, and solve."""
    if "unstable loop" in case.tags:
        states = np.eye(case.n_x, case.requirements[0].rows.shape[1], 1)
        lever = 0 * case.decisions.price
        case.requirements = [Requirement("average", states, price=1, lever=lever, bound=0 * ONE)]
        return Truth("unstable", np.inf, complete=True)
    rng = dice.rng
    oracle = Oracle(case)
    n = len(case.decisions.price)
    point = np.concatenate([[1], np.zeros(n), _restricted_gains(case, dice, oracle.gains)])
    case.tags |= dice.tags
    if n and case.decisions.total is not None:
        point[2] = case.decisions.total
    if case.for_ever:
        policy = {key: gain @ point[:, None] for key, gain in oracle.policies.items()}
    else:
        policy = oracle.policies @ point[:, None]
    if (values := true_values(case, policy)) is None:
        return None
    for asked, value in zip(case.requirements, values, strict=True):
        if value.min() < -1e3:
            return None
        asked.bound = value - asked.lever @ point[1 : 1 + n] + rng.uniform(0.02, 0.5, asked.size)
        if asked.price:
            asked.bound = np.zeros(asked.size)
        elif asked.equality:
            asked.bound = (value - value[::-1]) / 2

    limits = [r for r in case.requirements if not r.price and not r.equality]
    # With a rare mode, the least value of a mean is reached by inputs as large as it is rare.
    if limits and rng.random() < 0.8 and "rare mode" not in case.tags:
        status, least = oracle.least_cost(loosened=limits[0])
        if status == "optimal":
            margin = dice.pick(-0.3, -0.1, -1e-2, -1e-3, 1e-3, 1e-2, 0.1)
            bound = limits[0].bound + least
            limits[0].bound = bound + margin * (1 + abs(bound).max())
            case.tags |= {"nearly infeasible"} if abs(margin) < 0.1 else set()
            if _is_absurd(limits[0]):
                return None
    truth = oracle.truth()
    if truth.status == "unsolved":
        return None
    if "rare mode" in case.tags:
        return truth if truth.status == "optimal" and _is_bounded_if_not_rare(case) else None
    if truth.status == "unbounded" and (
        rng.random() < 0.8 or oracle.least_cost(feasibility=True)[0] != "optimal"
    ):
        return None
    return truth


def _restricted_gains(case: Case, dice: Dice, gains: list[Gain]) -> np.ndarray:
    """Perhaps restrict some gains of the case, and return random gains that are allowed."""
    rng = dice.rng
    values = (0.3 * rng.standard_normal(len(gains))).clip(-case.largest_gain, case.largest_gain)
    hidden = bool(case.tags & {"mode_delay", "observed"})
    # With a hidden mode the package may leave out a gain that multiplies nothing.
    offsets = has_evident_centre(case)
    allowed = [k for k, gain in enumerate(gains) if (offsets if gain.is_offset else not hidden)]
    for tag, k in zip(
        ("integer gain", "fixed gain", "bounded gain"), rng.permutation(allowed), strict=False
    ):
        if not dice(tag, 0.09, case.largest_gain == np.inf):
            continue
        if tag == "integer gain":
            values[k] = 0
            case.restrictions.append(Restriction(gains[k], integer=True))
        else:
            width = 0 if tag == "fixed gain" else dice.pick(0.1, np.inf)
            case.restrictions.append(Restriction(gains[k], values[k], values[k] + width))
    return values


def _is_bounded_if_not_rare(case: Case) -> bool:
    """Look for a ray in the rare windows, where it would gain too little for Clarabel to see."""
    chances = np.vstack([case.initial, case.transition])
    chances += 0.05 * (chances > 0)
    chances /= chances.sum(axis=1, keepdims=True)
    likelier = replace(case, initial=chances[0], transition=chances[1:])
    if case.for_ever and case.spectral_radius(likelier.transition) > 0.99:
        return False
    return Oracle(likelier).least_cost()[0] in ("optimal", "infeasible")


def _is_absurd(asked: Requirement) -> bool:
    """Say whether limits cross or a variance is negative, which is refused as a slip."""
    widths = asked.bound.reshape(len(asked.sides), -1).sum(axis=0)
    return (asked.kind == "covariance" or len(asked.sides) == 2) and widths.min() < 0


def _keep_within(program: Program, rows: np.ndarray, lower: float, upper: float) -> None:
    if lower == upper:
        return program.zero(rows, -lower * ONE)
    if lower > -np.inf:
        program.nonnegative(rows, -lower * ONE)
    if upper < np.inf:
        program.nonnegative(-rows, upper * ONE)
    return None


def _at(expression: np.ndarray, point: np.ndarray) -> np.ndarray:
    return expression @ point[: expression.shape[-1]]
