"""Finding out which specifications make a model infeasible, by elastic programming.

In a copy of the model, each bound b_k is relaxed to b_k ± size_k · m_k. The *move* m_k ≥ 0 is a
slack, and size_k is a rough size of the bounded quantity, which makes the moves comparable.

1. Minimising Σ m_k gives the least moves *together*. The multipliers of that problem are a
   certificate that the model is infeasible, and the bounds that it weighs are those in conflict.
2. An *elastic filter* starts from their specifications, and proves that no others are needed.
3. A specification can end the conflict *alone* only if it is among those. Each is tried, with all
   other moves fixed at zero.

So the number of solves follows the size of the conflict, and not that of the model.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_mjls.components.flavours import flavour_of
from pyomo_mjls.components.specification import SpecificationPart
from pyomo_mjls.problem.signals.describing import EntryLabel
from pyomo_mjls.solvers.blocks import active_blocks, distinct_hints
from pyomo_mjls.solvers.plugins import ConicSolver
from pyomo_mjls.support.table import Table
from pyomo_mjls.support.warnings import warn
from pyomo_mjls.workflows.naming import summarise_entries
from pyomo_mjls.workflows.solving import SolverCall, find_solver

_Key = tuple[int, int]
"""A bound: the number of its specification, and its position among that one's slacks."""

_Moves = dict[_Key, float]

_NEGLIGIBLE_MOVE = 1e-5
"""A move of at most this · min(the largest move, 1) may be the solver's error, and counts as 0."""

_NEGLIGIBLE_MULTIPLIER = 1e-3
"""A bound's multiplier lies between 0 and 1. One below this may be the solver's error."""

_TIME_FACTOR = 3
"""Each later solve may take this many times as long as the first."""

_LEAST_SECONDS = 20.0
"""It gets at least this long, since the time of a quick first solve says little."""


@dataclass(frozen=True, eq=False)
class Conflict:
    """A bound that takes part in making a model infeasible.

    A move is an amount to add to the bound, or to the diagonal of a matrix. The moves lead to the
    very edge of what is feasible, so relax the bound a little further.

    Attributes
    ----------
    component
        The specification.
    label : str
        Which of its bounds, if it has several.
    together : float
        Its move if all bounds give way, so that the sum of their relative moves is least. It is in
        the bound's own units, and may be zero.
    alone : float or None
        Its move if only this specification gives way. None if that was not found to be enough.
    entry
        The ``name`` and the ``time`` of the signal's entry, which print as "charge, t = 7".
    """

    component: Any
    label: str
    together: float
    alone: float | None
    entry: EntryLabel | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Conflicts(Sequence[Conflict]):
    """The bounds that conflict, of which a feasible model has none.

    Printing gives a row for each side of each specification, with the largest of its moves.
    """

    conflicts: tuple[Conflict, ...]

    def __getitem__(self, index: Any) -> Any:
        return self.conflicts[index]

    def __len__(self) -> int:
        return len(self.conflicts)

    def __repr__(self) -> str:
        groups: dict[tuple[int, str], list[Conflict]] = {}
        for conflict in self:
            side = conflict.label.rpartition("[")[0]  # "upper" of "upper[3]", with any mode
            groups.setdefault((id(conflict.component), side), []).append(conflict)
        rows = [_table_row(side, group) for (_, side), group in groups.items()]
        columns = "specification", "entries", "move together", "move alone", "expansion"
        if not rows:
            return "No conflict: the model is feasible."
        rows.sort(key=lambda row: row[3] is None)  # first those that suffice alone
        return (
            f"{Table(columns, rows)!r}\nMake all the moves together, or one specification's alone."
        )


def _table_row(side: str, conflicts: list[Conflict]) -> tuple[Any, ...]:
    """Sum up one side of one specification by the largest of its moves."""
    first = conflicts[0]
    return (
        f"{first.component.name} {first.label if len(conflicts) == 1 else side}".rstrip(),
        summarise_entries(conflict.entry for conflict in conflicts) or None,
        max((conflict.together for conflict in conflicts), key=abs),
        max((c.alone for c in conflicts if c.alone is not None), key=abs, default=None),
        "exact" if first.component.exact else "sufficient",
    )


