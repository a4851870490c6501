"""The components that state requirements, as users meet them: their keywords and their manual.

Each class only declares its keywords. Its ``part`` is the class that builds a member of the
component, and its ``kind`` is the specification that turns it into conic constraints (its
*expansion*) and checks a solution.

The plant is driven by white noise, and its matrices depend on the mode θ_t of a Markov chain. The
uncertain part of the initial state and the disturbances are ζ = (z, d), of which only a set is
known. w is the trajectory of states x_t and inputs u_t. A signal is an affine function of w, and a
form is a convex cost of w. The cones are *exact* if they admit every policy that meets the
requirement, and only *sufficient* if they may exclude some. "The paper" is Kotsalis and Lan,
"Robust affine control of linear stochastic systems".

Some requirements look at each mode path on its own. To stay small, they merge the paths whose last
``depth`` modes agree, where ``depth`` is a keyword of the policy.
"""

from __future__ import annotations

from typing import Any

from pyomo_mjls.components.environ import Component
from pyomo_mjls.components.matrix_inequality import MatrixInequalityPart
from pyomo_mjls.components.specification import SpecificationPart
from pyomo_mjls.problem.signals.operand import Operand
from pyomo_mjls.pyomo_internals import hand_over_comparisons
from pyomo_mjls.specifications.bound import PathBound
from pyomo_mjls.specifications.chance import Chance
from pyomo_mjls.specifications.covariance import Covariance
from pyomo_mjls.specifications.cvar import CVaR
from pyomo_mjls.specifications.mean_bound import MeanBound
from pyomo_mjls.specifications.quadratic import AverageQuadratic, MeanQuadratic

__all__ = [
    "ChanceConstraint",
    "CovarianceBound",
    "MatrixInequality",
    "RobustAverageQuadratic",
    "RobustBound",
    "RobustCVaR",
    "RobustMeanBound",
    "RobustMeanQuadratic",
]

hand_over_comparisons(Operand)  # for ``expr=m.size >= plant.x[1:]``


class RobustAverageQuadratic(Component, part=SpecificationPart, kind=AverageQuadratic):
    """E[form(w)] ≤ bound for every ζ, with the mean taken over modes and noise.

    Exact when the form is linear, or when at most one of the ellipsoids that bound ζ bears on it.
    Otherwise it is the S-lemma relaxation of the paper's Theorem 1, and only sufficient. `sum_max`
    and `sum_abs` are exact if neither ζ nor noise reaches them and the policy's ``depth`` keeps all
    paths apart. The attribute ``exact`` says which.

    Under a chain's ``radius`` it is only sufficient. Under a ``disturbance_delay`` or for ever, it
    is exact with no disturbance, or for a linear form if each step has a set of its own.

    With an infinite horizon the form is the cost of one cycle of the system's ``period``, and the
    bound is on its long-run average. With a ``discount`` it is on the discounted sum over all
    cycles from the start, in which cycle k weighs discount^(k·period).

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy or StateFeedbackPolicy
    form : Form or scalar Signal
        Any convex quadratic, plus maxima. It may couple time steps. Under a state feedback it has
        no maxima, and each square lies within one step.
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
    `by_mode`, `sum_max` or `sum_abs`.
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
    """lower ≤ E[signal] ≤ upper, entry by entry and for every ζ.

    With one mode and no noise, the mean is the signal itself. The expansion takes second-order
    cones, and linear constraints alone for a box, so that any LP or MILP solver takes it.

    It is exact, except under a chain's ``radius``, or under a ``disturbance_delay`` with a set that
    sums over steps. There it is only sufficient.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy or StateFeedbackPolicy
    expr : comparison, optional
        Such as ``plant.x[-1] == 0``, by ``<=``, ``>=`` or ``==``. It takes the place of `signal`,
        `lower` and `upper`.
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
        expr: Any = None,
        signal: Any = None,
        lower: Any = None,
        upper: Any = None,
        uncertainty: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets,
            doc,
            policy=policy,
            expr=expr,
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

    With an infinite horizon it bounds the long-run average of each step's covariance. Under a
    periodic chain the swing of the mean is no part of that, unless the phase is random. With a
    disturbance or a radius the swing counts in full, unless the phase is certain.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy or StateFeedbackPolicy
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


