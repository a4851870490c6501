"""What all plots share: the axes, the choice of entries, and text that is shown as typed.

Matplotlib is optional, so it is imported only when something is drawn.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

from pyomo_mjls.problem import System

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties that keep matplotlib from reading a user's ``$`` as mathematics."""

BOUND: dict[str, Any] = {"color": "0.15", "linestyle": "--", "linewidth": 1.2}
"""The style of a line that shows a bound or a limit."""

# Where a legend goes if the picture leaves no corner free.
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
ABOVE: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False}


def axes(ax: Axes | None, **figure: Any) -> Axes:
    """Return the given axes, or those of a new figure."""
    return panels(None if ax is None else [ax], 1, **figure)[0]


def panels(given: Any, count: int, **figure: Any) -> list[Axes]:
    """Return the `given` axes, checked, or else `count` new ones that stand one above the other."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is in the extra [plot]. Run: pip install matplotlib"
        ) from error
    if given is None:
        from matplotlib import pyplot

        _, grid = pyplot.subplots(count, sharex=True, squeeze=False, layout="constrained", **figure)
        return list(grid.flat)
    for ax in given:
        if not isinstance(ax, Axes):
            raise TypeError(
                f"ax must be one matplotlib Axes, but is a {type(ax).__name__}. From a grid of "
                "subplots, pass one at a time."
            )
    return list(given)


def legend(ax: Axes, title: str | None = None, **options: Any) -> None:
    """List all labelled lines and patches, also those whose label starts with an underscore."""
    unnamed = re.compile(r"|_child\d+|_nolegend_")  # no label, or one that matplotlib made up
    artists = [a for a in (*ax.lines, *ax.patches) if not unnamed.fullmatch(str(a.get_label()))]
    # Matplotlib drops labels that start with an underscore, so it first gets placeholders.
    box = ax.legend(artists, ["."] * len(artists), title=title, **options)
    for text, artist in zip(box.get_texts(), artists, strict=True):
        text.set(text=artist.get_label(), **PLAIN)


def whole_ticks(ax: Axes) -> None:
    """Put the ticks of the horizontal axis on whole numbers."""
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def names_of(system: System, of: str, choices: Sequence[str]) -> Sequence[str]:
    """Return the names of the "states", "inputs" or "outputs". `of` must be among `choices`."""
    if not isinstance(of, str) or of not in choices:
        raise ValueError(f"of must be one of {list(choices)}, but is {of!r}.")
    names = getattr(system, f"{of[:-1]}_names")  # "states" gives state_names
    if not names:
        raise ValueError(f"The system has no {of} to plot.")
    return names


def chosen(entries: Any, names: Sequence[str]) -> list[int]:
    """Return the positions of one or more entries, given by name or position. None means all."""
    if entries is None:
        return list(range(len(names)))
    if isinstance(entries, str) or not isinstance(entries, Iterable):
        entries = [entries]
    positions = []
    for entry in entries:
        is_position = isinstance(entry, Integral) and not isinstance(entry, bool)
        if isinstance(entry, str) and entry in names:
            positions.append(names.index(entry))
        elif is_position and -len(names) <= int(entry) < len(names):
            positions.append(int(entry) % len(names))
        else:
            raise ValueError(f"An entry must be in {list(names)} or a position, but is {entry!r}.")
    if not positions:
        raise ValueError(f"entries must name at least one of {list(names)}, but is empty.")
    return positions
