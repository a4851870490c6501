"""How many cells the next round of a refinement gets, and when it is time to stop.

Folding again around the last design gains much at first, and then little. So the count stays while
rounds gain, and doubles when they do not. These rules only steer: any count gives a safe design and
a valid bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

_WORTH_REPEATING = 0.2
"""The count stays as it is after a round that has closed this share of the gap."""

_WORTH_GROWING = 0.1
"""The refinement has stalled if four times the cells have closed less than this share."""

_FEW_CELLS = 40
_FEW_CELLS_WITHOUT_DESIGN = 320
"""With fewer cells it goes on regardless, as rounds are cheap and their gains erratic."""

_GROWTH_OF_TIME = 1.5
"""A round's seconds grow about as this power of its cells."""

_LEAST_SHARE = 0.75
"""A round that must make do with a smaller share of the last one's cells is not worth trying."""


class Round(NamedTuple):
    """A round that has ended: its cells, the seconds of its design, and the distance left."""

    cells: int
    seconds: float
    distance: float


@dataclass
class Schedule:
    """The rounds so far."""

    rounds: list[Round]

    def has_stalled(self, *, has_design: bool) -> bool:
        """Say whether more cells have ceased to pay."""
        last = self.rounds[-1]
        earlier = [past for past in self.rounds if 4 * past.cells <= last.cells]
        if not earlier or last.cells < (_FEW_CELLS if has_design else _FEW_CELLS_WITHOUT_DESIGN):
            return False
        return not _closes(earlier[-1], last, _WORTH_GROWING)

    def next_cells(self, seconds_left: float) -> int | None:
        """Return the cells of the next round, or None if no useful one fits into the time."""
        last = self.rounds[-1]
        repeats = len(self.rounds) == 1 or _closes(self.rounds[-2], last, _WORTH_REPEATING)
        wanted = last.cells if repeats else 2 * last.cells
        fitting = last.cells * (max(seconds_left, 0) / last.seconds) ** (1 / _GROWTH_OF_TIME)
        return math.ceil(min(wanted, fitting)) if fitting >= _LEAST_SHARE * last.cells else None


def _closes(before: Round, after: Round, share: float) -> bool:
    """Say whether the distance has shrunk by a share, or has become finite."""
    return after.distance < (1 - share) * before.distance
