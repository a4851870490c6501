"""Turning a Pyomo model into the standard form, and a solution back into the model's terms.

The standard form is: minimise ½‖F x‖² + c'x + constant subject to A x + b ∈ cones. `translate`
first builds the full problem, with a column for each Var that is used and rows for each constraint
and each Var's bounds. `reduce_problem` then substitutes fixed and linking variables away, which
gives the problem to solve.

A cone in Pyomo is a constraint from ``pyomo.kernel.conic``, whose members must be plain variables.
So M x + m ∈ cone is stated as s ∈ cone and M x - s + m = 0. The s are the *linking variables*.

The solver plugins and the file writers start here. Nothing is cached: each solve reads the model
again, at the present values of its Params and fixed Vars.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import value
from scipy import sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.backends.standard_form import Cones, ConicProblem, Indices, Mask, Point, Vector
from pyomo_mjls.pyomo_internals import restricted_positions
from pyomo_mjls.solvers.blocks import Hint, SolverNotes
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.reading.constraints import (
    LinearCollector,
    abbreviated,
    read_bounds,
    read_constraints,
    read_expression,
    variables_in,
)
from pyomo_mjls.solvers.reading.quadratics import Quadratic, complete_squares
from pyomo_mjls.solvers.reading.reduction import Reduction, reduce_problem
from pyomo_mjls.solvers.reading.row_groups import RowGroup, SparseGroup, StandInGroup
from pyomo_mjls.solvers.reading.traversal import Contents, active_contents, at_trial_values
from pyomo_mjls.solvers.reading.unread import admissible_value, needs_value

_CONE_ORDER = {kind: rank for rank, kind in enumerate(Cone)}
"""The place of each kind of cone in the order of the standard form's rows."""


@dataclass(frozen=True, eq=False)
class Translation:
    """A model as a conic problem, with the way back.

    Attributes
    ----------
    reduction
        The full problem, the problem to solve, and the map between their variables.
    variables
        The model's variable for each column of the full problem.
    is_loaded
        Which of those variables the user has not fixed, so that a solution sets their values.
    groups
        The rows of the full problem, in order.
    bounds
        The groups that hold the variables' bounds.
    objective
        The active Pyomo objective, or None.
    sense
        1 if the model minimises. -1 if it maximises, and the problem has the negated objective.
    integers
        The columns of the problem to solve whose variables are integer.
    caveats, hints
        Reasons why no result for this problem would hold for the model, and what to try if it is
        infeasible.
    has_chain, needs_presolve
        Whether the model has a long sequence of cones, each tied to the next as in a recursion over
        time. That affects the choice of solver, and has nothing to do with the Markov chain.
    """

    reduction: Reduction
    variables: list[Any]
    is_loaded: Mask
    groups: list[RowGroup]
    bounds: list[RowGroup]
    objective: Any | None
    sense: int
    integers: Indices
    caveats: list[str]
    hints: list[Hint]
    has_chain: bool
    needs_presolve: bool

    @property
    def problem(self) -> ConicProblem:
        """The problem to solve."""
        return self.reduction.problem

    def columns(self) -> dict[int, int]:
        """Return the column of the full problem for the ``id`` of each of the model's variables."""
        return {id(variable): column for column, variable in enumerate(self.variables)}

    def free_variables(self, columns: Indices | slice = slice(None)) -> list[Any]:
        """Return the model's variable for each column of the problem to solve, or for some."""
        return [self.variables[column] for column in self.reduction.free[columns]]

    def contradiction(self) -> Any | None:
        """Return a violated constraint that has no free variable, if there is one."""
        rows = np.flatnonzero(self.reduction.violated)
        return _source_of_row(self.groups, rows[0]) if len(rows) else None

    def values(self, x: Vector) -> Iterator[tuple[Any, float]]:
        """Pair each variable that is not fixed with its value, given x of the problem to solve."""
        pairs = zip(self.variables, self.reduction.primal(x).tolist(), strict=True)
        return itertools.compress(pairs, self.is_loaded.tolist())

    def objective_value(self, x: Vector) -> float:
        """Return the value of the model's objective."""
        if self.objective is None or not self.problem.F.nnz:
            return self.sense * self.problem.objective(x)
        # Squares lose digits when they are multiplied out, so the user's expression is evaluated.
        return at_trial_values(self.values(x), lambda: float(value(self.objective)))

    def multipliers(self, point: Point, *, of_bounds: bool = False) -> list[tuple[Any, Any]]:
        """Pair constraints with their duals, or bounded variables with their reduced costs.

        Both are the rate at which the optimum changes with the bound.
        """
        full = self.reduction.full
        y = self.sense * self.reduction.dual(point)
        values = full.values(self.reduction.primal(point.x))
        found: dict[int, tuple[Any, Any]] = {}
        for group, rows in _with_row_slices(self.groups):
            if (group in self.bounds) == of_bounds:
                for component, dual in group.duals(y[rows], values[rows]):
                    # A range is two rows, of which one at most is binding.
                    other = found.get(id(component))
                    found[id(component)] = component, dual if other is None else dual + other[1]
        return list(found.values())


