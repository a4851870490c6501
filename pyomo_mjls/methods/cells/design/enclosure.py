"""Upper bounds on linear functions of the trajectory, on each branch of the cells, for every ζ.

A bound is the *top* of the nominal part over the branch's box (see `boxes.py`), plus a *margin*:
the most that the response to the disturbance ζ can add in the branch's mode. The margins come from
the envelopes of a policy without cells. If all modes respond alike, that policy has a single path,
and each margin is just a support function. Noise is taken at its mean.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine, total
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.shared import SharedRows
from pyomo_mjls.methods.cells.design.boxes import Boxes, largest
from pyomo_mjls.methods.envelopes.design.readouts import upper_bounds
from pyomo_mjls.methods.envelopes.design.rules.noise import noisy_columns
from pyomo_mjls.methods.envelopes.design.sets.coordinates import EnvelopeCoordinates
from pyomo_mjls.methods.envelopes.design.stacks import scatter_add, take_rows
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.problem import Form
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Indices, Mask


class BranchRows(NamedTuple):
    """A column whose entry i stands for row ``rows[i]`` on branch ``branches[i]`` of a time."""

    time: int
    column: Affine
    branches: Indices
    rows: Indices


class Enclosure:
    """The boxes and the envelopes that one specification reads, with the `program` that it fills.

    Parameters
    ----------
    policy : PolicyClass or Controller
    shared : SharedRows
        Holds both, for all specifications with the same uncertainty set.
    magnitudes : Magnitudes
        The typical sizes of signals, for scaling.
    limit : float
        The most variables that the envelopes may take.
    of_tail : Readout, optional
        Rows whose CVaR is wanted. Those need the envelopes even if only noise moves the response,
        and on all mode paths if they count in one mode only.
    """

    def __init__(
        self,
        policy: Any,
        shared: SharedRows,
        magnitudes: Magnitudes,
        limit: float = np.inf,
        of_tail: Readout | None = None,
    ) -> None:
        self.policy = policy
        self.magnitudes = magnitudes
        once = partial(shared.once, policy.uncertainty)
        self.boxes = once("boxes", lambda: Boxes(policy, shared, magnitudes))
        self.folding = self.boxes.nominal.folding
        self._is_single = policy.has_one_response and not (of_tail and of_tail.depends_on_mode)
        self.envelopes = None
        if policy.has_response or of_tail:
            response = policy.response(single_path=self._is_single)
            self.envelopes = once(
                "one response" if self._is_single else "responses",
                lambda: Envelopes(
                    response, EnvelopeCoordinates(response), shared, magnitudes, limit
                ),
            )
        unbuilt = self.envelopes.count_unbuilt() if self.envelopes else 0
        self.program: Program = shared.reserve(unbuilt + self.boxes.count_unbuilt())

    def upper_bounds(self, readout: Readout, counts: Mask) -> Iterator[BranchRows]:
        """Yield bounds on the rows of a readout, step by step.

        `counts` (rows, modes) says for which modes of its last step each row is wanted.
        """
        margins = self._margins(readout, counts)
        for t, ending, tops in self.boxes.row_tops(self.program, readout):
            modes = self.folding[t].modes
            wanted = counts[ending][:, modes].T  # by branch and row, as the tops are
            if wanted.any():
                branches, positions = np.nonzero(wanted)
                rows = ending[positions]
                margin = take_rows(margins, rows * counts.shape[1] + modes[branches])
                yield BranchRows(t, tops[wanted.ravel(), :] + margin, branches, rows)

    def _margins(self, readout: Readout, counts: Mask) -> Affine:
        """Return a column with the margin of each row in each mode, the modes running fastest."""
        program = self.program
        n_rows, m = counts.shape
        parts = [Affine.zeros(n_rows * m, 1)]
        if self.envelopes is None or not self.policy.has_response:
            return parts[0]
        if self._is_single:  # the response stays in mode 0, which then stands for all
            counts = counts.any(axis=1, keepdims=True) & (np.arange(m) == 0)
        for bounds in upper_bounds(program, self.envelopes, readout.without_offset(), counts):
            keys = bounds.entries * m + bounds.layer.modes[bounds.edges]
            places, sets = np.unique(keys, return_inverse=True)
            worst = largest(program, bounds.layer.largest(program, bounds.rows, bounds.edges), sets)
            parts.append(scatter_add(worst, n_rows * m, places, np.arange(len(places))))
        margins = total(parts)
        return take_rows(margins, np.arange(n_rows).repeat(m) * m) if self._is_single else margins


def tail_rows(policy: Any, form: Form) -> Readout | None:
    """Return the linear rows of a form if ζ or the noise can move them, and otherwise None."""
    linear = Readout.of_form(form, policy.system)[1]
    is_moved = policy.has_response or (abs(linear.matrix) @ noisy_columns(policy)).any()
    return linear if is_moved and linear.reads.any() else None
