"""The *standard form* of a system with a `Noise`: the same plant, driven by white noise.

Putting e = mean + R w into the plant's equations gives

    x_{t+1} = (A + A_noise mean) x + (B + B_noise mean) u + (drift + Bs mean) + Bd d
              + (A_noise R w) x + (B_noise R w) u + Bs R w
    y_t     = C x + Dd d + Ds R w + bias,        with the *bias* Ds mean.

Policies and controllers hold this form, so every method sees noise of mean zero and covariance I.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyomo_mjls.problem.plant.noise import Noise
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.schedules import stored_part
from pyomo_mjls.support.factors import product
from pyomo_mjls.support.linalg import Array, zero_if_cancelled
from pyomo_mjls.support.tolerances import SUM_ROUND_OFF

_MOVED_BY = {"A": "A_noise", "B": "B_noise", "drift": "Bs"}
"""The arrays that the mean adds to, each with the one through which it does."""


def standard_arrays(stated: Mapping[str, SymbolicArray], noise: Noise) -> dict[str, SymbolicArray]:
    """Return the arrays that differ in the standard form, given those of a system by name."""
    arrays = {name: _times(stated[name], noise.root) for name in (*_MOVED_BY.values(), "Ds")}
    for name, through in _MOVED_BY.items():
        arrays[name] = _plus(stated[name], mean_through(stated[through], noise))
    return arrays


def mean_through(matrix: Array, noise: Noise) -> Array:
    """Return matrix @ mean, for a matrix by time and mode whose last axis is for e."""
    return _times(matrix, noise.mean[..., None])[..., 0]


def _times(matrix: Array, by_stage: Array) -> Array:
    """Multiply the last axis of an array (N, m, ..., n_e) by a matrix for each stage."""
    right = np.expand_dims(by_stage, tuple(range(1, matrix.ndim - 2)))
    result = product(stored_part(matrix), right)
    return np.broadcast_to(result, (*matrix.shape[:-1], by_stage.shape[-1]))


def _plus(array: SymbolicArray, shift: Array) -> SymbolicArray:
    """Return the sum of two arrays by time and mode. The first may hold Pyomo expressions."""
    own, added = np.broadcast_arrays(stored_part(array), stored_part(shift))
    if own.dtype != object:
        total = zero_if_cancelled(own + added, abs(own) + abs(added), SUM_ROUND_OFF)
    else:
        total = own.copy()
        for at in zip(*np.nonzero(added), strict=True):
            total[at] = own[at] + float(added[at])
    return np.broadcast_to(total, array.shape)
