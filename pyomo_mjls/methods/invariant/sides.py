"""The sides of the boxes: linear functions of the state whose bounds imply each other.

A step in a mode has some outputs O x, and leads to A x. To bound a side r x after it, one needs a
bound on r A x before it. If r A = Σ λ_i s_i with λ ≥ 0, for sides s_i whose bounds are b_i, then
that is Σ λ_i b_i. It loses nothing with one term, and little if Σ λ_i, the *gauge*, is small.

So the sides grow backward from the outputs, as c, c A, c A², ..., for every order of modes that
the chain allows. A row joins them unless the sides so far cover it well. Plain boxes would grow at
each step wherever the state rotates. These shrink if the state does on every path, unless that
takes more than `_MOST_SIDES`. With one mode this is the construction of Gilbert and Tan, and with
several the invariant polytope of Guglielmi and Protasov.

Which sides are needed depends only on the *outlook*: the stage, and the modes that can come next.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pyomo_mjls.methods.invariant.runs import At
from pyomo_mjls.problem import System
from pyomo_mjls.support.linalg import Array, Mask, as_unit
from pyomo_mjls.support.tolerances import CANCELLED, SUM_ROUND_OFF

Outlook = tuple[int, tuple[int, ...]]

_SMALL_GAUGE = 1e-3
"""A row with a smaller gauge is covered well enough. No side is shorter than this."""

_SIDES_PER_STATE = 10
"""An outlook with so many sides for each state takes only those that are needed to contract."""

_CONTRACTING_GAUGE = 0.9
"""Those are the rows with a larger gauge than this."""

_MOST_SIDES = 1200
"""With so many, it takes only the rows that its sides do not cover at all."""

_UNCOVERED_COST = 1e6
"""The gauge that is charged for a unit of a row which no sum of sides gives."""

_MOST_SWEEPS = 1000
"""Bounds that still rise after so many cycles count as growing without end."""


class Step(NamedTuple):
    """What one step in one mode makes of the state: some outputs, and the next state."""

    outputs: Array
    onward: Array


class _Need(NamedTuple):
    """A row that an outlook must cover: an output of a mode's step, or else a side after it."""

    mode: int
    position: int
    row: Array


