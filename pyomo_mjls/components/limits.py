"""The ordinary constraints that compare a specification's levels with the user's bounds.

The cones of a specification keep each worst case within a Var ``level``, and the constraint
``limit`` compares that with the bound. So a bound can be any linear expression, the dual of its
limit is its shadow price, and it can be relaxed by a slack without touching the cones.

A bound has a *name*, "bound", "lower" or "upper", and each of its entries has a *key*: None for a
scalar, a position in a signal, or (i, j) in a matrix. An *end* is a pair (name, key). Where the
lower and the upper end coincide, two inequalities would leave the cones no interior, so one limit
named "equal" states both. A `Finding` is one inequality as recomputed from a solution's gains.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.expr import is_constant, value

from pyomo_mjls.components.expressions import always_equal, require_linear, symmetric_matrix
from pyomo_mjls.components.flavours import flavour_of, replace_component
from pyomo_mjls.solvers.tolerances import OWN_CONSTRAINT, constant_row
from pyomo_mjls.specifications.base import Bound, Levels
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.support.linalg import Array

_RELATIONS = {1: operator.le, 0: operator.eq, -1: operator.ge}
"""How a level is compared with its bound, by the sign of the limit."""


@dataclass(frozen=True, eq=False)
class Slack:
    """A Var s that relaxes a bound to bound + sign · s, for `find_conflicts`.

    `key` is the end that it relaxes, and `size` a rough size of the bounded quantity.
    """

    key: tuple[str, Any]
    variable: Any
    size: float
    sign: int = 1


@dataclass(frozen=True, eq=False)
class Limit:
    """The constraint that a level is at most (`sign` 1), at (0) or at least (-1) its bound.

    `name` and `key` say which entry of which bound it is for, and `bound` is that entry. `level`
    and `constraint` are members of `level_component` and `constraint_component`. Those are held
    since Pyomo cannot copy a member that has outlived its component.
    """

    name: str
    key: Any
    sign: int
    level: Any
    bound: Any
    constraint: Any
    level_component: Any
    constraint_component: Any

    @property
    def ends(self) -> list[tuple[str, Any]]:
        """The name and the key of each bound that it states."""
        names = ["lower", "upper"] if self.name == "equal" else [self.name]
        return [(name, self.key) for name in names]

    @property
    def is_active(self) -> bool:
        """Whether the constraint is there and active: a user can deactivate or delete it."""
        return flavour_of(self.level).is_active(self.constraint)

    @property
    def binds_level(self) -> bool:
        """Whether the level is restricted: by the constraint, by its own bounds, or by fixing."""
        return self.is_active or self.level.fixed or self.level.has_lb() or self.level.has_ub()

    @property
    def is_open(self) -> bool:
        """Whether the bound is infinite at present, so that any level meets it."""
        return value(self.bound, exception=False) == self.sign * math.inf

    def is_met(self) -> bool:
        """Say whether the level has a value within its bound, as nearly as solvers get.

        An equality passes as soon as both sides have values.
        """
        level = self.level.value
        bound = value(self.bound, exception=False)
        if level is None or bound is None:
            return False
        tolerance = constant_row(abs(level) + abs(bound), is_homogeneous=True)
        return self.sign * (level - bound) <= tolerance


def declare_bound(block: Any, name: str, bound: Bound) -> Bound:
    """Give a block an Expression, or a new Var, for a bound. Return the bound in terms of it.

    The Expression lets a user edit the bound between solves. For a matrix, the constraint
    ``symmetry`` ties mirrored entries that could otherwise differ.
    """
    flavour = flavour_of(block)
    entries = bound.entries
    symmetry = {}
    if any(entry is None for entry in entries.values()):  # the user left the bound out
        component = flavour.variables(None if None in entries else list(entries))
        setattr(block, name, component)
        if bound.is_matrix:
            symmetry = {(i, j): component[i, j] == component[j, i] for i, j in entries if i < j}
    else:
        values = np.fromiter(entries.values(), object)
        if bound.is_matrix:
            values, symmetry = symmetric_matrix(name, values.reshape(bound.shape))
        require_linear(name, values, flavour)
        component = flavour.expressions({key: values.item(n) for n, key in enumerate(entries)})
        setattr(block, name, component)
    if symmetry:
        block.symmetry = flavour.constraints(symmetry)
    return replace(bound, entries={key: _member(component, key) for key in entries})


def require_symmetric(name: str, bound: Bound) -> None:
    """Raise if an entry of a declared matrix bound was edited without its mirror image."""
    entries = np.fromiter(bound.entries.values(), object).reshape(bound.shape)
    if entries.item(0).is_named_expression_type():  # and not a Var, which has `symmetry` rows
        symmetric_matrix(name, entries)  # called only so that it raises


def equal_keys(bounds: Mapping[str, Bound]) -> list[Any]:
    """Return the keys whose lower and upper Expressions hold the same, whatever Params become."""
    upper = bounds["upper"].entries
    return [
        key
        for key, lower in bounds["lower"].entries.items()
        if key in upper and _ends_coincide(lower.expr, upper[key].expr)
    ]


class Limits:
    """The levels and limits of one block. Making this object puts them on the block.

    They take the place of any older ones.

    Parameters
    ----------
    bounds
        As `declare_bound` returns them.
    equal
        The keys that get one equality for both their bounds, or None if there can be none.
    """

    def __init__(self, block: Any, bounds: Mapping[str, Bound], equal: list[Any] | None) -> None:
        self.bounds = bounds
        self.equal = equal
        self.shape = next(iter(bounds.values())).shape
        self._declared = bounds  # `loosen` adds slacks to `bounds`
        self._groups: dict[str, dict[Any, Limit]] = {}  # by name, and then by key
        for name, bound in bounds.items():
            if bound.is_matrix:
                # The cones state Cov ⪯ level, and the limits level = bound on the upper triangle.
                self._add(
                    block,
                    name,
                    replace(bound, sign=0),
                    [(i, j) for i, j in bound.entries if i <= j],
                )
            else:
                self._add(block, name, bound, sorted(bound.entries.keys() - set(equal or ())))
        if equal is not None:
            self._add(block, "equal", replace(bounds["upper"], sign=0, prefix="equal_"), equal)

    def __iter__(self) -> Iterator[Limit]:
        return (limit for group in self._groups.values() for limit in group.values())

    @property
    def levels(self) -> Levels:
        """The Var of each limit that the cones must state, by name and then by key.

        An equality is left out while nothing binds its level. Otherwise its rows would force the
        signal to be the same for every disturbance ζ, even with the limit deactivated.
        """
        return {
            name: {k: x.level for k, x in group.items() if name != "equal" or x.binds_level}
            for name, group in self._groups.items()
        }

    def lost_bound(self) -> str | None:
        """Name a bound whose Expression was emptied, deleted or replaced, if there is one."""
        for name, bound in self._declared.items():
            for key, entry in bound.entries.items():
                is_empty = entry.is_named_expression_type() and entry.expr is None
                if is_empty or flavour_of(entry).parent(entry) is None:
                    return name if key is None else f"{name}[{key}]"
        return None

    def inactive_ends(self) -> set[tuple[str, Any]]:
        """Return the name and the key of each end that no active limit states."""
        return {end for limit in self if not limit.is_active for end in limit.ends}

    def deactivate(self, ends: set[tuple[str, Any]]) -> None:
        """Deactivate the limits that state only such ends."""
        for limit in self:
            if ends.issuperset(limit.ends):
                limit.constraint.deactivate()

    def mergeable_keys(self) -> list[Any]:
        """Return the keys that one equality can state: equal ends, both active or neither."""
        inactive = self.inactive_ends()
        return [
            key
            for key in equal_keys(self.bounds)
            if (("lower", key) in inactive) == (("upper", key) in inactive)
        ]

    def is_active(self, finding: Finding) -> bool:
        """Say whether the limit behind a finding is in force: a user can deactivate it."""
        return all(limit.is_active for limit in self._limits_of(finding))

    def level_of(self, finding: Finding) -> Any:
        """Return the level behind a finding on one entry of a signal."""
        (limit,) = self._limits_of(finding)
        return limit.level

    def certified_levels(self, finding: Finding) -> tuple[tuple[Any, float], ...]:
        """Pair the levels behind a finding with the worst-case values that it certifies.

        Such a value is proved to bound the worst case. If a solver's point narrowly fails its
        check, the levels are set to these values and the other Vars are solved for again. The level
        of an equality has no one such value, and is left out.
        """
        if not np.isfinite(finding.certified):
            return ()
        if finding.matrix is not None:
            return tuple((limit.level, finding.matrix.item(limit.key)) for limit in self)
        return tuple((x.level, finding.certified) for x in self._limits_of(finding) if x.sign)

    def prices(self, dual: Callable[[Any], float]) -> Array | float:
        """Return the shadow prices in the shape of the bounds, given each constraint's dual."""
        prices = np.zeros(self.shape)
        for limit in self:
            # A solver may have left an open limit out, and then gives it no dual.
            if not limit.is_open:
                prices[limit.key if self.shape else ()] += dual(limit.constraint)
        # A limit above the diagonal of a matrix moves two entries, which share its dual equally.
        # A vector is left as it is.
        is_scalar = None in self.levels.get("bound", ())
        return float(prices) if is_scalar else (prices + prices.T) / 2

    def loosen(self, block: Any, sizes: Array) -> list[Slack]:
        """Relax each of the `bounds` by a new Var in ``block.slack``, and restate its limit.

        `sizes` has a rough size of each bounded quantity. The slacks are free: the caller bounds
        them.
        """
        flavour = flavour_of(block)
        is_matrix = len(self.shape) == 2
        limits = [limit for limit in self if not is_matrix or limit.key[0] == limit.key[1]]
        # The whole diagonal of a matrix shares one slack s, which makes the bound B + s I.
        keys = [("bound", None) if is_matrix else (limit.name, limit.key) for limit in limits]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        block.slack = variables = flavour.variables(list(numbers.values()))
        entries = {name: dict(bound.entries) for name, bound in self.bounds.items()}
        slacks = {}
        for limit, key in zip(limits, keys, strict=True):
            # A scalar or a matrix bound takes sizes[0]. The limits of a matrix are equalities, with
            # sign 0, but its slack must raise the bound.
            slack = slacks[key] = Slack(
                key, variables[numbers[key]], sizes[key[1] or 0], limit.sign or 1
            )
            bound = entries[limit.name][limit.key] = limit.bound + slack.sign * slack.variable
            flavour.restate(limit.constraint, _RELATIONS[limit.sign](limit.level - bound, 0))
        self.bounds = {name: replace(b, entries=entries[name]) for name, b in self.bounds.items()}
        return list(slacks.values())

    def _limits_of(self, finding: Finding) -> list[Limit]:
        """Return the limit on a finding's entry, or all those of a scalar or a matrix bound."""
        name, key = finding.key
        # An end that is not under its own name was merged into an equality.
        group = self._groups[name if key in self._groups[name] or key is None else "equal"]
        return list(group.values()) if key is None else [group[key]]

    def _add(self, block: Any, name: str, bound: Bound, keys: list[Any]) -> None:
        """Put a level and a limit for each of these keys of a bound on the block."""
        flavour = flavour_of(block)
        levels = flavour.variables(None if keys == [None] else keys)
        replace_component(block, f"{bound.prefix}level", levels)
        rows = flavour.constraints(
            {
                key: _RELATIONS[bound.sign](_member(levels, key) - bound.entries[key], 0)
                for key in keys
            }
        )
        replace_component(block, f"{bound.prefix}limit", rows)
        self._groups[name] = {
            key: Limit(
                name,
                key,
                bound.sign,
                _member(levels, key),
                bound.entries[key],
                _member(rows, key),
                levels,
                rows,
            )
            for key in keys
        }


def _member(component: Any, key: Any) -> Any:
    """Return a member of a component, where the key None stands for a scalar component."""
    return component if key is None else component[key]


def _ends_coincide(lower: Any, upper: Any) -> bool:
    """Say whether two ends are the same expression, or finite numbers that leave no width.

    Numbers may cross by round-off, with lower just above upper. Any positive width is kept.
    """
    if is_constant(lower) and is_constant(upper):
        is_close = math.isclose(value(lower), value(upper), rel_tol=OWN_CONSTRAINT)
        return is_close and value(upper) <= value(lower) < math.inf
    return always_equal(lower, upper)
