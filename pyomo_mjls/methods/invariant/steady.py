"""A run of modes in which no bounded trajectory keeps the limits.

Suppose that a bounded trajectory keeps some limits while a run of modes repeats, under a
disturbance that repeats too. Then so does its average over the repeats, which is a steady cycle of
the plant. So if a linear program finds no such cycle, that run is a likely cause of infeasibility.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.superposition import added_by
from pyomo_mjls.methods.invariant.runs import Run, describe_run, lasting_runs
from pyomo_mjls.problem import System, Uncertainty
from pyomo_mjls.scenario_tree.recursions import block_matrix
from pyomo_mjls.support.linalg import Array, Mask, feeding

_INFEASIBLE = 2
"""That status of ``linprog``."""


class Limits(NamedTuple):
    """Rows that must be at most zero where their last mode is among `when`.

    An offset that is not finite stands for a limit that is open or free, and asks nothing.
    """

    rows: Readout
    when: Mask


def explain_infeasible(system: System, uncertainty: Uncertainty, limits: Sequence[Limits]) -> str:
    """Return a sentence that names a run without a steady cycle, or "" if none is found.

    A drift that is NaN stands for one that is free.
    """
    states = system.layout.u(0).start
    columns = np.concatenate([own.rows.matrix.indices for own in limits])
    is_read = np.isin(np.arange(system.n_x), columns[columns < states] % system.n_x)
    seen = feeding(np.asarray(system.A.any(axis=(0, 1))), is_read)
    for run in lasting_runs(system):
        rows, offsets = _limits_on_cycle(system, run, limits)
        for zeta in _steady_disturbances(system, uncertainty, run, seen):
            motion, added = _motion_on_cycle(system, run, zeta, seen)
            result = linprog(np.zeros(rows.shape[1]), rows, -offsets, motion, -added, (None, None))
            if result.status == _INFEASIBLE:
                return (
                    f"Limits must hold at every step, but {describe_run(system, run)}, and no "
                    "input then holds the plant steady within them. Allow more input, add one for "
                    "a shortfall at a price, or let the chain rule out so long a run."
                )
    return ""


def _limits_on_cycle(
    system: System, run: Run, limits: Sequence[Limits]
) -> tuple[sparse.csr_array, Array]:
    """Return the limits as rows over the cycle (x_0..x_{L-1}, u_0..u_{L-1}), and their offsets."""
    length = len(run)
    modes = np.array([mode for _, mode in run])
    steps = system.layout.horizon
    matrices = []
    offsets = []
    for shift in range(0, length, system.period):
        at = np.eye(length)[(shift + np.arange(steps + 1)) % length]  # the step of each time
        parts = sparse.kron(at, np.eye(system.n_x)), sparse.kron(at[:-1], np.eye(system.n_u))
        for rows, when in limits:
            counts = when[modes[(shift + rows.last) % length]] & np.isfinite(rows.offset)
            matrices.append(rows.matrix[counts] @ sparse.block_diag(parts))
            offsets.append(rows.offset[counts])
    return sparse.csr_array(sparse.vstack(matrices)), np.concatenate(offsets)


def _motion_on_cycle(
    system: System, run: Run, zeta: Array, seen: Mask
) -> tuple[sparse.csr_array, Array]:
    """Return A x + B u - x₊ for the `seen` states at each step of the cycle, and what is added."""
    x, u = np.split(np.arange(len(run) * (system.n_x + system.n_u)), [len(run) * system.n_x])
    x = x.reshape(len(run), system.n_x)
    u = u.reshape(len(run), system.n_u)
    blocks = []
    for t, at in enumerate(run):
        following = x[(t + 1) % len(run)]
        blocks += [(x[t], x[t], system.A[at]), (x[t], u[t], system.B[at])]
        blocks.append((x[t], following, -np.eye(system.n_x)))
    added = (system.drift + added_by(system, zeta)[1])[tuple(np.transpose(run))]
    kept = (seen & np.isfinite(added)).ravel()
    return block_matrix(blocks, (x.size, x.size + u.size))[kept], added.ravel()[kept]


def _steady_disturbances(
    system: System, uncertainty: Uncertainty, run: Run, seen: Mask
) -> Iterator[Array]:
    """Yield the centre of the set, and each ζ that pushes one state furthest up or down."""
    yield uncertainty.centre
    if uncertainty.size:
        on_d = np.hstack([system.Bd[at][seen] for at in run[: system.period]])
        slopes = np.pad(np.vstack([on_d, -on_d]), [(0, 0), (system.n_x, 0)])
        yield from uncertainty.at(uncertainty.region.support(slopes @ uncertainty.sparse_basis)[1])
