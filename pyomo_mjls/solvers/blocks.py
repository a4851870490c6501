"""What a block can tell the solvers, beyond the rows that it holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Level:
    """A Var that a block's cones keep above a worst case (`sign` 1), below it (-1) or at it (0)."""

    variable: Any
    sign: int


@dataclass(frozen=True, eq=False)
class Notes:
    """What a block declares about its rows.

    Attributes
    ----------
    definitions
        Blocks elsewhere, active or not, whose rows give this block's variables their meaning.
    cones, levels
        The sub-block that states a specification, and the Vars through which the rest of the model
        bounds it. If the levels are free to give way, the cones exclude no policy.
    caveat
        A reason why the coefficients are too inexact to prove anything.
    hint
        A sentence on what to try if the model is infeasible.
    """

    definitions: tuple[Any, ...] = ()
    cones: Any = None
    levels: tuple[Level, ...] = ()
    caveat: str | None = None
    hint: str | None = None


@dataclass(frozen=True, eq=False)
class Recomputed:
    """One inequality of a block, recomputed from the gains and not from the cones' variables.

    Attributes
    ----------
    label
        The block's name, and which of its inequalities this is.
    certified, attained
        By how much the bound is passed at most, and at least, relative to the inequality's own
        data. Negative if it holds with room to spare. `certified` is infinite where a certificate
        would cost as much as the solve: the cones' own residuals must then stand in for it.
    levels
        Values of the block's levels that are certified for these gains, if there are any.
    """

    label: str
    certified: float
    attained: float
    levels: tuple[tuple[Any, float], ...] = ()


class ExpandedBlock:
    """Base of the blocks whose rows were expanded from a statement that they can check."""

    def solver_notes(self) -> Notes:
        """Return what a solver must know."""
        return Notes()

    def refresh(self) -> None:
        """Bring the rows up to date with Params and fixed Vars, before they are read."""

    def recompute(self, shared: dict[Any, Any]) -> list[Recomputed]:
        """Check the statement at the present values of the variables.

        `shared` starts empty for each point, and lets blocks reuse each other's work on it.
        """
        return []
