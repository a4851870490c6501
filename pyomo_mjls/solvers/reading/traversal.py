"""Finding the active objectives and constraints of a model: the first step of `translate`.

A model is built from ``pyomo.environ`` or from ``pyomo.kernel``. Both kinds are walked here, since
Pyomo's own iterators would create an object for every row of a `SparseRows` (a container that keeps
its constraints as one matrix), and would ignore components that they were not asked for. Here an
active component of an unknown kind is an error.

An `ExpandedBlock`, such as a policy or a specification, generates ("expands into") constraints of
its own, and declares `SolverNotes` on them. The notes can add the rows of blocks elsewhere, and
leave out sub-blocks that nothing needs. Pyomo's components cannot all be hashed, so the collections
here are keyed by ``id``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, Component
from pyomo.core.kernel import conic
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.expression import IExpression
from pyomo.core.kernel.objective import IObjective
from pyomo.core.kernel.parameter import IParameter
from pyomo.core.kernel.suffix import ISuffix
from pyomo.core.kernel.variable import IVariable

from pyomo_mjls.backends.cones import Cone, matrix_order
from pyomo_mjls.pyomo_internals import (
    KernelCone,
    is_kernel_container,
    kernel_ctype,
    overwrite_values,
    saved_values,
)
from pyomo_mjls.solvers.blocks import ExpandedBlock, Hint, SolverNotes, active_blocks
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.reading.sparse_rows import SparseRows
from pyomo_mjls.support.interrupts import Result, all_or_nothing

_PASSIVE_KERNEL_TYPES = (IVariable, IParameter, IExpression, ISuffix)


@dataclass
class Contents:
    """The active objectives and constraints of a model, each once and in the model's order.

    Attributes
    ----------
    expanded
        The ids of the constraints into which specifications were expanded, and of the blocks that
        hold them. A solution is checked against those by recomputing the specification.
    skipped
        The ids of the sub-blocks that the walk leaves out, since their rows can always be met. They
        are read only if some block lists them among its `SolverNotes.definitions`.
    variables
        The variables of which some block needs a value, even if they are in no row.
    caveats, hints
        Reasons why no result can be trusted, and what to try if the model is infeasible.
    has_chain
        Whether some block has a long sequence of cones, each tied to the next.
    needs_presolve
        Whether some block has many simple rows, which HiGHS's presolve removes.
    """

    objectives: dict[int, Any] = field(default_factory=dict)
    constraints: dict[int, Any] = field(default_factory=dict)
    expanded: set[int] = field(default_factory=set)
    skipped: set[int] = field(default_factory=set)
    variables: dict[int, Any] = field(default_factory=dict)
    caveats: list[str] = field(default_factory=list)
    hints: list[Hint] = field(default_factory=list)
    has_chain: bool = False
    needs_presolve: bool = False

    def add_notes(self, block: Any, notes: SolverNotes) -> None:
        """Take in what a block declares about its rows."""
        self.variables.update((id(variable), variable) for variable in notes.variables)
        # The definitions are blocks whose rows give this block's variables their meaning. Its own
        # cones count as expanded only if it has levels: Vars that the cones tie to a worst case.
        for part in (*notes.definitions, notes.cones if notes.levels else None):
            if part is not None and id(part) not in self.expanded:
                inside = Contents()
                _visit(part, inside)
                self.expanded |= {id(part), *inside.constraints}
                # The block's own cones are read only if the walk found them active. Definitions
                # are read wherever they are.
                if part is not notes.cones:
                    self.constraints.update(inside.constraints)
        self.has_chain |= notes.is_chain
        self.needs_presolve |= notes.needs_presolve
        if notes.caveat:
            self.caveats.append(f"'{block.name}' cannot be trusted, as {notes.caveat}")
        if notes.hint:
            self.hints.append(notes.hint)


def is_kernel(model: Any) -> bool:
    """Return whether the model is built from ``pyomo.kernel``."""
    return isinstance(model, IBlock)


def active_contents(model: Any, *, deferred: bool = True) -> Contents:
    """Collect what is to be solved, and refuse any active component that is not understood.

    `deferred` says whether to build and read the cones that blocks build only on demand.
    """
    if not isinstance(model, IBlock | BlockData):
        raise TypeError(f"Expected a Pyomo model or a single Block, found {type(model).__name__}.")
    if not is_kernel(model) and not model.parent_component().is_constructed():
        raise UnsupportedModelError(
            f"'{model.name}' is not constructed. Pass the result of create_instance()."
        )
    if not model.active:
        raise UnsupportedModelError(f"'{model.name}' is deactivated. Activate it to solve it.")
    # Bring all rows up to date with the Params before any notes are read, since refreshing one
    # block may change the sub-blocks of another.
    for block in _expanded_blocks(model):
        block.refresh()
    for block in _expanded_blocks(model) if deferred else ():
        block.build_deferred()
    declared = _declared_notes(model)
    if not deferred:
        declared = [(block, notes.without_deferred()) for block, notes in declared]
    contents = Contents(skipped={id(part) for _, notes in declared for part in notes.on_demand})
    _visit(model, contents)
    for block, notes in declared:
        contents.add_notes(block, notes)
    return contents


def _declared_notes(model: Any) -> list[tuple[Any, SolverNotes]]:
    """Pair the active blocks, and those that they depend on, with their notes."""
    declared = {id(block): (block, block.solver_notes()) for block in _expanded_blocks(model)}
    for _, notes in list(declared.values()):
        other = notes.depends_on
        if other is not None and id(other) not in declared:
            declared[id(other)] = other, other.solver_notes()
    return list(declared.values())


def _expanded_blocks(model: Any) -> list[Any]:
    """Return the active blocks that generate their own constraints."""
    return [block for block in active_blocks(model) if isinstance(block, ExpandedBlock)]


def _visit(block: Any, contents: Contents) -> None:
    """Collect what is active in a block, whether or not the block itself is."""
    if is_kernel(block):
        for child in block.children():
            _visit_kernel(child, contents)
    else:
        _visit_environ(block, contents)


def _visit_environ(block: Any, contents: Contents) -> None:
    """Collect what is active in a ``pyomo.environ`` block and in its active sub-blocks."""
    for name, attribute in vars(block).items():
        # An environ block takes a kernel object as a plain attribute, and not as a component.
        is_kernel_object = kernel_ctype(attribute) in (IBlock, IConstraint, IObjective)
        if is_kernel_object and not isinstance(attribute, Component) and attribute.parent is None:
            raise UnsupportedModelError(
                f"'{name}' on '{block.name}' comes from pyomo.kernel, so Pyomo would ignore it in "
                "this model. Build it from pyomo.environ."
            )
    # Asking Pyomo for the active components would make a block build its deferred cones.
    for component in filter(attrgetter("active"), block.component_objects(descend_into=False)):
        if isinstance(component, SparseRows):
            contents.constraints[id(component)] = component
        elif component.ctype.__name__ == "DerivativeVar":
            # Discretisation turns it into a Var. Until then nothing ties it to its state.
            raise _not_understood(component, "DerivativeVar")
        elif isinstance(component, ActiveComponent) and component.ctype is not Suffix:
            for member in component.values() if hasattr(component, "values") else [component]:
                if not member.active or id(member) in contents.skipped:
                    continue
                if component.ctype is Constraint:
                    contents.constraints[id(member)] = member
                elif component.ctype is Objective:
                    contents.objectives[id(member)] = member
                elif component.ctype is Block:
                    _visit_environ(member, contents)
                else:
                    raise _not_understood(member, component.ctype.__name__)


def _visit_kernel(node: Any, contents: Contents) -> None:
    """Collect a ``pyomo.kernel`` object if it is active, or what is active inside it."""
    if not node.active or node.ctype in _PASSIVE_KERNEL_TYPES or id(node) in contents.skipped:
        return
    if isinstance(node, SparseRows | IConstraint):
        contents.constraints[id(node)] = node
    elif isinstance(node, IObjective):
        contents.objectives[id(node)] = node
    elif is_kernel_container(node):
        for child in node.children():
            _visit_kernel(child, contents)
    else:
        raise _not_understood(node, type(node).__name__)


def _not_understood(component: Any, kind: str) -> UnsupportedModelError:
    """Return the error for an active component that has no conic form."""
    return UnsupportedModelError(
        f"'{component.name}' is an active {kind}; expected only linear and convex quadratic "
        "constraints, and second-order and semidefinite cones. Transform or deactivate it."
    )


def cone_of(constraint: Any) -> tuple[Cone, tuple[Any, ...]] | None:
    """Return the kind and the members of a ``pyomo.kernel.conic`` cone, or else None."""
    if not isinstance(constraint, KernelCone):
        return None
    if isinstance(constraint, conic.quadratic):
        return Cone.SECOND_ORDER, (constraint.r, *constraint.x)
    if isinstance(constraint, conic.rotated_quadratic):
        return Cone.ROTATED, (constraint.r1, constraint.r2, *constraint.x)
    if not isinstance(constraint, conic.svec_psdcone):
        raise _not_understood(constraint, f"{type(constraint).__name__} cone")
    order = matrix_order(len(constraint.x))
    if not order or order * (order + 1) // 2 != len(constraint.x):
        raise UnsupportedModelError(
            f"'{constraint.name}' has {len(constraint.x)} members; expected n(n+1)/2 for a matrix "
            "of order n. Give the upper triangle by rows."
        )
    return Cone.SEMIDEFINITE, constraint.x


def at_trial_values(pairs: Iterable[tuple[Any, float]], compute: Callable[[], Result]) -> Result:
    """Return ``compute()``, called while each variable in `pairs` has the value paired with it.

    The variables get their old values back afterwards, also after an error or Ctrl-C.
    """
    trial = list(pairs)
    restore = saved_values(variable for variable, _ in trial)

    def attempt() -> Result:
        overwrite_values(trial)
        result = compute()
        restore()
        return result

    return all_or_nothing(attempt, restore)


def import_suffixes(model: Any) -> dict[str, Any]:
    """Return the active suffixes of the block itself that receive values from a solver."""
    if is_kernel(model):
        suffixes = model.components(ctype=ISuffix, active=True, descend_into=False)
        return {suffix.storage_key: suffix for suffix in suffixes if suffix.import_enabled()}
    suffixes = model.component_objects(Suffix, active=True, descend_into=False)
    return {suffix.local_name: suffix for suffix in suffixes if suffix.import_enabled()}
