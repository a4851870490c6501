"""Checked conversion of users' numbers, and factors of positive semidefinite matrices.

Constructors read their numeric arguments through these functions, whose errors call the value
``name``. A weight or a covariance M that is symmetric and positive semidefinite only up to
round-off is repaired, and any other is refused. These tests, and the rank in `psd_factor`, look at
the equilibrated matrix M_ij / √(M_ii M_jj), so that none depends on the units of a coordinate.

`Frozen` is the base of the objects that keep such checked arrays.
"""

from __future__ import annotations

import contextlib
import copy
import numbers
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.problem.reading.entries import is_symbol, symbolic_array
from pyomo_mjls.problem.reading.matching import python_scalar
from pyomo_mjls.problem.reading.tolerances import DIAGONAL_FLOOR, MATRIX_ROUND_OFF
from pyomo_mjls.support.linalg import Array, as_unit, symmetric_blocks
from pyomo_mjls.support.tolerances import CANCELLED, DATA_ROUND_OFF, SUM_ROUND_OFF

SymbolicArray = NDArray[Any]
"""An array of floats, or an object array of floats and *symbols*, which are Pyomo expressions."""
FrozenType = TypeVar("FrozenType", bound="Frozen")


class Frozen:
    """Base of frozen dataclasses whose arrays are read-only, also after a copy or a pickle."""

    def unchecked_copy(self: FrozenType, **fields: Any) -> FrozenType:
        """Return a copy with some fields replaced exactly as given, without any check."""
        clone = copy.copy(self)
        clone._set(**fields)
        return clone

    def _set(self, **fields: Any) -> None:
        """Assign fields in spite of ``frozen=True``, and make the arrays in them read-only."""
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
    array = symbolic_array(name, value)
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
    value = python_scalar(value)
    if isinstance(value, bool | str) or value is None:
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


def require_symmetric_pair(
    name: str, at: Any, shown: Any, upper: float, lower: float, scale: float = 0.0
) -> None:
    """Raise unless ``upper`` = M_ij and ``lower`` = M_ji differ only by round-off.

    ``at`` is (i, j). Round-off is relative to the largest of |M_ij|, |M_ji| and ``scale``. The
    error quotes the pair ``shown``, which may be the expressions that the two numbers come from.
    """
    if abs(upper - lower) > MATRIX_ROUND_OFF * max(abs(upper), abs(lower), scale):
        raise ValueError(
            f"{name} must be symmetric, but entry [{at[0]}, {at[1]}] is {shown[0]} and entry "
            f"[{at[1]}, {at[0]}] is {shown[1]}. If its symmetric part is meant, pass (M + M.T) / 2."
        )


def without_round_off(matrices: SymbolicArray, round_off: float) -> SymbolicArray:
    """Return matrices (..., n, n) without the faults that a relative error of each entry explains.

    Those are asymmetry and negative eigenvalues. Any other fault stays, for the caller to refuse.
    """
    is_square = matrices.ndim > 1 and matrices.shape[-2] == matrices.shape[-1] > 0
    if not is_square or matrices.dtype == object:
        return matrices
    result = matrices.copy()
    for at in np.ndindex(result.shape[:-2]):
        with contextlib.suppress(ValueError):
            result[at] = symmetric_part("", result[at], round_off=round_off)
            result[at] = psd_matrix("", result[at], result.shape[-1], round_off)
    return result


def symmetric_part(
    name: str, matrix: Array, positions: Any = None, round_off: float = 0.0
) -> Array:
    """Return (M + M') / 2, or raise if M is not symmetric up to round-off.

    If M is a block of the user's matrix, ``positions`` are its rows there, for the error to quote.
    ``round_off`` is as in `psd_matrix`.
    """
    roots = _diagonal_scales(matrix)
    scale = np.outer(roots, roots)
    asymmetry = abs(matrix - matrix.T) / scale
    i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
    pair = (matrix[i, j], matrix[j, i])
    at = (i, j) if positions is None else positions[[i, j]]
    if asymmetry[i, j] > 2 * round_off:  # each of the pair has its own error
        require_symmetric_pair(name, at, pair, *pair, scale[i, j])
    return (matrix + matrix.T) / 2


def psd_matrix(name: str, value: Any, size: int, round_off: float = 0.0) -> Array:
    """Return a `square_matrix`, made symmetric and positive semidefinite, or raise.

    Only round-off is repaired. Each diagonal block is treated alone, so the zeros between blocks
    stay exact. ``round_off`` is the relative error of each entry, if it had a coarse precision.
    """
    matrix = square_matrix(name, value, size)
    # A tiny row may be round-off, or data in small units. Without a positive diagonal entry it can
    # only be round-off.
    negligible = _negligible_rows(matrix) & (matrix.diagonal() <= 0)
    matrix[negligible] = matrix[:, negligible] = 0
    for block in symmetric_blocks(matrix):
        part = matrix[np.ix_(block, block)]
        try:
            part = _projected_psd(name, part, block, round_off)
        except ValueError:
            # Tiny rows are first taken for data in small units, and only then for round-off.
            negligible = _negligible_rows(part)
            part[negligible] = part[:, negligible] = 0
            part = _projected_psd(name, part, block, round_off)
        matrix[np.ix_(block, block)] = part
    return matrix


