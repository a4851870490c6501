"""Sets of ζ in at most three dimensions, and the points of them that an adversary would try."""

import itertools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Region:
    """The ζ with ζ[coordinates] = centre + radius * s, for the s that meet all that is given."""

    coordinates: np.ndarray
    centre: np.ndarray
    radius: np.ndarray
    box: bool = False
    """|s_k| ≤ 1."""
    budget: float | None = None
    """Σ |s_k| ≤ budget."""
    faces: np.ndarray | None = None
    """faces @ s ≤ 1."""
    weight: np.ndarray | None = None
    """‖weight @ (s - middle)‖ ≤ 1."""
    middle: np.ndarray | float = 0.0

    @property
    def is_polytope(self) -> bool:
        return self.weight is None

    @property
    def is_ellipsoid(self) -> bool:
        return not self.is_polytope and not len(self.inequalities)

    @property
    def inequalities(self) -> np.ndarray:
        """The matrix of all its linear inequalities, each with the right-hand side 1."""
        n = len(self.coordinates)
        faces = [np.zeros((0, n)) if self.faces is None else self.faces]
        if self.box:
            faces += [np.eye(n), -np.eye(n)]
        if self.budget is not None:
            faces.append(np.array(list(itertools.product((-1, 1), repeat=n))) / self.budget)
        return np.vstack(faces)

    def points(self, rng: np.random.Generator) -> np.ndarray:
        """Return values of s: all vertices of a polytope, or else a sample of the boundary."""
        n = len(self.coordinates)
        if not self.radius.any():
            return np.zeros((1, n))
        faces = self.inequalities
        if self.is_polytope:
            corners = faces[list(itertools.combinations(range(len(faces)), n))]
            corners = np.linalg.inv(corners[abs(np.linalg.det(corners)) > 1e-9]).sum(axis=2)
            return np.unique(corners[(corners @ faces.T).max(1) <= 1 + 1e-9].round(12), axis=0)
        rays = rng.standard_normal((n**2, n))
        rays = np.vstack([rays, -rays]) / np.linalg.norm(np.vstack([rays, rays]), axis=1)[:, None]
        points = self.middle + rays @ np.linalg.inv(self.weight).T
        return points / (points @ faces.T).max(axis=1, initial=1)[:, None]


def random_region(rng: np.random.Generator, kind: str, coordinates: np.ndarray) -> Region:
    n = len(coordinates)
    tilted = np.eye(n) + 0.25 * rng.uniform(-1, 1, (n, n))
    simplex = np.vstack([tilted, -tilted.sum(axis=0)])
    shape = {
        "point": {"box": True},
        "box": {"box": True},
        "ball": {"weight": np.eye(n)},
        "ellipsoid": {"weight": tilted},
        "box and ball": {"box": True, "weight": np.eye(n) / 1.2},
        "budget": {"box": True, "budget": rng.uniform(0.5, n)},
        "simplex": {"faces": simplex},
        "cut box": {"box": True, "faces": 1.5 * simplex[-2:]},
        "cut ball": {"weight": np.eye(n), "faces": -np.diag(rng.uniform(1.5, 20, n))},
        "two centres": {"box": True, "weight": tilted, "middle": rng.uniform(-0.3, 0.3, n)},
    }[kind]
    centre = rng.uniform(-1, 1, n) * (rng.random() < 0.6)
    return Region(coordinates, centre, rng.uniform(0.2, 0.8, n) * (kind != "point"), **shape)