class RobustBound(Component, part=SpecificationPart, kind=PathBound):
    """lower ≤ signal ≤ upper, entry by entry, on every mode path that can occur and for every ζ.

    Exact as far as the policy's ``depth`` keeps the paths apart, and so always with one mode. Where
    paths merge it is only sufficient. The attribute ``exact`` says which. Over a `Box`, `Budget` or
    `Polytope` it is linear, so that any LP or MILP solver takes it.

    Probabilities play no part, so it also holds if they are uncertain (a chain's ``radius``), or if
    the disturbance depends on the modes (``disturbance_delay``). No normal noise may reach the
    signal. It holds over the whole range of a system's `Noise`: see `Noise.from_samples` for when
    that is exact.

    Under a policy whose ``cells`` merge paths, it is exact only on single inputs, with no ζ and no
    fixed feedback.

    With an infinite horizon it holds in every cycle, from the start on. So without a period,
    ``plant.x[1]`` stands for all states but the first. That rests on an invariant set, and is only
    sufficient in all but the simplest cases.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy
    expr : comparison, optional
        Such as ``plant.u >= 0`` or ``plant.x[1:] <= m.size``, by ``<=``, ``>=`` or ``==``. It takes
        the place of `signal`, `lower` and `upper`, which are for a limit on both sides.
    signal : Signal of k entries
    lower, upper : scalar or (k,) array_like, of numbers and linear Pyomo expressions, optional
        An entry that is infinite or None is unbounded. A dict by mode gives a limit for each mode,
        as `when` would. It needs every mode, or every mode of `when`, and keys that could not name
        entries too. To an indexed component a dict is by index, so return this one from a rule.
    when : mode or list of modes, optional
        Bound an entry only where θ_t is among these. Here t is the last step that the entry reads,
        and u_t and x_{t+1} belong to step t.
    uncertainty : set or list of sets, optional
        The set of ζ over which this holds, in the place of the policy's.
    """

    def __init__(
        self,
        *index_sets: Any,
        policy: Any,
        expr: Any = None,
        signal: Any = None,
        lower: Any = None,
        upper: Any = None,
        when: Any = None,
        uncertainty: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets,
            doc,
            policy=policy,
            expr=expr,
            signal=signal,
            lower=lower,
            upper=upper,
            when=when,
            uncertainty=uncertainty,
        )


class RobustCVaR(Component, part=SpecificationPart, kind=CVaR):
    """The mean of form(w) over its worst share ``risk`` of outcomes is at most bound, for every ζ.

    Outcomes are the mode paths and the noise. Exact for a linear form with one mode and normal
    noise, and without ζ and noise if the policy's ``depth`` keeps all paths apart. Otherwise it is
    only sufficient. The attribute ``exact`` says which. Without noise it is linear over a `Box`,
    `Budget` or `Polytope`.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy
    form : Form or scalar Signal
        Linear or piecewise linear. It may use `by_mode`.
    risk : float
        Above 0 and at most 1: 0.1 takes the worst 10% of outcomes, and 1 the mean.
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
        risk: Any,
        bound: Any = None,
        uncertainty: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets,
            doc,
            policy=policy,
            form=form,
            risk=risk,
            bound=bound,
            uncertainty=uncertainty,
        )


class ChanceConstraint(Component, part=SpecificationPart, kind=Chance):
    """P(signal_j > upper_j) ≤ risk and P(signal_j < lower_j) ≤ risk, for each entry j and every ζ.

    It is stated as mean + κ·(standard deviation) ≤ upper, and likewise for lower. With one mode the
    signal is normal, κ is the normal quantile of 1 - risk, and the constraint is exact. With
    several it is a mixture, κ = √((1 - risk) / risk) comes from Cantelli's inequality, and the
    constraint is only sufficient. So it is if noise multiplies, or if the system has a `Noise`.

    Under a `StateFeedbackPolicy` the deviation is replaced by a tangent, so the constraint is only
    sufficient with one mode too. The package's solvers move that tangent to each solution and solve
    again, until that gains no more.

    Parameters
    ----------
    *index_sets
        For several specifications. Each keyword is then a value, a mapping or a rule.
    policy : AffinePolicy or StateFeedbackPolicy
    expr : comparison, optional
        What must hold but for the risk, such as ``plant.x[1:] >= 0``, by ``<=`` or ``>=``. It takes
        the place of `signal`, `lower` and `upper`.
    signal : Signal of k entries
    lower, upper : scalar or (k,) array_like, of numbers and linear Pyomo expressions, optional
        With both, each side has the risk. With ``joint``, all entries of a side share it.
    risk : scalar or (k,) array_like
        Between 0 and 1, and at most 1/2 with one mode.
    joint : bool
        Bound the probability that any entry passes its bound, by giving each a risk of
        ``risk / k``. That is only sufficient, and needs one number as the risk.
    uncertainty : set or list of sets, optional
        The set of ζ over which this holds, in the place of the policy's.
    """

    def __init__(
        self,
        *index_sets: Any,
        policy: Any,
        expr: Any = None,
        signal: Any = None,
        upper: Any = None,
        risk: Any,
        joint: Any = False,
        lower: Any = None,
        uncertainty: Any = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(
            index_sets,
            doc,
            policy=policy,
            expr=expr,
            signal=signal,
            upper=upper,
            risk=risk,
            joint=joint,
            lower=lower,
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
