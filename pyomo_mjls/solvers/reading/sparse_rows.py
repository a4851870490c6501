"""The interface of a Pyomo constraint container that keeps its rows as one sparse matrix.

A specification, such as a bound on a worst-case cost, becomes very many linear rows, and a Pyomo
expression for each would be slow to build and to read. So the container of those rows holds a
`LinearRows` and derives from `SparseRows`. That tells `translate`, which reads a model for the
solvers, to take the matrix as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


@dataclass(frozen=True, eq=False)
class LinearRows:
    """The rows ``matrix @ variables + offset``, all = 0 if `equality` and otherwise all ≥ 0.

    Attributes
    ----------
    linking
        Whether the rows are ``M x - s + offset = 0``, with the variables (x, s). They then define
        the linking variables s, one for each row. Those exist since the members of a Pyomo cone
        must be variables, and `reduce_problem` substitutes them away.
    prescaled
        Whether the rows are scaled so that their terms are of order one at the solution.
    """

    matrix: sparse.csr_array
    variables: tuple[Any, ...]
    offset: NDArray[np.float64]
    equality: bool
    linking: bool = False
    prescaled: bool = True

    def __len__(self) -> int:
        return len(self.offset)


class SparseRows:
    """Base of the constraint containers that are read as a matrix and not row by row.

    Indexing the container with a row number gives that row's constraint.
    """

    __slots__ = ()

    rows: LinearRows

    def altered_rows(self) -> Sequence[int]:
        """Return the numbers of the rows that a user has deactivated, rewritten or deleted."""
        raise NotImplementedError

    def rewritten_rows(self) -> Sequence[Any]:
        """Return the active rows that have a new expression, and must be read one by one."""
        raise NotImplementedError
