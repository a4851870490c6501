"""The first two moments of η at each node of the scenario tree, in square-root form.

η is the part of the closed loop's state that no gain moves. It begins with the constant 1, and its
moments are numbers, known before any design. Along an edge, η₊ is a constant matrix times (η, e),
where e is white noise. At the root, η is a constant matrix times (1, ξ, the noise in x_0), where ξ
are the coordinates of the disturbance.

Both classes write η at a node as Λν, for a *factor* Λ and a vector ν of *sources*. The design's
recursions over the tree express the rest of the closed loop in the same sources, and so get second
moments as sums of squares. E[·; node] is the expectation over the paths through a node: P(node) E[·
| node].
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.coordinates import TreeCoordinates
from pyomo_mjls.scenario_tree import Edge, Node
from pyomo_mjls.support.factors import staircase_height, triangularise
from pyomo_mjls.support.linalg import Array, block_diag, zero_if_cancelled
from pyomo_mjls.support.tolerances import FACTOR_ROUND_OFF


class Whitening:
    """For ξ = 0, a factor with ΛΛ' = E[ηη'; node] at each node. The sources are white.

    Parameters
    ----------
    coordinates : TreeCoordinates
    steps : int
        Nodes before this time are covered.
    noise_only : bool
        Leave out the constant 1 and all that it drives. Otherwise it is the first source.

    Attributes
    ----------
    initial_sources : ndarray
        The columns of the identity over (1, ξ, the noise in x_0) that are kept as sources.
    factor : dict
        Λ of each node, which is lower triangular, and may have fewer columns than rows.
    rotation : dict
        For each node the orthogonal (Q₁ Q₂) with 𝒜 Q₁ = Λ and 𝒜 Q₂ = 0, where 𝒜 holds η₊ over the
        `sources` of each entering edge, side by side.
    """

    def __init__(
        self, coordinates: TreeCoordinates, steps: int, *, noise_only: bool = False
    ) -> None:
        self._plant = coordinates.system
        self._tree = tree = coordinates.tree
        # The columns of ξ, and perhaps that of the constant, which comes before them.
        left_out = np.arange(0 if noise_only else 1, 1 + coordinates.uncertainty.size)
        self.initial_sources = np.delete(
            np.eye(coordinates.into_root.eta.shape[1]), left_out, axis=1
        )
        self.factor: dict[Node, Array] = {}
        self.rotation: dict[Node, Array] = {}
        self._factorise(tree.root, [coordinates.into_root.eta @ self.initial_sources])
        for t in range(1, steps):
            for node in tree.nodes(t):
                edges = tree.entering(node)
                self._factorise(node, [coordinates.along(e).eta @ self.sources(e) for e in edges])

    def sources(self, edge: Edge) -> Array:
        """Return (η, e) on an edge as a matrix M over its sources: MM' = E[(η, e)(η, e)'; edge]."""
        return block_diag(
            np.sqrt(edge.probability) * self.factor[edge.source],
            np.sqrt(self._tree.weight(edge)) * np.eye(self._plant.n_e),
        )

    def is_sparse(self) -> bool:
        """Say whether the rows of each Λ have, on average, at most n_x + n_y + n_e non-zeros."""
        per_row = self._plant.n_x + self._plant.n_y + self._plant.n_e
        return all(np.count_nonzero(f) <= per_row * len(f) for f in self.factor.values())

    def _factorise(self, node: Node, entering: list[Array]) -> None:
        """Find Λ and the rotation of a node, by an LQ factorisation of 𝒜 = `entering`."""
        self.rotation[node], staircase = triangularise(np.hstack(entering).T)
        factor = staircase[: staircase_height(staircase)].T
        # Entries that are uncorrelated, such as innovations, must not seem linked by round-off.
        sizes = np.linalg.norm(factor, axis=1, keepdims=True)
        self.factor[node] = np.where(abs(factor) > FACTOR_ROUND_OFF * sizes, factor, 0.0)


class NodeMeans:
    """At each node, the factor with Λ (1, ξ) = √P(node) E[η | node]. The sources are (1, ξ).

    `initial_sources`, `factor` and `rotation` are used as those of `Whitening` are. Here 𝒜 Q₂ need
    not vanish: it holds the differences between the means on the entering edges.

    Attributes
    ----------
    is_path_independent : (1 + len(ξ),) array of bool
        For each entry of (1, ξ), whether η responds to it alike on all the paths into each node.
    """

    def __init__(self, coordinates: TreeCoordinates, steps: int) -> None:
        self._plant = coordinates.system
        self._tree = tree = coordinates.tree
        width = 1 + coordinates.uncertainty.size
        self.initial_sources = np.eye(coordinates.into_root.eta.shape[1], width)
        self.factor = {tree.root: coordinates.into_root.eta @ self.initial_sources}
        self.rotation: dict[Node, Any] = {tree.root: np.eye(width)}
        self.is_path_independent = np.ones(width, bool)
        for t in range(1, steps):
            for node in tree.nodes(t):
                edges = tree.entering(node)
                maps = [(coordinates.along(e).eta, self.sources(e)) for e in edges]
                Q = self.averaging(edges)
                # Entry 0 is the weighted mean over the edges, and the rest are their differences.
                rotated = np.tensordot(Q.T, [eta @ sources for eta, sources in maps], axes=1)
                # The same sums over absolute values give the size against which one is round-off.
                magnitudes = np.tensordot(abs(Q.T), [abs(eta) @ abs(s) for eta, s in maps], axes=1)
                rotated = zero_if_cancelled(rotated, magnitudes, FACTOR_ROUND_OFF)
                self.factor[node] = rotated[0]
                self.rotation[node] = sparse.kron(Q, sparse.eye_array(width), format="csr")
                self.is_path_independent &= ~rotated[1:].any(axis=(0, 1))

    def sources(self, edge: Edge) -> Array:
        """Return √P(edge) E[(η, e) | edge], as a matrix over (1, ξ)."""
        mean = np.sqrt(edge.probability) * self.factor[edge.source]
        return np.vstack([mean, np.zeros((self._plant.n_e, mean.shape[1]))])

    def averaging(self, edges: list[Edge]) -> Array:
        """Return an orthogonal Q whose first column is the unit vector along the √P(edge).

        Applied to values that are scaled by √P(edge), that column gives their mean, times the root
        of the edges' total probability. The squares of what the other columns give add up to the
        scatter about that mean.
        """
        roots = np.sqrt([[self._tree.weight(edge)] for edge in edges])
        Q, staircase = triangularise(roots)
        return Q * np.copysign(1.0, staircase[0, 0])  # a QR factorisation may flip the sign
