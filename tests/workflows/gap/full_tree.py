"""Random models, and their optima over all policies from a program on the full scenario tree.

That program has a free input for each history of modes. It is even told the disturbance in advance,
which must be a vertex of the set. So no causal policy does better, and a valid bound is no higher.
Without a disturbance, and with modes that are seen at once, it is the true optimum.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from tests.methods.every_path import Problem, draw
from tests.methods.path_checks import cost_in_cvxpy, some_cost


@dataclass
class Case:
    """Buy a capacity that limits the states, and pay for it and for a cost of the trajectory."""

    problem: Problem
    maxima: tuple
    prices: np.ndarray
    risk: float | None
    has_squares: bool
    is_integer: bool
    most: float
    sense: int

    @classmethod
    def drawn(cls, seed, **options):
        problem, rng = draw(seed, longest=4, **options)
        risk = [None, None, 0.3][rng.integers(3)]
        has_squares = risk is None and rng.random() < 0.3
        return cls(
            problem,
            some_cost(problem.plant, rng),
            0.3 * rng.normal(size=problem.plant.w.size),
            risk,
            has_squares,
            is_integer=not has_squares and rng.random() < 0.4,
            most=rng.choice([1, 1000, 1000]),  # the first is often too little
            sense=rng.choice([1, -1]),
        )

    @property
    def is_hidden(self):
        """Whether nothing tells the controller the present mode."""
        keywords, C = self.problem.keywords, self.problem.plant.C
        is_blind = "observed" in keywords and len(set(keywords["observed"].values())) == 1
        return ("mode_delay" in keywords or is_blind) and (C[:, :1] == C).all()

    def model(self):
        plant, m = self.problem.plant, self.problem.model()
        m.size = pyo.Var(
            bounds=(0, self.most), domain=pyo.Integers if self.is_integer else pyo.Reals
        )
        m.inputs = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-3, upper=3)
        m.states = mj.RobustBound(policy=m.policy, signal=plant.x[1:], lower=-m.size, upper=m.size)
        m.end = mj.RobustMeanBound(policy=m.policy, signal=plant.u[-1], upper=1)
        form = self.maxima[0] + self.prices @ plant.w
        if self.risk:
            m.bill = mj.RobustCVaR(policy=m.policy, form=form, risk=self.risk)
        else:
            form = form + mj.sum_squares(plant.w) if self.has_squares else form
            m.bill = mj.RobustAverageQuadratic(policy=m.policy, form=form)
        m.cost = pyo.Objective(expr=self.sense * (m.bill.bound + m.size + 2), sense=self.sense)
        return m

    def optimum(self):
        """Return the least objective on the full tree, as if it were minimised."""
        plant, chances = self.problem.plant, self.problem.paths()[1]
        values, shape = self._trajectories(), (len(self.problem.vertices), len(chances))
        size = cp.Variable(integer=self.is_integer)
        limits = [cp.abs(values(plant.u)) <= 3, cp.abs(values(plant.x[1:])) <= size]
        limits += [size <= self.most, np.kron(np.eye(shape[0]), chances) @ values(plant.u[-1]) <= 1]
        smooth = values(plant.w) @ self.prices
        if self.has_squares:
            smooth += cp.sum(cp.square(values(plant.w)), axis=1)
        cost = cost_in_cvxpy(self.problem, values, self.maxima[1]) + cp.reshape(smooth, shape, "C")
        tau = cp.Variable((shape[0], 1))
        worst = (
            tau[:, 0] + cp.pos(cost - tau) @ chances / self.risk if self.risk else cost @ chances
        )
        program = cp.Problem(cp.Minimize(cp.max(worst) + size + 2), limits)
        if self.has_squares:
            return program.solve("CLARABEL")
        return program.solve("HIGHS", mip_rel_gap=0)

    def _trajectories(self):
        """Return a function that gives a signal by vertex and path, with all inputs free."""
        plant, paths = self.problem.plant, self.problem.paths()[0].tolist()
        known = 0 if self.is_hidden else 1
        histories = sorted({(t, *path[: t + known]) for path in paths for t in range(len(path))})
        basis = np.eye(1 + plant.n_zeta + len(histories) * plant.n_u)
        one, z, d, inputs = np.split(basis, np.cumsum([1, plant.n_x, plant.horizon]))
        inputs = dict(zip(histories, np.split(inputs, len(histories)), strict=True))
        maps = []
        for path in paths:
            xs, us = [plant.x0[:, None] * one + z], []
            for at in enumerate(path):
                us.append(inputs[(at[0], *path[: at[0] + known])])
                added = plant.Bd[at] * d[at[0]] + plant.drift[at][:, None] * one
                xs.append(plant.A[at] @ xs[-1] + plant.B[at] @ us[-1] + added)
            maps.append(np.vstack(xs + us))

        vertices = self.problem.vertices
        free = cp.Variable((len(vertices), len(histories) * plant.n_u))
        unknowns = cp.hstack([np.ones((len(vertices), 1)), vertices, free])

        def values(signal):
            rows = np.vstack([signal.matrix @ w + signal.offset[:, None] * one for w in maps])
            return cp.reshape(unknowns @ rows.T, (len(vertices) * len(paths), signal.size), "C")

        return values