def _row_sizes(matrix: Array) -> Array:
    """Return for each i the largest magnitude in row i and column i."""
    return np.maximum(abs(matrix), abs(matrix.T)).max(axis=1, initial=0)


def _negligible_rows(matrix: Array) -> NDArray[np.bool_]:
    """Say of each row whether it is so far below the largest entry that it may be round-off."""
    sizes = _row_sizes(matrix)
    return sizes <= CANCELLED * sizes.max(initial=0)


def _diagonal_scales(matrix: Array) -> Array:
    """Return positive d_i ≈ √|M_ii|, so that M_ij / (d_i d_j) is the equilibrated matrix."""
    diagonal = np.maximum(abs(matrix.diagonal()), DIAGONAL_FLOOR * _row_sizes(matrix))
    return as_unit(np.sqrt(diagonal), smallest=0.0)  # 1 in the place of 0


def _projected_psd(
    name: str, matrix: Array, positions: NDArray[np.intp], round_off: float
) -> Array:
    """Return the symmetric part of M, with its negative eigenvalues clipped after equilibration.

    Raise if that would change more than round-off. The rest is as in `symmetric_part`.
    """
    roots = _diagonal_scales(matrix)
    matrix = symmetric_part(name, matrix, positions, round_off)
    values, vectors = np.linalg.eigh(matrix / np.outer(roots, roots))
    # Errors |E_ij| ≤ ε |M_ij| move no eigenvalue by more than ‖E‖ ≤ ε ‖M‖_F, by Weyl's inequality.
    if values[0] < -max(MATRIX_ROUND_OFF, round_off * float(np.linalg.norm(values))):
        # The message quotes an eigenvalue in the user's units. With mixed units the computed one
        # drowns in round-off, but the Rayleigh quotient of the direction found is always negative.
        lowest = min(
            np.linalg.eigvalsh(matrix)[0], values[0] / np.sum((vectors[:, 0] / roots) ** 2)
        )
        raise ValueError(
            f"{name} must be positive semidefinite, but has the negative eigenvalue {lowest:.3g}. "
            "Check its signs, or set its negative eigenvalues to zero."
        )
    if values[0] >= -SUM_ROUND_OFF * values[-1]:  # within the error of eigh itself
        return matrix
    factor = vectors * np.sqrt(values.clip(min=0)) * roots[:, None]
    return factor @ factor.T


def psd_factor(matrix: Array) -> Array:
    """Return L of shape (rank, n) with L'L equal to a positive semidefinite matrix.

    The rank does not depend on the units of the coordinates. Each row stays inside one diagonal
    block of the matrix, and a banded matrix gives banded rows unless accuracy forbids it.
    """
    factor = np.zeros(matrix.shape)
    kept = np.flatnonzero(matrix.diagonal() > 0)
    for block in symmetric_blocks(matrix[np.ix_(kept, kept)]):
        index = np.ix_(kept[block], kept[block])
        factor[index] = _pivoted_cholesky(matrix[index])
    return factor[factor.any(axis=1)]


def diagonal_factor(weight: Array, size: int) -> sparse.csr_array | None:
    """Return the `psd_factor` of a diagonal that is given as a number or a vector, or else None.

    It is sparse, since over a whole horizon a dense one would be quadratic in that. A diagonal with
    a negative entry gives None too, and is left to `psd_matrix` to repair or refuse.
    """
    if weight.shape not in ((), (size,)) or (weight < 0).any():
        return None
    roots = np.sqrt(np.broadcast_to(weight, size))
    (kept,) = np.nonzero(roots)
    return sparse.csr_array((roots[kept], (np.arange(len(kept)), kept)), shape=(len(kept), size))


def _pivoted_cholesky(matrix: Array) -> Array:
    """Return a square L with L'L = M, for M ⪰ 0 with a positive diagonal.

    Row i of L is the one made when i is the pivot. The elimination runs on the equilibrated matrix,
    and stops when the Schur complement is round-off, which leaves the other rows zero.
    """
    roots = np.sqrt(matrix.diagonal())
    scaled = matrix / np.outer(roots, roots)
    factor = np.zeros(matrix.shape)
    schur_diagonal = np.ones(len(matrix))
    dense = matrix.all()
    while (largest := schur_diagonal.max()) > DATA_ROUND_OFF:
        if dense:  # of the pivots near the largest, the one with the greatest M_ii
            pivot = np.argmax(roots * (schur_diagonal >= largest / 2))
        else:  # the first pivot that is not too small, since the natural order keeps a band
            pivot = np.argmax(schur_diagonal >= largest / 100)
        row = (scaled[pivot] - factor[:, pivot] @ factor) / np.sqrt(schur_diagonal[pivot])
        # Make exact the zeros at the earlier pivots, and wherever only round-off is left.
        row[np.isinf(schur_diagonal) | (abs(row) < SUM_ROUND_OFF)] = 0
        factor[pivot] = row
        schur_diagonal -= row**2
        schur_diagonal[pivot] = -np.inf  # marks the pivot as used
    return factor * roots
