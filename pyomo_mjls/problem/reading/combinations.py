"""Linear combinations of symbols, which are written out as flat Pyomo sums.

A *symbol* is a user's Var, mutable Param or expression. Pyomo nests a sum of Params one level
deeper at each +, and cannot clone or pickle an expression that is a few hundred levels deep. So no
arithmetic is done on symbols themselves, but on a `Combination` of them.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from numbers import Real
from typing import Any

from pyomo_mjls.problem.reading.sums import WeightedSum

_ONE = None
"""The item of a `Combination` whose weight is its constant."""

_MOST_SUMS = 20
"""A user's expression with at most so many sums is shallow, and stays as it was written."""


def is_number(entry: Any) -> bool:
    """Say whether an entry is a plain number, and so neither a symbol nor a `Combination`."""
    return isinstance(entry, float | Real)  # the test for float is much the faster


class Combination(WeightedSum[Any]):
    """A constant plus a weighted sum of symbols. Each operator takes constant time."""

    @classmethod
    def of(cls, weighted: Iterable[tuple[float, Any]]) -> Combination:
        """Return the sum of pairs (weight, entry), for numbers, symbols and combinations."""
        return cls(
            (weight * float(entry), _ONE) if is_number(entry) else (weight, entry)
            for weight, entry in weighted
        )

    @cached_property
    def expression(self) -> Any:
        """The combination as a flat Pyomo sum, or as a float if no symbol has a weight."""
        constant = 0.0
        data: list[Any] = []
        variable: list[Any] = []
        for weight, item in self.terms():
            term: Any = weight if item is _ONE or not weight else weight * item
            if is_number(term):
                constant += term
            else:
                (variable if term.is_potentially_variable() else data).append(term)
        if len(data) > 2:  # one node, of the class that Pyomo gives a sum of two
            data = [(data[0] + data[1]).create_node_with_local_data(data)]
        return sum([*variable, *data], constant)  # Pyomo itself keeps a sum of Vars flat

    def __add__(self, other: Any) -> Combination:
        return self if is_number(other) and not other else self.of([(1.0, self), (1.0, other)])

    __radd__ = __add__

    def __neg__(self) -> Combination:
        return self.of([(-1.0, self)])


def flattened(symbol: Any) -> Any:
    """Return a symbol with its nested sums merged, such as Python's ``sum`` makes of Params."""
    converted: dict[int, Any] = {}
    n_sums = 0
    pending = [symbol]
    while pending:
        node = pending.pop()
        operands = _linear_operands(node)
        if waiting := [operand for _, operand in operands if id(operand) not in converted]:
            pending += [node, *waiting]
        elif id(node) not in converted:
            parts = [(weight, converted[id(operand)]) for weight, operand in operands]
            converted[id(node)] = Combination.of(parts) if parts else node
            n_sums += len(parts) > 1
    return converted[id(symbol)].expression if n_sums > _MOST_SUMS else symbol


def _linear_operands(node: Any) -> list[tuple[float, Any]]:
    """Return the pairs (weight, operand) of a sum or of a multiple, and none of anything else."""
    match type(node).__name__.removeprefix("NPV_"):  # this layer does not import Pyomo
        case "SumExpression" | "LinearExpression":
            return [(1.0, operand) for operand in node.args]
        case "NegationExpression":
            return [(-1.0, node.arg(0))]
        case "ProductExpression" if is_number(node.arg(0)):
            return [(float(node.arg(0)), node.arg(1))]
        case "ProductExpression" if is_number(node.arg(1)):
            return [(float(node.arg(1)), node.arg(0))]
        case "DivisionExpression" if is_number(node.arg(1)) and node.arg(1):
            return [(1 / float(node.arg(1)), node.arg(0))]
    return []
