"""Weighted sums that are built a step at a time, and written out only when they are read.

Users build costs and signals in loops, as in ``cost = stage + 0.99 * cost``. To scale each summand
at each step would take time quadratic in the horizon. So an operator only records its operands, and
one pass over that record gives each summand its final weight.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Parts = tuple[tuple[float, Any], ...]


class WeightedSum(Generic[Item]):
    """Σ_k weight_k · part_k, of pairs (weight, part). A part is an item, or another such sum.

    Items are opaque, and are told apart by identity. Nothing here recurses, nor does a copy or a
    pickle, so sums can be nested to any depth.
    """

    def __init__(self, parts: Iterable[tuple[float, Item | WeightedSum[Item]]]) -> None:
        self._parts = tuple(parts)

    def terms(self) -> tuple[tuple[float, Item], ...]:
        """Return each item once, with its total weight, in the order of first appearance."""
        sums, items = self._contents()
        weights = defaultdict(float, {id(self): 1.0})
        # A sum may be a part of many. It hands its weight down only after all of those have.
        for key, parts in reversed(sums):
            for weight, part in parts:
                weights[id(part)] += weights[key] * weight
        # Later readers, of this sum or of one that is built on it, start from the result.
        self._parts = terms = tuple((weights[id(item)], item) for item in items)
        return terms

    def __getstate__(self) -> dict[str, Any]:
        return {"_parts": self.terms()}

    def _contents(self) -> tuple[list[tuple[int, Parts]], list[Item]]:
        """Return the id and the parts of each sum, after those within it, and the items.

        This is a depth-first search.
        """
        sums = []
        items: list[Item] = []
        seen = set()
        parts = self._parts
        path = [(id(self), parts, iter(parts))]
        while path:
            for _, part in path[-1][2]:
                if id(part) in seen:
                    continue
                seen.add(id(part))
                if isinstance(part, WeightedSum):
                    parts = part._parts
                    path.append((id(part), parts, iter(parts)))
                    break
                items.append(part)
            else:
                sums.append(path.pop()[:2])
        return sums, items
