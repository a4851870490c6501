"""The sub-blocks of a policy that hold rows which several of its specifications read."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo_mjls.components.attach import attach_expansion
from pyomo_mjls.components.flavours import flavour_of
from pyomo_mjls.components.policy import PolicyPart


@dataclass(eq=False)
class SharedBlock:
    """The shared rows that were made for one estimate of sizes. The last of a policy is current.

    An older one stays for as long as a specification reads it.
    """

    block: Any
    variables: list[Any] = field(default_factory=list)
    parts: int = 0
    readers: int = 0

    @classmethod
    def current(cls, policy: PolicyPart) -> SharedBlock:
        """Return the policy's current block, with all the rows that expansions have asked for."""
        design, flavour = policy.design, flavour_of(policy)
        shared = design.shared[-1] if design.shared else cls.begin(policy)
        rows = design.policies.shared
        if missing := rows.count - len(shared.columns(policy)):
            name = f"variables_{len(shared.variables)}"
            shared.variables += flavour.numbered_variables(shared.block, name, missing)
        for expansion in rows.take():
            setattr(shared.block, f"part_{shared.parts}", part := flavour.block())
            shared.parts += 1
            attach_expansion(part, expansion, shared.columns(policy))
        return shared

    @classmethod
    def begin(cls, policy: PolicyPart) -> SharedBlock:
        """Add an empty block to the policy, and make it the current one."""
        shared = cls(flavour_of(policy).block())
        setattr(policy, f"envelopes_{len(policy.design.shared)}", shared.block)
        policy.design.shared.append(shared)
        return shared

    def columns(self, policy: PolicyPart) -> list[Any]:
        """Return the Vars that an expansion numbers as gains."""
        return policy.design.coordinates + self.variables

    def release(self, policy: PolicyPart) -> None:
        """Count one reader less, and take an outdated block off the policy after its last."""
        self.readers -= 1
        if not self.readers and self is not policy.design.shared[-1]:
            delattr(policy, self.block.local_name)
            self.block, self.variables = None, []
