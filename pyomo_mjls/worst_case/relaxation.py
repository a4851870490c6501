"""The S-lemma's bound, by the cheapest method that reaches it.

Over a product of balls that is an ascent. Otherwise it is Clarabel, whose steps cost the sixth
power of the order of the matrix inequality, or SCS, whose steps cost the third and whose answer
is then refined. Both of those stall when old disturbances fade. But then W is nearly sparse, and
Clarabel can split the inequality.

Every limit is on iterations, which gives the same answer on a busy machine.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.support.linalg import Array, Mask
from pyomo_mjls.worst_case.balls import relax_over_balls
from pyomo_mjls.worst_case.refinement import refine
from pyomo_mjls.worst_case.s_lemma import SLemma

# Gaps, as shares of the bound. W has entries up to one.
_CONVERGED = 1e-10
_TIGHT = 1e-7
_ENOUGH = 1e-5

# Orders up to which Clarabel is quick, goes before SCS, and takes over when SCS stalls.
_QUICK = 20
_SMALL = 45
_LARGE = 70
_QUICK_STEPS = 800
_SCS_STEPS = 500

_CLARABEL: dict[str, Any] = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _CONVERGED),
    "static_regularization_constant": 1e-8,
    "max_iter": 40,
    "max_threads": 1,
}
_SCS: dict[str, Any] = {"eps_abs": _TIGHT, "eps_rel": _TIGHT}

Relaxed = tuple[float, Array]


def relax(region: Region, W: Array, k: int, *, quick: bool) -> Relaxed:
    """Return the bound, and second moments of (1, p) ⊗ a to draw points from.

    If `quick`, the bound is infinite where it would take long to make it tight.
    """
    lemma = SLemma(region, W, k)
    found = [(math.inf, W)]
    if region.is_product_of_balls:
        bound, moments, is_tight = _by_ascent(lemma, quick)
        if is_tight:
            return bound, moments
        found = [(math.inf if quick else bound, moments)]
    if not quick or len(W) <= _QUICK:
        found += _by_solvers(lemma)
    return min(found, key=lambda relaxed: relaxed[0])


def _by_ascent(lemma: SLemma, quick: bool) -> tuple[float, Array, bool]:
    bound = gap = math.inf
    # Each entry of the signal that the worst case ignores adds round-off.
    goal, acceptable = (_ENOUGH, _ENOUGH) if quick else (_CONVERGED, _TIGHT * lemma.k**2)
    most = _QUICK_STEPS if len(lemma.W) > _QUICK else _QUICK_STEPS // 8
    for steps, multipliers, R in relax_over_balls(lemma.region, lemma.W, lemma.k):
        bound = min(bound, lemma.certify(multipliers))
        # R is feasible for the relaxation, so no multipliers give less than its value.
        last_gap = gap
        gap = (bound - np.vdot(R, lemma.W @ R)) / max(bound, 1.0)
        if gap <= goal or last_gap / 2 <= gap <= acceptable or (quick and steps >= most):
            break
    return bound, R @ R.T, gap <= acceptable


def _by_solvers(lemma: SLemma) -> Iterator[Relaxed]:
    W = lemma.W
    if len(W) <= _SMALL:
        problem = lemma.problem(W)
        yield lemma.read(solve_conic(problem, chordal_decomposition_enable=False, **_CLARABEL))
        return

    sizes = np.sort(abs(W), axis=None)
    sparser = W * (abs(W) >= sizes[np.searchsorted(np.cumsum(sizes), _TIGHT * 10)])
    order = _decomposed_order(lemma.pattern | (sparser != 0))
    if order > _SMALL:
        problem = lemma.problem(W)
        last = math.inf
        rough = solve_conic(problem, "scs", max_iters=_SCS_STEPS, **_SCS)
        for answer in itertools.chain([rough], refine(problem, rough)):
            bound, moments = lemma.read(answer)
            yield bound, moments
            claimed = math.inf if answer.x is None else answer.x[0]
            last = claimed if answer is rough and rough.claim is Status.OPTIMAL else last
            if max(bound - claimed, abs(last - claimed)) <= _ENOUGH / 10 * max(bound, 1.0):
                return
            last = claimed
        if order > _LARGE:
            steps = int(np.clip(1e8 / len(W) ** 2, _SCS_STEPS, 10 * _SCS_STEPS))
            yield lemma.read(solve_conic(problem, "scs", max_iters=steps, normalize=False, **_SCS))
            return
    # The completed dual of a decomposed cone is too inexact to draw from.
    answer = solve_conic(lemma.problem(sparser), chordal_decomposition_enable=True, **_CLARABEL)
    yield lemma.read(answer)[0], W


def _decomposed_order(pattern: Mask) -> float:
    """Return the order of a dense inequality that costs Clarabel about as much as this one."""
    work = 0.0
    while len(pattern):
        first = pattern.sum(axis=1).argmin()
        clique = pattern[first]
        rest = np.arange(len(pattern)) != first
        work += float(clique.sum()) ** 5
        pattern = (pattern | np.outer(clique, clique))[np.ix_(rest, rest)]
    return (6 * work) ** (1 / 6)
