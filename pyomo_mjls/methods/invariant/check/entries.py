"""The largest value of each entry of a signal, over all times, mode paths and disturbances.

`certified` comes from an invariant set (see `enclosure.py`). A solver proposes its G for these
gains, and the boxes are then grown from the start in plain numbers, so the solver is not trusted.
`attained` is the value in a run of the plant's own equations, on a bad path that `search` finds.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.control.stepping import count_noises, step_through
from pyomo_mjls.control.trajectories import largest_values
from pyomo_mjls.methods.fit import Fit
from pyomo_mjls.methods.invariant.check.search import bad_scenarios
from pyomo_mjls.methods.invariant.enclosure import Added, Enclosure
from pyomo_mjls.methods.tolerances import ENVELOPE_RESIDUAL, STEPS_OF_DRIFT
from pyomo_mjls.problem import Signal, concatenate
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.support.linalg import Array, Mask
from pyomo_mjls.worst_case.result import WorstPath

_FINE_DETAIL = 3
"""If the design's own sides do not certify the limits, so many times as many are tried."""


def worst_entries(
    controller: Controller, signal: Signal, modes: Mask, upper: Array | None, thorough: bool
) -> list[WorstPath]:
    """Return the largest value of each entry in any cycle, where its last mode is among `modes`.

    The limits `upper` only guide the choice of the invariant set. `certified` is infinite unless
    the check is `thorough`, and -∞ for an entry that never ends in one of `modes`.
    """
    plant = controller.system
    signal = concatenate([signal])  # a scalar becomes a vector
    readout = Readout.of(signal)
    magnitudes = Magnitudes(plant, controller.uncertainty, float)
    enclosure = Enclosure(controller, readout, modes, magnitudes)
    paths, zeta = bad_scenarios(controller, enclosure, readout)
    no_noise = np.zeros((len(paths), count_noises(plant, paths.shape[1])))
    runs = step_through(controller, zeta, paths, no_noise)
    attained = largest_values(runs, signal, modes).diagonal()

    certified = np.full(len(paths), np.inf)
    if thorough:
        certified = _certified(controller, enclosure, upper)
    # More sides can help only where the limits lie between the two figures.
    if thorough and upper is not None and not enclosure.sides.lose_nothing:
        slack = ENVELOPE_RESIDUAL * enclosure.sizes
        if (attained <= upper + slack).all() and (certified > upper + slack).any():
            finer = Enclosure(controller, readout, modes, magnitudes, detail=_FINE_DETAIL)
            certified = np.minimum(certified, _certified(controller, finer, upper))
    return [
        WorstPath(bound, value, point, np.inf, tuple(path))
        for bound, value, point, path in zip(certified, attained, zeta, runs.labels, strict=True)
    ]


def _certified(controller: Controller, enclosure: Enclosure, upper: Array | None) -> Array:
    """Return a bound on each row, from the least boxes for the best G that is found.

    If the state does not fade, a solver's error in the offsets adds up from step to step. What it
    adds in `STEPS_OF_DRIFT` steps is then part of the bound.
    """
    added = enclosure.added(Affine.of(1.0, 1 + np.arange(enclosure.n_unknowns)[:, None]))
    G = _fitted(controller, enclosure, added, upper) if enclosure.n_unknowns else np.zeros(0)
    tops, rise = enclosure.boxes.least_tops(added.at(np.append(1.0, G)))
    largest = np.full(len(enclosure.sizes), -np.inf)
    np.maximum.at(largest, enclosure.rows, tops[enclosure.tops] + STEPS_OF_DRIFT * rise)
    return enclosure.sizes * largest


def _fitted(
    controller: Controller, enclosure: Enclosure, added: Added, upper: Array | None
) -> Array:
    """Return the G under which the rows exceed their limits least, or have the least sum."""
    count = len(enclosure.sizes)
    n = enclosure.n_unknowns
    fit = Fit(controller, n + count)
    bounds = fit.bounds[n:, :]
    costs = np.isin(np.arange(count), enclosure.rows).astype(float)
    if upper is not None and np.isfinite(upper).all():  # the first bound is the common excess
        bounds = np.ones((count, 1)) @ bounds[0, :] + (upper / enclosure.sizes)[:, None]
        costs = np.eye(count)[0] * costs.any()
    program = fit.shared.reserve(0)
    enclosure.keep_below(program, added, bounds)
    point, _ = fit.solve(program, np.append(np.zeros(n), costs))
    return np.zeros(n) if point is None else np.nan_to_num(point[:n])
