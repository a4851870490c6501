"""A robust bound on a covariance matrix."""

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
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Signal, concatenate
from pyomo_mjls.problem.reading.arrays import SymbolicArray, psd_matrix
from pyomo_mjls.problem.reading.entries import symbolic_array
from pyomo_mjls.problem.reading.labels import aligned_square
from pyomo_mjls.problem.reading.symbols import with_values
from pyomo_mjls.specifications.base import Bound, Levels, Specification
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.entrywise import read_signal
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.spreads import DIGITS, NEGLIGIBLE, STILL
from pyomo_mjls.support.linalg import Array, as_unit


@dataclass(frozen=True, eq=False)
class Covariance(Specification):
    """The data of a `CovarianceBound`."""

    signal: Signal

    inequality = "Cov(signal) ⪯ bound"
    quantity = Quantity.COVARIANCE

    @classmethod
    def read(cls, policy: PolicyClass, signal: Any, bound: Any = None) -> Covariance:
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
        matrix = bound if bound.dtype == object else psd_matrix("bound", bound, k)
        if bound.ndim < 2:
            return cls({"bound": Bound({None: matrix.item(0)})}, signal)
        entries = {at: matrix.item(at) for at in np.ndindex(k, k)}
        return cls({"bound": Bound(entries, (k, k))}, signal)

    @property
    def bound(self) -> SymbolicArray:
        """The bound, as a matrix."""
        return self._matrix(self.bounds["bound"].entries)

    def expand(self, policy: PolicyClass, levels: Levels) -> Expansion:
        return choose(policy, self.quantity).expand(
            policy, self.signal, self._matrix(levels["bound"]), self.bound
        )

    def sizes(self, policy: PolicyClass) -> Array:
        deviations = policy.magnitudes.deviations(Readout.of(self.signal), self.bound)
        return deviations.max(keepdims=True) ** 2

    def check(self, policy: PolicyClass, candidate: Candidate) -> list[Finding]:
        bound = with_values(self.bound, candidate.value)
        is_matrix = self.bounds["bound"].is_matrix and len(bound) > 1
        # One number stands for the matrix: the largest variance in any direction, or for a
        # matrix bound, the least multiple of it that holds.
        root = self._root_of_size(candidate, bound, is_matrix)
        level, unit = (1.0, 1.0) if is_matrix else (bound[0, 0], root[0] @ root[0])
        whitening = np.linalg.inv(root)
        white = whitening @ concatenate([self.signal])
        room = whitening @ bound @ whitening.T
        excess = worst_covariance(
            candidate.controller,
            white,
            (room + room.T) / 2,
            scale=1.0,
            quick=not candidate.thorough,
        )
        worst = replace(
            excess,
            certified=level + unit * excess.certified,
            attained=level + unit * excess.attained,
        )
        finding = Finding.of(("bound", None), level, worst, unit)
        if self.bounds["bound"].is_matrix and np.isfinite(excess.certified):
            finding = replace(finding, matrix=bound + excess.certified * root @ root.T)

        def measure(runs: Trajectories) -> Callable[[Array], float]:
            values = runs.evaluate(white)

            def largest(chances: Array) -> float:
                centred = values - chances @ values
                return level + unit * np.linalg.eigvalsh(centred.T * chances @ centred - room)[-1]

            return largest

        return candidate.confirmed([finding], measure)

    def _root_of_size(self, candidate: Candidate, bound: Array, is_matrix: bool) -> Array:
        """Return R such that a violation in the direction a is measured against a'R R'a.

        That is the bound itself, except in the directions in which it stands for zero.
        """
        spreads = candidate.spreads
        weights = abs(self.signal.matrix)
        least = STILL * np.maximum(weights @ spreads.scatter, STILL * weights @ spreads.motion)
        unforced = spreads.unforced(self.signal.with_values(candidate.value))
        # Gains that have run away inflate even the round-off, but not the plant.
        round_off = np.minimum(DIGITS * weights @ spreads.magnitude, unforced)
        least = np.maximum(np.minimum(least, unforced), round_off)
        least[least == 0] = least.max() or 1.0
        least = as_unit(least)
        if not is_matrix:
            least[:] = least.max()
        values, axes = np.linalg.eigh(bound / np.outer(least, least))
        is_data = all(map(candidate.is_data, self.bounds["bound"].entries.values()))
        sizes = np.where(values > (NEGLIGIBLE if is_data else 1.0), values, 1.0)
        return least[:, None] * axes * np.sqrt(np.maximum(sizes, DIGITS * values[-1]))

    def _matrix(self, entries: Mapping[Any, Any]) -> SymbolicArray:
        """Return a scalar times the identity, or the symmetric matrix with this upper triangle."""
        matrix = np.full((self.signal.size,) * 2, 0.0, object)
        for i, j in np.ndindex(matrix.shape):
            if None not in entries:
                matrix[i, j] = entries[min(i, j), max(i, j)]
            elif i == j:
                matrix[i, j] = entries[None]
        return matrix
