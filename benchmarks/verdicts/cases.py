"""Tiny random design problems as plain data, with every number of order one.

A row has a constant, and then a coefficient for each of (x_0..x_N, u_0..u_{N-1}). For ever,
those times count from a typical moment, and N is just how far the rows reach.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from benchmarks.verdicts import chains
from benchmarks.verdicts.dice import Dice
from benchmarks.verdicts.regions import Region, random_region

LIMITS = "mean", "path", "chance"
"""The kinds of requirement that bound each row, from above or below."""

_OFF_CENTRE = "simplex", "cut box", "two centres", "cut ball", "cut ball"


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

    def terms(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a form's squared rows and its linear row, on each of these mode paths."""
        squares = np.broadcast_to(self.rows, (len(paths), *self.rows.shape))
        linear = np.zeros((len(paths), 1, self.rows.shape[1]))
        linear += 0 if self.linear is None else self.linear
        if self.by_mode is not None:
            rows = self.by_mode[paths[:, self.time], None]
            if len(self.rows):
                squares = np.concatenate([squares, rows], axis=1)
            else:
                linear += rows
        return squares, linear


@dataclass(frozen=True)
class Gain:
    """One entry of h_t[window], or of the gain H_t,i[window] on an output of time i = `read_at`."""

    time: int
    window: tuple
    entry: int
    read_at: int | None = None
    output: int = 0

    @property
    def is_offset(self) -> bool:
        return self.read_at is None


