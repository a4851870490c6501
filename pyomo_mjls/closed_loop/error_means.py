"""The means of the model copy's error δ and of the purified outputs v, which no gain moves."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import Array


def error_means(copy: ModelCopy, centre: Array) -> tuple[Array, Array]:
    """Return the means of δ_0..δ_N and of v_0..v_{N-1} when ζ is the centre.

    For ever, N is 1 and they are those of the long run.
    """
    plant = copy.system
    known = copy.mismatch(centre)
    L = copy.observer
    P = plant.chain.transition
    chances = plant.chain.initial
    # With q[θ] = E[δ_t; θ_t = θ],   q ← P'(M q + chances · push).
    M = plant.A - L @ plant.C
    push = known.state - _times(L, known.output)
    q = np.outer(chances, known.start)
    if plant.horizon == np.inf:
        chances = plant.chain.long_run
        spread = np.kron(P.T, np.eye(plant.n_x))
        fixed = np.eye(q.size) - spread @ linalg.block_diag(*M[0])
        pushed = spread @ (chances[:, None] * push[0]).ravel()
        q = np.linalg.lstsq(fixed, pushed, rcond=None)[0].reshape(q.shape)
    delta = [q.sum(axis=0)]
    v = []
    for t in range(len(M)):
        v.append(_times(plant.C[t], q).sum(axis=0) + chances @ known.output[t])
        q = P.T @ (_times(M[t], q) + chances[:, None] * push[t])
        chances = chances @ P
        delta.append(q.sum(axis=0))
    return np.array(delta), np.array(v)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)
