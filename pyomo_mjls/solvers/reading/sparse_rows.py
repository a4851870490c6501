"""What the translator needs from a component that keeps its rows as one sparse matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


@dataclass(frozen=True, eq=False)
class LinearRows:
    """The rows ``matrix @ variables + offset``, which are zero or non-negative.

    Attributes
    ----------
    linking
        Whether these are equalities that define the last variables, one for each row and with
        coefficient -1, in terms of the others.
    prescaled
        Whether they are scaled so that their terms are of order one at the solution.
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
        """Return the rows that a user has deactivated, rewritten or deleted."""
        raise NotImplementedError

    def rewritten_rows(self) -> Sequence[Any]:
        """Return the active constraints that the matrix no longer describes."""
        raise NotImplementedError
