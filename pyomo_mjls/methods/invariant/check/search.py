"""A bad mode path from the start for each row, and the worst disturbance along it.

The boxes are carried forward for a number of steps, each time holding only the runs of just that
length. Where a row's top is largest, its path is traced back through the moves that gave that top.
On one path the row is linear in the disturbances, so their worst values are exact.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.invariant.boxes import Move
from pyomo_mjls.methods.invariant.enclosure import Enclosure
from pyomo_mjls.scenario_tree.paths import Modes, next_chances
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import CANCELLED

_STEPS = 200
"""Paths are sought up to this length, or up to the steps that a signal can read if that is more."""


def bad_scenarios(
    controller: Controller, enclosure: Enclosure, readout: Readout
) -> tuple[Modes, Array]:
    """Return a path and a ζ for each row. All have one length, of whole cycles."""
    plant = controller.system
    search = _Search(enclosure, max(_STEPS, plant.layout.horizon))
    traced = [search.traced(row) for row in range(len(readout))]
    # A run must go on for as long as the signal reads, for each of its entries to be evaluated.
    cycles = math.ceil((max(map(len, traced)) + readout.steps) / plant.period)
    paths = []
    zetas = []
    for row, moves in enumerate(traced):
        path = [move.edge.mode for move in moves]
        while len(path) < cycles * plant.period:
            path.append(int(next_chances(plant.chain, np.array([path], np.intp)).argmax()))
        paths.append(path)
        zetas.append(_worst_zeta(controller, *search.slopes(row, moves), cycles))
    return np.array(paths), np.array(zetas)


class _Search:
    """The tops of each move at each step of a run, which are -∞ where it cannot be made."""

    def __init__(self, enclosure: Enclosure, steps: int) -> None:
        self._enclosure = enclosure
        self._boxes = boxes = enclosure.boxes
        n_eta = len(enclosure.loop.start.eta)
        self._closed = cache(lambda maps: maps.closed(n_eta))
        numbers = {place: i for i, place in enumerate(boxes.bounds)}
        sources = np.array([numbers[move.source] for move in boxes.moves])
        targets = np.array([numbers[move.target] for move in boxes.moves])
        self._entering = {place: np.flatnonzero(targets == i) for place, i in numbers.items()}
        heights = np.add(list(map(len, boxes.outputs)), list(map(len, boxes.onward)))
        self._move_of_top = np.arange(len(sources)).repeat(heights)

        added = enclosure.added(Affine.zeros(enclosure.n_unknowns, 1)).at(np.ones(1))  # with G = 0
        self._is_possible = np.zeros((steps, len(sources)), bool)
        self._tops = np.zeros((steps, len(added)))
        reached = np.array([numbers[boxes.start]])
        bounds = np.full(boxes.n_bounds, -np.inf)
        for t in range(steps):
            self._is_possible[t] = is_possible = np.isin(sources, reached)
            tops = boxes.weights @ bounds + added
            self._tops[t] = np.where(is_possible[self._move_of_top], tops, -np.inf)
            bounds = boxes.entered(self._tops[t])
            reached = targets[is_possible]

    def traced(self, row: int) -> list[Move]:
        """Return the moves from the start to a row's largest top, or none if it never counts."""
        boxes = self._boxes
        own = self._enclosure.tops[self._enclosure.rows == row]
        tops = self._tops[:, own]
        if not np.isfinite(tops).any():
            return []
        # The earliest that is as large, up to round-off, gives the shortest path.
        last, position = np.argwhere(tops >= tops.max() - CANCELLED * abs(tops.max()))[0]
        moves = [boxes.moves[self._move_of_top[own[position]]]]
        on_bounds = boxes.weights[[own[position]]].toarray()[0]
        for t in reversed(range(last)):
            place = moves[-1].source
            weights = on_bounds[boxes.bounds[place]]
            ways_in = self._entering[place][self._is_possible[t, self._entering[place]]]
            best = ways_in[np.argmax([weights @ self._tops[t, boxes.onward[i]] for i in ways_in])]
            moves.append(boxes.moves[best])
            on_tops = np.zeros(self._tops.shape[1])
            on_tops[boxes.onward[best]] = weights
            on_bounds = on_tops @ boxes.weights
        return moves[::-1]

    def slopes(self, row: int, moves: list[Move]) -> tuple[Array, Array]:
        """Return how a row at the end of some moves changes with z, and with d (moves, n_d)."""
        loop = self._enclosure.loop
        plant = loop.system
        on_d = np.zeros((len(moves), plant.n_d))
        if not moves:
            return np.zeros(plant.n_x), on_d
        weights = None  # on the loop's state (η, s) after the step
        for t, move in reversed(list(enumerate(moves))):
            maps = self._enclosure.maps(move)
            rows, following = self._closed(maps)
            before = rows[maps.finished == row][0] if weights is None else weights @ following
            n_state = len(before) - plant.n_d - plant.n_e
            weights = before[:n_state]
            on_d[t] = before[n_state : n_state + plant.n_d]
        _, first = loop.start.closed(1)
        return (before[: len(first)] @ first)[1 : 1 + plant.n_x], on_d


def _worst_zeta(controller: Controller, on_z: Array, on_d: Array, cycles: int) -> Array:
    """Return the (z, d_0, d_1, ...) of so many cycles that is farthest along these slopes."""
    uncertainty = controller.uncertainty
    n_x = len(on_z)
    slopes = np.zeros((cycles, controller.system.n_zeta))
    slopes[0, :n_x] = on_z
    slopes[:, n_x:].flat[: on_d.size] = on_d.ravel()
    _, points = uncertainty.region.support(slopes @ uncertainty.sparse_basis)
    by_cycle = uncertainty.at(points)
    return np.append(by_cycle[0, :n_x], by_cycle[:, n_x:])
