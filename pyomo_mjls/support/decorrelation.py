"""Coordinates in which the entries of a random vector are centred, uncorrelated and of size one.

Entries that share a large common part differ only in their last digits. A solver cannot take such a
difference accurately, so it is taken here, once, in double precision. The signals that the
policy's gains multiply, and the closed loop's state, are transformed in this way where a problem's
origin lies far away.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.support.linalg import Array, Mask, zero_if_cancelled
from pyomo_mjls.support.tolerances import LAST_DIGITS


@dataclass(frozen=True, eq=False)
class Decorrelation:
    """The coordinates ν = inverse @ z of any random z, with z = basis @ ν and E[νν'] diagonal.

    Both matrices are lower triangular: ν_j is what the earlier entries do not predict of z_j,
    scaled to a mean square of one. So if z begins with the constant 1, the rest of ν has mean zero.
    Where the earlier entries predict all of z_j, ν_j is zero.
    """

    basis: Array
    inverse: Array

    @classmethod
    def of(cls, root: Array, tolerance: float) -> Decorrelation:
        """Return the coordinates for E[zz'] = root' root, by Gram-Schmidt on its columns.

        The residual of z_j is a combination Σ c_i z_i. It counts as zero if its size is at most
        `tolerance` · Σ |c_i| size(z_i), where a size is a root mean square.
        """
        n = root.shape[1]
        sizes = np.linalg.norm(root, axis=0)
        orthonormal = np.zeros(root.shape)
        basis = np.zeros((n, n))
        inverse = np.zeros((n, n))
        for j in range(n):
            residual = root[:, j]
            for _ in range(2):  # the second pass removes what round-off left in the first
                projections = zero_if_cancelled(residual @ orthonormal, sizes[j], LAST_DIGITS)
                residual = residual - orthonormal @ projections
                basis[j] += projections
            combination = np.eye(1, n, j)[0] - basis[j] @ inverse  # the c_i
            length = np.linalg.norm(residual)
            if length > tolerance * (abs(combination) @ sizes):
                orthonormal[:, j] = residual / length
                basis[j, j] = length
                inverse[j] = combination / length
        return cls(basis, inverse)

    @property
    def is_new(self) -> Mask:
        """Whether each entry of z holds anything that the earlier ones do not predict."""
        return self.basis.diagonal() > 0

    @property
    def sizes(self) -> Array:
        """The root mean square of each entry of z."""
        return np.linalg.norm(self.basis, axis=1)

    @property
    def cancellation(self) -> float:
        """The largest ratio of an entry's size to that of its residual, and at least 1."""
        return float((self.sizes * self.inverse.diagonal()).max(initial=1.0))
