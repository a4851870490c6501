"""Solving a model with its specifications asked only of conditional moments, and putting it back.

For one solve, the specifications' cones are switched off, and a block with the relaxation of
`methods/relaxation/` takes their place. It bounds the same levels. So the user's own Vars,
constraints and objective stay as they are, and no value is loaded.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import minimize

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.components.attach import attach_expansion
from pyomo_mjls.components.expressions import guess
from pyomo_mjls.components.flavours import flavour_of
from pyomo_mjls.methods.cells.nominal import needs_presolve
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.relaxation.moments import any_means, any_moments, most_information
from pyomo_mjls.policies.capacity import check_size, count_cell_variables
from pyomo_mjls.policies.guides import fold_by_state
from pyomo_mjls.problem import System
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.pyomo_internals import saved_block
from pyomo_mjls.scenario_tree.moments import fold_by_mode
from pyomo_mjls.solvers.blocks import SolverNotes
from pyomo_mjls.solvers.plugins import AutomaticSolver, solve_aside
from pyomo_mjls.solvers.results import make_results
from pyomo_mjls.support.interrupts import all_or_nothing
from pyomo_mjls.workflows.gap.subjects import Scenario, Subject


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
        Whether more cells would change nothing, as when no paths merged.
    message : str
        The solver's own.
    """

    bound: float
    means: list[Means | None]
    is_whole: bool
    message: str


def solve_relaxed(
    model: Any, subjects: Sequence[Subject], cells: int, timelimit: float | None = None
) -> Relaxed:
    """Solve for the means on at most so many cells, and leave the model as it was."""
    return _solve_for(model, subjects, partial(_means, cells=cells), timelimit)


def solve_by_moments(
    model: Any, subjects: Sequence[Subject], timelimit: float | None = None
) -> Relaxed:
    """Solve for the means and covariances on the latest mode, and leave the model as it was."""
    relaxed = _solve_for(model, subjects, _moments, timelimit)
    is_whole = relaxed.is_whole or all(subject.needs_only_moments for subject in subjects)
    return replace(relaxed, is_whole=is_whole and relaxed.bound > -math.inf)


def solve_as_stated(model: Any, subjects: Sequence[Subject]) -> Relaxed:
    """Solve a model whose policies are the best of all, so that the solver's bound covers any."""
    results = AutomaticSolver().solve(model, load_solutions=False)
    problem = results.problem
    bound = problem.lower_bound if problem.sense == minimize else -problem.upper_bound
    is_whole = results.solver.outcome == Status.OPTIMAL.value
    return Relaxed(bound, [None] * len(subjects), is_whole, results.solver.message)


def _solve_for(
    model: Any,
    subjects: Sequence[Subject],
    unknown: Callable[[Subject, Scenario], Means],
    timelimit: float | None,
) -> Relaxed:
    """Solve with each scenario's specifications asked of its `unknown` moments."""
    specifications = [block for subject in subjects for block in subject.specifications]
    for block in specifications:
        block.refresh()  # this may change the levels, and so must come first
    means = [[unknown(s, scenario) for scenario in s.scenarios] for s in subjects]
    for subject, own in zip(subjects, means, strict=True):
        for scenario, one in zip(subject.scenarios, own, strict=True):
            for block in scenario.specifications:
                block.relax(one)
    restore_model = saved_block(model)

    def restore() -> None:
        restore_model()
        for block in specifications:
            block.cones.activate()

    def solve() -> Relaxed:
        for block in specifications:
            block.cones.deactivate()
        relaxed = _solve_with(model, means, timelimit)
        restore()
        return relaxed

    return all_or_nothing(solve, restore)


def _means(subject: Subject, scenario: Scenario, cells: int) -> Means:
    """Return unknown means for a scenario. A policy that can have no cells gets a single one."""
    system, information, magnitudes = _setting(subject, scenario)
    if (policies := subject.foldable) is None:
        folding = fold_by_mode(scenario.chain, information)
    else:
        information = replace(information, cells=cells)
        size = count_cell_variables(system, information)
        check_size("the bound", size, policies.max_size, information)
        folding = fold_by_state(scenario.chain, information, subject.guide())
    return any_means(system, folding, magnitudes, scenario.zeta)


def _moments(subject: Subject, scenario: Scenario) -> Means:
    """Return unknown means for a scenario, with their covariances if those count."""
    if not subject.wants_covariances:
        return _means(subject, scenario, cells=1)
    return any_moments(*_setting(subject, scenario), scenario.zeta)


def _setting(subject: Subject, scenario: Scenario) -> tuple[System, Information, Magnitudes]:
    """Return a scenario's system, what any policy may know in it, and its rough sizes."""
    policies = subject.policy.design.policies
    system = policies.system.unchecked_copy(chain=scenario.chain)
    magnitudes = Magnitudes(system, policies.uncertainty, guess)
    return system, most_information(system, policies.information), magnitudes


def _solve_with(model: Any, means: list[list[Means]], timelimit: float | None) -> Relaxed:
    """Add the cones of each policy's means to a model, and solve it."""
    flavour = flavour_of(model)
    holder = flavour.block()
    setattr(model, _unused_name(model), holder)
    parts = {one: flavour.block() for own in means for one in own}
    unknowns = {}
    for number, (one, part) in enumerate(parts.items()):
        setattr(holder, f"scenario_{number}", part)
        unknowns[one] = flavour.numbered_variables(part, "means", one.program.n_gains)
        attach_expansion(part, one.program.finish(exact=False), unknowns[one])
    is_simple = any(needs_presolve(one.system) for one in parts)
    is_chain = any(one.covariances for one in parts)
    notes = SolverNotes(definitions=(holder,), needs_presolve=is_simple, is_chain=is_chain)
    translation, outcome = solve_aside(model, timelimit, notes)

    results = make_results(model, translation, outcome)
    is_whole = not any(one.folding.merges for one in parts)
    if outcome.status is not Status.OPTIMAL or outcome.point is None:
        bound = math.inf if outcome.status is Status.INFEASIBLE else -math.inf
        return Relaxed(bound, [None] * len(means), is_whole, results.solver.message)
    values = {id(variable): value for variable, value in translation.values(outcome.point.x)}

    def solved(one: Means) -> Means:
        """Return the means in numbers. A variable that no row reads counts as zero."""
        return one.at(np.array([values.get(id(v), 0.0) for v in unknowns[one]]))

    bound = results.problem.lower_bound if translation.sense > 0 else -results.problem.upper_bound
    solutions = [solved(own[0]) if own else None for own in means]
    return Relaxed(bound, solutions, is_whole, results.solver.message)


def _unused_name(model: Any) -> str:
    name = "relaxation"
    while hasattr(model, name):
        name += "_"
    return name
