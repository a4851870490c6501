"""Linear recursions over the nodes of a graph, such as an expected cost to go.

Each node n has a value that depends on those of some other nodes m:

    x_n = b_n + Σ M x_m        or, for a second moment,        X_n = B_n'B_n + Σ M'X_m M.

``terms[n]`` lists the pairs (m, M). If they all point one way in the order of the nodes, one pass
solves the recursion. Otherwise it has a cycle, and its fixed point is found. That has a meaning
only for a stable recursion, which the caller must know it to be.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_mjls.scenario_tree.graph import E, Graph, Node
from pyomo_mjls.support.factors import compress, row_space
from pyomo_mjls.support.linalg import Array, Indices, clean_product

Terms = Mapping[Node, Sequence[tuple[Node, Any]]]
ByNode = dict[Node, Array]

_SWEEPS = 64
"""The passes that `square_roots` makes over a cycle, to find the row space of each R_n.

Each pass adds the directions that one more application of the terms reaches.
"""


def expected_total(
    graph: Graph[E], zeros: ByNode, own: Callable[[E], Array], carry: Callable[[E], Array]
) -> ByNode:
    """Return the x_n = E[own(edge) + carry(edge) x_target], over the edges that leave each node n.

    `zeros` has an array of zeros in the shape of each x_n.
    """
    bases = {n: sum((e.probability * own(e) for e in graph.leaving(n)), zeros[n]) for n in graph}
    terms = {n: [(e.target, e.probability * carry(e)) for e in graph.leaving(n)] for n in graph}
    return linear_recursion(bases, terms)


def linear_recursion(bases: ByNode, terms: Terms) -> ByNode:
    """Return the x_n = b_n + Σ M x_m, where `bases` holds the b_n."""
    recursion = LinearRecursion({n: len(b) for n, b in bases.items()}, terms)
    stacked = recursion.solve(np.concatenate(list(bases.values())))
    return {n: stacked[rows] for n, rows in recursion.rows.items()}


class LinearRecursion:
    """The equations x_n = b_n + Σ M x_m, factored once for many b.

    Attributes
    ----------
    rows : dict
        Where each x_n stands when all are stacked.
    size : int
        The length of that stack.
    """

    def __init__(self, sizes: Mapping[Node, int], terms: Terms) -> None:
        self.size = sum(sizes.values())
        parts = np.split(np.arange(self.size), np.cumsum(list(sizes.values()))[:-1])
        self.rows = dict(zip(sizes, parts, strict=True))
        blocks = [(self.rows[n], self.rows[m], M) for n, own in terms.items() for m, M in own]
        matrix = sparse.eye_array(self.size) - block_matrix(blocks, (self.size, self.size))
        # Without a cycle the matrix is triangular, and substitution keeps zeros exact.
        substitute = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0}
        options = {} if _order_of_one_pass(terms) is None else substitute
        self._factors = splu(sparse.csc_array(matrix), **options) if self.size else None

    def solve(self, b: Array, *, adjoint: bool = False) -> Array:
        """Return the stacked x for a stacked b, or solve the transposed equations."""
        return b if self._factors is None else self._factors.solve(b, "T" if adjoint else "N")


def square_roots(bases: ByNode, terms: Terms) -> ByNode:
    """Return the R_n with R_n'R_n = B_n'B_n + Σ (R_m M)'(R_m M), where `bases` holds the B_n.

    If the recursion has a cycle, each R_n has full row rank.
    """
    order = _order_of_one_pass(terms)
    R = {n: B[:0] for n, B in bases.items()}  # no rows yet, so R'R = 0
    # `compress` keeps R'R in fewer rows, and `clean_product` sets what cancels to exactly zero.
    for n in list(bases) * _SWEEPS if order is None else order:
        R[n] = compress(np.vstack([bases[n], *(clean_product(R[m], M) for m, M in terms[n])]))
    if order is not None:
        return R

    # The passes have found the row space of each R_n. Factors tell small directions from round-off
    # to twice the digits that R_n'R_n could. The fixed point is sought as R_n'X_n R_n. The passes
    # have summed only a part of it, so X_n ⪰ I, and its Cholesky factor exists.
    inverse = {}  # a right inverse of each R_n
    for n in bases:
        R[n], inverse[n] = row_space(R[n])
    X = _lyapunov(
        {n: (B @ inverse[n]).T @ (B @ inverse[n]) for n, B in bases.items()},
        {n: [(m, R[m] @ M @ inverse[n]) for m, M in own] for n, own in terms.items()},
    )
    return {n: np.linalg.cholesky(X[n]).T @ R[n] for n in bases}


def block_matrix(
    blocks: Iterable[tuple[Indices, Indices, Any]], shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the sum of dense or COO blocks, each in the given rows and columns."""
    entries = [(np.empty(0), np.empty(0, int), np.empty(0, int))]
    for rows, columns, M in blocks:
        i, j, values = (M.row, M.col, M.data) if sparse.issparse(M) else (*M.nonzero(), M[M != 0])
        entries.append((values, rows[i], columns[j]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _lyapunov(bases: ByNode, terms: Terms) -> ByNode:
    """Return the X_n = B_n + Σ M'X_m M, as a linear recursion in the entries of each X_n."""
    squared = {
        n: [(m, sparse.kron(M.T, M.T, "coo")) for m, M in own if M.size] for n, own in terms.items()
    }
    flat = linear_recursion({n: B.ravel() for n, B in bases.items()}, squared)
    return {n: flat[n].reshape(B.shape) for n, B in bases.items()}


def _order_of_one_pass(terms: Terms) -> list[Node] | None:
    """Return the nodes, forward or backward, so that each follows all it needs. None if neither."""
    position = {n: i for i, n in enumerate(terms)}
    leads = [position[m] - position[n] for n, own in terms.items() for m, _ in own]
    if all(lead < 0 for lead in leads):
        return list(terms)
    return list(terms)[::-1] if all(lead > 0 for lead in leads) else None
