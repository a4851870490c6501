"""Solving a model with its specifications asked only of conditional means, and putting it back.

For one solve, the specifications' cones are switched off, and a block with the relaxation of
`methods/relaxation/` takes their place. It bounds the same levels. So the user's own Vars,
constraints and objective stay as they are, and no value is loaded.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.components.attach import attach_expansion
from pyomo_mjls.components.expressions import guess
from pyomo_mjls.components.flavours import flavour_of
from pyomo_mjls.methods.relaxation.means import Means, most_information
from pyomo_mjls.policies.capacity import check_size, count_cell_variables
from pyomo_mjls.policies.guides import Guide, fold_by_state
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.pyomo_internals import saved_block
from pyomo_mjls.solvers.plugins import solve_aside
from pyomo_mjls.support.interrupts import all_or_nothing
from pyomo_mjls.workflows.gap.subjects import Scenario, Subject


@dataclass(frozen=True, eq=False)
class Relaxation:
    """How to relax one policy: its scenarios, and the guide that folds their paths."""

    subject: Subject
    scenarios: list[Scenario]
    guide: Guide | None

    def means(self, scenario: Scenario, cells: int) -> Means:
        """Return unknown means for a scenario, with what its specifications ask of them."""
        assert self.guide is not None
        policies = self.subject.policy.design.policies
        system = policies.system.unchecked_copy(chain=scenario.chain)
        information = most_information(system, policies.information, cells)
        size = count_cell_variables(system, information)
        check_size("the bound", size, policies.max_size, information)
        folding = fold_by_state(scenario.chain, information, self.guide)
        magnitudes = Magnitudes(system, policies.uncertainty, guess)
        means = Means.unknown(system, folding, magnitudes, scenario.zeta)
        for block in scenario.specifications:
            block.relax(means)
        return means


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The result of one such solve.

    Attributes
    ----------
    bound : float
        No policy has a lower objective, which is negated if it is maximised. It is ∞ if none is
        feasible, and -∞ if the solve proved nothing.
    means : list of Means or None
        For each policy, the solution in its first scenario, if there is one.
    is_whole : bool
        Whether no paths merged, so that more cells would change nothing.
    message : str
        The solver's own.
    """

    bound: float
    means: list[Means | None]
    is_whole: bool
    message: str


def solve_relaxed(
    model: Any, relaxations: Sequence[Relaxation], cells: int, timelimit: float | None = None
) -> Relaxed:
    """Solve the relaxation with at most so many cells, and leave the model as it was."""
    flavour = flavour_of(model)
    specifications = [block for r in relaxations for block in r.subject.specifications]
    for block in specifications:
        block.refresh()  # this may change the levels, and so must come first
    means = [[r.means(scenario, cells) for scenario in r.scenarios] for r in relaxations]
    unknowns: dict[Means, list[Any]] = {}
    restore_model = saved_block(model)

    def restore() -> None:
        restore_model()
        for block in specifications:
            block.cones.activate()

    def solve() -> Any:
        holder = flavour.block()
        setattr(model, _unused_name(model), holder)
        for number, one in enumerate(one for own in means for one in own):
            setattr(holder, f"scenario_{number}", part := flavour.block())
            unknowns[one] = flavour.numbered_variables(part, "means", one.n_unknown)
            attach_expansion(part, one.program.finish(exact=False), unknowns[one])
        for block in specifications:
            block.cones.deactivate()
        solved = solve_aside(model, timelimit)
        restore()
        return solved

    found = all_or_nothing(solve, restore)
    is_whole = not any(one.folding.merges for one in unknowns)
    if found.status is not Status.OPTIMAL:
        bound = math.inf if found.status is Status.INFEASIBLE else -math.inf
        return Relaxed(bound, [None] * len(means), is_whole, found.message)
    # A variable that no row reads may take any value.
    solutions = [
        own[0].at(np.array([found.values.get(id(v), 0.0) for v in unknowns[own[0]]]))
        if own
        else None
        for own in means
    ]
    return Relaxed(found.lower_bound, solutions, is_whole, found.message)


def _unused_name(model: Any) -> str:
    name = "relaxation"
    while hasattr(model, name):
        name += "_"
    return name
