"""Simulated runs of a closed loop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.control.arguments import Modes, numeric_form, require_numbers
from pyomo_mjls.problem import Form, Signal, System, as_signal
from pyomo_mjls.problem.reading.arrays import Array, Frozen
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
    zeta : (runs, n_zeta) array
    """

    system: System
    states: Array
    inputs: Array
    outputs: Array
    modes: Modes
    zeta: Array

    def __post_init__(self) -> None:
        self._set(**vars(self))

    @property
    def labels(self) -> NDArray[np.object_]:
        """The label of each mode, with shape (runs, N)."""
        return np.fromiter(self.system.chain.labels, dtype=object)[self.modes]

    def evaluate(self, quantity: Any) -> Array:
        """Return the value of a signal or a form in each run.

        The shape is (runs,) for a form or a scalar signal, and (runs, size) for a vector.
        """
        w = np.hstack([part.reshape(len(self), -1) for part in (self.states, self.inputs)])

        def values(signal: Signal) -> Array:
            return (signal.matrix @ (self.zeta if signal.uncertain else w).T).T + signal.offset

        if not isinstance(quantity, Form):
            signal = as_signal(quantity, "quantity")
            signal.layout.require_same(self.system.layout, "quantity")
            require_numbers("quantity", signal.offset)
            return values(signal).reshape(len(self), *signal.shape)
        total = np.zeros(len(self))
        for piece in numeric_form(self.system, quantity)[1]:
            term = (values(piece.squares) ** 2).sum(axis=1) + values(piece.linear)[:, 0]
            if piece.maxima:
                term += piece.maxima.total(values(piece.maxima.rows))
            total += (
                term if piece.time is None else term * (self.modes[:, piece.time] == piece.mode)
            )
        return total

    def to_pandas(self) -> Any:
        """Return a ``pandas.DataFrame`` with a row for each run and each time 0..N.

        The columns are ``mode`` and the names of the states, inputs and outputs. At time N only
        the states have values. A name that would appear twice gets a prefix, as in ``y.level``,
        except that a state keeps its own.
        """
        pandas = import_pandas()
        system = self.system
        modes = np.hstack([self.labels, np.full((len(self), 1), None)])
        columns: dict[str, Any] = {"mode": modes.ravel()}
        for letter, names, values in (
            ("x", system.state_names, self.states),
            ("u", system.input_names, self.inputs),
            ("y", system.output_names, self.outputs),
        ):
            if letter != "x":
                values = np.pad(values, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
            for entry, name in enumerate(names):
                while name in columns or name in ("run", "time"):
                    name = f"{letter}.{name}"
                columns[name] = values[:, :, entry].flatten()
        times = range(system.horizon + 1)
        index = pandas.MultiIndex.from_product([range(len(self)), times], names=["run", "time"])
        return pandas.DataFrame(columns, index=index)

    def __len__(self) -> int:
        return len(self.states)

    def __repr__(self) -> str:
        return f"<Trajectories of {len(self)} runs over {self.system.horizon} steps>"
