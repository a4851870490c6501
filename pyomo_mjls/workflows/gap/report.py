"""The two sides of the optimum over all policies, as `optimality_gap` and `refine` return them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_mjls.support.table import Table

_REASONS = {
    "gap": "the gap is as small as was asked",
    "time limit": "the time limit leaves no room for another round",
    "no gain": "more cells gain no more",
    "too large": "more cells would pass the policy's max_size",
    "infeasible": "no policy of any kind meets the specifications",
    "unbounded": "the objective improves without limit",
    "interrupted": "it was interrupted",
}


@dataclass(frozen=True, eq=False, repr=False)
class Gap:
    """How far a design may be from the best of all policies.

    Attributes
    ----------
    design : float
        The model's objective. If `refine` found no design it is ∞, or -∞ when maximising.
    bound : float
        A value of that objective which no causal policy, affine or not, can beat while it meets the
        specifications. When minimising it is -∞ if nothing was proved, and ∞ if no policy is
        feasible. When maximising the signs are reversed.
    left_out : tuple of str
        The specifications that the bound ignores. It holds all the same, but may be far off.
    stopped : str or None
        Why `refine` stopped: "gap", "time limit", "no gain", "too large", "infeasible", "unbounded"
        or "interrupted".
    rounds : Table
        For each round its ``cells`` and ``seconds``, and the best ``design`` and ``bound`` so far.
    """

    design: float
    bound: float
    left_out: tuple[str, ...]
    stopped: str | None
    rounds: Table

    @property
    def relative(self) -> float:
        """|design - bound| over the larger size, or ∞ if one of them is missing."""
        return relative_distance(self.design, self.bound)

    def __repr__(self) -> str:
        lines = [describe(self.design, self.bound).capitalize() + "."]
        if self.stopped:
            lines.append(f"Stopped after round {len(self.rounds)}: {_REASONS[self.stopped]}.")
        if self.stopped == "no gain" and math.isinf(self.design):
            lines.append("The model may be infeasible: try find_conflicts.")
        if self.left_out:
            lines.append(f"The bound leaves out {', '.join(self.left_out)}.")
        return "\n".join(lines)


@dataclass
class Sides:
    """The best design and bound so far, for the objective as it is minimised.

    `sense` is 1, or -1 if the model maximises, and turns them back. `proved` is the bound as the
    solver gave it, and `bound` the one to report.
    """

    sense: int
    design: float = math.inf
    proved: float = -math.inf

    @property
    def has_design(self) -> bool:
        """Whether a design has been found."""
        return self.design < math.inf

    @property
    def is_infeasible(self) -> bool:
        """Whether it is proved that there is none."""
        return self.bound == math.inf

    @property
    def distance(self) -> float:
        """By how much the design passes the bound, or 0 if one of them is missing."""
        return self.design - self.bound if math.isfinite(self.relative) else 0.0

    @property
    def bound(self) -> float:
        """The best bound, unless round-off has put it beyond the design."""
        if self.design < math.inf == self.proved:
            return -math.inf  # the model is on the very edge of what is feasible
        return min(self.proved, self.design)

    @property
    def relative(self) -> float:
        """The relative gap."""
        return relative_distance(self.design, self.bound)

    def row(self, cells: int, seconds: float) -> dict[str, float]:
        """Return the row of `Gap.rounds` for a round that has just ended."""
        design, bound = self.sense * self.design, self.sense * self.bound
        return {"cells": cells, "design": design, "bound": bound, "seconds": seconds}

    def gap(
        self, rows: Sequence[dict[str, float]], left_out: Sequence[str], stopped: str | None
    ) -> Gap:
        """Return the report."""
        rounds = Table(("cells", "design", "bound", "seconds"), rows)
        return Gap(
            self.sense * self.design, self.sense * self.bound, tuple(left_out), stopped, rounds
        )


def relative_distance(design: float, bound: float) -> float:
    """Return |design - bound| over the larger size."""
    if not (math.isfinite(design) and math.isfinite(bound)):
        return math.inf
    return abs(design - bound) / (max(abs(design), abs(bound)) or 1.0)


def describe(design: float, bound: float) -> str:
    """Return a phrase such as "design 94.1, bound 88.3, gap 6.2%"."""
    if bound == design and math.isinf(bound):
        return "no policy is feasible"
    parts = [  # adding zero turns -0 into 0
        f"design {design + 0.0:.6g}" if math.isfinite(design) else "no design",
        f"bound {bound + 0.0:.6g}" if math.isfinite(bound) else "no bound",
    ]
    if math.isfinite(relative := relative_distance(design, bound)):
        parts.append(f"gap {relative:.2%}")
    return ", ".join(parts)
