"""Pyomo's two modelling layers, environ and kernel, behind one small interface.

The two *flavours* have different classes for the same things, and a component of one vanishes
without an error on a model of the other. `Environ` and `Kernel` have the same members, so
code that calls ``flavour_of(block).variables(keys)`` is written once for both. `Environ` documents
them. A mapping whose one key is None stands for a scalar component.

The functions at the end look at the blocks above a component. A Disjunct is the block of
``pyomo.gdp`` for one alternative of an either-or, which a transformation rewrites with binaries.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import pyomo.core as pyo
from pyomo.core.kernel import block, constraint, expression, objective, suffix, variable
from pyomo.core.kernel.base import ICategorizedObject
from pyomo.gdp import Disjunct

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.components.cones import (
    KernelRotatedCone,
    KernelSecondOrderCone,
    KernelSemidefiniteCone,
    RotatedCone,
    SecondOrderCone,
    SemidefiniteCone,
)
from pyomo_mjls.components.finite import (
    IndexedFiniteConstraint,
    KernelFiniteConstraint,
    ScalarFiniteConstraint,
)
from pyomo_mjls.components.rows import EnvironRows, KernelRows
from pyomo_mjls.pyomo_internals import add_numbered_variables

Keys = Sequence[Any] | None
"""The indices of a component, or None for a scalar."""


class Environ:
    """Makes the components of a ``ConcreteModel``."""

    name = "pyomo.environ"
    home = "pyomo_mjls"
    """The module that has this package's components for this flavour."""
    block = pyo.Block
    objective = pyo.Objective
    rows = EnvironRows
    """The container for linear constraints that are stored as one sparse matrix."""
    cones: ClassVar[Mapping[Cone, type]] = {
        Cone.SECOND_ORDER: SecondOrderCone,
        Cone.ROTATED: RotatedCone,
        Cone.SEMIDEFINITE: SemidefiniteCone,
    }

    numbered_variables = staticmethod(add_numbered_variables)
    """Called with (block, name, count), it adds Vars indexed from 0 and returns them as a list."""

    @staticmethod
    def variables(keys: Keys) -> Any:
        """Return a new free Var with these indices."""
        return pyo.Var() if keys is None else pyo.Var(_index_set(keys))

    @staticmethod
    def expressions(entries: Mapping[Any, Any]) -> Any:
        """Return a new named Expression with these entries, which a user can edit later."""
        if None in entries:
            return pyo.Expression(expr=entries[None])
        return pyo.Expression(_index_set(entries), initialize=entries)

    @staticmethod
    def constraints(relations: Mapping[Any, Any]) -> Any:
        """Return a new Constraint with a member for each relation, whose right side is 0."""
        if None in relations:
            return ScalarFiniteConstraint(expr=relations[None])
        return IndexedFiniteConstraint(_index_set(relations), rule=relations)

    @staticmethod
    def restate(limit: Any, relation: Any) -> None:
        """Give an existing constraint another relation."""
        limit.set_value(relation)

    @staticmethod
    def parent(component: Any) -> Any:
        """Return what holds a component, or None if nothing does."""
        owner = component.parent_component()  # a member can outlive its deleted component
        return None if owner is None else owner.parent_block()

    @staticmethod
    def is_active(constraint: Any) -> bool:
        """Say whether a constraint is on a block, and active there."""
        return constraint.active and Environ.parent(constraint) is not None

    @staticmethod
    def is_new_component(value: Any) -> bool:
        """Say whether a value is a component that is on no block yet."""
        return isinstance(value, pyo.Component) and value.parent_block() is None

    @staticmethod
    def sets_value(component: Any, value: Any) -> bool:
        """Say whether assigning to a component's name sets its value, rather than replaces it."""
        return isinstance(component, pyo.Component) and not Environ.is_new_component(value)

    @staticmethod
    def include(block: Any, name: str, other: Any) -> None:
        """Make a solver that is given `block` read `other` too, by a reference called `name`.

        A solver that reaches `other` both ways reads it once. Inside a Disjunct this does nothing.
        """
        # A transformation would make the other block's constraints part of the Disjunct.
        if not is_in_disjunct(block):
            block.add_component(name, pyo.Reference(other))

    @staticmethod
    def objectives(model: Any) -> Iterable[Any]:
        """Return the active objectives of a model."""
        return model.component_data_objects(pyo.Objective, active=True)

    @staticmethod
    def duals() -> Any:
        """Return a new Suffix which, as ``model.dual``, makes a solver load the duals."""
        return pyo.Suffix(direction=pyo.Suffix.IMPORT)

    @staticmethod
    def load(model: Any, results: Any) -> None:
        """Load the solution in a solver's results into the model."""
        model.solutions.load_from(results)


