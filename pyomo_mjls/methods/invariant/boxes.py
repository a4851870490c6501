"""A box for each place that a run can reach, and how each step leads from one box into the next.

A *place* is a node of the scenario tree, together with a count of the first few cycles: a row that
reads several cycles does not count until so many have passed. A *move* is an edge from one place to
the next. A box bounds the `Sides` of a state w, which is zero at the start. The *top* of an output
of a move, or of a side after it, is a bound on that:

    tops = Λ boxes + added,        with Λ ≥ 0.

`added` is the most that all else can add on that move, and is the caller's to find. The boxes hold
every w that a run can reach if each of their bounds is at least all its tops.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_mjls.methods.invariant.sides import Outlook, Sides
from pyomo_mjls.methods.tolerances import STEPS_OF_DRIFT
from pyomo_mjls.scenario_tree import Edge, Node, ScenarioTree
from pyomo_mjls.scenario_tree.graph import explored
from pyomo_mjls.scenario_tree.recursions import block_matrix
from pyomo_mjls.support.linalg import Array, Indices
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF

_MOST_ITERATIONS = 20_000
"""Boxes that still rise after so many steps are not followed one step at a time."""


class Place(NamedTuple):
    """A node, and the number of cycles that have passed, as far as they are counted."""

    cycles: int
    node: Node


class Move(NamedTuple):
    """An edge between two places."""

    source: Place
    target: Place
    edge: Edge


class Boxes:
    """The places and moves from the start on, with their bounds and tops numbered in one order.

    Parameters
    ----------
    tree : ScenarioTree
    sides : Sides
    n_outputs : mapping
        The number of outputs of each stage and mode.
    cycles : int
        So many first cycles have places of their own.
    merge : bool
        Whether places that differ only in the last mode are one, if the same modes can follow.

    Attributes
    ----------
    moves : list of Move
    bounds : dict
        The numbers of each place's bounds. The start has none.
    outputs, onward : lists of arrays
        For each move, the numbers of the tops of its outputs, and of those of the sides after it.
    weights : (tops, bounds) sparse array
        Λ.
    side_tops, side_bounds : arrays
        All the `onward`, and the bound that must cover each.
    """

    def __init__(
        self,
        tree: ScenarioTree,
        sides: Sides,
        n_outputs: dict[tuple[int, int], int],
        cycles: int = 0,
        *,
        merge: bool = False,
    ) -> None:
        self._sides = sides
        self.start = Place(0, tree.root)
        standing_for: dict[tuple[Outlook, int], Node] = {}

        def move(source: Place, edge: Edge) -> Move:
            node = edge.target
            if merge:
                node = standing_for.setdefault((self.outlook(node), node.cell), node)
            return Move(source, Place(min(source.cycles + (node.time == 0), cycles), node), edge)

        places = explored(self.start, lambda at: [move(at, edge) for edge in tree.branch(at.node)])
        self.moves: list[Move] = [move for moves in places.values() for move in moves]
        counts = [len(self.rows(place)) if place != self.start else 0 for place in places]
        self.bounds = dict(zip(places, _consecutive(counts), strict=True))
        self.n_bounds = sum(counts)

        heights = [
            (n_outputs[m.edge.time, m.edge.mode], len(self.bounds[m.target])) for m in self.moves
        ]
        tops = _consecutive([height for pair in heights for height in pair])
        self.outputs = tops[::2]
        self.onward = tops[1::2]
        self.side_tops = np.concatenate(self.onward)
        self.side_bounds = np.concatenate([self.bounds[move.target] for move in self.moves])
        blocks = [
            (
                np.append(own, onward),
                self.bounds[source],
                sides.weights(self.outlook(source.node), edge.mode),
            )
            for (source, _, edge), own, onward in zip(
                self.moves, self.outputs, self.onward, strict=True
            )
            if source != self.start
        ]
        self.weights = block_matrix(blocks, (sum(map(sum, heights)), self.n_bounds))

    def outlook(self, node: Node) -> Outlook:
        """Return the outlook of a node that is not the root."""
        return self._sides.after(node.time - 1, node.history[-1])

    def rows(self, place: Place) -> Array:
        """Return the sides of a place that is not the start."""
        return self._sides.rows(self.outlook(place.node))

    def entered(self, tops: Array) -> Array:
        """Return the least bounds that cover these tops."""
        bounds = np.full(self.n_bounds, -np.inf)
        np.maximum.at(bounds, self.side_bounds, tops[self.side_tops])
        return bounds

    def least_tops(self, added: Array) -> tuple[Array, float]:
        """Grow the boxes from the start. Return their tops, and how much they still rise in a step.

        The rise is zero once they have settled. Otherwise they are not invariant, and the tops
        cover only the steps that were taken.
        """
        bounds = np.full(self.n_bounds, -np.inf)
        for _ in range(_MOST_ITERATIONS + len(self.bounds)):
            tops, bounds, rise = self._step(bounds, added)
            if not rise:
                return tops, rise
        # Slow boxes may yet settle, so try their fixed point. One that is further off than the
        # present rise would carry them in `STEPS_OF_DRIFT` steps gives no better bound.
        end = np.clip(self._steady(tops, added), bounds, bounds + STEPS_OF_DRIFT * rise)
        final_tops, _, final_rise = self._step(end, added)
        return (tops, rise) if final_rise else (final_tops, 0.0)

    def _step(self, bounds: Array, added: Array) -> tuple[Array, Array, float]:
        """Take one step. Return the tops, the bounds raised to them, and the largest rise."""
        tops = self.weights @ bounds + added
        grown = np.maximum(bounds, self.entered(tops))
        if not np.isfinite(bounds).all():  # some place has not been reached yet
            return tops, grown, np.inf
        rise = float((grown - bounds).max(initial=0.0))
        has_settled = rise <= SUM_ROUND_OFF * abs(grown).max(initial=0.0) < np.inf
        return tops, grown, 0.0 if has_settled else rise

    def _steady(self, tops: Array, added: Array) -> Array:
        """Return the fixed point that the boxes approach, or -∞ if there is none.

        Each bound is the largest of some tops. Keeping the one that is largest now makes
        b = Λ b + added linear, as in a step of policy iteration. The caller checks the result.
        """
        ascending = np.argsort(tops[self.side_tops])
        largest = np.zeros(self.n_bounds, np.intp)
        largest[self.side_bounds[ascending]] = self.side_tops[ascending]  # the last one stays
        equations = sparse.csc_matrix(sparse.identity(self.n_bounds) - self.weights[largest])
        try:
            return np.asarray(splu(equations).solve(added[largest]))
        except RuntimeError:  # singular, as for a store
            return np.full(self.n_bounds, -np.inf)


def _consecutive(counts: list[int]) -> list[Indices]:
    """Return runs of consecutive numbers from 0, of these lengths."""
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
