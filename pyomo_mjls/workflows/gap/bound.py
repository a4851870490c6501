"""`optimality_gap`: how much better than a solved model's design any policy could be."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import value

from pyomo_mjls.solvers.reading.translation import translate
from pyomo_mjls.solvers.tolerances import SPECIFICATION
from pyomo_mjls.workflows.gap.relaxed import (
    Relaxed,
    solve_as_stated,
    solve_by_moments,
    solve_relaxed,
)
from pyomo_mjls.workflows.gap.report import Gap, Sides
from pyomo_mjls.workflows.gap.subjects import Subject, read_objective, read_subjects

logger = logging.getLogger(__name__)

_VARIABLES = 15_000
"""The bound gets as many cells as give about so many variables, which take a few seconds."""


def optimality_gap(model: Any) -> Gap:
    """Return a solved model's objective, with a bound that no causal policy can beat.

    The bound holds for affine policies and all others. It comes from solving the model with each
    specification asked only of conditional means and covariances. Under noise alone, with the state
    seen, it is the best that any policy attains. On an infinite horizon it covers the policies that
    keep the state's mean square bounded, or with a discount its discounted sum. Chance constraints
    are left out of it, as is the long run of a periodic chain, and the result names them. It takes
    a few seconds, and leaves the model as it was.

    A solve that is inaccurate or cut short gives no bound. With a sensor whose error depends on the
    modes, the bound takes the state as seen.

    Parameters
    ----------
    model
        A solved model, of ``pyomo.environ`` or ``pyomo.kernel``, with any policies.
    """
    subjects = read_subjects(model)
    objective = read_objective(model)
    _require_solution(model, subjects)
    sides = Sides(int(objective.sense), int(objective.sense) * float(value(objective)))
    for subject in subjects:
        subject.learn_from_design()

    rows = []
    for cells, solve in _rounds(model, subjects):
        started = time.monotonic()
        relaxed = solve()
        sides.proved = max(sides.proved, relaxed.bound)
        rows.append(sides.row(cells, time.monotonic() - started))
        if relaxed.is_whole:
            break
        for subject, means in zip(subjects, relaxed.means, strict=True):
            if not subject.cells:  # a design with cells is the better guide
                subject.means = means
    if sides.bound == -math.inf:
        logger.warning("optimality_gap found no bound. Its solve ended so: %s", relaxed.message)
    return sides.gap(rows, [name for subject in subjects for name in subject.left_out], None)


def _rounds(model: Any, subjects: Sequence[Subject]) -> Iterator[tuple[int, Callable[[], Relaxed]]]:
    """Yield the cells and the solve of each round, until one leaves nothing to gain.

    They are the model itself if that will do, the covariances, and then ever finer means.
    """
    if all(subject.is_best_of_all for subject in subjects):
        yield 1, partial(solve_as_stated, model, subjects)
    if any(subject.wants_covariances for subject in subjects):
        yield 1, partial(solve_by_moments, model, subjects)
    most = max(max(_affordable_cells(subject), subject.cells or 1) for subject in subjects)
    for cells in dict.fromkeys([math.ceil(most / 4), math.ceil(most / 2), most]):
        yield cells, partial(solve_relaxed, model, subjects, cells)


def _affordable_cells(subject: Subject) -> int:
    """Return the number of cells that gives a policy's means about `_VARIABLES` variables."""
    if subject.foldable is None:
        return 1
    system = subject.policy.system
    for_each = system.layout.horizon * system.chain.n_modes * (system.n_x + system.n_u)
    return int(_VARIABLES / for_each / max(len(subject.scenarios), 1))


def _require_solution(model: Any, subjects: Sequence[Subject]) -> None:
    """Raise unless the model's values meet its specifications and its linear constraints."""
    shared: dict[Any, Any] = {}
    broken = [
        block.name
        for subject in subjects
        for block in subject.specifications
        if any(f.excess(f.attained) > SPECIFICATION for f in block.worst_found(shared))
    ]
    translation = translate(model, deferred=False)
    problem = translation.reduction.full
    x = np.array([variable.value for variable in translation.variables], float)
    values = problem.values(x)
    violations = np.where(problem.is_equality, abs(values), -values)
    is_own = ~problem.prescaled & (np.arange(len(values)) < problem.cones.linear)
    # A row's terms may all be round-off, so the largest row sets a floor.
    terms = problem.row_terms(np.nan_to_num(x))
    allowed = SPECIFICATION * (terms + SPECIFICATION * np.median(terms[is_own]))
    if broken or (violations > allowed)[is_own].any():
        raise ValueError(
            f"model must hold a solution, but its values break {(broken or ['a constraint'])[0]}. "
            "Solve it again, as it may have changed since."
        )
