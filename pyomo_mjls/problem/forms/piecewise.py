"""Piecewise-linear forms: sums of maxima and of absolute values.

These are costs such as those of holding and owing stock. Their arguments are *signals*, vectors
that are affine in the trajectory w, and the maximum is taken entry by entry. Both functions check
and broadcast their arguments, and `_sum_of_maxima` builds the `Form`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.forms.form import Form, form_of
from pyomo_mjls.problem.forms.pieces import Maxima, Terms
from pyomo_mjls.problem.signals.signal import Signal, as_signal, concatenate
from pyomo_mjls.support.tolerances import SAME_VALUE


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
    operands = [_signal_if_any(argument) for argument in arguments]
    signals = [operand for operand in operands if isinstance(operand, Signal)]
    if not signals:
        raise TypeError("sum_max needs a signal, such as plant.x, among its arguments.")
    for signal in signals:
        signal.require_trajectory(None, "Each argument of sum_max")  # of any system
    # Broadcast by the rules of a sum: add each argument to a zero signal. The zero takes its
    # shape and names from a signal that is not a scalar, and by preference one over several times.
    template = max(signals, key=lambda signal: (signal.size != 1, len(signal.step_names)))
    zero = Signal(
        template.layout,
        sparse.csr_array(template.matrix.shape),
        np.zeros(template.size),
        template.shape,
        names=template.names,
        step_names=template.step_names,
    )
    try:
        operands = [zero + operand for operand in operands]
        # If all signals are scalars, an array among the constants sets the size.
        zero = zero + np.zeros(max(operand.size for operand in operands))
        operands = [zero + operand for operand in operands]
    except ValueError as error:
        raise ValueError(f"The arguments of sum_max must fit as in a sum. {error}") from None
    return _sum_of_maxima(operands)


def sum_abs(signal: Any) -> Form:
    """Return the form Σ_k |signal_k|, for a signal or a list of signals."""
    signal = as_signal(signal, "The argument of sum_abs")
    signal.require_trajectory(None, "The argument of sum_abs")
    return _sum_of_maxima([signal, -signal])


def _signal_if_any(argument: Any) -> Any:
    """Return a signal or a list of signals as one signal, and a constant unchanged."""
    try:
        return as_signal(argument, "Each argument of sum_max")
    except TypeError:
        return argument


def _sum_of_maxima(operands: list[Signal]) -> Form:
    """Return the form Σ_k max_j operands[j][k], for signals of one size.

    Each maximum is stored with a linear term taken out,

        max_j (a_j'w + b_j) = l'w + max_j ((a_j - l)'w + b_j),

    where l is the slope a_j of least norm, or the average of those that tie. A design knows the
    expectation of a linear term exactly, but may have only a bound on that of a maximum. Designs
    tend to lie on the flatter side of a kink, where the remaining maximum is constant.
    """
    layout = operands[0].layout
    size = operands[0].size
    count = len(operands)
    if not size:
        return form_of(layout, Terms())
    # Interleave the operands, so that the rows of each maximum are consecutive.
    rows = concatenate(operands)[np.arange(count * size).reshape(count, size).T.ravel()]
    squared_norms = rows.matrix.power(2).sum(axis=1).reshape(size, count)
    flattest = squared_norms <= squared_norms.min(axis=1, keepdims=True) * (1 + SAME_VALUE)
    weights = (flattest / flattest.sum(axis=1, keepdims=True)).ravel()
    starts = count * np.arange(size + 1)
    # Row k is the l of maximum k: the average of its flattest rows.
    slopes = sparse.csr_array((weights, np.arange(count * size), starts)) @ rows.matrix
    linear = Signal(layout, slopes, np.zeros(size), (size,))
    maxima = Maxima(rows - linear[np.arange(size).repeat(count)], starts[:-1])
    return form_of(layout, Terms(linear=(linear.sum(),) if slopes.nnz else (), maxima=(maxima,)))
