"""Checking a solver's point by the model's specifications, recomputed from the gains alone.

Small residuals in the cones do not prove that a specification holds. So `ModelCheck` sets the
model's Vars to the point, and has each block recompute its inequalities, as `RecomputedInequality`.
Each has an *excess*: by how much its worst case passes its bound, relative to its own size. The
*certified* excess is an upper bound on that, and the *attained* one a lower bound. A *level* is the
Var that the cones keep beyond the worst case, and that the rest of the model bounds or minimises.
An excess of at most `SPECIFICATION` passes. The *prescaled* rows of the problem are those that the
specifications generated, and all others are the user's own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.standard_form import Vector
from pyomo_mjls.solvers.blocks import (
    ExpandedBlock,
    IncompleteModelError,
    RecomputedInequality,
    blocks_in_force,
    failure_of_check,
)
from pyomo_mjls.solvers.continuous import attempts
from pyomo_mjls.solvers.continuous.outcome import Check
from pyomo_mjls.solvers.reading.reduction import reduce_problem
from pyomo_mjls.solvers.reading.translation import Translation
from pyomo_mjls.solvers.reading.traversal import at_trial_values
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.solvers.tolerances import LARGEST_TRUSTED_TERMS, OWN_CONSTRAINT, SPECIFICATION


class EntryLimit(NamedTuple):
    """A bound on one entry of a signal, known by the column of its level in the full problem.

    The sign is 1 for an upper limit and -1 for a lower.
    """

    column: int
    sign: int


class ModelCheck(Check):
    """The check by a model's own blocks. The model keeps its values, whatever happens.

    Each x is a point of `translation.problem`, from which fixed Vars have been removed.
    """

    def __init__(self, model: Any, translation: Translation, settings: Settings) -> None:
        self._model = model
        self._translation = translation
        # `_with_levels` solves with the default solvers, and shares only the deadline.
        self._settings = Settings(deadline=settings.deadline)

    def failure(self, x: Vector) -> str | None:
        """Return a phrase on the inequality that fails worst at x, or None if all pass."""
        problem = self._translation.problem
        # Unless `thorough`, the cones' residuals stand in for any certificate that is expensive.
        # Residuals are relative to |A||x| + |b|, so they can hide a violation where that is large.
        trusts_cones = (problem.row_terms(x)[problem.prescaled] <= LARGEST_TRUSTED_TERMS).all()
        found = self._recomputed(x, thorough=not trusts_cones)
        worst = max(found, key=_known_excess, default=None)
        if worst is None or _known_excess(worst) <= SPECIFICATION:
            return None
        if _known_excess(worst) == np.inf:
            return f"{worst.label} could not be recomputed"
        return f"recomputed, {worst.label} passes its bound by {_known_excess(worst):.1e}"

    def certified(self, x: Vector) -> Vector | None:
        """Return a feasible point with the gains of x and with certified levels, or None."""
        found = self._recomputed(x, thorough=True)
        # An inequality that fails is mended by setting its levels, if it has certified ones.
        if not all(entry.levels or entry.certified <= SPECIFICATION for entry in found):
            return None
        # The user's constraints may keep a level from moving. So a second try leaves the levels of
        # those inequalities as they are that are violated by no more than the tolerance.
        others = [entry for entry in found if not 0 < entry.certified <= SPECIFICATION]
        for chosen in [found, others] if len(others) < len(found) else [found]:
            if (point := self._with_levels(x, chosen)) is not None:
                return point
        return None

    def limit_sizes(self, x: Vector) -> dict[EntryLimit, float]:
        """Return the size against which each limit on a signal is measured at x."""
        columns = self._translation.columns()
        return {
            EntryLimit(columns[id(entry.limit.variable)], entry.limit.sign): entry.size
            for entry in self._recomputed(x, thorough=False)
            if entry.limit and id(entry.limit.variable) in columns and 0 < entry.size < np.inf
        }

    def _recomputed(self, x: Vector, *, thorough: bool) -> list[RecomputedInequality]:
        """Recompute every inequality of the blocks in force, with the Vars set to x meanwhile."""
        shared: dict[Any, Any] = {}

        def recompute() -> list[RecomputedInequality]:
            blocks = [b for b in blocks_in_force(self._model) if isinstance(b, ExpandedBlock)]
            return [entry for b in blocks for entry in _recomputed_block(b, shared, thorough)]

        return at_trial_values(self._translation.values(x), recompute)

    def _with_levels(self, x: Vector, found: list[RecomputedInequality]) -> Vector | None:
        """Return x with these inequalities' levels at their certified values, if that is feasible.

        The integers, and all variables that the specifications read, are then fixed. The other
        variables are optimised again, over the user's own rows.
        """
        problem = self._translation.problem
        column_of = {id(v): column for column, v in enumerate(self._translation.free_variables())}
        x = x.copy()
        for entry in found:
            for level, value in entry.levels:
                if id(level) in column_of:
                    x[column_of[id(level)]] = value
                elif entry.certified > SPECIFICATION:
                    return None  # the level is fixed, and the worst case may lie beyond it
        fixed_values = np.full(len(x), np.nan)  # NaN leaves a variable free
        columns = np.union1d(problem.A[problem.prescaled].indices, self._translation.integers)
        fixed_values[columns] = x[columns]
        no_links = np.zeros(0, dtype=np.intp)
        own = problem.restricted(~problem.prescaled)[0]
        rest = reduce_problem(own, fixed_values, no_links, no_links)
        if rest.violated.any():
            return None
        outcome = attempts.solve(rest.problem, self._settings)
        if outcome.status is not Status.OPTIMAL or outcome.point is None:
            return None
        # `reduce_problem` has a wide tolerance for rows in which all variables are fixed. That must
        # not excuse a level beyond its bound, so the inequalities are tested again, strictly.
        x = rest.primal(outcome.point.x)
        holds = own.values(x) >= -OWN_CONSTRAINT * own.row_terms(x)
        return x if holds[own.is_inequality].all() else None


def _recomputed_block(
    block: Any, shared: dict[Any, Any], thorough: bool
) -> list[RecomputedInequality]:
    """Return a block's inequalities. A point at which they cannot be computed fails them."""
    try:
        with np.errstate(all="ignore"):  # what overflows is not finite, and so passes nothing
            return block.recompute(shared, thorough=thorough)
    except IncompleteModelError:
        raise
    except Exception as error:
        return [RecomputedInequality(f"{block.name} ({failure_of_check(error)})", np.nan, np.nan)]


def _known_excess(entry: RecomputedInequality) -> float:
    """Return the certified excess, or else the attained one. NaN counts as infinite.

    Where no certificate was affordable, the cones' residuals stand in for it.
    """
    excess = entry.certified if entry.certified < np.inf else entry.attained
    return np.inf if np.isnan(excess) else excess
