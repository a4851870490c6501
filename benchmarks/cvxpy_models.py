"""The same problems as a user would write them today, in CVXPY."""

import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

import pyomo_mjls as mj
from benchmarks.problems import FINAL_COVARIANCE, point_mass, reference_system
from pyomo_mjls.problem import Uncertainty
from tests.enumeration import mode_paths
from tests.masses import masses


class AllPaths:
    """A closed loop with every mode path written out, as responses to (1, ξ, white noise)."""

    def __init__(self, plant: mj.System, sets: list, memory: int, baseline: mj.Baseline) -> None:
        self.uncertainty = uncertainty = Uncertainty.of(plant, sets)
        self.constraints, self.paths, gains = [], [], {}
        N, n_x, width = plant.horizon, plant.n_x, 1 + uncertainty.size
        one, xi, s0, e = np.split(np.eye(width + n_x + N * plant.n_e), [1, width, width + n_x])
        z, d = np.split(uncertainty.basis @ xi, [n_x])
        z_centre, d_centre = np.split(uncertainty.centre[:, None] @ one, [n_x])
        d, d_centre, e = (np.split(rows, N) for rows in (d, d_centre, e))
        variances, axes = np.linalg.eigh(plant.x0_cov)
        F, L = baseline.matrices(plant)

        for path, chance in mode_paths(plant.chain, N):
            delta = z + axes * np.sqrt(variances.clip(0)) @ s0
            xs, us, seen = [plant.x0[:, None] @ one + z_centre + delta], [], [one]
            for t, mode in enumerate(path):
                at, key = (t, mode), (t, path[max(t - memory, 0) : t + 1])
                seen.append(plant.C[at] @ delta + plant.Dd[at] @ d[t] + plant.Ds[at] @ e[t])
                if key not in gains:
                    gains[key] = cp.Variable((plant.n_u, 1 + (t + 1) * plant.n_y))
                u = gains[key] @ np.vstack(seen)
                us.append(u + F[at] @ (xs[-1] - delta) if F.any() else u)
                push = plant.Bd[at] @ d[t] + plant.Bs[at] @ e[t]
                known = plant.drift[at][:, None] @ one + plant.Bd[at] @ d_centre[t]
                xs.append(plant.A[at] @ xs[-1] + plant.B[at] @ us[-1] + (known + push))
                delta = plant.A[at] @ delta + push - L[at] @ seen[-1]
            self.paths.append((chance, cp.vstack(xs + us)))

    def worst_mean_square(self, signal: mj.Signal) -> cp.Expression:
        """Return Theorem 1's bound on E‖signal‖², with one LMI for each path."""
        width, V, noise = 1 + self.uncertainty.size, 0, 0
        for chance, trajectory in self.paths:
            W = signal.matrix @ trajectory + signal.offset[:, None] * np.eye(1, trajectory.shape[1])
            X, known = cp.Variable((width, width), symmetric=True), W[:, :width]
            self.constraints.append(cp.bmat([[X, known.T], [known, np.eye(signal.size)]]) >> 0)
            V, noise = V + chance * X, noise + chance * cp.sum_squares(W[:, width:])
        level = cp.Variable()
        room = level * np.diag(np.eye(width)[0]) - V
        for L in self.uncertainty.factors:
            room += cp.Variable(nonneg=True) * linalg.block_diag(-1, L.T @ L)
        self.constraints.append(room >> 0)
        return level + noise


def long_horizon(horizon: int) -> cp.Problem:
    plant = reference_system(horizon)
    loop = AllPaths(plant, [mj.Ball(d, 1) for d in plant.d], 1, mj.Baseline())
    return cp.Problem(cp.Minimize(loop.worst_mean_square(plant.w)), loop.constraints)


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


def capped_masses(horizon: int, states: int = 8) -> cp.Problem:
    """The masses by their moments given the mode. Each step's are flattened, to build quickly."""
    plant, cap = masses(states, horizon)
    n, m = plant.n_x, plant.chain.n_modes
    G = np.concatenate([plant.A[0], plant.B[0]], axis=2)
    d = G.shape[2]
    noise = np.array([(Bs @ Bs.T).ravel() for Bs in plant.Bs[0]])
    moves = linalg.block_diag(*G)
    carries = sparse.block_diag([np.kron(M, M) for M in G], format="csr")
    on_input = np.diag(np.arange(d) >= n).astype(float)
    stage_costs = np.array([(M.T @ M + on_input).ravel() for M in G])

    def covers(matrix, weights, means, covariances):
        """State that a matrix is at least the covariance of a mixture."""
        values, vectors = np.linalg.eigh(np.diag(weights) - np.outer(weights, weights))
        spread = (vectors[:, 1:] * np.sqrt(values[1:])).T @ means
        room = matrix - cp.reshape(weights @ covariances, (n, n), order="C")
        return cp.bmat([[room, spread.T], [spread, np.eye(m - 1)]]) >> 0

    cost, constraints, arriving = 0, [], None
    distributions = plant.chain.distributions(horizon)
    for t, chances in enumerate(distributions):
        Z = [cp.Variable((d, d), PSD=True) for _ in range(m)]
        mean = cp.Variable((m, d))
        if arriving is None:
            constraints.append(mean[:, :n] == np.tile(plant.x0, (m, 1)))
            constraints += [own[:n, :n] == plant.x0_cov for own in Z]
        else:
            weights = plant.chain.transition.T * distributions[t - 1] / chances[:, None]
            constraints.append(mean[:, :n] == weights @ arriving[0])
            constraints += [covers(Z[j][:n, :n], weights[j], *arriving) for j in range(m)]
        flat = cp.hstack([cp.vec(own, order="C") for own in Z])
        y = cp.reshape(moves @ cp.vec(mean, order="C"), (m, n), order="C")
        cost += (chances[:, None] * stage_costs).ravel() @ flat
        cost += chances @ noise @ np.eye(n).ravel()
        cost += cp.sum_squares(np.diag(np.sqrt(chances)) @ cp.hstack([y, mean[:, n:]]))
        arriving = y, cp.reshape(carries @ flat, (m, n * n), order="C") + noise
    constraints.append(covers(cap, distributions[-1], *arriving))
    return cp.Problem(cp.Minimize(cost), constraints)
