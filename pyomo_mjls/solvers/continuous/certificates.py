"""Certificates that min ½‖F x‖² + c'x subject to A x + b ∈ K is infeasible or unbounded.

- Infeasible (Farkas): y in the dual cone K*, with A'y = 0 and b'y = -1.
- Unbounded: a ray d with A d ∈ K, F d = 0 and c'd = -1, beside a feasible point.

A solver's certificate is inexact, and so holds only up to some size of the variables. That size is
soon passed where a square is involved: an input of 1e4 costs 1e8. So `claims` uses the functions
here to put both kinds of certificate in a form without such squares, and to test them.

The *pivots* of a row of a cone are the rows that bound it, such as the two diagonal entries for an
entry of a semidefinite matrix: see `Cones.pivots`. A linear row is its own pivot. The *first*
scaling is the one that was fitted to the data, and ``problem.magnitudes`` is |A|.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import Cones, ConicProblem, Mask, Vector
from pyomo_mjls.solvers.continuous.equilibration import implied_size, row_peaks
from pyomo_mjls.solvers.continuous.feasibility import projected
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.tolerances import (
    CERTIFICATE,
    CERTIFICATE_AT_FIRST_SCALE,
    OWN_CONSTRAINT,
    RAY,
)
from pyomo_mjls.support.linalg import zero_if_cancelled

_MAX_PASSES = 200
"""The most passes that drop rows. Stopping early only leaves more rows in the conflict."""

_NOISE_LEVELS = 0.0, *np.logspace(-14, -2, 13)
"""Shares of a ray's largest entry, below which the others may be the solver's noise."""


def certificate(scaled: ScaledProblem, y: Vector, rows: Mask | None = None) -> Vector | None:
    """Test multipliers y of the scaled problem, on these rows alone, as a proof of infeasibility.

    A feasible x has 0 ≤ y'(A x + b), and so ‖x‖₁ ≥ -b'y / ‖A'y‖∞. That distance must be large, both
    in this scaling and in the first, and the margin -b'y must be more than round-off.

    Returns
    -------
    y
        The certificate for the original problem, with a margin of one, or None if it fails.
    """
    problem = scaled.problem
    if not problem.b @ y < 0:
        return None
    y = project(problem.cones, y if rows is None else y * rows, dual=True)
    margin = -float(problem.b @ y)
    residual = abs(problem.A.T @ y).max()
    y = y * scaled.rows  # for the original rows, with the same margin
    round_off = OWN_CONSTRAINT * float(abs(y) @ scaled.original.row_terms(scaled.origin))
    at_first_scale = abs(scaled.original.A.T @ y) * scaled.first_columns
    # `implied_size` is the size that the constants b suggest for the largest variable.
    is_proof = (
        round_off < margin < math.inf
        and implied_size(problem) * residual <= CERTIFICATE * margin
        and at_first_scale.max() <= CERTIFICATE_AT_FIRST_SCALE * margin
        and np.isfinite(y / margin).all()
    )
    return y / margin if is_proof else None


def conflicting_rows(problem: ConicProblem, y: Vector | None = None) -> Mask:
    """Return the rows that can be part of a conflict, as far as a certificate y shows it.

    An inequality that holds at zero is dropped if its part in A'y is lost in the residual ‖A'y‖∞.
    Then, as in a presolve, a row is dropped if one of its variables can always meet it:

    - a variable that occurs only in pivots that are no equalities, always with the same sign;
    - a variable that occurs only in one equality.

    The rows that a dropped pivot bounds go with it. So a specification whose bound is a free
    variable vanishes: first the rows with that variable, and in later passes those behind them.
    """
    kept = np.ones(len(problem.b), dtype=bool)
    if y is not None:
        parts = abs(y) * row_peaks(problem.magnitudes)
        holds_at_zero = problem.is_inequality & (problem.b >= 0)
        kept = ~(holds_at_zero & (parts <= 10 * abs(problem.A.T @ y).max()))
    signs = problem.A.sign()
    pattern = abs(signs)
    first, second = problem.cones.pivots
    for _ in range(_MAX_PASSES):
        # For each variable, counts over the rows that are kept.
        in_rows = pattern.T @ kept
        in_equalities = pattern.T @ (kept & problem.is_equality)
        net_in_pivots = abs(signs.T @ (kept & problem.cones.is_pivot & ~problem.is_equality))
        # The two cases above. The product is one only for a variable in one row, an equality.
        is_free = (in_rows == net_in_pivots) | (in_rows * in_equalities == 1)
        met = kept & (pattern @ is_free > 0)
        if not met.any():
            break
        kept &= ~met
        kept &= kept[first] & kept[second]
    return kept


def counterexample(scaled: ScaledProblem, rows: Mask) -> Vector | None:
    """Return a point that meets these rows after all, if they are linear and projection finds one.

    Rows that are nearly parallel meet further out than any certificate reaches.
    """
    if rows[scaled.problem.cones.linear :].any():
        return None
    conflict, kept = scaled.original.restricted(rows)
    return projected(conflict, scaled.origin, scaled.columns, 1 / scaled.first_rows[kept])


def ray_problem(problem: ConicProblem) -> ConicProblem:
    """Return the problem of finding d with A d ∈ K, F d = 0 and c'd = -1.

    If a pivot of row i is constant, A d ∈ K implies (A d)_i = 0. This is stated as an equality,
    since the cone itself would let that row move by the square root of a tolerance.
    """
    first, second = problem.cones.pivots
    has_variables = np.diff(problem.A.indptr) > 0
    can_move = has_variables[first] & has_variables[second]
    rest, _ = problem.restricted(can_move)
    # The linear rows lose the mark `prescaled`, and so count as the user's own. The solve makes
    # those hold to round-off, however small their coefficients.
    rest = replace(rest, b=np.zeros(len(rest.b)), prescaled=rest.prescaled & ~rest.is_linear)
    equalities = sparse.vstack([problem.c[None], problem.F, problem.A[has_variables & ~can_move]])
    offset = np.eye(1, equalities.shape[0])[0]  # (1, 0, ..., 0), for c'd + 1 = 0
    return rest.without_objective().with_equalities(equalities, offset)


def is_ray(problem: ConicProblem, direction: Vector) -> bool:
    """Say whether a direction lowers the objective and stays in the cones, but for its noise.

    The solver leaves noise in the entries that should be zero, and nothing says how large it is.
    So the direction is tried with ever more of its small entries taken as zero.
    """
    supports = (abs(direction) >= share * abs(direction).max() for share in _NOISE_LEVELS)
    # The supports are nested, so two of one size are the same.
    distinct = {support.sum(): support for support in supports}
    return any(_stays_in_cones(problem, direction * support) for support in distinct.values())


def _stays_in_cones(problem: ConicProblem, d: Vector) -> bool:
    """Say whether d is a ray, to within the tolerance ε = `RAY`:

        -c'd > 0,    dist(A d, K) ≤ ε (-c'd),    dist(A d / t, K) ≤ ε,    |F d| ≤ ε |F||d|.

    Here t_i is the geometric mean of the terms |A||d| at the pivots of row i. The last two tests
    hold in any units. The first two alone would pass a variable whose unit was guessed far too
    small, since it then seems to lower the objective without moving its rows.
    """
    rates = problem.A @ d
    decrease = -problem.c @ d
    terms = problem.magnitudes @ abs(d)
    # Beside pivots that stand still the ratio is infinite. Any ratio above two is outside the cone,
    # so clipping at ten changes no verdict.
    with np.errstate(all="ignore"):
        relative = zero_if_cancelled(rates, terms) / problem.cones.geometric_means(terms)
    return bool(
        0 < decrease < math.inf
        and _distance(problem.cones, rates) <= RAY * decrease
        and _distance(problem.cones, np.nan_to_num(relative).clip(-10, 10)) <= RAY
        and (abs(problem.F @ d) <= RAY * (abs(problem.F) @ abs(d))).all()
    )


def _distance(cones: Cones, vector: Vector) -> float:
    """Return dist(vector, K): the largest change of an entry that projection on the cones makes."""
    return float(abs(vector - project(cones, vector)).max())


def end_of_ray(problem: ConicProblem, d: Vector) -> Vector:
    """Return about where a false ray ends: d / max(dist(A d, K), ‖F d‖² / ‖d‖∞), or else zero.

    There the violation of the cones, or the slope of the squares, has reached order one. The
    optimum that the solver missed may be that far out.
    """
    violation = _distance(problem.cones, problem.A @ d)
    rate = np.maximum(violation, np.sum((problem.F @ d) ** 2) / abs(d).max())
    return d / rate if 0 < rate < math.inf else 0 * d