class Kernel:
    """Makes the components of a ``pyomo.kernel`` block. The methods are those of `Environ`."""

    name = "pyomo.kernel"
    home = "pyomo_mjls.kernel"
    block = block.block
    objective = objective.objective
    rows = KernelRows
    cones: ClassVar[Mapping[Cone, type]] = {
        Cone.SECOND_ORDER: KernelSecondOrderCone,
        Cone.ROTATED: KernelRotatedCone,
        Cone.SEMIDEFINITE: KernelSemidefiniteCone,
    }

    @staticmethod
    def numbered_variables(holder: Any, name: str, count: int) -> list[Any]:
        members = [variable.variable() for _ in range(count)]
        setattr(holder, name, variable.variable_tuple(members))
        return members

    @staticmethod
    def variables(keys: Keys) -> Any:
        if keys is None:
            return variable.variable()
        return variable.variable_dict((key, variable.variable()) for key in keys)

    @staticmethod
    def expressions(entries: Mapping[Any, Any]) -> Any:
        if None in entries:
            return expression.expression(entries[None])
        return expression.expression_dict(
            (key, expression.expression(entry)) for key, entry in entries.items()
        )

    @staticmethod
    def constraints(relations: Mapping[Any, Any]) -> Any:
        if None in relations:
            return KernelFiniteConstraint(relations[None])
        return constraint.constraint_dict(
            (key, KernelFiniteConstraint(relation)) for key, relation in relations.items()
        )

    @staticmethod
    def restate(limit: Any, relation: Any) -> None:
        limit.expr = relation

    @staticmethod
    def parent(component: Any) -> Any:
        return component.parent

    @staticmethod
    def is_active(constraint: Any) -> bool:
        # Deactivating a kernel container leaves its members active, so ask each up to the block.
        for node in ancestry(constraint):
            if isinstance(node, block.IBlock):
                return True
            if not node.active:
                return False
        return False

    @staticmethod
    def is_new_component(value: Any) -> bool:
        return isinstance(value, ICategorizedObject) and value.parent is None

    @staticmethod
    def sets_value(component: Any, value: Any) -> bool:
        return value is component  # any other assignment replaces a kernel component

    @staticmethod
    def include(block: Any, name: str, other: Any) -> None:
        """Do nothing: a kernel component has one parent, and no references."""

    @staticmethod
    def objectives(model: Any) -> Iterable[Any]:
        return model.components(ctype=objective.IObjective, active=True)

    @staticmethod
    def duals() -> Any:
        return suffix.suffix(direction=suffix.suffix.IMPORT)

    @staticmethod
    def load(model: Any, results: Any) -> None:
        model.load_solution(results.solution(0))


Flavour = type[Environ] | type[Kernel]


def flavour_of(component: Any) -> Flavour:
    """Return the modelling layer of a component. It is `Environ` for anything not of the kernel."""
    return Kernel if isinstance(component, ICategorizedObject) else Environ


def ancestry(component: Any) -> Iterator[Any]:
    """Yield a component, and then each block or kernel container above it."""
    while component is not None:
        yield component
        component = flavour_of(component).parent(component)


def root_of(component: Any) -> Any:
    """Return the outermost block above a component: its model, unless it was taken off that."""
    return list(ancestry(component))[-1]


def replace_component(block: Any, name: str, component: Any) -> None:
    """Add a component to a block, in the place of any that has its name."""
    if hasattr(block, name):
        delattr(block, name)
    setattr(block, name, component)


def is_in_disjunct(block: Any) -> bool:
    """Say whether a block lies in a Disjunct."""
    return any(above.ctype is Disjunct for above in ancestry(block))


def is_transformed(block: Any) -> bool:
    """Say whether a block lies in a Disjunct whose constraints a transformation has replaced."""
    disjuncts = (above for above in ancestry(block) if above.ctype is Disjunct)
    return any(disjunct.transformation_block is not None for disjunct in disjuncts)


def mixed_flavours(what: str, found: Flavour) -> TypeError:
    """Return the error for an object of one layer in a model of the other, which would drop it."""
    expected = Kernel if found is Environ else Environ
    return TypeError(
        f"{what} belongs to {found.name}, but the model to {expected.name}, and the two cannot be "
        f"mixed. Take all components from {expected.name} and {expected.home}."
    )


def _index_set(keys: Collection[Any]) -> Any:
    """Return a Set of these keys, in order. Its ``dimen`` is None if their lengths differ."""
    lengths = {len(key) if isinstance(key, tuple) else 1 for key in keys}
    return pyo.Set(initialize=list(keys), dimen=lengths.pop() if len(lengths) == 1 else None)
