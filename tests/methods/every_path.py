"""Small random problems, and their answers from running every path at every vertex of the set."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from tests.enumeration import mode_paths


@dataclass
class Problem:
    plant: mj.System
    keywords: dict
    vertices: np.ndarray

    def model(self):
        m = pyo.ConcreteModel()
        m.policy = mj.AffinePolicy(system=self.plant, **self.keywords)
        return m

    def paths(self):
        """Return every path that can occur, and its probability."""
        paths, chances = zip(*mode_paths(self.plant.chain, self.plant.horizon), strict=True)
        return np.array(paths), np.array(chances)

    def values(self, controller, quantity):
        """Return a signal or a form by vertex and path."""
        paths, count = self.paths()[0], len(self.vertices)
        zeta = self.vertices.repeat(len(paths), axis=0)
        runs = mj.simulate(controller, zeta=zeta, modes=np.tile(paths, (count, 1)))
        values = runs.evaluate(quantity)
        return values.reshape(count, len(paths), *values.shape[1:])

    def in_cvxpy(self, m):
        """Return a function that gives a signal by vertex and path, with variable gains."""
        variables, probes = m.policy.design.variables, []
        for unit in np.eye(1 + len(variables))[:, 1:]:
            for variable, value in zip(variables, unit, strict=True):
                variable.value = value
            probes.append(
                self.values(m.policy.controller(), mj.concatenate([self.plant.x, self.plant.u]))
            )
        gains, w = cp.Variable(len(variables)), np.array(probes)

        def values(signal):
            rows = w @ signal.matrix.toarray().T + signal.offset
            rows = rows.reshape(len(w), -1)
            slopes = (rows[1:] - rows[0]).T
            flat = rows[0] + np.where(abs(slopes) > 1e-11, slopes, 0) @ gains
            return cp.reshape(flat, (w.shape[1] * w.shape[2], signal.size), order="C")

        return values


def cvar(values, chances, risk):
    """Return the mean of the worst share of some outcomes."""
    order = np.argsort(-values)
    return np.diff(np.minimum(chances[order].cumsum(), risk), prepend=0) @ values[order] / risk


def draw(seed, *, disturbed=True, full_depth=False, radius=0, cells=None, longest=5, chain=None):
    """Return a problem with random options, and a random choice of what the modes change.

    ``chain(seed, m, N)`` gives another chain than the constant one.
    """
    rng = np.random.default_rng(seed)
    m, n_x, n_u = (int(n) for n in rng.integers(1, [4, 3, 3]))
    m = m if rng.random() < 0.3 else 2
    N = min(int(rng.integers(3, 6 if m < 3 else 5)), longest - (m > 2))

    def matrix(*shape, scale=1.0):
        by_mode = scale * rng.normal(size=(m, *shape)).round(1) * (rng.random((m, *shape)) < 0.85)
        return np.where(rng.random(shape) < rng.choice([0, 0.5, 1]), by_mode, by_mode[0])

    transition = rng.random((m, m)) * (rng.random((m, m)) < 0.85) + 0.1 * np.roll(np.eye(m), 1, 1)
    initial = rng.random(m) * (rng.random(m) < 0.8) + 0.1 * np.eye(m)[0]
    plant = mj.System(
        A=matrix(n_x, n_x, scale=0.6),
        B=matrix(n_x, n_u),
        C=matrix(1, n_x) if rng.random() < 0.4 else np.eye(n_x),
        Bd=matrix(n_x, 1),
        drift=matrix(n_x),
        x0=rng.normal(size=n_x),
        chain=mj.MarkovChain(
            transition / transition.sum(1, keepdims=True), initial / initial.sum(), radius=radius
        ),
        horizon=N,
    )
    plant = plant.replace(chain=chain(seed, m, N)) if chain else plant
    d, corners = plant.d, np.array(list(itertools.product([-1, 1], repeat=N)))
    sets, vertices = (
        [
            (mj.Box(d, 0.5), 0.5 * corners),
            (mj.Box(d, lower=-0.2, upper=0.6), 0.2 + 0.4 * corners),
            (mj.Budget(d, 0.5, 1), 0.5 * np.vstack([np.eye(N), -np.eye(N)])),
            (mj.Polytope([-d, d.sum()], [0] * N + [1]), np.eye(N + 1, N)),
        ][rng.integers(4)]
        if disturbed
        else (mj.Box(d, 0), np.zeros((1, N)))
    )
    memory = int(rng.integers(2))
    keywords = {
        "uncertainty": sets,
        "memory": memory,
        "depth": N - 1 if full_depth else int(rng.integers(memory, 3)),
        "purify": str(rng.choice(["known", "inputs"])),
        "output_memory": [None, None, 0, 1, 2][rng.integers(5)],
    }
    if cells:
        keywords |= {"depth": None, "cells": m**N if full_depth else cells}
    if rng.random() < 0.3:
        F, L = matrix(n_u, n_x, scale=0.3), matrix(n_x, plant.n_y, scale=0.3)
        keywords["baseline"] = mj.Baseline(F[None].repeat(N, 0), L[None].repeat(N, 0))
    elif rng.random() < 0.2:
        keywords["mode_delay"] = 1
    elif rng.random() < 0.2:
        keywords["observed"] = dict(zip(range(m), "aab", strict=False))
    return Problem(plant, keywords, np.pad(vertices, [(0, 0), (n_x, 0)])), rng
