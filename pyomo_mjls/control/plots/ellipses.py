"""A plot of the exact means and covariances of two states or inputs over time, as ellipses."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mjls.control.controller import AnyController, require_controller
from pyomo_mjls.control.plots import canvas
from pyomo_mjls.problem.reading.arrays import psd_matrix, real_array, real_number
from pyomo_mjls.problem.reading.labels import aligned_square
from pyomo_mjls.problem.reading.timeline import time_index
from pyomo_mjls.support.linalg import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def covariance_ellipses(
    controller: AnyController,
    of: str = "states",
    entries: Any = (0, 1),
    *,
    bound: Any = None,
    times: Any = None,
    zeta: Any = None,
    deviations: float = 2.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the exact mean and covariance of two entries over time, against a bound.

    With several modes the distribution is a mixture, so an ellipse shows the covariance but is
    not a contour of the density.

    The horizon must be finite.

    Parameters
    ----------
    controller : Controller
    of : {"states", "inputs"}
    entries : two names or positions
    bound : array_like, optional
        A bound on the covariance of all states or inputs. If there are more than two of those, it
        may be a 2×2 bound on the two entries. It is drawn around the mean at the last of the times.
    times : int or sequence of int, optional
        The default is all.
    zeta : (n_zeta,) array_like or WorstCase, optional
        The default is the centre of the uncertainty set.
    deviations : float
        The size of the ellipses, in standard deviations.
    ax : matplotlib.axes.Axes, optional
    """
    require_controller(controller)
    controller.timeline.require_finite("covariance_ellipses")
    names = canvas.names_of(controller.system, of, ("states", "inputs"))
    if len(names) < 2 or len(pair := canvas.chosen(entries, names)) != 2:
        raise ValueError(
            f"entries must be two of the {of} {list(names)}, but is {entries!r}. For one, use fan."
        )
    if (deviations := real_number("deviations", deviations)) <= 0:
        raise ValueError(f"deviations must be positive, but is {deviations:g}.")
    moments = controller.moments(zeta)
    means = getattr(moments, f"{of[:-1]}_means")[:, pair]
    covariances = getattr(moments, f"{of[:-1]}_covariances")[:, pair][:, :, pair]
    times = range(len(means)) if times is None else times
    times = times if isinstance(times, Iterable) else [times]
    times = sorted({time_index(of[:-1], t, len(means)) for t in times})
    if not times:
        raise ValueError("times must hold at least one time, but is empty.")
    bound = None if bound is None else _bound_of_pair(bound, names, pair)

    ax = canvas.axes(ax)
    from matplotlib import colormaps

    ax.plot(*means[times[0] : times[-1] + 1].T, color="0.5", linewidth=0.8, label="mean")
    # The legend names at most six of the times.
    named = {times[i] for i in np.linspace(0, len(times) - 1, 6).round().astype(int)}
    for t, shade in zip(times, np.linspace(0.85, 0, len(times)), strict=True):
        color = colormaps["viridis"](shade)
        ax.plot(
            *_ellipse(means[t], covariances[t], deviations),
            color=color,
            label=f"t = {t}" if t in named else None,
        )
        ax.plot(*means[t], ".", color=color)
    if bound is not None:
        ax.plot(
            *_ellipse(means[times[-1]], bound, deviations),
            label=f"bound at t = {times[-1]}",
            **canvas.BOUND,
        )
    ax.set_xlabel(names[pair[0]], **canvas.PLAIN)
    ax.set_ylabel(names[pair[1]], **canvas.PLAIN)
    canvas.legend(ax, f"{deviations:g} st. dev.", **canvas.BESIDE)
    return ax


def _bound_of_pair(value: Any, names: Any, pair: list[int]) -> Array:
    """Return the 2×2 bound on two entries, from a bound on just these or on all of `names`.

    `aligned_square` puts the rows and columns of a labelled matrix in the order of the names.
    """
    if len(names) > 2 and real_array("bound", value).shape[:1] == (2,):
        return psd_matrix("bound", aligned_square("bound", value, [names[i] for i in pair]), 2)
    whole = psd_matrix("bound", aligned_square("bound", value, names), len(names))
    return whole[np.ix_(pair, pair)]


def _ellipse(mean: Array, covariance: Array, deviations: float) -> Array:
    """Return the outline (2, points) of the ellipse that lies so many `deviations` from the mean.

    It is mean + deviations · (σ₁ cos a, σ₂ cos(a + φ)) for 0 ≤ a ≤ 2π, where cos φ is the
    correlation. Unlike one from eigenvectors, this formula holds in any units and at any rank.
    """
    roots = np.sqrt(covariance.diagonal().clip(min=0))
    correlation = covariance[0, 1] / roots.prod() if roots.all() else 0.0
    angles = np.linspace(0, 2 * np.pi, 181)
    phase = np.arccos(np.clip(correlation, -1, 1))
    return mean[:, None] + deviations * roots[:, None] * np.cos([angles, angles + phase])
