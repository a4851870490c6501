"""Checked conversion of users' numbers, and factors of positive semidefinite matrices."""

from __future__ import annotations

import copy
import numbers
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.problem.reading.entries import entries, is_symbol
from pyomo_mjls.support.linalg import symmetric_blocks

Array = NDArray[np.float64]
SymbolicArray = NDArray[Any]
"""Floats, or an object array whose entries are floats and symbols."""
Kind = TypeVar("Kind", bound="Frozen")

# All four are relative. An entry is judged against the diagonal in its own row and column, so
# that no verdict depends on the units of a coordinate.
_ROUND_OFF = 1e-7  # asymmetry or a negative eigenvalue up to this size is forgiven
_EMPTY_ROW = 1e-11  # a whole row this far below the largest entry may be round-off of zero
_RANK = 1e-12  # a pivot below this is zero
_EXACT = 1e-14  # an error below this is not worth repairing


class Frozen:
    """Base of frozen dataclasses whose arrays are read-only, also after a copy or a pickle."""

    def unchecked_copy(self: Kind, **fields: Any) -> Kind:
        """Return a copy with some fields replaced exactly as given. Nothing is read or rounded."""
        twin = copy.copy(self)
        twin._set(**fields)
        return twin

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, np.ndarray):
                    item.flags.writeable = False
            object.__setattr__(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**state)


