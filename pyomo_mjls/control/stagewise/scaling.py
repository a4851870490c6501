"""The origin and the unit in which a certificate is sought.

A certificate keeps a fixed margin inside its cones, so it overstates a cost by a fixed share of its
unit. That unit is therefore measured on the closed loop itself, and leaves out the cost's constant.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.stagewise.graph import Arc, Graph
from pyomo_mjls.scenario_tree.stagewise.moments import moments
from pyomo_mjls.scenario_tree.stagewise.recursions import SMALLEST
from pyomo_mjls.support.linalg import CANCELLED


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
        squares = variance = round_off = 0.0
        means = []
        sources = moments(graph, driven=True, noisy=graph.has_squares)
        for vertex, weight, (mean, deviations) in zip(graph, graph.weights, sources, strict=True):
            means.append(np.zeros(len(vertex.arcs)))
            for i, arc in enumerate(vertex.arcs):
                maps = arc.maps
                probability = weight * arc.probability
                on_w, entering = np.hsplit(maps.exogenous, [vertex.n_eta])
                if not graph.has_squares:
                    entering = entering[:, : len(vertex.entry.columns)]
                row_means = on_w @ mean
                row_variances = (np.hstack([on_w @ deviations.T, entering]) ** 2).sum(axis=1)
                errors = CANCELLED * abs(on_w) @ abs(mean)
                means[-1][i] = row_means[maps.linear].sum()
                squares += probability * (row_means**2 + row_variances)[maps.squares].sum()
                variance += probability * row_variances[maps.linear].sum()
                round_off += probability * (errors[maps.squares] ** 2).sum()
                round_off += probability * errors[maps.linear].sum()

        offset, shifts = _shifts(graph, means)
        for vertex, weight, own, shift in zip(graph, graph.weights, means, shifts, strict=True):
            variance += weight * float(vertex.mean((own + shift) ** 2))
        share = np.max([squares, attained - offset]) / steps
        unit = float(np.max([share, math.sqrt(variance), SMALLEST]))
        shifted = graph.having(
            replace(vertex, arcs=tuple(map(_shifted, vertex.arcs, shift)))
            for vertex, shift in zip(graph, shifts, strict=True)
        )
        return cls(shifted.divided_by(unit), offset, unit, round_off)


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
