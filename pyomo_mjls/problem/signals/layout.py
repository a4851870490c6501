"""Where each state, input and disturbance sits among the columns of a signal."""

from __future__ import annotations

import numbers
import uuid
from dataclasses import dataclass, field
from typing import Any

from pyomo_mjls.problem.reading.labels import Labels, Names
from pyomo_mjls.problem.reading.matching import plain

STEPS_FOR_EVER = 32
"""How many steps after a typical moment signals reach, on an infinite horizon."""


class HorizonError(IndexError, ValueError):
    """A time that lies outside the horizon."""


def time_index(name: str, t: Any, count: int, *, for_ever: bool = False) -> int:
    """Return a time among ``count`` steps. A negative one counts from the end, if any."""
    t = plain(t)
    if isinstance(t, bool) or not isinstance(t, numbers.Integral):
        raise TypeError(f"The time in {name} must be an integer, but is {t!r}.")
    if for_ever and not 0 <= int(t) < count:
        raise HorizonError(
            f"On an infinite horizon {name} has times 0 to {count - 1}, counted from a typical "
            f"moment, but time {t} was asked for. There is no last step, and all moments are "
            "alike, so start from time 0."
        )
    if not -count <= int(t) < count:
        raise HorizonError(
            f"{name} has times 0 to {count - 1}, but time {t} was asked for. "
            "Use a time within the horizon, or a longer horizon."
        )
    return int(t) % count


@dataclass(frozen=True, repr=False)
class Layout:
    """The sizes and names of a system: all that a signal needs to know of it.

    The trajectory's columns are (x_0..x_N, u_0..u_{N-1}), and ζ's are (z, d_0..d_{N-1}). The
    token tells one system from another, and survives copying and pickling.

    If `for_ever`, then `horizon` is only how far signals reach from a typical moment, and ζ is
    (z, d), where the one d stands for that of any step.
    """

    horizon: int
    labels: Labels
    state_names: Names
    input_names: Names
    output_names: Names
    disturbance_names: Names
    token: uuid.UUID = field(default_factory=uuid.uuid4)
    for_ever: bool = False

    @property
    def n_x(self) -> int:
        """The number of states."""
        return len(self.state_names)

    @property
    def n_u(self) -> int:
        """The number of inputs."""
        return len(self.input_names)

    @property
    def n_y(self) -> int:
        """The number of outputs."""
        return len(self.output_names)

    @property
    def n_d(self) -> int:
        """The number of disturbances at each step."""
        return len(self.disturbance_names)

    @property
    def n_zeta(self) -> int:
        """The number of columns of ζ."""
        return self.n_x + (1 if self.for_ever else self.horizon) * self.n_d

    @property
    def width(self) -> int:
        """The number of columns of the trajectory."""
        return self.n_x + self.horizon * (self.n_x + self.n_u)

    def time(self, name: str, t: Any) -> int:
        """Return the time of a step that a user gave."""
        return time_index(name, t, self.horizon, for_ever=self.for_ever)

    def x(self, t: int) -> slice:
        """Return the columns of x_t in the trajectory."""
        start = time_index("x", t, self.horizon + 1) * self.n_x
        return slice(start, start + self.n_x)

    def u(self, t: int) -> slice:
        """Return the columns of u_t in the trajectory."""
        start = (self.horizon + 1) * self.n_x + time_index("u", t, self.horizon) * self.n_u
        return slice(start, start + self.n_u)

    def d(self, t: int) -> slice:
        """Return the columns of d_t in ζ."""
        start = self.n_x + (0 if self.for_ever else self.time("d", t)) * self.n_d
        return slice(start, start + self.n_d)

    def trajectory_name(self, column: int) -> str:
        """Return how a user writes a column of the trajectory, such as ``x[2][0]``."""
        if column < self.x(-1).stop:
            return "x[{}][{}]".format(*divmod(column, self.n_x))
        return "u[{}][{}]".format(*divmod(column - self.x(-1).stop, self.n_u))

    def zeta_name(self, column: int) -> str:
        """Return how a user writes a column of ζ, such as ``d[2][0]``."""
        if column < self.n_x:
            return f"z[{column}]"
        return "d[{}][{}]".format(*divmod(column - self.n_x, self.n_d))

    def require_same(self, other: Layout, name: str) -> None:
        """Raise unless both layouts are of one system."""
        if self.token != other.token:
            raise ValueError(
                f"{name} uses a signal of another system. Each System has its own signals, also "
                "one made by replace(): take x, u, z and d from the system that the policy is for."
            )

    def __repr__(self) -> str:
        return f"Layout(horizon={self.horizon}, n_x={self.n_x}, n_u={self.n_u}, n_d={self.n_d})"
