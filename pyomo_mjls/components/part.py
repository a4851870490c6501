"""The base of this package's blocks: policies, specifications and matrix inequalities.

A *part* is the content of one block, and the methods that build, check and summarise it. It is no
Pyomo block itself, since Pyomo has two modelling layers ("flavours") with different block classes.
`components.environ` mixes a part into a block of ``pyomo.environ``, and `pyomo_mjls.kernel` into
one of ``pyomo.kernel``. Its base `ExpandedBlock` is the interface that the solvers see.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.components.attach import attach_expansion
from pyomo_mjls.components.flavours import Flavour, flavour_of, replace_component
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.solvers.blocks import ExpandedBlock
from pyomo_mjls.specifications.finding import Finding


class Part(ExpandedBlock):
    """The content of one block. It is mixed into a block class of either flavour."""

    name: str
    cones: Any
    """The sub-block that holds its conic constraints. A policy has none."""
    keywords: ClassVar[frozenset[str]] = frozenset()
    """The names of the keywords that it is built from."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.keywords:
            refuse_assignment(self, name, value)
        super().__setattr__(name, value)

    @classmethod
    def is_single_valued(cls, keyword: str) -> bool:
        """Say whether a keyword never takes a list as its value.

        Given to an indexed component, a list then means one value for each member.
        """
        return keyword in ("policy", "form", "system", "memory", "baseline")

    @property
    def _flavour(self) -> Flavour:
        return flavour_of(self)

    def build(self, *args: Any, **keywords: Any) -> None:
        """Check the keywords and fill the block."""
        raise NotImplementedError

    def before_reading(self) -> None:
        """Get ready for a solver, writer or transformation of Pyomo's own to read the block."""

    def findings(self, shared: dict[Any, Any]) -> list[Finding]:
        """Recompute each inequality of the block at the present values, for `verify`.

        `shared` is a cache that starts empty, in which the blocks of one model reuse each other's
        work.
        """
        return []

    def summary(self) -> list[str]:
        """Return a few lines that say what the block holds."""
        raise NotImplementedError

    def _attach(
        self, expansion: Expansion, gains: Sequence[Any] = (), *, prescaled: bool = True
    ) -> None:
        """State an expansion, a list of conic constraints, in a new sub-block ``cones``.

        `gains` are the Vars of the policy. `prescaled` tells solvers that the constraints' entries
        are of order one at the solution.
        """
        replace_component(self, "cones", self._flavour.block())
        attach_expansion(self.cones, expansion, gains, prescaled=prescaled)
        self._contents = _count_cones(expansion)  # for the summary


def refuse_assignment(block: Any, name: str, value: Any) -> None:
    """Raise if an assignment to the name of a keyword would be accepted, yet have no effect."""
    flavour = flavour_of(block)
    present = vars(block).get(name)
    # A keyword's name may also be that of a sub-component, such as the Expression ``bound``.
    adds_component = present is None and flavour.is_new_component(value)
    sets_component = present is not None and flavour.sets_value(present, value)
    if not (adds_component or sets_component):
        raise AttributeError(
            f"{block.name}: {name} is read when the component is built, so assigning to it would "
            "change nothing. Delete the component and add a new one. To change a bound between "
            "solves, give it a mutable Param."
        )


@contextmanager
def errors_named(name: str) -> Iterator[None]:
    """Begin the message of each error about input with the name of a component."""
    try:
        yield
    except (ValueError, TypeError, LookupError) as error:
        if len(error.args) == 1:
            error.args = (f"{name}: {error.args[0]}",)
        raise


def _count_cones(expansion: Expansion) -> str:
    """Return a phrase such as "4 linear equalities, 1 semidefinite cone, 9 auxiliary variables"."""
    parts = []
    for cone in Cone:
        sizes = [len(part.offset) for part in expansion.memberships if part.cone is cone]
        if sizes and cone in (Cone.ZERO, Cone.NONNEGATIVE):
            parts.append(
                f"{sum(sizes)} linear {'equalities' if cone is Cone.ZERO else 'inequalities'}"
            )
        elif sizes:
            parts.append(f"{len(sizes)} {cone.value} {'cones' if len(sizes) > 1 else 'cone'}")
    return ", ".join([*parts, f"{expansion.n_auxiliary} auxiliary variables"])
