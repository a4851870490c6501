"""Signals: affine maps of a system's trajectory, or of its uncertainty, and their algebra.

Users write what a specification bounds, or what a set restricts, as a signal such as
``plant.x[3] - 2 * plant.u[0]``. The trajectory holds the states x and the inputs u. The uncertainty
ζ holds z, the unknown part of the first state, and the disturbances d. Each operation acts on the
sparse matrix and the offset. Where they still apply, it keeps the names of the entries and their
division into time steps, so that labelled data, such as a pandas Series, can be matched to the
result. `SignalData` has the fields, and the methods that only read them.

An argument ``name`` is what error messages call a value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import SymbolicArray, real_array
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.entries import symbolic_array
from pyomo_mjls.problem.reading.labels import Names, aligned
from pyomo_mjls.problem.reading.matching import default_names
from pyomo_mjls.problem.reading.symbols import deferred, product, with_values
from pyomo_mjls.problem.signals.combining import common_moment, common_steps, row_names
from pyomo_mjls.problem.signals.comparison import Comparison
from pyomo_mjls.problem.signals.data import SignalData
from pyomo_mjls.problem.signals.indexing import positions
from pyomo_mjls.problem.signals.operand import Operand


@dataclass(frozen=True, eq=False, repr=False)
class Signal(SignalData):
    """A scalar or a vector that is affine in a system's trajectory, or in its uncertainty ζ.

    Signals start from a `System`, as ``plant.x[t]`` or ``plant.d``, and combine like NumPy
    vectors: with ``+ - * / @``, indices, slices, names, `sum` and `cumsum`. What is added may hold
    linear Pyomo expressions; what multiplies must be numbers.

    ``<=``, ``>=`` and ``==`` give the ``expr`` of a `RobustBound`, a `RobustMeanBound` or a
    `ChanceConstraint`. A side without a signal is the bound. Between two signals, ``a <= b`` and
    ``b >= a`` both put the upper bound 0 on a - b, as in Pyomo. So a shadow price is that of
    loosening the comparison.

    Attributes
    ----------
    layout : Layout
        The columns of the system that the signal belongs to.
    matrix : (size, columns) sparse array
    offset : (size,) array
        The signal is ``matrix @ columns + offset``.
    shape : () or (size,)
    uncertain : bool
        Whether the columns are ζ = (z, d_0..d_{N-1}), not (x_0..x_N, u_0..u_{N-1}).
    names : tuple of str or None
        The name of each entry, as long as the entries stand for named states or inputs.
    step_names : tuple of str
        The names of the entries of one step, if the signal stacks several steps.
    moment : int, math.inf or None
        On an infinite horizon ζ holds the d of one cycle, and this is the cycle that the signal
        reads. It is infinite if the rows stand for every step, as in ``plant.x``, and else None.

    Examples
    --------
    >>> import pyomo_mjls as mj
    >>> shop = mj.System(A=1, B=1, horizon=3)
    >>> 2 * shop.x[3] - shop.u.sum()
    <Signal of shape (1,) in x[3], u[0], u[1], u[2]>
    """

    @property
    def T(self) -> Signal:  # noqa: N802
        """The signal itself, as for a NumPy vector."""
        return self

    def sum(self) -> Signal:
        """Return the sum of all entries."""
        return self._left_multiplied(np.ones((1, self.size)), ())

    def cumsum(self, axis: int | None = None) -> Signal:
        """Return the running totals: over time for each entry, if the signal stacks steps.

        The total at step t has t terms. Over hundreds of steps it is cheaper to give the system
        another state, which accumulates the total.
        """
        if axis not in (None, 0):
            raise ValueError(f"A signal adds up along axis 0 only, but axis is {axis!r}.")
        width = len(self.step_names) or 1
        triangle = sparse.csr_array(np.tri(self.size // width, dtype=bool), dtype=float)
        totals = self._left_multiplied(sparse.kron(triangle, sparse.identity(width)), (self.size,))
        return totals.unchecked_copy(step_names=self.step_names)

    def each_step(self, matrix: Any) -> Signal:
        """Return ``matrix @ step`` for each of the steps that the signal stacks, stacked again."""
        if not self.step_names:
            raise ValueError(f"each_step needs steps, as in plant.x[1:], but is given {self!r}.")
        name = "The matrix for each step"
        width = len(self.step_names)
        left = np.atleast_2d(real_array(name, aligned(name, matrix, self.step_names)))
        if left.shape[1:] != (width,):
            raise ValueError(f"{name} must have {width} columns, but has shape {left.shape}.")
        whole = sparse.kron(sparse.identity(self.size // width), sparse.csr_array(left))
        names = row_names(matrix) or default_names("entry ", len(left))
        return self._left_multiplied(whole, whole.shape[:1]).unchecked_copy(step_names=names)

    def with_values(self, value: Callable[[Any], float]) -> Signal:
        """Return the signal with ``value(e)`` in the place of each Pyomo expression e."""
        return replace(self, offset=with_values(self.offset, value))

    def without_offset(self) -> Signal:
        """Return the signal without its constants and Pyomo expressions."""
        return replace(self, offset=np.zeros(self.size))

    def __len__(self) -> int:
        self.require_finite("A signal that is counted or gone through")
        if not self.shape:
            raise TypeError("A scalar signal has no length and no entries to go through.")
        return self.size

    def __iter__(self) -> Iterator[Signal]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key: Any) -> Signal:
        if not self.shape:
            raise IndexError("A scalar signal takes no index.")
        rows = positions(key, self.size, self.names)
        names = self.names and tuple(self.names[row] for row in rows.flat)
        return self._select(rows, names)

    def __add__(self, other: Any) -> Signal:
        return self._plus(other, 1.0)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Signal:
        return self._plus(other, -1.0)

    def __rsub__(self, other: Any) -> Signal:
        return (-self)._plus(other, 1.0)

    def __neg__(self) -> Signal:
        return self * -1.0

    def __mul__(self, other: Any) -> Signal:
        signal, factors = self._with_operand("A signal's multiplier", _require_constant(other))
        return signal._scaled(real_array("A signal's multiplier", factors))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Signal:
        signal, divisors = self._with_operand("A signal's divisor", _require_constant(other))
        if not real_array("A signal's divisor", divisors).all():
            raise ZeroDivisionError("A signal cannot be divided by zero.")
        return signal._scaled(1 / divisors)

    def __matmul__(self, other: Any) -> Signal:
        return self._matrix_product(_require_constant(other), transpose=True)

    def __rmatmul__(self, other: Any) -> Signal:
        return self._matrix_product(other, transpose=False)

    def __le__(self, other: Any) -> Comparison:
        if self._is_bound(other):
            return Comparison(self, upper=other)
        return Comparison(self - other, upper=0.0)

    def __ge__(self, other: Any) -> Comparison:
        if self._is_bound(other):
            return Comparison(self, lower=other)
        return Comparison(-self + other, upper=0.0)

    def __eq__(self, other: Any) -> Comparison:  # type: ignore[override]
        if self._is_bound(other):
            return Comparison(self, other, other, is_equality=True)
        return Comparison(self - other, 0.0, 0.0, is_equality=True)

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        # Left alone, np.dot would take a signal for a scalar and quietly do something else.
        known: dict[Any, Callable[..., Any]] = {
            np.concatenate: concatenate,
            np.hstack: concatenate,
            np.sum: Signal.sum,
            np.cumsum: Signal.cumsum,
            np.dot: lambda a, b: a @ b if isinstance(a, Signal) else b.__rmatmul__(a),
            np.shape: lambda signal: signal.shape,
            np.ndim: lambda signal: len(signal.shape),
            np.size: lambda signal: signal.size,
        }
        return known[function](*args, **kwargs) if function in known else NotImplemented

    def _is_bound(self, other: Any) -> bool:
        """Say whether the other side of a comparison is free of signals. Raise if it is unfit."""
        has_signals = _holds_signals(other)
        if self.uncertain or (isinstance(other, Operand | Comparison) and not has_signals):
            self._no_comparison(other)
        return not has_signals

    def _with_new_entries(
        self, matrix: Any, offset: Any, shape: tuple[int, ...], names: Any = None
    ) -> Signal:
        """Return a signal over the same columns, whose entries are not stacked steps."""
        return Signal(
            self.layout,
            sparse.csr_array(matrix),
            offset,
            shape,
            self.uncertain,
            names,
            moment=self.moment,
        )

    def _with_coefficients(self, matrix: Any, offset: Any) -> Signal:
        """Return a signal with other coefficients, whose entries stand for the same things."""
        # Not `replace`, which would keep a subclass and its indexing by time.
        return Signal(
            self.layout,
            sparse.csr_array(matrix),
            offset,
            self.shape,
            self.uncertain,
            self.names,
            self.step_names,
            self.moment,
        )

    def _select(self, rows: Any, names: Names | None = None) -> Signal:
        """Return the entries at these positions. An array without axes gives a scalar signal."""
        flat = rows.ravel()
        return self._with_new_entries(
            self.matrix[flat], self._offset[flat], flat.shape if rows.ndim else (), names
        )

    def _left_multiplied(self, left: Any, shape: tuple[int, ...]) -> Signal:
        """Return ``left @ self`` for a matrix of numbers. The shape says if it is a scalar."""
        self.require_finite("A sum over the entries of a signal")
        left = sparse.csr_array(left)
        return self._with_new_entries(left @ self.matrix, product(left, self._offset), shape)

    def _scaled(self, factors: Any) -> Signal:
        """Return the signal with each entry multiplied by its own factor."""
        diagonal = sparse.dia_array((factors[None], [0]), shape=(self.size, self.size))
        return self._with_coefficients(diagonal @ self.matrix, product(diagonal, self._offset))

    def _broadcast_to(self, shape: tuple[int, ...]) -> Signal:
        """Return a signal of one entry broadcast to a vector's shape, and any other as it is."""
        if self.size == 1 and shape and shape != self.shape:
            return self._select(np.zeros(shape, dtype=int))
        return self

    def _with_operand(self, name: str, value: Any) -> tuple[Signal, SymbolicArray]:
        """Return the signal and a constant, broadcast against each other to one size."""
        if self.size != 1 or self.step_names:
            return self, self.entrywise(name, value)
        array = symbolic_array(name, aligned(name, value, self.names if self.shape else None))
        signal = self._broadcast_to((array.size,) if array.ndim else ())
        return signal, signal.entrywise(name, array)

    def _plus(self, other: Any, sign: float) -> Signal:
        """Return self ± other, where the other is a constant, a signal or a list of signals."""
        if _holds_signals(other):
            other = as_signal(other, "The other term")
        elif isinstance(other, Operand):
            return NotImplemented  # a `Form` (a cost), which adds signals by its own method
        else:
            signal, constant = self._with_operand("What is added to a signal", other)
            constant = deferred(constant)
            return signal._with_coefficients(
                signal.matrix, signal._offset + (constant if sign > 0 else -constant)
            )
        moment = common_moment([self, other])  # this raises if the two cannot be combined
        left = self._broadcast_to(other.shape)
        right = other._broadcast_to(left.shape)
        if left.size != right.size:
            raise ValueError(
                f"Signals of shapes {self.shape} and {other.shape} cannot be added. "
                "Slice one of them, or multiply it by a matrix."
            )
        return Signal(
            self.layout,
            matrix=sparse.csr_array(left.matrix + sign * right.matrix),
            offset=left._offset + (right._offset if sign > 0 else -right._offset),
            shape=left.shape,
            uncertain=self.uncertain,
            names=left.names if left.names == right.names else None,
            step_names=common_steps(left.step_names, right.step_names, left.size),
            moment=moment,
        )

    def _matrix_product(self, other: Any, transpose: bool) -> Signal:
        """Return ``other @ self``, or ``self @ other`` if ``transpose``, for a matrix or vector.

        If ``other`` has labels, those along the axis that is summed over are matched to the
        signal's entries. The labels along a table's other axis name the entries of the result.
        """
        name = "The matrix that multiplies a signal"
        if transpose and is_pandas(other):
            other = other.T
            transpose = False
        if sparse.issparse(other) and other.ndim == 2:
            given = sparse.csr_array(other)
            matrix = sparse.csr_array(
                (real_array(name, given.data), given.indices, given.indptr), shape=given.shape
            )
        elif is_pandas(other) and other.shape == (self.size,):
            matrix = real_array(name, self.entrywise(name, other))
        else:
            # `aligned` puts labelled data in the order of the entries. An array has no labels.
            meaning = None if isinstance(other, np.ndarray) else self.meaning
            matrix = real_array(name, aligned(name, other, meaning))
        left = matrix.T if transpose else matrix
        if left.ndim not in (1, 2) or left.shape[-1] != self.size:
            raise ValueError(
                f"{name} of shape {self.shape} must have {self.size} "
                f"{'rows' if transpose else 'columns'}, but has shape {matrix.shape}."
                + (" To scale by a number, use *." if left.ndim == 0 else "")
            )
        result = self._left_multiplied(left if left.ndim == 2 else left[None], left.shape[:-1])
        return result.unchecked_copy(names=row_names(other))


