"""Robust bounds on quadratic forms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo_mjls.components.environ import Component
from pyomo_mjls.components.expressions import guess, present_value
from pyomo_mjls.components.finding import Finding
from pyomo_mjls.components.specification import Slack, Specification
from pyomo_mjls.conic.quadratic import expand_quadratic
from pyomo_mjls.control import Controller, worst_average, worst_mean
from pyomo_mjls.problem import as_form
from pyomo_mjls.problem.reading.entries import boxed
from pyomo_mjls.problem.reading.symbols import symbolic_array
from pyomo_mjls.scenario_tree.readout import Readout


class _QuadraticPart(Specification):
    bound: Any
    limit: Any
    _of_mean: bool
    _single_valued = ("policy", "form", "bound")

    def _build(self, *, policy: Any, form: Any, bound: Any = None) -> None:
        policies = self._adopt(policy)
        self._form = as_form(form)
        if bound is None:
            self.bound = self._flavour.variables(None)
        else:
            bound = symbolic_array("bound", bound)
            if bound.size != 1:
                raise ValueError(
                    f"bound must be one number or expression, but has shape {bound.shape}. For "
                    "several bounds, index the component and give a list, a dict or a rule."
                )
            self._add_bound("bound", bound, {None: 0})
        self.level = self._flavour.variables(None)
        self._add_limit("limit", {None: (self.level, self.bound)})
        expansion = expand_quadratic(
            policies, self._form, self.level, boxed(self.bound), of_mean=self._of_mean
        )
        self._expand(expansion, [self.level])

    @property
    def shadow_price(self) -> float:
        """The change of the optimum for each unit by which the bound rises."""
        return self._dual(self.limit)

    def _findings(self, controller: Controller) -> list[Finding]:
        analyse = worst_mean if self._of_mean else worst_average
        worst = analyse(controller, self._form.with_values(present_value))
        return [Finding.of("", present_value(self.bound), worst, self._size(present_value))]

    def _loosen(self) -> list[Slack]:
        self.slack = self._flavour.variables(None)
        self._add_limit("limit", {None: (self.level, self.bound + self.slack)})
        return [Slack("", self.slack, self._size(guess))]

    def _size(self, value: Callable[[Any], float]) -> float:
        squares, linear = Readout.of_form(self._form, self.policy.system)
        return self._magnitudes(value).of_form(squares, linear, boxed(self.bound))


class AverageQuadraticPart(_QuadraticPart):
    _inequality, _of_mean = "E[form] ≤ bound", False


class MeanQuadraticPart(_QuadraticPart):
    _inequality, _of_mean = "form(E[w]) ≤ bound", True


class RobustAverageQuadratic(Component, part=AverageQuadraticPart):
    """E[form(w)] ≤ bound for every ζ, with the mean taken over modes and noise.

    Exact when the form is linear, or when at most one ellipsoid bears on it. Otherwise it is the
    S-lemma relaxation of the paper's Theorem 1, and only sufficient. The attribute ``exact`` says
    which.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy
    form : Form or scalar Signal
        Any convex quadratic. It may couple time steps.
    bound : number or linear Pyomo expression, optional
        Left out, it is a new Var ``bound``, to be minimised.
    """

    def __init__(
        self, *index_sets: Any, policy: Any, form: Any, bound: Any = None, doc: str | None = None
    ) -> None:
        super().__init__(index_sets, doc, policy=policy, form=form, bound=bound)


class RobustMeanQuadratic(Component, part=MeanQuadraticPart):
    """form(E[w]) ≤ bound for every ζ: a bound on the mean trajectory, whatever its scatter.

    Exact when the form is linear, or when at most one ellipsoid bears on it, and otherwise only
    sufficient. The parameters are those of `RobustAverageQuadratic`, but the form cannot hold
    `by_mode`.
    """

    def __init__(
        self, *index_sets: Any, policy: Any, form: Any, bound: Any = None, doc: str | None = None
    ) -> None:
        super().__init__(index_sets, doc, policy=policy, form=form, bound=bound)
