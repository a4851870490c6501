"""Naming a specification's inequalities for people: by entry and time, and many in one line."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pyomo_mjls.problem.signals.describing import EntryLabel

_SHOWN = 3


def summed_up(entries: Iterable[EntryLabel | None]) -> str:
    """Return a phrase such as "charge, t = 2 to 7, 9; gas, t = 3"."""
    times: dict[str, set[int]] = {}
    for entry in filter(None, entries):
        times.setdefault(entry.name, set()).update([] if entry.time is None else [entry.time])
    phrases = [f"{name}, t = {_ranges(sorted(at))}" if at else name for name, at in times.items()]
    return _listed(phrases, "; ")


def _ranges(times: Sequence[int]) -> str:
    starts = [t for t in times if t - 1 not in times]
    ends = [t for t in times if t + 1 not in times]
    runs = [str(a) if a == b else f"{a} to {b}" for a, b in zip(starts, ends, strict=True)]
    return _listed(runs, ", ")


def _listed(items: list[str], separator: str) -> str:
    if len(items) <= _SHOWN + 1:
        return separator.join(items)
    return f"{separator.join(items[:_SHOWN])} and {len(items) - _SHOWN} more"
