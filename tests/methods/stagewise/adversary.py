"""The independent check: an adversary that is free to act on every branch of the whole tree."""

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from tests import enumeration
from tests.random_problems import lift
from tests.reference_cases import load

LONG = load("long/horizons")


def regulator(horizon, radius=0, **options):
    """The benchmark: the least worst E Σ ‖x_{t+1}‖² + ‖u_t‖², with ‖d_t‖ ≤ 1 at each step."""
    chain = mj.MarkovChain(LONG["transition"], LONG["initial"], radius=radius)
    plant = mj.System(**LONG["system"], chain=chain, horizon=horizon)
    if np.isfinite(horizon):
        sets, cost = [mj.Ball(d, 1) for d in plant.d], mj.sum_squares(plant.w)
    else:
        sets, cost = mj.Ball(plant.d[0], 1), mj.sum_squares([plant.x[1], plant.u[0]])
    return minimising(plant, cost, uncertainty=sets, memory=1, **options)


def minimising(plant, form, **options):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, **options)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    m.cost = pyo.Objective(expr=m.loss.bound)
    return m


def run_paths(controller):
    """Yield the response on each mode path, from the running controller and the plain equations."""
    plant = controller.system
    n_x, n_zeta, (values, axes) = plant.n_x, plant.n_zeta, np.linalg.eigh(plant.x0_cov)

    def trajectory(modes, sources):
        zeta, s0, e = np.split(sources, [n_zeta, n_zeta + n_x])
        d, e = zeta[n_x:].reshape(len(modes), plant.n_d), e.reshape(len(modes), plant.n_e)
        xs, us = [plant.x0 + zeta[:n_x] + axes * np.sqrt(values.clip(0)) @ s0], []
        run = controller.start(strict=False)
        for t, mode in enumerate(modes):
            at, x = (t, mode), xs[-1]
            y = plant.C[at] @ x + plant.Dd[at] @ d[t] + plant.Ds[at] @ e[t]
            us.append(run.step(y, controller.information.seen(modes, t)))
            push = plant.drift[at] + plant.Bd[at] @ d[t] + plant.Bs[at] @ e[t]
            xs.append(plant.A[at] @ x + plant.B[at] @ us[-1] + push)
        return np.concatenate(xs + us)

    size = n_zeta + n_x + plant.horizon * plant.n_e
    for modes, chance in enumeration.mode_paths(plant.chain, plant.horizon):
        runs = np.transpose([trajectory(modes, unit) for unit in np.eye(1 + size, size, -1)])
        runs[:, 1:] -= runs[:, :1]
        yield enumeration.Path(modes, chance, *np.hsplit(runs, [1 + n_zeta]))


class Adversary:
    """The cost of a form on each mode path, as a matrix over (1, ξ)."""

    def __init__(self, controller, form):
        self.controller, plant = controller, controller.system
        to_zeta, self.costs = lift(controller.uncertainty), {}
        pieces = mj.problem.as_form(form).pieces(plant)
        for path in run_paths(controller):
            V = sum(
                enumeration.average([path], piece.squares, piece.linear)
                for piece in pieces
                if piece.time is None or path.modes[piece.time] == piece.mode
            )
            self.costs[path.modes] = to_zeta.T @ V @ to_zeta / path.probability
        rows = abs(to_zeta[1:, 1:]).argmax(axis=0)
        self.steps = np.where(rows < plant.n_x, -1, (rows - plant.n_x) // max(plant.n_d, 1))

    def cost(self, zeta, chain):
        """The mean cost for one ζ and one chain."""
        uncertainty = self.controller.uncertainty
        xi = np.linalg.lstsq(uncertainty.basis, zeta - uncertainty.centre, rcond=None)[0]
        e, paths = np.append(1, xi), enumeration.mode_paths(chain, self.controller.system.horizon)
        return sum(chance * e @ self.costs[path] @ e for path, chance in paths)

    def worst(self, rng, delay=None, starts=3):
        """A large mean cost, from disturbances and transitions that depend on the past modes.

        With a delay, the set must bound each step by itself.
        """
        region, size, best = self.controller.uncertainty.region, len(self.steps), -np.inf
        paths, V = list(self.costs), np.array(list(self.costs.values()))
        for _ in range(starts):
            gradients = np.tile(rng.standard_normal(size), (len(paths), 1))
            for _ in range(15):
                e = np.column_stack([np.ones(len(paths)), region.support(gradients)[1]])
                half = np.einsum("pij,pj->pi", V, e)
                cost, chances = self._worst_chain(paths, (half * e).sum(axis=1))
                best, gradients = max(best, cost), (chances[:, None] + 1e-12) * half[:, 1:]
                for j, t in enumerate(self.steps):
                    seen = 0 if delay is None or t < 0 else max(t - delay + 1, 0)
                    _, group = np.unique(
                        [(*path[:seen], 0) for path in paths], axis=0, return_inverse=True
                    )
                    gradients[:, j] = np.bincount(group, gradients[:, j])[group]
        return best

    def _worst_chain(self, paths, costs):
        """Dynamic programming over the whole tree. Returns the cost and each path's chance."""
        chain, values = self.controller.system.chain, dict(zip(paths, costs, strict=True))
        rows = {}
        for t in reversed(range(len(paths[0]))):
            for past in {path[:t] for path in paths}:
                ahead = np.array([values.get((*past, j), 0.0) for j in range(chain.n_modes)])
                P = chain.at(t - 1) if chain.is_certain else chain.worst_transition(ahead)
                rows[past] = P[past[-1]] if past else chain.initial
                values[past] = rows[past] @ ahead
        chances = [np.prod([rows[path[:t]][j] for t, j in enumerate(path)]) for path in paths]
        return values[()], np.array(chances)