@dataclass(frozen=True)
class Restriction:
    """What the user says of one gain's Var. Equal ends fix it."""

    gain: Gain
    lower: float = -np.inf
    upper: float = np.inf
    integer: bool = False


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
    for_ever: bool = False
    largest_gain: float = np.inf
    """A bound on the absolute value of every entry of h and H."""
    restrictions: list[Restriction] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.N, self.modes, self.n_x, self.n_u = self.plant["B"].shape
        self.n_y, self.n_d = self.plant["Dd"].shape[2:]
        self.n_e, self.n_zeta = self.plant["Bs"].shape[3], self.n_x + self.N * self.n_d
        self.n_noise = self.x0_root.shape[1] + self.N * self.n_e

    @property
    def centre(self) -> np.ndarray:
        """The nominal ζ."""
        centre = np.zeros(self.n_zeta)
        if self.region is not None:
            centre[self.region.coordinates] = self.region.centre
        return centre

    def baseline_at(self, t: int, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Return F and L, which are zero without a baseline."""
        if self.baseline is None:
            return np.zeros((self.n_u, self.n_x)), np.zeros((self.n_x, self.n_y))
        return self.baseline[0][t, mode], self.baseline[1][t, mode]

    def closed_loops(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A + B F and A - L C of the first step, by mode."""
        A, B, C = (self.plant[name][0] for name in "ABC")
        gains = [self.baseline_at(0, mode) for mode in range(self.modes)]
        F, L = map(np.array, zip(*gains, strict=True))
        return A + B @ F, A - L @ C

    def spectral_radius(self, transition: np.ndarray) -> float:
        """Return that of the loop's second moments, for ever. No policy's gains change it."""
        return max(chains.second_moment_radius(loop, transition) for loop in self.closed_loops())


def random_case(
    rng: np.random.Generator, without: Collection[str] = (), for_ever: bool = False
) -> Case:
    """Return a case whose bounds, and restrictions of single gains, are yet to be set."""
    dice = Dice(rng, without)
    dice.tag("for ever" if for_ever else "finite horizon")
    if for_ever:
        m, N = dice.pick((1, 1), (1, 2), *[(2, 1)] * 4, (2, 2), (2, 2), (3, 1), (3, 1), (3, 1))
    else:
        sizes = (1, 1), (1, 2), (1, 3), (2, 1), (3, 1), *[(2, 2)] * 5, (2, 3), (2, 3), (3, 2)
        m, N = dice.pick(*sizes)
    n_x, n_u, n_y = (int(n) for n in rng.integers(1, 3, 3))
    linear = dice("linear", 0.2 if for_ever else 0.3)
    n_d = int(dice("disturbed", 0.35 if for_ever else 0.7))
    n_e = int(dice("noise", 0.2 if linear else 0.8 if for_ever else 0.55))
    uncertain = dice("radius", 0.2 if for_ever else 0.1, m > 1 and (N > 1 or for_ever))
    radius = uncertain * rng.uniform(0.02, 0.2)
    policy = _policy(dice, m, N, (n_u, n_y))
    if for_ever:
        policy = _kept_small(dice, policy, m)
    hidden = "mode_delay" in policy or "observed" in policy

    def draw(*shape: int, size: float = 1.0, alike: float = 0.6 if hidden else 0.25) -> np.ndarray:
        varying = dice.pick(1, 1, 1 if for_ever else N), 1 if rng.random() < alike else m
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
        z = [0] if dice("uncertain start", 0.3, N < 3 and not for_ever) else []
        coordinates = np.array([n_x] if for_ever else [*z, *range(n_x, n_x + N)])
        region = _region(dice, coordinates, "purify" in policy or (m == 1 and not for_ever))
    initial, transition = chains.random_chain(dice, m)
    case = Case(
        plant=plant,
        x0=rng.standard_normal(n_x),
        x0_root=0.3 * rng.standard_normal((n_x, n_e * rng.integers(2))),
        initial=initial,
        transition=transition,
        radius=radius,
        region=region,
        baseline=baseline,
        policy=policy,
        decisions=_decisions(dice, n_x, moves_x0=not (for_ever and "purify" in policy)),
        tags=dice.tags,
        for_ever=for_ever,
    )
    if for_ever:
        _set_stability(dice, case, hidden)
    # For ever, little else keeps a linear cost from falling without end.
    if dice("all gains bounded", 0.6 if linear and for_ever else 0.06, has_evident_centre(case)):
        case.largest_gain = rng.uniform(0.5, 2)
    case.requirements = [
        _requirement(dice, case, priced=not k or rng.random() < 0.2)
        for k in range(dice.pick(1, 1, 2, 2, 2, 2, 3))
    ]
    return case


def has_evident_centre(case: Case) -> bool:
    """Say whether the policy's model copy takes the region's `centre`. The offsets depend on it."""
    return not case.tags & set(_OFF_CENTRE)


def _set_stability(dice: Dice, case: Case, hidden: bool) -> None:
    """Scale A and the baseline until the loop is stable with a margin, or at times is not."""
    if case.baseline is not None and dice("strong baseline", 0.6):
        A, B, C = (case.plant[name] for name in "ABC")
        case.plant["A"] = A = 2 * A
        F = -0.8 * np.linalg.pinv(B, 0.1) @ A
        if hidden:
            F = np.broadcast_to(F[:, :1], F.shape)
        case.baseline = F, 0.8 * A @ np.linalg.pinv(C, 0.1)

    def scale(factor: float) -> None:
        case.plant["A"] = factor * case.plant["A"]
        case.baseline = case.baseline and tuple(factor * gain for gain in case.baseline)

    if dice("unstable loop", 0.04, case.n_e and case.transition.min() > 0.01):
        scale(np.sqrt(dice.pick(1.001, 1.2, 3) / case.spectral_radius(case.transition)))
    elif case.radius:  # a contraction in each mode is stable under every chain
        scale(min(1, 0.9 / np.linalg.norm(case.closed_loops(), 2, axis=(2, 3)).max()))
    else:
        largest = dice.pick(0.5, 0.8, 0.95)
        scale(min(1, np.sqrt(largest / case.spectral_radius(case.transition))))


def _kept_small(dice: Dice, policy: dict, m: int) -> dict:
    """Return a policy's keywords for ever, where the defaults would make a large model."""
    policy = {name: value for name, value in policy.items() if name != "depth"}
    late = policy.get("mode_delay", 0)
    policy["memory"] = 0 if late or m > 2 else min(policy["memory"], 1)
    plain = m == 1 or not (policy["memory"] or late or dice.tags & {"disturbed", "radius"})
    if not dice("default output_memory", 0.2, plain and "output_memory" not in policy):
        policy.setdefault("output_memory", dice.pick(1, 1, 2))
    if m > 2 and late == 2:
        policy["mode_delay"] = 1
    if m > 1 and "disturbed" in dice.tags:
        policy["disturbance_delay"] = min(policy.get("disturbance_delay", dice.pick(0, 1)), 4 - m)
        dice.tag("disturbance_delay")
    return policy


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
    by_step = len(coordinates) > 1 and bool(dice.tags & {"disturbance_delay", "radius"})
    kinds = ["box", "box"]
    if "linear" not in dice.tags:
        kinds += ["ball"] if by_step else ["ball", "ellipsoid", "ellipsoid", "box and ball"]
    if dice("off centre", 0.5, any_centre and not by_step):
        kinds = _OFF_CENTRE
    elif dice("budget", 0.2):
        kinds = ["budget"]
    kind = dice.tag(*kinds)
    return random_region(dice.rng, kind, coordinates)


def _decisions(dice: Dice, n_x: int, moves_x0: bool) -> Decisions:
    rng, n = dice.rng, 2 * dice("own Vars", 0.35)
    curvature = dice("own square", 0.4, n and "linear" not in dice.tags) * rng.uniform(0.1, 1)
    return Decisions(
        on_x0=0.5 * rng.standard_normal((n_x, n)) * dice("Var in x0", 0.5, n and moves_x0),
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

    readable = steps >= (-1 if case.for_ever else 0)

    def rows(count: int, among: np.ndarray = readable) -> np.ndarray:
        """Rows that each read one entry, and at times a few others."""
        mixed = rng.standard_normal((count, len(steps))) * (rng.random((count, len(steps))) < 0.3)
        chosen = entries[rng.choice(np.flatnonzero(among), count)]
        chosen += dice.pick(0, 1) * (mixed * among) @ entries
        chosen[:, 0] = rng.standard_normal(count)
        return chosen

    kinds = ["average"] * (5 if priced else 1) + ["mean"] * (1 if priced else 3)
    sweeps = not case.for_ever and not case.tags & {"radius", "disturbance_delay"}
    if case.for_ever:
        kinds = [kind for kind in kinds if kind != "mean" or not (case.n_d or case.radius)]
        kinds += ["covariance"] * 2 * (not linear)
    elif sweeps and not linear:
        kinds += ["mean square", "covariance", "chance"]
    kind = dice.pick(*kinds)
    if dice("path", 0.2 if priced else 0.5, not case.n_noise and not case.for_ever):
        kind = "path"
    elif dice("cvar", 0.12, not case.for_ever and not (case.radius and case.n_noise)):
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
        plain = kind == "mean square" or case.for_ever or (case.radius and case.n_noise)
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
