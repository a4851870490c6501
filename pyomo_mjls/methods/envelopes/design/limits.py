"""Limits on every mode path."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.methods.envelopes.design.readouts import upper_bounds
from pyomo_mjls.methods.envelopes.design.stacks import taken
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import MarkovChain, Signal, concatenate
from pyomo_mjls.support.linalg import Mask


def expand_limits(
    policy: PolicyClass,
    signal: Signal,
    when: Mask,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
) -> Expansion:
    """Keep entries of a signal above or below their levels, on every path and for every ζ."""
    envelopes = Envelopes.of(policy)
    entries = concatenate([signal])
    program = envelopes.program()
    rows = concatenate([-entries[np.fromiter(lower, int)], entries[np.fromiter(upper, int)]])
    levels = program.known(np.fromiter([*lower.values(), *upper.values()], object))
    levels = levels.scaled(np.repeat([-1.0, 1.0], [len(lower), len(upper)]))
    return program.finish(exact=keep_below(program, envelopes, Readout.of(rows), when, levels))


def can_count(chain: MarkovChain, readout: Readout, when: Mask) -> Mask:
    """Say of each row whether a mode among `when` can occur in its last step."""
    return chain.reachable(readout.steps)[readout.last] @ when


def keep_below(
    program: Program, envelopes: Envelopes, readout: Readout, when: Mask, levels: Affine
) -> bool:
    """Keep rows below their levels where their last mode is among `when`. Say if that is exact."""
    sizes = envelopes.magnitudes.levels(readout)
    exact = True
    levels = levels.scaled(1 / sizes) @ np.eye(1, envelopes.q.width)
    counts = np.tile(when, (len(readout), 1))
    for found in upper_bounds(program, envelopes, readout.divided_by(sizes), counts):
        found.layer.require(program, found.rows - taken(levels, found.entries), found.edges)
        exact &= found.exact
    return exact
