"""Stating conic constraints as the variables and constraints of a Pyomo block.

The layers below know no Pyomo. They describe a constraint as a `Membership`, M x + b ∈ K, with a
sparse M and a cone K. An `Expansion` is all the memberships of one specification. Its columns x are
gains of the policy, then symbols (Pyomo Vars or expressions, such as those in the user's data),
then auxiliary variables.

Linear memberships become rows that keep M as a matrix. Pyomo's cones take only Vars as members, so
any other membership becomes M x + b - s = 0 and s ∈ K, with new linking variables s. The package's
own solvers substitute s away again. Everything here serves both *flavours* of Pyomo, environ and
kernel: ``flavour_of(block)`` makes the components that suit a block.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, Membership, matrix_order
from pyomo_mjls.components.expressions import require_linear
from pyomo_mjls.components.flavours import flavour_of
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.solvers.reading.sparse_rows import LinearRows
from pyomo_mjls.support.interrupts import paused_collection
from pyomo_mjls.support.linalg import Array


def attach_expansion(
    block: Any, expansion: Expansion, gains: Sequence[Any], *, prescaled: bool = True
) -> None:
    """Make an empty block state an expansion, whose memberships go in its sub-block ``rows``.

    `gains` holds a Var for each number that ``expansion.gains`` may list. `prescaled` is as for
    `attach`.
    """
    flavour = flavour_of(block)
    columns = list(expansion.symbols)
    require_linear("x0, drift or a signal", np.fromiter(columns, object), flavour)
    # The cones' coefficients are plain numbers. So an expression enters through a Var that an
    # ordinary constraint equates to it, and its Params are read afresh at each solve.
    if expressions := [i for i, symbol in enumerate(columns) if not symbol.is_variable_type()]:
        block.known = known = flavour.variables(expressions)
        block.definition = flavour.constraints({i: known[i] - columns[i] == 0 for i in expressions})
        for i in expressions:
            columns[i] = known[i]
    block.rows = flavour.block()
    variables = [gains[number] for number in expansion.gains.tolist()] + columns
    attach(block.rows, variables, expansion.n_auxiliary, expansion.memberships, prescaled=prescaled)


def attach(
    block: Any,
    variables: Sequence[Any],
    n_auxiliary: int,
    memberships: Sequence[Membership],
    *,
    prescaled: bool = True,
) -> None:
    """Make a block state the memberships.

    The block gains those of the following that it needs: the Vars ``auxiliary``, the rows
    ``equalities`` and ``inequalities``, and for each other cone a sub-block ``cone_0``, ``cone_1``
    and so on. Pyomo's cones take only Vars, so a sub-block holds the Vars ``link``, the rows
    ``definition`` that tie them to the affine map, and the ``cone`` on them.

    Parameters
    ----------
    block
        An empty, constructed block of either flavour.
    variables
        The variables of the first columns. Those that no row uses are ignored.
    n_auxiliary
        The number of further columns, for which free variables are made.
    memberships
        The constraints, each over all those columns.
    prescaled
        Whether the entries of the memberships are of order one at the solution. The solvers then
        take the scale of every variable from them.
    """
    flavour = flavour_of(block)
    for membership in memberships:
        _require_well_formed(block, membership, len(variables) + n_auxiliary)
    with paused_collection():  # the collector would scan the many new objects again and again
        columns = list(variables)
        if n_auxiliary:
            columns += flavour.numbered_variables(block, "auxiliary", n_auxiliary)

        for name, kind in (("equalities", Cone.ZERO), ("inequalities", Cone.NONNEGATIVE)):
            if parts := [part for part in memberships if part.cone is kind and len(part.offset)]:
                matrix, used = _without_empty_columns([part.matrix for part in parts], columns)
                offset = np.concatenate([part.offset for part in parts], dtype=float)
                rows = LinearRows(
                    matrix, used, offset, equality=kind is Cone.ZERO, prescaled=prescaled
                )
                setattr(block, name, flavour.rows(rows))

        # `flavour.cones` has Pyomo's class for each cone that is not linear.
        conic = [part for part in memberships if part.cone in flavour.cones and len(part.offset)]
        for number, membership in enumerate(conic):
            # With two cones on one block, Pyomo's MOSEK interface puts the dual of the first on
            # the second. So each cone has a block to itself.
            holder = flavour.block()
            setattr(block, f"cone_{number}", holder)
            links = flavour.numbered_variables(holder, "link", len(membership.offset))
            holder.definition = flavour.rows(_linking_rows(membership, columns, links, prescaled))
            holder.cone = flavour.cones[membership.cone](links)


def define(block: Any, targets: list[Any], matrix: sparse.csr_array, offset: Array) -> list[Any]:
    """Make a block state ``targets = matrix @ source + offset``, and return the new ``source``.

    `targets` are existing Vars, and ``source`` is a list of new ones. The package's own solvers
    substitute the targets away.
    """
    flavour = flavour_of(block)
    sources = flavour.numbered_variables(block, "source", matrix.shape[1])
    rows = _linking_rows(Membership(Cone.ZERO, matrix, offset), sources, targets, prescaled=False)
    block.definition = flavour.rows(rows)
    return sources


def _require_well_formed(block: Any, membership: Membership, n_columns: int) -> None:
    """Raise unless a membership has finite data, and a shape that fits its cone and the columns."""
    size = len(membership.offset)
    kind = membership.cone
    order = matrix_order(size)
    subject = f"'{block.name}': a {kind.value} cone"
    if membership.matrix.shape != (size, n_columns):
        raise ValueError(
            f"{subject} has a matrix of shape {membership.matrix.shape}; "
            f"expected {(size, n_columns)}."
        )
    if (kind is Cone.ROTATED and size == 1) or (
        kind is Cone.SEMIDEFINITE and size != order * (order + 1) // 2
    ):
        raise ValueError(f"{subject} cannot have {size} entries.")
    if not (np.isfinite(membership.matrix.data).all() and np.isfinite(membership.offset).all()):
        raise ValueError(
            f"{subject} has coefficients that are infinite or NaN. Check the data for such "
            "values, and for numbers so large that they overflow."
        )


def _without_empty_columns(
    matrices: list[sparse.csr_array], columns: list[Any], links: Sequence[Any] = ()
) -> tuple[sparse.csr_array, tuple[Any, ...]]:
    """Stack the matrices into a new one without empty columns. Return it and its variables.

    If there are `links`, one for each row, their columns follow, and hold -I.
    """
    stacked = matrices[0] if len(matrices) == 1 else sparse.vstack(matrices, format="csr")
    matrix = sparse.csr_array(stacked, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    # Slicing would pass over all the model's columns for each cone, in time quadratic in N.
    used, positions = np.unique(matrix.indices, return_inverse=True)
    # Each row's link is its last entry. SciPy's hstack would take longer than all the rest.
    ends = matrix.indptr[1 : 1 + len(links)]
    values = np.insert(matrix.data, ends, -1.0)
    positions = np.insert(positions, ends, len(used) + np.arange(len(links)))
    starts = matrix.indptr + np.arange(len(matrix.indptr)).clip(max=len(links))
    index = matrix.indices.dtype
    compact = sparse.csr_array(
        (values, positions.astype(index), starts.astype(index)),
        shape=(matrix.shape[0], len(used) + len(links)),
    )
    return compact, (*(columns[column] for column in used.tolist()), *links)


def _linking_rows(
    membership: Membership, columns: list[Any], links: list[Any], prescaled: bool
) -> LinearRows:
    """Return the rows M x + b - s = 0, for the Vars x = `columns` and s = `links`."""
    matrix, used = _without_empty_columns([membership.matrix], columns, links)
    return LinearRows(
        matrix,
        used,
        np.array(membership.offset, dtype=float),
        equality=True,
        linking=True,
        prescaled=prescaled,
    )
