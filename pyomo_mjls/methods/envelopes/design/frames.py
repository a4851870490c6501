"""The axes along which the envelopes, which are upper and lower bounds, enclose the state.

A box that is rotated and then enclosed in a box has grown, and it does so at every step: the
wrapping effect. So where the plant rotates its state, the axes turn with it, by the QR method of
Lohner: Q_{t+1} is the orthogonal factor of Ā_t Q_t, where Ā_t is the closed loop's matrix, averaged
with equal weights over the possible modes. `states.py` then bounds Q_t'x_t in place of x_t.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.support.linalg import Array, Mask, symmetric_blocks

_LEAST_IMPROVEMENT = 2.0
"""Turning axes make the constraints denser, so they must shrink the boxes by this factor."""


def choose_axes(A: Array, possible: Mask) -> Array:
    """Return an orthogonal matrix for each time 0..N, whose columns are the axes.

    Parameters
    ----------
    A : (N, m, n, n) array
        The closed loop A + BF under the fixed feedback F, with all states scaled to one size.
    possible : (N, m) array of bool
        Which of the m modes can occur at each time.
    """
    axes = np.tile(np.eye(A.shape[2]), (len(A) + 1, 1, 1))
    steps = [matrices[modes] for matrices, modes in zip(A, possible, strict=True)]
    # States that do not interact are decided apart, which keeps the axes sparse.
    for block in symmetric_blocks(abs(np.concatenate(steps)).max(axis=0)):
        own = [matrices[:, block[:, None], block] for matrices in steps]
        turning = [np.eye(len(block))]
        for matrices in own:
            turning.append(np.linalg.qr(matrices.mean(axis=0) @ turning[-1])[0])
        # Compare with axes that stay the identity.
        if _LEAST_IMPROVEMENT * _widths(own, turning) < _widths(own, turning[:1] * len(turning)):
            axes[:, block[:, None], block] = turning
    return axes


def _widths(steps: list[Array], axes: list[Array]) -> float:
    """Return the widths of the states' boxes, summed over time, if each step adds a unit box.

    `steps` has the matrices of the possible modes at each time, and `axes` the Q_0..Q_N.
    """
    width = np.zeros(len(axes[0]))
    total = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for matrices, Q, Q_next in zip(steps, axes[:-1], axes[1:], strict=True):
            # Enclose the moved box, in its worst mode, and the unit box, both along the new axes.
            width = (abs(Q_next.T @ matrices @ Q) @ width).max(axis=0) + abs(Q_next).sum(0)
            total += (abs(Q_next) @ width).sum()
    return float(np.nan_to_num(total, nan=np.inf, posinf=np.inf))
