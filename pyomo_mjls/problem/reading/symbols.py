"""Arithmetic on arrays that may hold users' Pyomo expressions beside numbers.

Such an expression, a *symbol*, lets a bound or an initial state be a Var or a mutable Param. It is
opaque here: it is only added to and multiplied by numbers. An array that holds one has dtype object
and plain floats for its other entries. Any other array is float64, so ``dtype == object`` is the
test for symbols.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import SymbolicArray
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
    """Return an array as float64 if no symbol is left in it."""
    if array.dtype == object and not any(map(is_symbol, array.flat)):
        return array.astype(float)
    return array


def product(matrix: Any, vector: SymbolicArray) -> SymbolicArray:
    """Return ``matrix @ vector``, skipping zeros so that no symbol reaches an entry needlessly."""
    if vector.dtype != object:
        return np.asarray(matrix @ vector, dtype=float)
    terms = sparse.coo_array(matrix)
    result = np.full(terms.shape[0], 0.0, dtype=object)
    for row, column, weight in zip(terms.row, terms.col, terms.data.tolist(), strict=True):
        if weight:
            result[row] = result[row] + weight * vector[column]
    return float_if_numeric(result)
