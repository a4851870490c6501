"""Robust bounds on quadratic forms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from pyomo_mjls.conic.policy import PolicyClass
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.conic.quadratic import expand_quadratic
from pyomo_mjls.control import worst_average, worst_mean
from pyomo_mjls.problem import as_form
from pyomo_mjls.specifications.base import Candidate, Levels
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.scalar import Scalar, read_bound


@dataclass(frozen=True, eq=False)
class AverageQuadratic(Scalar):
    """The data of a `RobustAverageQuadratic`."""

    inequality = "E[form] ≤ bound"
    of_mean: ClassVar[bool] = False

    @classmethod
    def read(cls, policy: PolicyClass, form: Any, bound: Any = None) -> AverageQuadratic:
        return cls(read_bound(bound), as_form(form))

    def expand(self, policy: PolicyClass, levels: Levels) -> Expansion:
        level = levels["bound"][None]
        return expand_quadratic(policy, self.form, level, self.bound, of_mean=self.of_mean)

    def check(self, policy: PolicyClass, candidate: Candidate) -> list[Finding]:
        analyse = worst_mean if self.of_mean else worst_average
        worst = analyse(candidate.controller, self.form.with_values(candidate.value))
        return self.findings(policy, candidate, worst)


class MeanQuadratic(AverageQuadratic):
    """The data of a `RobustMeanQuadratic`."""

    inequality = "form(E[w]) ≤ bound"
    of_mean = True
