"""Where each state, input and disturbance sits among the columns of a signal.

A signal is an affine map of one of two vectors. The *trajectory* (x_0..x_N, u_0..u_{N-1}) holds the
states and the inputs. The *uncertainty* ζ = (z, d_0..d_{N-1}) holds the unknown part z of x_0, and
the disturbances.

On an infinite horizon, time 0 is the start of any cycle. The N of the trajectory is then a fixed
number, `Timeline.reach`, which limits only the times that a signal can name. ζ has the d_t of one
cycle, and all cycles share those columns, though their values may differ. So ζ has a d for each
*stage*, which is a time with data of its own.
"""

from __future__ import annotations

import math
import uuid
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mjls.problem.reading.labels import Labels, Names
from pyomo_mjls.problem.reading.timeline import Timeline, time_index
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, repr=False)
class Layout:
    """The sizes and names of a system: all that a signal needs to know of it.

    The ``timeline`` holds the horizon, and ``labels`` are those of the modes. The ``token`` tells
    one system from another, and survives copying and pickling. In `x`, `u` and `d`, a negative time
    counts from the end, so that ``x(-1)`` gives the columns of x_N.
    """

    timeline: Timeline
    labels: Labels
    state_names: Names
    input_names: Names
    output_names: Names
    disturbance_names: Names
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    @cached_property
    def horizon(self) -> int:
        """The N of the trajectory, which is finite even if the timeline is not."""
        return self.timeline.reach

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
        return self.n_x + self.timeline.n_stages * self.n_d

    @property
    def width(self) -> int:
        """The number of columns of the trajectory."""
        return self.n_x + self.horizon * (self.n_x + self.n_u)

    def time(self, name: str, t: Any) -> int:
        """Check a time that a user gave for the argument ``name``, and return it in 0..N-1."""
        return self.timeline.read_signal_time(name, t, self.horizon)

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
        start = self.n_x + self.timeline.stage(time_index("d", t, self.horizon)) * self.n_d
        return slice(start, start + self.n_d)

    def unrolled(self, zeta: Array, steps: int) -> Array:
        """Return (z, d_0..d_{steps-1}) for a run of so many steps, from ζ along the last axis.

        On an infinite horizon the cycle repeats. On a finite one, ``steps`` is N and ζ stays.
        """
        z, d = np.split(zeta, [self.n_x], axis=-1)
        cycles = math.ceil(steps / self.timeline.n_stages)
        return np.concatenate([z, np.tile(d, cycles)[..., : steps * self.n_d]], axis=-1)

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
                "one made by replace(): take x, u, z and d from the system that the policy is for. "
                "For a loaded controller, that is controller.system."
            )

    def __repr__(self) -> str:
        return f"Layout(horizon={self.horizon}, n_x={self.n_x}, n_u={self.n_u}, n_d={self.n_d})"
