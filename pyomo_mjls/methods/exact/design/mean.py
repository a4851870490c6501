"""The linear sweep: the mean of a readout's rows, affine in the gains (Proposition 4 of the paper).

A *readout* is some rows that are affine in the trajectory, and a step *finishes* those that read no
later one. The closed loop has a state s that the gains move: x, and the partial sums of the rows.
No gain moves its other state η, which begins with the constant 1. Given a node of the scenario
tree, the mean of what the remaining steps give for the rows is R s + G η, with R constant and G
affine in the decision variables. Both are averages over the edges that leave the node, so one
backward pass finds them. At the root, s and η are affine in the coordinates ξ of the disturbance.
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
class MeanResponse:
    """The mean of some rows is ``mean @ (1, ξ)``.

    On a single mode path the rows are that mean plus ``noise`` times white noise. With several
    paths, ``noise`` has no meaning.
    """

    mean: Affine
    noise: Affine


def mean_sweep(loop: TreeLoop, builder: Builder, combination: Array | None = None) -> MeanResponse:
    """Return the response of the loop's rows, or of ``combination @ rows``.

    The builder receives variables for the long entries of G, with the equalities that define them.
    """
    rows = np.eye(len(loop.readout)) if combination is None else combination
    to_go: dict[Node, tuple[Array, Affine]] = {}  # R and G
    noise = []

    def step_back(maps: EdgeMaps, target: Node) -> tuple[Array, Affine]:
        """Return R and G given an edge, and record the coefficients of its noise."""
        # After the last step no row is left to finish.
        R, G = to_go.get(target) or (
            np.zeros((len(rows), len(maps.state[maps.onward]))),
            Affine.zeros(len(rows), maps.eta.shape[0]),
        )
        # The edge's outputs are (finished rows, s₊). `forced` is over (η, the edge's noise).
        weights = np.hstack([rows[:, maps.finished], R])
        forced = maps.weighted_forcing(weights) + G @ maps.eta
        noise.append(forced[:, maps.width :])
        return weights @ maps.state, forced[:, : maps.width]

    for t in reversed(range(loop.steps)):
        for node in loop.tree.nodes(t):
            branches = [
                (edge.probability, *step_back(loop.maps(edge), edge.target))
                for edge in loop.tree.leaving(node)
            ]
            # The mask drops the columns of the entries of η that are always zero at this node.
            G = total([p * G for p, _, G in branches]).scaled(columns=loop.nonzero(node))
            to_go[node] = np.sum([p * R for p, R, _ in branches], axis=0), builder.lift(G)
        to_go = {node: to_go[node] for node in loop.tree.nodes(t)}  # no later node is read again
    _, mean = step_back(loop.start, loop.tree.root)
    return MeanResponse(mean, hstack(noise))


def response_ignores_modes(coordinates: TreeCoordinates, steps: int) -> bool:
    """Say whether, under every policy, ξ moves x and u alike on all mode paths in the first steps.

    Then ξ only shifts the mean, and no covariance depends on it. The test is sufficient, not
    necessary: it asks for equal matrices wherever ξ passes, and sees no cancellation.
    """
    xi = slice(1, 1 + coordinates.uncertainty.size)
    eta = coordinates.start.eta[:, xi].toarray()  # the response of η_t to ξ
    moves_state = bool(coordinates.start.added[:, xi].any())  # whether ξ has reached x yet
    for t in range(steps):
        sources = np.pad(eta, [(0, coordinates.system.n_e), (0, 0)])  # that of (η_t, the noise)
        maps = {mode: coordinates.step(t, mode) for mode in coordinates.tree.modes(t)}
        # The regressors are what the gains multiply: 1 and the purified outputs that are read.
        has_gain = coordinates.free[t].any(axis=0)
        regressors = {mode: (step.regressors @ sources)[has_gain] for mode, step in maps.items()}
        meets_gain = any(response.any() for response in regressors.values())
        if meets_gain and len(coordinates.tree.windows(t)) > 1:
            return False  # each window of recent modes has gains of its own
        # One window need not mean one mode: the controller may not see the mode. So compare,
        # between the modes, every matrix that carries ξ through this step.
        effects = []
        for mode, step in maps.items():
            B = coordinates.system.B[t, mode]
            F = coordinates.copy.feedback[t, mode]
            # ξ acts through what is added to x₊, and through the correction -F (x - x̂) in u.
            added = step.added @ sources
            correction = step.correction @ sources
            eta = step.eta @ sources
            on_input = [B] if meets_gain else []
            on_state = [coordinates.system.A[t, mode] + B @ F, F] if moves_state else []
            effects.append(
                [added, correction, B @ correction, eta, regressors[mode], *on_input, *on_state]
            )
        if not all(all(map(np.array_equal, effects[0], other)) for other in effects[1:]):
            return False
        moves_state = moves_state or bool(meets_gain or added.any() or correction.any())
    return True
