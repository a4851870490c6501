"""Parts of the set of choices, and the ways to split them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Mask, Vector
from pyomo_mjls.solvers.integer.cuts import Rows
from pyomo_mjls.solvers.integer.milp import TOLERANCE
from pyomo_mjls.solvers.integer.subproblem import variable_bounds

MARGINS = 4, 1000
"""How far the first and the second box reach beyond a relaxation's optimum, where an integer has no
bound. The first is near, since solvers struggle with choices that are far from the optimum."""


@dataclass(eq=False)
class Node:
    """The choices within a box, but for some that were dealt with.

    Attributes
    ----------
    bound
        A value that none of them is below.
    excluded
        Pairs (a, b), with ``a @ choice + b ≥ 0`` for the choices that remain.
    relaxed
        The integers at the optimum of the continuous relaxation, if that is known.
    margins
        Those of the boxes that `Tree.enclose` may still cut out of it.
    """

    lower: Vector
    upper: Vector
    bound: float = -math.inf
    excluded: tuple[tuple[Vector, float], ...] = ()
    relaxed: Vector | None = None
    margins: tuple[int, ...] = MARGINS

    @property
    def is_single(self) -> bool:
        """Whether the box holds one choice."""
        return bool((self.lower == self.upper).all())

    @property
    def is_finite(self) -> bool:
        """Whether every integer has both bounds."""
        return bool(np.isfinite(self.upper - self.lower).all())

    def within(self, entry: int, lower: float, upper: float) -> Node:
        """Return the part in which one integer lies in an interval."""
        node = replace(self, lower=self.lower.copy(), upper=self.upper.copy(), relaxed=None)
        node.lower[entry] = max(lower, self.lower[entry])
        node.upper[entry] = min(upper, self.upper[entry])
        return node

    def around(self, choice: Vector, entries: Indices) -> list[Node]:
        """Split the node. The last part agrees with the choice in these entries, and no other."""
        parts = []
        rest = self
        for entry in entries.tolist():
            value = choice[entry]
            parts += [rest.within(entry, -np.inf, value - 1), rest.within(entry, value + 1, np.inf)]
            rest = rest.within(entry, value, value)
        return [*parts, rest]

    def without(self, choice: Vector) -> list[Node]:
        """Return parts that hold all other choices. For binaries that takes just one more row."""
        is_binary = self.upper - self.lower == 1
        *parts, rest = self.around(choice, np.flatnonzero(~is_binary))
        if is_binary.any():
            signs = is_binary * np.where(choice == self.lower, 1.0, -1.0)
            parts.append(replace(rest, excluded=(*self.excluded, (signs, -signs @ choice - 1))))
        return parts


class Tree:
    """The nodes that cover all choices that have not been dealt with."""

    def __init__(self, problem: ConicProblem, integers: Indices) -> None:
        A = problem.A[:, integers]
        is_linear = np.arange(len(problem.b)) < problem.cones.linear
        is_pure: Mask = is_linear & (np.diff(A.indptr) == np.diff(problem.A.indptr))
        rows = np.flatnonzero(is_pure & (np.diff(A.indptr) > 1))
        both = np.append(rows, rows[rows < problem.cones.zero])
        signs = np.where(np.arange(len(both)) < len(rows), 1.0, -1.0)
        self._rows = Rows((A[both] * signs[:, None]).tocsr(), signs * problem.b[both])

        # An integer that only ever loosens the continuous part, as in x ≤ M z, has a direction.
        mixed = A[np.flatnonzero(~is_pure)].sign()
        rises = mixed.sum(axis=0)
        count = abs(mixed).sum(axis=0)
        self._opens = np.where(abs(rises) == count, np.sign(rises), 0)

        lower, upper = (side[integers] for side in variable_bounds(problem))
        self.nodes: list[Node] = []
        self._add([Node(np.ceil(lower - TOLERANCE), np.floor(upper + TOLERANCE))])

    @property
    def bound(self) -> float:
        """A value that no remaining choice is below."""
        return min((node.bound for node in self.nodes), default=math.inf)

    def most_promising(self) -> Node:
        """Return the node with the least bound, and of several the latest."""
        return min(reversed(self.nodes), key=lambda node: node.bound)

    def replace(self, node: Node, parts: list[Node]) -> None:
        """Put parts of a node in its place."""
        self.nodes.remove(node)
        self._add(parts)

    def enclose(self, node: Node, z: Vector) -> None:
        """Split a node into a finite box around z, and parts far from it.

        Given integers without both bounds, HiGHS often misses the optimum (seen with SciPy 1.12
        to 1.17). The far parts can nearly always be dismissed by their relaxations instead.
        """
        if not node.margins:
            return
        margin = node.margins[0]
        parts = []
        rest = replace(node, margins=node.margins[1:])
        for entry in np.flatnonzero(np.isinf(node.lower) & np.isinf(node.upper)).tolist():
            edge = math.floor(z[entry]) - margin
            parts.append(rest.within(entry, -np.inf, edge - 1))
            rest = rest.within(entry, edge, np.inf)
        if not rest.is_finite:
            # One part holds all choices in which the distances from the bounds add up to much.
            signs = 1.0 * np.isinf(rest.upper) - np.isinf(rest.lower)
            corner = np.where(signs < 0, rest.upper, rest.lower)
            reach = math.ceil(2 * abs(signs @ (z - corner))) + margin
            beyond = signs, -float(signs @ corner) - reach
            parts.append(replace(rest, excluded=(*rest.excluded, beyond), relaxed=None))
            lower = np.where(signs < 0, corner - reach, rest.lower)
            upper = np.where(signs > 0, corner + reach, rest.upper)
            self.replace(node, [*parts, replace(rest, lower=lower, upper=upper, relaxed=z)])

    def branch(self, node: Node) -> bool:
        """Split a node on an integer that its relaxation leaves fractional, if there is one.

        The integer that is furthest open goes first, since closing it costs most. Opening it
        fully changes little, so that part keeps the relaxation that is known.
        """
        if node.relaxed is None:
            return False
        z = node.relaxed.clip(node.lower, node.upper)
        above = z - np.floor(z)
        distance = np.minimum(above, 1 - above)
        scores = np.select([self._opens > 0, self._opens < 0], [above, 1 - above], distance)
        entry = int(np.argmax(scores * (distance > TOLERANCE)))
        if distance[entry] <= TOLERANCE:
            return False
        below = math.floor(z[entry])
        parts = [node.within(entry, -np.inf, below), node.within(entry, below + 1, np.inf)]
        if self._opens[entry]:
            parts[int(self._opens[entry] > 0)].relaxed = z
        self.replace(node, parts)
        return True

    def _add(self, nodes: list[Node]) -> None:
        for node in nodes:
            if (node.lower <= node.upper).all():
                self._tighten(node)
            if (node.lower <= node.upper).all():
                self.nodes.append(node)

    def _tighten(self, node: Node) -> None:
        """Narrow the box by the rows in integers alone, such as a count that has been reached."""
        entries = self._rows.matrix.tocoo()
        offset = self._rows.offset
        a = entries.data
        row = entries.row
        column = entries.col
        best = np.where(a > 0, node.upper[column], node.lower[column])
        slack = offset + np.bincount(row, a * best, len(offset))
        terms = abs(offset) + np.bincount(row, abs(a * best), len(offset))
        room = np.floor((slack + 1e-9 * terms)[row] / abs(a) + TOLERANCE)
        for side, tighter, chosen in [
            (node.lower, np.maximum, a > 0),
            (node.upper, np.minimum, a < 0),
        ]:
            chosen &= np.isfinite(room)
            tighter.at(side, column[chosen], best[chosen] - np.sign(a[chosen]) * room[chosen])