def translate(
    model: Any, notes: SolverNotes | None = None, *, deferred: bool = True
) -> Translation:
    """Read the active part of a model, at the present values of its Params and fixed Vars.

    `notes` describe rows that the caller has added, as a block's own notes would. Unless
    `deferred`, the cones that blocks build only on demand are left out.
    """
    contents = active_contents(model, deferred=deferred)
    contents.add_notes(model, notes or SolverNotes())
    return translate_contents(contents)


def translate_contents(contents: Contents, stand_ins: Sequence[StandInGroup] = ()) -> Translation:
    """Read what was collected of a model, with some rows that stand in for cones left out."""
    objective, sense, cost, F = _read_objective(list(contents.objectives.values()))
    groups = [*read_constraints(contents.constraints.values()), *stand_ins]
    variables, (cost_columns, *group_columns) = _number_variables([cost, *groups])
    columns = dict(zip(groups, group_columns, strict=True))

    unread = _unread_variables(contents, variables)
    variables += unread
    fixed_values, is_integer, bounds, position = _read_variables(variables)
    is_loaded = np.isnan(fixed_values)
    # Any allowed value of an unread variable is optimal, so the problem treats it as fixed at one,
    # which is loaded with the solution. Its bounds become constant rows, and so are still checked.
    fixed_values[len(variables) - len(unread) :] = [admissible_value(v) for v in unread]
    for group in bounds:
        columns[group] = np.array([position[id(v)] for v in group.variables], dtype=np.intp)
    groups = sorted(groups + bounds, key=lambda group: _CONE_ORDER[group.membership.cone])

    n_columns = len(variables)
    c = np.zeros(n_columns)
    c[cost_columns] = cost.linear
    link_rows, link_columns = _linking_equalities(groups, columns)
    full = ConicProblem(
        A=_stack([(group.membership.matrix, columns[group]) for group in groups], n_columns),
        b=np.concatenate([group.membership.offset for group in groups]),
        cones=Cones.of([group.membership for group in groups]),
        c=c,
        F=_stack([(F, cost_columns)], n_columns),
        constant=float(cost.constant),
        prescaled=_prescaled_rows(groups, columns, n_columns, contents),
    )
    _require_finite(full, groups)
    reduction = reduce_problem(
        full, fixed_values, link_rows, link_columns, is_integer, partial(_reads_fixed, groups)
    )
    return Translation(
        reduction,
        variables,
        is_loaded,
        groups,
        bounds,
        objective,
        sense,
        integers=np.flatnonzero(is_integer[reduction.free]),
        caveats=contents.caveats,
        hints=contents.hints,
        has_chain=contents.has_chain,
        needs_presolve=contents.needs_presolve,
    )


