"""The components that state requirements, as users meet them: their keywords and their manual."""

from __future__ import annotations

from typing import Any

from pyomo_mjls.components.environ import Component
from pyomo_mjls.components.matrix_inequality import MatrixInequalityPart
from pyomo_mjls.components.specification import SpecificationPart
from pyomo_mjls.specifications.chance import Chance
from pyomo_mjls.specifications.covariance import Covariance
from pyomo_mjls.specifications.mean_bound import MeanBound
from pyomo_mjls.specifications.quadratic import AverageQuadratic, MeanQuadratic

__all__ = [
    "ChanceConstraint",
    "CovarianceBound",
    "MatrixInequality",
    "RobustAverageQuadratic",
    "RobustMeanBound",
    "RobustMeanQuadratic",
]


class RobustAverageQuadratic(Component, part=SpecificationPart, kind=AverageQuadratic):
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
    uncertainty : set or list of sets, optional
        The set of ζ over which this holds, in the place of the policy's.
    """

    def __init__(
        self,
        *index_sets: Any,
        policy: Any,
        form: Any,
        bound: Any = None,
        uncertainty: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets, doc, policy=policy, form=form, bound=bound, uncertainty=uncertainty
        )


class RobustMeanQuadratic(Component, part=SpecificationPart, kind=MeanQuadratic):
    """form(E[w]) ≤ bound for every ζ: a bound on the mean trajectory, whatever its scatter.

    Exact when the form is linear, or when at most one ellipsoid bears on it, and otherwise only
    sufficient. The parameters are those of `RobustAverageQuadratic`, but the form cannot hold
    `by_mode`.
    """

    def __init__(
        self,
        *index_sets: Any,
        policy: Any,
        form: Any,
        bound: Any = None,
        uncertainty: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets, doc, policy=policy, form=form, bound=bound, uncertainty=uncertainty
        )


class RobustMeanBound(Component, part=SpecificationPart, kind=MeanBound):
    """lower ≤ E[signal] ≤ upper, entry by entry and for every ζ. Always exact.

    With one mode and no noise, the mean is the signal itself. The expansion takes second-order
    cones, and linear constraints alone for a box, so that any LP or MILP solver takes it.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy
    signal : Signal of k entries
    lower, upper : scalar or (k,) array_like, of numbers and linear Pyomo expressions, optional
        An entry that is infinite or None is unbounded. Equal ends give an equality.
    uncertainty : set or list of sets, optional
        The set of ζ over which this holds, in the place of the policy's.
    """

    def __init__(
        self,
        *index_sets: Any,
        policy: Any,
        signal: Any,
        lower: Any = None,
        upper: Any = None,
        uncertainty: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets,
            doc,
            policy=policy,
            signal=signal,
            lower=lower,
            upper=upper,
            uncertainty=uncertainty,
        )


class CovarianceBound(Component, part=SpecificationPart, kind=Covariance):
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
    uncertainty : set or list of sets, optional
        The set of ζ over which this holds, in the place of the policy's.
    """

    def __init__(
        self,
        *index_sets: Any,
        policy: Any,
        signal: Any,
        bound: Any = None,
        uncertainty: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets, doc, policy=policy, signal=signal, bound=bound, uncertainty=uncertainty
        )


class ChanceConstraint(Component, part=SpecificationPart, kind=Chance):
    """P(signal_k > upper_k) ≤ risk, for each entry k and every ζ.

    It is stated as mean + κ·deviation ≤ upper. With one mode the signal is normal, κ is the normal
    quantile, and the constraint is exact. With several it is a mixture, κ = √((1 - risk) / risk)
    comes from Cantelli's inequality, and the constraint is only sufficient.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy
    signal : Signal of k entries
        For a lower bound, negate the signal and the bound.
    upper : scalar or (k,) array_like, of numbers and linear Pyomo expressions
    risk : scalar or (k,) array_like
        Between 0 and 1, and at most 1/2 with one mode.
    joint : bool
        Bound the probability that any entry passes, by giving each a risk of ``risk / k``. That is
        only sufficient.
    uncertainty : set or list of sets, optional
        The set of ζ over which this holds, in the place of the policy's.
    """

    def __init__(
        self,
        *index_sets: Any,
        policy: Any,
        signal: Any,
        upper: Any,
        risk: Any,
        joint: Any = False,
        uncertainty: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets,
            doc,
            policy=policy,
            signal=signal,
            upper=upper,
            risk=risk,
            joint=joint,
            uncertainty=uncertainty,
        )


class MatrixInequality(Component, part=MatrixInequalityPart):
    """matrix ⪰ 0. Exact.

    Parameters
    ----------
    *index_sets
        For several inequalities. The keyword is then a value, a mapping or a rule.
    matrix : (k, k) array_like of numbers and linear Pyomo expressions
        It must be symmetric, and is refused otherwise.
    """

    def __init__(self, *index_sets: Any, matrix: Any, doc: str | None = None) -> None:
        super().__init__(index_sets, doc, matrix=matrix)
