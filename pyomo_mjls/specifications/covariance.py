"""The specification Cov(signal) ⪯ bound for every ζ in the uncertainty set.

The signal has k entries, and the covariance is over modes and noise. The bound is a symmetric k×k
matrix B, or a scalar b that stands for b I. The cones come from the method that `choose` picks.
This file reads the bound, and turns the matrix inequality into one number that can be judged.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.control import Trajectories
from pyomo_mjls.methods.analysis import worst_covariance
from pyomo_mjls.methods.choose import Quantity, choose
from pyomo_mjls.methods.moments.design.inequalities import bound_covariance
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.moments.statement import within_steps
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.problem import Signal, System, concatenate
from pyomo_mjls.problem.reading.arrays import SymbolicArray, psd_matrix
from pyomo_mjls.problem.reading.entries import symbolic_array
from pyomo_mjls.problem.reading.labels import aligned_square
from pyomo_mjls.problem.reading.symbols import with_values
from pyomo_mjls.specifications.base import Bound, Levels, Specification
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.ends import read_signal
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.tolerances import (
    LEAST_SHARE_OF_MOTION,
    LEAST_SHARE_OF_TERMS,
    NEGLIGIBLE_BOUND,
)
from pyomo_mjls.support.linalg import Array, as_unit


@dataclass(frozen=True, eq=False)
class Covariance(Specification):
    """The data of a `CovarianceBound`."""

    signal: Signal

    inequality = "Cov(signal) ⪯ bound"
    quantity = Quantity.COVARIANCE

    @classmethod
    def read(cls, policy: Policies, signal: Any, bound: Any = None) -> Covariance:
        """Check the keywords. Without a bound, each entry of B becomes a new variable."""
        # No covariance depends on an offset, so its Vars need never have values.
        signal = read_signal(policy, signal).with_values(lambda _: 0.0)
        k = signal.size
        if bound is None:
            return cls({"bound": Bound(dict.fromkeys(np.ndindex(k, k)), (k, k))}, signal)
        bound = symbolic_array("bound", aligned_square("bound", bound, signal.names))
        if bound.shape not in ((), (k, k)) and not k == bound.size == 1:
            raise ValueError(
                f"bound must be a scalar, or have shape {(k, k)} for a signal of {k} entries, "
                f"but has shape {bound.shape}. For a diagonal, use np.diag."
            )
        # Only a bound in plain numbers, without Pyomo expressions, can be checked to be ⪰ 0.
        matrix = bound if bound.dtype == object else psd_matrix("bound", bound, k)
        if bound.ndim < 2:
            return cls({"bound": Bound({None: matrix.item(0)})}, signal)
        entries = {at: matrix.item(at) for at in np.ndindex(k, k)}
        return cls({"bound": Bound(entries, (k, k))}, signal)

    @property
    def bound(self) -> SymbolicArray:
        """The bound, as a matrix."""
        return self.matrix(self.bounds["bound"].entries)

    def expand(self, policy: Policies, levels: Levels) -> Expansion:
        """Return cones for Cov ⪯ the matrix of `levels`: Vars that the block ties to the bound."""
        return choose(policy, self.quantity).expand(
            policy, self.signal, self.matrix(levels["bound"]), self.bound
        )

    def admit(self, policy: StateFeedbackClass) -> bool:
        within_steps(self.squared_rows(policy.system), "signal")
        return True

    def squared_rows(self, system: System) -> Readout:
        return Readout.of(self.signal).together()

    def relax(self, means: Means, levels: Levels) -> None:
        bound_covariance(means, self.signal, self.matrix(levels["bound"]), self.bound)

    def sizes(self, policy: Policies) -> Array:
        """Return the largest of the entries' estimated variances, with shape (1,)."""
        deviations = policy.magnitudes.deviations(Readout.of(self.signal), self.bound)
        return deviations.max(keepdims=True) ** 2

    def check(self, policy: Policies, candidate: Candidate) -> list[Finding]:
        """Return one finding for the whole matrix inequality.

        With R from `_size_factor`, the inequality holds if and only if

            excess = max over ζ of λ_max(R⁻¹ (Cov - B) R⁻ᵀ)  ≤  0

        The finding compares the value level + unit · excess with the number `level`, and measures a
        violation against `unit`. For a matrix bound with k > 1, level = unit = 1, and if R R' = B
        the value is the least c with Cov ⪯ c B. Otherwise level = b and R R' = unit · I, so the
        value is the largest variance in any direction.
        """
        if candidate.value(self.bounds["bound"].entries.get(None, 0.0)) == np.inf:
            return []  # a Param has opened the bound
        bound = with_values(self.bound, candidate.value)
        is_matrix = self.bounds["bound"].is_matrix and len(bound) > 1
        R = self._size_factor(candidate, bound, is_matrix)
        level, unit = (1.0, 1.0) if is_matrix else (bound[0, 0], R[0] @ R[0])
        whitening = np.linalg.inv(R)
        whitened = whitening @ concatenate([self.signal])
        whitened_bound = whitening @ bound @ whitening.T
        excess = worst_covariance(
            candidate.controller,
            whitened,
            (whitened_bound + whitened_bound.T) / 2,
            scale=1.0,  # R has taken out the units already
            quick=not candidate.thorough,
        )
        worst = replace(
            excess,
            certified=level + unit * excess.certified,
            attained=level + unit * excess.attained,
        )
        finding = Finding.of(("bound", None), level, worst, unit)
        if self.bounds["bound"].is_matrix and np.isfinite(excess.certified):
            # What is certified is Cov ⪯ B + excess · R R'.
            finding = replace(finding, matrix=bound + excess.certified * R @ R.T)

        def measure(runs: Trajectories) -> Callable[[Array], float]:
            """Return the finding's value in some runs, as a function of their probabilities."""
            values = runs.evaluate(whitened)

            def largest(chances: Array) -> float:
                centred = values - chances @ values
                return (
                    level
                    + unit * np.linalg.eigvalsh(centred.T * chances @ centred - whitened_bound)[-1]
                )

            return largest

        return candidate.confirmed([finding], measure)

    def _size_factor(self, candidate: Candidate, bound: Array, is_matrix: bool) -> Array:
        """Return R (k, k) such that a violation in the direction a is measured against a'R R'a.

        R R' is the bound B itself, except in the directions in which B stands for zero. There it is
        D², for a diagonal D of floors on the entries' standard deviations. In simulated runs, an
        entry's *scatter* is its deviation between runs, and its *motion* its range over all times.
        `plant_motion` is a guess at its size from the plant's data alone. With the share
        s = `LEAST_SHARE_OF_MOTION`:

            D_ii = s · max(scatter, s · motion), at least the round-off and at most plant_motion
            D⁻¹ B D⁻¹ = V Λ V'
            R = D V √Λ, with 1 for each negligible eigenvalue

        No eigenvalue counts as less than `LEAST_SHARE_OF_TERMS` of the largest, which covers its
        round-off.
        """
        spreads = candidate.spreads
        weights = abs(self.signal.matrix)
        floor = LEAST_SHARE_OF_MOTION * np.maximum(
            weights @ spreads.scatter, LEAST_SHARE_OF_MOTION * weights @ spreads.motion
        )
        plant_motion = spreads.plant_motion(self.signal.with_values(candidate.value))
        # Diverging gains inflate even the round-off, but not `plant_motion`, which caps it.
        round_off = np.minimum(LEAST_SHARE_OF_TERMS * weights @ spreads.peak, plant_motion)
        floor = np.maximum(np.minimum(floor, plant_motion), round_off)
        floor[floor == 0] = floor.max() or 1.0  # a constant entry borrows the others' unit
        floor = as_unit(floor)
        if not is_matrix:  # one number bounds all directions, so they share one unit
            floor[:] = floor.max()
        values, vectors = np.linalg.eigh(bound / np.outer(floor, floor))
        is_data = all(map(candidate.is_data, self.bounds["bound"].entries.values()))
        # Variables may end at zero plus a solver's error, so they count as at least the floor.
        sizes = np.where(values > (NEGLIGIBLE_BOUND if is_data else 1.0), values, 1.0)
        return (
            floor[:, None] * vectors * np.sqrt(np.maximum(sizes, LEAST_SHARE_OF_TERMS * values[-1]))
        )

    def matrix(self, entries: Mapping[Any, Any]) -> SymbolicArray:
        """Return a scalar times the identity, or the symmetric matrix with this upper triangle."""
        matrix = np.full((self.signal.size,) * 2, 0.0, object)
        for i, j in np.ndindex(matrix.shape):
            if None not in entries:
                matrix[i, j] = entries[min(i, j), max(i, j)]
            elif i == j:
                matrix[i, j] = entries[None]
        return matrix
