"""A running controller on a system's own equations, for every mode path and sequence of samples."""

import itertools

import numpy as np

import pyomo_mjls as mj


def run(plant, controller, path, noise, zeta=None):
    """Return the states and inputs for some positions of modes, values of e and ζ."""
    zeta = np.zeros(plant.n_x + len(path) * plant.n_d) if zeta is None else zeta
    disturbances = zeta[plant.n_x :].reshape(len(path), plant.n_d)
    running = controller.start()
    states = [plant.x0 + zeta[: plant.n_x]]
    inputs = []
    for t, (mode, d, e) in enumerate(zip(path, disturbances, noise, strict=True)):
        at = t % len(plant.A), mode
        x = states[-1]
        y = plant.C[at] @ x + plant.Dd[at] @ d + plant.Ds[at] @ e
        u = running.step(y, controller.information.seen(path, t))
        A = plant.A[at] + plant.A_noise[at] @ e
        B = plant.B[at] + plant.B_noise[at] @ e
        states.append(A @ x + B @ u + plant.drift[at] + plant.Bd[at] @ d + plant.Bs[at] @ e)
        inputs.append(u)
    return np.array(states), np.array(inputs)


def every_run(plant, controller, samples, zeta=None):
    """Return the chance of each run, and the runs. `samples` is (rows, n_e) or (N, rows, n_e)."""
    N = plant.horizon
    samples = np.broadcast_to(samples, (N, *np.shape(samples)[-2:]))
    chain = plant.chain
    found = []
    for path in itertools.product(range(chain.n_modes), repeat=N):
        chance = chain.initial[path[0]] / samples.shape[1] ** N
        chance *= np.prod([chain.at(t)[path[t], path[t + 1]] for t in range(N - 1)])
        for noise in itertools.product(*samples) if chance else ():
            found.append((chance, path, *run(plant, controller, path, noise, zeta)))
    chances, paths, states, inputs = map(np.array, zip(*found, strict=True))
    zetas = np.zeros((len(paths), plant.n_zeta))
    return chances, mj.Trajectories(plant, states, inputs, inputs[..., :0], paths, zetas)
