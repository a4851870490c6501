"""Tiny random design problems as plain data, with every number of order one.

A row has a constant, and then a coefficient for each of (x_0..x_N, u_0..u_{N-1}).
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from benchmarks.verdicts.regions import Region, random_region

LIMITS = "mean", "path", "chance"
"""The kinds of requirement that bound each row, from above or below."""


@dataclass
class Requirement:
    """A specification: for every ζ, its value ≤ bound + lever @ decisions, or else a priced Var.

    A form is ‖rows‖² + linear + Σ max(kinks, 0) + by_mode[θ_time], the last squared if it has rows.
    """

    kind: str
    rows: np.ndarray
    linear: np.ndarray | None = None
    kinks: np.ndarray | None = None
    by_mode: np.ndarray | None = None
    time: int = 0
    sides: tuple[int, ...] = (1,)
    """1 bounds the rows from above, and -1 bounds their negatives."""
    risk: float = 0.2
    when: int | None = None
    region: Region | None = None
    price: float = 0.0
    lever: np.ndarray | None = None
    bound: np.ndarray | None = None
    """One number for each side and row of a limit, or else just one. The oracle sets it."""
    equality: bool = False

    @property
    def size(self) -> int:
        return len(self.sides) * len(self.rows) if self.kind in LIMITS else 1


@dataclass
class Decisions:
    """The user's own Vars, which move x0 and the bounds, and cost price @ p + curvature ‖p‖²."""

    on_x0: np.ndarray
    price: np.ndarray
    curvature: float
    reach: float
    """|p_k| ≤ reach."""
    total: float | None
    """Σ p_k = total."""
    integer: bool
    """Whether p_0 is -1, 0 or 1."""


@dataclass
class Case:
    """A plant with matrices by time and mode, a class of policies, and what is asked of them."""

    plant: dict[str, np.ndarray]
    x0: np.ndarray
    x0_root: np.ndarray
    initial: np.ndarray
    transition: np.ndarray
    radius: float
    region: Region | None
    baseline: tuple[np.ndarray, np.ndarray] | None
    policy: dict
    """Keywords of the policy that do not depend on units."""
    decisions: Decisions
    requirements: list[Requirement] = field(default_factory=list)
    tags: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.N, self.modes, self.n_x, self.n_u = self.plant["B"].shape
        self.n_y, self.n_d = self.plant["Dd"].shape[2:]
        self.n_e, self.n_zeta = self.plant["Bs"].shape[3], self.n_x + self.N * self.n_d
        self.n_noise = self.x0_root.shape[1] + self.N * self.n_e


class Dice:
    """Random choices that are remembered as tags."""

    def __init__(self, rng: np.random.Generator, without: Collection[str]) -> None:
        self.rng, self.without, self.tags = rng, without, set()

    def __call__(self, tag: str, chance: float, possible: bool = True) -> bool:
        hit = bool(self.rng.random() < chance and possible and tag not in self.without)
        self.tags |= {tag} if hit else set()
        return hit

    def pick(self, *options):
        return options[self.rng.integers(len(options))]


