"""Seeded intersections of size 1, disguised by units, origins and sets that lie far away."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from pyomo_mjls.problem import Ball, Box, Budget, Ellipsoid, Polytope, System

N = 4
PLANTS = [
    System(A=0.5, B=1, Bd=[[1, 2]], horizon=2),
    System(A=0.5, B=1, Bd=[[1, 2, 3, 4]], horizon=np.inf),
]


@dataclass
class Case:
    """Sets on s = (d - origin) / units, and the same as constraints on a CVXPY variable."""

    plant: System
    sets: list
    units: np.ndarray
    origin: np.ndarray
    s: cp.Variable
    constraints: list

    def support(self, directions):
        c = cp.Parameter(N)
        problem = cp.Problem(cp.Maximize(c @ self.s), self.constraints)
        return np.array([problem.solve(solver="CLARABEL") for c.value in directions])


def random_case(seed):
    rng = np.random.default_rng(seed)
    plant = PLANTS[seed % 2]
    d = plant.d[0] if seed % 2 else plant.d + 0
    units = 10 ** (rng.choice([0, 0, 8]) * rng.uniform(-1, 1, N))
    units *= 10.0 ** rng.choice([0, 0, 0, -200, -20, 20, 200])
    origin = units * rng.choice([0, 0, 1, 1e6]) * rng.normal(size=N)
    signal, s = (d - origin) / units, cp.Variable(N)
    inside = rng.choice([0, 0.3]) * rng.uniform(-1, 1, N)

    sets, constraints = [], []
    first = rng.choice([_ball, _ellipsoid, _budget, _box, _simplex])
    cuts = [_ball, _ellipsoid, _budget, _box, _simplex, _faces, _far_side, _equality, _cycle]
    for kind in [first, *rng.choice(cuts, rng.integers(4))]:
        own, same = kind(rng, signal - inside, s - inside)
        sets += own
        constraints += same
    sets += [_far_set(rng, signal, units) for _ in range(rng.integers(3))]
    return Case(plant, sets, units, origin, s, constraints)


def _axes(rng):
    return np.eye(N) + rng.choice([0, 0.3]) * rng.uniform(-1, 1, (N, N))


def _shift(rng):
    return rng.choice([0, 1e-12, 1e-9, 1e-7, 0.1, 0.1]) * rng.uniform(-1, 1, N)


def _far(rng):
    return 10.0 ** rng.choice([3, 6, 8, 9, 12, 16, 20, 50, 200, 300])


def _ball(rng, signal, s):
    M, shift, radius = _axes(rng), _shift(rng), rng.uniform(0.5, 2)
    return [Ball(M @ signal - shift, radius)], [cp.norm(M @ s - shift) <= radius]


def _ellipsoid(rng, signal, s):
    M, shift = _axes(rng), _shift(rng)
    return [Ellipsoid(signal - shift, M.T @ M)], [cp.norm(M @ (s - shift)) <= 1]


def _budget(rng, signal, s):
    M, shift, radii = _axes(rng), _shift(rng), rng.uniform(1, 2, N)
    total = rng.choice([0.6, 1, 1.7, 3, 1e300])
    w = (M @ s - shift) / radii
    stated = Budget(M @ signal - shift, radii, total)
    return [stated], [cp.abs(w) <= 1, cp.norm1(w) <= min(total, N)]


def _box(rng, signal, s):
    M, low, high = _axes(rng), -rng.uniform(0, 1, N) * rng.integers(2), rng.uniform(0.2, 1, N)
    return [Box(M @ signal, lower=low, upper=high)], [M @ s >= low, M @ s <= high]


def _simplex(rng, signal, s):
    M = _axes(rng)
    M = np.vstack([-M, M.sum(axis=0)])
    return [Polytope(M @ signal, 0.3)], [M @ s <= 0.3]


def _faces(rng, signal, s):
    M, upper = rng.normal(size=(2, N)), rng.choice([0, 0.2])
    return [Polytope(M @ signal, upper)], [M @ s <= upper]


def _far_side(rng, signal, s):
    M, low = _axes(rng) * rng.choice([-1, 1]), rng.choice([0, -0.2])
    return [Box(M @ signal, lower=low, upper=_far(rng))], [M @ s >= low]


def _equality(rng, signal, s):
    a = rng.normal(size=N) if rng.integers(2) else np.eye(N)[rng.integers(N)]
    stated = Box(a @ signal, 0) if rng.integers(2) else Polytope(np.array([a, -a]) @ signal, 0)
    return [stated], [a @ s == 0]


def _cycle(rng, signal, s):
    M = rng.normal(size=(2, N))
    return [Polytope(np.vstack([M, -M.sum(axis=0)]) @ signal, 0)], [M @ s == 0]


def _far_set(rng, signal, units):
    # Its radius in the units of d must be a number.
    far = min(_far(rng), 1e300 / max(units.max(), 1))
    signal = _axes(rng) @ signal - rng.choice([0, 1, far / 100]) * rng.uniform(-1, 1, N)
    return [
        Ball(signal, far),
        Box(signal, far),
        Box(signal, lower=-far, upper=2 * far),
        Budget(signal, far, 2),
        Polytope(signal, far),
    ][rng.integers(5)]
