"""Upper bounds on rows of the trajectory, edge by edge."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.envelopes.design.layers import Layer
from pyomo_mjls.methods.envelopes.design.stacks import combined, spread, taken, variables
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.support.linalg import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Finished:
    """Rows over q, each above one entry of a readout on one edge of the entry's last step."""

    layer: Layer
    rows: Affine
    edges: Indices
    entries: Indices
    exact: bool
    """Whether the rows are the entries themselves, and read no mode that was forgotten."""


def upper_bounds(
    program: Program, envelopes: Envelopes, readout: Readout, counts: Mask
) -> Iterator[Finished]:
    """Bound each entry of a readout on the edges of its last step whose mode it `counts` in.

    An entry that reads several steps has an envelope of its own for the sum so far.
    """
    width = envelopes.q.width
    carried = Affine.zeros(0, envelopes.q.width)
    offsets = program.known(readout.offset).scaled(readout.weights) @ np.eye(1, width)
    for t, (entries, weights) in enumerate(_stages(envelopes, readout)):
        if not len(entries):
            continue
        layer = envelopes.layers[t]
        ends = readout.last[entries] == t
        count = len(layer.edges)
        begun = readout.first[entries] < t
        wanted = counts[entries][:, layer.modes].T & ends
        weights = weights * (wanted | ~ends)[:, :, None]
        rows = envelopes.bound(program, t, weights)
        if begun.any():
            places = np.flatnonzero(np.tile(begun, count))
            rows += combined(carried, rows.shape[0], places, spread(layer.sources, begun.sum()))
        if not ends.all():
            going = rows[np.tile(~ends, count), :]
            carried = program.lift(layer.merged(program, going, partial(variables, program)))
        if wanted.any():
            edges, positions = np.nonzero(wanted)
            rows = rows[wanted.ravel(), :] + taken(offsets, entries[positions])
            is_direct = not (
                (begun & ends).any()
                or envelopes.reads_state(t, weights[:, ends])
                or rows.used_columns()[envelopes.q.xi.stop :].any()
            )
            yield Finished(
                layer, rows, edges, entries[positions], t < envelopes.unmerged or is_direct
            )


def _stages(envelopes: Envelopes, readout: Readout) -> list[tuple[Indices, Array]]:
    """Return the entries that are open in each step, and their weights on (x_t, u_t, x_{t+1}).

    Each sum so far also takes the share R x of the later terms that the present state explains,
    and gives it back a step later. Terms that cancel along the dynamics then never meet an
    envelope, whose two sides would add up.
    """
    plant = envelopes.policy.system
    stages = []
    n_x = plant.n_x
    possible = plant.chain.reachable(plant.horizon)
    R = np.zeros((len(readout), n_x))
    for t in reversed(range(readout.steps)):
        entries, weights = readout.terms(t, 0)
        weights[:, -n_x:] += R[entries]
        F = envelopes.policy.stated_copy.feedback[t, possible[t]].mean(axis=0)
        A = envelopes.closed_loop[t, possible[t]].mean(axis=0)
        R[entries] = weights @ np.vstack([np.eye(n_x), F, A]) * (readout.first[entries, None] < t)
        weights[:, :n_x] -= R[entries]
        stages.append((entries, weights))
    return stages[::-1]
