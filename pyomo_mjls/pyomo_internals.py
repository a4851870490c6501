"""Every use of Pyomo's private names, each behind a public one.

Pyomo offers no public way to do these things, or only one that is several times slower. When a
release of Pyomo breaks the package, the repair belongs here.

The functions create, read and write variables in bulk, and save state so that an interrupted change
can be undone. The classes are the bases of this package's solvers, cones, sparse constraints and
Blocks. Most serve both of Pyomo's modelling interfaces, ``pyomo.environ`` and ``pyomo.kernel``.

A variable is stale, in Pyomo's sense, if the latest solve gave it no value. Its ``_stale`` holds
the reading of a global counter at its last change, and it is stale once the counter has moved on.
"""

from __future__ import annotations

import copy
import functools
import inspect
import traceback
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

from pyomo.core import Block, Constraint, RangeSet, Reals, Transformation, Var
from pyomo.core.base.block import BlockData, IndexedBlock, ScalarBlock
from pyomo.core.base.constraint import ConstraintData, IndexedConstraint
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.kernel import conic
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.constraint import IConstraint, constraint_tuple
from pyomo.core.kernel.set_types import RealSet
from pyomo.core.staleflag import StaleFlagManager
from pyomo.gdp.disjunct import AutoLinkedBinaryVar
from pyomo.opt import OptSolver, Solution

from pyomo_mjls.support.interrupts import Undo, paused_collection, saved_attributes

KernelCone = conic._ConicBase
"""The base class of all cones in ``pyomo.kernel``."""


def kernel_ctype(value: Any) -> Any:
    """Return the component type of a kernel object, such as IBlock, or None for anything else."""
    return getattr(type(value), "_ctype", None)


def is_kernel_container(node: Any) -> bool:
    """Say whether a kernel object has children."""
    return node._is_container


def hand_over_comparisons(kind: type) -> None:
    """Let an object of this kind answer ``m.size >= object`` by its own reflected method.

    Pyomo's arithmetic does that for every type that it does not know. Its comparisons raise
    instead, and have no hook. So they are wrapped, and stay the same for all other types.
    """

    def deferring(compare: Any) -> Any:
        @functools.wraps(compare)
        def method(self: Any, other: Any) -> Any:
            return NotImplemented if isinstance(other, kind) else compare(self, other)

        return method

    for name in ("__le__", "__ge__", "__eq__", "__lt__", "__gt__"):
        setattr(NumericValue, name, deferring(getattr(NumericValue, name)))


def add_numbered_variables(block: Any, name: str, count: int) -> list[Any]:
    """Add a Var indexed from 0, twice as fast as dense construction, and return its members."""
    component = Var(RangeSet(0, count - 1), dense=False)
    block.add_component(name, component)
    component.construct()
    first = component[0]
    members = [first, *(VarData.copy(first) for _ in range(1, count))]
    for index, member in enumerate(members):
        member._index = index
    component._data.update(enumerate(members))
    return members


def restricted_positions(variables: Sequence[Any]) -> list[int]:
    """Return the positions of the variables that are fixed, bounded or not plainly real."""
    # An environ variable has a `_domain`, and a kernel variable has a `_domain_type`.
    return [
        position
        for position, v in enumerate(variables)
        if v._fixed
        or v._lb is not None
        or v._ub is not None
        or not (getattr(v, "_domain", None) is Reals or getattr(v, "_domain_type", None) is RealSet)
    ]


def load_values(pairs: Iterable[tuple[Any, float]]) -> None:
    """Load a solution into environ or kernel variables, at a fifth of the cost of set_value.

    As after any solve, all other variables become stale.
    """
    StaleFlagManager.mark_all_as_stale()
    fresh = StaleFlagManager.get_flag(0)  # the counter's present reading
    for variable, value in pairs:
        if isinstance(variable, AutoLinkedBinaryVar):  # it also sets a Disjunct's Boolean
            variable.set_value(value, skip_validation=True)
        variable._value = value
        variable._stale = fresh
    # As Pyomo does after a solve: the counter moves on when one of these variables next changes.
    StaleFlagManager.mark_all_as_stale(delayed=True)


