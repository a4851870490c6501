"""The Euclidean projection Π on a product of cones, and the violation v - Π(v).

The checks of a solver's answer, and the cutting planes for integer models, are computed from them.
Cones of one kind and size are treated at once, as a *batch*: an array with one cone in each row.
The vector v begins with the entries for equalities, and then those for inequalities v_i ≥ 0.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_mjls.backends.cones import Cone, smat, svec
from pyomo_mjls.backends.standard_form import Cones, Indices, Vector
from pyomo_mjls.support.linalg import norm


def project(cones: Cones, vector: Vector, *, dual: bool = False) -> Vector:
    """Return the nearest point in the cones, or in their duals."""
    nearest = vector - Violation(cones, vector).vector
    if dual:  # the dual of the zero cone is free, and the other cones are their own duals
        nearest[: cones.zero] = vector[: cones.zero]
    return nearest


class Violation:
    """The part v - Π(v) of a vector outside the cones, as an orthogonal projection P v.

    P depends on v. It keeps the equalities, and the inequalities with v_i ≤ 0. In a second-order
    cone it keeps the normal at Π(v), and in a semidefinite one the negative eigenspace.

    Attributes
    ----------
    vector
        The vector less its projection on the cones. It is NaN throughout if some entry is not
        finite, so that no such vector passes for one in the cones.
    """

    def __init__(self, cones: Cones, values: Vector) -> None:
        # P is the identity on the rows in `_is_kept`. For each batch of nonlinear cones, one of the
        # two lists holds the rows of the other violated cones, with their normals or projectors.
        self._is_kept = np.zeros(len(values), dtype=bool)
        self._is_kept[: cones.linear] = values[: cones.linear] <= 0
        self._is_kept[: cones.zero] = True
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
        """Return P @ vector, for any vector."""
        part = np.where(self._is_kept, vector, 0.0)
        for rows, normals in self._normals:
            part[rows] = normals * (normals * vector[rows]).sum(axis=1, keepdims=True)
        for rows, projectors in self._eigenspaces:
            part[rows] = svec(projectors @ smat(vector[rows]) @ projectors)
        return part

    def _add_semidefinite(self, rows: Indices, values: Vector) -> None:
        """Store N N' for the negative eigenvectors N of each matrix. P maps X to N N' X N N'."""
        eigenvalues, vectors = np.linalg.eigh(smat(values))
        outside = eigenvalues[:, 0] < 0
        # N, with zero columns in the place of the other eigenvectors.
        negative = (vectors * (eigenvalues < 0)[:, None, :])[outside]
        self._eigenspaces.append((rows[outside], negative @ negative.swapaxes(1, 2)))

    def _add_second_order(self, rows: Indices, values: Vector, *, is_rotated: bool) -> None:
        """Store P for cones t ≥ ‖u‖, where each row of `values` is one (t, u).

        P is zero inside the cone, and the identity where ‖u‖ ≤ -t, since Π is zero there. Between
        the two, it projects on the unit normal (-1, u / ‖u‖) / √2.
        """
        values = _rotated(values) if is_rotated else values
        head = values[:, 0]
        radius = norm(values[:, 1:])
        self._is_kept[rows[radius <= -head]] = True
        between = radius > abs(head)
        normals = np.column_stack([-radius, values[:, 1:]])[between] / radius[between, None]
        normals = (_rotated(normals) if is_rotated else normals) / math.sqrt(2)
        self._normals.append((rows[between], normals))


def _rotated(values: Vector) -> Vector:
    """Map each row (p, q, u) to ((p + q) / √2, (p - q) / √2, u).

    This takes the rotated cone 2 p q ≥ ‖u‖² to the second-order cone, and is its own inverse.
    """
    first = values[:, 0] / math.sqrt(2)
    second = values[:, 1] / math.sqrt(2)
    return np.column_stack([first + second, first - second, values[:, 2:]])
