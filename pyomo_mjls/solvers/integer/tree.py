"""The branch-and-bound tree: the choices of the integers that remain, and the ways to split them.

A choice z is a vector of values for all the integer variables, in the order of their columns. A
`SearchNode` is a box of choices, cut down by some linear inequalities. Only the leaves are kept.
`Search` raises their lower bounds, and splits a node to branch on a fractional integer
(`Tree.branch`), to exclude a choice (`SearchNode.without`), or to get a finite box
(`Tree.enclose`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Vector
from pyomo_mjls.solvers.integer.subproblem import variable_bounds
from pyomo_mjls.solvers.tolerances import HIGHS_TOLERANCE
from pyomo_mjls.support.tolerances import SAME_VALUE

BOX_MARGINS = 4, 1000
"""How far the first and the second box reach beyond a relaxation's optimum, where an integer has no
bound. The first is near, since solvers struggle with choices that are far from the optimum."""


@dataclass(eq=False)
class SearchNode:
    """The choices z with ``lower ≤ z ≤ upper`` that meet the inequalities in `rows`.

    Attributes
    ----------
    bound
        A lower bound on the objective of all of them.
    rows
        Pairs (a, b) that state ``a @ z + b ≥ 0``.
    relaxed
        The z to branch on, once the continuous relaxation has been solved: its optimum, if it has
        one.
    margins
        Those of `BOX_MARGINS` that `Tree.enclose` has not yet used on this node or its ancestors.
    """

    lower: Vector
    upper: Vector
    bound: float = -math.inf
    rows: tuple[tuple[Vector, float], ...] = ()
    relaxed: Vector | None = None
    margins: tuple[int, ...] = BOX_MARGINS

    @property
    def is_single(self) -> bool:
        """Whether the box holds one choice."""
        return bool((self.lower == self.upper).all())

    @property
    def is_finite(self) -> bool:
        """Whether every integer has both bounds."""
        return bool(np.isfinite(self.upper - self.lower).all())

    def holds(self, choice: Vector) -> bool:
        """Say whether a choice is one of this node's."""
        is_in_box = ((self.lower <= choice) & (choice <= self.upper)).all()
        return bool(is_in_box) and all(a @ choice + b >= 0 for a, b in self.rows)

    def within(self, entry: int, lower: float, upper: float) -> SearchNode:
        """Return the part in which ``lower ≤ z[entry] ≤ upper``. It may be empty."""
        node = replace(self, lower=self.lower.copy(), upper=self.upper.copy(), relaxed=None)
        node.lower[entry] = max(lower, self.lower[entry])
        node.upper[entry] = min(upper, self.upper[entry])
        return node

    def split_at(self, choice: Vector, entries: Indices) -> list[SearchNode]:
        """Split the node so that the last part holds the z with ``z[entries] == choice[entries]``.

        Before it come two parts for each entry, with the smaller values and with the larger ones.
        """
        parts = []
        rest = self
        for entry in entries.tolist():
            value = choice[entry]
            parts += [rest.within(entry, -np.inf, value - 1), rest.within(entry, value + 1, np.inf)]
            rest = rest.within(entry, value, value)
        return [*parts, rest]

    def without(self, choice: Vector) -> list[SearchNode]:
        """Return parts that hold all other choices. For binaries that takes just one more row."""
        is_binary = self.upper - self.lower == 1
        *parts, rest = self.split_at(choice, np.flatnonzero(~is_binary))
        if is_binary.any():
            # The no-good cut Σ |z_j - choice_j| ≥ 1, which is linear over the binaries.
            signs = is_binary * np.where(choice == self.lower, 1.0, -1.0)
            parts.append(replace(rest, rows=(*self.rows, (signs, -signs @ choice - 1))))
        return parts


