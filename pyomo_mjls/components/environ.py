"""Turning a `Part` into a Pyomo component, scalar or indexed."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData, IndexedBlock, ScalarBlock
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.initializer import Initializer
from pyomo.core.pyomoobject import PyomoObject

from pyomo_mjls.components.flavours import Environ, flavour_of, mixed_flavours
from pyomo_mjls.components.part import Part, errors_named
from pyomo_mjls.problem.reading.entries import is_indexed_component


class _Summarised(BlockData):
    """A block that prints a summary in the place of its thousands of rows."""

    def _pprint_blockdata_components(self, ostream: Any, *_: Any) -> None:
        ostream.write("".join(f"{line}\n" for line in self._summary()))

    def display(self, filename: Any = None, ostream: Any = None, prefix: str = "") -> None:
        """Print the summary."""
        _display([self], filename, ostream, prefix)


class Component(Block):
    """A Block whose members are parts of one kind: ``class Name(Component, part=...)``.

    Index sets come first. Each keyword is a value for all members, a rule, or for an indexed
    component a mapping from the index. A rule may return ``Constraint.Skip`` to leave a member out.
    """

    Data: ClassVar[Any]
    Scalar: ClassVar[type]
    Indexed: ClassVar[type]

    def __init_subclass__(cls, part: type[Part] | None = None) -> None:
        super().__init_subclass__()
        if part is None:
            return

        def nested(role: str, *bases: type, **members: Any) -> type:
            # Pickle finds each class by its qualified name.
            members.update(__module__=cls.__module__, __qualname__=f"{cls.__name__}.{role}")
            return type(f"{role}{cls.__name__}", bases, members)

        def scalar_init(self: Any, *index_sets: Any, **keywords: Any) -> None:
            BlockData.__init__(self, component=self)
            cls.__init__(self, *index_sets, **keywords)  # type: ignore[misc]
            self._data[None], self._index = self, None

        cls.Data = cls._ComponentDataClass = nested("Data", part, _Summarised)
        cls.Scalar = nested("Scalar", cls.Data, cls, ScalarBlock, __init__=scalar_init)
        cls.Indexed = nested("Indexed", cls, IndexedBlock)

    def __new__(cls, *index_sets: Any, **_: Any) -> Any:
        if "Data" not in vars(cls):
            return object.__new__(cls)
        scalar = not index_sets or index_sets[0] is UnindexedComponent_set
        return object.__new__(cls.Scalar if scalar else cls.Indexed)

    def __init__(self, index_sets: tuple[Any, ...], doc: str | None, /, **keywords: Any) -> None:
        Block.__init__(self, *index_sets, doc=doc)
        self._keywords: dict[str, Any] | None = keywords

    def construct(self, data: Any = None) -> None:
        """Build every member. If one fails, the component is taken off its model."""
        if self._constructed:
            return
        try:
            super().construct(data)
        except Exception:
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise
        # Rules are often lambdas, which would make the model impossible to pickle.
        self._keywords = None

    def _getitem_when_not_present(self, index: Any) -> Any:
        if self._keywords is None:
            raise KeyError(f"{self.name} has no member {index!r}.")
        with errors_named(self.name if index is None else f"{self.name}[{index!r}]"):
            keywords = {name: self._keyword(name, index) for name in self._keywords}
            if any(value is Constraint.Skip for value in keywords.values()) and self.is_indexed():
                return None
            member = self._setitem_when_not_present(index)
            with PauseGC():
                member._build(**keywords)
        return member

    def _keyword(self, name: str, index: Any) -> Any:
        given = (self._keywords or {})[name]
        if callable(given) and not isinstance(given, PyomoObject) and flavour_of(given) is Environ:
            return Initializer(given)(self.parent_block(), index)
        is_list = isinstance(given, list | tuple | np.ndarray) and getattr(given, "ndim", 1) == 1
        if is_list and self.is_indexed() and name in self.Data._single_valued:
            if len(given) != len(self.index_set()):
                raise ValueError(
                    f"{name} must list a value for each of the {len(self.index_set())} members, in "
                    f"order, but has {len(given)}. Otherwise give a dict by index or a rule."
                )
            return given[list(self.index_set()).index(index)]
        is_series = hasattr(given, "iloc") and given.ndim == 1
        is_mapping = is_series or isinstance(given, Mapping) or is_indexed_component(given)
        if not (self.is_indexed() and is_mapping and flavour_of(given) is Environ):
            return given
        try:
            return given[index]
        except KeyError:
            raise ValueError(
                f"{name} is a mapping, so it must have an entry for each index, but it has none "
                f"for {index!r}. To give all members the whole of it, return it from a rule."
            ) from None

    def display(self, filename: Any = None, ostream: Any = None, prefix: str = "") -> None:
        """Print the summary of each member."""
        _display(list(self.values()), filename, ostream, prefix)

    # A kernel container asks for these two as it takes a component in.
    parent = None

    def _update_parent_and_storage_key(self, *_: Any) -> None:
        raise mixed_flavours(type(self).__qualname__.split(".")[0], Environ)


def _display(members: list[Any], filename: Any, ostream: Any, prefix: str) -> None:
    text = "".join(
        f"{prefix}Block {member.name}\n"
        + "".join(f"{prefix}    {line}\n" for line in member._summary())
        for member in members
    )
    if filename is None:
        (ostream or sys.stdout).write(text)
    else:
        with open(filename, "w", encoding="utf-8") as file:
            file.write(text)
