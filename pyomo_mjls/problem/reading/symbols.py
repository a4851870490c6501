"""Arithmetic on arrays that may hold users' Pyomo expressions beside numbers.

Such an expression, a *symbol*, lets a bound or an initial state be a Var or a mutable Param. It is
opaque here: it is only added to and multiplied by numbers. An array that holds one has dtype object
and plain floats for its other entries. Any other array is float64, so ``dtype == object`` is the
test for symbols.

To keep expressions shallow, arithmetic is done on `Combination`s. `deferred` puts those in the
place of the symbols, and `written_out` turns each into one flat sum.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.combinations import Combination, is_number
from pyomo_mjls.problem.reading.entries import is_symbol
from pyomo_mjls.support.linalg import Array


def with_values(array: SymbolicArray, value: Callable[[Any], float]) -> Array:
    """Return an array of floats, with ``value(symbol)`` in the place of each symbol."""
    if array.dtype != object:
        return array
    numbers = np.empty(array.shape)
    for index, entry in np.ndenumerate(array):
        number = value(entry) if is_symbol(entry) else entry
        if number is None or not np.isfinite(number):
            raise ValueError(f"{entry} must have a finite value, but its value is {number}.")
        numbers[index] = number
    return numbers


def float_if_numeric(array: SymbolicArray) -> SymbolicArray:
    """Return an array as float64 if only numbers are left in it."""
    if array.dtype == object and all(map(is_number, array.flat)):
        return array.astype(float)
    return array


def deferred(array: SymbolicArray) -> SymbolicArray:
    """Return a vector with a `Combination` in the place of each symbol."""
    if array.dtype != object:
        return array
    return _vector(Combination([(1.0, entry)]) if is_symbol(entry) else entry for entry in array)


def written_out(array: SymbolicArray) -> SymbolicArray:
    """Return a vector with a symbol, or a number, in the place of each `Combination`."""
    if array.dtype != object:
        return array
    return _vector(entry.expression if isinstance(entry, Combination) else entry for entry in array)


def product(matrix: Any, vector: SymbolicArray) -> SymbolicArray:
    """Return ``matrix @ vector``, with a `Combination` in each entry that a symbol reaches."""
    if vector.dtype != object:
        return np.asarray(matrix @ vector, dtype=float)
    rows = sparse.csr_array(matrix)

    def entry(start: int, stop: int) -> Any:
        pairs = zip(rows.data[start:stop].tolist(), vector[rows.indices[start:stop]], strict=True)
        terms = [(weight, value) for weight, value in pairs if weight]
        if all(is_number(value) for _, value in terms):
            return sum((weight * value for weight, value in terms), 0.0)
        return Combination.of(terms)

    return _vector(map(entry, rows.indptr[:-1], rows.indptr[1:]))


def _vector(entries: Iterable[Any]) -> SymbolicArray:
    """Return a vector of the entries, which NumPy does not look into."""
    return float_if_numeric(np.fromiter(entries, object))