def concatenate(signals: Iterable[Any]) -> Signal:
    """Return signals of one system stacked into a vector. Constants may be among them."""
    items = [signals] if isinstance(signals, Signal) else list(signals)
    items = [as_signal(item, "signals") if _holds_signals(item) else item for item in items]
    first = next((item for item in items if isinstance(item, Signal)), None)
    if first is None:
        raise ValueError("concatenate needs at least one signal, such as plant.x[t], but got none.")
    parts = []
    for item in items:
        if not isinstance(item, Signal):
            offset = symbolic_array("A constant among signals", item).ravel()
            # A shape in the place of the matrix gives a sparse matrix of zeros.
            item = first._with_new_entries(
                (len(offset), first.matrix.shape[1]), offset, offset.shape
            )
        parts.append(item)
    moment = common_moment(parts)  # this raises if the parts cannot be combined
    offset = np.concatenate([part._offset for part in parts])
    names = [name for part in parts for name in part.names or ()]
    # If all parts have the same names, as x[0] and x[1] do, the result is a stack of steps. It has
    # `names` only if every entry has a name, and no two are the same.
    steps = {part.step_names or part.names or () for part in parts}
    are_steps = len(steps) == 1 and (len(parts) > 1 or bool(first.step_names))
    return Signal(
        first.layout,
        sparse.csr_array(sparse.vstack([part.matrix for part in parts], format="csr")),
        offset,
        offset.shape,
        first.uncertain,
        tuple(names) if len(set(names)) == len(offset) else None,
        steps.pop() if are_steps else (),
        moment,
    )


def as_signal(value: Any, name: str) -> Signal:
    """Return a signal, or a list of them stacked, as a signal whose indices are its entries."""
    if isinstance(value, Signal):
        return (
            value
            if type(value) is Signal
            else value._with_coefficients(value.matrix, value._offset)
        )
    if isinstance(value, Iterator):
        value = list(value)
    if not _holds_signals(value):
        raise TypeError(
            f"{name} must be a signal, such as plant.x[t] or plant.d, but is the "
            f"{type(value).__name__} {value!s:.60}."
        )
    return concatenate(value)


def _holds_signals(value: Any) -> bool:
    """Say whether a value is a signal, or a list or a flat array with one in it."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim == 1 and any(map(_holds_signals, value))
    if isinstance(value, list | tuple):
        return any(map(_holds_signals, value))
    return isinstance(value, Signal)


def _require_constant(value: Any) -> Any:
    """Return a factor or a divisor unchanged, or raise if it is a signal or a form."""
    if isinstance(value, Operand) or _holds_signals(value):
        raise TypeError(
            "A product or quotient of two signals is not affine. For a convex quadratic, use "
            "sum_squares(signal) or quad_form(signal, weight)."
        )
    return value
