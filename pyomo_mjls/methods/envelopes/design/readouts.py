"""Upper bounds on linear functions of the trajectory, on each edge of the scenario tree.

A readout is a list of such functions, its *entries*. Each reads states and inputs from a first step
to a last. Its bound is a *row* c, affine in the decision variables, with entry ≤ c'q on all mode
paths through the edge. Here q = (1, ξ, p), and the uncertain vector is ζ = centre + basis ξ. Paths
with the same last few modes merge in one node, and p stands for the modes that it has forgotten.
The rows are built from the envelopes, which are such bounds on the state. Limits and the maxima of
a cost both start from these rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.telescoping import telescoped
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.envelopes.design.layers import Layer
from pyomo_mjls.methods.envelopes.design.stacks import block_rows, scatter_add, take_rows, variables
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.support.linalg import Indices, Mask


@dataclass(frozen=True, eq=False)
class EntryBounds:
    """Rows over q for the entries whose last step is that of `layer`.

    Row i lies above entry ``entries[i]`` on edge ``edges[i]``.
    """

    layer: Layer
    rows: Affine
    edges: Indices
    entries: Indices
    exact: bool
    """Whether the rows are the entries themselves, and read no mode that was forgotten."""


def upper_bounds(
    program: Program, envelopes: Envelopes, readout: Readout, counts: Mask
) -> Iterator[EntryBounds]:
    """Yield the bounds on the entries of a readout, step by step.

    `counts` (entries, modes) says for which modes of its last step each entry is wanted. An entry
    that reads several steps has an envelope of its own for its partial sum.
    """
    partial_sums = Affine.zeros(0, envelopes.q.width)
    offsets = program.known(readout.offset).scaled(readout.weights) @ np.eye(1, envelopes.q.width)
    for t, (entries, weights) in enumerate(telescoped(envelopes.policy, readout)):
        if not len(entries):
            continue
        layer = envelopes.layers[t]
        ends = readout.last[entries] == t
        begun = readout.first[entries] < t
        # Of shape (edges, entries): the bounds that this step yields.
        wanted = counts[entries][:, layer.modes].T & ends
        weights = weights * (wanted | ~ends)[:, :, None]  # by edge, and zero if not needed
        rows = envelopes.bound(program, t, weights)  # for each edge, a row for each of the entries
        if begun.any():
            # Add the partial sum that is known at the edge's source.
            places = np.flatnonzero(np.tile(begun, len(layer.edges)))
            rows += scatter_add(
                partial_sums, rows.shape[0], places, block_rows(layer.sources, begun.sum())
            )
        if not ends.all():
            unfinished = rows[np.tile(~ends, len(layer.edges)), :]
            # Bound the partial sums at each next node. `lift` only shortens the expressions.
            partial_sums = program.lift(
                layer.merged(program, unfinished, partial(variables, program))
            )
        if wanted.any():
            edges, positions = np.nonzero(wanted)
            rows = rows[wanted.ravel(), :] + take_rows(offsets, entries[positions])
            # Even after paths have merged, a row is exact if it needs no envelope and no p.
            is_direct = not (
                (begun & ends).any()
                or envelopes.reads_state(t, weights[:, ends])
                or rows.used_columns()[envelopes.q.xi.stop :].any()
            )
            yield EntryBounds(
                layer, rows, edges, entries[positions], t < envelopes.unmerged or is_direct
            )
