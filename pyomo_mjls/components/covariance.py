"""A robust bound on a covariance matrix."""

from __future__ import annotations

import operator
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_mjls.components.environ import Component
from pyomo_mjls.components.expressions import present_value, symmetric_matrix
from pyomo_mjls.components.finding import Finding
from pyomo_mjls.components.specification import Slack, Specification
from pyomo_mjls.conic.covariance import expand_covariance
from pyomo_mjls.control import Controller, worst_covariance
from pyomo_mjls.problem.reading.arrays import Array, SymbolicArray, psd_matrix
from pyomo_mjls.problem.reading.labels import aligned_square
from pyomo_mjls.problem.reading.symbols import symbolic_array, with_values
from pyomo_mjls.scenario_tree.readout import Readout


class CovariancePart(Specification):
    bound: Any
    limit: Any
    _inequality = "Cov(signal) ⪯ bound"

    def _build(self, *, policy: Any, signal: Any, bound: Any = None) -> None:
        policies, flavour = self._adopt(policy), self._flavour
        # No covariance depends on an offset, so its Vars need never have values.
        self._signal = self._checked_signal(signal).with_values(lambda _: 0.0)
        k = self._signal.size
        upper = [(i, j) for i in range(k) for j in range(i, k)]
        self._declare_bound(bound)
        self.level = flavour.variables(upper)
        self._state_limit()
        level = np.array([[self.level[min(i, j), max(i, j)] for j in range(k)] for i in range(k)])
        self._expand(
            expand_covariance(policies, self._signal, level, self._bound_matrix()), level.flat
        )

    def _declare_bound(self, bound: Any) -> None:
        k, flavour = self._signal.size, self._flavour
        entries = list(np.ndindex(k, k))
        if bound is None:
            self.bound = flavour.variables(entries)
            symmetry = {(i, j): self.bound[i, j] == self.bound[j, i] for i, j in entries if i < j}
        else:
            bound = symbolic_array("bound", aligned_square("bound", bound, self._signal.names))
            if bound.shape not in ((), (k, k)) and not k == bound.size == 1:
                raise ValueError(
                    f"bound must be a scalar, or have shape {(k, k)} for a signal of {k} entries, "
                    f"but has shape {bound.shape}. For a diagonal, use np.diag."
                )
            keys = {at: at for at in entries} if bound.ndim == 2 else {None: 0}
            if bound.dtype != object:
                matrix, symmetry = psd_matrix("bound", bound, k), {}
            else:
                matrix, symmetry = symmetric_matrix("bound", bound)
            self._add_bound("bound", matrix, keys)
        if symmetry:
            self.symmetry = flavour.constraints(symmetry)
        self._is_scalar = bound is not None and bound.ndim < 2

    def _bound_matrix(self) -> SymbolicArray:
        matrix = np.full((self._signal.size,) * 2, 0.0, object)
        for i, j in np.ndindex(matrix.shape):
            if not self._is_scalar:
                matrix[i, j] = self.bound[i, j]
            elif i == j:
                matrix[i, j] = self.bound
        return matrix

    def _state_limit(self, slack: Any = 0.0) -> None:
        bound = self._bound_matrix()
        for i in range(len(bound)):
            bound[i, i] = bound[i, i] + slack
        pairs = {at: (level, bound[at]) for at, level in self.level.items()}
        self._add_limit("limit", pairs, operator.eq)

    @property
    def shadow_price(self) -> Array | float:
        """The symmetric Y by which the optimum changes by trace(Y Δ) as the bound rises by Δ.

        For a scalar bound it is the number trace(Y).
        """
        half = np.zeros((self._signal.size,) * 2)
        for at, limit in self.limit.items():
            half[at] = self._dual(limit) / 2
        return float(2 * half.trace()) if self._is_scalar else half + half.T

    def _findings(self, controller: Controller) -> list[Finding]:
        bound = with_values(self._bound_matrix(), present_value)
        floor = 1e-1 * self._magnitudes(present_value).spreads(Readout.of(self._signal))
        sizes = np.maximum(bound.diagonal(), floor**2)
        # One number stands for the matrix: the largest variance in any direction, or for a
        # matrix bound, one plus the excess relative to the bound's diagonal.
        level, unit = 1.0, 1.0
        if self._is_scalar or len(bound) == 1:
            level, unit = bound[0, 0], sizes.max()
            sizes[:] = unit
        excess = worst_covariance(controller, self._signal, bound, scale=np.sqrt(sizes))
        worst = replace(
            excess,
            certified=level + unit * excess.certified,
            attained=level + unit * excess.attained,
        )
        return [Finding.of("", level, worst, unit)]

    def _loosen(self) -> list[Slack]:
        self.slack = self._flavour.variables(None)
        self._state_limit(self.slack)
        deviations = self._magnitudes().deviations(Readout.of(self._signal), self._bound_matrix())
        return [Slack("", self.slack, deviations.max() ** 2)]


class CovarianceBound(Component, part=CovariancePart):
    """Cov(signal) ⪯ bound for every ζ, with the covariance taken over modes and noise.

    Exact when the covariance cannot depend on ζ: with one mode, with no uncertainty, or when ζ
    acts alike on all mode paths. Exact too for a scalar signal under one ellipsoid. Otherwise it
    is a matrix S-lemma, and only sufficient. The attribute ``exact`` says which.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy
    signal : Signal of k entries
    bound : (k, k) symmetric matrix of numbers and linear Pyomo expressions, or a scalar, optional
        A scalar stands for that multiple of the identity. Left out, it is a new symmetric matrix
        Var ``bound[i, j]``.
    """

    def __init__(
        self, *index_sets: Any, policy: Any, signal: Any, bound: Any = None, doc: str | None = None
    ) -> None:
        super().__init__(index_sets, doc, policy=policy, signal=signal, bound=bound)
