"""Turning a `Part` into a component of ``pyomo.environ``, scalar or indexed.

A part is the content of one block: a policy, a specification or a matrix inequality, which its
``build`` makes from keywords. `Component` adds what users expect of a Pyomo component: index sets,
rules, construction when it joins a model, and ``display``. The public classes derive from it.

Pyomo's ``declare_custom_block`` would build the members by a default rule, which a user's ``rule=``
replaces. So the base is `CustomBlock`, which calls `build_member` for each index.
"""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint
from pyomo.core.base.initializer import Initializer
from pyomo.core.pyomoobject import PyomoObject

from pyomo_mjls.components.flavours import Environ, flavour_of, mixed_flavours
from pyomo_mjls.components.part import Part, errors_named, refuse_assignment
from pyomo_mjls.problem.reading.entries import is_indexed_component
from pyomo_mjls.pyomo_internals import CustomBlock, SummarisedBlockData, WatchedBlockData
from pyomo_mjls.support.interrupts import paused_collection


class _Summarised(SummarisedBlockData):
    """A block that shows a summary in the place of its thousands of rows."""

    def display(self, filename: Any = None, ostream: Any = None, prefix: str = "") -> None:
        """Print the summary."""
        _write_summaries([self], filename, ostream, prefix)


class Component(CustomBlock):
    """A Block whose members are parts of one class: ``class Name(Component, part=...)``.

    For a `SpecificationPart`, ``kind=`` names the class of specification as well.

    Index sets come first. Each keyword is a value for all members, or a rule. For an indexed
    component it may also be a mapping from the index or, if the keyword never takes a list itself,
    a list with one value for each member. There, ``Constraint.Skip`` leaves a member out.
    """

    def __init_subclass__(cls, part: type[Part] | None = None, kind: type | None = None) -> None:
        """Derive `Data`, the class of the members, and give it the keywords of ``__init__``."""
        super().__init_subclass__()
        if part is not None:
            # This makes cls.Data from these bases, and from it cls.Scalar, a component that is
            # its own only member. It also makes cls.Indexed. Calling cls gives one of those two.
            cls.derive_classes(part, _Summarised, WatchedBlockData)
            cls.Data.kind = kind
            parameters = inspect.signature(cls.__init__).parameters.values()
            names = frozenset(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)
            cls.Data.keywords = names - {"doc"}

    def __setattr__(self, name: str, value: Any) -> None:
        # Keywords are read only once, so assigning to one must not pass in silence. A scalar
        # component is a `Part`, which makes this check itself.
        if name in self.Data.keywords and self.is_indexed():
            refuse_assignment(self, name, value)
        super().__setattr__(name, value)

    def __init__(self, index_sets: tuple[Any, ...], doc: str | None, /, **keywords: Any) -> None:
        Block.__init__(self, *index_sets, doc=doc)
        self._keywords: dict[str, Any] | None = keywords

    def construct(self, data: Any = None) -> None:
        """Build every member. After an error or Ctrl-C, the component is taken off its model."""
        try:
            if not self.is_constructed():
                super().construct(data)
                # Rules are often lambdas, which would make the model impossible to pickle.
                self._keywords = None
        except BaseException:
            if self.parent_block() is not None:
                self.parent_block().del_component(self)
            raise

    def build_member(self, index: Any) -> Any:
        """Build and return the member for an index (None if scalar), or None if it is skipped."""
        if self._keywords is None:  # construction is over, so this is a look-up of a bad index
            raise KeyError(f"{self.name} has no member {index!r}.")
        with errors_named(self.name if index is None else f"{self.name}[{index!r}]"):
            keywords = {
                name: self._member_value(name, given, index)
                for name, given in self._keywords.items()
            }
            if any(value is Constraint.Skip for value in keywords.values()) and self.is_indexed():
                return None
            member = self.add_member(index)
            with paused_collection():  # the garbage collector would slow the making of many objects
                member.build(**keywords)
        return member

    def _member_value(self, name: str, given: Any, index: Any) -> Any:
        """Return the value of a keyword for one member, from what the user gave for all of them.

        That is a rule, a list in the order of the index set, a mapping from the index, or else the
        value itself. A list counts as one value if the keyword can take a list.
        """
        # Pyomo's own objects are callable too, but are values. So is any kernel object, which is
        # passed on for the part to refuse. `flavour_of` gives Environ for all else, such as a
        # plain function or dict, so the two tests of it below mean "not a kernel object".
        if callable(given) and not isinstance(given, PyomoObject) and flavour_of(given) is Environ:
            return Initializer(given)(self.parent_block(), index)
        is_list = isinstance(given, list | tuple | np.ndarray) and getattr(given, "ndim", 1) == 1
        if is_list and self.is_indexed() and self.Data.is_single_valued(name):
            if len(given) != len(self.index_set()):
                raise ValueError(
                    f"{name} must list a value for each of the {len(self.index_set())} members, in "
                    f"order, but has {len(given)}. Otherwise give a dict by index or a rule."
                )
            return given[list(self.index_set()).index(index)]
        is_series = hasattr(given, "iloc") and given.ndim == 1  # pandas, without importing it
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
        _write_summaries(list(self.values()), filename, ostream, prefix)

    def enter_kernel_model(self) -> None:
        """Raise. `CustomBlock` calls this when the component is put on a ``pyomo.kernel`` block."""
        # The class is a nested one, such as AffinePolicy.Scalar. Users know the outer name.
        raise mixed_flavours(type(self).__qualname__.split(".")[0], Environ)


def _write_summaries(members: list[Any], filename: Any, ostream: Any, prefix: str) -> None:
    """Write each member's name and summary, with the arguments of Pyomo's ``Block.display``."""
    text = "".join(
        f"{prefix}Block {member.name}\n"
        + "".join(f"{prefix}    {line}\n" for line in member.summary())
        for member in members
    )
    if filename is None:
        print(text, end="", file=ostream)
    else:
        with open(filename, "w", encoding="utf-8") as file:
            file.write(text)
