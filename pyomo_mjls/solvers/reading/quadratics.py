"""Recognising convex quadratics and second-order cones in Pyomo expressions.

Each form rests on `complete_squares`, which writes x'Q x + l'x + k as ‖S x + offset‖² + slope'x +
constant with S'S = Q. `translate` uses that for the objective. `read_constraints` uses these to
write a constraint as a `Membership`, which states ``matrix @ x + offset ∈ cone``:

- `convex_membership` for ``convex quadratic ≤ 0``;
- `squared_cone_membership` for ``squares ≤ a t²`` and ``squares ≤ a y z``;
- `weighted_root` and `norm_membership` for ``weight * sqrt(squares) + linear ≤ 0``.

Each returns None if its input has another form. The heads of a cone are the entries that bound the
norm of the others, its tail: t in t ≥ ‖w‖, and u and v in the rotated cone 2 u v ≥ ‖w‖².
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import expr as expressions
from pyomo.core.expr.numvalue import is_fixed, value
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from pyomo_mjls.backends.cones import Cone, Membership
from pyomo_mjls.backends.standard_form import Vector
from pyomo_mjls.solvers.reading.traversal import at_trial_values
from pyomo_mjls.support.squares import SumOfSquares
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF, EPSILON


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function ``x @ Q @ x + linear @ x + constant`` of some variables, with Q symmetric.

    Attributes
    ----------
    as_written
        The same function as the user's own expression, in which no square is multiplied out,
        or None.
    """

    variables: list[Any]
    Q: sparse.csr_array
    linear: Vector
    constant: float
    as_written: Any = None

    @classmethod
    def from_repn(
        cls, repn: Any, expression: Any, sign: float = 1.0, shift: float = 0.0
    ) -> Quadratic:
        """Return ``sign * (repn - shift)``, without the repn's non-linear rest.

        `repn` is Pyomo's split of `expression` into constant, linear and quadratic terms and a
        rest. The expression only gives `as_written`, and may be None.
        """
        paired = [variable for pair in repn.quadratic_vars for variable in pair]
        variables = {id(variable): variable for variable in (*paired, *repn.linear_vars)}
        column = {key: position for position, key in enumerate(variables)}
        pair_columns = np.array([column[id(variable)] for variable in paired], dtype=np.intp)
        # `paired` lists the two variables of each product in turn. Half of the product's
        # coefficient goes to Q_ij, and half to Q_ji.
        half = sparse.csr_array(
            (
                np.array(repn.quadratic_coefs, dtype=float) / 2,
                (pair_columns[::2], pair_columns[1::2]),
            ),
            shape=(len(column), len(column)),
        )
        linear = np.zeros(len(column))
        linear[[column[id(variable)] for variable in repn.linear_vars]] = repn.linear_coefs
        constant = sign * (repn.constant - shift)
        Q = sign * (half + half.T)
        as_written = None if expression is None else sign * (expression - shift)
        return cls(list(variables.values()), Q, sign * linear, constant, as_written)


def complete_squares(quadratic: Quadratic) -> SumOfSquares | None:
    """Write a quadratic as ``‖S x + offset‖² + slope @ x + constant``, or return None if Q ⋡ 0.

    The slope keeps only the part of the linear term that no square can take in.
    """
    Q = quadratic.Q
    diagonal = Q.diagonal()
    if (diagonal < 0).any() or Q[np.flatnonzero(diagonal == 0)].count_nonzero():
        return None
    # Q is factored block by block, where blocks share no product, which keeps S sparse. Each is
    # scaled to a unit diagonal, so that the test of convexity does not depend on units.
    root = np.sqrt(diagonal)
    _, block = connected_components(Q, directed=False)
    block_sizes = np.bincount(block)
    isolated = np.flatnonzero((block_sizes[block] == 1) & (diagonal > 0))
    identity = sparse.eye_array(len(diagonal), format="csr")
    factors = [sparse.diags_array(root, format="csr")[isolated]]
    for label in np.flatnonzero(block_sizes > 1):
        members = np.flatnonzero(block == label)
        scale = root[members]
        values, vectors = np.linalg.eigh(Q[members][:, members].toarray() / np.outer(scale, scale))
        if values[0] < -DATA_ROUND_OFF * len(members) * values[-1]:
            return None
        kept = values > 4 * EPSILON * len(members) * values[-1]  # the numerical rank
        factor = np.sqrt(values[kept])[:, None] * vectors[:, kept].T * scale
        factors.append(sparse.csr_array(factor) @ identity[members])
    S = sparse.vstack(factors, format="csr")
    squares = SumOfSquares(S, np.zeros(S.shape[0]), quadratic.linear, quadratic.constant)
    squares = squares.shifted(squares.completing_shift())  # moves linear terms into the squares
    if quadratic.as_written is None or not squares.offset.any():
        return squares

    # Multiplying out (x - 1e6)² has cost the constant twelve digits. At the centre of the
    # squares, where S x + offset = 0, the user's expression still has them: read it off there.
    units = 1 / np.where(root > 0, root, 1.0)
    x = units * lsqr(S @ sparse.diags_array(units), -squares.offset, atol=0, btol=0)[0]
    centre = zip(quadratic.variables, x.tolist(), strict=True)
    at_centre = at_trial_values(centre, lambda: value(quadratic.as_written))
    rest = np.sum((S @ x + squares.offset) ** 2) + squares.slope @ x
    return replace(squares, constant=float(at_centre - rest))


