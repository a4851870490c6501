"""The information pattern: what a controller knows at each time, and what it remembers.

The controller need not see the mode θ_t. It gets a *report* of it, which several modes may share,
``mode_delay`` steps late. Its gains depend on the last ``memory + 1`` reports received, the
*window*, and multiply the last ``output_memory`` purified outputs v_i (the measurements less what
its copy of the plant predicts). Users name modes and reports by *labels*. Inside, each is its
*position* in the tuple of labels. Both the design and the running controller read this.

The paper's controller has ``memory`` = T, sees each mode at once, and keeps all the v_i.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import MISSING, dataclass, fields
from typing import Any

from numpy.typing import NDArray

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import whole_number
from pyomo_mjls.problem.reading.containers.tables import column
from pyomo_mjls.problem.reading.entries import is_indexed_component
from pyomo_mjls.problem.reading.labels import Labels, mode_index
from pyomo_mjls.problem.reading.limits import MOST_LAG, require_at_most
from pyomo_mjls.problem.reading.matching import find_label, is_missing, plain_value, python_scalar
from pyomo_mjls.problem.reading.timeline import Timeline

Window = tuple[int, ...]
"""The reports of θ_{t-k-memory..t-k} on which gains depend, oldest first, with k = mode_delay."""


@dataclass(frozen=True)
class Information:
    """The keywords of `AffinePolicy` that say who knows what, and when.

    Attributes
    ----------
    timeline : Timeline
    modes : tuple
        The label of each mode.
    reports : tuple of int
        The position in `labels` of each mode's report.
    labels : tuple
        The reports. Without ``observed`` they are the modes.
    memory, mode_delay, output_memory
        As above. The delay may be infinite, and an output memory of None keeps every v_i.
    purify : "known" or "inputs"
        Whether the copy of the plant predicts the effect of all known terms, or of the inputs only.
    depth : int or None
        Specifications that must hold on every path of modes tell paths apart by this many past
        modes, and merge those that agree in them. None leaves the choice to the design.
    disturbance_delay : int or None
        Specifications also hold if the disturbance d_t depends on θ_0..θ_{t-disturbance_delay}.
        With None it depends on no mode.
    cells : int or None
        The most cells into which the paths are folded at each time, for the offsets to switch on.
        With None the offsets switch on the window, as the other gains do.
    """

    timeline: Timeline
    modes: Labels
    reports: tuple[int, ...]
    labels: Labels
    memory: int = 0
    mode_delay: Any = 0
    output_memory: int | None = None
    purify: str = "known"
    depth: int | None = None
    disturbance_delay: int | None = None
    cells: int | None = None

    @classmethod
    def read(
        cls,
        system: System,
        *,
        memory: Any = 0,
        mode_delay: Any = 0,
        observed: Any = None,
        output_memory: Any = None,
        purify: Any = "known",
        depth: Any = None,
        disturbance_delay: Any = None,
        cells: Any = None,
    ) -> Information:
        """Check the keywords as users give them."""
        if not isinstance(purify, str) or purify not in ("known", "inputs"):
            raise ValueError(
                f"purify must be 'known' or 'inputs', but is {purify!r}. With 'inputs' the gains "
                "also react to x0, drift and the centre of the set."
            )
        memory = whole_number("memory", memory)
        depth = _optional("depth", depth)
        if depth is not None and depth < min(memory, system.horizon - 1):
            raise ValueError(
                f"depth must be at least the memory, {memory}, but is {depth}: paths with "
                "different gains cannot be merged. Raise it, or leave it out."
            )
        default = system.layout.timeline.default_memory  # None unless the horizon is infinite
        mode_delay = python_scalar(mode_delay)
        never = isinstance(mode_delay, float) and mode_delay == math.inf
        information = cls(
            system.layout.timeline,
            system.chain.labels,
            *_reports(system.chain.labels, observed),
            memory=memory,
            mode_delay=math.inf if never else whole_number("mode_delay", mode_delay),
            output_memory=_optional("output_memory", output_memory, default),
            purify=purify,
            depth=depth,
            disturbance_delay=_optional("disturbance_delay", disturbance_delay, default),
            cells=_cells(system, cells, depth),
        )
        _require_short_lags(information)
        return information

    @property
    def horizon(self) -> Any:
        """The number of steps, or ``math.inf``."""
        return self.timeline.horizon

    @property
    def observed(self) -> dict[Hashable, Hashable] | None:
        """The report of each mode, or None if the modes themselves are seen."""
        observed = {mode: self.labels[i] for mode, i in zip(self.modes, self.reports, strict=True)}
        return None if self.labels == self.modes == tuple(observed.values()) else observed

    @property
    def is_blind(self) -> bool:
        """Whether no report arrives within the horizon."""
        return self.mode_delay >= self.horizon

    @property
    def sees_modes(self) -> bool:
        """Whether the controller always knows the present mode."""
        return len(self.modes) == 1 or (
            self.mode_delay == 0 and len(self.labels) == len(self.modes)
        )

    @property
    def span(self) -> int:
        """How many steps before the present the oldest mode of a window lies."""
        return 0 if self.is_blind else self.memory + self.mode_delay

    def window(self, path: Sequence[int]) -> Window:
        """Return the window at time t, from θ_0..θ_t or from the last ``span + 1`` of them."""
        known = path[: max(len(path) - self.mode_delay, 0)]
        return tuple(self.reports[mode] for mode in known[-self.memory - 1 :])

    def seen(self, path: Sequence[int] | NDArray[Any], t: int) -> Hashable:
        """Return the label of the report that arrives at time t, or None if none does yet.

        ``path`` holds the positions of θ_0, θ_1, ... The result is the ``mode`` of `Run.step`.
        """
        return None if t < self.mode_delay else self.labels[self.reports[path[t - self.mode_delay]]]

    def report(self, given: Any, name: str = "mode") -> int:
        """Return the position of a report, or of a mode where the modes are seen."""
        if type(given) in (str, int) and given in self.labels:  # not a bool, as True == 1
            return self.labels.index(given)
        if self.observed is None:
            return mode_index(self.labels, given, name)
        # A position could be meant as that of a mode or of a report, so only labels serve.
        if (position := find_label(self.labels, plain_value(name, given))) is None:
            raise ValueError(
                f"{name} must be one of the reports {list(self.labels)}, but is {given!r}. "
                "With observed=, the controller is told each mode's report, not the mode."
            )
        return position

    def outputs_read(self, t: int) -> range:
        """Return the i for which u_t may read v_i. On an infinite horizon some may be negative."""
        return self.timeline.latest(t, self.output_memory)

    def __str__(self) -> str:
        """Give the memory, and each other keyword that is not at its default."""
        changed = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in fields(self)
            if field.name != "memory" and field.default not in (MISSING, getattr(self, field.name))
        ]
        reports = [] if self.observed is None else [f"the reports {list(self.labels)}"]
        return ", ".join([f"memory {self.memory}", *changed, *reports])


def _optional(name: str, value: Any, default: int | None = None) -> int | None:
    """Return a keyword checked to be a whole number, or the default if it is None."""
    return default if value is None else whole_number(name, value)


def _require_short_lags(information: Information) -> None:
    """Refuse a memory or a delay that reaches very far back, where no finite horizon caps it."""
    for name in ("memory", "mode_delay", "output_memory", "depth", "disturbance_delay"):
        lag = getattr(information, name)
        if information.timeline.cycle and lag not in (None, math.inf):
            require_at_most(f"On an infinite horizon, {name}", lag, MOST_LAG, "A few steps do.")


def _cells(system: System, cells: Any, depth: int | None) -> int | None:
    """Read ``cells``, and refuse what cannot go with it."""
    if cells is None:
        return None
    try:
        cells = whole_number("cells", cells, minimum=1)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error} Give the most cells at each step, such as 20.") from None
    if depth is not None:
        raise ValueError(
            f"depth must be left out beside cells, but is {depth}: with cells, paths merge by the "
            "state that they lead to, and not by their last modes. Raise cells instead."
        )
    if system.discount is None:
        system.layout.timeline.require(
            endless=False,
            otherwise="cells needs a finite horizon or a discount, but the system has "
            "horizon=math.inf and no discount. Give it one near 1, or leave cells out.",
        )
    return cells


def _reports(modes: Labels, observed: Any) -> tuple[tuple[int, ...], Labels]:
    """Read ``observed``: return the position of each mode's report, and the reports' labels."""
    if observed is None:
        return tuple(range(len(modes))), modes
    example = f"Write a dict such as {dict.fromkeys(modes[:2], 'normal')}, with every mode in it."
    observed = column(observed)
    if isinstance(observed, Mapping) or hasattr(observed, "iloc") or is_indexed_component(observed):
        pairs = [(mode_index(modes, k, "Each key of observed"), v) for k, v in observed.items()]
    elif isinstance(observed, Iterable) and not isinstance(observed, str | bytes | Set):
        pairs = list(enumerate(observed))
    else:
        raise TypeError(f"observed must give each mode's report, but is {observed!r}. {example}")
    if sorted(position for position, _ in pairs) != list(range(len(modes))):
        raise ValueError(
            f"observed must give one report for each of the modes {list(modes)}, but is "
            f"{observed!r}. {example}"
        )
    given = [python_scalar(report) for _, report in sorted(pairs, key=lambda pair: pair[0])]
    for mode, report in zip(modes, given, strict=True):
        if is_missing(report) or not isinstance(report, Hashable):
            raise ValueError(
                f"observed must give a label as each mode's report, but gives {report!r} for "
                f"{mode!r}. Give the modes that look alike one label, such as 'unknown'."
            )
    labels = list(dict.fromkeys(given))
    if all(isinstance(label, int) for label in labels):
        labels.sort()  # reports 0, 1, .. are then their own positions in the indices of h and H
    return tuple(map(labels.index, given)), tuple(labels)
