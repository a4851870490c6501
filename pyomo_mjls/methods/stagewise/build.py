"""From a policy and the rows of a specification to a graph.

η_t = (1, δ_t, the purified outputs that are read again, the coordinates of ξ yet to act)
s_t = (x_t, accumulators)
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pyomo_mjls.closed_loop.maps import Maps
from pyomo_mjls.closed_loop.readout import Readout, Stage
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.methods.stagewise.graph import NOTHING, Arc, Graph, Vertex
from pyomo_mjls.methods.stagewise.schedule import Disturbances, Held
from pyomo_mjls.problem.reading.arrays import Array, psd_factor
from pyomo_mjls.scenario_tree.intervals import Row
from pyomo_mjls.scenario_tree.tree import Edge, Node, Window
from pyomo_mjls.support.linalg import snapped


@dataclass(frozen=True, eq=False)
class Cost:
    """The sum of some squared rows, and linear rows that are either ``summed`` or kept apart."""

    squares: Readout
    linear: Readout
    summed: bool = True

    @classmethod
    def of_squares(cls, rows: Readout) -> Cost:
        """Return the sum of the squares of some rows."""
        return cls(rows, rows[:0])

    @classmethod
    def of_means(cls, rows: Readout) -> Cost:
        """Return some linear rows, kept apart."""
        return cls(rows[:0], rows, summed=False)

    @property
    def steps(self) -> int:
        """The number of steps after which all rows are finished."""
        return max(self.squares.steps, self.linear.steps)

    @property
    def stages_with_squares(self) -> int:
        """The number of stages over which the squares are spread, or 1 if there are none."""
        stage = self.squares.layout.timeline.stage
        return max(len({stage(t) for t in self.squares.last.tolist()}), 1)

    @property
    def n_linear(self) -> int:
        """The number of linear outputs."""
        return min(len(self.linear), 1) if self.summed else len(self.linear)


@dataclass(frozen=True, eq=False)
class Loop:
    """A policy whose gains are numbers or variables.

    Attributes
    ----------
    band : callable
        Gives the gains of a time and a window.
    known : callable
        Turns a vector of numbers and symbols into a column.
    """

    policy: PolicyStructure
    disturbances: Disturbances
    band: Callable[[int, Window], Affine]
    known: Callable[[NDArray[Any]], Affine]

    def graph(self, cost: Cost) -> Graph:
        """Return the graph of a cost."""
        return _Builder(self, cost).graph()

    def widths(self, cost: Cost) -> list[int]:
        """Return the length of η at each time, without building the graph."""
        builder = _Builder(self, cost)
        return [builder.n_eta(t) for t in range(builder.steps)]


class _Builder:
    def __init__(self, loop: Loop, cost: Cost) -> None:
        self.loop = loop
        self.cost = cost
        self.policy = loop.policy
        self.plant = loop.policy.system
        self.for_ever = loop.policy.timeline.is_endless
        self.steps = 1 if self.for_ever else cost.steps
        self.schedule = loop.disturbances.schedule(cost.steps)
        self._steps: dict[tuple[int, int], Maps] = {}

    def graph(self) -> Graph:
        tree = self.policy.tree
        steps = self.steps
        # With no delay at all, d_t enters at a vertex of its own, after θ_t is drawn.
        late = self.loop.disturbances.delay == 0 and self.policy.uncertainty.size > 0
        numbers: dict[Hashable, int] = {} if self.for_ever else {"start": 0}
        for t in range(steps + (not self.for_ever)):
            keys = [*tree.nodes(t), *(map(_outcome, tree.edges(t)) if late and t < steps else ())]
            for key in keys:
                numbers.setdefault(key, len(numbers))

        vertices = {} if self.for_ever else {0: self._start(numbers[tree.root])}
        for node in [key for key in numbers if isinstance(key, Node)]:
            if node.time == steps:
                n_eta = len(self._step(steps - 1, node.history[-1]).eta)
                vertices[numbers[node]] = Vertex(None, self.plant.n_x, n_eta, ())
                continue
            held = self._held(node.time)
            edges = tree.leaving(node)
            arcs = []
            for edge, arc in zip(edges, self._chances(node, edges), strict=True):
                maps = self._step(edge.time, edge.mode)
                gains = vstack([self.loop.band(edge.time, edge.window), maps.gains])
                step = Arc(numbers[edge.target], replace(maps, gains=gains))
                n_s = maps.state.shape[1]
                n_eta = self.n_eta(node.time)
                if late:
                    between = numbers[_outcome(edge)]
                    vertices[between] = Vertex(None, n_s, n_eta, (step,), held.entry)
                    step = Arc(between, Maps.moving(np.eye(n_s), np.eye(n_eta), maps.n_linear))
                arcs.append(Arc(step.target, step.maps, *arc))
            entry = NOTHING if late else held.entry
            mode = node.history[-1] if node.history else None
            vertices[numbers[node]] = Vertex(node.time, n_s, n_eta, tuple(arcs), entry, mode)
        return Graph(tuple(vertices[n] for n in range(len(numbers))), self.for_ever)

    def _chances(self, node: Node, edges: list[Edge]) -> list[tuple[Any, ...]]:
        """Return the probability, its bounds and its place in the chain, for each edge."""
        if not node.history:
            return [(edge.probability,) * 3 for edge in edges]
        row = Row.of_mode(self.plant.chain, node.history[-1])
        places = [(node.history[-1], edge.mode) for edge in edges]
        return list(zip(row.interior, row.lower, row.upper, places, strict=True))

    def _held(self, t: int) -> Held:
        return self.schedule[0 if self.for_ever else 1 + t]

    def _n_past(self, t: int) -> int:
        """Return how many purified outputs η_t holds."""
        if self.for_ever:
            t = 0
        elif t == self.steps:
            return 0
        return max(t - self.policy.information.outputs_read(t).start, 0)

    def n_eta(self, t: int) -> int:
        return 1 + self.plant.n_x + self._n_past(t) * self.plant.n_y + self._held(t).n_pending

    def _start(self, root: int) -> Vertex:
        plant = self.plant
        held = self.schedule[0]
        n_linear = self.cost.n_linear
        noise = psd_factor(plant.x0_cov).T
        one, xi, e = np.split(np.eye(1 + len(held.kept) + noise.shape[1]), [1, 1 + len(held.kept)])
        unknown = held.action @ xi + noise @ e
        delta = self.policy.mismatch.start[:, None] * one + unknown
        eta = np.vstack([one, delta, xi[held.kept]])
        maps = Maps.moving(np.zeros((plant.n_x, 0)), eta, n_linear)
        spread = np.eye(len(maps.state), plant.n_x, -n_linear)
        maps = replace(maps, exogenous=spread @ (held.centre[:, None] * one + unknown))
        arc = Arc(root, maps.shifted(self.loop.known(plant.x0), spread))
        return Vertex(-1, 0, 1, (arc,), held.entry)

    def _step(self, t: int, mode: int) -> Maps:
        """Return the maps of a step, whose gains still lack the policy's rows on top."""
        if (t, mode) not in self._steps:
            self._steps[t, mode] = self._build_step(t, mode)
        return self._steps[t, mode]

    def _build_step(self, t: int, mode: int) -> Maps:
        plant = self.plant
        at = (t, mode)
        held = self._held(t)
        mismatch = self.policy.mismatch
        F = self.policy.stated_copy.feedback[at]
        L = self.policy.stated_copy.observer[at]
        n_y = plant.n_y
        n_past = self._n_past(t)
        ends = np.cumsum([1, plant.n_x, n_past * n_y, len(held.kept), plant.n_e])
        one, delta, past, xi, e = np.split(np.eye(ends[-1]), ends[:-1])

        d = held.action @ xi
        unknown = plant.Bd[at] @ d + plant.Bs[at] @ e
        v = plant.C[at] @ delta + plant.Dd[at] @ d + plant.Ds[at] @ e
        v += mismatch.output[at][:, None] * one
        moved = plant.A[at] @ delta + mismatch.state[at][:, None] * one + unknown
        outputs = np.vstack([past, v])
        remembered = outputs[len(outputs) - self._n_past(t + 1) * n_y :]
        # An observer that cancels an error does so only to the accuracy of L. What is left of it
        # must not pass for a small signal, which a huge gain could read.
        error = snapped(moved - L @ v, abs(moved) + abs(L) @ abs(v))
        eta = np.vstack([one, error, remembered, xi[held.kept]])
        regressors = np.vstack([one, outputs[: len(self.policy.information.outputs_read(t)) * n_y]])

        stage, n_squares, offsets, spread = self._outputs(t, mode, plant.A[at], plant.B[at], F)
        push = unknown + (plant.Bd[at] @ held.centre)[:, None] * one
        exogenous = stage.push @ push - stage.control @ F @ delta
        gains = Affine.zeros(0, len(regressors))
        maps = Maps(
            n_squares,
            self.cost.n_linear,
            stage.state,
            stage.control,
            gains,
            regressors,
            exogenous,
            eta,
        )
        known = np.concatenate([plant.drift[at], offsets])
        return maps.shifted(self.loop.known(known), np.hstack([stage.push, spread]))

    def _outputs(
        self, t: int, mode: int, A: Array, B: Array, F: Array
    ) -> tuple[Stage, int, NDArray[Any], Array]:
        """Return the outputs of a step, the number of squares, and offsets with their weights.

        For ever, a typical step does the work of all the steps that the rows read.
        """
        squares = self.cost.squares
        linear = self.cost.linear
        n_x = len(A)
        times = range(self.cost.steps) if self.for_ever else [t]
        stage = _pipeline([squares.stage(i, mode, A, B, F) for i in times], n_x)
        n_squares = len(stage.finished)

        # A mean needs no accumulator: each term counts in the step that reads it.
        terms = np.zeros((self.cost.n_linear, 2 * n_x + len(F)))
        ending = []
        for i in times:
            rows, weights = linear.terms(i, mode)
            np.add.at(terms, rows * (not self.cost.summed), weights)
            ending.append(rows[linear.last[rows] == i])
        on_x, on_u, push = np.hsplit(terms, [n_x, n_x + len(F)])
        control = on_u + push @ B
        state = (on_x + push @ A + control @ F) @ np.eye(n_x, stage.state.shape[1])
        pairs = (stage.state, state), (stage.control, control), (stage.push, push)
        stage = Stage(
            stage.finished, *(np.vstack([M[:n_squares], new, M[n_squares:]]) for M, new in pairs)
        )

        ended = np.concatenate(ending)
        owners = np.append(np.arange(n_squares), n_squares + ended * (not self.cost.summed))
        sizes = np.append(squares.weights[stage.finished], linear.weights[ended])
        spread = (np.arange(len(stage.state))[:, None] == owners) * sizes
        offsets = np.concatenate([squares.offset[stage.finished], linear.offset[ended]])
        return stage, n_squares, offsets, spread


def _outcome(edge: Edge) -> Hashable:
    """Return all that the rest of a step and the future depend on."""
    return edge.window, edge.target, edge.time


def _pipeline(stages: list[Stage], n_x: int) -> Stage:
    """Return one stage that does several at once, each feeding the accumulators of the next."""
    if len(stages) == 1:
        return stages[0]
    on_x = np.vstack([stage.state[:, :n_x] for stage in stages])
    state = np.hstack([on_x, linalg.block_diag(*(stage.state[:, n_x:] for stage in stages))])
    control = np.vstack([s.control for s in stages])
    push = np.vstack([s.push for s in stages])
    # Each stage gives finished rows, x and accumulators. One x is enough.
    kinds = np.concatenate(
        [np.digitize(range(len(s.state)), len(s.finished) + np.array([0, n_x])) for s in stages]
    )
    finished, moved, carried = (np.flatnonzero(kinds == kind) for kind in range(3))
    order = np.concatenate([finished, moved[:n_x], carried])
    rows = np.concatenate([stage.finished for stage in stages])
    return Stage(rows, state[order], control[order], push[order])
