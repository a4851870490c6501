"""The conditional covariances on the branches of the latest mode, and the cones that tie them.

A *decision* is the latest mode that the controller knows, and a *branch* b is a decision together
with θ_t. Given each decision, Z ⪰ 0 is the covariance of the estimate z and the input, and Σ its
block for z. With the G_q of `EstimatedPlant`, and m_b the mean of (x, u), the next state has on
branch b the mean y_b and the covariance

    V_b = G_0 Z G_0' + N_b,        N_b ⪰ Σ_q (G_q Z G_q' + r_q r_q'),        r_q = G_q m_b + Bs_q,

apart from the noise that only adds. That is a constant, and part of the filter's `update`. A run
with the next decision j came by branch b with the probability w_b, so

    Σ'_j ⪰ update_j + Σ_b w_b (V_b + (y_b - μ_j)(y_b - μ_j)'),        μ_j = Σ_b w_b y_b.

With a discount the start is one more such b, whose y_b is x0, and whose V_b is in the update.

Each inequality is convex, by a Schur complement. Nothing is lost by "⪰" in place of "=": the policy
then has smaller covariances than the variables, which no specification minds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import Affine, total, vstack
from pyomo_mjls.conic.program import SHORT_ENTRY, Program
from pyomo_mjls.policies.state_feedback.estimated import EstimatedPlant
from pyomo_mjls.policies.state_feedback.regulator import MomentStep
from pyomo_mjls.policies.state_feedback.unknowns import Unknowns, as_variables
from pyomo_mjls.support.linalg import Array, Indices, clean_product


@dataclass(frozen=True, eq=False)
class Covariances:
    """The unknown Z and N of one plant.

    The variables for Z are the entries of X, where Z = T X T' for the `bases` T of the `Unknowns`.
    """

    plant: EstimatedPlant
    unknowns: Unknowns

    def require(self, program: Program, t: int, means: Affine) -> None:
        """State the cones of stage t. `means` has a row (x_t, u_t, x_{t+1}) for each branch."""
        step = self.plant.feedback.steps[t]
        arriving = self._arriving(program, t)
        for decision, (least, spread) in arriving.items():
            X = _in_units(self.unknowns.covariances[t][decision], self.plant.units)
            program.require(Cone.SEMIDEFINITE, X)  # and so Z ⪰ 0
            of_estimate = self._covariance(t, decision, np.eye(self.plant.n_z, X.shape[0]))
            program.require_above_gram(of_estimate - least, spread)

        G, b = self.plant.noise_maps(t)
        for branch in np.flatnonzero(self.unknowns.multiplied[t].any(axis=(1, 2))).tolist():
            maps = self.plant.steps[t].maps[branch, 1:]
            carried = total([self._covariance(t, step.decisions[branch], G_q) for G_q in maps])
            mean = means[branch, : G.shape[3]]
            r = vstack([mean @ G_q.T for G_q in G[branch]]) + b[branch]
            program.require_above_gram(self._multiplied(t, branch) - carried, r)

    def products(self, t: int, left: Array, right: Array) -> Affine:
        """Return a column with the mean, over the branches, of the trace of Cov(left v, right v).

        v is (x_t, u_t, x_{t+1}), and the covariance is the one within each branch. `left` and
        `right` are shaped (length of the column, branches or 1, rows, len(v)).
        """
        t = self.plant.feedback.timeline.stage(t)
        step = self.plant.feedback.steps[t]
        left = left * step.chances[:, None, None]
        n_x = self.plant.feedback.system.n_x
        # Cov(v) = M X M' + that of the part which the estimate misses, + N in its last block.
        bases = self.unknowns.bases[t][step.decisions]
        M = clean_product(self.plant.trajectory_maps(t) / self.plant.units, bases)
        on_X = clean_product(left, M).swapaxes(2, 3) @ clean_product(right, M)
        constant = np.sum(left @ self.plant.filter.unknown(t) * right, axis=(1, 2, 3))
        result = _inner(on_X, self.unknowns.covariances[t][step.decisions]) + constant[:, None]
        if len(self.plant.noises):
            on_N = left[..., -n_x:].swapaxes(2, 3) @ right[..., -n_x:]
            result += _inner(on_N, self.unknowns.multiplied[t])
        return result

    def _arriving(self, program: Program, t: int) -> dict[int, tuple[Affine, Affine]]:
        """Return, for each decision, a matrix S and rows R such that Σ ⪰ S + R'R must hold."""
        plant = self.plant
        step = plant.feedback.steps[t]
        made = np.flatnonzero(step.decision_chances).tolist()
        update = plant.update(t)
        ways = plant.feedback.ways_in[t]
        if (before := ways.before) is None:
            return {j: (Affine.of(update[j]), Affine.zeros(0, plant.n_z)) for j in made}

        states = np.arange(len(plant.x_units))
        y = as_variables(self.unknowns.arriving(ways)).scaled(columns=1 / plant.x_units)
        V = self._next_covariances(program, before, step.ways_in[made])
        arriving = {}
        for j in made:
            weights = step.ways_in[j]
            carried = [weights[b] * V[b] for b in np.flatnonzero(weights).tolist()]
            mixed = total([Affine.zeros(len(states), len(states)), *carried])
            least = mixed.placed(update[j].shape, states, states) + update[j]
            # Variables of their own keep the means of all branches out of this cone's dense block.
            spread = program.lift(centring(ways.by_decision[j]) @ y, eagerly=True)
            arriving[j] = least, spread @ np.eye(len(states), plant.n_z)
        return arriving

    def _next_covariances(self, program: Program, t: int, weights: Array) -> dict[int, Affine]:
        """Return V_b for each branch of stage t that has some of the `weights`.

        A long V_b that several decisions read gets variables of its own, to keep the cones sparse.
        """
        step = self.plant.steps[t]
        n_x = len(self.plant.x_units)
        covariances = {}
        for b in np.flatnonzero(weights.any(axis=0)).tolist():
            V = self._covariance(t, step.decisions[b], step.maps[b, 0, :n_x])
            V += self._multiplied(t, b)
            if np.count_nonzero(weights[:, b]) > 1 and len(V.values) > SHORT_ENTRY * n_x**2:
                V = _lifted(program, V)
            covariances[b] = V
        return covariances

    def _covariance(self, t: int, decision: int, G: Array) -> Affine:
        """Return G Z G', for a G that acts on (z, u) in the plant's units."""
        rows = clean_product(G / self.plant.units, self.unknowns.bases[t][decision])
        return as_variables(self.unknowns.covariances[t][decision]).congruence(rows.T)

    def _multiplied(self, t: int, branch: int) -> Affine:
        """Return N in the plant's units."""
        return _in_units(self.unknowns.multiplied[t][branch], self.plant.x_units)


