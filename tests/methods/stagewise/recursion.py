"""The moments of an endless loop, by stepping its plain equations for a long time."""

from collections import defaultdict

import numpy as np


def step_moments(controller, chain=None, d=None, skipped=600, kept=60):
    """Return the means and covariances of (x_t, u_t) for some steps, after the first are skipped.

    The controller has no memory of modes. With w = (1, x, x̂, the past v), the recursion is over
    E[w w'; θ_t = i] for each mode i. The disturbance repeats in each cycle, and its set is
    centred at zero.
    """
    plant = controller.system
    chain = chain or plant.chain
    by_stage = np.resize(0.0 if d is None else d, (plant.period, plant.n_d))
    n_past = (controller.information.output_memory - 1) * plant.n_y
    ends = np.cumsum([1, plant.n_x, plant.n_x, n_past, plant.n_e])
    one, x, estimate, past, e = np.split(np.eye(ends[-1]), ends[:-1])
    size = ends[-2]

    moves, signals = defaultdict(dict), {}
    for (t, (i,)), gains in controller.gains.bands.items():
        A, B, C, Bd, Dd, Bs, Ds, drift = (
            getattr(plant, name)[t, i] for name in ("A", "B", "C", "Bd", "Dd", "Bs", "Ds", "drift")
        )
        d = by_stage[t]
        v = C @ (x - estimate) + np.outer(Dd @ d, one) + Ds @ e
        u = controller.model_copy.feedback[t, i] @ estimate + gains @ np.vstack([one, past, v])
        known = B @ u + np.outer(drift, one)
        x_next = A @ x + known + np.outer(Bd @ d, one) + Bs @ e
        estimate_next = A @ estimate + known + controller.model_copy.observer[t, i] @ v
        moves[t][i] = np.vstack([one, x_next, estimate_next, np.vstack([past, v])[plant.n_y :]])
        signals[t, i] = np.vstack([one, x, u])

    start = np.concatenate(
        [[1], plant.x0, plant.x0, np.resize(controller.model_copy.earlier, n_past)]
    )
    moments = np.multiply.outer(chain.initial, np.outer(start, start))
    seconds = []
    for step in range(skipped + kept):
        t = step % plant.period
        moved, second = np.zeros(moments.shape), 0
        for i, move in moves[t].items():
            joint = moments[i, 0, 0] * np.eye(ends[-1])
            joint[:size, :size] = moments[i]
            moved[i] = move @ joint @ move.T
            second += signals[t, i] @ joint @ signals[t, i].T
        moments = np.tensordot(chain.at(t).T, moved, axes=1)
        seconds.append(second)
    seconds = np.array(seconds[skipped:])
    means = seconds[:, 0, 1:]
    return means, seconds[:, 1:, 1:] - means[:, :, None] * means[:, None]
