"""The linear sweep: the mean of a readout (Proposition 4 of the paper).

Given a node, the mean of the rows still to finish is R s + G η, with R constant and G affine in
the decision variables. Both are plain averages over the edges that leave the node.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.closed_loop.coordinates import ClosedLoop
from pyomo_mjls.closed_loop.loop import Link, Network
from pyomo_mjls.conic.affine import Affine, Builder, hstack, total
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.scenario_tree.tree import Node


@dataclass(frozen=True, eq=False)
class Response:
    """The mean of some rows is ``mean @ (1, ξ)``.

    On a single mode path the rows are that mean plus ``noise`` times white noise. With several
    paths, ``noise`` has no meaning.
    """

    mean: Affine
    noise: Affine


def mean_sweep(network: Network, builder: Builder, combination: Array | None = None) -> Response:
    """Return the response of the rows, or of ``combination @ rows``."""
    tree = network.tree
    rows = np.eye(len(network.readout)) if combination is None else combination
    maps: dict[Node, tuple[Array, Affine]] = {}
    noise = []

    def pull(link: Link, node: Node) -> tuple[Array, Affine]:
        n_s = len(link.state) - len(link.finished)
        R, G = maps.get(node) or (
            np.zeros((len(rows), n_s)),
            Affine.zeros(len(rows), link.eta.shape[0]),
        )
        weights = np.hstack([rows[:, link.finished], R])
        forced = link.forcing(weights) + G @ link.eta
        noise.append(forced[:, link.n_eta :])
        return weights @ link.state, forced[:, : link.n_eta]

    for t in reversed(range(network.steps)):
        for node in tree.nodes(t):
            pulled = [(e.probability, *pull(network.link(e), e.target)) for e in tree.leaving(node)]
            G = total([p * G for p, _, G in pulled]).scaled(columns=network.nonzero(node))
            maps[node] = np.sum([p * R for p, R, _ in pulled], axis=0), builder.lift(G)
    _, mean = pull(network.start, tree.root)
    return Response(mean, hstack(noise))


def response_ignores_modes(loop: ClosedLoop, steps: int) -> bool:
    """Say whether, under every policy, ξ moves x and u alike on all mode paths in the first steps.

    Then no covariance depends on ξ. The test looks at structure alone, and errs towards no.
    """
    plant = loop.system
    tree = loop.tree
    n_xi = loop.uncertainty.size
    eta = loop.start.eta[:, 1 : 1 + n_xi].toarray()
    arrived = bool(loop.start.push[:, 1 : 1 + n_xi].any())
    for t in range(steps):
        sources = np.vstack([eta, np.zeros((plant.n_e, n_xi))])
        maps = {mode: loop.step(t, mode) for mode in tree.modes(t)}
        read = {m: (s.regressors @ sources)[loop.free[t].any(axis=0)] for m, s in maps.items()}
        seen = any(outputs.any() for outputs in read.values())
        if seen and len(tree.windows(t)) > 1:
            return False
        # One window need not mean one mode: the controller may not see the mode.
        effects = []
        for mode, step in maps.items():
            A = plant.A[t, mode]
            B = plant.B[t, mode]
            F = loop.feedback[t, mode]
            push = step.push @ sources
            correction = step.correction @ sources
            eta = step.eta @ sources
            effects.append([push, correction, B @ correction, eta, read[mode]])
            effects[-1] += [B] * seen + [A + B @ F, F] * arrived
        if not all(all(map(np.array_equal, effects[0], other)) for other in effects[1:]):
            return False
        arrived = arrived or bool(seen or push.any() or correction.any())
    return True
