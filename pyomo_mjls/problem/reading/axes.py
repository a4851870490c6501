"""The size and the names of the states, the inputs and the like, as the data reveals them.

Users need not declare how many states a system has, or what they are called. While its matrices are
read, one mutable `Axis` for the states is shared by the rows of A, the columns of C and so on. The
first matrix to give a size or labels sets them, and the others must fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_mjls.problem.reading.containers.tables import Index, indices
from pyomo_mjls.problem.reading.labels import Names, distinct
from pyomo_mjls.problem.reading.matching import DefaultName


@dataclass
class Axis:
    """What is known so far of the states, the inputs or some other axis of a matrix.

    ``noun`` is what messages call one entry, such as "state". None means not yet known.
    """

    noun: str
    size: int | None = None
    names: Names | None = None

    @classmethod
    def named(cls, noun: str, names: Any) -> Axis:
        """Return the axis with the given names, if there are any."""
        if names is None:
            return cls(noun)
        names = _distinct_texts(f"{noun}_names", [names] if isinstance(names, str) else names)
        return cls(noun, len(names), names)

    def learn_names(self, name: str, value: Any, position: int) -> None:
        """Take the names from the row labels (``position`` -2) or column labels (-1) of a value.

        Names that are already known stay, and labels that only count, such as 0..n-1, are no names.
        """
        for found in _nested_indices(name, value):  # an `Index` of labels for each axis
            index = found[position] if len(found) >= -position else None
            if self.names is None and index and index.counting_order is None:
                self.names = _distinct_texts(f"The labels of {name}", index.labels)
                self.size = len(self.names)

    def fits(self, size: int) -> bool:
        """Return whether the axis can have this size."""
        return self.size in (None, size)

    def __str__(self) -> str:
        return "any" if self.size is None else str(self.size)


def _distinct_texts(name: str, labels: Any) -> Names:
    """Return labels as strings. Raise if two are equal, or become so, as 1 and '1' would.

    A `DefaultName` is a string that marks a made-up name such as x0, and keeps that type.
    """
    texts = [
        text if isinstance(text, DefaultName) else str(text) for text in distinct(name, labels)
    ]
    distinct(name, texts)
    return tuple(texts)


def _nested_indices(name: str, value: Any) -> Iterator[list[Index]]:
    """Yield the `indices` of each table or Pyomo component within nested lists and dicts."""
    if isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _nested_indices(name, item)
    elif found := indices(name, value):
        yield found
