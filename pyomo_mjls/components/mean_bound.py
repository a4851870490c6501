"""Robust bounds on the mean of a signal."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.components.environ import Component
from pyomo_mjls.components.expressions import present_value
from pyomo_mjls.components.finding import Finding
from pyomo_mjls.components.specification import Slack, Specification
from pyomo_mjls.conic.linear import expand_mean_bound
from pyomo_mjls.control import Controller, worst_mean_entries
from pyomo_mjls.problem import Signal, concatenate
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.reading.symbols import is_symbol
from pyomo_mjls.scenario_tree.readout import Readout


class MeanBoundPart(Specification):
    lower: Any
    upper: Any
    equal_level: Any
    _inequality = "lower ≤ E[signal] ≤ upper"

    def _build(self, *, policy: Any, signal: Any, lower: Any = None, upper: Any = None) -> None:
        self._adopt(policy)
        self._signal = self._checked_signal(signal)
        if lower is None and upper is None:
            raise ValueError("lower and upper are both missing. Give at least one of them.")
        ends = {}
        for name, given, infinity in ("lower", lower, -np.inf), ("upper", upper, np.inf):
            values, entries = _finite_entries(name, self._signal, given, infinity)
            self._add_bound(name, values, {k: k for k in entries})
            ends[name] = {k: values[k] for k in entries}
        equal = [k for k, end in ends["lower"].items() if _coincide(k, end, ends["upper"].get(k))]
        self._state(equal)

    def _state(self, equal: list[int]) -> None:
        """Add the levels, limits and cones, with an equality for the given entries."""
        levels = []
        for name, bound, relation, entries in (
            ("lower", self.lower, operator.ge, [k for k in self.lower if k not in equal]),
            ("upper", self.upper, operator.le, [k for k in self.upper if k not in equal]),
            ("equal", self.upper, operator.eq, equal),
        ):
            setattr(self, f"{name}_level", self._flavour.variables(entries))
            levels.append(dict(getattr(self, f"{name}_level").items()))
            pairs = {k: (level, bound[k]) for k, level in levels[-1].items()}
            self._add_limit(f"{name}_limit", pairs, relation)
        expansion = expand_mean_bound(self.policy._design.policies, self._signal, *levels)
        self._expand(expansion, (level for end in levels for level in end.values()))

    @property
    def shadow_price(self) -> Array:
        """For each entry, the change of the optimum as both its ends rise by one unit.

        Where only one end binds, that is the price of that end.
        """
        prices = np.zeros(self._signal.size)
        for name in "lower_limit", "upper_limit", "equal_limit":
            for k, limit in getattr(self, name).items():
                prices[k] += self._dual(limit)
        return prices.reshape(self._signal.shape)

    def _findings(self, controller: Controller) -> list[Finding]:
        signal, findings = concatenate([self._signal]).with_values(present_value), []
        sizes = self._magnitudes(present_value).levels(Readout.of(signal))
        for name, sign in ("lower", -1), ("upper", 1):
            if bound := dict(getattr(self, name).items()):
                cases = worst_mean_entries(controller, sign * signal[list(bound)])
                findings += [
                    Finding.of(f"{name}[{k}]", present_value(end), worst, sizes[k], sign)
                    for (k, end), worst in zip(bound.items(), cases, strict=True)
                ]
        return findings

    def _loosen(self) -> list[Slack]:
        if len(self.equal_level):
            # An equality also forbids any response to ζ, which no shift of its value would allow.
            for name in "lower", "upper", "equal":
                delattr(self, f"{name}_level")
                delattr(self, f"{name}_limit")
            del self.cones
            self._state(equal=[])
        keys = [(name, k) for name in ("lower", "upper") for k in getattr(self, name)]
        self.slack = slack = self._flavour.variables(keys)
        sizes, slacks = self._magnitudes().levels(Readout.of(self._signal)), []
        for name, sign, relation in ("lower", -1, operator.ge), ("upper", 1, operator.le):
            levels, bound = getattr(self, f"{name}_level"), getattr(self, name)
            pairs = {k: (levels[k], bound[k] + sign * slack[name, k]) for k in bound}
            self._add_limit(f"{name}_limit", pairs, relation)
            slacks += [Slack(f"{name}[{k}]", slack[name, k], sizes[k], sign) for k in bound]
        return slacks


class RobustMeanBound(Component, part=MeanBoundPart):
    """lower ≤ E[signal] ≤ upper, entry by entry and for every ζ. Always exact.

    With one mode and no noise, the mean is the signal itself. The expansion takes second-order
    cones, and linear constraints alone for a box, so that any LP or MILP solver takes it.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy
    signal : Signal of k entries
    lower, upper : scalar or (k,) array_like, of numbers and linear Pyomo expressions, optional
        An entry that is infinite or None is unbounded. Equal ends give an equality.
    """

    def __init__(
        self,
        *index_sets: Any,
        policy: Any,
        signal: Any,
        lower: Any = None,
        upper: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(index_sets, doc, policy=policy, signal=signal, lower=lower, upper=upper)


def _finite_entries(
    name: str, signal: Signal, given: Any, infinity: float
) -> tuple[Any, list[int]]:
    """Return one end for each entry of a signal, and the entries at which it is finite."""

    def mapped(value: Any, if_open: float, otherwise: Any = None) -> Any:
        if hasattr(value, "iloc"):
            return value.map(lambda item: mapped(item, if_open, otherwise))
        if isinstance(value, Mapping) and not hasattr(value, "is_indexed"):
            return {key: mapped(item, if_open, otherwise) for key, item in value.items()}
        if isinstance(value, np.ndarray):
            return mapped(value.tolist(), if_open, otherwise)
        if isinstance(value, list | tuple):
            return [mapped(item, if_open, otherwise) for item in value]
        if value is None or (isinstance(value, float) and value == infinity):
            return if_open
        return value if otherwise is None else otherwise

    values = signal.entrywise(name, mapped(given, 0.0))
    return values, np.flatnonzero(signal.entrywise(name, mapped(given, 0.0, 1.0))).tolist()


def _coincide(k: int, lower: Any, upper: Any) -> bool:
    """Say whether two ends are equal for good. Raise if they are numbers in the wrong order."""
    if upper is None or is_symbol(lower) or is_symbol(upper):
        return lower is upper
    if lower - upper > 1e-12 * max(abs(lower), abs(upper)):
        raise ValueError(
            f"lower must not exceed upper, but at entry {k} they are {lower:g} and {upper:g}. "
            "Check their order."
        )
    return lower >= upper
