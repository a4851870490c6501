"""The interface of a specification: a bound on some quantity, for every ζ in an uncertainty set.

A Pyomo block uses it in three steps. `read` checks the user's keywords. `expand` gives conic
constraints on the policy's gains. After a solve, `check` computes the worst case again from the
gains alone, so that neither the cones nor the solver need be trusted.

The cones do not hold the user's bound, but a *level*: an epigraph variable that is at least the
worst case. The block ties it to the bound by a linear constraint, its *limit*. The bound may be a
number or a *symbol*: a Pyomo Param, Var or expression.
"""

from __future__ import annotations

import abc
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods.choose import Quantity
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem import System
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.finding import Finding, label_of
from pyomo_mjls.support.linalg import Array

Levels = Mapping[str, Mapping[Any, Any]]
"""The level of each bounded quantity, by the name of its bound and then by key.

An entry whose lower and upper bound are one and the same is listed under "equal" instead, if the
specification `takes_equalities`.
"""


@dataclass(frozen=True, eq=False)
class Bound:
    """One keyword that bounds a specification: ``bound``, ``lower`` or ``upper``.

    Attributes
    ----------
    entries
        A number or a symbol for each key, or None throughout for new variables. The key is None
        for a scalar, a position for an entry of a signal, and (i, j) for a symmetric matrix.
    shape
        The shape of the whole bound, including the entries that are left without one.
    sign
        1 for a bound from above, and -1 for one from below.
    prefix
        What the names of the block's ``level`` and ``limit`` begin with.
    """

    entries: Mapping[Any, Any]
    shape: tuple[int, ...] = ()
    sign: int = 1
    prefix: str = ""

    @property
    def is_matrix(self) -> bool:
        """Whether this is one bound in the semidefinite order, and not one for each entry."""
        return len(self.shape) == 2


@dataclass(frozen=True, eq=False)
class Specification(abc.ABC):
    """A requirement on a policy, as plain data. A block gives it variables and constraints.

    `bounds` holds each `Bound` by the name of its keyword.
    """

    bounds: Mapping[str, Bound]

    inequality: ClassVar[str]
    """The requirement in symbols, for summaries."""
    takes_equalities: ClassVar[bool] = False
    """Whether `expand` states lower = upper as one equality, and not as two inequalities."""
    on_every_path: ClassVar[bool] = False
    """Whether it must hold on each possible mode path, however improbable the path is."""
    can_relax: ClassVar[bool] = True
    """Whether it says anything about a policy's conditional means, and so has `relax`."""
    quantity: ClassVar[Quantity]
    """What it bounds. From that, `choose` picks a method, or refuses the policy's options."""

    @classmethod
    @abc.abstractmethod
    def read(cls, policy: Policies, *args: Any, **keywords: Any) -> Specification:
        """Check a user's keywords, apart from ``policy`` and ``uncertainty``."""

    @abc.abstractmethod
    def expand(self, policy: Policies, levels: Levels) -> Expansion:
        """Return cones that keep each worst case within its level."""

    def admit(self, policy: StateFeedbackClass) -> bool:
        """Raise if a state feedback's moments cannot state it. Say whether they do so exactly."""
        return True

    def label(self, name: str, key: Any) -> str:
        """Return what tells one inequality from the others, given the bound's name and its key."""
        return label_of(name, key)

    def as_given(self, values: Any) -> Any:
        """Return values in the shape of a `Bound` as the user gave the bound."""
        return values

    @property
    def has_tangents(self) -> bool:
        """Whether the cones replace a concave term by its tangent, which `touching` can move."""
        return False

    def touching(self, policy: Policies, candidate: Candidate) -> Specification:
        """Return the specification with tangents that lose nothing at a candidate."""
        return self

    def guessing(self, policy: Policies, multiple: float) -> Specification:
        """Return the specification with tangents at a multiple of a guess from the plant's data."""
        return self

    def squared_rows(self, system: System) -> Readout | None:
        """Return the rows whose covariances count, if there are any."""
        return None

    def relax(self, means: Means, levels: Levels) -> None:
        """Ask of some conditional means what any policy's must meet, if it keeps the levels."""
        raise NotImplementedError

    @abc.abstractmethod
    def sizes(self, policy: Policies) -> Array:
        """Return a rough size of each bounded quantity. It steers solvers, but no verdict."""

    @abc.abstractmethod
    def check(self, policy: Policies, candidate: Candidate) -> list[Finding]:
        """Return a finding for each inequality, recomputed from a candidate's gains."""
