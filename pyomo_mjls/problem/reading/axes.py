"""The size and the names of the states, the inputs and the like, as the data reveals them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_mjls.problem.reading.containers.tables import Index, indices
from pyomo_mjls.problem.reading.labels import Names, distinct
from pyomo_mjls.problem.reading.matching import DefaultName


@dataclass
class Axis:
    """What is known so far of the states, the inputs or some other axis of a matrix."""

    noun: str
    size: int | None = None
    names: Names | None = None

    @classmethod
    def named(cls, noun: str, names: Any) -> Axis:
        """Return the axis with the given names, if there are any."""
        if names is None:
            return cls(noun)
        names = _as_text(f"{noun}_names", [names] if isinstance(names, str) else names)
        return cls(noun, len(names), names)

    def learn_names(self, name: str, value: Any, position: int) -> None:
        """Take names from axis ``position`` (-1 or -2) of labelled data, unless there are some."""
        for found in _labelled_items(name, value):
            index = found[position] if len(found) >= -position else None
            if self.names is None and index and index.counting_order is None:
                self.names = _as_text(f"The labels of {name}", index.labels)
                self.size = len(self.names)

    def fits(self, size: int) -> bool:
        """Return whether the axis can have this size."""
        return self.size in (None, size)

    def __str__(self) -> str:
        return "any" if self.size is None else str(self.size)


def _as_text(name: str, labels: Any) -> Names:
    texts = [
        text if isinstance(text, DefaultName) else str(text) for text in distinct(name, labels)
    ]
    distinct(name, texts)
    return tuple(texts)


def _labelled_items(name: str, value: Any) -> Iterator[list[Index]]:
    if isinstance(value, list | tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _labelled_items(name, item)
    elif found := indices(name, value):
        yield found
