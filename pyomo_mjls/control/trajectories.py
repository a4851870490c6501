"""Simulated runs of a closed loop, and the values of signals and forms in them.

A signal is affine in the trajectory (x_0..x_N, u_0..u_{N-1}), or in the uncertainty ζ. A form is a
cost: a sum of pieces ‖squares‖² + linear + maxima, each made of signals. With an infinite horizon,
the times of a signal count from the start of any cycle, so it is evaluated in each cycle of a run.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control.arguments import numeric_form, require_numbers
from pyomo_mjls.problem import Form, Signal, System, as_signal
from pyomo_mjls.problem.reading.arrays import Frozen
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.support.linalg import Array, Indices, Mask
from pyomo_mjls.support.table import import_pandas


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories(Frozen):
    """The runs that `simulate` returns. No axis is squeezed.

    Attributes
    ----------
    system : System
    states : (runs, N + 1, n_x) array
    inputs : (runs, N, n_u) array
    outputs : (runs, N, n_y) array
    modes : (runs, N) array of int
        Positions, counted from 0. `labels` has the labels.
    zeta : (runs, n_x + N n_d) array
        The uncertain part z of the initial state, and then d_0..d_{N-1}.
    """

    system: System
    states: Array
    inputs: Array
    outputs: Array
    modes: Modes
    zeta: Array

    def __post_init__(self) -> None:
        self._set(**vars(self))  # makes the arrays read-only

    @property
    def labels(self) -> NDArray[np.object_]:
        """The label of each mode, with shape (runs, N)."""
        return np.fromiter(self.system.chain.labels, dtype=object)[self.modes]

    @property
    def steps(self) -> int:
        """The length of each run: the horizon, or if that is infinite, the ``steps`` simulated."""
        return self.inputs.shape[1]

    def evaluate(self, quantity: Any) -> Array:
        """Return the value of a signal or a form in each run.

        The shape is (runs,) for a form or a scalar signal, and (runs, size) for a vector. With an
        infinite horizon, the quantity is taken in every cycle from which it fits into the run. A
        signal has an axis for those after that of the runs, and a form gives its average over them.

        With a discount, a form gives its discounted sum. So does a scalar signal, which is a linear
        form. For its value in each cycle, make it a vector by ``concatenate([signal])``.
        """
        if not isinstance(quantity, Form):
            signal = as_signal(quantity, "quantity")
            if signal.shape or signal.uncertain or self.system.discount is None:
                return signal_values(self, signal)
        pieces = numeric_form(self.system, quantity)[1]
        signals = [
            s for p in pieces for s in (p.squares, p.linear, *([p.maxima.rows] if p.maxima else ()))
        ]
        starts = self._starts(signals, max(piece.time or 0 for piece in pieces))
        total = np.zeros((len(self), len(starts)))
        for piece in pieces:
            term = (self._values(piece.squares, starts) ** 2).sum(axis=2)
            term += self._values(piece.linear, starts)[..., 0]
            if piece.maxima:
                term += piece.maxima.total(self._values(piece.maxima.rows, starts))
            if piece.time is not None:  # the piece counts only in one mode at that time
                term *= self.modes[:, piece.time + starts] == piece.mode
            total += term
        discount = self.system.discount
        return total.mean(axis=1) if discount is None else total @ discount**starts

    def _starts(self, signals: list[Signal], last: int = 0) -> Indices:
        """Return the times, each the start of a cycle, from which the signals fit into a run.

        `last` is the latest step whose mode a piece of a form depends on. It must fit as well.
        """
        if not self.system.layout.timeline.is_endless:
            return np.zeros(1, np.intp)
        # The number of steps that each signal spans, from time 0.
        period = self.system.period
        read = (period if signal.uncertain else Readout.of(signal).steps for signal in signals)
        if (needed := max(last + 1, *read, 1)) > self.steps:
            raise ValueError(
                f"quantity reads {needed} steps, but each run has only {self.steps}. Give simulate "
                "more steps."
            )
        return np.arange(0, self.steps - needed + 1, period)

    def _values(self, signal: Signal, starts: Indices) -> Array:
        """Return a signal shifted to begin at some times, with shape (runs, times, size).

        Only the columns that it reads are gathered, since whole trajectories can be large.
        """
        layout = signal.layout
        times = len(starts)
        columns = np.unique(signal.matrix.indices)
        # The columns fall into two parts, each with the stride by which one step shifts it.
        if signal.uncertain:  # it reads ζ = (z, d), and not the states and inputs
            parts = (self.zeta[:, : layout.n_x], 0), (self.zeta[:, layout.n_x :], layout.n_d)
            split = layout.n_x
        else:
            parts = (self.states, layout.n_x), (self.inputs, layout.n_u)
            split = layout.u(0).start
        places = columns[columns < split], columns[columns >= split] - split
        read = [
            part.reshape(len(self), -1)[:, picked + stride * starts[:, None]]
            for (part, stride), picked in zip(parts, places, strict=True)
        ]
        # The signal's matrix in CSR form, with its columns renumbered to those that were read.
        entries = (
            signal.matrix.data,
            np.searchsorted(columns, signal.matrix.indices),
            signal.matrix.indptr,
        )
        flat = np.concatenate(read, axis=2).reshape(len(self) * times, len(columns))
        values = sparse.csr_array(entries, shape=(signal.size, len(columns))) @ flat.T
        return values.T.reshape(len(self), times, signal.size) + signal.offset

    def to_pandas(self) -> Any:
        """Return a ``pandas.DataFrame`` with a row for each run and each time 0..N.

        The columns are ``mode`` and the names of the states, inputs and outputs. At time N only
        the states have values. A name that would appear twice gets a prefix, as in ``y.level``,
        except that a state keeps its own.
        """
        pandas = import_pandas()
        modes = np.hstack([self.labels, np.full((len(self), 1), None)])
        columns: dict[str, Any] = {"mode": modes.ravel()}
        for letter, names, values in (
            ("x", self.system.state_names, self.states),
            ("u", self.system.input_names, self.inputs),
            ("y", self.system.output_names, self.outputs),
        ):
            if letter != "x":
                values = np.pad(values, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
            for entry, name in enumerate(names):
                while name in columns or name in ("run", "time"):
                    name = f"{letter}.{name}"
                columns[name] = values[:, :, entry].flatten()
        index = pandas.MultiIndex.from_product(
            [range(len(self)), range(self.steps + 1)], names=["run", "time"]
        )
        return pandas.DataFrame(columns, index=index)

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"<Trajectories of {len(self)} runs over {self.steps} steps>"


def signal_values(runs: Trajectories, signal: Signal) -> Array:
    """Return a signal's values by run, then by cycle if the horizon is infinite, then by entry."""
    signal.layout.require_same(runs.system.layout, "quantity")
    require_numbers("quantity", signal.offset)
    values = runs._values(signal, runs._starts([signal]))
    values = values.reshape(*values.shape[:2], *signal.shape)
    return values if runs.system.layout.timeline.is_endless else values[:, 0]


def largest_values(runs: Trajectories, rows: Signal, when: Mask) -> Array:
    """Return each entry of a vector signal in each run (runs, size), at its largest over cycles.

    An entry counts where the mode of the last step that it reads is among `when`, and is -∞ if
    that is nowhere. A finite horizon is a single cycle.
    """
    values = signal_values(runs, rows).reshape(len(runs), -1, rows.size)
    times = Readout.of(rows).last + runs.system.period * np.arange(values.shape[1])[:, None]
    return np.asarray(np.where(when[runs.modes[:, times]], values, -np.inf).max(axis=1))
