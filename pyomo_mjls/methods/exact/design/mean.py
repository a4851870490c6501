"""The linear sweep: the mean of a readout (Proposition 4 of the paper).

Given a node, the mean of the rows still to finish is R s + G η, with R constant and G affine in
the decision variables. Both are plain averages over the edges that leave the node.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.closed_loop.coordinates import TreeCoordinates
from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine, Builder, hstack, total
from pyomo_mjls.scenario_tree import Node
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Response:
    """The mean of some rows is ``mean @ (1, ξ)``.

    On a single mode path the rows are that mean plus ``noise`` times white noise. With several
    paths, ``noise`` has no meaning.
    """

    mean: Affine
    noise: Affine


def mean_sweep(loop: TreeLoop, builder: Builder, combination: Array | None = None) -> Response:
    """Return the response of the rows, or of ``combination @ rows``."""
    tree = loop.tree
    rows = np.eye(len(loop.readout)) if combination is None else combination
    maps: dict[Node, tuple[Array, Affine]] = {}
    noise = []

    def pull(link: EdgeMaps, node: Node) -> tuple[Array, Affine]:
        n_s = len(link.state) - link.n_finished
        R, G = maps.get(node) or (
            np.zeros((len(rows), n_s)),
            Affine.zeros(len(rows), link.eta.shape[0]),
        )
        weights = np.hstack([rows[:, link.finished], R])
        forced = link.weighted_forcing(weights) + G @ link.eta
        noise.append(forced[:, link.width :])
        return weights @ link.state, forced[:, : link.width]

    for t in reversed(range(loop.steps)):
        for node in tree.nodes(t):
            pulled = [(e.probability, *pull(loop.maps(e), e.target)) for e in tree.leaving(node)]
            G = total([p * G for p, _, G in pulled]).scaled(columns=loop.nonzero(node))
            maps[node] = np.sum([p * R for p, R, _ in pulled], axis=0), builder.lift(G)
    _, mean = pull(loop.start, tree.root)
    return Response(mean, hstack(noise))


def response_ignores_modes(coordinates: TreeCoordinates, steps: int) -> bool:
    """Say whether, under every policy, ξ moves x and u alike on all mode paths in the first steps.

    Then no covariance depends on ξ. The test looks at structure alone, and errs towards no.
    """
    plant = coordinates.system
    tree = coordinates.tree
    n_xi = coordinates.uncertainty.size
    eta = coordinates.start.eta[:, 1 : 1 + n_xi].toarray()
    arrived = bool(coordinates.start.added[:, 1 : 1 + n_xi].any())
    for t in range(steps):
        sources = np.vstack([eta, np.zeros((plant.n_e, n_xi))])
        maps = {mode: coordinates.step(t, mode) for mode in tree.modes(t)}
        read = {
            m: (s.regressors @ sources)[coordinates.free[t].any(axis=0)] for m, s in maps.items()
        }
        seen = any(outputs.any() for outputs in read.values())
        if seen and len(tree.windows(t)) > 1:
            return False
        # One window need not mean one mode: the controller may not see the mode.
        effects = []
        for mode, step in maps.items():
            A = plant.A[t, mode]
            B = plant.B[t, mode]
            F = coordinates.copy.feedback[t, mode]
            push = step.added @ sources
            correction = step.correction @ sources
            eta = step.eta @ sources
            effects.append([push, correction, B @ correction, eta, read[mode]])
            effects[-1] += [B] * seen + [A + B @ F, F] * arrived
        if not all(all(map(np.array_equal, effects[0], other)) for other in effects[1:]):
            return False
        arrived = arrived or bool(seen or push.any() or correction.any())
    return True