def _read_objective(objectives: list[Any]) -> tuple[Any, int, Quadratic, sparse.csr_array]:
    """Return the Pyomo objective or None, its sense ±1, the cost to minimise, and F.

    The cost is sense · objective = x'Q x + linear'x + constant, and ½ F'F = Q.
    """
    if len(objectives) > 1:
        names = ", ".join(f"'{objective.name}'" for objective in objectives[:5])
        raise UnsupportedModelError(
            f"The model has {len(objectives)} active objectives ({names}); expected one at most. "
            "Deactivate the others."
        )
    if not objectives:
        nothing = sparse.csr_array((0, 0))
        return None, 1, Quadratic([], nothing, np.zeros(0), 0.0), nothing
    (objective,) = objectives
    sense = 1 if objective.is_minimizing() else -1
    repn = read_expression(objective, objective.expr)
    if repn.nonlinear_expr is not None:
        raise UnsupportedModelError(
            f"'{objective.name}' has the non-linear term {abbreviated(repn.nonlinear_expr)}; "
            "expected a linear or convex quadratic objective. To minimise a norm, bound it by a "
            "new Var and minimise that."
        )
    cost = Quadratic.from_repn(repn, None, sense)
    if not cost.Q.nnz:
        return objective, sense, cost, cost.Q[:0]  # F has no rows
    squares = complete_squares(cost)
    if squares is None:
        raise UnsupportedModelError(
            f"'{objective.name}' is not convex: expected a convex quadratic to minimise or a "
            "concave one to maximise. Check its sense and its products of Vars."
        )
    return objective, sense, cost, math.sqrt(2) * squares.S


def _number_variables(users: Sequence[RowGroup | Quadratic]) -> tuple[list[Any], list[Indices]]:
    """Give each distinct variable a column, in the order of first use.

    Return the variable of each column, and for each of `users` the columns of its `variables`.
    """
    uses = list(itertools.chain.from_iterable(user.variables for user in users))
    identities = np.fromiter(map(id, uses), dtype=np.uintp, count=len(uses))
    _, first_use, inverse = np.unique(identities, return_index=True, return_inverse=True)
    is_first = np.zeros(len(uses), dtype=bool)
    is_first[first_use] = True
    # The column of a use is the number of distinct variables before its variable's first use.
    columns = (np.cumsum(is_first) - 1)[first_use][inverse]
    ends = np.cumsum([len(user.variables) for user in users])
    return list(itertools.compress(uses, is_first.tolist())), np.split(columns, ends[:-1])


def _unread_variables(contents: Contents, read: list[Any]) -> list[Any]:
    """Return the variables, not among `read`, that a block needs and that lack a valid value.

    An example is a gain that is in no constraint and not in the objective. The policy still needs a
    value for it to build the controller.
    """
    if not contents.variables:
        return []
    known = set(map(id, read))
    return [v for key, v in contents.variables.items() if key not in known and needs_value(v)]


def _read_variables(variables: list[Any]) -> tuple[Vector, Mask, list[RowGroup], dict[int, int]]:
    """Read what restricts each variable: being fixed, being integer, and its bounds.

    Returns
    -------
    fixed_values, is_integer
        An entry for each variable. The value is NaN if it is free.
    bounds
        The rows that state the bounds of the free variables.
    position
        The column of each variable in those rows, by its id.
    """
    fixed_values = np.full(len(variables), np.nan)
    is_integer = np.zeros(len(variables), dtype=bool)
    bounds = LinearCollector()
    position = {}
    for column in restricted_positions(variables):
        variable = variables[column]
        if variable.fixed:
            if variable.value is None or not math.isfinite(variable.value):
                raise UnsupportedModelError(
                    f"'{variable.name}' is fixed at {variable.value}; expected a finite number. "
                    "Give it a value or unfix it."
                )
            fixed_values[column] = variable.value
        elif variable.is_continuous() or variable.is_integer():
            is_integer[column] = variable.is_integer()
            # The bounds are read as the constraint lower ≤ 1 · variable + 0 ≤ upper.
            bounds.add(variable, [variable], [1.0], 0.0, read_bounds(variable))
            position[id(variable)] = column
        else:
            raise UnsupportedModelError(
                f"'{variable.name}' has a domain with gaps; expected an interval of reals or of "
                "integers. Choose among its values with binary Vars."
            )
    return fixed_values, is_integer, bounds.groups(), position


