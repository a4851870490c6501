"""The origin and the unit in which a certificate is sought.

A certificate keeps a fixed margin inside its cones, so it overstates a cost by a fixed share of its
unit. That unit is therefore measured on the closed loop itself, and leaves out the cost's constant.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mjls.closed_loop.maps import Maps
from pyomo_mjls.methods.stagewise.coordinates import RARE, scaling_moments
from pyomo_mjls.methods.stagewise.graph import Arc, Graph
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.recursions import SMALLEST
from pyomo_mjls.support.tolerances import CANCELLED


@dataclass(frozen=True, eq=False)
class ScaledCost:
    """A cost as ``offset + unit * (the cost of graph)``, for every disturbance and chain.

    Attributes
    ----------
    round_off : float
        How far two computations of the cost may differ, because its terms cancel.
    """

    graph: Graph
    offset: float
    unit: float
    round_off: float

    @classmethod
    def of(cls, graph: Graph, attained: float, steps: int) -> ScaledCost:
        """Scale a closed graph, whose cost can reach ``attained`` and is spread over some steps.

        The unit is a step's share of the mean squares, or the deviation of the linear row if that
        is more. Here ξ acts as white noise, since a steady one may have no effect at all.
        """
        sources = scaling_moments(graph, driven=True, noisy=graph.has_squares)
        probabilities = []
        arcs = []
        for vertex, weight, (mean, deviations) in zip(graph, graph.weights, sources, strict=True):
            for arc in vertex.arcs:
                probabilities.append(weight * arc.probability)
                width = None if graph.has_squares else graph.width(vertex)
                arcs.append(_arc_figures(arc.maps, mean, deviations, width))
        squares, means, variances, round_off = np.transpose(arcs)

        ends = np.cumsum([len(vertex.arcs) for vertex in graph])
        offset, shifts = _shifts(graph, np.split(means, ends[:-1]))
        variances += (means + np.concatenate(shifts)) ** 2

        def typical(values: Array) -> float:
            # The inequality of a rare arc must be solved too, so it may not dwarf the unit.
            return float(np.maximum(probabilities @ values, RARE * values.max()))

        share = np.maximum(typical(squares), attained - offset) / steps
        unit = float(np.max([share, math.sqrt(typical(variances)), SMALLEST]))
        shifted = graph.having(
            replace(vertex, arcs=tuple(map(_shifted, vertex.arcs, shift)))
            for vertex, shift in zip(graph, shifts, strict=True)
        )
        return cls(shifted.divided_by(unit), offset, unit, float(probabilities @ round_off))


def _arc_figures(maps: Maps, mean: Array, deviations: Array, width: int | None) -> list[float]:
    """Return an arc's mean squares, the mean and variance of its linear row, and their round-off.

    They are for w with this mean and these deviations, and for the first ``width`` entries of q.
    """
    on_w, entering = np.hsplit(maps.exogenous[:, :width], [len(mean)])
    means = on_w @ mean
    variances = (np.hstack([on_w @ deviations.T, entering]) ** 2).sum(axis=1)
    errors = CANCELLED * abs(on_w) @ abs(mean)
    return [
        (means**2 + variances)[maps.squares].sum(),
        means[maps.linear].sum(),
        variances[maps.linear].sum(),
        (errors[maps.squares] ** 2).sum() + errors[maps.linear].sum(),
    ]


def _shifts(graph: Graph, means: list[Array]) -> tuple[float, list[Array]]:
    """Return the mean of the linear row, and a number for each arc that offsets its own mean.

    On every path these numbers add up to minus the first result, so no chain can exploit them.
    """
    if graph.for_ever:
        average = graph.weights @ [v.mean(own) for v, own in zip(graph, means, strict=True)]
        ends_step = [[graph[arc.target].time is not None for arc in v.arcs] for v in graph]
        return float(average), [-average * np.array(own) for own in ends_step]
    to_go = np.zeros(len(graph))
    targets = [[arc.target for arc in vertex.arcs] for vertex in graph]
    for n in reversed(range(len(graph))):
        to_go[n] = graph[n].mean(means[n] + to_go[targets[n]])
    return float(to_go[0]), [to_go[own] - to_go[n] for n, own in enumerate(targets)]


def _shifted(arc: Arc, shift: float) -> Arc:
    exogenous = arc.maps.exogenous.copy()
    exogenous[arc.maps.linear, 0] += shift
    return replace(arc, maps=replace(arc.maps, exogenous=exogenous))
