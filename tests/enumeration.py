"""The independent check: every mode path written out, straight from the equations of the loop."""

import itertools
from dataclasses import dataclass

import numpy as np


def mode_paths(chain, horizon):
    """Yield every possible mode path with its probability."""
    for path in itertools.product(range(chain.n_modes), repeat=horizon):
        steps = [chain.at(t)[step] for t, step in enumerate(itertools.pairwise(path))]
        probability = chain.initial[path[0]] * np.prod(steps)
        if probability > 0:
            yield path, probability


@dataclass
class Path:
    """On one mode path, (x_0..x_N, u_0..u_{N-1}) = known @ (1, ζ) + noise @ white noise."""

    modes: tuple
    probability: float
    known: np.ndarray
    noise: np.ndarray

    def read(self, signal):
        known = signal.matrix @ self.known
        known[:, 0] += np.asarray(signal.offset, float)
        return known, signal.matrix @ self.noise


def enumerate_paths(system, gains, memory, feedback=None, observer=None, centre=None):
    """Run the closed loop on every mode path, with ``gains[t, window] = [h, H_0..H_t]``."""
    s, N, n_x, n_zeta = system, system.horizon, system.n_x, system.n_zeta
    basis = np.eye(1 + n_zeta + n_x + N * s.n_e)
    one, z, d, s0, e = np.split(basis, np.cumsum([1, n_x, N * s.n_d, n_x]))
    centre = (np.zeros(n_zeta) if centre is None else centre)[:, None] * one
    values, vectors = np.linalg.eigh(s.x0_cov)
    paths = []
    for modes, probability in mode_paths(s.chain, N):
        xs = [s.x0[:, None] * one + z + vectors * np.sqrt(values.clip(0)) @ s0]
        copy, us, vs = s.x0[:, None] * one + centre[:n_x], [], []
        for t, mode in enumerate(modes):
            at, now = (t, mode), slice(t * s.n_d, (t + 1) * s.n_d)
            d_t, known_d, e_t = d[now], centre[n_x:][now], e[t * s.n_e : (t + 1) * s.n_e]
            y = s.C[at] @ xs[-1] + s.Dd[at] @ d_t + s.Ds[at] @ e_t
            vs.append(y - s.C[at] @ copy - s.Dd[at] @ known_d)
            u = gains[t, modes[max(t - memory, 0) : t + 1]] @ np.vstack([one, *vs])
            if feedback is not None:
                u = u + feedback[at] @ copy
            known = s.B[at] @ u + s.drift[at][:, None] * one
            xs.append(s.A[at] @ xs[-1] + known + s.Bd[at] @ d_t + s.Bs[at] @ e_t)
            copy = s.A[at] @ copy + known + s.Bd[at] @ known_d
            if observer is not None:
                copy = copy + observer[at] @ vs[-1]
            us.append(u)
        paths.append(Path(modes, probability, *np.hsplit(np.vstack(xs + us), [1 + n_zeta])))
    return paths


def mean(paths, signal):
    """Return M with E[signal] = M (1, ζ)."""
    return sum(path.probability * path.read(signal)[0] for path in paths)


def covariance(paths, signal):
    """Return Γ with Cov(signal)[a, b] = (1, ζ)' Γ[a, :, b, :] (1, ζ)."""
    centre, result = mean(paths, signal), 0.0
    for path in paths:
        known, noise = path.read(signal)
        term = np.multiply.outer(known - centre, known - centre)
        term[:, 0, :, 0] += noise @ noise.T
        result = result + path.probability * term
    return result


def average(paths, squares, linear=None, when=None):
    """Return V with E[‖squares‖² + linear; θ_t = mode] = (1, ζ)' V (1, ζ), for when = (t, mode)."""
    V = np.zeros((paths[0].known.shape[1],) * 2)
    for path in paths:
        if when is not None and path.modes[when[0]] != when[1]:
            continue
        known, noise = path.read(squares)
        V += path.probability * known.T @ known
        V[0, 0] += path.probability * (noise**2).sum()
        if linear is not None:
            half = path.probability * path.read(linear)[0][0] / 2
            V[0] += half
            V[:, 0] += half
    return V