def overwrite_values(pairs: Iterable[tuple[Any, Any]]) -> None:
    """Give variables values, without validation and without a change in whether they are stale."""
    for variable, value in pairs:
        variable._value = value


def saved_values(variables: Iterable[Any]) -> Undo:
    """Return a function that gives variables their present values and stale flags back."""
    saved = list(variables)
    saved += [v.get_associated_boolean() for v in saved if isinstance(v, AutoLinkedBinaryVar)]
    values = [variable._value for variable in saved]
    flags = [variable._stale for variable in saved]

    def restore() -> None:
        for variable, value, stale in zip(saved, values, flags, strict=True):
            variable._value = value
            variable._stale = stale

    return restore


def last_change(variables: Iterable[Any]) -> int:
    """Return the reading of the stale counter when any of these variables was last given a value.

    All values of one solve share a reading. A copy of a model does not keep the readings, but only
    which variables were stale.
    """
    # A kernel variable that was pickled in another process can be ahead of this process's counter.
    now = StaleFlagManager._current
    return max((v._stale for v in variables if v._stale <= now), default=0)


def saved_block(block: Any) -> Undo:
    """Return a function that gives a block its present attributes and components back.

    It also mends a block on which adding or deleting a component was interrupted half way.
    """
    restore_attributes = saved_attributes(block)
    if isinstance(block, IBlock):
        keys = [(child, child.storage_key) for child in block.children()]
    else:
        keys = [(child, None) for child in block.component_objects(descend_into=False)]

    def restore() -> None:
        restore_attributes()
        # A child that was deleted has lost its link to the block, as have its implicit index sets.
        for child, key in keys:
            if isinstance(block, IBlock):
                child._update_parent_and_storage_key(block, key)
            else:
                for owned in (child, *(getattr(child, "_anonymous_sets", None) or ())):
                    owned._parent = weakref.ref(block)

    return restore


def set_symbol_map(results: Any, symbols: Any) -> None:
    """Let ``model.solutions.load_from`` find the components that the results name."""
    results._smap = symbols


class LastingSolution(Solution):
    """A record of a solution that keeps its zeros, which Pyomo's JSON writer would delete."""

    def _repn_(self, option: Any) -> Any:
        return {name: copy.copy(field) for name, field in super()._repn_(option).items()}


class SolverPlugin(OptSolver):
    """A solver of Pyomo's legacy interface."""

    def declare(self, *capabilities: str) -> None:
        """Make ``has_capability`` true of these."""
        for capability in capabilities:
            self._capabilities[capability] = True

    def parsed_options(self, text: str) -> dict[str, Any]:
        """Return the options in a string such as "a=1 b=2"."""
        return self._options_string_to_dict(text)


def set_cone_members(cone: Any, heads: Sequence[str], members: Sequence[Any]) -> None:
    """Fill a kernel cone, whose own constructor would reject an environ Var.

    `heads` names the cone's leading members, such as ("r1", "r2") in ‖x‖² ≤ 2 r1 r2. The remaining
    members are its vector x.
    """
    slots = {f"_{head}": member for head, member in zip(heads, members, strict=False)}
    slots.update(_x=tuple(members[len(heads) :]), _body=None, _storage_key=None)
    for slot, content in slots.items():
        setattr(cone, slot, content)


