"""Why limits on every path cannot hold together for ever.

The ends of all such limits on a policy become rows in numbers. `explain_infeasible` then looks for
a run of modes in which no steady cycle of the plant meets them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.methods.invariant.steady import Limits, explain_infeasible
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.problem import concatenate
from pyomo_mjls.specifications.bound import PathBound

Value = Callable[[Any], float]
"""Gives the number for a Pyomo expression, or NaN if a solver may choose it."""


def lasting_conflict(policy: Policies, bounds: Sequence[PathBound], value: Value) -> str:
    """Return a sentence that names a run of modes which rules the bounds out, or else ""."""
    limits = [own for bound in bounds for own in _limits(bound, value)]
    system = policy.system.with_values(value)
    return explain_infeasible(system, policy.uncertainty, limits) if limits else ""


def _limits(bound: PathBound, value: Value) -> Iterator[Limits]:
    """Yield the lower and the upper ends of each copy of a bound's signal."""
    signal = concatenate([bound.signal]).with_values(value)
    for when, by_side in bound.ends_by_copy():
        for name, side in bound.bounds.items():
            if ends := by_side[name]:
                rows = Readout.of(signal[list(ends)] * side.sign)
                levels = side.sign * np.array(list(map(value, ends.values())))
                yield Limits(replace(rows, offset=rows.offset - levels), when)
