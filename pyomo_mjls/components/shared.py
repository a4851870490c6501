"""The sub-blocks of a policy that hold rows which several of its specifications read.

Limits on every mode path are stated through *envelopes*: variables that enclose the closed loop's
response over all the paths that reach a node of the scenario tree. They depend on the policy and
not on what is bounded, so they are built once. So is the recursion of a state feedback's moments.
`SharedRows` collects their variables and rows as sparse matrices, and `SharedBlock` puts those on
the Pyomo model.

When Params have moved so far that the rows are badly scaled, `SharedRows.forget` begins a new
*generation*. Specifications move to it one by one, so each block counts its *readers*: the
specifications that use its rows.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo_mjls.components.attach import attach_expansion
from pyomo_mjls.components.flavours import flavour_of
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.pyomo_internals import saved_block
from pyomo_mjls.support.interrupts import Undo, saved_attributes


@dataclass(eq=False)
class SharedBlock:
    """One generation of a policy's `SharedRows`, on the model.

    Only the current generation grows. An older one stays for as long as a specification reads it.

    Attributes
    ----------
    block
        The policy's sub-block ``envelopes_<generation>``, or ``recursion_<generation>``.
    generation
        The number of the generation.
    guesses
        The values of the Pyomo expressions in x0 and drift, for which its rows are scaled.
    variables
        The Vars of the shared variables, in the order of their numbers.
    parts
        The number of its sub-blocks ``part_0``, ``part_1`` and so on, one for each batch of rows.
    readers
        The number of specifications that use it.
    """

    block: Any
    generation: int
    guesses: list[float]
    variables: list[Any] = field(default_factory=list)
    parts: int = 0
    readers: int = 0

    @classmethod
    def acquire(cls, policy: PolicyPart) -> SharedBlock:
        """Return the current block, made if need be, for one more reader.

        The block gains the variables and rows that this reader has added to the `SharedRows`.
        """
        flavour = flavour_of(policy)
        rows = policy.design.policies.shared
        shared = cls.current(policy) or cls._add_to(policy)
        # `rows.count` is the number of gains and shared variables together.
        if missing := rows.count - len(shared.columns(policy)):
            shared.variables += flavour.numbered_variables(
                shared.block, f"variables_{len(shared.variables)}", missing
            )
        for expansion in rows.take():  # each batch of rows that is not on the model yet
            setattr(shared.block, f"part_{shared.parts}", part := flavour.block())
            shared.parts += 1
            attach_expansion(part, expansion, shared.columns(policy))
        shared.readers += 1
        return shared

    @classmethod
    def current(cls, policy: PolicyPart) -> SharedBlock | None:
        """Return the block of the present generation, if it has one yet."""
        generation = policy.design.policies.shared.generation
        return next((s for s in policy.design.shared if s.generation == generation), None)

    @classmethod
    def _add_to(cls, policy: PolicyPart) -> SharedBlock:
        """Give a policy an empty block for the present generation."""
        design = policy.design
        shared = cls(
            flavour_of(policy).block(), design.policies.shared.generation, design.guesses()
        )
        setattr(policy, f"{design.policies.shared_name}_{shared.generation}", shared.block)
        design.shared.append(shared)
        return shared

    def columns(self, policy: PolicyPart) -> list[Any]:
        """Return the Vars that ``Expansion.gains`` indexes: the policy's, then the shared ones."""
        return policy.design.coordinates + self.variables

    def release(self, policy: PolicyPart) -> None:
        """Count one reader less, and take an outdated block off the policy once it has none."""
        self.readers -= 1
        if not self.readers and self is not self.current(policy):
            delattr(policy, self.block.local_name)
            policy.design.shared.remove(self)


def saved_policy(policy: PolicyPart) -> list[Undo]:
    """Return the steps that undo whatever building a specification's cones does to its policy.

    An error may leave the `SharedRows` half built, so the last step drops them and begins a new
    generation. The rows on the model stay valid for the specifications that read them.
    """
    design = policy.design
    return [
        saved_block(policy),
        saved_attributes(design),
        *(saved_block(shared.block) for shared in design.shared),
        *(saved_attributes(shared) for shared in design.shared),
        design.policies.shared.forget,
    ]
