"""Ways to state one case that must not change its answer."""

from dataclasses import dataclass

import numpy as np

from benchmarks.verdicts.cases import Case, Requirement, has_evident_centre
from benchmarks.verdicts.dice import Dice

FAR = 1e6

SOLVERS = {"mjls": "mjls", "Clarabel": "mjls.clarabel", "SCS": "mjls.scs", "HiGHS": "appsi_highs"}
"""Pyomo's name for the solver of each tag."""

CHANGES = {"changed data", "edited ends", "removed specification", "late restrictions"}
"""The tags of a model that is built otherwise than it is solved."""

FAR_SIDES = {"far side", "far box", "far face"}
"""The tags of inequalities that are too far off to change the set."""


@dataclass(frozen=True)
class Disguise:
    """A quantity q of the case stands in the model as ``units[q] * (q + origins[q])``."""

    units: dict[str, np.ndarray]
    origins: dict[str, np.ndarray]
    constant: float
    """What is added to the objective, in the case's units."""
    moving: tuple[str, ...]
    """The data that are symbols, and get their values only once the model is built."""
    first: float
    """Until then, each symbol has this value."""
    tags: set[str]
    far_side: float = FAR
    """How far off a side of a set lies that is meant not to bind, in the case's units."""

    @property
    def solver(self) -> str:
        return next((name for tag, name in SOLVERS.items() if tag in self.tags), "mjls")


def random_disguise(dice: Dice, case: Case) -> Disguise:
    rng = dice.rng
    own = case.decisions
    once = "receding" not in case.tags
    dressed = not dice("plain numbers", 0.25)
    highs = dice("HiGHS", 0.5, _suits_highs(case))
    if not highs:
        dice.tag("mjls", "mjls", "Clarabel", "SCS")
    kernel = dice("kernel", 0.3, not highs)
    dice("maximise", 0.15)
    if not dice("spoiled", 0.15, once):
        dice("faulty Run", 0.1, once and not case.for_ever)
    gap = dice("gap", 0.06, once and not highs)

    # Stock HiGHS has absolute tolerances of 1e-7, and the gains and costs are in the user's units.
    decades = dice("units", 0.7, dressed) * (2 if highs else 4)
    counts = {"x": case.n_x, "u": case.n_u, "y": case.n_y, "d": case.n_d, "p": len(own.price)}
    counts |= {"requirements": len(case.requirements), "cost": 1}
    units = {name: 10 ** rng.uniform(-decades, decades, n) for name, n in counts.items()}
    units["p"][: int(own.integer)] = 1
    if "integer gain" in case.tags:
        units["u"][:] = units["y"][:] = 1

    # What the model copy does not take shows in v, so there a shift would change the class.
    copied = "purify" not in case.tags
    seen = copied and not case.tags & {"mode_delay", "observed"}
    alike = case.baseline is None and not np.ptp(case.plant["C"], axis=1).any()
    free_offsets = case.largest_gain == np.inf and not any(
        restriction.gain.is_offset for restriction in case.restrictions
    )
    movable = free_offsets and (copied or alike) and "converging" not in case.tags
    far = dice("origin", 0.4, dressed and movable)
    shifted = {"x": far, "u": dice("origin of u", 0.3, far and seen)}
    shifted |= {"d": dice("origin of d", 0.3, far and seen and case.n_d)}
    shifted |= {"p": dice("origin of Vars", 0.2, dressed and counts["p"] and not own.integer)}
    origins = {q: FAR * on * rng.uniform(0.5, 1, counts[q]) for q, on in shifted.items()}
    # From mode to mode, a valid policy may swing by as much as the origin is far. Beside a bound
    # that is as large, the documented tolerance of `verify` would then hide a planted fault.
    planted = dice.tags & {"spoiled", "faulty Run"}
    dice("origin in bounds", 0.5, far and not (planted and case.modes > 1))
    constant = dice("constant", 0.3, dressed and not gap) * dice.pick(-FAR, FAR)

    if case.region is not None:
        dice("half-spaces", 0.25, case.region.box and case.region.budget is None)
        dice("far side", 0.5, "cut ball" in case.tags or "half-spaces" in dice.tags)
        dice("far box", 0.12, has_evident_centre(case))
        dice("far face", 0.12)
    dice("idle Var", 0.15, case.for_ever and copied)

    moving = ()
    # Which outputs a hidden mode leaves readable is decided from the drift.
    decisive = copied and case.tags & {"mode_delay", "observed"}
    if dice("changed data", 0.6 if decisive else 0.35, once):
        dice.tag("one Param", "Params", "Expressions", "Expressions", "fixed Vars")
        names = ["bounds", "targets"] + ["x0", "drift"] * copied
        moving = tuple(rng.choice(names, rng.integers(1, 3), replace=False).tolist())
        moving += ("drift",) * bool(decisive and "drift" not in moving)
    bands = any(has_numeric_band(asked) for asked in case.requirements)
    dice("edited ends", 0.3, once and bands and not kernel and "bounds" not in moving)
    dice("removed specification", 0.08, once)
    dice("late restrictions", 0.5, case.restrictions or case.largest_gain < np.inf)
    dice("solved before", 0.5, dice.tags & CHANGES)
    dice("interrupted", 0.25, moving and not kernel and not highs)
    first = dice.pick(FAR, 1 / FAR, 0.5, 0.0)
    far_side = 10 ** rng.uniform(6, 12)
    dice("round-off", 0.15, once and not highs)
    dice("far bound", 0.1, once and not highs)
    return Disguise(units, origins, constant, moving, first, dice.tags, far_side)


def has_numeric_band(asked: Requirement) -> bool:
    """Say whether a limit has numbers at both ends, which may be equal."""
    numeric = not asked.price and not asked.lever.any()
    return asked.kind in ("mean", "path") and len(asked.sides) == 2 and numeric


def _suits_highs(case: Case) -> bool:
    """Say whether the model is linear, with no probability below HiGHS's absolute tolerances."""
    conic = case.tags & {"radius", "two centres", "cut ball"}
    conic = conic or {"budget", "disturbance_delay"} <= case.tags
    return "linear" in case.tags and not (case.n_noise or conic or "rare mode" in case.tags)
