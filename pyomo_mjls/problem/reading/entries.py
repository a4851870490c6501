"""Reading the entries of whatever container a user's data came in.

`symbolic_array` takes numbers, nested lists, NumPy and SciPy arrays, pandas objects and Pyomo
components, and all other readers build on it. Labels are ignored here. Throughout, the argument
``name`` is what messages call the user's value.

A *symbol* is a scalar Pyomo variable, mutable parameter or expression, which is kept unevaluated as
an entry of an object array. This layer imports neither Pyomo nor pandas, so their objects are
recognised by their attributes.
"""

from __future__ import annotations

import decimal
import itertools
import numbers
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.problem.reading.combinations import flattened
from pyomo_mjls.problem.reading.containers.cells import is_pandas, numeric_cells


def is_symbol(value: Any) -> bool:
    """Return whether a value is a scalar Pyomo variable, parameter or expression."""
    return hasattr(type(value), "is_numeric_type") and bool(value.is_numeric_type())


def is_indexed_component(value: Any) -> bool:
    """Return whether a value is an indexed Pyomo component, such as ``Var([1, 2])``."""
    return hasattr(type(value), "index_set") and bool(value.is_indexed())


def materialised(value: Any) -> Any:
    """Return a value with lists for its generators and tuples, so that it can be read twice."""
    return (
        [materialised(item) for item in value]
        if isinstance(value, Iterator | list | tuple)
        else value
    )


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    """Return the shape that a value's entries will have, without reading them."""
    if is_indexed_component(value):
        return tuple(map(len, index_axes(name, value)))
    if isinstance(value, Mapping):
        value = list(value.values())
    elif getattr(value, "dtype", None) == np.dtype(object):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return (len(value), *(shape_of(name, value[0]) if value else ()))
    if is_symbol(value) or np.isscalar(value):
        return ()
    return tuple(value.shape) if hasattr(value, "shape") else _as_array(name, value).shape


def index_axes(name: str, component: Any) -> list[list[Any]]:
    """Return the values that each index of a Pyomo component takes, in the order of its sets."""
    if not component.is_constructed():
        raise TypeError(
            f"{name} is an indexed component that has not been constructed, so its entries are "
            "unknown. In an AbstractModel, build the system or signal inside a rule."
        )
    keys = [key if isinstance(key, tuple) else (key,) for key in component.index_set()]
    axes = [list(dict.fromkeys(axis)) for axis in zip(*keys, strict=True)] or [[]]
    if len(keys) != np.prod([len(axis) for axis in axes]):
        raise ValueError(
            f"{name} must be indexed by a full product of sets, but {component.name} has gaps. "
            "Pass its entries as nested lists."
        )
    return axes


def symbolic_array(name: str, value: Any) -> NDArray[Any]:
    """Return a new array of finite floats, or an object array of such floats and symbols.

    An indexed Var or Param has one axis for each index, in the order of its index sets. A NaN or an
    infinity raises `NotFiniteError`.
    """
    array = _as_array(name, value)
    is_finite = np.isfinite(numeric_part(array))
    if not is_finite.all():
        index = np.argwhere(~is_finite)[0].tolist()
        found = f"entry {index} is {array[tuple(index)]}" if index else f"it is {array}"
        raise NotFiniteError(f"{name} must be finite, but {found}.", index)
    return array


def numeric_part(array: NDArray[Any]) -> NDArray[np.float64]:
    """Return an array's numbers, with zero in the place of each symbol."""
    if array.dtype != object:
        return array
    values = [0.0 if is_symbol(entry) else entry for entry in array.flat]
    return np.array(values, dtype=float).reshape(array.shape)


def boxed(value: Any) -> NDArray[np.object_]:
    """Return an array of shape () that holds a value, which NumPy must not look into."""
    array = np.empty((), dtype=object)
    array[()] = value
    return array


def _as_array(name: str, value: Any) -> NDArray[Any]:
    """Convert a value as `symbolic_array` does, without the check for NaN and infinity."""
    if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
        return np.array(float(value))
    if is_symbol(value):
        entry = value() if is_constant(value) else flattened(value)
        return boxed(entry) if is_symbol(entry) else _as_array(name, entry)
    if is_indexed_component(value):
        axes = index_axes(name, value)
        flat = _stack(name, [value[key] for key in itertools.product(*axes)])
        return flat.reshape([len(axis) for axis in axes])
    if isinstance(value, numbers.Complex):
        raise _complex_error(name)
    if hasattr(value, "require_trajectory") or hasattr(value, "pieces"):  # a Signal or a Form
        raise TypeError(f"{name} must hold numbers, but holds {value!r}.")
    if sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in first.")
    if is_pandas(value):
        value = numeric_cells(name, value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return np.array(array, dtype=float, order="C")
        if array.dtype.kind == "c":
            raise _complex_error(name)
        # Objects and text are read one by one, unless NumPy has only wrapped the value itself.
        if array.dtype.kind in "OUS" and (array.ndim or array.item() is not value):
            return _as_array(name, array.tolist())
    elif isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping | Set):
        return _stack(name, list(value))
    raise TypeError(
        f"{name} must hold real numbers, but holds the {type(value).__name__} {value!r:.60}. "
        "Pass a number, nested lists of numbers or an array."
    )


def is_constant(symbol: Any) -> bool:
    """Return whether a symbol's value can never change, as that of an immutable Param."""
    if symbol.is_expression_type():
        return symbol.nargs() == 0  # the empty sum that quicksum starts from
    constructed = getattr(symbol, "is_constructed", lambda: True)()
    return bool(constructed and symbol.is_constant())


def _stack(name: str, items: list[Any]) -> NDArray[Any]:
    """Convert each item, and stack them along a new first axis."""
    if all(type(item) in (float, int) for item in items):  # the common case, and much faster
        return np.array(items, dtype=float)
    parts = [_as_array(name, item) for item in items]
    for position, part in enumerate(parts):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"{name} must have items of one shape, but item 0 has shape {parts[0].shape} and "
                f"item {position} has shape {part.shape}."
            )
    return np.stack(parts)


def _complex_error(name: str) -> ValueError:
    return ValueError(
        f"{name} must be real, but has complex entries. If the imaginary parts are round-off, "
        "pass the real part."
    )


class NotFiniteError(ValueError):
    """A NaN or an infinity, with its index, so that a caller can name the mode and the time."""

    def __init__(self, message: str, index: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.index = tuple(index)