class OpaqueConstraint(Constraint):
    """A scalar Constraint that has no expression and is its own only member.

    It is the base of the cones on an environ model, where Pyomo has no component for them.
    """

    def cells(self) -> dict[str, Any]:
        """Return what ``pprint`` shows, by heading."""
        raise NotImplementedError

    def construct(self, data: Any = None) -> None:
        self._constructed = True
        self._data[None] = self

    def index(self) -> None:
        return None

    # The inherited activate and deactivate call those of each member, which here is itself.
    def activate(self) -> None:
        self._active = True

    def deactivate(self) -> None:
        self._active = False

    def _pprint(self) -> tuple[Any, ...]:
        # Pyomo expects the attributes, the members, the headings, and what gives a member's cells.
        headers = [("Size", 1), ("Active", self.active)]
        cells = self.cells()
        return headers, [(None, self)], tuple(cells), lambda *_: list(cells.values())


class CustomConstraint(IndexedConstraint):
    """An indexed Constraint with its own class of members: ``class Name(..., member=...)``."""

    def __init_subclass__(cls, member: type[ConstraintData]) -> None:
        super().__init_subclass__()
        cls._ComponentDataClass = member


class NumberedRow(ConstraintData):
    """A member of a `LazyConstraint`."""

    __slots__ = ()

    @property
    def number(self) -> int:
        """The row's index in its container."""
        return self._index

    @property
    def own_expression(self) -> Any:
        """The expression that a user or a transformation has given the row, or None."""
        return self._expr


class NumberedKernelRow(IConstraint):
    """A member of a `LazyConstraintTuple`."""

    __slots__ = ("__weakref__", "_active", "_parent", "_storage_key")
    _ctype = IConstraint
    _linear_canonical_form = False

    def __init__(self, parent: Any, number: int) -> None:
        self._parent = weakref.ref(parent)
        self._storage_key = number
        self._active = True


class _Lazy:
    """A container that makes its members only when Pyomo first asks for them, through ``_data``.

    `made` holds them, and is None until then. This package's solvers read the rows as one matrix,
    so they need no Python object for each.
    """

    made: Any

    def _members(self) -> Any:
        """Make all members, in the kind of collection that Pyomo expects as ``_data``."""
        raise NotImplementedError

    @property
    def _data(self) -> Any:
        if self.made is None:
            with paused_collection():
                self.made = self._members()
        return self.made

    @_data.setter
    def _data(self, data: Any) -> None:
        self.made = data


class LazyConstraint(_Lazy, IndexedConstraint):
    """A Constraint indexed from 0, whose rows, of the class `Row`, are made on first use."""

    Row: ClassVar[type[NumberedRow]]

    def __init__(self, count: int) -> None:
        super().__init__(RangeSet(0, count - 1))
        self.made = None

    def construct(self, data: Any = None) -> None:
        self._constructed = True
        self.index_set().construct()

    def _members(self) -> dict[int, Any]:
        rows = {number: self.Row(component=self) for number in range(len(self.index_set()))}
        for number, row in rows.items():
            row._index = number
        return rows


class LazyConstraintTuple(_Lazy, constraint_tuple):
    """A kernel tuple of constraints, whose rows, of the class `Row`, are made on first use."""

    Row: ClassVar[type[NumberedKernelRow]]

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count
        self.made = None

    def _members(self) -> tuple[Any, ...]:
        return tuple(self.Row(self, number) for number in range(self._count))


class SummarisedBlockData(BlockData):
    """A block for which ``pprint`` shows the lines of ``summary()``, not its components."""

    def _pprint_blockdata_components(self, ostream: Any, *_: Any) -> None:
        ostream.write("".join(f"{line}\n" for line in self.summary()))


