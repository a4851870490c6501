"""An affine change of variables for the gains, and what the kinds of change have in common.

A policy is u = F x̂ + h + H v, where x̂ is the controller's model copy and v are the outputs less
those of the copy. Its gains h and H switch on a *window* of recent modes. The same policy can be
written over another copy, with other gains, in which the cones are sparser or better conditioned.
The specifications are then stated in those other gains, and linear equalities give the user's h and
H in terms of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.scenario_tree import Window
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF


@dataclass(frozen=True, eq=False)
class Substitution:
    """The gains are ``matrix @ others + offset``, where the other gains act on the model `copy`.

    Both vectors list the free entries of all h and H.
    """

    copy: ModelCopy
    matrix: sparse.csr_array
    offset: Array

    def followed_by(self, inner: Substitution) -> Substitution:
        """Return the composition, in which `inner` substitutes for this one's other gains."""
        return Substitution(
            inner.copy, self.matrix @ inner.matrix, self.matrix @ inner.offset + self.offset
        )


def feedback_by_window(policy: PolicyStructure) -> list[dict[Window, Array]] | None:
    """Return F for each time and window, or None if it differs between the modes of a window.

    Another copy changes F x̂, and the gains of the window have to make up for that.
    """
    found = []
    for t, by_mode in enumerate(policy.model_copy.feedback):
        # An edge is one value of θ_t after some earlier modes. Sorting by window keeps the order in
        # which the gains are numbered.
        edges = sorted(policy.window_tree.edges(t), key=lambda edge: edge.window)
        found.append({edge.window: by_mode[edge.mode] for edge in edges})
        if not all(
            np.allclose(found[t][e.window], by_mode[e.mode], rtol=DATA_ROUND_OFF, atol=0)
            for e in edges
        ):
            return None
    return found
