"""Random plants with a period or a discount, and references that know nothing of cycles."""

import math

import numpy as np

import pyomo_mjls as mj


def cyclic_plant(seed, *, period=1, discount=None, sensor=False, multiplies=False, **changes):
    """Return a plant whose chain and data vary over the period, and whose mode 0 is transient."""
    random = np.random.default_rng(seed)
    m, n = 3, 2
    P = random.random((period, m, m)) * (random.random((period, m, m)) < 0.7) + 0.2 * np.eye(m)
    P[:, 1:, 0] = 0
    P[:, 0, 1] += 0.3
    data = {
        "A": 0.6 * random.normal(size=(period, m, n, n)),
        "B": random.normal(size=(period, m, n, 1)),
        "Bs": 0.5 * random.normal(size=(period, m, n, 2)),
        "drift": random.normal(size=(period, m, n)),
        "x0": 3 * random.normal(size=n),
        "x0_cov": [0.5, 0.0],
        "chain": mj.MarkovChain(P / P.sum(axis=2, keepdims=True), [0.7, 0.3, 0.0]),
    }
    if sensor:
        data["C"] = random.normal(size=(period, 1, 1, n))
        data["Ds"] = [[0.0, 0.4]]
    if multiplies:
        data["A_noise"] = 0.15 * random.normal(size=(period, m, n, n, 2)) * [1, 0]
        data["B_noise"] = 0.2 * random.normal(size=(period, m, n, 1, 2))
    return mj.System(**(data | changes), horizon=math.inf, period=period, discount=discount)


def cycle_energy(plant):
    """Return Σ discount^t (‖x_{t+1}‖² + ‖u_t‖²) over the first cycle."""
    return sum(
        (plant.discount or 1.0) ** t * (mj.sum_squares(plant.x[t + 1]) + mj.sum_squares(plant.u[t]))
        for t in range(plant.period)
    )


def energy_by_step(controller, steps):
    """Return E‖x_{t+1}‖² + E‖u_t‖² from the start, by the second moments of (1, x, prediction)."""
    plant = controller.system
    n = plant.n_x
    first = np.concatenate([[1.0], plant.x0, plant.x0])
    start = np.outer(first, first) + np.pad(plant.x0_cov, (1, n))
    arriving = {None: start}  # by the last mode
    one, x, predicted, e = np.split(np.eye(1 + 2 * n + plant.n_e), [1, 1 + n, 1 + 2 * n])
    shared = plant.Bs.any(axis=(0, 1, 2)) & plant.Ds.any(axis=(0, 1, 2))
    costs = np.zeros(steps)
    for t in range(steps):
        following = {}
        for last, moments in arriving.items():
            chances = plant.chain.initial if last is None else plant.chain.at(t - 1)[last]
            for mode in np.flatnonzero(chances).tolist():
                at = t % plant.period, mode
                told = last if controller.mode_delay else mode
                X = chances[mode] * (np.pad(moments, (0, plant.n_e)) + moments[0, 0] * e.T @ e)
                z = controller.L(t, told) @ (plant.C[at] @ (x - predicted) + plant.Ds[at] @ e)
                z[:n] += predicted
                u = controller.h(t, told)[:, None] * one + controller.K(t, told) @ z
                known = plant.B[at] @ u + plant.drift[at][:, None] * one
                of_estimate = np.hstack([plant.A[at], plant.Bs[at][:, shared]])
                M = np.vstack(
                    [one, plant.A[at] @ x + known + plant.Bs[at] @ e, of_estimate @ z + known]
                )
                after = M @ X @ M.T
                costs[t] += np.trace(after[1 : 1 + n, 1 : 1 + n]) + np.trace(u @ X @ u.T)
                following[mode] = following.get(mode, 0) + after
        arriving = following
    return costs
