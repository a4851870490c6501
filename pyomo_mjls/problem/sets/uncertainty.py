"""The uncertainty set of a policy: the intersection of the sets that the user states.

ζ = (z, d) holds the uncertain part z of the initial state, and the disturbances d of all steps.
Stated sets may fix some of its directions, and come in any units. So designs and analyses work in
coordinates ξ, with ζ = centre + basis @ ξ, in which the set is a `Region`: bounded, of width about
one, and with zero strictly inside. `geometry/reduction.py` finds them. Here are membership,
sampling, and the form in which a set is saved with a controller.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.arrays import Frozen, real_array
from pyomo_mjls.problem.sets.definitions import Definition
from pyomo_mjls.problem.sets.geometry.reduction import reduce
from pyomo_mjls.problem.sets.geometry.region import Region
from pyomo_mjls.problem.sets.kinds.base import Inequalities
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ellipsoids
from pyomo_mjls.problem.sets.kinds.stated import UncertaintySet
from pyomo_mjls.problem.sets.matrices import Sparse, column_sizes, left_inverse
from pyomo_mjls.problem.sets.tolerances import MEMBERSHIP_TOLERANCE
from pyomo_mjls.problem.signals.operand import Operand
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import CANCELLED, LAST_DIGITS
from pyomo_mjls.support.warnings import warn


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Uncertainty(Frozen):
    """The set of all ζ = centre + basis @ ξ with ξ in a region, which has zero strictly inside.

    ``Uncertainty(centre, basis, factors)`` has the region ‖L @ ξ‖ ≤ 1 for each L in factors. A
    `Region` may be given in the place of the factors.

    Attributes
    ----------
    centre : (n_zeta,) array
        The common centre of the balls, boxes, ellipsoids and budgets, where they have one that is
        well inside all half-spaces. In the other coordinates it is the analytic centre, which
        maximises the product of the slacks of the inequalities.
    basis : (n_zeta, n) array
        Each column is one free coordinate of ζ, with those that are tied to it, scaled so that
        its entry of ξ reaches about 1. Only for a very thin set that is oblique to the coordinates
        do the columns follow the set instead.
    factors : tuple of (r_i, n) arrays
        Every ξ has ‖L @ ξ‖ ≤ 1 for each L, and Σ L'L is not singular. For balls, boxes and
        ellipsoids with a common centre that is the whole region. Other regions are smaller.
    sparse_basis : (n_zeta, n) sparse array
        The same matrix as `basis`.
    region : Region
        The set of ξ.
    stated : tuple of sets, or None
        The sets that `of` was given, which `audit` compares with this one. It is None if the set
        was constructed directly, or read from a file.
    """

    centre: Array
    sparse_basis: Sparse
    region: Region
    stated: tuple[UncertaintySet, ...] | None = None

    def __init__(self, centre: Any, basis: Any, factors: Any) -> None:
        basis = basis if sparse.issparse(basis) else real_array("basis", basis)
        if not isinstance(factors, Region):
            factors = Region.of(basis.shape[1], (_centred_ellipsoid(L) for L in factors))
        self._set(
            centre=real_array("centre", centre),
            sparse_basis=sparse.csr_array(basis),
            region=factors,
        )

    @classmethod
    def of(cls, system: System, sets: Any) -> Uncertainty:
        """Return the intersection of None, one set or any nested collection of sets.

        A coordinate of z that no set touches is zero. A direction that the sets leave unbounded
        is an error if it acts on the system, and is dropped if it does not. An `Uncertainty` is
        checked and returned as it is.
        """
        if isinstance(sets, Uncertainty):
            if len(sets.centre) != system.n_zeta:
                raise ValueError(
                    f"uncertainty must be a set of {system.n_zeta} coordinates, as ζ has in this "
                    f"system, but has {len(sets.centre)}. State the sets on this system's z and d."
                )
            return sets._checked()
        members = list(_flattened(sets))
        for member in members:
            member.signal.layout.require_same(system.layout, "uncertainty")
        reduced = cls(*reduce(system, (rows for member in members for rows in member.rows)))
        conditions = (part for member in members for part in member.conditions)
        intervals = Definition.of(conditions, system.n_zeta).intervals
        if unresolved := intervals.unresolved_end(reduced.sparse_basis):
            warn(unresolved)
        return reduced.unchecked_copy(stated=tuple(members))

    @property
    def size(self) -> int:
        """The number of free directions, n."""
        return self.sparse_basis.shape[1]

    @cached_property
    def basis(self) -> Array:
        """The dense form of `sparse_basis`."""
        # `_set` makes the array read-only and stores it, so the next line does not recurse.
        self._set(basis=self.sparse_basis.toarray())
        return self.basis

    @cached_property
    def factors(self) -> tuple[Array, ...]:
        """Ellipsoids around the region that are centred at zero, as dense matrices."""
        # The region stacks the rows of all the matrices L. They are stored as in `basis`.
        rows = self.region.factors if self.size else None
        self._set(factors=tuple(np.split(rows.matrix.toarray(), rows.starts[1:])) if rows else ())
        return self.factors

    def at(self, xi: Array) -> Array:
        """Return the ζ for one ξ, or for each row of them."""
        return self.centre + (self.sparse_basis @ xi.T).T

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """Draw (count, n_zeta) members of the set: uniformly from a box or an ellipsoid."""
        return self.at(self.region.sample(count, random))

    def contains(self, zeta: Any, tolerance: float = MEMBERSHIP_TOLERANCE) -> bool:
        """Return whether ζ, of shape (n_zeta,), lies in the set, to a relative tolerance."""
        zeta = real_array("zeta", zeta)
        if zeta.shape != self.centre.shape:
            raise ValueError(
                f"zeta must have shape {self.centre.shape}, for z and then each step of d, but "
                f"has shape {zeta.shape}."
            )
        deviation = zeta - self.centre
        xi = self._inverse @ deviation
        # First, ζ must lie in the span of the basis around the centre.
        allowed = tolerance * abs(self.sparse_basis).sum(axis=1) + CANCELLED * abs(self.centre)
        if np.any(abs(deviation - self.sparse_basis @ xi) > allowed):
            return False
        # Subtracting a distant centre leaves this round-off in ξ.
        xi_error = abs(self._inverse) @ (LAST_DIGITS * abs(self.centre))
        # Second, ξ must meet the inequalities of each kind. A positive excess is a violation.
        return all(
            np.all(
                family.excess(family.matrix @ xi + family.offset)
                <= tolerance + family.sums(abs(family.matrix) @ xi_error)
            )
            for family in self.region.families
        )

    @cached_property
    def _inverse(self) -> Sparse:
        """A left inverse of the basis, with its rows equilibrated so that units do not matter."""
        sizes = column_sizes(sparse.csr_array(self.sparse_basis.T))
        scales = sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0))
        return left_inverse(sparse.csr_array(scales @ self.sparse_basis)) @ scales

    def to_data(self) -> dict[str, Any]:
        """Return the set as lists, numbers and text, in a size that is linear in the horizon."""
        names = {kind: name for name, kind in Inequalities.kinds.items()}
        return {
            "centre": _array_to_data(self.centre),
            "basis": _array_to_data(self.sparse_basis),
            "inequalities": [
                {"kind": names[type(family)]}
                | {
                    name: _array_to_data(getattr(family, name))
                    for name in _saved_fields(type(family))
                }
                for family in self.region.families
            ],
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Uncertainty:
        """Return the set that `to_data` gave, or one given by its centre, basis and factors."""
        centre = _array_from_data(data["centre"])
        basis = _array_from_data(data["basis"])
        if "factors" in data:
            return cls(centre, basis, map(_array_from_data, data["factors"]))._checked()
        families = []
        for entry in data["inequalities"]:
            if (kind := Inequalities.kinds.get(entry["kind"])) is None:
                raise ValueError(
                    f"uncertainty must be made of {', '.join(Inequalities.kinds)}, but holds "
                    f"{entry['kind']!r}. A later version of pyomo_mjls may have saved it."
                )
            fields = {name: _array_from_data(entry[name]) for name in _saved_fields(kind)}
            group = fields["group"] = fields["group"].astype(np.intp)
            family = kind(
                source=np.full(len(group), f"the saved {entry['kind']}", object), **fields
            )
            families.append(family.take(np.argsort(group, kind="stable")))
        return cls(centre, basis, Region.of(basis.shape[1], families))._checked()

    def _checked(self) -> Uncertainty:
        """Return a set that `of` did not build, such as one from a file, or raise if it is unfit.

        The shapes must agree, and zero must be strictly inside. Of boundedness, only two necessary
        conditions are tested: there are at least n rows, and some row reads each coordinate.
        """
        n = self.size
        families = self.region.families
        if not (
            self.sparse_basis.shape[0] == len(self.centre)
            and all(family.matrix.shape == (len(family), n) for family in families)
            and all((family.excess(family.offset) < 0).all() for family in families)
            and self.region.matrix.shape[0] >= n
            and column_sizes(self.region.matrix).all()
        ):
            raise ValueError(
                f"uncertainty must have a basis of {len(self.centre)} rows, and hold its centre "
                f"and bound all its {n} directions, but does not. Build it from sets such as Box."
            )
        return self

    def __repr__(self) -> str:
        return f"<Uncertainty of {self.region.count} inequalities in {self.size} directions>"


def _flattened(sets: Any) -> Iterator[UncertaintySet]:
    """Yield the sets in any nesting of lists and mappings, and refuse anything else but None."""
    if isinstance(sets, UncertaintySet):
        yield sets
    elif isinstance(sets, Iterable) and not isinstance(sets, str | Operand):
        for item in sets.values() if isinstance(sets, Mapping) else sets:
            yield from _flattened(item)
    elif sets is not None:
        raise TypeError(
            "uncertainty must be a Ball, a Box, a Budget, an Ellipsoid, a Polytope or a list of "
            f"them, but holds {sets!r}. For example, pass Box(plant.d, radius=1)."
        )


def _centred_ellipsoid(factor: Any) -> Ellipsoids:
    """Return ‖factor @ ξ‖ ≤ 1 as one group, without its zero rows."""
    factor = real_array("factors", factor)
    factor = factor[factor.any(axis=1)]
    zeros = np.zeros(len(factor))
    names = np.full(len(factor), "an ellipsoid", object)
    return Ellipsoids(sparse.csr_array(factor), zeros, zeros.astype(np.intp), names)


def _saved_fields(kind: type[Inequalities]) -> list[str]:
    """Return the fields of a kind of inequalities that go into a file."""
    return [field.name for field in dataclasses.fields(kind) if field.name != "source"]


def _array_to_data(array: Any) -> dict[str, Any]:
    """Return a dense or sparse array as lists, as docs/file-format.md describes."""
    if not sparse.issparse(array):
        return {"shape": list(array.shape), "values": array.ravel().tolist()}
    terms = array.tocoo()
    return {
        "shape": [int(size) for size in array.shape],
        "rows": terms.row.tolist(),
        "columns": terms.col.tolist(),
        "values": terms.data.tolist(),
    }


def _array_from_data(entry: Mapping[str, Any]) -> Any:
    """Return the array that `_array_to_data` was given."""
    values = real_array("uncertainty", entry["values"])
    shape = tuple(map(int, entry["shape"]))
    if "rows" not in entry:
        return values.reshape(shape)
    places = tuple(np.array(entry[name], np.intp) for name in ("rows", "columns"))
    return sparse.csr_array((values, places), shape=shape)