class Sides:
    """The sides of each outlook, and the weights λ by which they cover the rows that it needs.

    Parameters
    ----------
    system : System
        Its chain says which modes can follow which.
    steps : mapping
        The `Step` of each stage and mode that can occur.
    units : sequence of arrays
        For each stage, the units in which the state's entries are compared.
    detail : int
        Multiplies the number of sides that may be spent on accuracy.
    """

    def __init__(
        self, system: System, steps: Mapping[At, Step], units: Sequence[Array], detail: int
    ) -> None:
        self._system = system
        self._steps = steps
        self._units = units
        self._detail = detail
        self._lengths = {
            at: as_unit(abs(step.outputs * units[at[0]]).max(axis=1, initial=0.0))
            for at, step in steps.items()
        }
        outlooks = sorted({self.after(*at) for at in steps})
        # The sides are held in those units, and so are the rows of the needs.
        self._rows = {outlook: np.zeros((0, len(units[outlook[0]]))) for outlook in outlooks}
        self._pending: dict[Outlook, list[_Need]] = {outlook: [] for outlook in outlooks}
        self._covered: dict[Outlook, list[tuple[_Need, Array]]] = {o: [] for o in outlooks}
        for at, step in steps.items():
            self._require(at, 0, step.outputs / self._lengths[at][:, None])
        while any(self._pending.values()):
            for outlook in reversed(outlooks):
                self._extend(outlook)
        self._weights = {key: W for outlook in outlooks for key, W in self._final_weights(outlook)}

    def after(self, t: int, mode: int) -> Outlook:
        """Return the outlook after a step."""
        following = np.flatnonzero(self._system.chain.at(t)[mode])
        return (t + 1) % self._system.period, tuple(following.tolist())

    def rows(self, outlook: Outlook) -> Array:
        """Return the sides (count, states)."""
        return self._rows[outlook] / self._units[outlook[0]]

    def weights(self, outlook: Outlook, mode: int) -> Array:
        """Return λ for each output of the step in a mode, and then for each side after it."""
        return self._weights[outlook, mode]

    def rescale(self, sizes: Sequence[Array]) -> None:
        """Bring each side to order one, for states of these typical sizes at each stage."""
        lengths = {outlook: abs(self.rows(outlook)) @ sizes[outlook[0]] for outlook in self._rows}
        for (outlook, mode), W in self._weights.items():
            after = lengths[self.after(outlook[0], mode)]
            W *= lengths[outlook]
            W[len(W) - len(after) :] /= after[:, None]
        for outlook, rows in self._rows.items():
            rows /= lengths[outlook][:, None]

    @property
    def lose_nothing(self) -> bool:
        """Whether every row is a multiple of one side."""
        return all((np.count_nonzero(W, axis=1) <= 1).all() for W in self._weights.values())

    @property
    def can_grow(self) -> bool:
        """Whether boxes that start with bounds of 1 can pass every bound, if nothing is added."""
        bounds = {outlook: np.ones(len(rows)) for outlook, rows in self._rows.items()}
        for _ in range(_MOST_SWEEPS):
            has_risen = False
            for (outlook, mode), W in self._weights.items():
                after = self.after(outlook[0], mode)
                reached = W[len(W) - len(bounds[after]) :] @ bounds[outlook]
                has_risen |= bool((reached > (1 + SUM_ROUND_OFF) * bounds[after]).any())
                bounds[after] = np.minimum(np.maximum(bounds[after], reached), 1 / CANCELLED)
            if not has_risen:
                return False
        return True

    def _require(self, at: At, first: int, rows: Array) -> None:
        """Note some rows on the state before a step, for each outlook from which it is taken."""
        t, mode = at
        rows = rows * self._units[t]
        rows = np.where(abs(rows) > SUM_ROUND_OFF, rows, 0.0)
        needs = [_Need(mode, first + i, row) for i, row in enumerate(rows) if row.any()]
        for outlook, pending in self._pending.items():
            if outlook[0] == t and mode in outlook[1]:
                pending += needs

    def _extend(self, outlook: Outlook) -> None:
        """Settle the rows that the sides cover well, and make sides of the worst of the others."""
        needs = self._pending[outlook]
        self._pending[outlook] = []
        sides = self._rows[outlook]
        if len(sides) >= _MOST_SIDES:
            allowed = _UNCOVERED_COST
        elif len(sides) >= _SIDES_PER_STATE * self._detail * sides.shape[1]:
            allowed = _CONTRACTING_GAUGE
        else:
            allowed = _SMALL_GAUGE
        poor = []
        for need, weights in zip(needs, _covering(sides, [n.row for n in needs]), strict=True):
            gauge = np.inf if weights is None else weights.sum()
            if weights is not None and (np.count_nonzero(weights) == 1 or gauge <= allowed):
                self._covered[outlook].append((need, weights))
            else:
                poor.append((gauge, need))
        poor.sort(key=lambda pair: -pair[0])
        # Each new side may cover others of these rows, so only some join before all are retried.
        for _, need in poor[: max(2 * sides.shape[1], len(sides) // 4)]:
            if _as_multiple(self._rows[outlook], need.row) is None:
                self._add(outlook, need.row * max(1.0, _SMALL_GAUGE / abs(need.row).max()))
        self._pending[outlook] += [need for _, need in poor]

    def _add(self, outlook: Outlook, side: Array) -> None:
        """Add a side, which the outlooks before this one must then cover."""
        position = len(self._rows[outlook])
        self._rows[outlook] = np.vstack([self._rows[outlook], side])
        t = (outlook[0] - 1) % self._system.period
        for mode in range(self._system.chain.n_modes):
            if (step := self._steps.get((t, mode))) and self.after(t, mode) == outlook:
                row = side / self._units[outlook[0]] @ step.onward
                self._require((t, mode), len(step.outputs) + position, row[None])

    def _final_weights(self, outlook: Outlook) -> Iterator[tuple[tuple[Outlook, int], Array]]:
        """Yield the weights of each mode's step. The sides that came late may improve them."""
        t, modes = outlook
        sides = self._rows[outlook]
        heights = {
            j: len(self._steps[t, j].outputs) + len(self._rows[self.after(t, j)]) for j in modes
        }
        by_mode = {mode: np.zeros((height, len(sides))) for mode, height in heights.items()}
        covered = self._covered[outlook]
        again = _covering(sides, [need.row for need, _ in covered])
        for (need, earlier), weights in zip(covered, again, strict=True):
            weights = earlier if weights is None else weights
            by_mode[need.mode][need.position, : len(weights)] = weights
        for mode, W in by_mode.items():
            lengths = self._lengths[t, mode]
            W[: len(lengths)] *= lengths[:, None]
            yield (outlook, mode), W


def _covering(sides: Array, rows: Sequence[Array]) -> list[Array | None]:
    """Return for each row a λ ≥ 0 with λ'sides = row, or None if none is found.

    It has one term if that can be, and otherwise the least sum, which one linear program finds for
    all such rows.
    """
    found = [_as_multiple(sides, row) for row in rows]
    others = [i for i, weights in enumerate(found) if weights is None]
    if not others or len(sides) < 2:
        return found
    count, n = sides.shape
    equations = np.hstack([sides.T, np.eye(n), -np.eye(n)])
    costs = np.append(np.ones(count), np.full(2 * n, _UNCOVERED_COST))
    result = linprog(
        np.tile(costs, len(others)),
        A_eq=sparse.kron(sparse.identity(len(others)), equations, "csr"),
        b_eq=np.concatenate([rows[i] / abs(rows[i]).max() for i in others]),
        method="highs-ds",
    )
    if result.x is not None:
        for i, x in zip(others, result.x.reshape(len(others), -1), strict=True):
            found[i] = _exact_weights(sides, x[:count] > 0, rows[i])
    return found


def _as_multiple(sides: Array, row: Array) -> Array | None:
    """Return λ if a row is a positive multiple of one side, up to round-off."""
    cosines = sides @ row / np.linalg.norm(sides, axis=1)
    nearest = np.flatnonzero(cosines >= (1 - CANCELLED) * np.linalg.norm(row))
    found = (_exact_weights(sides, np.arange(len(sides)) == i, row) for i in nearest)
    return next((weights for weights in found if weights is not None), None)


def _exact_weights(sides: Array, used: Mask, row: Array) -> Array | None:
    """Return the λ ≥ 0 on some sides that gives a row up to round-off, if there is one."""
    weights = np.zeros(len(sides))
    weights[used] = np.linalg.lstsq(sides[used].T, row, rcond=None)[0].clip(min=0)
    is_exact = abs(weights @ sides - row).max() <= SUM_ROUND_OFF * (weights @ abs(sides)).max()
    return weights if is_exact else None
