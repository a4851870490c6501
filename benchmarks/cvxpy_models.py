"""The same problems as a user would write them today, in CVXPY."""

import itertools

import cvxpy as cp
import numpy as np

import pyomo_mjls as mj
from benchmarks.problems import FINAL_COVARIANCE, point_mass, reference_system


def all_paths(plant: mj.System, memory: int = 1) -> cp.Problem:
    """The regulator problem with every mode path written out, and one LMI for each."""
    N, n_x, n_d, n_e, chain = plant.horizon, plant.n_x, plant.n_d, plant.n_e, plant.chain
    width = 1 + N * n_d
    one, d, s0, e = np.split(np.eye(width + n_x + N * n_e), [1, width, width + n_x])
    gains, constraints, V, noise = {}, [], 0, 0
    for path in itertools.product(range(chain.n_modes), repeat=N):
        chance = chain.initial[path[0]] * np.prod(chain.transition[path[:-1], path[1:]])
        delta = np.linalg.cholesky(plant.x0_cov) @ s0
        x, seen, w = plant.x0[:, None] @ one + delta, [one], []
        for t, mode in enumerate(path):
            at, d_t, e_t = (t, mode), d[t * n_d : (t + 1) * n_d], e[t * n_e : (t + 1) * n_e]
            seen.append(plant.C[at] @ delta + plant.Dd[at] @ d_t + plant.Ds[at] @ e_t)
            key = t, path[max(t - memory, 0) : t + 1]
            if key not in gains:
                gains[key] = cp.Variable((plant.n_u, 1 + (t + 1) * plant.n_y))
            u, push = gains[key] @ np.vstack(seen), plant.Bd[at] @ d_t + plant.Bs[at] @ e_t
            x, delta = plant.A[at] @ x + plant.B[at] @ u + push, plant.A[at] @ delta + push
            w += [x, u]
        W, X = cp.vstack(w), cp.Variable((width, width), symmetric=True)
        known = W[:, :width]
        constraints.append(cp.bmat([[X, known.T], [known, np.eye(W.shape[0])]]) >> 0)
        V, noise = V + chance * X, noise + chance * cp.sum_squares(W[:, width:])
    level, multipliers = cp.Variable(1), cp.Variable(N, nonneg=True)
    weights = cp.hstack(
        [level - cp.sum(multipliers), np.repeat(np.eye(N), n_d, axis=0) @ multipliers]
    )
    return cp.Problem(cp.Minimize(level[0] + noise), [*constraints, cp.diag(weights) - V >> 0])


def long_horizon(horizon: int) -> cp.Problem:
    return all_paths(reference_system(horizon))


def covariance_steering(horizon: int) -> cp.Problem:
    """Covariance steering with the responses to each noise as variables, so that all is sparse."""
    plant = point_mass(horizon)
    A, B, Bs, n_x = plant.A[0, 0], plant.B[0, 0], plant.Bs[0, 0], plant.n_x
    x = np.column_stack([plant.x0, np.linalg.cholesky(plant.x0_cov)])
    cost, constraints = 0, []
    for _ in range(horizon):
        u, moved = cp.Variable((plant.n_u, x.shape[1])), cp.Variable(x.shape)
        constraints.append(moved == A @ x + B @ u)
        x = cp.hstack([moved, Bs])
        cost += cp.sum_squares(x) + cp.sum_squares(u)
    # One small LMI for each noise is much faster than a single large one.
    shares = [cp.Variable((n_x, n_x), symmetric=True) for _ in range(horizon + 1)]
    for j, share in enumerate(shares):
        response = x[:, 1 + j * n_x : 1 + (j + 1) * n_x]
        constraints.append(cp.bmat([[share, response], [response.T, np.eye(n_x)]]) >> 0)
    constraints += [x[:, 0] == 0, FINAL_COVARIANCE - sum(shares) >> 0]
    return cp.Problem(cp.Minimize(cost), constraints)
