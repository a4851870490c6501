"""A cost over a trajectory, cut into the steps that the stagewise sweep adds up.

The cost is made of *rows*, which are affine functions of the trajectory, held in a `Readout`. A row
is *finished* in the last step that it reads. A squared row that reads several steps has an
*accumulator* for its sum so far, and the state is s = (x, the accumulators). A linear row needs
none, since each of its terms can count in the step that reads it.

A `Stage` has the matrices of one step: from s, the input and what else is added to x, to the
finished squares, the linear outputs and the next s. On an infinite horizon the stages of a cycle
repeat. Each does the work of its step in all the cycles that the rows read, as in a pipeline.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout, Stage, through_plant
from pyomo_mjls.support.linalg import Array, block_diag


@dataclass(frozen=True, eq=False)
class Cost:
    """The sum of the squares of some rows, and some linear rows.

    If ``summed``, the linear rows are added to the cost. Otherwise each is an output of its own.
    """

    squares: Readout
    linear: Readout
    summed: bool = True

    @classmethod
    def of_squares(cls, rows: Readout) -> Cost:
        """Return the sum of the squares of some rows."""
        return cls(rows, rows[:0])

    @classmethod
    def of_means(cls, rows: Readout) -> Cost:
        """Return a cost without squares, in which each row is a linear output of its own."""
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
        """The number of linear outputs of each step."""
        return min(len(self.linear), 1) if self.summed else len(self.linear)

    def first_stage(self) -> Stage:
        """Return the stage that leads into time 0."""
        return Stage.first(self.squares.layout.n_x, n_linear=self.n_linear)

    def stage(self, t: int, mode: int, A: Array, B: Array, F: Array) -> Stage:
        """Return the step of time t, in a mode with the plant A, B and the fixed feedback F.

        On an infinite horizon it also does the work of that step in later cycles.
        """
        n_x = len(A)
        times = range(t, max(self.steps, t + 1), self.squares.layout.timeline.n_stages)
        squares = _pipeline([self.squares.stage(i, mode, A, B, F) for i in times], n_x)

        # Row r adds to the linear output `output[r]`, and so does its offset when it is finished.
        # `weights` has the coefficients of (x_t, u_t, x_{t+1}) in each output.
        output = np.zeros(len(self.linear), int) if self.summed else np.arange(len(self.linear))
        weights = np.zeros((self.n_linear, 2 * n_x + len(F)))
        ending = []
        for i in times:
            rows, terms = self.linear.terms(i, mode)
            np.add.at(weights, output[rows], terms)
            ending.append(rows[self.linear.last[rows] == i])
        ended = np.concatenate(ending)
        # Substitute the plant's step, to get weights on x_t, on u_t - F x_t and on what is added.
        on_x, control, added = through_plant(weights, A, B, F)
        on_offsets = np.eye(self.n_linear)[:, output[ended]] * self.linear.weights[ended]

        def inserted(of_squares: Array, of_linear: Array) -> Array:
            """Put the linear outputs between the finished squares and the next s."""
            return np.insert(of_squares, [len(squares.finished)] * self.n_linear, of_linear, axis=0)

        return Stage(
            finished=squares.finished,
            state=inserted(squares.state, on_x @ np.eye(n_x, squares.state.shape[1])),
            control=inserted(squares.control, control),
            added=inserted(squares.added, added),
            offsets=np.concatenate([squares.offsets, self.linear.offset[ended]]),
            offset_weights=inserted(
                np.pad(squares.offset_weights, [(0, 0), (0, len(ended))]),
                np.pad(on_offsets, [(0, 0), (len(squares.offsets), 0)]),
            ),
            n_linear=self.n_linear,
        )


def _pipeline(stages: list[Stage], n_x: int) -> Stage:
    """Return one stage that does several at once, each feeding the accumulators of the next."""
    if len(stages) == 1:
        return stages[0]
    on_x = np.vstack([stage.state[:, :n_x] for stage in stages])
    on_accumulators = block_diag(*(stage.state[:, n_x:] for stage in stages))
    # Each stage gives finished rows (kind 0), then x (1), then accumulators (2). Sort all rows by
    # kind, and keep the x of the first stage only, since the others repeat it.
    kinds = np.concatenate(
        [np.digitize(range(len(s.state)), len(s.finished) + np.array([0, n_x])) for s in stages]
    )
    finished, x, accumulators = (np.flatnonzero(kinds == kind) for kind in range(3))
    order = np.concatenate([finished, x[:n_x], accumulators])
    return Stage(
        finished=np.concatenate([stage.finished for stage in stages]),
        state=np.hstack([on_x, on_accumulators])[order],
        control=np.vstack([stage.control for stage in stages])[order],
        added=np.vstack([stage.added for stage in stages])[order],
        offsets=np.concatenate([stage.offsets for stage in stages]),
        offset_weights=block_diag(*(stage.offset_weights for stage in stages))[order],
    )
