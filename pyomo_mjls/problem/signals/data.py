"""What a signal holds, and all that can be read from it without making another.

A signal is ``matrix @ columns + offset``. Its columns are either the trajectory
(x_0..x_N, u_0..u_{N-1}) of states and inputs, or the uncertainty ζ = (z, d_0..d_{N-1}) of the first
state and the disturbances. The public `Signal` inherits from `SignalData`, and adds the algebra.

On an infinite horizon, times count from the start of a cycle, which is one step unless there is a
period.
An argument ``name`` is what error messages call the value or the signal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.reading.arrays import Frozen, SymbolicArray
from pyomo_mjls.problem.reading.broadcasting import broadcast, broadcast_steps
from pyomo_mjls.problem.reading.labels import TIME, Meaning, Names
from pyomo_mjls.problem.reading.symbols import deferred, written_out
from pyomo_mjls.problem.signals.describing import EntryLabel, entry_labels, time_spans
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.problem.signals.operand import Operand

EVERY_STEP = math.inf
"""The `moment` of a signal such as ``plant.x`` on an infinite horizon: one step stands for all."""


class _Offset:
    """The field ``offset``, whose sums of symbols are written out only when it is read."""

    def __set__(self, signal: SignalData, offset: SymbolicArray) -> None:
        vars(signal)["offset"] = stored = deferred(offset)
        stored.flags.writeable = False

    def __get__(self, signal: SignalData | None, owner: type) -> SymbolicArray:
        if signal is None:
            raise AttributeError("offset")  # which tells dataclass that there is no default
        return written_out(signal._offset)


@dataclass(frozen=True, eq=False, repr=False)
class SignalData(Operand, Frozen):
    """The fields of a signal.

    Attributes
    ----------
    layout : Layout
        The system's sizes, names and order of columns.
    matrix, offset : (size, columns) sparse array, (size,) array
        The offset may hold symbols, which are linear Pyomo expressions.
    shape : () or (size,)
    uncertain : bool
        Whether the columns are ζ, and not the trajectory.
    names, step_names : tuples of str
        The names of all entries, if they have any, and of those of one step, if steps are stacked.
    moment : int, `EVERY_STEP` or None
        On an infinite horizon all cycles share the same columns of ζ, and this is the one that the
        signal reads. It is None on a finite horizon, for z, and for given times of x or u.
    """

    layout: Layout
    matrix: sparse.csr_array
    offset: _Offset = _Offset()
    shape: tuple[int, ...] = ()
    uncertain: bool = False
    names: Names | None = None
    step_names: Names = ()
    moment: float | None = None

    @property
    def _offset(self) -> SymbolicArray:
        """The offset as the operators work on it, with its symbols `deferred`."""
        return vars(self)["offset"]

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self._offset)

    @property
    def meaning(self) -> Meaning:
        """What runs along the entries, for matching labelled data to them.

        That is the names of the entries if they have any. Otherwise it is `TIME` if the entries
        differ in the earliest or the latest time that they read, and None if they do not.
        """
        if self.names:
            return self.names
        spans = zip(*time_spans(self.layout, self.matrix, self.uncertain), strict=True)
        return TIME if len(set(spans)) > 1 else None

    def entry_labels(self) -> list[EntryLabel]:
        """Return what each entry reads and the latest time that it reads, as a reader would say it.

        Examples
        --------
        >>> import pyomo_mjls as mj
        >>> grid = mj.System(A=1, B=1, horizon=8, state_names=["charge"])
        >>> [str(label) for label in (grid.x[7:] - 100).entry_labels()]
        ['charge, t = 7', 'charge, t = 8']
        """
        return entry_labels(self.layout, self.matrix, self.uncertain)

    def entrywise(self, name: str, value: Any) -> SymbolicArray:
        """Return one number or symbol for each entry, such as a bound or a radius.

        A scalar ``value`` is repeated, and a labelled one is put in the order of the entries. If
        the signal stacks steps, the value may also be that of one step, or have a row for each.
        """
        if self.step_names:
            return broadcast_steps(name, value, self.size // len(self.step_names), self.step_names)
        return broadcast(name, value, self.size, None if np.isscalar(value) else self.meaning)

    def require_trajectory(self, system: Any, name: str) -> None:
        """Raise unless the signal reads states and inputs, at finitely many times.

        They must be those of ``system``, unless that is None.
        """
        if system is not None:
            self.layout.require_same(system.layout, name)
        if self.uncertain:
            raise ValueError(
                f"{name} must be a signal of the states and inputs (x, u or w), but is one of the "
                "uncertainty (z, d or zeta), which belongs in a set such as Box."
            )
        self.require_finite(name)

    def require_finite(self, name: str) -> None:
        """Raise if the signal stands for all the steps of an infinite horizon."""
        if self.moment == EVERY_STEP:
            remedy = "d[0]: a set on it holds at every step" if self.uncertain else "x[0] or u[0]"
            raise ValueError(
                f"{name} takes in all the steps, but the horizon is infinite. Take those of "
                f"one cycle, such as {remedy}."
            )

    def __repr__(self) -> str:
        if self.moment == EVERY_STEP:
            return f"<Signal of shape {self.shape} at every step>"
        describe = self.layout.zeta_name if self.uncertain else self.layout.trajectory_name
        columns = np.unique(self.matrix.nonzero()[1])
        # The steps that are read: x[2][0] and x[2][1] both give x[2].
        read = list(dict.fromkeys(describe(column).rsplit("[", 1)[0] for column in columns))
        read = read if len(read) <= 4 else [*read[:2], "...", read[-1]]
        return f"<Signal of shape {self.shape} in {', '.join(read) or 'nothing'}>"