class WatchedBlockData(BlockData):
    """A block that calls ``before_reading()`` when asked for its active Vars or constraints.

    Solvers and writers ask in one of these ways. All but two old writers do so before they list the
    sub-blocks.
    """

    def collect_ctypes(self, *args: Any, **keywords: Any) -> Any:
        self.before_reading()
        return super().collect_ctypes(*args, **keywords)

    def component_map(self, ctype: Any = None, active: Any = None, sort: Any = False) -> Any:
        self._watch(ctype, active)
        return super().component_map(ctype, active, sort)

    def _component_data_itervalues(self, ctype: Any, active: Any, *others: Any) -> Any:
        self._watch(ctype, active)
        return super()._component_data_itervalues(ctype, active, *others)

    def _component_data_iteritems(self, ctype: Any, active: Any, *others: Any) -> Any:
        self._watch(ctype, active)
        return super()._component_data_iteritems(ctype, active, *others)

    def _watch(self, ctype: Any, active: Any) -> None:
        """Announce a reader who wants the active components of all types, or of one of the two."""
        ctypes = ctype if isinstance(ctype, list | tuple | set) else [ctype]
        if active and {None, Var, Constraint}.intersection(ctypes) and not _is_filing_results():
            # The reader may be iterating over this dict, which new components would change.
            object.__setattr__(self, "_ctypes", dict(self._ctypes))
            self.before_reading()


def _is_filing_results() -> bool:
    """Say whether ``model.solutions`` is the caller. It asks as solvers do, but reads no rows."""
    return _is_inside(ModelSolutions.store_to, ModelSolutions.add_solution)


def is_transforming() -> bool:
    """Say whether a transformation, such as "gdp.bigm", is the caller."""
    return _is_inside(Transformation.apply_to, Transformation.create_using)


def _is_inside(*functions: Any) -> bool:
    """Say whether this thread is in a call of one of these functions."""
    codes = [function.__code__ for function in functions]
    return any(frame.f_code in codes for frame, _ in traceback.walk_stack(inspect.currentframe()))


class CustomBlock(Block):
    """A Block, scalar or indexed, whose subclass defines the class of its members and builds them.

    Pyomo needs three classes for a component, which `derive_classes` makes: `Data` for a member,
    `Scalar` for a component that is its own only member, and `Indexed`. Calling the subclass itself
    then gives a `Scalar` or an `Indexed`, as with Pyomo's own components.
    """

    Data: ClassVar[Any]
    Scalar: ClassVar[type]
    Indexed: ClassVar[type]

    @classmethod
    def derive_classes(cls, *bases: type) -> None:
        """Make the class of members from these bases, and the scalar and the indexed class."""

        def nested(role: str, *bases: type, **members: Any) -> type:
            """Return a new class, which is to be the attribute ``role`` of ``cls``."""
            # Pickle finds each class by its qualified name.
            members.update(__module__=cls.__module__, __qualname__=f"{cls.__name__}.{role}")
            return type(f"{role}{cls.__name__}", bases, members)

        def scalar_init(self: Any, *index_sets: Any, **keywords: Any) -> None:
            """Set up a component that is its own only member, under the index None."""
            BlockData.__init__(self, component=self)
            cls.__init__(self, *index_sets, **keywords)
            self._data[None] = self
            self._index = None

        cls.Data = cls._ComponentDataClass = nested("Data", *bases)
        cls.Scalar = nested("Scalar", cls.Data, cls, ScalarBlock, __init__=scalar_init)
        cls.Indexed = nested("Indexed", cls, IndexedBlock)

    def __new__(cls, *index_sets: Any, **_: Any) -> Any:
        if "Data" not in vars(cls):  # cls is already the scalar or the indexed class
            return object.__new__(cls)
        scalar = not index_sets or index_sets[0] is UnindexedComponent_set
        return object.__new__(cls.Scalar if scalar else cls.Indexed)

    def build_member(self, index: Any) -> Any:
        """Make the member for an index by `add_member` and return it, or return None to skip it."""
        raise NotImplementedError

    def add_member(self, index: Any) -> Any:
        """Return a new, empty member."""
        return self._setitem_when_not_present(index)

    def enter_kernel_model(self) -> None:
        """React to being put into a ``pyomo.kernel`` container, which cannot hold this Block."""
        raise NotImplementedError

    def _getitem_when_not_present(self, index: Any) -> Any:
        return self.build_member(index)

    # A kernel container reads `parent` of what it is given, and then calls the method below.
    parent = None

    def _update_parent_and_storage_key(self, *_: Any) -> None:
        self.enter_kernel_model()
