"""Calling a user's rule for each step and mode, and keeping the terms that it returns.

A rule gives an equation for each state, or for each output. Its terms are sorted into the matrices
of a `System`, by what they read. Each matrix is `Tabulated`: what is the same as at another step or
in another mode is kept once. A *symbol* is a Var, a mutable Param or an expression of the user.
"""

from __future__ import annotations

import math
import re
import traceback
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_mjls.problem.plant.terms import Now, Product, Terms, Unfit, as_terms, suggestion
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.combinations import flattened
from pyomo_mjls.problem.reading.entries import is_symbol
from pyomo_mjls.problem.reading.schedules import Schedule, compressed

Rule = Callable[[int, Any, Any], Mapping[Any, Any]]
"""Takes the step, the label of the mode and a `Now`, and returns an expression for each name."""

Entry = tuple[int, Product, Any]
"""A row, the product that it reads, and a coefficient. A constant has the empty product."""

_MATRICES = {
    "step": {
        "x": "A",
        "u": "B",
        "d": "Bd",
        "e": "Bs",
        "xe": "A_noise",
        "ue": "B_noise",
        "": "drift",
    },
    "outputs": {"x": "C", "d": "Dd", "e": "Ds"},
}
"""For each rule: the argument of `System` that takes a term, by the axes of its product."""

_NOT_MEASURED = {
    "": "adds a constant, which tells a controller nothing. Subtract it from the measurement.",
    "u": "reads an input, which is chosen only after the measurement. Use now.earlier(name, 1).",
}
_NOISE_MULTIPLIES = "multiplies by a noise, but in a measurement noise can only be added."

_OPERATIONS = frozenset({"sum", "prod", "mon", "div", "neg", "pow"})
"""Pyomo's names for the expressions that their operands determine."""


class Tabulated:
    """A matrix for each step and mode, as the distinct sets of entries and which of them serves."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.distinct: dict[frozenset[Entry], int] = {frozenset(): 0}
        self.choice = np.zeros(shape, np.intp)

    def put(self, t: int, mode: int, entries: list[Entry]) -> None:
        """Record the matrix of one step and mode."""
        self.choice[t, mode] = self.distinct.setdefault(frozenset(entries), len(self.distinct))

    def array(self, shape: tuple[int, ...], positions: Mapping[Any, int]) -> SymbolicArray:
        """Return (N, m, *shape), with length 1 along a leading axis that only repeats.

        `positions` has the column of each variable.
        """
        is_symbolic = any(isinstance(x, _Symbol) for some in self.distinct for _, _, x in some)
        matrices = np.full((len(self.distinct), *shape), 0.0, object if is_symbolic else float)
        for matrix, entries in zip(matrices, self.distinct, strict=True):
            for row, product, value in entries:
                place = (row, *(positions[variable] for variable in product))
                matrix[place] = value.expression if isinstance(value, _Symbol) else value
        return matrices[compressed(self.choice)]


def tabulate(
    name: str, rule: Rule, rows: Sequence[Hashable] | None, now: Now, schedule: Schedule
) -> tuple[Sequence[Hashable], dict[str, Tabulated]]:
    """Return the names of the equations of the rule "step" or "outputs", and their matrices.

    The names must be `rows`, or if that is None, those that the rule returns first.
    """
    if not callable(rule):
        raise TypeError(
            f"{name} must be a function of (t, mode, now) that returns a dict by name, but is the "
            f"{type(rule).__name__} {rule!s:.60}."
        )
    tables = {matrix: Tabulated(schedule.shape) for matrix in _MATRICES[name].values()}
    symbols: dict[Hashable, _Symbol] = {}
    for t, mode in np.ndindex(schedule.shape):
        label = schedule.labels[mode]
        where = f"At step {t} in mode {label!r}"
        equations = _call(name, rule, (t, label, now), where)
        rows = list(equations) if rows is None else rows
        _require_names(name, equations, rows, where)
        entries: defaultdict[str, list[Entry]] = defaultdict(list)
        for row, key in enumerate(rows):
            try:
                for product, value in _nonzeros(as_terms(equations[key]), symbols):
                    entries[_matrix_of(name, product)].append((row, product, value))
            except _UnfitError as fault:
                noun = "equation" if name == "step" else "equation of the output"
                raise ValueError(f"{where}, the {noun} for {key!r} {fault}") from None
        for matrix, found in entries.items():
            tables[matrix].put(t, mode, found)
    return rows or (), tables


class _UnfitError(Exception):
    """Its text completes "The equation ..." in an error."""


class _Symbol:
    """Makes a symbol comparable, by its identity. Pyomo's own == builds a constraint."""

    def __init__(self, expression: Any) -> None:
        self.expression = expression


