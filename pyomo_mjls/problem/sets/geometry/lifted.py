"""An intersection of inequalities as one system of second-order cones, and solves over it.

The inequalities come as families, one for each kind, with rows w = matrix @ x + offset. A budget,
‖w‖∞ ≤ 1 and ‖w‖₁ ≤ Γ, needs auxiliary variables u ≥ |w| beside the coordinates x. So the set is the
projection onto x of a lifted set of (x, u). `centre.py` searches the lifted set for an interior
point, and `region.py` maximises linear functions on it. The first row of a cone is its head, and
the rest its tail. The cone says that head ≥ ‖tail‖.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends import standard_form
from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.problem.sets.kinds.base import Inequalities
from pyomo_mjls.problem.sets.matrices import (
    Sparse,
    components,
    first_columns,
    lengths_by_label,
    stacked,
)
from pyomo_mjls.support.linalg import Array, Indices

_SOLVER_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11),
    "static_regularization_constant": 1e-9,
    "max_threads": 1,
}
"""Clarabel's settings for the small, well scaled programs over a set."""


@dataclass(frozen=True, eq=False)
class Lifted:
    """The (x, u) for which ``matrix @ (x, u) + offset`` lies in second-order cones.

    Attributes
    ----------
    sizes
        The number of rows in each cone. A cone of one row says that it is not negative.
    row_map
        The rows of the cones are row_map @ w, plus constants and terms in u, where w stacks the
        rows of all families. Its transpose takes multipliers of the cones to multipliers of w.
    """

    matrix: Sparse
    offset: Array
    sizes: Indices
    row_map: Sparse

    @classmethod
    def of(cls, families: Sequence[Inequalities]) -> Lifted:
        """Return the cones of some families, of which there must be at least one."""
        cones = [family.cones() for family in families]
        # The cones of each family are over (1, w, u), and its u starts at column `end`.
        parts = [(c.matrix, 1 + len(family)) for c, family in zip(cones, families, strict=True)]
        row_map = sparse.block_diag([matrix[:, 1:end] for matrix, end in parts], format="csr")
        auxiliary = sparse.block_diag([matrix[:, end:] for matrix, end in parts], format="csr")
        constant = np.concatenate([matrix[:, :1].toarray()[:, 0] for matrix, _ in parts])
        w = stacked([family.matrix for family in families], families[0].matrix.shape[1])
        return cls(
            sparse.csr_array(sparse.hstack([row_map @ w, auxiliary], format="csr")),
            constant + row_map @ np.concatenate([family.offset for family in families]),
            np.concatenate([c.sizes for c in cones]),
            sparse.csr_array(row_map),
        )

    @cached_property
    def heads(self) -> Indices:
        """The first row of each cone."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def cone(self) -> Indices:
        """The cone of each row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def blocks(self) -> tuple[Indices, Indices]:
        """The block of each column, and of each cone. No cone reads columns of two blocks."""
        labels = components(self.matrix, self.cone)
        # A cone's block is read from its last row, since the head of a ball reads no column.
        return labels, labels[first_columns(self.matrix[self.heads + self.sizes - 1])]

    def tails(self, values: Array) -> Array:
        """Return the values of the rows, with zeros for the heads."""
        return np.where(self.heads[self.cone] == np.arange(len(values)), 0.0, values)

    def slacks(self, values: Array) -> Array:
        """Return how far each cone's head exceeds the norm of its other rows."""
        return values[self.heads] - lengths_by_label(self.tails(values), self.cone, len(self.sizes))

    def maximise(self, c: Array) -> tuple[Array, Array]:
        """Return a solver's maximiser of c'(x, u) and one multiplier for each row.

        Neither is checked, and both are zero if the solver fails.
        """
        linear = self.sizes[self.cone] == 1
        order = np.argsort(~linear, kind="stable")  # the standard form has linear rows first
        # The rows go in as linear ones, and the problem is then given their true cones.
        rows = Membership(Cone.NONNEGATIVE, self.matrix[order], self.offset[order])
        sizes = tuple(self.sizes[self.sizes > 1].tolist())
        cones = standard_form.Cones(nonnegative=int(linear.sum()), second_order=sizes)
        problem = dataclasses.replace(standard_form.ConicProblem.of(-c, [rows]), cones=cones)
        answer = solve_conic(problem, **_SOLVER_SETTINGS)
        if answer.x is None or answer.y is None:
            return np.zeros(len(c)), np.zeros(len(order))
        y = answer.y[np.argsort(order)]
        return answer.x, np.where(linear, y.clip(min=0), y)
