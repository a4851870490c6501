"""The one reader of dates: which labels are times, and what instants they stand for.

A label may be a date, a period or a duration, or text that spells one. Text such as 01/02/2024 can
be read in several ways, and a column spells all its dates alike. So a *reading* is one order of the
fields under which every label is a valid date, and `readings` returns them all. Nothing is guessed.
The parsers of pandas and dateutil are optional, and each settles on one reading in silence.

An *instant* is the time since the year 1, in UTC if the label has an offset. Labels such as "Dec",
"Mon" or "23:00" come round again, so their reading has a *cycle*.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import Any

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11}
"""Hours ahead of UTC. The names of a zone's summer and winter time tell a repeated hour apart."""

_CLOCK = re.compile(
    r"(?:^|[\s,]+|(?<=\d)t)(?P<hour>\d\d?)(?=:|\s*[ap]m)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?)?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>[a-z]+)?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
)
"""The time of day at the end of a label, with its offset from UTC."""

_FIELDS = {
    "Y": r"(?P<year>\d{4})",
    "y": r"'?(?P<year>\d{4}|\d\d)",
    "m": r"(?P<month>\d\d?|[a-z]{3,9})",
    "b": r"(?P<month>[a-z]{3,9})",
    "d": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "q": r"q(?P<quarter>[1-4])",
    "w": r"w(?P<week>\d\d?)",
    "a": r"(?P<weekday>[a-z]{3,9})",
    "_": r"(?:[-/.,\s]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))",  # what parts two fields
}
_SPELLINGS = {
    "year first": (
        *("{Y}", r"{Y}{_}(?:m(?=\d))?{m}", "{Y}{_}{m}{_}{d}", r"{Y}(?P<month>\d\d)(?P<day>\d\d)"),
        *("{Y}{_}{q}", "{Y}{_}{w}"),
        r"{Y}-{m}-{d}/\d+-\d+-\d+",  # a week, as pandas writes it
    ),
    "day first": ("(?:{a}{_})?{d}{_}{m}{_}{y}", "{d}{_}{b}", "{d}/{m}", r"{d}\.{m}\."),
    "month first": ("(?:{a}{_})?{m}{_}{d}{_}{y}", "{b}{_}{d}", "{m}/{d}"),
    "year last": ("{m}{_}{Y}", "{b}{_}{y}", "{q}{_}{y}", "{w}{_}{y}"),
    "names": ("{b}", "{q}", "{a}"),
}
"""The patterns of a day or a longer period, by the name of their reading."""

_LEAP_YEAR = 2000
"""The year of a date that names none."""
_YEAR = timedelta(days=366)
_WEEK = timedelta(days=7)
_DAY = timedelta(days=1)

_Time = tuple[timedelta, timedelta | None]
"""An instant and its cycle, if it has one."""


@dataclass(frozen=True)
class Reading:
    """One way to read labels as times. ``order`` names it, as "day first" does."""

    order: str
    instants: tuple[timedelta, ...]
    cycle: timedelta | None = None

    @property
    def first_descent(self) -> int | None:
        """The position of the first label that is earlier than the one before, if there is any.

        Labels that start a new cycle take each step the shorter way round. So January may follow
        December, but December may not then follow January.
        """
        steps = [after - before for before, after in itertools.pairwise(self.instants)]
        is_back = [step < timedelta() for step in steps]
        if self.cycle and any(is_back):
            is_back = [step % self.cycle > self.cycle / 2 for step in steps]
        return is_back.index(True) + 1 if any(is_back) else None


def readings(labels: Sequence[Any]) -> list[Reading]:
    """Return each way in which all the labels are times. Those that agree are given once."""
    by_order: dict[str, list[_Time]] = {order: [] for order in _SPELLINGS}
    for label in labels:
        own = _times(label)
        by_order = {order: times for order, times in by_order.items() if order in own}
        if not by_order:
            break
        for order, times in by_order.items():
            times.append(own[order])
    found: dict[tuple[timedelta, ...], Reading] = {}
    for order, times in by_order.items():
        if len(cycles := {cycle for _, cycle in times}) == 1:
            instants = tuple(instant for instant, _ in times)
            found.setdefault(instants, Reading(order, instants, cycles.pop()))
    return list(found.values())


