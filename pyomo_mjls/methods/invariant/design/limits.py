"""Limits on a signal at every step of an infinite horizon, as cones in the gains.

A *level* is the number or Pyomo expression that the worst case must stay within.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.methods.envelopes.design.limits import upper_limits
from pyomo_mjls.methods.invariant.enclosure import Enclosure
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import check_size
from pyomo_mjls.problem import Signal
from pyomo_mjls.scenario_tree.paths import count_paths
from pyomo_mjls.support.linalg import Mask


def expand_limits(
    policy: PolicyClass,
    signal: Signal,
    when: Mask,
    lower: Mapping[int, Any],
    upper: Mapping[int, Any],
) -> Expansion:
    """Keep entries of a signal within levels in every cycle, if their last mode is among `when`.

    That is exact if nothing disturbs the loop, and each side of a box leads to just one other.
    """
    program = Program(policy.size)
    if not (lower or upper):
        return program.finish(exact=True)
    readout, levels = upper_limits(program, signal, lower, upper)
    n_histories = count_paths(policy.system.chain, 1 + (policy.depth or 0))
    check_size("this specification", n_histories, policy.max_size, policy.information)
    enclosure = Enclosure(policy, readout, when, policy.magnitudes, program.known)
    size = enclosure.boxes.n_bounds + enclosure.n_unknowns
    check_size("this specification", size, policy.max_size, policy.information)
    added = enclosure.added(program.variables(enclosure.n_unknowns, 1))
    enclosure.keep_below(program, added, levels.scaled(1 / enclosure.sizes))
    return program.finish(exact=enclosure.sides.lose_nothing and not policy.has_response)
