"""The invariant set of a closed loop, and the bounds that it gives on some rows.

The gains move the state s: the plant's x, and the sums so far of rows that read several steps.
They do not move the *features* p: the errors η (see `errors.py`) and the latest disturbances. At
each node of the scenario tree, write

    s = G p + w,        with w in the node's box (see `boxes.py`).

Along an edge, w₊ = A w + (A G p + what the inputs and the disturbance add - G₊ p₊). The bracket is
affine in the gains and the G together, and its largest value on each side is a support function.

Any G gives a valid set. A box forgets which disturbance caused w, so it adds the worst case of a
disturbance to that of the input which cancels it. Keeping that part in G p lets the two cancel.
The cells' offsets only add constants, so all cells share their G.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.loop import ClosedLoop, Known, numbers
from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.envelopes.design.stacks import take_rows
from pyomo_mjls.methods.invariant.boxes import Boxes, Move
from pyomo_mjls.methods.invariant.errors import Errors
from pyomo_mjls.methods.invariant.runs import At
from pyomo_mjls.methods.invariant.sides import Step
from pyomo_mjls.methods.invariant.stability import contracting_sides
from pyomo_mjls.methods.invariant.symbols import START, Maxima, Uncertain
from pyomo_mjls.methods.stagewise.build import StagewiseCoordinates
from pyomo_mjls.methods.stagewise.cost import Cost
from pyomo_mjls.methods.stagewise.graph import Entering
from pyomo_mjls.methods.stagewise.schedule import HeldCoordinates
from pyomo_mjls.problem.sizes import Magnitudes, zeta_deviations
from pyomo_mjls.scenario_tree import Edge, Node
from pyomo_mjls.scenario_tree.folding import latest_report
from pyomo_mjls.scenario_tree.graph import explored
from pyomo_mjls.scenario_tree.recursions import block_matrix
from pyomo_mjls.support.linalg import Array, Indices, Mask, as_unit


@dataclass(frozen=True, eq=False)
class Added:
    """What each top holds besides the boxes: some of the `maxima`, and what the cells add."""

    maxima: Maxima
    positions: Indices
    of_cells: Affine

    def bounds(self, program: Program) -> Affine:
        """Return a column that is at least that, and can come down to it."""
        return take_rows(self.maxima.bounds(program), self.positions) + self.of_cells

    def at(self, values: Array) -> Array:
        """Return it in numbers, given the variables' values, of which the first is 1."""
        return np.asarray(self.maxima.at(values)[self.positions] + self.of_cells.at(values)[:, 0])


