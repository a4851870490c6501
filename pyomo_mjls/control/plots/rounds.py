"""The design and the bound of a refinement, round by round."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mjls.control.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def gap_by_round(gap: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the best design and the best bound after each round. The optimum lies between them.

    Parameters
    ----------
    gap : Gap
        What `refine` returned.
    ax : matplotlib.axes.Axes, optional
    """
    if not hasattr(gap, "rounds"):
        raise TypeError(
            f"gap must be a Gap, but is a {type(gap).__name__}. Pass what refine returned."
        )
    numbers = np.arange(1, len(gap.rounds) + 1)
    sides = np.array([gap.rounds["design"], gap.rounds["bound"]], float)
    design, bound = np.where(np.isfinite(sides), sides, np.nan)

    ax = canvas.axes(ax)
    ax.plot(numbers, design, marker="o", label="design")
    ax.plot(numbers, bound, marker="s", label="bound on every policy")
    ax.fill_between(numbers, design, bound, color="0.9", linewidth=0)
    ax.set_xticks(numbers, [f"{n}\n{k}" for n, k in zip(numbers, gap.rounds["cells"], strict=True)])
    ax.set(xlabel="round, and its cells", ylabel="objective")
    canvas.legend(ax)
    return ax