def convex_membership(quadratic: Quadratic) -> Membership | None:
    """Write ``quadratic ≤ 0`` as a rotated cone, if the quadratic is convex.

    The rows are (u, v, w) = (-slope'x - constant, ½, S x + offset), so the bound enters u alone.
    """
    squares = complete_squares(quadratic)
    if squares is None:
        return None
    if abs(squares.constant) > abs(quadratic.constant):
        # Completing the square removes the cancellation in (x - 100)², but brings it to εx² + x.
        # The form with the smaller constant has less of it.
        squares = SumOfSquares(squares.S, 0 * squares.offset, quadratic.linear, quadratic.constant)
    heads = sparse.csr_array(np.array([-squares.slope, 0 * squares.slope]))
    return Membership(
        Cone.ROTATED,
        sparse.vstack([heads, squares.S], format="csr"),
        np.concatenate([[-squares.constant, 0.5], squares.offset]),
    )


def squared_cone_membership(quadratic: Quadratic) -> Membership | None:
    """Write ``‖M x + m‖² - a t² ≤ 0`` or ``‖M x + m‖² - 2 a y z ≤ 0`` as a cone, if it is one.

    The rows are (√a t, M x + m) or (√a y, √a z, M x + m). The bounds of the variables must keep
    t, y, z ≥ 0, or else the set is not convex.
    """
    Q = quadratic.Q
    counts = np.diff(Q.indptr)
    # The heads t, or y and z, are in Q without a positive square. Each may be in one term only.
    heads = np.flatnonzero((Q.diagonal() <= 0) & (counts > 0))
    if len(heads) not in (1, 2) or (counts[heads] > 1).any() or quadratic.linear[heads].any():
        return None
    weight = -Q[heads[0], heads[-1]]  # a
    lower_bounds = [quadratic.variables[head].lb for head in heads]
    if weight <= 0 or any(bound is None or bound < 0 for bound in lower_bounds):
        return None
    selection = sparse.eye_array(len(counts), format="csr")[heads]
    # What is left without the heads' term must be ‖M x + m‖², and `tail` is then (M, m).
    tail = _as_squared_norm(replace(quadratic, Q=Q - selection.T @ (selection @ Q)))
    if tail is None:
        return None
    return Membership(
        Cone.SECOND_ORDER if len(heads) == 1 else Cone.ROTATED,
        sparse.vstack([math.sqrt(weight) * selection, tail[0]], format="csr"),
        np.concatenate([np.zeros(len(heads)), tail[1]]),
    )


def norm_membership(rest: Quadratic, weight: float, radicand: Quadratic) -> Membership | None:
    """Write ``weight * sqrt(radicand) + rest ≤ 0`` as a cone, if it is one.

    That needs a linear `rest`, weight ≥ 0 and radicand = ‖M x + m‖². The rows are
    (-rest, weight (M x + m)). The columns are the variables of `rest`, then those of `radicand`.
    """
    tail = _as_squared_norm(radicand)
    if tail is None or weight < 0 or rest.Q.nnz:
        return None
    head = sparse.csr_array(-rest.linear[None, :])
    return Membership(
        Cone.SECOND_ORDER,
        sparse.csr_array(sparse.block_diag([head, weight * tail[0]])),
        np.concatenate([[-rest.constant], weight * tail[1]]),
    )


def _as_squared_norm(quadratic: Quadratic) -> tuple[sparse.csr_array, Vector] | None:
    """Return M and m such that the quadratic is ‖M x + m‖², or None if there are none."""
    squares = complete_squares(quadratic)
    if squares is None or squares.slope.any():
        return None
    if squares.constant < -DATA_ROUND_OFF * abs(quadratic.constant):
        return None
    # A positive constant k becomes one more row, √k, unless that is round-off beside the others.
    if squares.constant <= (DATA_ROUND_OFF * np.linalg.norm(squares.offset)) ** 2:
        return squares.S, squares.offset
    matrix = sparse.vstack([squares.S, sparse.csr_array((1, len(squares.slope)))], format="csr")
    return matrix, np.append(squares.offset, math.sqrt(squares.constant))


def weighted_root(expression: Any) -> tuple[float, Any] | None:
    """Return w and e if the expression is ``w * sqrt(e)`` or ``w * e**0.5`` for a constant w."""
    arguments = list(getattr(expression, "args", ()))
    varying = [argument for argument in arguments if not is_fixed(argument)]
    if len(varying) != 1:
        return None
    inner = varying[0]
    constants = [value(argument) for argument in arguments if argument is not inner]
    is_first_argument = arguments[0] is inner
    if isinstance(expression, expressions.UnaryFunctionExpression):
        return (1.0, inner) if expression.getname() == "sqrt" else None
    if isinstance(expression, expressions.PowExpression):
        return (1.0, inner) if is_first_argument and constants == [0.5] else None

    # Otherwise it must be a constant multiple of its one varying argument, which holds the root.
    if isinstance(expression, expressions.NegationExpression):
        weight = -1.0
    elif isinstance(expression, expressions.ProductExpression):
        weight = constants[0]
    elif isinstance(expression, expressions.DivisionExpression) and is_first_argument:
        weight = 1 / constants[0]
    elif expression.is_named_expression_type() or (
        isinstance(expression, expressions.SumExpression) and not any(constants)
    ):
        weight = 1.0
    else:
        return None
    root = weighted_root(inner)
    return None if root is None else (weight * root[0], root[1])
