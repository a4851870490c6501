"""The closed loop on a finite scenario tree, as the exact design method and its checks read it.

A `Readout` holds *rows*, the affine functions of the trajectory that a specification reads.
`ClosedLoop` gives the linear maps that compute them step by step, along each edge of the tree of
mode paths. η is the part of the closed loop's state that no gain moves, ξ are coordinates of the
uncertainty ζ, and e is white noise.
"""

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

    So along each edge of `tree`, the maps read only η and e besides the state that the gains move.
    A recursion over the tree need only cover the first `steps` steps, since no row reads a later
    one. `bands` gives the gains [h H] of each edge, and `known` turns the user's Pyomo expressions
    into variables of a conic program.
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
        """Return the loop of a policy. One whose gains are variables needs ``program.known``."""
        return cls(policy.coordinates, rows, policy.affine_band, known)

    def nonzero(self, node: Node) -> Mask:
        """Say which entries of η can differ from zero at a node."""
        return self.coordinates.nonzero[node]
