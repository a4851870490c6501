"""Ways to state one case that must not change its answer."""

from dataclasses import dataclass

import numpy as np

from benchmarks.verdicts.cases import Case, Dice

FAR = 1e6


@dataclass(frozen=True)
class Disguise:
    """A quantity q of the case stands in the model as ``units[q] * (q + origins[q])``."""

    units: dict[str, np.ndarray]
    origins: dict[str, np.ndarray]
    constant: float
    """What is added to the objective, in the case's units."""
    moving: tuple[str, ...]
    """The data that are multiples of a Param, whose value is `first` until the model is built."""
    first: float
    tags: set[str]


def random_disguise(dice: Dice, case: Case, plain: bool) -> Disguise:
    rng, dressed, own = dice.rng, not plain, case.decisions
    # These take cones even where every form is linear.
    conic = case.tags & {"radius", "two centres"} or {"budget", "disturbance_delay"} <= case.tags
    highs = dice("HiGHS", 0.5, "linear" in case.tags and not case.n_noise and not conic)
    dice("kernel", 0.3, not highs)
    dice("maximise", 0.15)
    dice("verified", 0.12, not dice("spoiled", 0.18))
    gap = dice("gap", 0.08, dressed and not highs)

    # Stock HiGHS has absolute tolerances of 1e-7, and the gains and costs are in the user's units.
    decades = dice("units", 0.7, dressed) * (2 if highs else 4)
    counts = {"x": case.n_x, "u": case.n_u, "y": case.n_y, "d": case.n_d, "p": len(own.price)}
    counts |= {"requirements": len(case.requirements), "cost": 1}
    units = {name: 10 ** rng.uniform(-decades, decades, n) for name, n in counts.items()}
    units["p"][: int(own.integer)] = 1

    # What the model copy does not take shows in v, so there a shift would change the class.
    copied = "purify" not in case.tags
    seen = copied and not case.tags & {"mode_delay", "observed"}
    alike = case.baseline is None and not np.ptp(case.plant["C"], axis=1).any()
    far = dice("origin", 0.4, dressed and (copied or alike))
    shifted = {"x": far, "u": dice("origin of u", 0.3, far and seen)}
    shifted |= {"d": dice("origin of d", 0.3, far and seen and case.n_d)}
    shifted |= {"p": dice("origin of Vars", 0.2, dressed and counts["p"] and not own.integer)}
    origins = {q: FAR * on * rng.uniform(0.5, 1, counts[q]) for q, on in shifted.items()}
    dice("origin in bounds", 0.5, far)

    moving = ()
    if dice("Params", 0.35, dressed):
        names = ["bounds", "targets"] + ["x0", "drift"] * copied
        moving = tuple(rng.choice(names, rng.integers(1, 3), replace=False))
        dice("solved before", 0.4)
    constant = dice("constant", 0.3, dressed and not gap) * dice.pick(-FAR, FAR)
    return Disguise(units, origins, constant, moving, dice.pick(FAR, 1 / FAR), dice.tags)
