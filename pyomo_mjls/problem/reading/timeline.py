"""The times t = 0, 1, ... of a problem, over a finite horizon or an infinite one.

A *stage* is a time that has data and gains of its own. Over N steps, each time is its own stage.
An infinite horizon has a *cycle* of stages that repeats: as many as its period, which is 1 unless
it is given. Code that goes by `stage`, `once` and `cycle` serves both kinds of horizon, and need
not ask which it has.

A *signal* is an affine function of states and inputs, or of disturbances, in which users write
costs and bounds. On an infinite horizon its times count from the start of a cycle. Without a
discount, costs are those of a *typical* cycle: one in the long run, when the start is forgotten.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo_mjls.problem.reading.arrays import real_number, whole_number
from pyomo_mjls.problem.reading.limits import (
    MOST_PAIRS,
    MOST_RUN_STEPS,
    MOST_STEPS,
    require_at_most,
)
from pyomo_mjls.problem.reading.matching import plain_value, python_scalar

_REACH_FOR_EVER = 32
"""The least `Timeline.reach` of an infinite horizon."""
_MEMORY_FOR_EVER = 4
"""The `Timeline.default_memory` of an infinite horizon."""


class HorizonError(IndexError, ValueError):
    """A time that lies outside the horizon."""


@dataclass(frozen=True)
class Timeline:
    """The times up to a horizon, which is a number of steps N or ``math.inf``.

    Only an infinite horizon has a `period` other than 1, or a `discount`.
    """

    horizon: Any
    period: int = 1
    discount: float | None = None

    @classmethod
    def read(cls, horizon: Any, period: Any = None, discount: Any = None) -> Timeline:
        """Check the keywords of `System`."""
        horizon = python_scalar(horizon)
        if isinstance(horizon, numbers.Real) and horizon == math.inf:
            period = 1 if period is None else whole_number("period", period, minimum=1)
            require_at_most("period", period, MOST_PAIRS, "Take fewer, longer steps.")
            return cls(math.inf, period, None if discount is None else _read_discount(discount))
        horizon = whole_number("horizon", horizon, minimum=1)
        require_at_most("horizon", horizon, MOST_STEPS, "Take longer steps, or horizon=math.inf.")
        if period is not None:
            raise ValueError(
                f"period needs horizon=math.inf, but the horizon is {horizon}. Leave it out, and "
                "repeat the data to the length of the horizon, as numpy.tile does."
            )
        if discount is not None:
            raise ValueError(
                f"discount needs horizon=math.inf, but the horizon is {horizon}. Leave it out, and "
                "weigh the steps in the form, as in sum(discount**t * cost[t] for t in range(N))."
            )
        return cls(horizon)

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords of `System` that give this timeline, but for those that can be left out."""
        optional = {"period": self.period if self.period > 1 else None, "discount": self.discount}
        given = {name: value for name, value in optional.items() if value is not None}
        return {"horizon": self.horizon, **given}

    @cached_property
    def is_endless(self) -> bool:
        """Whether the horizon is infinite."""
        return self.horizon == math.inf

    @property
    def n_stages(self) -> int:
        """The length of the time axis of all data and gains."""
        return self.period if self.is_endless else self.horizon

    @property
    def forgets_start(self) -> bool:
        """Whether costs are long-run averages, which do not depend on the start."""
        return self.is_endless and self.discount is None

    @property
    def cycle_discount(self) -> float:
        """The weight of a cycle relative to the one before, which is 1 without a discount."""
        return (self.discount or 1.0) ** self.period

    @property
    def once(self) -> range:
        """The stages that a run passes once, from its start. An infinite horizon has none."""
        return range(0 if self.is_endless else self.horizon)

    @property
    def cycle(self) -> range:
        """The stages that repeat for ever. A finite horizon has none."""
        return range(len(self.once), self.n_stages)

    @property
    def reach(self) -> int:
        """The number of steps that signals can read: all N, or at least two whole cycles."""
        cycles = max(2, math.ceil(_REACH_FOR_EVER / self.period))
        return cycles * self.period if self.is_endless else self.horizon

    @property
    def default_memory(self) -> int | None:
        """The default of a policy's ``output_memory`` and ``disturbance_delay``.

        It is None on a finite horizon. All past outputs are then kept, and the disturbances depend
        on no mode.
        """
        return _MEMORY_FOR_EVER if self.is_endless else None

    def stage(self, t: int) -> int:
        """Return the stage whose data and gains serve at time t."""
        return t % self.period if self.is_endless else t

    def before(self, stage: int) -> int | None:
        """Return the stage that leads into a stage, or None for the start of a finite horizon."""
        return None if stage == 0 and self.once else self.stage(stage - 1)

    def unrolled(self, repeats: int) -> list[int]:
        """Return the stages in the order of a run that goes round the cycle so many times."""
        return [*self.once, *list(self.cycle) * repeats]

    def latest(self, t: int, count: int | None) -> range:
        """Return the last `count` times up to and including t, or with None all since 0.

        On an infinite horizon some may be negative. On a finite one they stop at 0.
        """
        first = 0 if count is None else t + 1 - count
        return range(first if self.is_endless else max(first, 0), t + 1)

    def read_time(self, name: str, t: Any) -> int:
        """Return a time of a run that a user gave. A negative one counts from the end, if any."""
        if self.is_endless:
            return whole_number(f"The time in {name}", t)
        return time_index(name, t, self.horizon)

    def read_signal_time(self, name: str, t: Any, count: int) -> int:
        """Return a time that a user gave for a signal of `count` steps."""
        if self.is_endless and not 0 <= integer_time(name, t) < count:
            raise HorizonError(
                f"On an infinite horizon {name} has times 0 to {count - 1}, counted from the start "
                f"of a cycle, but time {t} was asked for. There is no last step, and all cycles "
                "are alike, so start from time 0."
            )
        return time_index(name, t, count)

    def read_earlier_time(self, name: str, i: Any, t: int, count: int | None) -> int:
        """Return a time i ≤ t that a user gave.

        A negative i counts back, so that -1 is t. On an infinite horizon, however, an i in
        ``latest(t, count)`` stands for itself, even if it lies before time 0.
        """
        i = plain_value(f"The time in {name}", i)
        if self.is_endless and not isinstance(i, bool) and i in self.latest(t, count):
            return i
        return time_index(name, i, t + 1)

    def read_run_length(self, steps: Any) -> int | None:
        """Return the length of a run from the keyword ``steps``, or None if that is left open."""
        if steps is not None:
            steps = whole_number("steps", steps, minimum=1)
            require_at_most("steps", steps, MOST_RUN_STEPS, "Make shorter runs.")
        if self.is_endless:
            return steps
        if steps not in (None, self.horizon):
            raise ValueError(
                f"steps must be the horizon, {self.horizon}, but is {steps}. Leave it out: it "
                "is for systems with horizon=math.inf."
            )
        return self.horizon

    def describe(self) -> str:
        """Complete "The horizon is ..." in a message about data that varies with time."""
        if not self.is_endless:
            return str(self.horizon)
        if self.period > 1:
            return f"infinite with period={self.period},"
        return "infinite, so nothing may vary with time unless a period is given,"

    def require(self, *, endless: bool, otherwise: str) -> None:
        """Raise a ValueError with the message `otherwise`, unless the horizon is of one kind."""
        if self.is_endless != endless:
            raise ValueError(otherwise)

    def require_first_cycle(self, steps: int) -> None:
        """Refuse a discounted form of so many steps, if they reach into a second cycle."""
        if self.discount is not None and steps > self.period:
            raise ValueError(
                f"With a discount, form must be the cost of the first cycle, and read nothing "
                f"after u[{self.period - 1}] and x[{self.period}], but it reaches step "
                f"{steps - 1}. Move its terms back by whole cycles, or keep an earlier value in a "
                "state, as now.earlier does in System.from_equations."
            )

    def require_finite(self, what: str) -> None:
        """Refuse an analysis of a controller that needs a last step."""
        self.require(
            endless=False,
            otherwise=f"{what} needs a finite horizon, but the system has horizon=math.inf. Use "
            "verify for the long-run averages, simulate(controller, steps=...) or "
            "to_state_space().",
        )


def _read_discount(given: Any) -> float:
    discount = real_number("discount", given)
    if not 0 < discount < 1:
        raise ValueError(
            f"discount must lie strictly between 0 and 1, but is {discount:g}. It is the weight of "
            "a step relative to the one before: 1 / 1.05 for a rate of 5%. Leave it out for the "
            "long-run average."
        )
    return discount


def time_index(name: str, t: Any, count: int) -> int:
    """Return a time among `count` steps. A negative one counts from the end."""
    t = integer_time(name, t)
    if not -count <= t < count:
        raise HorizonError(
            f"{name} has times 0 to {count - 1}, but time {t} was asked for. "
            "Use a time within the horizon, or a longer horizon."
        )
    return t % count


def integer_time(name: str, t: Any) -> int:
    """Return a time as an int, whatever its range."""
    t = plain_value(f"The time in {name}", t)
    if isinstance(t, bool) or not isinstance(t, numbers.Integral):
        raise TypeError(f"The time in {name} must be an integer, but is {t!r}.")
    return int(t)
