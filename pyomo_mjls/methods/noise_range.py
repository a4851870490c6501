"""Limits on every path under a bounded noise, by the methods that know only disturbances.

The policy is handed over with its noise as further disturbance: see `closed_loop/bounded_noise.py`.
The worst case that comes back is taken apart again, into ζ and the noise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.bounded_noise import split_zeta, stated_noise, widened_set
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.control.stepping import noise_row, step_through
from pyomo_mjls.methods.choose import Method, Quantity, choose
from pyomo_mjls.problem import Signal, concatenate
from pyomo_mjls.support.linalg import Array, Mask
from pyomo_mjls.worst_case.result import WorstPath


@dataclass(frozen=True, eq=False)
class WorstPathAndNoise(WorstPath):
    """The `WorstPath` of an entry over a noise's range as well.

    Attributes
    ----------
    noise : (steps, n_e) array
        The worst e_t that were found, in the units of the system's `Noise`.
    """

    noise: Array = field(repr=False)


def limits_design(policy: Any) -> Callable[..., Expansion]:
    """Return the function that turns a policy's limits on every path into cones.

    It is the chosen method's, with the policy filled in. Under a bounded noise the cones cover its
    range too, and are exact only if that range is.
    """
    expand = choose(policy, Quantity.PATH_MAXIMUM).expand
    if policy.system.noise is None:
        return partial(expand, policy)
    # Specifications share their envelopes only if they hold the very same set.
    make = partial(widened_set, policy.system, policy.uncertainty)
    widened = policy.with_noise_as_disturbance(
        policy.shared.once(policy.uncertainty, "with the noise's range", make)
    )

    def over_range(*arguments: Any, **levels: Any) -> Expansion:
        expansion = expand(widened, *arguments, **levels)
        is_exact = expansion.exact and stated_noise(policy.system).has_exact_range
        return replace(expansion, exact=is_exact)

    return over_range


def worst_over_range(
    method: Method, controller: Any, signal: Signal, when: Mask, upper: Array | None, thorough: bool
) -> list[WorstPath]:
    """Return each entry's largest value by a method, over the range of any bounded noise too."""
    plant = controller.system
    if plant.noise is None:
        return list(method.worst(controller, signal, when, upper, thorough))
    signal = concatenate([signal])  # a scalar becomes a vector
    found = method.worst(controller.with_noise_as_disturbance(), signal, when, upper, thorough)
    cases: list[WorstPath] = []
    for entry, case in enumerate(found):
        zeta, noise = split_zeta(plant, case.zeta, len(case.modes))
        own = WorstPathAndNoise(case.certified, case.attained, zeta, case.factor, case.modes, noise)
        if not stated_noise(plant).has_exact_range and np.isfinite(case.attained):
            own = _at_true_values(controller, signal[[entry]], when, own)
        cases.append(own)
    return cases


def _at_true_values(
    controller: Controller, row: Signal, when: Mask, case: WorstPathAndNoise
) -> WorstPathAndNoise:
    """Return the worst case on the same path among the values that the noise really takes.

    The one that was found may be a corner of a box around them. On a path, the row is affine in the
    white noise w, so runs with one unit of each w_t give its slopes.
    """
    plant = controller.system
    noise = stated_noise(plant)
    steps, n_e = case.noise.shape
    path = np.array([plant.chain.labels.index(label) for label in case.modes])
    units = np.eye(1 + steps * n_e, steps * n_e, -1).reshape(-1, steps, n_e)
    runs = step_through(
        controller,
        np.tile(case.zeta, (len(units), 1)),
        np.tile(path, (len(units), 1)),
        noise_row(plant, units),
    )
    values = runs.evaluate(row).reshape(len(units), -1)  # by run and cycle
    values = values[:, when[path[Readout.of(row).last + plant.period * np.arange(values.shape[1])]]]
    slopes = values[1:] - values[0]

    # The slopes on w become slopes on e, for the cycle in which the box's corner is worst.
    cycle = (values[0] + noise.to_white(case.noise).ravel() @ slopes).argmax()
    on_white = slopes[:, cycle].reshape(steps, n_e)
    on_noise = np.einsum("tij,ti->tj", noise.inverse_root[noise.stages(steps)], on_white)
    worst = noise.furthest(on_noise)
    attained = values[0, cycle] + (on_white * noise.to_white(worst)).sum()
    return replace(case, attained=attained, noise=worst, factor=np.inf)
