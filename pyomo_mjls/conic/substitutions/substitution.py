"""Other coordinates for the gains, in which the specifications are stated."""

from __future__ import annotations

from dataclasses import dataclass

from scipy import sparse

from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import Array


@dataclass(frozen=True, eq=False)
class Substitution:
    """The gains are ``matrix @ others + offset``, where the others act on another model copy."""

    copy: ModelCopy
    matrix: sparse.csr_array
    offset: Array

    def followed_by(self, inner: Substitution) -> Substitution:
        """Return this substitution, with its others replaced in turn."""
        return Substitution(
            inner.copy, self.matrix @ inner.matrix, self.matrix @ inner.offset + self.offset
        )
