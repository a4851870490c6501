"""How many cells the next round of a refinement gets, and when it is time to stop.

Folding again around the best design gains much at first, and then little. So the count stays while
rounds gain, and doubles when they do not. A new folding may lose, where one that only splits the
best design's cells cannot. So once new foldings gain hardly anything, added cells go into
splits. These rules only steer: any folding gives a safe design and a valid bound. The objective is
minimised here.
"""

from __future__ import annotations

import math
from typing import NamedTuple

_WORTH_REPEATING = 0.2
"""The count stays as it is after a round that has closed this share of the gap."""

_WORTH_FOLDING_ANEW = 0.05
"""Cells are split after a round whose design has closed less than this share."""

_WORTH_GROWING = 0.1
"""The refinement has stalled if four times the cells have closed less than this share."""

_FEW_CELLS = 80
_FEW_CELLS_WITHOUT_DESIGN = 320
"""With fewer cells it goes on regardless, as rounds are cheap and their gains erratic."""

_GROWTH_OF_TIME = 1.6
"""A design's seconds grow about as this power of its cells."""

_PLANNED_SHARE = 0.75
"""A design is planned to take at most this share of the time left, as one cut short is lost."""

_LEAST_SHARE = 0.75
"""A round that must make do with a smaller share of the last one's cells is not worth trying."""


class _Round(NamedTuple):
    """A round that has ended: its cells, the seconds of its design, and the best sides so far."""

    cells: int
    seconds: float
    design: float
    bound: float

    def gains_on(self, earlier: _Round, share: float) -> bool:
        """Say whether the gap has shrunk by a share. Without a bound, any better design will do."""
        if self.bound == -math.inf:
            return self.design < earlier.design
        return self.design - self.bound < (1 - share) * (earlier.design - earlier.bound)


class Schedule:
    """The rounds so far, and what they suggest for the next."""

    def __init__(self) -> None:
        self._rounds: list[_Round] = []

    def add(self, cells: int, seconds: float, design: float, bound: float) -> None:
        """Record a round."""
        self._rounds.append(_Round(cells, seconds, design, bound))

    def wants_bound(self, cells: int, seconds_left: float) -> bool:
        """Say whether the round under way should solve the bound, which gains by more cells."""
        return seconds_left > 0 and all(cells > past.cells for past in self._rounds)

    def wants_split(self, cells: int) -> bool:
        """Say whether the round under way should split the cells of the best design."""
        if len(self._rounds) < 2 or any(cells <= past.cells for past in self._rounds):
            return False
        earlier, last = self._rounds[-2:]
        gains = last.gains_on(earlier._replace(bound=last.bound), _WORTH_FOLDING_ANEW)
        return last.design < math.inf and not gains

    def has_stalled(self, has_design: bool) -> bool:
        """Say whether more cells have ceased to pay."""
        last = self._rounds[-1]
        earlier = [past for past in self._rounds if 4 * past.cells <= last.cells]
        if not earlier or last.cells < (_FEW_CELLS if has_design else _FEW_CELLS_WITHOUT_DESIGN):
            return False
        return not last.gains_on(earlier[-1], _WORTH_GROWING)

    def next_cells(self, seconds_left: float) -> int | None:
        """Return the cells of the next round, or None if no useful one fits into the time."""
        *earlier, last = self._rounds
        repeats = not earlier or last.gains_on(earlier[-1], _WORTH_REPEATING)
        wanted = last.cells if repeats else 2 * last.cells
        fitting = last.cells * (_PLANNED_SHARE * seconds_left / last.seconds) ** (
            1 / _GROWTH_OF_TIME
        )
        return math.ceil(min(wanted, fitting)) if fitting >= _LEAST_SHARE * last.cells else None
