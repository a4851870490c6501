"""The interface between the package and a solver.

An `Adapter` puts a `ConicProblem`, min ½‖F x‖² + c'x subject to A x + b ∈ cones, in one solver's
form, runs it, and returns an `Answer` in the problem's own rows and signs. The status of an answer
is only a *claim*: scaling, checking and retrying are left to the caller, `solvers/continuous`. A
*run* is one call of `Adapter.solve`, and the user's one solve may take several.
"""

from __future__ import annotations

import abc
import enum
import importlib.metadata
import importlib.util
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pyomo_mjls.backends.logs import Tee
from pyomo_mjls.backends.standard_form import ConicProblem, Point, Vector

_LARGEST_ENTRY = 1e100
"""With a larger entry in an iterate, the products that check it could overflow."""

SHORTEST_RUN = 1e-3
"""The least time limit that is passed. Some solvers count milliseconds, and take zero for none."""

MOST_ITERATIONS = 2 * 10**9
"""This stands for no limit on the iterations. It fits every solver's integers."""


class UnsuitableSolverError(Exception):
    """A solver cannot take a problem's cones."""


class Status(enum.Enum):
    """The end of a run or of a whole solve. The values are shown to users."""

    OPTIMAL = "optimal"
    INACCURATE = "inaccurate"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INFEASIBLE_OR_UNBOUNDED = "infeasible or unbounded"
    ITERATION_LIMIT = "iteration limit"
    TIME_LIMIT = "time limit"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class Answer:
    """What a solver claims, in our terms and in its own (`detail`), and its last iterate.

    `x` holds the variables or, if the claim is unbounded, a ray along which the objective falls.
    `y` holds the multipliers or, if the claim is infeasible, a certificate of that: y in the dual
    cones, with A'y = 0 and b'y < 0. Either becomes None if it holds NaN or a huge number.
    """

    claim: Status
    detail: str
    iterations: int = 0
    x: Vector | None = None
    y: Vector | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", _usable(self.x))
        object.__setattr__(self, "y", _usable(self.y))

    @property
    def point(self) -> Point | None:
        """The iterate, if it has both x and y."""
        return None if self.x is None or self.y is None else Point(self.x, self.y)


def _usable(values: Any) -> Vector | None:
    """Return the values as a new array, or None if one is missing, not finite or huge."""
    vector = np.array(values, dtype=float)  # None becomes NaN
    return vector if (abs(vector) < _LARGEST_ENTRY).all() else None


class Adapter(abc.ABC):
    """A solver at work on one scaled problem.

    Parameters
    ----------
    settings
        The solver's own settings. They override whatever the adapter would choose.
    tee
        Where the solver's log goes, if one is wanted.
    start
        A point near the solution, for a solver that can use one.
    """

    name: ClassVar[str]
    """The solver's name, which is also that of its package."""
    variants: ClassVar[tuple[Mapping[str, Any], ...]] = ({},)
    """Sets of the solver's settings, which the caller tries in turn until one succeeds."""
    max_runs: ClassVar[int] = 6
    """The most calls of `solve` in one scaling."""
    pauses: ClassVar[bool] = False
    """Whether a run that ends unfinished has only paused, and the next one continues it."""
    iteration_options: ClassVar[tuple[str, ...]] = ()
    """The options with which a user limits the iterations."""
    time_options: ClassVar[tuple[str, ...]] = ()
    """The options with which a user limits the time. The caller makes them one limit on all runs
    together, and passes what is left of it to `solve`."""
    gap_options: ClassVar[Mapping[str, str]] = {}
    """The solver's options for the gap of a search over integers, each with its name in HiGHS. The
    search is this package's own, so they go to that and not to the solver."""
    is_slow = False
    """Whether a run takes so long that a point at the reduced accuracy is accepted at once."""
    own_scaling = 1.0
    """The largest factor by which the solver corrects the scale of a row while it iterates."""
    iterations_spent = 0
    """Those of earlier runs, which count against the user's limits. The caller keeps it current."""

    def __init__(
        self,
        problem: ConicProblem,
        settings: Mapping[str, Any],
        tee: Tee | None,
        start: Point | None,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.tee = tee
        self.start = start

    @classmethod
    def available(cls) -> bool:
        """Return whether the solver can be run here."""
        return importlib.util.find_spec(cls.name) is not None

    @classmethod
    def title(cls) -> str:
        """Return the solver's name as the user chooses it."""
        return cls.name

    @classmethod
    def requirement(cls) -> str:
        """Say what the solver needs in order to be available, and how to get it."""
        return f"the package {cls.name}. Install it: pip install {cls.name}"

    @classmethod
    def version(cls) -> str:
        """Return the version of the solver's package."""
        return importlib.metadata.version(cls.name)

    @classmethod
    def respelt(cls, options: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return the options with one spelling for each of this solver's. Others are unchanged."""
        return dict(options)

    @classmethod
    @abc.abstractmethod
    def accepts(cls, option: str) -> bool:
        """Return whether the solver has an option of this name."""

    @classmethod  # noqa: B027
    def check(cls, options: Mapping[str, Any]) -> None:
        """Raise a ValueError for a setting that the solver rejects, if its runs would not."""

    @classmethod
    def limit(cls, option: str, setting: float) -> float:
        """Return the seconds or iterations that a setting allows, and infinity for no limit."""
        return setting

    @classmethod
    def shortfalls(cls, options: Mapping[str, Any]) -> dict[str, str]:
        """Return the keywords of ``solve`` that it cannot fully honour, each with the effect."""
        return {}

    def iteration_limits(self) -> dict[str, float]:
        """Return the user's limits on the iterations of all runs together, by option.

        There can be several if the solver has several methods, such as simplex and barrier.
        """
        return {
            name: self.settings[name] for name in self.iteration_options if name in self.settings
        }

    @property
    def iterations_left(self) -> float:
        """What earlier runs have left of the most generous of those limits."""
        return max(self.iteration_limits().values(), default=math.inf) - self.iterations_spent

    def limited_settings(self) -> dict[str, Any]:
        """Return the settings for the next run, with only the iterations that are left."""
        left = {
            name: int(min(max(limit - self.iterations_spent, 0), MOST_ITERATIONS))
            for name, limit in self.iteration_limits().items()
        }
        return {**self.settings, **left}

    @abc.abstractmethod
    def solve(self, seconds: float) -> Answer:
        """Run for at most so many seconds. A numerical failure is an answer, not an exception."""

    def try_harder(self, answer: Answer, excess: float) -> bool:
        """Prepare a more accurate or longer run, and return False if none is possible.

        `answer` is that of the last run, and `excess` the factor by which the caller wants its
        residuals to shrink.
        """
        return False
