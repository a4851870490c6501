"""The closed loop on a finite scenario tree, as the exact sweeps and the exact moments read it."""

from __future__ import annotations

from typing import TypeVar

from pyomo_mjls.closed_loop.coordinates import TreeCoordinates
from pyomo_mjls.closed_loop.loop import Bands, ClosedLoop, Known, numbers
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.linalg import Mask

Self = TypeVar("Self", bound="TreeLoop")


class TreeLoop(ClosedLoop):
    """The rows of a readout, in coordinates in which all of ξ enters η at the start.

    So along each edge of `tree`, q = (η, e). A sweep covers the first `steps` steps, after which
    all rows are finished.
    """

    def __init__(
        self, coordinates: TreeCoordinates, readout: Readout, bands: Bands, known: Known = numbers
    ) -> None:
        super().__init__(coordinates, readout, bands, known)
        self.coordinates = coordinates
        self.tree = coordinates.tree
        self.readout = readout
        self.steps = readout.steps

    @classmethod
    def of(cls: type[Self], policy: PolicyStructure, rows: Readout, known: Known = numbers) -> Self:
        """Return the loop of a controller, or with ``known=program.known`` of a class of them."""
        return cls(policy.coordinates, rows, policy.affine_band, known)

    def nonzero(self, node: Node) -> Mask:
        """Say which entries of η can differ from zero at a node."""
        return self.coordinates.nonzero[node]
