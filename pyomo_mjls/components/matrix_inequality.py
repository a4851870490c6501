"""A user's own linear matrix inequality."""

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
from pyomo_mjls.specifications.spreads import AT_REST, DIGITS, STILL


class MatrixInequalityPart(Part):
    """One `MatrixInequality`. Its finding is the least eigenvalue, which must not be negative."""

    exact = True

    def build(self, *, matrix: Any) -> None:
        matrix, symmetry = symmetric_matrix("matrix", matrix)
        require_linear("matrix", matrix, self._flavour)
        if symmetry:
            self.symmetry = self._flavour.constraints(symmetry)
        self._matrix = matrix
        program = Program(n_gains=0)
        program.require(Cone.SEMIDEFINITE, program.known(matrix))
        self._attach(program.finish(exact=True), prescaled=False)

    def findings(self, shared: dict[Any, Any]) -> list[Finding]:
        with errors_named(self.name):
            values, vectors = np.linalg.eigh(with_values(self._matrix, present_value))
            terms = present_terms(self._matrix)
        # An eigenvalue is measured against the terms that make it up, so that a large one beside
        # it excuses nothing, and at most against the matrix, so that no far origin does.
        along = abs(np.array([np.outer(w, w).ravel() @ terms for w in vectors.T]))
        own = along.sum(axis=1)
        largest = abs(values).max()
        sizes = np.maximum(np.minimum(own, largest), STILL**2 * own) + DIGITS * largest
        sizes += STILL * AT_REST * (along[:, -1] <= DIGITS * own)  # no constant gives it a unit
        worst = np.argmin(values / sizes) if values[0] < 0 else 0
        least = float(values[worst])
        return [Finding("", 0.0, least, least, np.empty(0), 1.0, float(sizes[worst]), sign=-1)]

    def summary(self) -> list[str]:
        return [
            f"A symmetric matrix of order {len(self._matrix)} is ⪰ 0",
            f"Exact: {self._contents}",
        ]
