"""Putting cone memberships on a Pyomo block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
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
    """Make an empty block state an expansion, whose memberships go in its sub-block ``rows``."""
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
    variables = [*map(gains.__getitem__, expansion.gains.tolist()), *columns]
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
    and so on. Stock cones take only Vars, so a sub-block holds the Vars ``link``, the rows
    ``definition`` that tie them to the affine map, and the ``cone`` on them.

    Parameters
    ----------
    block
        An empty, constructed block of either flavour.
    variables
        The variables of the first columns. Those that no row uses are ignored.
    n_auxiliary
        The number of further columns, for which free variables are made.
    prescaled
        Whether the entries of the memberships are of order one at the solution. The solvers then
        take the scale of every variable from them.
    """
    flavour = flavour_of(block)
    for membership in memberships:
        _check(block, membership, len(variables) + n_auxiliary)
    with paused_collection():
        columns = list(variables)
        if n_auxiliary:
            columns += flavour.numbered_variables(block, "auxiliary", n_auxiliary)

        for name, kind in (("equalities", Cone.ZERO), ("inequalities", Cone.NONNEGATIVE)):
            if parts := [part for part in memberships if part.cone is kind and len(part.offset)]:
                matrix, used = _used_part([part.matrix for part in parts], columns)
                offset = np.concatenate([part.offset for part in parts], dtype=float)
                rows = LinearRows(
                    matrix, used, offset, equality=kind is Cone.ZERO, prescaled=prescaled
                )
                setattr(block, name, flavour.rows(rows))

        conic = [part for part in memberships if part.cone in flavour.cones and len(part.offset)]
        for number, membership in enumerate(conic):
            # With two cones on one block, Pyomo's MOSEK interface mixes up their duals.
            holder = flavour.block()
            setattr(block, f"cone_{number}", holder)
            links = flavour.numbered_variables(holder, "link", len(membership.offset))
            holder.definition = flavour.rows(
                replace(_definition(membership, columns, links), prescaled=prescaled)
            )
            holder.cone = flavour.cones[membership.cone](links)


def define(block: Any, targets: list[Any], matrix: sparse.csr_array, offset: Array) -> list[Any]:
    """Make a block state ``targets = matrix @ source + offset``, and return the new ``source``.

    The package's own solvers substitute the targets away.
    """
    flavour = flavour_of(block)
    sources = flavour.numbered_variables(block, "source", matrix.shape[1])
    rows = _definition(Membership(Cone.ZERO, matrix, offset), sources, targets)
    block.definition = flavour.rows(replace(rows, prescaled=False))
    return sources


def _check(block: Any, membership: Membership, n_columns: int) -> None:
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


def _used_part(
    matrices: list[sparse.csr_array], columns: list[Any]
) -> tuple[sparse.csr_array, tuple[Any, ...]]:
    """Stack the matrices into a new one without empty columns. Return it and its variables."""
    stacked = matrices[0] if len(matrices) == 1 else sparse.vstack(matrices, format="csr")
    matrix = sparse.csr_array(stacked, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    is_used = np.zeros(len(columns), dtype=bool)
    is_used[matrix.indices] = True
    used = np.flatnonzero(is_used)
    position = np.empty(len(columns), dtype=matrix.indices.dtype)
    position[used] = np.arange(len(used))
    compact = sparse.csr_array(
        (matrix.data, position[matrix.indices], matrix.indptr), shape=(matrix.shape[0], len(used))
    )
    return compact, tuple(map(columns.__getitem__, used.tolist()))


def _definition(membership: Membership, columns: list[Any], links: list[Any]) -> LinearRows:
    """Return the rows ``matrix @ x + offset - link = 0``."""
    matrix, used = _used_part([membership.matrix], columns)
    matrix = sparse.hstack([matrix, -sparse.eye_array(len(links), format="csr")], format="csr")
    offset = np.array(membership.offset, dtype=float)
    return LinearRows(matrix, (*used, *links), offset, equality=True, linking=True)
