"""What is known of η at each node: its mean, and a square root of its second moments."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse

from pyomo_mjls.closed_loop.coordinates import TreeCoordinates
from pyomo_mjls.scenario_tree import Edge, Node
from pyomo_mjls.support.factors import staircase_height, triangularise
from pyomo_mjls.support.linalg import Array, zero_if_cancelled

_ROUND_OFF = 1e-13


class Whitening:
    """At each node and for ξ = 0, η = Λν with ν white, so that ΛΛ' = E[ηη'; node].

    Parameters
    ----------
    loop : TreeCoordinates
    steps : int
        Nodes before this time are covered.
    noise_only : bool
        Leave out the constant 1 and all that it drives.

    Attributes
    ----------
    outset : ndarray
        The sources that are kept, among (1, ξ, the noise behind s_0), as columns.
    factor : dict
        Λ of each node.
    rotation : dict
        For each node the orthogonal (Q₁ Q₂) with 𝒜 Q₁ = Λ and 𝒜 Q₂ = 0, where 𝒜 holds the η' of
        the entering edges side by side.
    """

    def __init__(
        self, coordinates: TreeCoordinates, steps: int, *, noise_only: bool = False
    ) -> None:
        self._coordinates = coordinates
        tree = coordinates.tree
        left_out = np.arange(0 if noise_only else 1, 1 + coordinates.uncertainty.size)
        self.outset = np.delete(np.eye(coordinates.into_root.eta.shape[1]), left_out, axis=1)
        self.factor: dict[Node, Array] = {}
        self.rotation: dict[Node, Array] = {}
        self._merge(tree.root, [coordinates.into_root.eta @ self.outset])
        for t in range(1, steps):
            for node in tree.nodes(t):
                edges = tree.entering(node)
                self._merge(node, [coordinates.along(e).eta @ self.sources(e) for e in edges])

    def sources(self, edge: Edge) -> Array:
        """Return a square root of E[(η, e)(η, e)'; edge]."""
        return linalg.block_diag(
            np.sqrt(edge.probability) * self.factor[edge.source],
            np.sqrt(self._coordinates.tree.weight(edge)) * np.eye(self._coordinates.system.n_e),
        )

    def is_sparse(self) -> bool:
        """Say whether each entry of η draws on no more sources than one step has."""
        plant = self._coordinates.system
        per_row = plant.n_x + plant.n_y + plant.n_e
        return all(np.count_nonzero(f) <= per_row * len(f) for f in self.factor.values())

    def _merge(self, node: Node, entering: list[Array]) -> None:
        self.rotation[node], staircase = triangularise(np.hstack(entering).T)
        factor = staircase[: staircase_height(staircase)].T
        # Entries that are uncorrelated, such as innovations, must not seem linked by round-off.
        sizes = np.linalg.norm(factor, axis=1, keepdims=True)
        self.factor[node] = np.where(abs(factor) > _ROUND_OFF * sizes, factor, 0.0)


class Means:
    """At each node, the mean of η is Λ e / √P(node), for e = (1, ξ).

    The attributes mean what those of `Whitening` do, with the entries of e in the place of ν.

    Attributes
    ----------
    is_settled : (1 + n,) array of bool
        For each entry of e, whether η responds to it alike on all the paths into each node.
    """

    def __init__(self, coordinates: TreeCoordinates, steps: int) -> None:
        self._coordinates = coordinates
        tree = coordinates.tree
        width = 1 + coordinates.uncertainty.size
        self.outset = np.eye(coordinates.into_root.eta.shape[1], width)
        self.factor = {tree.root: coordinates.into_root.eta @ self.outset}
        self.rotation: dict[Node, Any] = {tree.root: np.eye(width)}
        self.is_settled = np.ones(width, bool)
        for t in range(1, steps):
            for node in tree.nodes(t):
                edges = tree.entering(node)
                maps = [(coordinates.along(e).eta, self.sources(e)) for e in edges]
                Q = self.averaging(edges)
                rotated = np.tensordot(Q.T, [eta @ sources for eta, sources in maps], axes=1)
                terms = np.tensordot(abs(Q.T), [abs(eta) @ abs(s) for eta, s in maps], axes=1)
                rotated = zero_if_cancelled(rotated, terms, _ROUND_OFF)
                self.factor[node] = rotated[0]
                self.rotation[node] = sparse.kron(Q, sparse.eye_array(width), format="csr")
                self.is_settled &= ~rotated[1:].any(axis=(0, 1))

    def sources(self, edge: Edge) -> Array:
        """Return the mean of (η, e) on an edge, times the root of the edge's probability."""
        mean = np.sqrt(edge.probability) * self.factor[edge.source]
        return np.vstack([mean, np.zeros((self._coordinates.system.n_e, mean.shape[1]))])

    def averaging(self, edges: list[Edge]) -> Array:
        """Return an orthogonal Q whose first column is along the roots of the edges' weights."""
        roots = np.sqrt([[self._coordinates.tree.weight(edge)] for edge in edges])
        Q, staircase = triangularise(roots)
        return Q * np.copysign(1.0, staircase[0, 0])
