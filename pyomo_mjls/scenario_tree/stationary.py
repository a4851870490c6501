"""The folded tree of a policy that runs for ever: one stage, which leads back into itself."""

from __future__ import annotations

import numpy as np

from pyomo_mjls.problem.chain.occupancy import occurring
from pyomo_mjls.scenario_tree.tree import Node, ScenarioTree, Window


class StationaryTree(ScenarioTree):
    """All histories of full length that can ever occur. Time 0 stands for every time.

    The probability of a node is its share of the long run, which is zero if it is transient.
    """

    def _grow(self) -> None:
        P = self.chain.transition
        shares = self.chain.long_run
        occurs = occurring(P, self.chain.initial)
        histories: dict[Window, float] = {
            (mode,): shares[mode] for mode in np.flatnonzero(occurs).tolist()
        }
        for _ in range(self.depth - 1):
            histories = {
                (*history, mode): share * P[history[-1], mode]
                for history, share in histories.items()
                for mode in np.flatnonzero(P[history[-1]]).tolist()
            }
        self._probability = {Node(0, history): share for history, share in histories.items()}
        self._nodes = [tuple(self._probability)]
        for node in self._nodes[0]:
            self._branch(node, 0)
        self._completions = self._likeliest_pasts()

    def nodes(self, t: int) -> tuple[Node, ...]:
        """Return the nodes, which are the same at all times."""
        return self._nodes[0]

    def key(self, t: int, window: Window) -> tuple[int, Window] | None:
        """Return where the gains for a window are kept.

        Early in a run the window is short, and takes the gains of its likeliest past. If it can
        have no past there are none, and the baseline acts alone for that step.
        """
        return (0, self._completions[window]) if window in self._completions else None

    def is_single_path(self, steps: int) -> bool:
        """Say whether the modes are certain."""
        branches = any(len(self.leaving(node)) > 1 for node in self.nodes(0))
        return np.count_nonzero(self.chain.initial) == 1 and not branches

    def _likeliest_pasts(self) -> dict[Window, Window]:
        """Return, for each end of a window, the window to use. The start settles an empty one."""
        P = self.chain.transition
        start = self.chain.initial

        def chance(history: tuple[int, ...]) -> float:
            return float(np.prod(P[history[:-1], history[1:]]))

        edges = sorted(
            self.edges(0), key=lambda e: (self.weight(e), chance((*e.source.history, e.mode)))
        )
        pasts = {e.window[cut:]: e.window for e in edges for cut in range(len(e.window))}
        first = (self.information.reports[int(start.argmax())],)
        return pasts | {(): pasts.get(first, edges[-1].window)}
