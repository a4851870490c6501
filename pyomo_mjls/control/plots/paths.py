"""Simulations along given mode paths: the two figures of Kotsalis and Lan, for any system."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mjls.control.arguments import numeric_form
from pyomo_mjls.control.controller import AnyController, require_controller
from pyomo_mjls.control.plots import canvas
from pyomo_mjls.control.plots.selection import caption, chosen_paths
from pyomo_mjls.control.simulation import simulate
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.problem.reading.arrays import real_number
from pyomo_mjls.scenario_tree.paths import Modes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def path_boxes(
    controller: AnyController,
    paths: Any = None,
    of: str = "states",
    entry: Any = 0,
    *,
    runs: int = 100,
    seed: Any = 0,
    zeta: Any = "sample",
    steps: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw box plots of one entry over time, side by side for several mode paths.

    Parameters
    ----------
    controller : Controller
    paths : sequence of mode paths, optional
        The default is all that can occur. If there are more than 8, some must be chosen.
    of : {"states", "inputs", "outputs"}
    entry : name or position
    runs, seed, zeta, steps
        As for `simulate`, for each path.
    ax : matplotlib.axes.Axes, optional
    """
    require_controller(controller)
    system = controller.system
    names = canvas.names_of(system, of, ("states", "inputs", "outputs"))
    (entry,) = canvas.chosen([entry], names)
    paths = chosen_paths(system, paths, steps, most=8)
    samples = [getattr(r, of)[:, :, entry] for r in _runs(controller, paths, runs, seed, zeta)]

    ax = canvas.axes(ax)
    from matplotlib.colors import to_rgba  # Matplotlib 3.9.0 cannot read the pair ("C0", 0.35)

    width = 0.8 / len(paths)
    for number, (path, values) in enumerate(zip(paths, samples, strict=True)):
        color = f"C{number}"
        parts = ax.boxplot(
            values,
            positions=np.arange(values.shape[1]) + (number - (len(paths) - 1) / 2) * width,
            widths=0.85 * width,
            manage_ticks=False,
            patch_artist=True,
            boxprops={"facecolor": to_rgba(color, 0.35), "edgecolor": color},
            flierprops={"marker": ".", "markersize": 3, "markeredgecolor": color},
            medianprops={"color": color, "linewidth": 1.8},
            whiskerprops={"color": color},
            capprops={"color": color},
        )
        parts["boxes"][0].set_label(caption(system, path))
    ax.set(xlabel="time", xlim=(-0.5, samples[0].shape[1] - 0.5))
    ax.set_ylabel(names[entry], **canvas.PLAIN)
    canvas.whole_ticks(ax)
    canvas.legend(ax, "mode path (probability)", ncols=2 if len(paths) > 4 else 1, **canvas.ABOVE)
    return ax


def path_averages(
    controller: AnyController,
    form: Any,
    paths: Any = None,
    *,
    bound: float | None = None,
    runs: int = 100,
    seed: Any = 0,
    zeta: Any = "sample",
    steps: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the sample average of a form (a cost) along each mode path, as a bar.

    A specification bounds the average over all paths, so an unlikely path may exceed the bound.

    Paths are of the true modes, whatever the controller sees, and have the chain's own
    probabilities, whatever its radius. With an infinite horizon, give `paths` or `steps`.

    Parameters
    ----------
    controller : Controller
    form : Form or scalar signal
    paths : sequence of mode paths, optional
        The default is all that can occur if they are at most 64. Otherwise it is up to 12: the
        likeliest, for each of the first 11 modes the path that spends the most steps in it, and
        random ones from likely to rare.
    bound : float, optional
        Drawn as a line.
    runs, seed, zeta, steps
        As for `simulate`, for each path.
    ax : matplotlib.axes.Axes, optional
    """
    require_controller(controller)
    form, _ = numeric_form(controller.system, form)
    paths = chosen_paths(controller.system, paths, steps, most=64, few=12)
    bound = None if bound is None else real_number("bound", bound)
    averages = [r.evaluate(form).mean() for r in _runs(controller, paths, runs, seed, zeta)]

    captions = [caption(controller.system, path) for path in paths]
    width = max(6.4, 4 + 0.08 * max(map(len, captions)))
    ax = canvas.axes(ax, figsize=(width, max(3.6, 1 + 0.22 * len(paths))))
    rows = range(len(paths))
    ax.barh(rows, averages)
    ax.set_yticks(rows, captions, **canvas.PLAIN)
    ax.set(xlabel="sample average", ylabel="mode path (probability)", ylim=(len(rows) - 0.4, -0.6))
    ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    if bound is not None:
        ax.axvline(bound, label="bound", **canvas.BOUND)
        canvas.legend(ax, **canvas.ABOVE)
    return ax


def _runs(
    controller: AnyController, paths: Modes, runs: int, seed: Any, zeta: Any
) -> Iterator[Trajectories]:
    """Yield the simulated runs of each path. With an integer seed they share ζ and the noise."""
    for path in paths:
        yield simulate(
            controller,
            runs,
            seed,
            zeta,
            modes=[controller.system.chain.labels[mode] for mode in path],
        )
