"""Linear functions of what is uncertain at a step, and their largest values.

Such a function is a row over (1, some disturbances, ρ). Each disturbance is z or the d of one step,
measured from the centre of the set. They count as unrelated, and each may be anywhere in its
projection of the set. ρ lies in the unit box.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.conic.program import Program
from pyomo_mjls.conic.robust import largest_deviation
from pyomo_mjls.methods.envelopes.design.stacks import absolute, once_for_multiples, scatter_add
from pyomo_mjls.support.linalg import Array, Indices

START = -1
"""Stands for z among the stages of disturbances."""


class Uncertain(NamedTuple):
    """Rows over (1, the disturbances of these stages, ρ)."""

    rows: Affine
    stages: Sequence[int]


class Maxima:
    """The largest values of the rows of several `Uncertain`, in one column."""

    def __init__(self, policy: PolicyStructure, parts: Sequence[Uncertain]) -> None:
        self._uncertainty = uncertainty = policy.uncertainty
        layout = policy.system.layout
        # Each row is split into terms that are maximised apart: one over the set's coordinates ξ
        # for each disturbance, and one for each entry of ρ. The owners say whose terms they are.
        on_xi = [Affine.zeros(0, uncertainty.size)]
        on_rho = [Affine.zeros(0, 1)]
        xi_owners = [np.empty(0, np.intp)]
        rho_owners = [np.empty(0, np.intp)]
        count = 0
        for rows, stages in parts:
            own = count + np.arange(rows.shape[0])
            count += len(own)
            places = [slice(layout.n_x) if t == START else layout.d(t) for t in stages]
            bases = [uncertainty.sparse_basis[place] for place in places]
            end = 1 + sum(basis.shape[0] for basis in bases)
            if uncertainty.size and bases:
                spread = rows[:, 1:end] @ sparse.csr_array(sparse.block_diag(bases))
                on_xi.append(spread.reshaped(uncertainty.size))
                xi_owners.append(own.repeat(len(bases)))
            on_rho.append(rows[:, end:].flat())
            rho_owners.append(own.repeat(rows.shape[1] - end))
        self._constants = vstack([rows[:, 0] for rows, _ in parts])
        self._on_xi, self._xi_owners = _non_zero(vstack(on_xi), np.concatenate(xi_owners))
        self._on_rho, self._rho_owners = _non_zero(vstack(on_rho), np.concatenate(rho_owners))

    def bounds(self, program: Program) -> Affine:
        """Return a column that is at least the largest values, and can come down to them."""
        column = self._constants + self._summed(absolute(program, self._on_rho), self._rho_owners)
        if not len(self._xi_owners):
            return column
        supports = once_for_multiples(
            lambda own: largest_deviation(program, self._uncertainty, self._on_xi[own, :]),
            self._on_xi,
            even=self._uncertainty.region.is_symmetric,
        )
        return column + self._summed(supports, self._xi_owners)

    def at(self, values: Array) -> Array:
        """Return the largest values if the variables have these, of which the first is 1."""
        largest = self._constants.at(values)[:, 0]
        np.add.at(largest, self._rho_owners, abs(self._on_rho.at(values)[:, 0]))
        if len(self._xi_owners):
            supports, _ = self._uncertainty.region.support(self._on_xi.at(values))
            np.add.at(largest, self._xi_owners, supports)
        return largest

    def _summed(self, terms: Affine, owners: Indices) -> Affine:
        return scatter_add(terms, self._constants.shape[0], owners, np.arange(len(owners)))


def _non_zero(terms: Affine, owners: Indices) -> tuple[Affine, Indices]:
    used = terms.T.used_columns()
    return terms[used, :], owners[used]
