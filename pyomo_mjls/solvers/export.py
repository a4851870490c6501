"""Writing a model in the file formats of other conic solvers: CBF and SDPA.

Both start from the model's standard form, min c'x + constant subject to A x + b ∈ cones, after a
quadratic objective has been moved into a cone. There a symmetric matrix is packed: its upper
triangle by rows, with the entries off the diagonal weighted by √2. The files hold plain entries,
so those weights are divided out.
"""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone, matrix_order, packing
from pyomo_mjls.backends.standard_form import ConicProblem, Indices, Vector
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.solvers.reading.translation import Translation, translate
from pyomo_mjls.support.files import write_atomically

_CBF_CONES = {Cone.ZERO: "L=", Cone.NONNEGATIVE: "L+", Cone.SECOND_ORDER: "Q", Cone.ROTATED: "QR"}


def write_cbf(model: Any, path: str | os.PathLike[str]) -> list[Any]:
    """Write a model in the Conic Benchmark Format, with its sense, constant and integers.

    Returns
    -------
    list
        The model's variable for each of the file's first variables. Some are substituted away:
        those that are fixed, or set by an equality in one variable, or that only stand for an entry
        of a cone. A quadratic objective adds one more variable at the end.
    """
    translation = _translate_nonempty(model)
    problem = translation.problem.with_linear_objective()[0]
    sense = translation.sense  # -1 if the model maximises, and c is then its negated objective
    cones = problem.cones
    n_columns = len(problem.c)
    n_scalar = len(problem.b) - sum(cones.semidefinite)
    scalar_cones = [
        # A quadratic cone with nothing under its norm only states signs. Some programs reject it.
        f"{'L+' if _has_no_tail(kind, rows) else _CBF_CONES[kind]} {rows.stop - rows.start}"
        for kind, rows in cones
        if kind is not Cone.SEMIDEFINITE
    ]
    A = problem.A[:n_scalar].tocoo()
    offsets = np.flatnonzero(problem.b[:n_scalar])
    costs = np.flatnonzero(problem.c)

    # CBF states a semidefinite cone as Σ x_k H_k + D ⪰ 0, apart from the other rows.
    # It takes the lower triangle, so each (i, j) of the upper one is written as (j, i).
    block, i, j, weights = _matrix_entries(cones.orders)
    H = problem.A[n_scalar:].tocoo()
    D = problem.b[n_scalar:] / weights
    filled = np.flatnonzero(D)

    sections = {
        "VER": ["3"],
        "OBJSENSE": ["MIN" if sense > 0 else "MAX"],
        "VAR": [f"{n_columns} 1", f"F {n_columns}"],
        "INT": _with_count(_lines(translation.integers)),
        "PSDCON": _with_count(list(map(str, cones.orders))),
        "CON": [f"{n_scalar} {len(scalar_cones)}", *scalar_cones] if n_scalar else [],
        "OBJACOORD": _with_count(_lines(costs, sense * problem.c[costs])),
        "OBJBCOORD": [repr(sense * problem.constant)] if problem.constant else [],
        "ACOORD": _with_count(_lines(A.row, A.col, A.data)),
        "BCOORD": _with_count(_lines(offsets, problem.b[offsets])),
        "HCOORD": _with_count(
            _lines(block[H.row], H.col, j[H.row], i[H.row], H.data / weights[H.row])
        ),
        "DCOORD": _with_count(_lines(block[filled], j[filled], i[filled], D[filled])),
    }
    paragraphs = ["\n".join([name, *lines, ""]) for name, lines in sections.items() if lines]
    write_atomically(path, "\n".join(paragraphs))
    return translation.free_variables()


def write_sdpa(model: Any, path: str | os.PathLike[str]) -> list[Any]:
    """Write a model in SDPA's sparse format: minimise c'x subject to Σ F_i x_i - F_0 ⪰ 0.

    The format can only minimise, so the file of a model that maximises has the negated optimum. An
    equality becomes two inequalities, and a second-order cone an arrow matrix. Integer variables
    are refused.

    Returns
    -------
    list
        The model's variable for each of the file's first variables. The same ones are substituted
        away as in `write_cbf`. A quadratic objective adds one more variable at the end, and so does
        a constant in the objective.
    """
    translation = _translate_nonempty(model)
    if len(translation.integers):
        name = translation.free_variables(translation.integers)[0].name
        raise UnsupportedModelError(
            f"'{name}' is an integer variable, and SDPA's format has only continuous ones. "
            "Use write_cbf, or fix or relax the variable."
        )
    problem = _with_constant_as_variable(translation.problem.with_linear_objective()[0])
    sizes, positions, selection = _sdpa_blocks(problem)
    # Column k of `entries` is F_k. F_0 is the constant, which the format subtracts. Going through
    # CSC sorts the entries by k.
    constant = sparse.csr_array(-problem.b[:, None])
    entries = (selection @ sparse.hstack([constant, problem.A], format="csr")).tocsc().tocoo()
    block, i, j = positions[:, entries.row] + 1  # the format counts from one

    relation = "equals" if translation.sense > 0 else "is the negative of"
    lines = [
        f"* The optimum of this file {relation} the optimum of the model.",
        str(len(problem.c)),
        str(len(sizes)),
        " ".join(map(str, sizes)),
        " ".join(map(repr, problem.c.tolist())),
        *_lines(entries.col, block, i, j, entries.data),
    ]
    write_atomically(path, "\n".join(lines) + "\n")
    return translation.free_variables()


