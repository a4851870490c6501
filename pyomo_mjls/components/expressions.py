"""Checks and values of the linear Pyomo expressions that users put in this package's components.

Bounds, the initial state, signals and matrices may hold *symbols*: Pyomo Vars, Params or linear
expressions of them. The layers below pass symbols along without looking inside. The functions here
do look: they check linearity and symmetry, compare symbols, and give them numerical values.

Mutable Params, fixed Vars and named Expressions can be edited after a component is built. So what
is equal at present is kept apart from what is always equal.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np
from pyomo.core.expr import ExternalFunctionExpression, is_constant, value
from pyomo.repn import generate_standard_repn
from scipy import sparse

from pyomo_mjls.components.flavours import Flavour, flavour_of, mixed_flavours
from pyomo_mjls.problem.reading.arrays import SymbolicArray, require_symmetric_pair
from pyomo_mjls.problem.reading.entries import is_symbol, symbolic_array
from pyomo_mjls.solvers.blocks import IncompleteModelError
from pyomo_mjls.solvers.reading.constraints import variables_in


def require_linear(name: str, array: SymbolicArray, flavour: Flavour) -> None:
    """Raise unless every symbol in an array is linear, and in variables of this flavour.

    A *flavour* is one of Pyomo's two modelling layers, environ or kernel.
    """
    for symbol in filter(is_symbol, array.flat if array.dtype == object else ()):
        if symbol.polynomial_degree() not in (0, 1):
            raise ValueError(
                f"{name} must be linear in the variables, but holds {symbol}. Put a new Var in "
                "its place, and bound that Var by a convex constraint."
            )
        for variable in variables_in([symbol]):
            if flavour_of(variable) is not flavour:
                raise mixed_flavours(f"The variable {variable} in {name}", flavour_of(variable))


def distinct_symbols(entries: Iterable[Any]) -> list[Any]:
    """Return the Pyomo expressions among some entries, each once."""
    return list({id(entry): entry for entry in entries if is_symbol(entry)}.values())


def always_equal(first: Any, second: Any) -> bool:
    """Say whether two expressions stay equal, whatever their Params, Vars and Expressions become.

    So they must apply the same operations to the same components. What a named Expression holds at
    present does not count.
    """
    pairs = [(first, second)]  # a stack, since a deep expression would overflow a recursion
    while pairs:
        a, b = pairs.pop()
        if a is b:
            continue
        if _is_operation(a) and type(a) is type(b):
            if a.getname() != b.getname() or a.nargs() != b.nargs():
                return False
            pairs.extend(zip(a.args, b.args, strict=True))
        elif not (is_constant(a) and is_constant(b) and value(a) == value(b)):
            return False
    return True


def present_value(symbol: Any) -> float:
    """Return the value that an expression has now."""
    number = value(symbol, exception=False)
    if number is None:
        raise IncompleteModelError(
            f"{symbol} has no value. Solve the model first, or give it a value."
        )
    return float(number)


def guess(symbol: Any) -> float:
    """Return a plausible value, with each free variable as near to zero as its bounds allow.

    It serves to scale the cones, and is 0 if it cannot be computed. The values left by an earlier
    solve are ignored, so that building a model is repeatable.
    """
    # Unlike Pyomo's visitors, this reading of an expression is safe in threads. But Pyomo keeps
    # `quadratic=` in a global, so every call in this package must leave it at True.
    linear = generate_standard_repn(symbol, compute_values=False)
    parts = [value(part, exception=False) for part in (linear.constant, *linear.linear_coefs)]
    if None in parts:
        return 0.0
    # If a lower bound is missing, 0 serves: np.clip lets a negative upper bound prevail over it.
    nearest = (np.clip(0.0, variable.lb or 0.0, variable.ub) for variable in linear.linear_vars)
    number = float(np.dot(parts, [1.0, *nearest]))
    return number if np.isfinite(number) else 0.0


def symmetric_matrix(name: str, matrix: Any) -> tuple[SymbolicArray, dict[tuple[int, int], Any]]:
    """Return a symmetric matrix of numbers and linear expressions, or raise.

    Mirrored entries may hold different Params, fixed Vars or named Expressions of equal value. The
    second result has an equality for each such pair, so that a later change cannot break the
    symmetry unnoticed.
    """
    matrix = symbolic_array(name, matrix)
    if matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}.")
    # √|M_ii|, of the constant part of each diagonal entry.
    roots = np.sqrt([abs(_coefficients(entry).get(None, 0.0)) for entry in matrix.diagonal()])
    equalities = {}
    for i, j in combinations(range(len(matrix)), 2):
        upper = matrix[i, j]
        lower = matrix[j, i]
        if always_equal(upper, lower):
            continue
        above = _coefficients(upper)
        below = _coefficients(lower)
        for key in above.keys() | below.keys():
            # Each pair of coefficients must agree up to round-off, relative to their own size. For
            # the constants, whose key is None, it may also be relative to √|M_ii M_jj|.
            scale = roots[i] * roots[j] if key is None else 0.0
            require_symmetric_pair(
                name, (i, j), (upper, lower), above.get(key, 0.0), below.get(key, 0.0), scale
            )
        if _can_change(difference := upper - lower):
            equalities[i, j] = difference == 0
        matrix[j, i] = upper  # the result is exactly symmetric
    return matrix, equalities


def present_terms(array: SymbolicArray) -> sparse.csr_array:
    """Return the terms of each entry Σ_j a_j x_j + c, at the present values of the variables x.

    The result has a row (a_1 x_1, ..., a_n x_n, c) for each entry of the flattened array.
    """
    entries = [generate_standard_repn(entry) for entry in array.flat]
    variables = distinct_symbols(variable for entry in entries for variable in entry.linear_vars)
    columns = {id(variable): column for column, variable in enumerate(variables)}
    terms = sparse.lil_array((len(entries), len(variables) + 1))
    for row, entry in enumerate(entries):
        terms[row, len(variables)] = entry.constant
        for variable, coefficient in zip(entry.linear_vars, entry.linear_coefs, strict=True):
            terms[row, columns[id(variable)]] = coefficient * present_value(variable)
    return terms.tocsr()


def _coefficients(entry: Any) -> dict[int | None, float]:
    """Return the present coefficient of each variable, by id, and the constant under None."""
    terms = generate_standard_repn(entry)
    return {
        None: terms.constant,
        **dict(zip(map(id, terms.linear_vars), terms.linear_coefs, strict=True)),
    }


def _is_operation(node: Any) -> bool:
    """Say whether a node of an expression is determined by its name and its arguments."""
    return (
        is_symbol(node)
        and node.is_expression_type()
        and not node.is_named_expression_type()
        and not isinstance(node, ExternalFunctionExpression)
    )


def _can_change(expression: Any) -> bool:
    """Say whether an expression holds a mutable Param, a fixed Var or a named Expression."""
    if _is_operation(expression):
        return any(map(_can_change, expression.args))
    if is_constant(expression):
        return False
    return not expression.is_variable_type() or expression.fixed
