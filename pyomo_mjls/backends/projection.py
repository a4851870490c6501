"""The nearest point in a product of cones. Cones of one kind and size are treated at once."""

from __future__ import annotations

import math

import numpy as np

from pyomo_mjls.backends.cones import Cone, smat, svec
from pyomo_mjls.backends.standard_form import Cones, Indices, Vector
from pyomo_mjls.support.linalg import norm


def project(cones: Cones, vector: Vector, *, dual: bool = False) -> Vector:
    """Return the nearest point in the cones, or in their duals."""
    nearest = vector - Violation(cones, vector).vector
    if dual:
        nearest[: cones.zero] = vector[: cones.zero]
    return nearest


class Violation:
    """What a vector has outside the cones.

    Attributes
    ----------
    vector
        The vector less its projection on the cones. It is NaN throughout if some entry is not
        finite, so that no such vector passes for one in the cones.
    """

    def __init__(self, cones: Cones, values: Vector) -> None:
        self._linear = np.zeros(len(values), dtype=bool)
        self._linear[: cones.linear] = values[: cones.linear] <= 0
        self._linear[: cones.zero] = True
        self._normals: list[tuple[Indices, Vector]] = []
        self._eigenspaces: list[tuple[Indices, Vector]] = []
        if not np.isfinite(values).all():
            self.vector = np.full(len(values), np.nan)
            return
        for kind, rows in cones.batches:
            if kind is Cone.SEMIDEFINITE:
                self._add_semidefinite(rows, values[rows])
            else:
                self._add_second_order(rows, values[rows], is_rotated=kind is Cone.ROTATED)
        self.vector = self.component(values)

    def component(self, vector: Vector) -> Vector:
        """Project any vector on the subspace in which the violation lies."""
        part = np.where(self._linear, vector, 0.0)
        for rows, normals in self._normals:
            part[rows] = normals * (normals * vector[rows]).sum(axis=1, keepdims=True)
        for rows, projectors in self._eigenspaces:
            part[rows] = svec(projectors @ smat(vector[rows]) @ projectors)
        return part

    def _add_semidefinite(self, rows: Indices, values: Vector) -> None:
        eigenvalues, vectors = np.linalg.eigh(smat(values))
        outside = eigenvalues[:, 0] < 0
        negative = (vectors * (eigenvalues < 0)[:, None, :])[outside]
        self._eigenspaces.append((rows[outside], negative @ negative.swapaxes(1, 2)))

    def _add_second_order(self, rows: Indices, values: Vector, *, is_rotated: bool) -> None:
        values = _rotated(values) if is_rotated else values
        head = values[:, 0]
        radius = norm(values[:, 1:])
        self._linear[rows[radius <= -head]] = True
        beside = radius > abs(head)
        normals = np.column_stack([-radius, values[:, 1:]])[beside] / radius[beside, None]
        normals = (_rotated(normals) if is_rotated else normals) / math.sqrt(2)
        self._normals.append((rows[beside], normals))


def _rotated(values: Vector) -> Vector:
    """Map rows in the rotated cone to the second-order cone, or back."""
    first = values[:, 0] / math.sqrt(2)
    second = values[:, 1] / math.sqrt(2)
    return np.column_stack([first + second, first - second, values[:, 2:]])
