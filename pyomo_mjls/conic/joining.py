"""Several expansions of one policy as one, for a specification that a method states in parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_mjls.conic.program import Expansion


def joined(parts: Sequence[Expansion]) -> Expansion:
    """Return the cones of all parts. They share gains and symbols, but no auxiliary variable."""
    if len(parts) == 1:
        return parts[0]
    gains = np.unique(np.concatenate([part.gains for part in parts]))
    symbols = {id(symbol): symbol for part in parts for symbol in part.symbols}
    column_of = {key: column for column, key in enumerate(symbols, len(gains))}
    n_auxiliary = sum(part.n_auxiliary for part in parts)
    first_auxiliary = len(gains) + len(symbols)
    width = first_auxiliary + n_auxiliary

    memberships = []
    for part in parts:
        columns = np.concatenate(
            [
                np.searchsorted(gains, part.gains),
                np.array([column_of[id(symbol)] for symbol in part.symbols], np.intp),
                first_auxiliary + np.arange(part.n_auxiliary),
            ]
        )
        first_auxiliary += part.n_auxiliary
        for membership in part.memberships:
            own = membership.matrix
            entries = own.data, columns[own.indices], own.indptr
            matrix = sparse.csr_array(entries, shape=(own.shape[0], width), copy=True)
            memberships.append(replace(membership, matrix=matrix))
    exact = all(part.exact for part in parts)
    return Expansion(gains, tuple(symbols.values()), n_auxiliary, tuple(memberships), exact)
