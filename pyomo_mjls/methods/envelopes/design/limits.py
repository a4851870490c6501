"""Limits on a signal that hold on every mode path and for every disturbance ζ, as cones.

A signal is affine in the trajectory, and a `Readout` holds its entries as rows. On each edge of the
scenario tree in the last step that an entry reads, the entry is bounded by a linear function of q
(see `readouts.py`). q holds the constant 1, the coordinates of ζ, and the effects of the modes that
the edge has forgotten. That function must stay below the *level*, the limit's right-hand side, for
every q that can reach the edge. That is exact while no paths share a node, and otherwise
sufficient. Noise is taken at its mean.

`when` is a mask over the modes: a limit applies only where the mode of that last step is in it.
`RobustBound` is designed by `expand_limits`, and its certificate is fitted by `keep_below`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.methods.envelopes.design.readouts import upper_bounds
from pyomo_mjls.methods.envelopes.design.stacks import take_rows
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import MarkovChain, Signal, concatenate
from pyomo_mjls.problem.chain.variants import occurring_by_stage
from pyomo_mjls.support.linalg import Mask


def expand_limits(
    policy: PolicyClass,
    signal: Signal,
    when: Mask,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
) -> Expansion:
    """Keep entries of a signal within levels. `lower` and `upper` map positions to levels."""
    envelopes = Envelopes.of(policy, for_limits=True)
    program = envelopes.program()
    readout, levels = upper_limits(program, signal, lower, upper)
    return program.finish(exact=keep_below(program, envelopes, readout, when, levels))


def upper_limits(
    program: Program, signal: Signal, lower: Mapping[int, Any], upper: Mapping[int, Any]
) -> tuple[Readout, Affine]:
    """Return rows, and a column of levels that they must stay below, for both kinds of limit."""
    entries = concatenate([signal])  # flattened
    # A lower limit is an upper limit on the negative.
    rows = concatenate([-entries[np.fromiter(lower, int)], entries[np.fromiter(upper, int)]])
    levels = program.known(np.fromiter([*lower.values(), *upper.values()], object))
    return Readout.of(rows), levels.scaled(np.repeat([-1.0, 1.0], [len(lower), len(upper)]))


def can_count(chain: MarkovChain, readout: Readout, when: Mask) -> Mask:
    """Say of each row whether a mode among `when` can occur in its last step."""
    timeline = readout.layout.timeline
    return occurring_by_stage(chain, timeline)[readout.last % timeline.n_stages] @ when


def keep_below(
    program: Program, envelopes: Envelopes, readout: Readout, when: Mask, levels: Affine
) -> bool:
    """Keep rows below their levels where their last mode is among `when`. Say if that is exact."""
    sizes = envelopes.magnitudes.levels(readout)  # typical sizes, unrelated to the limits' levels
    # Scale each row to order one, and write its level as a constant function of q.
    levels = levels.scaled(1 / sizes) @ np.eye(1, envelopes.q.width)
    exact = True
    for bounds in upper_bounds(
        program, envelopes, readout.divided_by(sizes), counts=np.tile(when, (len(readout), 1))
    ):
        bounds.layer.require(program, bounds.rows - take_rows(levels, bounds.entries), bounds.edges)
        exact &= bounds.exact
    return exact
