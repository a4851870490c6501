"""What our components have in common, whichever of Pyomo's two layers they are made for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.components.attach import attach_expansion
from pyomo_mjls.components.flavours import Flavour, flavour_of
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.solvers.blocks import ExpandedBlock
from pyomo_mjls.specifications.finding import Finding


class Part(ExpandedBlock):
    """The content of one block. It is mixed into a block class of either flavour."""

    name: str
    cones: Any
    keywords: ClassVar[frozenset[str]] = frozenset()
    """The names of the keywords that it is built from."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.keywords:
            refuse_assignment(self, name, value)
        super().__setattr__(name, value)

    @classmethod
    def is_single_valued(cls, keyword: str) -> bool:
        """Say whether a list for this keyword can only mean one value for each member."""
        return keyword in ("policy", "form", "system", "memory", "baseline")

    @property
    def _flavour(self) -> Flavour:
        return flavour_of(self)

    def build(self, *args: Any, **keywords: Any) -> None:
        """Check the keywords and fill the block."""
        raise NotImplementedError

    def findings(self, shared: dict[Any, Any]) -> list[Finding]:
        """Check each inequality at the present values. `shared` is as for `recompute`."""
        return []

    def summary(self) -> list[str]:
        """Return a few lines that say what the block holds."""
        raise NotImplementedError

    def _attach(
        self, expansion: Expansion, gains: Sequence[Any] = (), *, prescaled: bool = True
    ) -> None:
        """Put an expansion's cones in the sub-block ``cones``."""
        self._flavour.put(self, "cones", self._flavour.block())
        attach_expansion(self.cones, expansion, gains, prescaled=prescaled)
        self._contents = _describe(expansion)


def refuse_assignment(block: Any, name: str, value: Any) -> None:
    """Raise if an assignment to the name of a keyword would be kept, and yet have no effect."""
    flavour = flavour_of(block)
    present = vars(block).get(name)
    if flavour.is_new_component(value) if present is None else flavour.sets_value(present, value):
        return
    raise AttributeError(
        f"{block.name}: {name} is read when the component is built, so assigning to it would "
        "change nothing. Delete the component and add a new one. To change a bound between solves, "
        "give it a mutable Param."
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


def _describe(expansion: Expansion) -> str:
    parts = []
    for cone in Cone:
        sizes = [len(part.offset) for part in expansion.memberships if part.cone is cone]
        if sizes and cone in (Cone.ZERO, Cone.NONNEGATIVE):
            parts.append(
                f"{sum(sizes)} linear {'equalities' if cone is Cone.ZERO else 'inequalities'}"
            )
        elif sizes:
            parts.append(f"{len(sizes)} {cone.value} cone{'s' * (len(sizes) > 1)}")
    return ", ".join([*parts, f"{expansion.n_auxiliary} auxiliary variables"])