def _call(name: str, rule: Rule, arguments: tuple[Any, ...], where: str) -> dict[Any, Any]:
    """Return a rule's equations. If it raises, quote the line, which shows the equation."""
    try:
        equations = rule(*arguments)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]
        # The innermost line in the file of the rule itself, and not in a library that it called.
        lines = [frame.line for frame in frames if frame.filename == frames[0].filename]
        line = f" in `{lines[-1]}`" if lines and lines[-1] else ""
        cause = f"{type(error).__name__}: {error}"
        # Python and NumPy name the type that an operation does not take. Pyomo's functions, such as
        # sqrt, return NotImplemented, on which the next operation fails.
        if isinstance(error, TypeError) and re.search(r"\b(Terms|NotImplementedType)\b", cause):
            cause += ". It may be that the equation is not linear in the values of now."
        if isinstance(error, KeyError) and str(error) == str(arguments[0]):
            cause += ". t counts from 0, so read a table with other labels by .iloc[t]."
        raise ValueError(f"{where}, {name}(t, mode, now) failed{line} with {cause}") from error
    if not hasattr(equations, "items"):
        raise TypeError(
            f"{where}, {name} must return a dict with an expression for each name, but returns "
            f"the {type(equations).__name__} {equations!s:.60}."
        )
    return dict(equations.items())


def _require_names(
    name: str, equations: Mapping[Any, Any], rows: Sequence[Hashable], where: str
) -> None:
    """Raise unless there is an equation for each of the rows, and no other."""
    missing = [key for key in rows if key not in equations]
    if equations and not missing and len(equations) == len(rows):
        return
    if name == "outputs":
        raise ValueError(
            f"{where}, outputs must give the same equations as at every step, and at least one, "
            f"but gives {list(equations)} for {list(rows)}. Write 0 for what is not measured."
        )
    if extra := [key for key in equations if key not in rows]:
        raise ValueError(
            f"{where}, step has an equation for {extra[0]!r}, which is not among the states "
            f"{list(rows)}. {suggestion(extra[0], missing) or 'Add it to states, or leave it out.'}"
        )
    raise ValueError(
        f"{where}, step has no equation for {', '.join(map(repr, missing))}. Return the next value "
        f"of every state, which is now[{missing[0]!r}] if it stays as it is."
    )


def _nonzeros(terms: Terms, symbols: dict[Hashable, _Symbol]) -> list[tuple[Product, Any]]:
    """Return each product with its coefficient. Symbols that are written alike become one."""
    if isinstance(terms, Unfit):
        raise _UnfitError(terms.fault)
    found: list[tuple[Product, Any]] = [term for term in terms.coefficients.items() if term[1]]
    constant = terms.constant
    if not is_symbol(constant) and constant:
        found.append(((), float(constant)))
    if not all(math.isfinite(value) for _, value in found):
        raise _UnfitError(f"must be finite, but is {terms}. Look for a gap in its data.")
    if is_symbol(constant):
        constant = flattened(constant)
        found.append(((), _one_of_its_kind(constant, symbols) if is_symbol(constant) else constant))
    return found


def _one_of_its_kind(symbol: Any, symbols: dict[Hashable, _Symbol]) -> _Symbol:
    """Return the first symbol that was written like this one."""
    if (key := _structure(symbol)) not in symbols:
        if symbol.polynomial_degree() not in (0, 1):
            raise _UnfitError(
                f"is not linear: it holds {symbol}. Put a new Var in its place, and bound that Var "
                "by a convex constraint."
            )
        symbols[key] = _Symbol(symbol)
    return symbols[key]


def _structure(node: Any) -> Hashable:
    """Return what is equal for two expressions that do the same to the same components."""
    if not is_symbol(node):
        if not math.isfinite(node):
            raise _UnfitError(f"must be finite, but holds {node}. Look for a gap in its data.")
        return node
    is_operation = node.is_expression_type() and not node.is_named_expression_type()
    if is_operation and node.getname() in _OPERATIONS:
        return node.getname(), *map(_structure, node.args)
    return "component", id(node)


def _matrix_of(name: str, product: Product) -> str:
    """Return the argument of `System` that takes a term of this rule."""
    axes = "".join([variable.axis for variable in product])
    if axes not in _MATRICES[name]:
        raise _UnfitError(_NOT_MEASURED.get(axes, _NOISE_MULTIPLIES))
    return _MATRICES[name][axes]