def require_stabilisable(program: Program, steps: Sequence[MomentStep]) -> None:
    """State that some feedback keeps the second moments finite, under unit noise on every state.

    That is so if and only if it can make this cycle of steps mean-square stable.
    """
    _, _, n, order = steps[0].maps.shape
    following = [[program.symmetric(order) for _ in step.weights] for step in steps]
    for t, step in enumerate(steps):
        Z = following[t - 1]
        V = [
            total([Z[decision].congruence(G.T) for G in maps])
            for decision, maps in zip(step.decisions, step.maps, strict=True)
        ]
        for own, weights in zip(following[t], step.weights, strict=True):
            carried = [weights[b] * V[b] for b in np.flatnonzero(weights).tolist()]
            program.require(Cone.SEMIDEFINITE, own)
            program.require(
                Cone.SEMIDEFINITE, own[:n, :n] - total([Affine.of(np.eye(n)), *carried])
            )


def centring(weights: Array) -> Array:
    """Return R with R'R = diag(w) - w w', and one row less than w has non-zeros. The w sum to one.

    So the rows of R y have the covariance of the y_b under those weights as their Gram matrix.
    Each compares one y_b with the mean of those before it, as Helmert's contrasts do.
    """
    used = np.flatnonzero(weights)
    w = weights[used]
    so_far = w.cumsum()
    contrasts = np.eye(len(w))[1:] - np.tri(len(w))[:-1] * w / so_far[:-1, None]
    R = np.zeros((len(contrasts), len(weights)))
    R[:, used] = np.sqrt(w[1:] * (so_far[:-1] / so_far[1:]))[:, None] * contrasts
    return R


def _in_units(numbers: Indices, units: Array) -> Affine:
    """Return the covariance whose variables have these numbers, for a vector in these units."""
    return Affine.of((numbers > 0) / np.outer(units, units), numbers)


def _lifted(program: Program, matrix: Affine) -> Affine:
    """Return a symmetric matrix of new variables that equals a given one."""
    order = matrix.shape[0]
    lifted = program.symmetric(order)
    difference = lifted - matrix
    program.require(Cone.ZERO, difference.terms(difference.rows <= difference.columns))
    return lifted


def _inner(coefficients: Array, numbers: Indices) -> Affine:
    """Return a column whose entry c is the inner product of coefficients[c] with some variables."""
    flat = coefficients.reshape(len(coefficients), -1) * (numbers.ravel() > 0)
    return Affine.of(flat, numbers.ravel()) @ np.ones((numbers.size, 1))
