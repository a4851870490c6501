"""Random plants whose modes are seen late or in part, and their optimum over all mode paths."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from tests.enumeration import mode_paths


@dataclass
class Case:
    plant: mj.System
    memory: int
    mode_delay: float
    observed: dict
    purify: str
    output_memory: int | None
    centre: np.ndarray

    def known(self, path, t):
        """Return the reports that have arrived by time t."""
        return tuple(self.observed[mode] for mode in path[: max(t + 1 - self.mode_delay, 0)])

    def model(self, **changes):
        names = ("memory", "mode_delay", "observed", "purify", "output_memory")
        options = {name: getattr(self, name) for name in names} | changes
        options.setdefault("uncertainty", mj.Box(self.plant.d - self.centre.ravel(), 0))
        m = pyo.ConcreteModel()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mj.LostFeedbackWarning)
            m.policy = mj.AffinePolicy(system=self.plant, **options)
        m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(self.plant.w))
        m.cost = pyo.Objective(expr=m.loss.bound)
        return m

    def expected_outputs(self, path):
        """Return each y_t - v_t as a matrix over (1, u_0..u_{N-1})."""
        p, taken = self.plant, self.purify == "known"
        one, *u = np.split(np.eye(1 + p.horizon * p.n_u), 1 + p.n_u * np.arange(p.horizon))
        copy, outputs = taken * p.x0[:, None] * one, []
        for at in enumerate(path):
            d = self.centre[at[0]]
            outputs.append(p.C[at] @ copy + taken * (p.Dd[at] @ d)[:, None] * one)
            push = taken * (p.drift[at] + p.Bd[at] @ d)[:, None] * one
            copy = p.A[at] @ copy + p.B[at] @ u[at[0]] + push
        return np.array(outputs)

    def readable(self):
        """Return the (t, i, k) for which entry k of v_i is the same on paths that look alike."""
        p = self.plant
        maps = {path: self.expected_outputs(path) for path, _ in mode_paths(p.chain, p.horizon)}
        found = set()
        for t in range(p.horizon):
            first, same = {}, np.ones((p.horizon, p.n_y), bool)
            for path, outputs in maps.items():
                other = first.setdefault(self.known(path, t), outputs)
                same &= (abs(outputs - other) < 1e-12).all(axis=2)
            oldest = 0 if self.output_memory is None else t + 1 - self.output_memory
            found |= {(t, i, k) for i, k in np.argwhere(same).tolist() if oldest <= i <= t}
        return found

    def optimum(self):
        """Return the least E‖w‖², by least squares over all paths with tied gains."""
        p, readable, numbers, blocks = self.plant, self.readable(), {}, []
        one, *e = np.split(np.eye(1 + p.horizon * p.n_e), 1 + p.n_e * np.arange(p.horizon))
        for path, chance in mode_paths(p.chain, p.horizon):
            # v does not depend on the inputs, so it is found with all of them at zero.
            expected, x, v, free = self.expected_outputs(path), p.x0[:, None] * one, [], []
            for t, mode in enumerate(path):
                at, d = (t, mode), self.centre[t][:, None] * one
                y = p.C[at] @ x + p.Dd[at] @ d + p.Ds[at] @ e[t]
                v.append(y - expected[t][:, :1] * one)
                x = p.A[at] @ x + p.drift[at][:, None] * one + p.Bd[at] @ d + p.Bs[at] @ e[t]
                free += [x, np.zeros((p.n_u, x.shape[1]))]
            columns = {}
            for t in range(p.horizon):
                window = self.known(path, t)[-self.memory - 1 :]
                read = {None: one[0]} | {(i, k): v[i][k] for s, i, k in readable if s == t}
                for j, response in enumerate(_impulse_responses(p, path, t).T):
                    for name, regressor in read.items():
                        number = numbers.setdefault((t, window, j, name), len(numbers))
                        columns[number] = np.outer(response, regressor).ravel()
            blocks.append((np.sqrt(chance), np.vstack(free).ravel(), columns))
        target = np.concatenate([root * free for root, free, _ in blocks])
        matrix = np.zeros((len(blocks), len(blocks[0][1]), len(numbers)))
        for rows, (root, _, columns) in zip(matrix, blocks, strict=True):
            rows[:, list(columns)] = root * np.column_stack(list(columns.values()))
        matrix = matrix.reshape(len(target), -1)
        return float(((target - matrix @ np.linalg.lstsq(matrix, target, 1e-11)[0]) ** 2).sum())


def _impulse_responses(p, path, start):
    """Return the response of (x_1, u_0, x_2, u_1, ..) to the input at one time."""
    x, rows = np.zeros((p.n_x, p.n_u)), []
    for at in enumerate(path):
        u = np.eye(p.n_u) * (at[0] == start)
        x = p.A[at] @ x + p.B[at] @ u
        rows += [x, u]
    return np.vstack(rows)


def random_case(seed):
    """Return a case in which a few rows of a few matrices differ by mode."""
    rng = np.random.default_rng(seed)
    m, N = rng.integers(2, 4), rng.integers(2, 5)

    def draw(*shape, size=1.0):
        pattern = rng.random(shape) < 0.75
        varying = (rng.random(shape[0]) < 0.6) & (rng.random() < 0.4)
        values = rng.standard_normal((m, *shape))[rng.integers(m, size=m)]
        values[:, ~varying] = values[0, ~varying]
        return (size * pattern * values)[None]

    chances = rng.random((m + 1, m)) * (rng.random((m + 1, m)) < 0.6)
    chances[np.arange(m + 1), rng.integers(m, size=m + 1)] += 0.3
    chances /= chances.sum(axis=1, keepdims=True)
    plant = mj.System(
        A=draw(2, 2, size=0.7),
        B=draw(2, 1),
        C=draw(2, 2),
        Bd=draw(2, 1),
        Dd=draw(2, 1),
        Bs=draw(2, 2, size=0.5),
        Ds=draw(2, 2, size=0.2),
        drift=draw(2),
        x0=rng.standard_normal(2) * (rng.random(2) < 0.7),
        chain=mj.MarkovChain(chances[1:], chances[0]),
        horizon=N,
    )
    return Case(
        plant,
        memory=int(rng.integers(2)),
        mode_delay=[0, 0, 1, 1, 2, math.inf][rng.integers(6)],
        observed=dict(enumerate(rng.choice(["p", "q", "r"], m).tolist())),
        purify=["known", "inputs"][rng.integers(2)],
        output_memory=[None, None, 1, 2][rng.integers(4)],
        centre=rng.standard_normal((N, 1)) * rng.integers(2),
    )
