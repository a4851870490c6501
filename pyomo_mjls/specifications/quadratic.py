"""Robust bounds on quadratic forms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo_mjls.conic.policy import PolicyClass
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.conic.quadratic import expand_quadratic
from pyomo_mjls.control import Trajectories, worst_average, worst_mean
from pyomo_mjls.problem import as_form
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.specifications.base import Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.scalar import Scalar, read_bound


@dataclass(frozen=True, eq=False)
class AverageQuadratic(Scalar):
    """The data of a `RobustAverageQuadratic`."""

    inequality = "E[form] ≤ bound"

    @classmethod
    def read(cls, policy: PolicyClass, form: Any, bound: Any = None) -> AverageQuadratic:
        return cls(read_bound(bound), as_form(form))

    def expand(self, policy: PolicyClass, levels: Levels) -> Expansion:
        level = levels["bound"][None]
        return expand_quadratic(policy, self.form, level, self.bound, of_mean=False)

    def check(self, policy: PolicyClass, candidate: Candidate) -> list[Finding]:
        form = self.form.with_values(candidate.value)
        findings = self.findings(policy, candidate, worst_average(candidate.controller, form))
        return candidate.confirmed(findings, lambda runs: runs.evaluate(form).dot)


@dataclass(frozen=True, eq=False)
class MeanQuadratic(Scalar):
    """The data of a `RobustMeanQuadratic`."""

    inequality = "form(E[w]) ≤ bound"

    @classmethod
    def read(cls, policy: PolicyClass, form: Any, bound: Any = None) -> MeanQuadratic:
        return cls(read_bound(bound), as_form(form))

    def expand(self, policy: PolicyClass, levels: Levels) -> Expansion:
        return expand_quadratic(policy, self.form, levels["bound"][None], self.bound, of_mean=True)

    def check(self, policy: PolicyClass, candidate: Candidate) -> list[Finding]:
        form = self.form.with_values(candidate.value)
        findings = self.findings(policy, candidate, worst_mean(candidate.controller, form))
        (piece,) = form.pieces(policy.system)

        def measure(runs: Trajectories) -> Callable[[Array], float]:
            squares, linear = runs.evaluate(piece.squares), runs.evaluate(piece.linear)
            return lambda chances: ((chances @ squares) ** 2).sum() + chances @ linear

        return candidate.confirmed(findings, measure)