def _translate_nonempty(model: Any) -> Translation:
    """Translate a model, and refuse one that leaves no constraint to write."""
    translation = translate(model)
    if not translation.problem.A.nnz:
        raise UnsupportedModelError(
            f"'{model.name}' has no active constraint on a free variable, so there is no conic "
            "problem to write."
        )
    return translation


def _has_no_tail(kind: Cone, rows: slice) -> bool:
    """Say whether a cone t ≥ ‖w‖ or 2 u v ≥ ‖w‖² has an empty w."""
    return rows.stop - rows.start == {Cone.SECOND_ORDER: 1, Cone.ROTATED: 2}.get(kind)


def _matrix_entries(orders: list[int]) -> tuple[Indices, Indices, Indices, Vector]:
    """Return for each packed entry the number of its matrix, its row, column and weight."""
    # The empty matrix in front gives `concatenate` something to join if there is no other.
    packings = [packing(order) for order in (0, *orders)]
    i, j, weights = (np.concatenate(parts) for parts in zip(*packings, strict=True))
    block = np.repeat(np.arange(-1, len(orders)), [len(part[0]) for part in packings])
    return block, i, j, weights


def _with_constant_as_variable(problem: ConicProblem) -> ConicProblem:
    """Replace the objective's constant k by the cost |k| s of a new last variable s ≥ sign(k).

    At the optimum s = sign(k), so that cost is k. The problem's objective must be linear.
    """
    if not problem.constant:
        return problem
    split = problem.cones.zero  # the new row goes after the equalities
    one = sparse.csr_array([[1.0]])
    A = sparse.block_array([[problem.A[:split], None], [None, one], [problem.A[split:], None]])
    return ConicProblem(
        A=sparse.csr_array(A),
        b=np.insert(problem.b, split, -np.sign(problem.constant)),
        cones=replace(problem.cones, nonnegative=problem.cones.nonnegative + 1),
        c=np.append(problem.c, abs(problem.constant)),
        F=sparse.csr_array((0, A.shape[1])),
        constant=0.0,
        prescaled=np.insert(problem.prescaled, split, False),
    )


def _sdpa_blocks(problem: ConicProblem) -> tuple[list[int], Indices, sparse.csr_array]:
    """Lay the cones out as the diagonal blocks of one matrix that must be positive semidefinite.

    Returns
    -------
    sizes
        The order of each block, negative for one that is itself diagonal.
    positions
        Shape (3, entries): the block, row and column of each entry in the upper triangles.
    selection
        Shape (entries, rows): the map from the problem's rows A x + b to those entries.
    """
    cones = problem.cones
    # For each block: its size, and for each entry i, j, the problem's row and a factor on that row.
    blocks = []
    if cones.linear:
        # An equality appears twice, with both signs.
        sources = np.r_[0 : cones.linear, 0 : cones.zero]
        signs = np.repeat([1.0, -1.0], [cones.linear, cones.zero])
        diagonal = np.arange(len(sources))
        blocks.append((-len(sources), diagonal, diagonal, sources, signs))
    for kind, rows in cones.nonlinear():
        sources = np.arange(rows.start, rows.stop)
        if kind is Cone.SEMIDEFINITE:
            order = matrix_order(len(sources))
            i, j, weights = packing(order)
            blocks.append((order, i, j, sources, 1 / weights))
        else:
            # t ≥ ‖x‖ is the arrow matrix [[t, x'], [x, t I]] ⪰ 0: its first row, then the rest of
            # its diagonal. A rotated cone is brought to this form by `unrotation`, below.
            order = len(sources)
            rest = np.arange(1, len(sources))
            i = np.r_[np.zeros_like(sources), rest]
            j = np.r_[0:order, rest]
            sources = np.r_[sources, np.full_like(rest, rows.start)]
            blocks.append((order, i, j, sources, np.ones(len(i))))

    sizes, *columns = zip(*blocks, strict=True)
    i, j, sources, factors = map(np.concatenate, columns)
    block = np.repeat(np.arange(len(sizes)), list(map(len, columns[0])))
    selection = sparse.csr_array((factors, (np.arange(len(i)), sources)), (len(i), len(problem.b)))
    return list(sizes), np.array([block, i, j]), selection @ cones.unrotation()


def _lines(*columns: Any) -> list[str]:
    """Return one line for each entry of the columns, with numbers that read back exactly."""
    return list(map(" ".join, zip(*(map(repr, c.tolist()) for c in columns), strict=True)))


def _with_count(lines: list[str]) -> list[str]:
    """Return a section of a CBF file: the number of lines and then those, or nothing if none."""
    return [str(len(lines)), *lines] if lines else []
