"""A user's own linear matrix inequality."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.components.expressions import present_value, require_linear, symmetric_matrix
from pyomo_mjls.components.part import Part, errors_named
from pyomo_mjls.conic.program import Program
from pyomo_mjls.problem.reading.symbols import with_values
from pyomo_mjls.specifications.finding import Finding


class MatrixInequalityPart(Part):
    """One `MatrixInequality`. Its finding is the least eigenvalue, which must not be negative."""

    exact = True

    def build(self, *, matrix: Any) -> None:
        matrix, symmetry = symmetric_matrix("matrix", matrix)
        require_linear("matrix", matrix, self._flavour)
        if symmetry:
            self.symmetry = self._flavour.constraints(symmetry)
        self._matrix, program = matrix, Program(n_gains=0)
        program.require(Cone.SEMIDEFINITE, program.known(matrix))
        self._attach(program.finish(exact=True))

    def findings(self, shared: dict[Any, Any]) -> list[Finding]:
        with errors_named(self.name):
            eigenvalues = np.linalg.eigvalsh(with_values(self._matrix, present_value))
        least, size = float(eigenvalues[0]), float(abs(eigenvalues).max()) or 1.0
        return [Finding("", 0.0, least, least, np.empty(0), 1.0, size, sign=-1)]

    def summary(self) -> list[str]:
        return [
            f"A symmetric matrix of order {len(self._matrix)} is ⪰ 0",
            f"Exact: {self._contents}",
        ]