def _stack(parts: list[tuple[sparse.csr_array, Indices]], n_columns: int) -> sparse.csr_array:
    """Stack pairs (matrix, columns), with column j of each matrix moved to ``columns[j]``."""
    lengths = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix, _ in parts)])
    index = np.int32 if max(lengths.sum(), n_columns) < 2**31 else np.int64
    stacked = sparse.csr_array(
        (
            np.concatenate([matrix.data for matrix, _ in parts]),
            np.concatenate([columns[matrix.indices] for matrix, columns in parts], dtype=index),
            np.cumsum(lengths, dtype=index),
        ),
        shape=(len(lengths) - 1, n_columns),
    )
    stacked.sum_duplicates()  # a variable may have several columns in one part
    stacked.eliminate_zeros()
    return stacked


def _with_row_slices(groups: list[RowGroup]) -> Iterator[tuple[RowGroup, slice]]:
    """Pair each group with its rows in the full problem."""
    start = 0
    for group in groups:
        yield group, slice(start, start + len(group))
        start += len(group)


def _source_of_row(groups: list[RowGroup], row: int) -> Any:
    """Return the constraint, or the bounded variable, behind a row of the full problem."""
    group, rows = next((group, rows) for group, rows in _with_row_slices(groups) if row < rows.stop)
    return group.component(row - rows.start)


def _reads_fixed(groups: list[RowGroup], row: int) -> bool:
    """Say whether a linear row comes from a constraint that holds a fixed variable.

    Such a variable is read as a number, so the row itself does not show it. Its value may have been
    rounded, for which `reduce_problem` allows a wider tolerance if the row turns out constant.
    """
    body = getattr(_source_of_row(groups, row), "body", None)  # the bound of a variable has none
    return any(variable.fixed for variable in variables_in([body]))


def _linking_equalities(
    groups: list[RowGroup], columns: dict[RowGroup, Indices]
) -> tuple[Indices, Indices]:
    """Return the rows that define a linking variable, and the column that each defines."""
    found = [np.zeros((2, 0), dtype=np.intp)]
    for group, rows in _with_row_slices(groups):
        if isinstance(group, SparseGroup) and group.source.rows.linking:
            # The variables of M x - s + m = 0 are listed as (x, s), so s has the last columns. The
            # group may hold only some of these equalities: those with the given `numbers`.
            links = columns[group][-len(group.source.rows) :]
            found.append(np.array([np.arange(rows.start, rows.stop), links[group.numbers]]))
    link_rows, link_columns = np.hstack(found)
    return link_rows, link_columns


def _prescaled_rows(
    groups: list[RowGroup], columns: dict[RowGroup, Indices], n_columns: int, contents: Contents
) -> Mask:
    """Mark the rows that specifications generated, as opposed to the user's own constraints.

    These rows are *prescaled*: built so that their terms are of order one at the solution. They are
    the linear rows of the containers in `contents.expanded`, the cones on the linking variables
    that those rows define, and any rows that stand in for such.
    """
    expanded = {
        group
        for group in groups
        if isinstance(group, SparseGroup)
        and group.source.rows.prescaled
        and id(group.source) in contents.expanded
    }
    is_link = np.zeros(n_columns, dtype=bool)
    for group in expanded:
        if group.source.rows.linking:
            is_link[columns[group][-len(group.source.rows) :]] = True
    # A RowGroup of no subclass is a cone from pyomo.kernel.conic.
    flags = [
        group in expanded
        or isinstance(group, StandInGroup)
        or (type(group) is RowGroup and is_link[columns[group]].any())
        for group in groups
    ]
    return np.repeat(np.array(flags), [len(group) for group in groups])


def _require_finite(full: ConicProblem, groups: list[RowGroup]) -> None:
    """Refuse a model in which some offset is not finite, and name the first such row."""
    if len(rows := np.flatnonzero(~np.isfinite(full.b))):
        raise UnsupportedModelError(
            f"'{_source_of_row(groups, rows[0]).name}' has a bound that is NaN, or infinite on the "
            "wrong side. Give it a finite bound, or None."
        )
