"""The numbers of the variables that stand for conditional moments.

A *branch* is a set of mode paths that take the same step, and a *decision* the branches that the
controller cannot tell apart. Variables are numbered from 1, as in a `Program`. The number 0 marks a
moment that is no variable, since the long run never takes its branch. It counts as zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_mjls.backends.cones import packing
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.policies.state_feedback.filter_step import estimate_size, motion_matrix
from pyomo_mjls.problem import System
from pyomo_mjls.problem.plant.multiplicative import multiplying_noises
from pyomo_mjls.scenario_tree.folding import Branches, Folding
from pyomo_mjls.scenario_tree.moments import WaysIn
from pyomo_mjls.support.linalg import Array, Indices, Mask

_LEAST_SINGULAR_VALUE = 0.25
"""`_bases` inverts A only if, once balanced, it has no smaller singular value.

The inverse then magnifies the solver's errors at most fourfold.
"""


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The number of each moment. All but the first are lists by stage, and in the user's units.

    Attributes
    ----------
    start : (1, n_x) array of int
        The mean of x_0, if the start counts.
    states : list of (decisions, n_x) arrays
        The mean of x_t. With the means alone the list is empty, and x_t is a sum of `following`.
    inputs : list of (decisions, n_u) arrays
        The mean of u_t.
    following : list of (branches, n_x) arrays
        The mean of x_{t+1}.
    covariances : list of (decisions, order, order) arrays
        X, for which Z = T X T' is the covariance of the estimate and the input.
    bases : list of (decisions, order, order) arrays of float
        The T of `_bases`.
    multiplied : list of (branches, n_x, n_x) arrays
        The covariance that noise adds to x_{t+1} by multiplying. Without such noise all are 0.
    count : int
    """

    start: Indices
    states: list[Indices]
    inputs: list[Indices]
    following: list[Indices]
    covariances: list[Indices]
    bases: list[Array]
    multiplied: list[Indices]
    count: int

    @classmethod
    def of(cls, system: System, folding: Folding, *, covariances: bool) -> Unknowns:
        """Number the moments on a folding: the means, and the covariances if wanted."""
        order = covariances * (estimate_size(system) + system.n_u)
        count = 0

        def vectors(occurs: Mask, size: int) -> Indices:
            nonlocal count
            is_variable = np.repeat(occurs[:, None], size, axis=1)
            numbers = count + is_variable.cumsum().reshape(is_variable.shape)
            count += int(is_variable.sum())
            return numbers * is_variable

        def matrices(occurs: Mask, size: int) -> Indices:
            if not occurs.any():
                return np.broadcast_to(np.intp(0), (len(occurs), size, size))
            rows, columns, _ = packing(size)
            numbers = np.zeros((len(occurs), size, size), np.intp)
            numbers[:, rows, columns] = numbers[:, columns, rows] = vectors(occurs, len(rows))
            return numbers

        multiplies = covariances and len(multiplying_noises(system)) > 0
        start = vectors(np.array([not system.layout.timeline.forgets_start]), system.n_x)
        states, inputs, following, X, multiplied = [], [], [], [], []
        for step in folding:
            is_made = step.decision_chances > 0
            if covariances:
                states.append(vectors(is_made, system.n_x))
            inputs.append(vectors(is_made, system.n_u))
            following.append(vectors(step.chances > 0, system.n_x))
            X.append(matrices(is_made, order))
            multiplied.append(matrices((step.chances > 0) & multiplies, system.n_x))
        bases = [_bases(system, step, order) for step in folding] if covariances else []
        return cls(start, states, inputs, following, X, bases, multiplied, count)

    def arriving(self, ways: WaysIn) -> Indices:
        """Return the mean state that each of the ways into a stage brings."""
        return ways.stacked(self.following.__getitem__, self.start[0])


def count_unknowns(system: System, folding: Folding) -> int:
    """Return the `count` of the `Unknowns` with covariances, without numbering them."""
    order = estimate_size(system) + system.n_u
    by_decision = system.n_x + system.n_u + order * (order + 1) // 2
    by_branch = system.n_x
    if len(multiplying_noises(system)):
        by_branch += system.n_x * (system.n_x + 1) // 2
    decisions = sum(np.count_nonzero(step.decision_chances) for step in folding)
    branches = sum(np.count_nonzero(step.chances) for step in folding)
    start = 0 if system.layout.timeline.forgets_start else system.n_x
    return int(start + decisions * by_decision + branches * by_branch)


def as_variables(numbers: Indices) -> Affine:
    """Return the matrix of the variables with these numbers."""
    return Affine.of(numbers > 0, numbers)


def _bases(system: System, step: Branches, order: int) -> Array:
    """Return, by decision, the map T to (z, u) from the vector whose covariance is the variable.

    If there are several decisions, each of one branch, that vector has the next state's prediction
    in the place of x. All next decisions read its covariance, which then needs no variables and
    equalities of its own. That saves a quarter of a solve. It takes an A that is far from singular,
    and otherwise T is the identity.
    """
    to_variables = np.tile(np.eye(order), (len(step.leaders), 1, 1))
    if len(step) == len(step.leaders) > 1:
        G = motion_matrix(system, step.time)[step.modes]
        balanced = np.array([linalg.matrix_balance(A)[0] for A in system.A[step.time, step.modes]])
        is_regular = np.linalg.svd(balanced, compute_uv=False)[:, -1] >= _LEAST_SINGULAR_VALUE
        to_variables[is_regular, : system.n_x] = G[is_regular]
    return np.asarray(np.linalg.inv(to_variables), float)