def are_dates(labels: Sequence[Any]) -> bool:
    """Return whether labels are dates, periods, times of day or durations, or text for them."""
    return bool(readings(labels))


def sole_instant(text: str) -> timedelta | None:
    """Return the instant of a date that has a year and only one reading, or else None."""
    found = readings([text])
    return found[0].instants[0] if len(found) == 1 and not found[0].cycle else None


def _times(label: Any) -> dict[str, _Time]:
    """Return the time of a label under each reading that it has."""
    if isinstance(label, str):
        return _parsed(label.lstrip("\ufeff").strip().lower())
    if hasattr(label, "start_time"):  # a pandas Period
        label = label.start_time
    if isinstance(label, time):
        return _parsed(label.isoformat())
    if not isinstance(label, date | timedelta) or label != label:  # NaT counts as a date
        return {}
    return dict.fromkeys(_SPELLINGS, (_instant(label), None))


def _instant(moment: date | timedelta) -> timedelta:
    """Return the instant of a date. Python itself compares two of one zone by their wall clocks."""
    if isinstance(moment, timedelta):
        return moment
    if not isinstance(moment, datetime):
        return moment - date.min
    wall_clock = datetime.combine(moment.date(), moment.time())
    return wall_clock - datetime.min - (moment.utcoffset() or timedelta())


@lru_cache(maxsize=4096)
def _parsed(text: str) -> dict[str, _Time]:
    """Return `_times` of text in lower case."""
    since_midnight = timedelta()
    if clock := _CLOCK.search(text):
        since_midnight = _time_of_day(clock)
        text = text[: clock.start()]
        if not text:
            return dict.fromkeys(_SPELLINGS, (since_midnight, _DAY))
    return {order: (day + since_midnight, cycle) for order, (day, cycle) in _days(text).items()}


def _time_of_day(clock: re.Match[str]) -> timedelta:
    """Return the time since midnight, less the offset from UTC."""
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    local = timedelta(
        hours=hour, minutes=int(clock["minute"] or 0), seconds=float(clock["second"] or 0)
    )
    if not clock["sign"]:
        return local - timedelta(hours=_ZONES.get(clock["zone"], 0))
    offset = timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
    return local - offset if clock["sign"] == "+" else local + offset


@lru_cache(maxsize=4096)
def _days(text: str) -> dict[str, _Time]:
    """Return the start of the day or longer period that text names, under each of its readings."""
    found = {}
    for order, patterns in _SPELLINGS.items():
        for pattern in patterns:
            if match := re.fullmatch(pattern.format_map(_FIELDS), text):
                with contextlib.suppress(ValueError):  # there is no such month or day
                    found[order] = _day(match.groupdict())
    # An ISO date may stand among dates of any spelling.
    return dict.fromkeys(_SPELLINGS, found["year first"]) if "year first" in found else found


def _day(fields: dict[str, str | None]) -> _Time:
    """Return the time that the fields of a pattern give, or raise ValueError."""
    given = {name: text for name, text in fields.items() if text}
    if "weekday" in given:
        weekday = _number(given.pop("weekday"), _WEEKDAYS)
        if not given:
            return weekday * _DAY, _WEEK
    year = int(given.get("year", _LEAP_YEAR))
    if len(given.get("year", "")) == 2:  # 1969 to 2068, as in POSIX
        year += 1900 if year >= 69 else 2000
    if "week" in given:
        day = date.fromisocalendar(year, int(given["week"]), 1)
    elif "quarter" in given:
        day = date(year, 3 * int(given["quarter"]) - 2, 1)
    else:
        day = date(year, _number(given.get("month", "1"), _MONTHS), int(given.get("day", 1)))
    return _instant(day), None if "year" in given else _YEAR


def _number(text: str, names: Sequence[str]) -> int:
    """Return the number, from 1, of a month or a weekday that is given by digits or by name."""
    starts = (number for number, name in enumerate(names, 1) if name.startswith(text))
    return next(starts, None) or int(text)