def random_case(rng: np.random.Generator, without: Collection[str] = ()) -> Case:
    """Return a case whose bounds are yet to be set."""
    dice = Dice(rng, without)
    m, N = dice.pick((1, 1), (1, 2), (1, 3), (2, 1), (3, 1), *[(2, 2)] * 5, (2, 3), (2, 3), (3, 2))
    n_x, n_u, n_y = (int(n) for n in rng.integers(1, 3, 3))
    linear = dice("linear", 0.3)
    n_d, n_e = int(dice("disturbed", 0.7)), int(dice("noise", 0.2 if linear else 0.55))
    radius = dice("radius", 0.08, m > 1 and N > 1) * rng.uniform(0.02, 0.2)
    policy = _policy(dice, m, N, (n_u, n_y))
    hidden = "mode_delay" in policy or "observed" in policy

    def draw(*shape: int, size: float = 1.0, alike: float = 0.6 if hidden else 0.25) -> np.ndarray:
        varying = dice.pick(1, 1, N), 1 if rng.random() < alike else m
        return np.broadcast_to(size * rng.standard_normal((*varying, *shape)), (N, m, *shape))

    plant = {
        "A": draw(n_x, n_x, size=0.6),
        "B": draw(n_x, n_u),
        "C": draw(n_y, n_x, alike=0.7),
        "Bd": draw(n_x, n_d, size=0.6),
        "Dd": draw(n_y, n_d, size=dice.pick(0, 0.2)),
        "Bs": draw(n_x, n_e, size=0.3),
        "Ds": draw(n_y, n_e, size=dice.pick(0, 0.2)),
        "drift": draw(n_x, size=dice.pick(0, 0.5, 0.5), alike=0.25),
    }
    if n_x == n_y and dice("state seen", 0.4):
        plant["C"] = np.broadcast_to(np.eye(n_x), plant["C"].shape)
    baseline = None
    if dice(
        "baseline", 0.25, not hidden or (policy.get("mode_delay") == 1 and "observed" not in policy)
    ):
        baseline = draw(n_u, n_x, size=0.3, alike=1 if hidden else 0.25), draw(n_x, n_y, size=0.3)

    region = None
    if n_d:
        z = [0] if dice("uncertain start", 0.3, N < 3) else []
        region = _region(dice, np.array([*z, *range(n_x, n_x + N)]), m == 1 or "purify" in policy)
    chances = _chances(dice, m)
    x0_root = 0.3 * rng.standard_normal((n_x, n_e * rng.integers(2)))
    case = Case(
        *(plant, rng.standard_normal(n_x), x0_root, chances[0], chances[1:], radius),
        *(region, baseline, policy, _decisions(dice, n_x)),
        tags=dice.tags,
    )
    case.requirements = [
        _requirement(dice, case, priced=not k or rng.random() < 0.2)
        for k in range(dice.pick(1, 1, 2, 2, 2, 2, 3))
    ]
    return case


def _chances(dice: Dice, m: int) -> np.ndarray:
    """Return the initial distribution on top of the transition matrix."""
    chances = dice.rng.uniform(0.2, 1, (m + 1, m))
    if dice("impossible mode", 0.2, m > 1):
        chances[dice.rng.integers(m + 1), 0] = 0
    elif dice("rare mode", 0.2, m > 1):
        chances[dice.rng.integers(m + 1), 0] = dice.pick(1e-4, 1e-6, 1e-9, 1e-40)
    return chances / chances.sum(axis=1, keepdims=True)


def _policy(dice: Dice, m: int, N: int, gain: tuple[int, int]) -> dict:
    options = {
        "mask": (0.2, (dice.rng.random(gain) < 0.6).astype(int)),
        "output_memory": (0.15, dice.pick(0, 1, 1, 2)),
        "purify": (0.25, "inputs"),
        "disturbance_delay": (0.1, dice.pick(0, 1, 2)),
        "mode_delay": (0.12 * (m > 1), dice.pick(1, 1, 2, np.inf)),
        "observed": (0.08 * (m > 1), dict(enumerate(["a", "a", "b"][:m]))),
    }
    chosen = {name: value for name, (chance, value) in options.items() if dice(name, chance)}
    depth = dice.pick(None, None, 0, N - 1)
    memory = dice.pick(0, 1, 1, 2)
    if depth is not None:
        chosen["depth"] = max(depth, memory)
    return {"memory": memory, **chosen}


def _region(dice: Dice, coordinates: np.ndarray, any_centre: bool) -> Region:
    """Draw a set. One with no evident centre is drawn only where that cannot change the class."""
    by_step = bool(dice.tags & {"disturbance_delay", "radius"})
    kinds = ["box", "box"]
    if "linear" not in dice.tags:
        kinds += ["ball"] if by_step else ["ball", "ellipsoid", "ellipsoid", "box and ball"]
    if dice("polyhedra", 0.3):
        kinds = ["budget"] + ["simplex", "cut box", "two centres"] * (any_centre and not by_step)
    kind = dice.pick(*kinds)
    dice.tags.add(kind)
    return random_region(dice.rng, kind, coordinates)


