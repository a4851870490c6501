"""A picture of the scenario tree, in which paths with the same recent modes θ share a node."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyomo_mjls.control.plots import canvas
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.arrays import require_type, whole_number
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.scenario_tree import ScenarioTree
from pyomo_mjls.scenario_tree.paths import count_windows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_WINDOWS = 256
"""The most windows θ_{t-memory..t} at one time. With more, the picture could not be read."""


def scenario_tree(
    chain: MarkovChain, horizon: int, memory: int = 0, *, ax: Axes | None = None
) -> Axes:
    """Draw the mode paths, merged wherever neither chain nor policy can tell them apart.

    A node at time t holds the last ``max(memory, 1)`` modes before θ_t. An edge has the colour of
    θ_t. The area of a node and the width of an edge grow with the probability of passing through.

    Parameters
    ----------
    chain : MarkovChain
    horizon, memory : int
    ax : matplotlib.axes.Axes, optional
    """
    require_type("chain", chain, MarkovChain, "Pass system.chain.")
    timeline = Timeline.read(horizon)
    timeline.require(
        endless=False,
        otherwise="horizon must be finite, but is inf. The tree repeats: draw a few steps.",
    )
    memory = whole_number("memory", memory)
    if (count := max(count_windows(chain, timeline.horizon, memory))) > _MOST_WINDOWS:
        raise ValueError(
            f"memory={memory} gives {count:.6g} windows at one time, and this plot has room for "
            f"{_MOST_WINDOWS}. Use a shorter memory."
        )
    tree = ScenarioTree(chain, timeline.horizon, memory)
    # A node's history is the tuple of modes that it holds, and each history gets a row. Sorting
    # with `middle` appended puts a history amid those that extend it, as in a tree. The quarter
    # keeps `middle` from being equal to a mode.
    middle = (chain.n_modes - 1) / 2 + 0.25
    histories = sorted({node.history for node in tree.graph}, key=lambda h: (*h, middle))
    row = {history: position for position, history in enumerate(histories)}

    ax = canvas.axes(ax, figsize=(6.4, max(3.6, 1 + 0.2 * len(row))))
    for mode, label in enumerate(chain.labels):
        ax.plot([], [], color=f"C{mode}", linewidth=3, label=str(label))  # for the legend
    for t in range(timeline.horizon):
        for edge in tree.edges(t):
            ax.plot(
                [t, t + 1],
                [row[edge.source.history], row[edge.target.history]],
                color=f"C{edge.mode}",
                linewidth=0.5 + 6 * tree.weight(edge),
                alpha=0.8,
            )
    ax.scatter(
        [node.time for node in tree.graph],
        [row[node.history] for node in tree.graph],
        s=[12 + 160 * tree.probability(node) for node in tree.graph],
        color="0.2",
        zorder=3,
    )
    captions = [", ".join(str(chain.labels[mode]) for mode in h) if h else "start" for h in row]
    ax.set_yticks(range(len(row)), captions, **canvas.PLAIN)
    ax.set(xlabel="time", ylabel="latest modes", ylim=(len(row) - 0.5, -0.5))
    canvas.whole_ticks(ax)
    canvas.legend(ax, "next mode", **canvas.BESIDE)
    return ax
