"""The S-lemma's bound on a quadratic maximum, by the cheapest method that reaches it.

The maximum is that of y'Wy with y = (1, p) ⊗ a, over p in a region and unit vectors a of length k.
The region is the uncertainty set, and W is scaled to entries of at most one. `s_lemma.py` states
the semidefinite program, whose matrix inequality has the order of W, and turns any multipliers into
a certified bound. This file finds good multipliers.

Over a product of balls an ascent does that. Otherwise it is Clarabel, whose steps cost the sixth
power of the order, or SCS, whose steps cost the third and whose answer is then refined. SCS and its
refinement stall where the effect of a disturbance decays over time. But then W is nearly sparse,
and Clarabel can split the inequality by chordal decomposition.

Every limit is on iterations, which gives the same answer on a busy machine.

On overlapping sets with more than about 60 coordinates, divided by k, the bound still holds but may
be looser than the design's own.
"""

from __future__ import annotations

import itertools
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

# Duality gaps, as shares of max(bound, 1). They only stop a search: every bound is certified.
_CONVERGED_GAP = 1e-10
"""What the ascent and Clarabel aim for."""
_TIGHT_GAP = 1e-7
"""What SCS aims for, and what is accepted of an ascent that has slowed down."""
_ROUGH_GAP = 1e-5
"""What a quick analysis aims for. A tenth of it ends the refinement."""

_QUICK_ORDER = 20
"""Up to this order of the matrix inequality, Clarabel is fast enough for a quick analysis."""
_CLARABEL_ORDER = 45
"""Up to this order, Clarabel goes before SCS."""
_FALLBACK_ORDER = 70
"""Up to this order, Clarabel takes over when SCS stalls."""

_QUICK_STEPS = 800
"""The most steps of a quick ascent. It gets an eighth of them if Clarabel can take over."""
_SCS_STEPS = 500
"""The steps of SCS that give a start for the refinement."""

_CLARABEL: dict[str, Any] = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _CONVERGED_GAP),
    "static_regularization_constant": 1e-8,
    "max_iter": 40,
    "max_threads": 1,
}
_SCS: dict[str, Any] = {"eps_abs": _TIGHT_GAP, "eps_rel": _TIGHT_GAP}

Relaxed = tuple[float, Array]
"""A certified bound, and a matrix that stands for yy' at the maximum."""


def relax(region: Region, W: Array, k: int, *, quick: bool) -> Relaxed:
    """Return the bound, and second moments of (1, p) ⊗ a to draw points from.

    If `quick`, the bound is infinite where it would take long to make it tight.
    """
    lemma = SLemma(region, W, k)
    found = [(np.inf, W)]  # without moments, points are drawn from W's leading eigenvectors
    if region.is_product_of_balls:
        bound, moments, is_tight = _by_ascent(lemma, quick)
        if is_tight:
            return bound, moments
        found = [(np.inf if quick else bound, moments)]
    if not quick or len(W) <= _QUICK_ORDER:
        found += _by_solvers(lemma)
    return min(found, key=lambda relaxed: relaxed[0])


def _by_ascent(lemma: SLemma, quick: bool) -> tuple[float, Array, bool]:
    """Return the bound over a product of balls, the moments, and whether the gap has closed."""
    bound = gap = np.inf
    # The acceptable gap grows with k: each direction of a that the worst case ignores adds error.
    goal, acceptable = (
        (_ROUGH_GAP, _ROUGH_GAP) if quick else (_CONVERGED_GAP, _TIGHT_GAP * lemma.k**2)
    )
    quick_steps = _QUICK_STEPS if len(lemma.W) > _QUICK_ORDER else _QUICK_STEPS // 8
    for steps, multipliers, R in relax_over_balls(lemma.region, lemma.W, lemma.k):
        bound = min(bound, lemma.certify(multipliers))
        # R is feasible for the relaxation, so no multipliers give less than its value.
        last_gap = gap
        gap = (bound - np.vdot(R, lemma.W @ R)) / max(bound, 1.0)
        # Stop at the goal, or at an acceptable gap that no longer halves.
        if gap <= goal or last_gap / 2 <= gap <= acceptable or (quick and steps >= quick_steps):
            break
    return bound, R @ R.T, gap <= acceptable


def _by_solvers(lemma: SLemma) -> Iterator[Relaxed]:
    """Yield the result of each conic solve in turn, until one is accurate or none is left."""
    W = lemma.W
    if len(W) <= _CLARABEL_ORDER:
        answer = solve_conic(lemma.problem(W), chordal_decomposition_enable=False, **_CLARABEL)
        yield lemma.read(answer)
        return

    # Drop the smallest entries of W, as far as their sum is negligible. The bound is still
    # certified against W itself.
    sizes = np.sort(abs(W), axis=None)
    sparser = W * (abs(W) >= sizes[np.searchsorted(np.cumsum(sizes), _TIGHT_GAP * 10)])
    order = _decomposed_order(lemma.pattern | (sparser != 0))
    if order > _CLARABEL_ORDER:
        problem = lemma.problem(W)
        previous = np.inf
        rough = solve_conic(problem, "scs", max_iters=_SCS_STEPS, **_SCS)
        for answer in itertools.chain([rough], refine(problem, rough)):
            bound, moments = lemma.read(answer)
            yield bound, moments
            # Stop when the solver's objective agrees with the certified bound and has stopped
            # moving. If SCS says that it has converged, that does for the second.
            claimed = np.inf if answer.x is None else answer.x[0]  # the objective
            previous = claimed if answer is rough and rough.claim is Status.OPTIMAL else previous
            if max(bound - claimed, abs(previous - claimed)) <= _ROUGH_GAP / 10 * max(bound, 1.0):
                return
            previous = claimed
        if order > _FALLBACK_ORDER:
            # The last resort is a longer run of SCS, with about the same work at any order.
            steps = int(np.clip(1e8 / len(W) ** 2, _SCS_STEPS, 10 * _SCS_STEPS))
            yield lemma.read(solve_conic(problem, "scs", max_iters=steps, normalize=False, **_SCS))
            return
    # The dual matrix of a decomposed cone is too inexact to draw points from, so W stands in.
    answer = solve_conic(lemma.problem(sparser), chordal_decomposition_enable=True, **_CLARABEL)
    yield lemma.read(answer)[0], W


def _decomposed_order(pattern: Mask) -> float:
    """Return the order of a dense inequality that costs Clarabel about as much as a sparse one.

    Minimum-degree elimination of the sparsity pattern gives the cliques. A pivot in a clique of
    size c is counted as c⁵, so that a dense matrix of order n adds up to about n⁶ / 6.
    """
    work = 0.0
    while len(pattern):
        pivot = pattern.sum(axis=1).argmin()
        clique = pattern[pivot]
        rest = np.arange(len(pattern)) != pivot
        work += float(clique.sum()) ** 5
        pattern = (pattern | np.outer(clique, clique))[np.ix_(rest, rest)]
    return (6 * work) ** (1 / 6)
