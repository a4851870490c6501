"""Other coordinates for the gains, in which the specifications are stated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.scenario_tree import Window
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Substitution:
    """The gains are ``matrix @ others + offset``, where the others act on another model copy."""

    copy: ModelCopy
    matrix: sparse.csr_array
    offset: Array

    def followed_by(self, inner: Substitution) -> Substitution:
        """Return this substitution, with its others replaced in turn."""
        return Substitution(
            inner.copy, self.matrix @ inner.matrix, self.matrix @ inner.offset + self.offset
        )


def feedback_by_window(policy: PolicyStructure) -> list[dict[Window, Array]] | None:
    """Return F for each time and window, or None if it differs between the modes of a window.

    Another copy changes F x̂, and the gains of the window have to make up for that.
    """
    found = []
    for t, by_mode in enumerate(policy.model_copy.feedback):
        edges = sorted(policy.tree.edges(t), key=lambda edge: edge.window)
        found.append({edge.window: by_mode[edge.mode] for edge in edges})
        if not all(np.allclose(found[t][e.window], by_mode[e.mode], 1e-12, 0) for e in edges):
            return None
    return found
