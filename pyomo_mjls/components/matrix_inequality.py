"""A user's own linear matrix inequality M(x) ⪰ 0, for a symmetric M that is affine in Vars x.

``pyomo.environ`` has no semidefinite constraint, so this block states one as a cone. It involves no
policy. `verify` checks it by the eigenvalues of M at the present values.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.components.expressions import (
    present_terms,
    present_value,
    require_linear,
    symmetric_matrix,
)
from pyomo_mjls.components.part import Part, errors_named
from pyomo_mjls.conic.program import Program
from pyomo_mjls.problem.reading.symbols import with_values
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.tolerances import (
    LEAST_SHARE_OF_MOTION,
    LEAST_SHARE_OF_TERMS,
    NOMINAL_SIZE,
)


class MatrixInequalityPart(Part):
    """The content of one `MatrixInequality`, or of one member of an indexed one."""

    exact = True

    def build(self, *, matrix: Any) -> None:
        """State the cone, and equate the mirrored entries that an edit could make differ."""
        matrix, symmetry = symmetric_matrix("matrix", matrix)
        require_linear("matrix", matrix, self._flavour)
        if symmetry:
            self.symmetry = self._flavour.constraints(symmetry)
        self._matrix = matrix
        # `known` gives each Pyomo expression in the matrix a variable of the conic program.
        program = Program(n_gains=0)
        program.require(Cone.SEMIDEFINITE, program.known(matrix))
        # The user chose the units, so the entries need not be of order one.
        self._attach(program.finish(exact=True), prescaled=False)

    def findings(self, shared: dict[Any, Any]) -> list[Finding]:
        """Return the eigenvalue that is most negative for its size, or else the least.

        The size is what the tolerance of `verify` is relative to. A `Finding` brackets a worst case
        over the disturbance ζ between an attained and a certified value. Nothing is uncertain here,
        so both are the eigenvalue, and ζ is empty.
        """
        with errors_named(self.name):
            values, vectors = np.linalg.eigh(with_values(self._matrix, present_value))
            terms = present_terms(self._matrix)
        # With M = Σ_j x_j M_j + M_0, the row for eigenvector v holds each |v'x_j M_j v|, and last
        # |v'M_0 v|. Those are the terms that sum to its eigenvalue.
        eigen_terms = abs(np.array([np.outer(v, v).ravel() @ terms for v in vectors.T]))
        total = eigen_terms.sum(axis=1)
        norm = abs(values).max()
        # An eigenvalue is measured against its own terms, so that a large eigenvalue beside it
        # excuses no violation. The size is capped by ‖M‖, so that large terms which cancel excuse
        # none either, but it stays above small shares of both, to cover the solver's error.
        # Both shares are borrowed from the checks of specifications, where the first applies to a
        # standard deviation. It is squared here, as for a variance.
        sizes = (
            np.maximum(np.minimum(total, norm), LEAST_SHARE_OF_MOTION**2 * total)
            + LEAST_SHARE_OF_TERMS * norm
        )
        # Without a constant term, all the terms may vanish at the solution: add an absolute floor.
        is_homogeneous = eigen_terms[:, -1] <= LEAST_SHARE_OF_TERMS * total
        sizes[is_homogeneous] += LEAST_SHARE_OF_MOTION * NOMINAL_SIZE
        worst = np.argmin(values / sizes) if values[0] < 0 else 0
        least = float(values[worst])
        return [
            Finding(
                label="",
                bound=0.0,
                certified=least,
                attained=least,
                zeta=np.empty(0),
                factor=1.0,
                size=float(sizes[worst]),
                sign=-1,  # the bound is a lower one
            )
        ]

    def summary(self) -> list[str]:
        return [
            f"A symmetric matrix of order {len(self._matrix)} is ⪰ 0",
            f"Exact: {self._contents}",
        ]
