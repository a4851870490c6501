"""The user's options for one solve, sorted by where each must go.

Most go unchanged to the solvers that have them. But one solve takes many runs, so a limit on time
becomes part of their common deadline. And the search over integers is this package's own, so a
solver's options for its gap go to that search, with those of HiGHS that steer its master problem.

Beside the keyword ``gap``, the smaller relative gap holds. No option may loosen the tolerances of
the master problem, and one that reaches ``mip_max_nodes`` ends the search as "iteration limit".
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from pyomo_mjls.backends import highs
from pyomo_mjls.backends.adapters import Adapter, Highs
from pyomo_mjls.backends.adapters.highs import native
from pyomo_mjls.solvers.integer.milp import only_steers
from pyomo_mjls.support.warnings import warn

_GAPS = "mip_rel_gap", "mip_abs_gap"


@dataclass
class Options:
    """The options that were given to a plugin.

    Attributes
    ----------
    plugin
        Its name, for messages.
    solvers
        The adapters that may be run, each with the options for its runs.
    are_given
        Whether the user named a solver or gave one an option, other than for time or integers.
    for_integers
        Those for a search over integers, in HiGHS's spelling or SciPy's.
    seconds
        The shortest limit on time among them.
    gap
        The option of that name, which stands in for the keyword.
    """

    plugin: str
    solvers: dict[type[Adapter], dict[str, Any]]
    are_given: bool
    for_integers: dict[str, Any] = field(default_factory=dict)
    seconds: float = math.inf
    gap: float | None = None
    _passed_as: dict[str, str] = field(default_factory=dict)  # by the user's name for the option

    def read(self, adapters: Sequence[type[Adapter]], layers: Sequence[Mapping[Any, Any]]) -> None:
        """Check and sort options, which must be known to `adapters`. Later layers override."""
        merged: dict[Any, Any] = {}
        for layer in layers:
            for adapter in adapters:
                layer = adapter.respelt(layer)
            merged |= layer
        self.gap = read_amount(self.plugin, "gap", merged.pop("gap", None))
        for name, setting in merged.items():
            self._add(adapters, name, setting)
        for adapter, own in self.solvers.items():
            adapter.check(own)

    def time_limit(self, timelimit: float | None) -> float:
        """Return the shorter of the keyword and the options for time."""
        return self.seconds if timelimit is None else min(timelimit, self.seconds)

    def warn_of_shortfalls(self, **is_asked: bool) -> None:
        """Warn of each keyword that is asked for, and that a solver cannot fully honour."""
        for adapter, own in self.solvers.items():
            for keyword, effect in adapter.shortfalls(own).items():
                if is_asked[keyword]:
                    warn(f"'{self.plugin}' cannot fully honour {keyword}: {effect}.")

    def warn_of_unused(self, used: Collection[str], backend: str) -> None:
        """Warn of the options that had no effect, given those that reached a solver."""
        if unused := [name for name, passed in self._passed_as.items() if passed not in used]:
            warn(
                f"'{self.plugin}' did not use the option(s) {', '.join(map(repr, unused))}: they "
                f"are for a solver or a search over integers that this solve, which ended on "
                f"{backend}, did not need. Leave them out. An option for the gap acts only where "
                "there are integers, and a solver that is not chosen can be named with solver=."
            )

    def _add(self, adapters: Sequence[type[Adapter]], name: Any, setting: Any) -> None:
        """Send one option where it belongs, or raise if that is nowhere."""
        for adapter in adapters:
            if name in adapter.time_options:
                self.seconds = min(self.seconds, self._limit(adapter, name, setting))
                return
            if name in adapter.gap_options:
                self._add_for_integers(adapter.gap_options[name], setting, name)
                return
        is_text = isinstance(name, str)
        # HiGHS solves the master problems, whatever the plugin.
        if is_text and Highs.accepts(name) and all(n.startswith("mip_") for n in native({name: 0})):
            self._add_for_integers(name, setting, name)
            return
        if not (takers := [adapter for adapter in adapters if is_text and adapter.accepts(name)]):
            solvers = " or ".join(adapter.title() for adapter in adapters)
            raise ValueError(
                f"'{self.plugin}' got the option '{name}', which {solvers} does not have. "
                "Check its spelling in the solver's manual."
            )
        self.are_given = True
        self._passed_as[name] = name
        for adapter in self.solvers.keys() & takers:
            self.solvers[adapter][name] = setting
            if name in adapter.iteration_options:
                self.solvers[adapter][name] = float(np.floor(self._limit(adapter, name, setting)))
        if Highs in takers:
            Highs.check({name: setting})
            if only_steers(name, setting):
                self.for_integers[name] = setting

    def _add_for_integers(self, name: str, setting: Any, given_as: str) -> None:
        self._passed_as[given_as] = name
        if name in _GAPS:
            setting = read_amount(self.plugin, given_as, _number(setting))
        Highs.check({name: setting})
        if not only_steers(name, setting):
            raise ValueError(
                f"'{self.plugin}' expected {name} to be at most {highs.default_of(name):g}, found "
                f"{setting!r}. The bound of a search over integers rests on it. Pass gap= instead."
            )
        self.for_integers[name] = setting

    def _limit(self, adapter: type[Adapter], name: str, setting: Any) -> float:
        """Return the seconds or iterations that an option allows, which may be infinite."""
        setting = _number(setting)
        if isinstance(setting, Real):
            setting = adapter.limit(name, float(setting))
        amount = read_amount(self.plugin, name, setting)
        return math.inf if amount is None else amount


def read_amount(plugin: str, name: str, given: Any) -> float | None:
    """Return the `given` limit or gap as a float ≥ 0, or None. The names are for the error."""
    if given is None or (isinstance(given, Real) and float(given) >= 0):
        return None if given is None else float(given)
    raise ValueError(
        f"'{plugin}' expected {name} to be a number of at least zero, found {given!r}."
    )


def is_method_of_highs(setting: Any) -> bool:
    """Say whether this is a setting of HiGHS's own option ``solver``, such as "ipm"."""
    return isinstance(setting, str) and highs.takes("solver", setting)


def _number(setting: Any) -> Any:
    """Return the number that a text spells, as several solvers allow. Anything else stays."""
    try:
        return float(setting) if isinstance(setting, str) else setting
    except ValueError:
        return setting