def find_conflicts(model: Any, solver: Any = "mjls") -> Conflicts:
    """Name the specifications that conflict, and say how far each bound must move.

    The work is done on a copy of the model, in two solves and about one more for each specification
    in conflict. Each later solve gets three times as long as the first, and at least 20 seconds.
    The model's other constraints never give way, nor do specifications in a Disjunct. Where a
    specification's expansion into cones is only sufficient, and not exact, the conflict may be the
    expansion's and not the specification's.

    Parameters
    ----------
    model
        A model from ``pyomo.environ`` or ``pyomo.kernel``.
    solver : str or solver

    Raises
    ------
    ValueError
        If no move of the bounds makes the model feasible.
    RuntimeError
        If the first solve ends in any other way without an optimum.
    """
    originals = _specifications(model)
    elastic = _ElasticModel(copy.deepcopy(model), solver)
    started = time.monotonic()
    together = elastic.least_moves(range(len(originals)))
    # A move that is barely enough, or barely not, can keep a solver busy for long.
    elastic.timelimit = max(_TIME_FACTOR * (time.monotonic() - started), _LEAST_SECONDS)
    if together is None:
        hints = distinct_hints(block.solver_notes().hint for block in originals)
        elsewhere = "Look for the conflict among the model's other constraints and its fixed Vars."
        raise (ValueError if elastic.is_infeasible else RuntimeError)(
            f"Even with every bound free to move, the solve ended as {elastic.status}. "
            f"{' '.join([*hints, elsewhere])}"
        )
    binding = elastic.binding_bounds()
    # The moves are in guessed sizes, so small ones do not show that the model is feasible.
    is_small = max(together.values(), default=0.0) <= _NEGLIGIBLE_MOVE
    if is_small and not elastic.is_infeasible_with([]):
        if elastic.status != "optimal":
            warn(
                "find_conflicts found no bound that must move, but could not confirm that the "
                f"model is feasible: that solve ended as {elastic.status}. Loosen a bound."
            )
        return Conflicts(())

    negligible = _negligible(together)
    suspects = _infeasible_subset(elastic, binding | _moved(together))
    _try_each_alone(elastic, suspects)
    conflicts = []
    for number in suspects:
        alone = elastic.alone.get(number)
        slacks = elastic.slacks[number]
        described = originals[number].describe([slack.key for slack in slacks])
        for position, (slack, (label, entry)) in enumerate(zip(slacks, described, strict=True)):
            key = number, position
            is_moved = max(together[key], alone[key] if alone else 0.0) > negligible
            if is_moved or key in binding:
                unit = slack.sign * slack.size  # from a relative move to the user's units
                joint = unit * (together[key] if together[key] > negligible else 0.0)
                single = unit * alone[key] if alone else None
                conflicts.append(Conflict(originals[number], label, joint, single, entry))
    return Conflicts(tuple(conflicts))


def _infeasible_subset(elastic: _ElasticModel, start: set[_Key]) -> list[int]:
    """Return specifications that cannot all be met, however far the others give way.

    This is the elastic filter: enforce those found so far, and add those that must then move. From
    a certificate it takes one solve. From the moves alone, as without duals, it may take one for
    each specification that it adds. If a solve settles nothing, all specifications are returned.
    """
    everything = set(range(len(elastic.slacks)))
    subset = {number for number, _ in start}
    while others := everything - subset:
        moves = elastic.least_moves(others)
        if elastic.is_infeasible:
            break
        involved = elastic.binding_bounds() | _moved(moves) if moves else set()
        subset |= (others & {number for number, _ in involved}) or others
    return sorted(subset)


def _try_each_alone(elastic: _ElasticModel, suspects: list[int]) -> None:
    """Put in ``elastic.alone`` each of the suspects that can end the conflict by itself.

    If there are several conflicts, few or none can. So this is group testing: if a whole group
    gives way in vain, that rules out each of its members, and the next group is twice as large.
    """
    pending = suspects
    size = 1
    while pending := [number for number in pending if number not in elastic.alone]:
        group = pending[:size]
        if elastic.is_infeasible_with(group):
            pending = pending[size:]
            size *= 2
        elif len(group) > 1:
            size = len(group) // 2
        else:
            pending = pending[1:]