def _decisions(dice: Dice, n_x: int) -> Decisions:
    rng, n = dice.rng, 2 * dice("own Vars", 0.35)
    curvature = dice("own square", 0.4, n and "linear" not in dice.tags) * rng.uniform(0.1, 1)
    return Decisions(
        on_x0=0.5 * rng.standard_normal((n_x, n)) * dice("Var in x0", 0.5, n),
        price=0.5 * rng.standard_normal(n),
        curvature=curvature,
        reach=np.inf if dice("free Vars", 0.6 if curvature else 0.15, n) else 1.0,
        total=rng.uniform(-0.5, 0.5) if dice("own equality", 0.4, n) else None,
        integer=dice("integers", 0.3, n),
    )


def _requirement(dice: Dice, case: Case, priced: bool) -> Requirement:
    rng, N, linear = dice.rng, case.N, "linear" in case.tags
    steps = np.concatenate([np.repeat(np.arange(-1, N), case.n_x), np.repeat(range(N), case.n_u)])
    entries = np.eye(1 + len(steps))[1:]

    def rows(count: int, among: np.ndarray = steps >= 0) -> np.ndarray:
        """Rows that each read one entry, and at times a few others."""
        mixed = rng.standard_normal((count, len(steps))) * (rng.random((count, len(steps))) < 0.3)
        chosen = entries[rng.choice(np.flatnonzero(among), count)]
        chosen += dice.pick(0, 1) * (mixed * among) @ entries
        chosen[:, 0] = rng.standard_normal(count)
        return chosen

    kinds = ["average"] * (5 if priced else 1) + ["mean"] * (1 if priced else 3)
    if not linear and not case.tags & {"radius", "disturbance_delay"}:
        kinds += ["mean square", "covariance", "chance"]
    kind = dice.pick(*kinds)
    if dice("path", 0.2 if priced else 0.5, not case.n_noise):
        kind = "path"
    elif dice("cvar", 0.1, not case.tags & {"radius", "disturbance_delay"}):
        kind = "cvar"
    dice.tags.add(kind)

    region = case.region
    asked = Requirement(kind, rows(dice.pick(1, 2)), risk=dice.pick(0.05, 0.2, 0.4))
    if dice("uncertainty", 0.12, region is not None):
        asked.region = region = random_region(rng, dice.pick("point", "box"), region.coordinates)
    if kind in LIMITS:
        if kind != "chance" or dice("lower", 0.5):
            asked.sides = dice.pick((1,), (-1,), (1, -1), (1, -1))
        if kind != "chance" and dice("limits on all inputs", 0.5 if linear else 0.2):
            asked.rows, asked.sides = entries[-N * case.n_u :], (1, -1)
        elif dice("equality", 0.25, kind == "mean" and not priced):
            asked.rows, asked.sides, asked.equality = asked.rows[:1], (1, -1), True
        if dice("when", 0.25, kind == "path" and case.modes > 1 and not priced):
            asked.when = case.modes - 1
    elif kind == "covariance":
        asked.rows = asked.rows[: 2 if region is None or region.is_polytope else 1]
    else:
        if linear or kind == "cvar":
            asked.rows = asked.rows[:0]
        elif rng.random() < (0.85 if priced else 0.4):
            asked.rows = np.vstack([asked.rows, 0.5 * entries[steps >= 0]])
        if not len(asked.rows) or rng.random() < 0.3:
            asked.linear = 0.5 * rows(1)
        plain = kind == "mean square" or case.tags & {"radius", "disturbance_delay"}
        if dice("maxima", 0.25 if len(asked.rows) else 0.6, not plain):
            asked.kinks = np.vstack([kinks := rows(2), -kinks[:1]])
        if dice("by_mode", 0.25, kind != "mean square" and case.modes > 1):
            asked.time = int(rng.integers(N))
            asked.by_mode = 0.5 * rows(case.modes, steps == asked.time)
    asked.price = rng.uniform(0.5, 2) * priced
    moved = dice(
        "Var in bound", 0.5, len(case.decisions.price) and not priced and not asked.equality
    )
    asked.lever = 0.3 * rng.standard_normal(len(case.decisions.price)) * moved
    return asked
