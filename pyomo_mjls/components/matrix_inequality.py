"""A user's own linear matrix inequality."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.components.environ import Component
from pyomo_mjls.components.expressions import present_value, require_linear, symmetric_matrix
from pyomo_mjls.components.finding import Finding
from pyomo_mjls.components.part import Part
from pyomo_mjls.conic.program import Program
from pyomo_mjls.problem.reading.symbols import with_values


class MatrixInequalityPart(Part):
    exact = True

    def _build(self, *, matrix: Any) -> None:
        matrix, symmetry = symmetric_matrix("matrix", matrix)
        require_linear("matrix", matrix, self._flavour)
        if symmetry:
            self.symmetry = self._flavour.constraints(symmetry)
        self._matrix, program = matrix, Program(n_gains=0)
        program.require(Cone.SEMIDEFINITE, program.known(matrix))
        self._attach(program.finish(exact=True))

    def _finding(self) -> Finding:
        """Return the least eigenvalue of the matrix, as a quantity that must not be negative."""
        eigenvalues = np.linalg.eigvalsh(with_values(self._matrix, present_value))
        least, size = float(eigenvalues[0]), float(abs(eigenvalues).max()) or 1.0
        return Finding("", 0.0, least, least, np.empty(0), 1.0, size, sign=-1)

    def _summary(self) -> list[str]:
        return [
            f"A symmetric matrix of order {len(self._matrix)} is ⪰ 0",
            f"Exact: {self._contents}",
        ]


class MatrixInequality(Component, part=MatrixInequalityPart):
    """matrix ⪰ 0. Exact.

    Parameters
    ----------
    *index_sets
        For several inequalities. The keyword is then a value, a mapping or a rule.
    matrix : (k, k) array_like of numbers and linear Pyomo expressions
        It must be symmetric, and is refused otherwise.
    """

    def __init__(self, *index_sets: Any, matrix: Any, doc: str | None = None) -> None:
        super().__init__(index_sets, doc, matrix=matrix)
