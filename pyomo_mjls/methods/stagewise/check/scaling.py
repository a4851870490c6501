"""The origin and the unit in which the check seeks an upper bound on a cost.

The bound comes from a certificate: a point that a solver finds inside some cones. The point keeps a
fixed margin inside the cones, so the bound overstates a cost by a fixed share of the cost's unit.
The unit is therefore measured on the closed loop itself, and leaves out the cost's constant.

The graph is the scenario tree with a closed loop of fixed gains on its edges. On each edge, the
matrix ``exogenous`` maps (the state, ξ, white noise) to some rows, where the state begins with the
constant 1 and ξ are coordinates of the disturbance. The edge costs the squares of some of those
rows, plus at most one linear row.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.methods.stagewise.graph import LoopEdge, LoopGraph
from pyomo_mjls.methods.stagewise.moments import NodeMoments
from pyomo_mjls.methods.stagewise.reduction import RARE, scaling_moments
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import CANCELLED, SMALLEST_ROOT


@dataclass(frozen=True, eq=False)
class ScaledCost:
    """A cost as ``offset + unit * (the cost of graph)``, for every disturbance and chain.

    Attributes
    ----------
    round_off : float
        How far two computations of the cost may differ, because its terms cancel.
    """

    graph: LoopGraph
    offset: float
    unit: float
    round_off: float

    @classmethod
    def of(cls, graph: LoopGraph, attained: float, steps: int) -> ScaledCost:
        """Scale a cost that is known to reach ``attained``, and is spread over so many ``steps``.

        The unit is the largest of: a step's share of the mean squares, its share of
        ``attained - offset``, and the deviation of the linear row. Here ξ acts as white noise,
        since a constant ξ may have no effect at all.
        """
        noisy = graph.has_squares  # noise adds nothing to the mean of a linear cost
        by_node = scaling_moments(graph, driven=True, noisy=noisy)
        edges = graph.all_edges
        weights = np.array([graph.weight(edge) for edge in edges])
        statistics = [_edge_statistics(edge.maps, by_node[edge.source], noisy) for edge in edges]
        squares, means, variances, round_off = np.transpose(statistics)

        # Take the mean of the linear row off. The shifts of the edges add up to -offset on every
        # path, so the cost falls by the same amount under every chain.
        offset, shifts = graph.centring(dict(zip(edges, means, strict=True)).__getitem__)
        # This makes them the mean squares of the shifted linear row.
        variances += (means + list(shifts.values())) ** 2

        def shifted(edge: LoopEdge) -> EdgeMaps:
            exogenous = edge.maps.exogenous.copy()
            exogenous[edge.maps.linear, 0] += shifts[edge]
            return replace(edge.maps, exogenous=exogenous)

        def typical(values: Array) -> float:
            """Return the mean total of the edges' values, or `RARE` times the largest if more.

            The inequality of a rare edge must be solved too, so it may not dwarf the unit.
            """
            return float(np.maximum(weights @ values, RARE * values.max()))

        per_step = np.maximum(typical(squares), attained - offset) / steps
        unit = float(np.max([per_step, math.sqrt(typical(variances)), SMALLEST_ROOT]))
        return cls(graph.mapped(shifted).divided_by(unit), offset, unit, float(weights @ round_off))


def _edge_statistics(maps: EdgeMaps, state: NodeMoments, noisy: bool) -> list[float]:
    """Return an edge's mean squares, the mean and variance of its linear row, and their round-off.

    They are for a state with these moments and a white ξ, with or without the noise.
    """
    rows = maps.exogenous if noisy else maps.exogenous[:, : maps.width]
    on_state, on_white = np.hsplit(rows, [len(state.mean)])
    means = on_state @ state.mean
    variances = (np.hstack([on_state @ state.deviations.T, on_white]) ** 2).sum(axis=1)
    errors = CANCELLED * abs(on_state) @ abs(state.mean)
    return [
        (means**2 + variances)[maps.squares].sum(),
        means[maps.linear].sum(),
        variances[maps.linear].sum(),
        (errors[maps.squares] ** 2).sum() + errors[maps.linear].sum(),
    ]