def _negligible(moves: _Moves) -> float:
    """Return the size up to which one of these moves may be the solver's error."""
    return _NEGLIGIBLE_MOVE * min(max(moves.values(), default=0.0), 1.0)


def _moved(moves: _Moves) -> set[_Key]:
    """Return the bounds whose moves are not negligible."""
    negligible = _negligible(moves)
    return {key for key, move in moves.items() if move > negligible}


def _specifications(model: Any) -> list[SpecificationPart]:
    """Return the active specifications outside Disjuncts, in an order that a copy keeps."""
    return [block for block in active_blocks(model) if isinstance(block, SpecificationPart)]


class _ElasticModel:
    """A model that is changed in place to minimise the sum of its bounds' relative moves m_k.

    Attributes
    ----------
    slacks
        Those of each specification, by its number.
    alone
        The least moves of each specification that was found to end the conflict by itself.
    status, timelimit
        How the last solve ended, and the seconds that the next may take.
    """

    def __init__(self, model: Any, solver: Any) -> None:
        flavour = flavour_of(model)  # makes components for pyomo.environ or pyomo.kernel
        self.model = model
        self.solver = find_solver(solver) if isinstance(solver, str) else solver
        self.alone: dict[int, _Moves] = {}
        self.timelimit: float | None = None
        # `loosen` adds a slack Var, size_k · m_k, to each bound of a specification.
        self.slacks = [specification.loosen() for specification in _specifications(model)]
        self._by_key = {
            (number, position): slack
            for number, slacks in enumerate(self.slacks)
            for position, slack in enumerate(slacks)
        }
        moves = {key: slack.variable / slack.size for key, slack in self._by_key.items()}
        for objective in list(flavour.objectives(model)):
            objective.deactivate()
        model.mjls_floors = flavour.constraints({k: move >= 0 for k, move in moves.items()})
        model.mjls_moves = flavour.objective(expr=sum(moves.values()))
        # Only our own solvers are sure to have duals: a mixed-integer one fails if asked for them.
        if hasattr(model, "dual"):
            del model.dual
        if isinstance(self.solver, ConicSolver):
            model.dual = flavour.duals()

    @property
    def is_infeasible(self) -> bool:
        """Whether the last solve showed infeasibility. Σ m_k cannot be unbounded."""
        return self.status.startswith("infeasible")

    def least_moves(self, relaxed: Collection[int]) -> _Moves | None:
        """Return each m_k if only these specifications are relaxed, or None if not solved."""
        for (number, _), slack in self._by_key.items():
            slack.variable.value = 0.0
            slack.variable.fixed = number not in relaxed
        self.status = SolverCall(timelimit=self.timelimit).run(self.model, self.solver).status
        if self.status != "optimal":
            return None
        moves = {
            key: max(slack.variable.value / slack.size, 0.0) for key, slack in self._by_key.items()
        }
        # If only one specification has moved at all, the others need not have been relaxed.
        movers = {number for (number, _), move in moves.items() if move} or set(relaxed)
        if len(movers) == 1:
            (mover,) = movers
            self.alone[mover] = {key: move for key, move in moves.items() if key[0] == mover}
        return moves

    def is_infeasible_with(self, relaxed: Collection[int]) -> bool:
        """Say whether the model is shown to be infeasible if only these specifications give way."""
        self.least_moves(set(relaxed))
        return self.is_infeasible

    def binding_bounds(self) -> set[_Key]:
        """Return the bounds with a positive multiplier at the last solve, or none without duals.

        Relaxing one of them for free would lower Σ m_k, even if its own move is zero. Each m_k
        costs 1, so by stationarity its bound has the multiplier 1 - (the dual of m_k ≥ 0).
        """
        duals = getattr(self.model, "dual", ())
        return {
            key
            for key, floor in self.model.mjls_floors.items()
            if floor in duals and 1 - duals[floor] > _NEGLIGIBLE_MULTIPLIER
        }
