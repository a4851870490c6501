"""The interface through which this package's Blocks speak to the solvers.

A specification, such as a bound on a worst-case cost, is a Block that expands its statement into
conic constraints, or *cones*, on the gains of a policy. The cones bound the worst case by a Var,
its *level*, and an ordinary constraint compares the level with the user's bound. The solvers know
no control theory, so such a block derives from `ExpandedBlock`. It declares `SolverNotes` on how
its constraints' rows are to be read, and checks a solver's point by recomputing its statement from
the gains alone. Each result is a `RecomputedInequality`.

The functions at the end find the blocks that apply in a model, also inside Disjuncts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core import Block
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock
from pyomo.gdp import Disjunct

Hint = Callable[[], str]
"""Gives some sentences on an infeasible model, or "". They may take a while to work out."""


def distinct_hints(hints: Iterable[Hint | None]) -> list[str]:
    """Return what some hints say, without repeats."""
    return list(filter(None, dict.fromkeys(hint() for hint in hints if hint)))


@dataclass(frozen=True, eq=False)
class Level:
    """A Var that a block's cones tie to a worst case.

    They state worst case ≤ variable if `sign` is 1, worst case ≥ variable if it is -1, and equality
    if it is 0.
    """

    variable: Any
    sign: int


@dataclass(frozen=True, eq=False)
class SolverNotes:
    """What a block declares about its rows.

    Attributes
    ----------
    definitions
        Blocks elsewhere, active or not, whose rows give this block's variables their meaning.
    on_demand
        Sub-blocks whose rows can always be met. They are left out of the problem unless some block
        names them in its `definitions`.
    variables
        The variables that the block needs a value of, even if no row reads them.
    depends_on
        A block elsewhere, active or not, whose own notes apply too.
    cones, levels
        The sub-block that states a specification, and the Vars through which the rest of the model
        bounds it. For any policy, some values of the levels satisfy the cones.
    caveat
        A reason why the coefficients are too inexact to prove anything.
    hint
        Says what to try if the model is infeasible.
    is_chain
        Whether its cones follow each other in a long chain, along which SCS converges slowly.
    needs_presolve
        Whether it has many simple rows, which HiGHS's presolve removes and Clarabel would keep.
    deferred
        If the block builds its cones only for a reader that needs them: the sub-blocks that other
        readers leave out.
    """

    definitions: tuple[Any, ...] = ()
    cones: Any = None
    levels: tuple[Level, ...] = ()
    caveat: str | None = None
    hint: Hint | None = None
    is_chain: bool = False
    needs_presolve: bool = False
    on_demand: tuple[Any, ...] = ()
    variables: tuple[Any, ...] = ()
    depends_on: ExpandedBlock | None = None
    deferred: tuple[Any, ...] = ()

    def without_deferred(self) -> SolverNotes:
        """Return the notes for a reader that leaves out the `deferred` sub-blocks."""
        if not self.deferred:
            return self
        return SolverNotes(
            caveat=self.caveat,
            hint=self.hint,
            on_demand=self.deferred,
            variables=self.variables,
            depends_on=self.depends_on,
        )


@dataclass(frozen=True, eq=False)
class RecomputedInequality:
    """One inequality of a block, recomputed from the gains and not from the cones' variables.

    Attributes
    ----------
    label
        The block's name, and which of its inequalities this is.
    certified, attained
        An upper and a lower bound on the relative violation, which is (worst case - bound) / size
        for an upper bound, and is negative if the inequality holds strictly. The first is proved
        by a certificate, and the second is reached by a disturbance that was found. `certified` is
        infinite where a certificate would cost as much as the solve: the cones' own residuals must
        then stand in for it.
    levels
        Pairs of a level and a value for it that is certified for these gains, if there are any.
    size
        The magnitude of the inequality's own data, to which the violation is relative.
    limit
        If the inequality limits one entry of a signal, such as an input: its level, with the sign 1
        for an upper limit and -1 for a lower.
    """

    label: str
    certified: float
    attained: float
    levels: tuple[tuple[Any, float], ...] = ()
    size: float = 1.0
    limit: Level | None = None


class ExpandedBlock:
    """Base of the blocks whose rows were expanded from a statement that they can check."""

    def solver_notes(self) -> SolverNotes:
        """Return what a solver must know."""
        return SolverNotes()

    def refresh(self) -> None:
        """Bring the rows up to date with Params and fixed Vars, before they are read."""

    def build_deferred(self) -> None:
        """Build any cones that have waited for a reader."""

    def recompute(
        self, shared: dict[Any, Any], *, thorough: bool = False
    ) -> list[RecomputedInequality]:
        """Check the statement at the present values of the variables.

        `shared` starts empty for each point, and lets blocks reuse each other's work on it.
        If `thorough`, certificates are found whatever they cost.
        """
        return []

    def tangent_levels(self) -> list[tuple[Level, float]]:
        """Return the levels that the cones bound through a tangent, each with a rough size.

        The tangent stands for a concave term. It is safe anywhere, and exact where it touches.
        """
        return []

    def move_tangents(self, shared: dict[Any, Any]) -> None:
        """Make those tangents touch at the present values. Only the block itself changes."""

    def guess_tangents(self, multiple: float) -> None:
        """Make them touch at a multiple of the first guess."""


class IncompleteModelError(ValueError):
    """A model lacks what a check needs: the values of a solve, or a specification's policy."""


def failure_of_check(error: Exception) -> str:
    """Describe an error in a check, other than `IncompleteModelError`.

    Such an error is reported and not raised. It leaves the statement unproven.
    """
    return f"The check stopped with {type(error).__name__}: {error}"


def active_blocks(model: Any) -> list[Any]:
    """Return a kernel or environ model and its active blocks, in the order of declaration."""
    if isinstance(model, IBlock):
        return [model, *model.components(ctype=IBlock, active=True)]
    if not isinstance(model, BlockData):
        raise TypeError(f"model must be a Pyomo model or block, but is a {type(model).__name__}.")
    return list(model.block_data_objects(active=True, descend_into=True))


def blocks_in_force(model: Any) -> Iterator[Any]:
    """Yield the active blocks, and those of each Disjunct that present values do not rule out."""
    for block in active_blocks(model):
        yield block
        if isinstance(block, BlockData):
            yield from _in_chosen_disjuncts(block)


def is_switched_on(block: Any) -> bool:
    """Say whether a block is active, or is a Disjunct that present values do not rule out."""
    if block.ctype is not Disjunct:
        return block.active
    # A transformation deactivates each Disjunct, so only the indicators tell which are in force.
    # One that is inactive without having been transformed was switched off by the user.
    is_candidate = block.active or block.transformation_block is not None
    indicator = block.binary_indicator_var.value
    return is_candidate and (indicator is None or indicator > 0.5)


def _in_chosen_disjuncts(block: Any) -> Iterator[Any]:
    """Yield the blocks in force inside those of a block's own Disjuncts that are switched on."""
    for disjunct in block.component_data_objects(Disjunct, descend_into=False):
        if is_switched_on(disjunct):
            yield from _in_chosen_disjuncts(disjunct)
            for child in disjunct.component_data_objects(Block, descend_into=False):
                yield from blocks_in_force(child) if child.active else ()
