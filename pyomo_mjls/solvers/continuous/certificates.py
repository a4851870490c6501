"""Certificates that a problem is infeasible or unbounded.

A solver's certificate holds only up to some size of the variables. That size is soon passed where
a square is involved: an input of 1e4 costs 1e8. So both claims are put in a form without it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.projection import project
from pyomo_mjls.backends.standard_form import Cones, ConicProblem, Mask, Vector
from pyomo_mjls.solvers.continuous.equilibration import demanded_size
from pyomo_mjls.solvers.continuous.feasibility import projected
from pyomo_mjls.solvers.continuous.scaling import ScaledProblem
from pyomo_mjls.solvers.tolerances import CERTIFICATE, CERTIFICATE_AT_FIRST_SCALE, RAY, ROUND_OFF
from pyomo_mjls.support.linalg import snapped

_MAX_PASSES = 200

_NOISE_LEVELS = 0.0, *np.logspace(-14, -2, 13)
"""Shares of a ray's largest entry, below which the others may be the solver's noise."""


def certificate(scaled: ScaledProblem, y: Vector, rows: Mask | None = None) -> Vector | None:
    """Return y for the original problem, if its part on these rows shows that none is feasible.

    A proof is y in the dual cones with A'y = 0 and b'y = -1. With an error e in A'y it still shows
    that any feasible point is further than 1/e from the origin.
    """
    problem = scaled.problem
    if not problem.b @ y < 0:
        return None
    y = project(problem.cones, y if rows is None else y * rows, dual=True)
    margin = -float(problem.b @ y)
    imbalance = abs(problem.A.T @ y)
    y = y * scaled.rows
    round_off = ROUND_OFF * float(abs(y) @ scaled.original.row_terms(scaled.origin))
    at_first_scale = abs(scaled.original.A.T @ y) * scaled.first_columns
    is_proof = (
        round_off < margin < math.inf
        and demanded_size(problem) * imbalance.max() <= CERTIFICATE * margin
        and at_first_scale.max() <= CERTIFICATE_AT_FIRST_SCALE * margin
        and np.isfinite(y / margin).all()
    )
    return y / margin if is_proof else None


def conflicting_rows(problem: ConicProblem, y: Vector | None = None) -> Mask:
    """Return the rows that can be part of a conflict, as far as a certificate y shows it.

    An inequality is left out if its weight in y is lost in y's error. Then a row is left out, with
    the entries that it bounds in its cone, if a variable can grow to meet it and harm no other
    row. A specification whose bound is free goes in this way, from its level down.
    """
    cones = problem.cones
    numbers = np.arange(len(problem.b))
    is_equality = numbers < cones.zero
    kept = np.ones(len(numbers), dtype=bool)
    if y is not None:
        weights = abs(y) * problem.magnitudes.max(axis=1).toarray().ravel()
        is_loose = ~is_equality & (numbers < cones.linear) & (problem.b >= 0)
        kept = ~(is_loose & (weights <= 10 * abs(problem.A.T @ y).max()))
    signs = problem.A.sign()
    pattern = abs(signs)
    (first, second) = cones.pivots
    for _ in range(_MAX_PASSES):
        uses = pattern.T @ kept.astype(float)
        helps = abs(signs.T @ (kept & cones.is_pivot & ~is_equality).astype(float))
        is_free = (uses == helps) | (uses * (pattern.T @ (kept & is_equality).astype(float)) == 1)
        met = kept & (pattern @ is_free.astype(float) > 0)
        if not met.any():
            break
        kept &= ~met
        kept &= kept[first] & kept[second]
    return kept


def counterexample(scaled: ScaledProblem, rows: Mask) -> Vector | None:
    """Return a point that meets these rows after all, if they are linear and one is found.

    Rows that are nearly parallel meet further out than any certificate reaches.
    """
    if rows[scaled.problem.cones.linear :].any():
        return None
    conflict, kept = scaled.original.restricted(rows)
    return projected(conflict, scaled.origin, scaled.columns, 1 / scaled.first_rows[kept])


def ray_problem(problem: ConicProblem) -> ConicProblem:
    """Return the problem of finding a direction that stays in the cones and lowers the objective.

    Where the bound on an entry of a cone is constant, that entry cannot move at all. This is
    stated as an equality, since the cone itself would let it move by the root of a tolerance.
    """
    first, second = problem.cones.pivots
    moves = np.diff(problem.A.indptr) > 0
    free_to_move = moves[first] & moves[second]
    rest, _ = problem.restricted(free_to_move)
    # Linear rows can be made to hold to round-off, however small their coefficients.
    prescaled = rest.prescaled & (np.arange(len(rest.b)) >= rest.cones.linear)
    held = sparse.vstack([problem.c[None], problem.F, problem.A[moves & ~free_to_move]])
    directions = replace(rest, b=np.zeros(len(rest.b)), prescaled=prescaled).without_objective()
    return directions.with_equalities(held, np.eye(1, held.shape[0])[0])


def is_ray(problem: ConicProblem, direction: Vector) -> bool:
    """Say whether a direction lowers the objective and stays in the cones, but for its noise.

    The solver leaves noise in the entries that should be zero, and nothing says how large it is.
    So the direction is tried with ever more of its small entries taken as zero.
    """
    sizes = abs(direction)
    candidates = (direction * (sizes >= share * sizes.max()) for share in _NOISE_LEVELS)
    return any(_stays_in_cones(problem, candidate) for candidate in candidates)


def _stays_in_cones(problem: ConicProblem, direction: Vector) -> bool:
    """Say whether a direction leaves the cones slowly, beside its fall and beside each row's terms.

    The second test holds in any units. The first alone would pass a variable whose unit was guessed
    far too small, since it then seems to fall without moving its rows. The objective's squares must
    stay constant by the same test.
    """
    cones = problem.cones
    rates = problem.A @ direction
    fall = -problem.c @ direction
    terms = problem.magnitudes @ abs(direction)
    # Beside pivots that stand still the ratio is infinite, and any above two is outside the cone.
    with np.errstate(all="ignore"):
        relative = np.nan_to_num(snapped(rates, terms) / cones.spread(terms)).clip(-10, 10)
    return bool(
        0 < fall < math.inf
        and _distance(cones, rates) <= RAY * fall
        and _distance(cones, relative) <= RAY
        and (abs(problem.F @ direction) <= RAY * (abs(problem.F) @ abs(direction))).all()
    )


def _distance(cones: Cones, rows: Vector) -> float:
    """Return the largest change of a row that a projection on the cones makes."""
    return float(abs(rows - project(cones, rows)).max())


def end_of_ray(problem: ConicProblem, direction: Vector) -> Vector:
    """Return the point where a direction that only seems to stay in the cones leaves them."""
    violation = _distance(problem.cones, problem.A @ direction)
    leak = np.maximum(violation, np.sum((problem.F @ direction) ** 2) / abs(direction).max())
    return direction / leak if 0 < leak < math.inf else 0 * direction
