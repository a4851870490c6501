"""What all specifications share: a policy, limits that users can price, and an independent check.

The cones of a specification keep its worst case below a Var ``level``. The ordinary constraint
``limit`` compares that level with the user's bound. So bounds can be expressions, and the dual of
``limit`` is the shadow price.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_mjls.components.expressions import guess, require_linear
from pyomo_mjls.components.finding import Finding
from pyomo_mjls.components.flavours import flavour_of, mixed_flavours
from pyomo_mjls.components.part import Part
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.conic.growth import TRUSTED_GROWTH
from pyomo_mjls.conic.magnitudes import Magnitudes
from pyomo_mjls.conic.policy import PolicyClass
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.control import Controller
from pyomo_mjls.problem import Signal, as_signal
from pyomo_mjls.problem.reading.arrays import SymbolicArray


@dataclass(frozen=True, eq=False)
class Slack:
    """A Var by which a bound gives way: upwards if ``sign`` is 1, and downwards if it is -1."""

    label: str
    variable: Any
    size: float
    sign: int = 1


@dataclass(frozen=True, eq=False)
class _Reference:
    """Holds a component that the block must not adopt."""

    policy: PolicyPart


class Specification(Part):
    """One specification: what every kind, or a member of an indexed one, can do.

    Attributes
    ----------
    exact : bool
        True if the expansion admits every policy that meets the specification. False if it is
        only sufficient: what it admits is safe, but a better policy may exist.
    """

    exact: bool
    _inequality: str
    """The specification in symbols, for summaries."""

    @property
    def policy(self) -> PolicyPart:
        """The policy that is being specified."""
        return self._reference.policy

    @property
    def shadow_price(self) -> Any:
        """The change of the optimum for each unit by which the bound rises.

        It has the shape of the bound. Declare ``model.dual = Suffix(direction=Suffix.IMPORT)``
        before the solve.
        """
        raise NotImplementedError

    def _findings(self, controller: Controller) -> list[Finding]:
        """Recompute the specification for a controller, without the solver's variables."""
        raise NotImplementedError

    def _magnitudes(self, value: Callable[[Any], float] = guess) -> Magnitudes:
        """Return typical sizes as they are now. Params may have changed since the build."""
        return Magnitudes(self.policy._design.policies.loop, value)

    def _loosen(self) -> list[Slack]:
        """Let each bound give way by a new Var. This is done to a copy of a model."""
        raise NotImplementedError

    def _adopt(self, policy: Any) -> PolicyClass:
        """Check and keep the policy. Return the class of policies that it ranges over."""
        if not isinstance(policy, PolicyPart):
            raise TypeError(
                f"policy must be an AffinePolicy, but is {type(policy).__name__}. "
                "Of an indexed policy, pass one member."
            )
        if flavour_of(policy) is not self._flavour:
            raise mixed_flavours("policy", flavour_of(policy))
        if not hasattr(policy, "_design"):
            raise ValueError(
                "policy must have been built, but it is on no model or is declared later. "
                "Assign it to the model before its specifications."
            )
        self._reference = _Reference(policy)
        return policy._design.policies

    def _checked_signal(self, signal: Any) -> Signal:
        signal = as_signal(signal, "signal")
        signal.require_trajectory(self.policy.system, "signal")
        if not signal.size:
            raise ValueError("signal must have at least one entry, but is empty. Check its slice.")
        return signal

    def _expand(self, expansion: Expansion, levels: Iterable[Any]) -> None:
        design = self.policy._design
        design.witnesses.extend(islice(levels, 1))
        self._attach(expansion, design.coordinates)
        self.exact, self._definitions = expansion.exact, design.definitions
        if design.policies.growth > TRUSTED_GROWTH:
            self._doubt = (
                "its plant grows so fast that round-off decides. Give the policy a baseline"
            )

    def _add_bound(self, name: str, values: SymbolicArray, keys: Mapping[Any, Any]) -> None:
        """Add the Expression ``name``, with the entry ``values[keys[key]]`` for each key."""
        require_linear(name, values, self._flavour)
        entries = {key: values.item(at) for key, at in keys.items()}
        setattr(self, name, self._flavour.expressions(entries))

    def _add_limit(
        self,
        name: str,
        pairs: Mapping[Any, tuple[Any, Any]],
        relation: Callable[[Any, float], Any] = operator.le,
    ) -> None:
        """Add the constraint ``name`` between each level and its bound, replacing an older one."""
        if hasattr(self, name):
            for key, (level, bound) in pairs.items():
                limit = getattr(self, name) if key is None else getattr(self, name)[key]
                self._flavour.restate(limit, relation(level - bound, 0))
        else:
            relations = {key: relation(level - bound, 0) for key, (level, bound) in pairs.items()}
            setattr(self, name, self._flavour.constraints(relations))

    def _dual(self, constraint: Any) -> float:
        block = self
        while block is not None:
            duals = getattr(block, "dual", None)
            if isinstance(duals, ComponentMap) and constraint in duals:
                return duals[constraint]
            block = self._flavour.parent(block)
        raise ValueError(
            f"{self.name}: the shadow price is a dual value, but none was loaded. Declare "
            "model.dual = Suffix(direction=Suffix.IMPORT), then solve the model."
        )

    def _summary(self) -> list[str]:
        return [
            f"{self._inequality} for every ζ, under {self.policy.name}",
            f"{'Exact' if self.exact else 'Only sufficient'}: {self._contents}",
            *(
                f"{name} = {_shown(getattr(self, name))}"
                for name in ("bound", "lower", "upper")
                if hasattr(self, name)
            ),
        ]


def _shown(bound: Any) -> str:
    entries = list(bound.values()) if hasattr(bound, "values") else [bound]
    values = np.array([entry(exception=False) for entry in entries], float)
    if np.isnan(values).any():
        return "no value yet"
    return np.array2string(
        values.squeeze(), formatter={"float_kind": "{:.7g}".format}, threshold=9, max_line_width=200
    )
