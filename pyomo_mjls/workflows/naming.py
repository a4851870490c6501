"""Naming many inequalities of a specification in one line, for reports.

A bound on a signal is one inequality for each entry. An `EntryLabel` gives the name of an entry,
such as the state "charge", and its time step, if it has one. `verify` and `find_conflicts` use
these to say where a specification fails.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pyomo_mjls.problem.signals.describing import EntryLabel

_MOST_SHOWN = 3
"""A long list is cut to this many items, so that it fits in a cell of a table."""


def summarise_entries(entries: Iterable[EntryLabel | None]) -> str:
    """Return a phrase such as "charge, t = 2 to 7, 9; gas, t = 3". Each None is skipped."""
    times: dict[str, set[int]] = {}
    for entry in filter(None, entries):
        times.setdefault(entry.name, set()).update([] if entry.time is None else [entry.time])
    phrases = [f"{name}, t = {_ranges(sorted(at))}" if at else name for name, at in times.items()]
    return _join_shortened(phrases, "; ")


def _ranges(times: Sequence[int]) -> str:
    """Return sorted times with each consecutive run as a range: "2 to 4, 9" for 2, 3, 4 and 9."""
    starts = [t for t in times if t - 1 not in times]
    ends = [t for t in times if t + 1 not in times]
    runs = [str(a) if a == b else f"{a} to {b}" for a, b in zip(starts, ends, strict=True)]
    return _join_shortened(runs, ", ")


def _join_shortened(items: list[str], separator: str) -> str:
    """Join the items, or the first few and a count of the rest. "And 1 more" would save nothing."""
    if len(items) <= _MOST_SHOWN + 1:
        return separator.join(items)
    return f"{separator.join(items[:_MOST_SHOWN])} and {len(items) - _MOST_SHOWN} more"
