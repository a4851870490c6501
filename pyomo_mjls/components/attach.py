"""Putting cone memberships on a Pyomo block."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, RangeSet, Var
from pyomo.core.base.var import VarData
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.block import block as kernel_block
from pyomo.core.kernel.variable import variable, variable_tuple
from scipy import sparse

from pyomo_mjls.components import cones
from pyomo_mjls.components.rows import KernelRows, Rows
from pyomo_mjls.conic.cones import Cone, Membership, matrix_order
from pyomo_mjls.solvers.sparse_rows import LinearRows


def attach(
    block: Any, variables: Sequence[Any], n_auxiliary: int, memberships: Sequence[Membership]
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
    memberships
        Scaled so that their entries are of order one at the solution. The solvers take the scale
        of every variable from this.
    """
    flavour = _KERNEL if isinstance(block, IBlock) else _ENVIRON
    for membership in memberships:
        _check(block, membership, len(variables) + n_auxiliary)
    with PauseGC():
        columns = list(variables)
        if n_auxiliary:
            columns += flavour.add_variables(block, "auxiliary", n_auxiliary)

        for name, kind in (("equalities", Cone.ZERO), ("inequalities", Cone.NONNEGATIVE)):
            if parts := [part for part in memberships if part.cone is kind and len(part.offset)]:
                matrix, used = _used_part([part.matrix for part in parts], columns)
                offset = np.concatenate([part.offset for part in parts], dtype=float)
                rows = LinearRows(matrix, used, offset, equality=kind is Cone.ZERO)
                setattr(block, name, flavour.rows(rows))

        conic = [part for part in memberships if part.cone in flavour.cones and len(part.offset)]
        for number, membership in enumerate(conic):
            # With two cones on one block, Pyomo's MOSEK interface mixes up their duals.
            holder = flavour.block()
            setattr(block, f"cone_{number}", holder)
            links = flavour.add_variables(holder, "link", len(membership.offset))
            holder.definition = flavour.rows(_definition(membership, columns, links))
            holder.cone = flavour.cones[membership.cone](links)


def _check(block: Any, membership: Membership, n_columns: int) -> None:
    size, kind = len(membership.offset), membership.cone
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


def _add_environ_variables(block: Any, name: str, count: int) -> list[Any]:
    # Copying the first member is twice as fast as dense construction.
    component = Var(RangeSet(0, count - 1), dense=False)
    block.add_component(name, component)
    component.construct()
    first, copy = component[0], VarData.copy
    members = [first, *(copy(first) for _ in range(1, count))]
    for index, member in enumerate(members):
        member._index = index
    component._data.update(enumerate(members))
    return members


def _add_kernel_variables(block: Any, name: str, count: int) -> list[Any]:
    members = [variable() for _ in range(count)]
    setattr(block, name, variable_tuple(members))
    return members


@dataclass(frozen=True)
class _Flavour:
    """How one of Pyomo's two modelling layers makes each part."""

    block: Callable[[], Any]
    add_variables: Callable[[Any, str, int], list[Any]]
    rows: Callable[[LinearRows], Any]
    cones: Mapping[Cone, Callable[[Sequence[Any]], Any]]


_ENVIRON = _Flavour(
    Block,
    _add_environ_variables,
    Rows,
    {
        Cone.SECOND_ORDER: cones.SecondOrderCone,
        Cone.ROTATED: cones.RotatedCone,
        Cone.SEMIDEFINITE: cones.SemidefiniteCone,
    },
)
_KERNEL = _Flavour(
    kernel_block,
    _add_kernel_variables,
    KernelRows,
    {
        Cone.SECOND_ORDER: cones.KernelSecondOrderCone,
        Cone.ROTATED: cones.KernelRotatedCone,
        Cone.SEMIDEFINITE: cones.KernelSemidefiniteCone,
    },
)
