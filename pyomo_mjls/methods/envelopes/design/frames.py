"""The axes along which envelopes enclose the state.

A box that is turned and then enclosed in a box has grown, and it does so at every step. So where
the plant rotates its state, the axes turn with it, by the QR method of Lohner.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.support.linalg import Array, symmetric_blocks

_WORTHWHILE = 2.0
"""Turning axes fill the rows in, so they must make the boxes smaller by this factor."""


def choose_axes(A: Array, possible: Array) -> Array:
    """Return an orthogonal matrix for each time 0..N, whose columns are the axes.

    Parameters
    ----------
    A : (N, m, n, n) array
        The closed loop, in units in which all states are of one size.
    possible : (N, m) array of bool
    """
    axes = np.tile(np.eye(A.shape[2]), (len(A) + 1, 1, 1))
    steps = [matrices[modes] for matrices, modes in zip(A, possible, strict=True)]
    for block in symmetric_blocks(abs(np.concatenate(steps)).max(axis=0)):
        own = [matrices[:, block[:, None], block] for matrices in steps]
        turning = [np.eye(len(block))]
        for matrices in own:
            turning.append(np.linalg.qr(matrices.mean(axis=0) @ turning[-1])[0])
        if _WORTHWHILE * _widths(own, turning) < _widths(own, turning[:1] * len(turning)):
            axes[:, block[:, None], block] = turning
    return axes


def _widths(steps: list[Array], axes: list[Array]) -> float:
    """Return the summed widths of the states, if each step adds a box of width one."""
    width = np.zeros(len(axes[0]))
    total = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for matrices, Q, following in zip(steps, axes[:-1], axes[1:], strict=True):
            width = (abs(following.T @ matrices @ Q) @ width).max(axis=0) + abs(following).sum(0)
            total += (abs(following) @ width).sum()
    return float(np.nan_to_num(total, nan=np.inf, posinf=np.inf))