class Enclosure:
    """The invariant set that some rows need.

    Parameters
    ----------
    policy : PolicyClass or Controller
    readout : Readout
        The rows. They count in every cycle, from the first on.
    when : (m,) array of bool
        The modes of its last step in which a row counts.
    magnitudes : Magnitudes
    known : callable
        Gives Pyomo expressions their variables.
    detail : int
        As for `Sides`.

    Attributes
    ----------
    sizes : array
        The unit of each row, in which its tops are given.
    loop : ClosedLoop
        Its q is (1, η, d, noise). It leaves out what the cells add.
    boxes : Boxes
    tops, rows : arrays of int
        The top with the number ``tops[i]`` bounds the row ``rows[i]``, on one move.
    n_unknowns : int
        The number of entries of all the G.
    """

    def __init__(
        self,
        policy: PolicyStructure,
        readout: Readout,
        when: Mask,
        magnitudes: Magnitudes,
        known: Known = numbers,
        detail: int = 1,
    ) -> None:
        plant = policy.system
        self._policy = policy = policy.deepened(policy.depth or 0)
        self._when = when
        self._origin = magnitudes.guess(plant.x0)
        # Powers of two change no digit, so the sides do not depend on these guesses.
        self.sizes = np.exp2(np.log2(magnitudes.levels(readout)).round())
        readout = readout.divided_by(self.sizes)
        running = policy.as_run()
        coordinates = StagewiseCoordinates(running, _each_at_its_step(policy))
        self.loop = ClosedLoop(coordinates, Cost.of_squares(readout), running.affine_band, known)
        tree = running.window_tree
        self._edges = explored(tree.root, tree.branch)
        self._maps = {edge: self.loop.maps(edge) for own in self._edges.values() for edge in own}
        by_step = {(edge.time, edge.mode): maps for edge, maps in self._maps.items()}

        self._errors = Errors(running, self.loop.start.eta, by_step, self._read_errors(), detail)
        of_x = magnitudes.levels(Readout.of(plant.x[0]))
        widths = {t: maps.state.shape[1] for (t, _), maps in by_step.items()}
        self._units = [np.append(of_x, np.ones(widths[t] - plant.n_x)) for t in sorted(widths)]
        steps = {
            at: Step(maps.state[: self._n_outputs(maps, at[1])], maps.state[maps.onward])
            for at, maps in by_step.items()
        }
        self.sides = contracting_sides(plant, steps, _balanced(steps, plant.n_x), detail, "A + B F")
        self.sides.rescale(self._units)
        self._n_features = int(self._errors.entries.sum()) + self._errors.n_ages * plant.n_d
        self.boxes = Boxes(
            policy.tree,
            self.sides,
            {at: len(step.outputs) for at, step in steps.items()},
            cycles=(readout.steps - 1) // plant.period,
            merge=not (self._n_features or policy.information.span),
        )
        self.tops, self.rows = self._counted(readout)
        heights = [len(self._units[node.time]) for node in self._edges if node.history]
        self.n_unknowns = sum(heights) * self._n_features

    def added(self, unknowns: Affine) -> Added:
        """Return what the tops hold besides the boxes, given a column with the entries of the G."""
        G = self._matrices(unknowns)
        edges = list(dict.fromkeys(map(self.window_edge, self.boxes.moves)))
        parts = [self._along(edge, G) for edge in edges]
        ends = np.cumsum([part.rows.shape[0] for part in parts])
        own = dict(zip(edges, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        positions = np.concatenate([own[self.window_edge(move)] for move in self.boxes.moves])
        return Added(Maxima(self._policy, parts), positions, self._of_cells())

    def keep_below(self, program: Program, added: Added, levels: Affine) -> None:
        """Require that some boxes are invariant, and keep each row within its level, in `sizes`."""
        boxes = self.boxes
        # A variable is the distance of a bound from that of the first state, which may be far out.
        origins = np.zeros((boxes.n_bounds, 1))
        for place, own in boxes.bounds.items():
            if len(own):
                origins[own, 0] = boxes.rows(place)[:, : len(self._origin)] @ self._origin
        bounds = program.variables(boxes.n_bounds, 1) + origins
        tops = boxes.weights @ bounds + added.bounds(program)
        allowed = vstack([take_rows(bounds, boxes.side_bounds), take_rows(levels, self.rows)])
        limited = np.concatenate([boxes.side_tops, self.tops])
        program.require(Cone.NONNEGATIVE, allowed - take_rows(tops, limited))

    def window_edge(self, move: Move) -> Edge:
        """Return the edge of the tree without cells that a move follows."""
        edges = self._edges[move.source.node._replace(cell=0)]
        return next(edge for edge in edges if edge.mode == move.edge.mode)

    def maps(self, move: Move) -> EdgeMaps:
        """Return the maps of a move."""
        return self._maps[self.window_edge(move)]

    def _n_outputs(self, maps: EdgeMaps, mode: int) -> int:
        return maps.n_finished if self._when[mode] else 0

    def _read_errors(self) -> Mask:
        """Say of each entry of η whether some gain or the baseline reads it."""
        rows = [
            np.vstack([maps.regressors[maps.gains.used_columns()], maps.exogenous])
            for maps in self._maps.values()
        ]
        return np.asarray(np.vstack(rows)[:, 1 : len(self.loop.start.eta)].any(axis=0))

    def _counted(self, readout: Readout) -> tuple[Indices, Indices]:
        """Return the tops of outputs and their rows, but for rows that begin before time 0."""
        period = self._policy.system.period
        pairs = []
        for move, own in zip(self.boxes.moves, self.boxes.outputs, strict=True):
            rows = self.maps(move).finished[: len(own)]
            has_begun = readout.last[rows] // period <= move.source.cycles
            pairs.append((own[has_begun], rows[has_begun]))
        tops, rows = map(np.concatenate, zip(*pairs, strict=True))
        return tops, rows

    @cached_property
    def _features(self) -> dict[Node, tuple[Array, list[int]]]:
        """p at each node, as rows over (1, the disturbances of some stages, ρ), and the stages."""
        n_past = self._errors.n_ages * self._policy.system.n_d
        features = {}
        for node in self._edges:
            eta, stages = self._errors.at(node)
            past = np.eye(n_past, eta.shape[1], 1) * bool(node.history)
            features[node] = np.vstack([eta, past]), stages
        return features

    def _matrices(self, unknowns: Affine) -> dict[Node, Affine]:
        """Return the G of each node but the root, scaled so that the unknowns are of order one."""
        z, d = zeta_deviations(self._policy.system, self._policy.uncertainty)

        def size(p: Array, stages: list[int]) -> Array:
            widths = np.concatenate([[1.0], *(z if t == START else d[t] for t in stages)])
            return abs(p) @ np.pad(widths, (0, p.shape[1] - len(widths)), constant_values=1.0)

        sizes = as_unit(np.max([size(*features) for features in self._features.values()], axis=0))
        G = {}
        first = 0
        for node in (node for node in self._edges if node.history):
            units = self._units[node.time]
            own = unknowns[first : first + len(units) * len(sizes), :]
            first += own.shape[0]
            matrix = own.reshaped(len(sizes)) if len(sizes) else Affine.zeros(len(units), 0)
            G[node] = matrix.scaled(units, 1 / sizes)
        return G

    def _along(self, edge: Edge, G: dict[Node, Affine]) -> Uncertain:
        """Return what an edge's outputs and next sides hold besides w."""
        plant = self._policy.system
        maps = self._maps[edge]
        p, stages = self._features[edge.source]
        # The rows below are over (1, d_t, the node's own disturbances, ρ).
        widened = np.delete(np.eye(plant.n_d + p.shape[1]), 1 + np.arange(plant.n_d), axis=0)
        one, d = np.split(np.eye(1 + plant.n_d, widened.shape[1]), [1])
        entries = self._errors.entries
        enclosed, past = np.split(p @ widened, [entries.sum()])
        q = np.vstack([one, np.eye(len(entries))[:, entries] @ enclosed, d])
        if edge.source.history:
            s = G[edge.source] @ p @ widened
        else:  # all of the first state stands beside w
            s = self.loop.start.forcing(slice(None))[:, : 1 + plant.n_x] @ widened
            s = s.placed((maps.state.shape[1], s.shape[1]), *map(np.arange, s.shape))
        outputs = maps.state @ s + maps.forcing(slice(None))[:, : maps.width] @ q
        next_eta = (maps.eta[1:, : maps.width] @ q)[entries]
        next_p = np.vstack([next_eta, np.vstack([d, past])[: len(past)]])
        onward = outputs[maps.onward, :] - G[edge.target] @ next_p
        finished = outputs[: self._n_outputs(maps, edge.mode), :]
        sides = self.sides.rows(self.sides.after(edge.time, edge.mode))
        return Uncertain(vstack([finished, sides @ onward]), [edge.time, *stages])

    def _of_cells(self) -> Affine:
        """Return what the offsets of the cells add to each top."""
        policy = self._policy
        boxes = self.boxes
        if policy.folding is None:
            return Affine.zeros(boxes.weights.shape[0], 1)
        n_u = policy.system.n_u
        offsets = [policy.affine_offsets(step.time) for step in policy.folding]
        firsts = np.cumsum([0, *(column.shape[0] for column in offsets)])
        blocks = []
        for move, outputs, onward in zip(boxes.moves, boxes.outputs, boxes.onward, strict=True):
            edge = move.edge
            maps = self.maps(move)
            decision = policy.folding[edge.time].positions[
                edge.source.cell, latest_report(edge.window)
            ]
            control = np.vstack(
                [maps.control[: len(outputs)], boxes.rows(move.target) @ maps.control[maps.onward]]
            )
            columns = firsts[edge.time] + decision * n_u + np.arange(n_u)
            blocks.append((np.append(outputs, onward), columns, control[:, :n_u]))
        return block_matrix(blocks, (boxes.weights.shape[0], firsts[-1])) @ vstack(offsets)


def _balanced(steps: Mapping[At, Step], n_x: int) -> list[Array]:
    """Return units for s at each stage that depend on the matrices alone.

    A design and its check then find the same sides, whatever values x0 and the drift take.
    """
    typical = np.mean([abs(step.onward[:n_x, :n_x]) for step in steps.values()], axis=0)
    of_x = matrix_balance(typical, permute=False, separate=True)[1][0]
    # The sum so far of a row takes the unit of what it reads of x, or else that of the row.
    units = {}
    for (t, _), step in sorted(steps.items()):
        reads = abs(step.onward[n_x:, :n_x] * of_x).max(axis=1, initial=0.0)
        units[t + 1] = np.append(of_x, as_unit(reads))
    return [units[t or max(units)] for t in range(len(units))]


def _each_at_its_step(policy: PolicyStructure) -> dict[int, HeldCoordinates]:
    """Return the schedule in which z and each d_t enter as they act, and are then dropped."""
    layout = policy.system.layout
    places = {START: slice(layout.n_x)} | {t: layout.d(t) for t in policy.timeline.cycle}
    schedule = {}
    for t, place in places.items():
        centre = policy.uncertainty.centre[place]
        n = len(centre)
        schedule[t] = HeldCoordinates(
            Entering((), np.arange(n)), centre, np.eye(n), np.zeros(n, bool)
        )
    return schedule
