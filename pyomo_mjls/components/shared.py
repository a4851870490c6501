"""The sub-blocks of a policy that hold rows which several of its specifications read."""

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
    guesses
        The values of the symbols in x0 and drift, for which its rows are scaled.
    """

    block: Any
    generation: int
    guesses: list[float]
    variables: list[Any] = field(default_factory=list)
    parts: int = 0
    readers: int = 0

    @classmethod
    def acquire(cls, policy: PolicyPart) -> SharedBlock:
        """Count one reader more of the current block, and add the rows that it has asked for."""
        flavour = flavour_of(policy)
        rows = policy.design.policies.shared
        shared = cls.current(policy) or cls._begin(policy)
        if missing := rows.count - len(shared.columns(policy)):
            name = f"variables_{len(shared.variables)}"
            shared.variables += flavour.numbered_variables(shared.block, name, missing)
        for expansion in rows.take():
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
    def _begin(cls, policy: PolicyPart) -> SharedBlock:
        design = policy.design
        block = flavour_of(policy).block()
        shared = cls(block, design.policies.shared.generation, design.guesses())
        setattr(policy, f"envelopes_{shared.generation}", block)
        design.shared.append(shared)
        return shared

    def columns(self, policy: PolicyPart) -> list[Any]:
        """Return the Vars that an expansion numbers as gains."""
        return policy.design.coordinates + self.variables

    def release(self, policy: PolicyPart) -> None:
        """Count one reader less, and take an outdated block off the policy after its last."""
        self.readers -= 1
        if not self.readers and self is not self.current(policy):
            delattr(policy, self.block.local_name)
            policy.design.shared.remove(self)


def saved_policy(policy: PolicyPart) -> list[Undo]:
    """Return the steps that take back whatever an expansion does to its policy.

    The envelopes in numbers may be left half built, so they are dropped, and a new generation
    begins. The rows on the model stay valid for the specifications that read them.
    """
    design = policy.design
    return [
        saved_block(policy),
        saved_attributes(design),
        *(saved_block(shared.block) for shared in design.shared),
        *(saved_attributes(shared) for shared in design.shared),
        design.policies.shared.forget,
    ]