def require_type(name: str, value: Any, kind: type, remedy: str = "") -> None:
    """Raise unless `value` is an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a {kind.__name__}, but is a {type(value).__name__}. {remedy}".strip()
        )


def real_array(name: str, value: Any) -> Array:
    """Return a copy of a value as an array of finite floats.

    Takes numbers, nested lists, NumPy and SciPy sparse arrays and pandas objects. ``name`` is
    what errors call the value.
    """
    array = entries(name, value)
    if array.dtype == object:
        symbol = next(entry for entry in array.flat if is_symbol(entry))
        raise TypeError(
            f"{name} must hold numbers, but holds the Pyomo expression {symbol}. Expressions may "
            "appear only in x0, drift, bounds and what is added to a signal. To use its present "
            "value, pass pyomo.environ.value(...) of it."
        )
    return array


def real_number(name: str, value: Any) -> float:
    """Return a value as one finite float."""
    array = real_array(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return float(array.item())


def whole_number(name: str, value: Any, minimum: int = 0) -> int:
    """Return a value as an int of at least ``minimum``. A float such as 3.0 will do."""
    if isinstance(value, bool | np.bool_ | str) or value is None:
        raise TypeError(f"{name} must be a whole number, but is {value!r}.")
    number = int(value) if isinstance(value, numbers.Integral) else real_number(name, value)
    if number != int(number) or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, but is {value}.")
    return int(number)


def square_matrix(name: str, value: Any, size: int) -> Array:
    """Return a (size, size) matrix. A number or a vector stands for its diagonal."""
    matrix = real_array(name, value)
    if matrix.shape in ((), (size,)):
        matrix = matrix * np.eye(size)
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must have shape {(size, size)}, or be a number or a diagonal of length "
            f"{size}, but has shape {matrix.shape}."
        )
    return matrix


def require_mirrored(
    name: str, at: Any, shown: Any, upper: float, lower: float, scale: float = 0.0
) -> None:
    """Raise unless a number at (i, j) and one at (j, i) differ only by round-off.

    Round-off is relative to the two or to ``scale``. The error quotes the pair ``shown``.
    """
    if abs(upper - lower) > _ROUND_OFF * max(abs(upper), abs(lower), scale):
        raise ValueError(
            f"{name} must be symmetric, but entry [{at[0]}, {at[1]}] is {shown[0]} and entry "
            f"[{at[1]}, {at[0]}] is {shown[1]}. If its symmetric part is meant, pass (M + M.T) / 2."
        )


def symmetric_part(name: str, matrix: Array, positions: Any = None) -> Array:
    """Return a matrix less the round-off in its symmetry. It lies at ``positions`` of ``name``."""
    scale = np.outer(roots := _roots(matrix), roots)
    i, j = np.unravel_index((abs(matrix - matrix.T) / scale).argmax(), matrix.shape)
    pair = (matrix[i, j], matrix[j, i])
    at = (i, j) if positions is None else positions[[i, j]]
    require_mirrored(name, at, pair, *pair, scale[i, j])
    return (matrix + matrix.T) / 2


def psd_matrix(name: str, value: Any, size: int) -> Array:
    """Return a `square_matrix` that is symmetric and positive semidefinite up to round-off."""
    matrix = square_matrix(name, value, size)
    empty = _empty_rows(matrix) & (matrix.diagonal() <= 0)
    matrix[empty] = matrix[:, empty] = 0
    for block in symmetric_blocks(matrix):
        part = matrix[np.ix_(block, block)]
        try:
            part = _repaired(name, part, block)
        except ValueError:
            # Tiny rows are first taken for data in small units, and only then for round-off.
            empty = _empty_rows(part)
            part[empty] = part[:, empty] = 0
            part = _repaired(name, part, block)
        matrix[np.ix_(block, block)] = part
    return matrix


def _row_sizes(matrix: Array) -> Array:
    return np.maximum(abs(matrix), abs(matrix.T)).max(axis=1, initial=0)


def _empty_rows(matrix: Array) -> NDArray[np.bool_]:
    sizes = _row_sizes(matrix)
    return sizes <= _EMPTY_ROW * sizes.max(initial=0)


def _roots(matrix: Array) -> Array:
    # A diagonal entry far below the rest of its row has inherited the round-off of that row.
    roots = np.sqrt(np.maximum(abs(matrix.diagonal()), 1e-3 * _row_sizes(matrix)))
    return np.where(roots > 0, roots, 1)


def _repaired(name: str, matrix: Array, positions: NDArray[np.intp]) -> Array:
    matrix, roots = symmetric_part(name, matrix, positions), _roots(matrix)
    values, vectors = np.linalg.eigh(matrix / np.outer(roots, roots))
    if values[0] < -_ROUND_OFF:
        # With mixed units the first estimate drowns in round-off; the second is always negative.
        lowest = min(
            np.linalg.eigvalsh(matrix)[0], values[0] / np.sum((vectors[:, 0] / roots) ** 2)
        )
        raise ValueError(
            f"{name} must be positive semidefinite, but has the negative eigenvalue {lowest:.3g}. "
            "Check its signs, or set its negative eigenvalues to zero."
        )
    if values[0] >= -_EXACT * values[-1]:
        return matrix
    root = vectors * np.sqrt(values.clip(min=0)) * roots[:, None]
    return root @ root.T


def psd_factor(matrix: Array) -> Array:
    """Return L of shape (rank, n) with L'L equal to a positive semidefinite matrix.

    The rank does not depend on the units of the coordinates. Each row stays inside one diagonal
    block of the matrix, and a banded matrix gives banded rows unless accuracy forbids it.
    """
    factor = np.zeros(matrix.shape)
    kept = np.flatnonzero(matrix.diagonal() > 0)
    for block in symmetric_blocks(matrix[np.ix_(kept, kept)]):
        index = np.ix_(kept[block], kept[block])
        factor[index] = _cholesky(matrix[index])
    return factor[factor.any(axis=1)]


def _cholesky(matrix: Array) -> Array:
    """Return a Cholesky factor with each row at its pivot's position, and the other rows zero."""
    roots = np.sqrt(matrix.diagonal())
    scaled = matrix / np.outer(roots, roots)
    factor = np.zeros(matrix.shape)
    left = np.ones(len(matrix))
    # Pivots in their natural order keep a band. A full matrix has none, and takes the largest.
    dense = matrix.all()
    while (largest := left.max()) > _RANK:
        pivot = np.argmax(roots * (left >= largest / 2) if dense else left >= largest / 100)
        row = (scaled[pivot] - factor[:, pivot] @ factor) / np.sqrt(left[pivot])
        row[np.isinf(left) | (abs(row) < _EXACT)] = 0
        factor[pivot] = row
        left -= row**2
        left[pivot] = -np.inf
    return factor * roots
