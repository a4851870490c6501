"""Piecewise-linear forms: sums of maxima and of absolute values."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.forms.form import Form
from pyomo_mjls.problem.forms.pieces import Maxima, Terms
from pyomo_mjls.problem.signals.signal import Signal, as_signal, concatenate


def sum_max(*arguments: Any) -> Form:
    """Return the form Σ_k max(a_k, b_k, ...), of signals and constants.

    Parameters
    ----------
    *arguments : Signal, or array_like of numbers and linear Pyomo expressions
        Two or more, with at least one signal. They broadcast as they would in a sum.

    Examples
    --------
    Stock costs 2 a period to hold, and 10 to owe:

    >>> import pyomo_mjls as mj
    >>> shop = mj.System(A=1, B=1, drift=-5, horizon=3)
    >>> mj.sum_max(2 * shop.x[1:], -10 * shop.x[1:])
    <Form with 3 maxima, a linear part>
    """
    if len(arguments) < 2:
        raise TypeError(
            f"sum_max needs at least two arguments, but got {len(arguments)}. Write sum_max(s, 0) "
            "for the positive parts of a signal, and sum_max(*signals) for a list."
        )
    if any(isinstance(argument, Form) for argument in arguments):
        raise TypeError(
            "The arguments of sum_max must be signals or numbers, but one is a form. Merge nested "
            "maxima into one, as in sum_max(a, b, c)."
        )
    options = [_signal_if_any(argument) for argument in arguments]
    signals = [option for option in options if isinstance(option, Signal)]
    if not signals:
        raise TypeError("sum_max needs a signal, such as plant.x, among its arguments.")
    for signal in signals:
        signal.require_trajectory(None, "Each argument of sum_max")
    widest = max(signals, key=lambda signal: (signal.size != 1, len(signal.step_names)))
    zero = Signal(
        widest.layout,
        sparse.csr_array(widest.matrix.shape),
        np.zeros(widest.size),
        widest.shape,
        names=widest.names,
        step_names=widest.step_names,
    )
    try:
        options = [zero + option for option in options]
        zero = zero + np.zeros(max(option.size for option in options))
        options = [zero + option for option in options]
    except ValueError as error:
        raise ValueError(f"The arguments of sum_max must fit as in a sum. {error}") from None
    return _sum_of_maxima(options)


def sum_abs(signal: Any) -> Form:
    """Return the form Σ_k |signal_k|, for a signal or a list of signals."""
    signal = as_signal(signal, "The argument of sum_abs")
    signal.require_trajectory(None, "The argument of sum_abs")
    return _sum_of_maxima([signal, -signal])


def _signal_if_any(argument: Any) -> Any:
    try:
        return as_signal(argument, "Each argument of sum_max")
    except TypeError:
        return argument


def _sum_of_maxima(options: list[Signal]) -> Form:
    """Return the form, with the flattest slope of each maximum taken out as a linear term.

    The mean of a linear term is exact, and that of a maximum may be only bounded. Designs tend to
    settle on the flat side of a kink, where what is left of the maximum is constant.
    """
    layout = options[0].layout
    size = options[0].size
    count = len(options)
    if not size:
        return Form(layout)
    rows = concatenate(options)[np.arange(count * size).reshape(count, size).T.ravel()]
    slopes = rows.matrix.power(2).sum(axis=1).reshape(size, count)
    flattest = slopes <= slopes.min(axis=1, keepdims=True) * (1 + 1e-9)
    shares = (flattest / flattest.sum(axis=1, keepdims=True)).ravel()
    starts = count * np.arange(size + 1)
    matrix = sparse.csr_array((shares, np.arange(count * size), starts)) @ rows.matrix
    linear = Signal(layout, matrix, np.zeros(size), (size,))
    maxima = Maxima(rows - linear[np.arange(size).repeat(count)], starts[:-1])
    return Form(layout, Terms(linear=(linear.sum(),) if matrix.nnz else (), maxima=(maxima,)))
