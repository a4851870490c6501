"""The S-lemma's bound, by the cheapest method that reaches it.

Over a product of balls that is an ascent. Otherwise it is Clarabel, whose steps cost the sixth
power of the order of the matrix inequality, or SCS, whose steps cost the third. SCS stalls when
old disturbances fade. But then W is nearly sparse, and Clarabel can split the inequality.

Every limit is on iterations, which gives the same answer on a busy machine.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.direct import solve_conic
from pyomo_mjls.control.worst_case.balls import relax_over_balls
from pyomo_mjls.control.worst_case.s_lemma import SLemma
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.matrices import Mask

# Gaps, as shares of the bound. W has entries up to one.
_CONVERGED, _TIGHT, _ENOUGH = 1e-10, 1e-7, 3e-6

# Orders up to which Clarabel is quick, goes before SCS, and takes over when SCS stalls.
_QUICK, _SMALL, _LARGE = 20, 45, 70
_QUICK_STEPS = 800

_CLARABEL: dict[str, Any] = {
    **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _CONVERGED),
    "static_regularization_constant": 1e-8,
    "max_iter": 40,
    "max_threads": 1,
}
_SCS: tuple[dict[str, Any], ...] = (
    {},
    {"normalize": False},
    {"normalize": False, "adaptive_scale": False, "scale": 1.0},
)
"""Which of these converges soonest depends on the set."""

Relaxed = tuple[float, Array]


def relax(region: Region, W: Array, k: int, *, quick: bool) -> Relaxed:
    """Return the bound, and second moments of (1, p) ⊗ a to draw points from.

    If `quick`, the bound is infinite where it would take long to make it tight.
    """
    lemma, found = SLemma(region, W, k), [(math.inf, W)]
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
    for steps, multipliers, R in relax_over_balls(lemma.region, lemma.W, lemma.k):
        bound = min(bound, lemma.certify(multipliers))
        # R is feasible for the relaxation, so no multipliers give less than its value.
        last_gap, gap = gap, (bound - np.vdot(R, lemma.W @ R)) / max(bound, 1.0)
        if gap <= goal or last_gap / 2 <= gap <= acceptable or (quick and steps >= _QUICK_STEPS):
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
        problem, bounds = lemma.problem(W), []
        steps = int(np.clip(4e6 / len(W) ** 2, 500, 1000))

        def run(settings: dict[str, Any], limit: int) -> tuple[Relaxed, bool]:
            accuracy = dict.fromkeys(("eps_abs", "eps_rel"), _TIGHT)
            answer = solve_conic(problem, "scs", max_iters=limit, **accuracy, **settings)
            bound, moments = lemma.read(answer)
            bounds.append(bound)
            solved = answer.claim is Status.OPTIMAL and answer.x is not None
            return (bound, moments), solved and bound - answer.x[0] <= _ENOUGH * max(bound, 1.0)

        for settings in _SCS:
            relaxed, is_tight = run(settings, steps)
            yield relaxed
            if is_tight:
                return
        if order > _LARGE:
            yield run(_SCS[np.argmin(bounds)], 5 * steps)[0]
            return
    # The completed dual of a decomposed cone is too inexact to draw from.
    answer = solve_conic(lemma.problem(sparser), chordal_decomposition_enable=True, **_CLARABEL)
    yield lemma.read(answer)[0], W


def _decomposed_order(pattern: Mask) -> float:
    """Return the order of a dense inequality that costs Clarabel about as much as this one."""
    work = 0.0
    while len(pattern):
        first = pattern.sum(axis=1).argmin()
        clique, rest = pattern[first], np.arange(len(pattern)) != first
        work += float(clique.sum()) ** 5
        pattern = (pattern | np.outer(clique, clique))[np.ix_(rest, rest)]
    return (6 * work) ** (1 / 6)
