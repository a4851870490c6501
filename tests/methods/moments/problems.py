"""Random noisy plants, and references for them that share nothing with the method of moments."""

import itertools

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from tests.enumeration import mode_paths


def random_plant(seed, *, horizon=3, modes=None, sensor=None, multiplies=False):
    """Return a plant whose start is often known, and whose noise and modes may miss some states.

    `sensor` is None, "fixed" (with the same error on all mode paths), "shared" (the same in all
    modes) or "switching". Its noise may enter the state too.
    """
    random = np.random.default_rng(seed)
    m = modes or random.integers(1, 4)
    n, k, e = random.integers(1, 4), random.integers(1, 3), random.integers(1, 3)
    P = random.random((m, m)) * (random.random((m, m)) < 0.7) + 0.3 * np.eye(m)
    initial = np.eye(m)[0] if random.random() < 0.5 else random.dirichlet(np.ones(m))
    own = 1 if sensor == "fixed" else m
    root = random.normal(size=(n, random.integers(0, n + 1)))
    data = {
        "A": 0.6 * random.normal(size=(1, own, n, n)) / n**0.5,
        "B": random.normal(size=(1, m, n, k)),
        "Bs": 0.5 * random.normal(size=(1, own, n, e)) * (random.random((n, 1)) < 0.8),
        "drift": random.normal(size=(1, m, n)),
        "x0": random.normal(size=n),
        "x0_cov": root @ root.T,
    }
    if sensor:
        shape = 1, m if sensor == "switching" else 1, random.integers(1, 3)
        data["C"] = random.normal(size=(*shape, n))
        data["Bs"] = np.pad(data["Bs"], [(0, 0), (0, 0), (0, 0), (0, 1)])
        data["Ds"] = random.normal(size=(*shape, e + 1)) * (random.random(e + 1) < 0.6)
    if multiplies:
        data["A_noise"] = 0.2 * random.normal(size=(1, m, n, n, e)) * (np.arange(e) == 0)
        data["B_noise"] = 0.3 * random.normal(size=(1, m, n, k, e))
    chain = mj.MarkovChain(P / P.sum(axis=1, keepdims=True), initial)
    return mj.System(**data, chain=chain, horizon=horizon)


def energy(plant):
    """Return Σ ‖x_{t+1}‖² + ‖u_t‖², or for ever one term of it."""
    if plant.horizon == np.inf:
        return mj.sum_squares(plant.x[1]) + mj.sum_squares(plant.u[0])
    return mj.sum_squares(plant.w)


def regulator(plant, form=None, policy=mj.StateFeedbackPolicy, **keywords):
    """Return the model that minimises the mean of a form, by default the `energy`."""
    m = pyo.ConcreteModel()
    m.policy = policy(system=plant, **keywords)
    m.cost = mj.RobustAverageQuadratic(
        policy=m.policy, form=energy(plant) if form is None else form
    )
    m.objective = pyo.Objective(expr=m.cost.bound)
    return m


def solved(model, solver="mjls.clarabel"):
    """Solve a model to optimality, by default on its cones, and return its objective."""
    results = pyo.SolverFactory(solver).solve(model)
    assert results.solver.outcome == "optimal", results.solver.message
    return results.solver.objective_value


def riccati_cost(plant, mode_delay=0, steps=None):
    """Return the least `energy` over so many steps if the state is seen, by dynamic programming.

    The cost to go is a quadratic form in (x, 1) for each value of the last mode.
    """
    n, k, m = plant.n_x, plant.n_u, plant.chain.n_modes
    discount = plant.discount or 1.0
    of_state = np.diag([1.0] * n + [0.0])
    to_go = np.zeros((m, n + 1, n + 1))

    def minimised(H):
        kept, u = slice(n + 1), slice(n + 1, None)
        return H[kept, kept] - H[kept, u] @ np.linalg.solve(H[u, u], H[u, kept])

    for t in reversed(range(steps or plant.horizon)):
        by_mode = []
        for i in range(m):
            at = t % len(plant.A), i
            mean = np.column_stack([plant.A[at], plant.drift[at], plant.B[at]])
            maps = [np.vstack([mean, np.eye(1, n + 1 + k, n)])]
            for q in range(plant.n_e):
                parts = plant.A_noise[at][..., q], plant.Bs[at][:, q], plant.B_noise[at][..., q]
                maps.append(np.pad(np.column_stack(parts), [(0, 1), (0, 0)]))
            H = sum(G.T @ (discount * to_go[i] + of_state) @ G for G in maps)
            by_mode.append(H + np.diag([0.0] * (n + 1) + [1.0] * k))
        chances = plant.chain.at(t - 1) if t else plant.chain.initial[None]
        if mode_delay:
            to_go = np.array([minimised(H) for H in np.tensordot(chances, by_mode, axes=1)])
        else:
            to_go = np.tensordot(chances, [minimised(H) for H in by_mode], axes=1)
    start = np.append(plant.x0, 1.0)
    return start @ to_go[0] @ start + np.sum(to_go[0][:n, :n] * plant.x0_cov)


def enumerated_runs(controller):
    """Return the chances and trajectories (x_0..x_N, u) of a running controller in every case.

    Each noise is ±1, which has the two moments of a normal one, also in products over time.
    """
    plant = controller.system
    values, vectors = np.linalg.eigh(plant.x0_cov)
    root = (vectors * np.sqrt(values.clip(0)))[:, values > 1e-12]
    count = root.shape[1] + plant.horizon * plant.n_e
    if plant.A_noise.any() or plant.B_noise.any():
        draws = np.array(list(itertools.product([-1.0, 1.0], repeat=count)))
    else:  # the response is linear, so one noise at a time will do
        draws = count**0.5 * np.vstack([np.eye(count), -np.eye(count)])
    chances, trajectories = [], []
    for (path, chance), draw in itertools.product(mode_paths(plant.chain, plant.horizon), draws):
        run = controller.start()
        xs, us = [plant.x0 + root @ draw[: root.shape[1]]], []
        for t, e in enumerate(draw[root.shape[1] :].reshape(plant.horizon, -1)):
            at = t, path[t]
            told = path[t - controller.mode_delay] if t >= controller.mode_delay else None
            us.append(run.step(plant.C[at] @ xs[-1] + plant.Ds[at] @ e, told))
            A = plant.A[at] + plant.A_noise[at] @ e
            B = plant.B[at] + plant.B_noise[at] @ e
            xs.append(A @ xs[-1] + B @ us[-1] + plant.drift[at] + plant.Bs[at] @ e)
        chances.append(chance / len(draws))
        trajectories.append(np.concatenate(xs + us))
    return np.array(chances), np.array(trajectories)


def mean_and_covariance(runs, signal):
    """Return those of a signal over `enumerated_runs`."""
    chances, trajectories = runs
    values = trajectories @ signal.matrix.T + signal.offset
    mean = chances @ values
    return mean, (values - mean).T * chances @ (values - mean)