class Tree:
    """The `nodes` that together cover all choices that have not been excluded."""

    def __init__(self, problem: ConicProblem, integers: Indices) -> None:
        # The linear rows in several integers and nothing else are kept for `_propagate_bounds`, as
        # matrix @ z + offset ≥ 0. An equality gives two, with opposite signs. A row is pure if all
        # its entries are in the integers' columns.
        A = problem.A[:, integers]
        is_linear = np.arange(len(problem.b)) < problem.cones.linear
        is_pure = is_linear & (np.diff(A.indptr) == np.diff(problem.A.indptr))
        rows = np.flatnonzero(is_pure & (np.diff(A.indptr) > 1))
        both = np.append(rows, rows[rows < problem.cones.zero])
        signs = np.where(np.arange(len(both)) < len(rows), 1.0, -1.0)
        self._matrix = (A[both] * signs[:, None]).tocsr().tocoo()
        self._offset = signs * problem.b[both]

        # An integer may have one sign in all other rows, as z in M z - x ≥ 0. That sign is the
        # direction in which it loosens the continuous part. With both signs it has none: zero.
        mixed = A[np.flatnonzero(~is_pure)].sign()
        net = mixed.sum(axis=0)
        self._loosening = np.where(abs(net) == abs(mixed).sum(axis=0), np.sign(net), 0)

        lower, upper = (side[integers] for side in variable_bounds(problem))
        self.nodes: list[SearchNode] = []
        self._add([SearchNode(np.ceil(lower - HIGHS_TOLERANCE), np.floor(upper + HIGHS_TOLERANCE))])

    @property
    def bound(self) -> float:
        """A lower bound on the objective of all remaining choices."""
        return min((node.bound for node in self.nodes), default=math.inf)

    def most_promising(self) -> SearchNode:
        """Return the node with the least bound, and of several the latest."""
        return min(reversed(self.nodes), key=lambda node: node.bound)

    def replace(self, node: SearchNode, parts: list[SearchNode]) -> None:
        """Put parts of a node in its place."""
        self.nodes.remove(node)
        self._add(parts)

    def enclose(self, node: SearchNode, z: Vector) -> None:
        """Split a node that lacks some bounds into a finite box around z, and parts far from z.

        Given integers without both bounds, HiGHS often misses the optimum (seen up to its version
        1.12). The far parts can nearly always be dismissed by their relaxations instead.
        A node that is finite, or has used up its `margins`, stays as it is.
        """
        if not node.margins:
            return
        margin = node.margins[0]
        parts = []
        rest = replace(node, margins=node.margins[1:])
        # An integer with neither bound is split below z, so that each has at least one in `rest`.
        for entry in np.flatnonzero(np.isinf(node.lower) & np.isinf(node.upper)).tolist():
            edge = math.floor(z[entry]) - margin
            parts.append(rest.within(entry, -np.inf, edge - 1))
            rest = rest.within(entry, edge, np.inf)
        if not rest.is_finite:
            # The finite bounds meet in a corner, and `signs` points from it along the open sides.
            # One part holds all choices whose distance from it, signs @ (z - corner), is at least
            # the radius. The box of that radius holds all the others.
            signs = 1.0 * np.isinf(rest.upper) - np.isinf(rest.lower)
            corner = np.where(signs < 0, rest.upper, rest.lower)
            radius = math.ceil(2 * abs(signs @ (z - corner))) + margin
            beyond = signs, -float(signs @ corner) - radius
            parts.append(replace(rest, rows=(*rest.rows, beyond), relaxed=None))
            lower = np.where(signs < 0, corner - radius, rest.lower)
            upper = np.where(signs > 0, corner + radius, rest.upper)
            self.replace(node, [*parts, replace(rest, lower=lower, upper=upper, relaxed=z)])

    def branch(self, node: SearchNode) -> bool:
        """Split a node on an integer that its relaxation leaves fractional, if there is one.

        Return whether there is. An integer that loosens the continuous part in one direction ranks
        by how far it has moved that way from a whole number, since rounding it back raises the
        bound most. Rounding it onward changes little, so that part keeps the known relaxation. Any
        other integer ranks by its distance from the nearest whole number.
        """
        if node.relaxed is None:
            return False
        z = node.relaxed.clip(node.lower, node.upper)
        above = z - np.floor(z)
        distance = np.minimum(above, 1 - above)
        priority = np.select(
            [self._loosening > 0, self._loosening < 0], [above, 1 - above], distance
        )
        entry = int(np.argmax(priority * (distance > HIGHS_TOLERANCE)))
        if distance[entry] <= HIGHS_TOLERANCE:
            return False
        below = math.floor(z[entry])
        parts = [node.within(entry, -np.inf, below), node.within(entry, below + 1, np.inf)]
        if self._loosening[entry]:
            parts[int(self._loosening[entry] > 0)].relaxed = z  # the part on the looser side
        self.replace(node, parts)
        return True

    def _add(self, nodes: list[SearchNode]) -> None:
        """Propagate each node's bounds, and add it unless its box is then empty."""
        for node in nodes:
            if (node.lower <= node.upper).all():
                self._propagate_bounds(node)
            if (node.lower <= node.upper).all():
                self.nodes.append(node)

    def _propagate_bounds(self, node: SearchNode) -> None:
        """Narrow the box by the rows in integers alone, such as a count that has been reached.

        A row a'z + b ≥ 0 has its largest slack with each z_j at the bound that favours it. No z_j
        can be further from that bound than slack / |a_j|.
        """
        a = self._matrix.data
        row = self._matrix.row
        column = self._matrix.col
        best = np.where(a > 0, node.upper[column], node.lower[column])
        slack = self._offset + np.bincount(row, a * best, len(self._offset))
        terms = abs(self._offset) + np.bincount(row, abs(a * best), len(self._offset))
        # How far each z_j can be from that bound. The two tolerances keep round-off from cutting
        # off a whole number.
        steps = np.floor((slack + SAME_VALUE * terms)[row] / abs(a) + HIGHS_TOLERANCE)
        from_upper = (a > 0) & np.isfinite(steps)
        from_lower = (a < 0) & np.isfinite(steps)
        np.maximum.at(node.lower, column[from_upper], best[from_upper] - steps[from_upper])
        np.minimum.at(node.upper, column[from_lower], best[from_lower] + steps[from_lower])
