"""Reading a model for the sweeps: its own rows, and priced quantities in the place of its cones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Membership
from pyomo_mjls.backends.standard_form import ConicProblem, Vector
from pyomo_mjls.components.design import SweptGains
from pyomo_mjls.components.specification import SpecificationPart, specifications_in_force
from pyomo_mjls.components.state_feedback import StateFeedbackPart
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.policies.state_feedback.gains import Gains
from pyomo_mjls.riccati.master import Master
from pyomo_mjls.riccati.parameters import Parameters, linear_form
from pyomo_mjls.riccati.plant import PricedPlant
from pyomo_mjls.riccati.quantities import Quantities
from pyomo_mjls.riccati.sizes import input_sizes
from pyomo_mjls.riccati.statement import stand_in
from pyomo_mjls.solvers.reading.row_groups import StandInGroup
from pyomo_mjls.solvers.reading.translation import Translation, translate_contents
from pyomo_mjls.solvers.reading.traversal import active_contents
from pyomo_mjls.support.linalg import Array, Indices


class PricedPolicy:
    """One state feedback, with the rows that stand in for the cones of its specifications."""

    def __init__(self, block: StateFeedbackPart, specifications: list[SpecificationPart]) -> None:
        self.block = block
        self.quantities = quantities = Quantities(block.design.policies)
        self._specifications = [spec.requirement.specification for spec in specifications]
        self.groups = []
        for spec in specifications:
            rows = stand_in(spec.requirement.specification, spec.levels, quantities)
            self.groups += _as_groups(spec, rows)
        self.parameters = Parameters(block, quantities)
        self.groups += _as_groups(block, self.parameters.equalities())
        kinds = quantities.squares, self.parameters.numbering, quantities.means
        self.variables = [variable for kind in kinds for variable in kind.variables]
        self.sizes = [size for kind in kinds for size in kind.sizes]

    @cached_property
    def plant(self) -> PricedPlant:
        """The stages in numbers."""
        sizes = input_sizes(self.quantities.policy, self._specifications)
        return PricedPlant(self.quantities, self.parameters, sizes)


@dataclass(frozen=True, eq=False)
class PricedTranslation(Translation):
    """A translation in which some columns are the quantities of policies.

    Attributes
    ----------
    policies
    quantity_columns, quantity_numbers
        Those columns of the problem to solve, and the number of each among all quantities.
    found
        The gains of each policy, under the quantities that they give.
    """

    policies: list[PricedPolicy]
    quantity_columns: Indices
    quantity_numbers: Indices
    found: dict[tuple[float, ...], list[Gains]]

    @classmethod
    def of(cls, model: Any) -> PricedTranslation:
        """Read a model whose policies are all state feedbacks."""
        contents = active_contents(model, deferred=False)  # without the policies' cones
        by_policy: dict[int, list[Any]] = {}
        for specification in specifications_in_force(model):
            by_policy.setdefault(id(specification.policy), []).append(specification)
        policies = [PricedPolicy(own[0].policy, own) for own in by_policy.values()]
        plain = translate_contents(contents, [group for p in policies for group in p.groups])

        quantities = (variable for policy in policies for variable in policy.variables)
        number_of = {id(variable): number for number, variable in enumerate(quantities)}
        numbers = np.array([number_of.get(id(v), -1) for v in plain.variables], np.intp)
        plain.is_loaded[numbers >= 0] = False  # their variables belong to no model
        # The presolve keeps every quantity, since it solves only the user's own rows for a Var.
        numbers = numbers[plain.reduction.free]
        columns = np.flatnonzero(numbers >= 0)
        inherited = {field.name: getattr(plain, field.name) for field in fields(plain)}
        return cls(
            **inherited,
            policies=policies,
            quantity_columns=columns,
            quantity_numbers=numbers[columns],
            found={},
        )

    @cached_property
    def sizes(self) -> Array:
        """The size by which each quantity is divided."""
        return np.array([size for policy in self.policies for size in policy.sizes], float)

    def master(self, problem: ConicProblem) -> Master:
        """Return the master problems of a problem whose first columns are those of this one."""
        return Master(problem, self.quantity_columns, self.quantity_numbers, len(self.sizes))

    def record(self, x: Vector, gains: list[Gains]) -> None:
        """Note the gains that give the quantities in x, so that they are loaded along with it."""
        self.found[tuple(x[self.quantity_columns])] = gains

    def values(self, x: Vector) -> Iterator[tuple[Any, float]]:
        """Pair the model's variables with their values, and each policy's Var with its gains.

        Any x but zero must have been recorded. Zero, at which only the sizes of limits are wanted,
        gets the regulators.
        """
        yield from super().values(x)
        if (key := tuple(x[self.quantity_columns])) in self.found or x.any():
            gains = self.found[key]
        else:
            gains = [p.plant.in_users_units(p.plant.regulator()) for p in self.policies]
        for policy, own in zip(self.policies, gains, strict=True):
            yield policy.block.swept, SweptGains.of(own)


def _as_groups(source: Any, rows: Expansion) -> list[StandInGroup]:
    """Return some rows, whose columns are all symbols, in the free variables of those."""
    constants, M, variables = linear_form(source, rows.symbols)
    memberships = (
        Membership(part.cone, part.matrix @ M, part.offset + part.matrix @ constants)
        for part in rows.memberships
    )
    return [StandInGroup(membership, variables, source) for membership in memberships]
