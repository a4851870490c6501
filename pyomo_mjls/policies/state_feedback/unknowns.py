"""The numbers of the variables that stand for conditional moments.

A *branch* is a set of mode paths that take the same step, and a *decision* the branches that the
controller cannot tell apart. Variables are numbered from 1, as in a `Program`. The number 0 marks a
moment that is no variable, since the long run never takes its branch. It counts as zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.backends.cones import packing
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.problem import System
from pyomo_mjls.problem.plant.multiplicative import multiplying_noises
from pyomo_mjls.scenario_tree.folding import Folding
from pyomo_mjls.support.linalg import Indices, Mask


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The number of each moment. All but the first are lists by stage, and in the user's units.

    Attributes
    ----------
    start : (1, n_x) array of int
        The mean of x_0, on a finite horizon.
    inputs : list of (decisions, n_u) arrays
        The mean of u_t.
    following : list of (branches, n_x) arrays
        The mean of x_{t+1}.
    covariances : list of (decisions, order, order) arrays
        The covariance Z of the estimate and the input.
    multiplied : list of (branches, n_x, n_x) arrays
        The covariance that noise adds to x_{t+1} by multiplying. Without such noise all are 0.
    count : int
    """

    start: Indices
    inputs: list[Indices]
    following: list[Indices]
    covariances: list[Indices]
    multiplied: list[Indices]
    count: int

    @classmethod
    def of(cls, system: System, folding: Folding, order: int = 0) -> Unknowns:
        """Number the moments on a folding. `order` is that of Z, or 0 for the means alone."""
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

        multiplies = order > 0 and len(multiplying_noises(system)) > 0
        start = vectors(np.array([system.layout.timeline.before(0) is None]), system.n_x)
        inputs, following, covariances, multiplied = [], [], [], []
        for step in folding:
            is_made = np.bincount(step.decisions, step.chances) > 0
            inputs.append(vectors(is_made, system.n_u))
            following.append(vectors(step.chances > 0, system.n_x))
            covariances.append(matrices(is_made, order))
            multiplied.append(matrices((step.chances > 0) & multiplies, system.n_x))
        return cls(start, inputs, following, covariances, multiplied, count)

    def arriving(self, before: int | None) -> Indices:
        """Return the mean state after a stage, by its branches, or with None the `start`."""
        return self.start if before is None else self.following[before]


def as_variables(numbers: Indices) -> Affine:
    """Return the matrix of the variables with these numbers."""
    return Affine.of(numbers > 0, numbers)
