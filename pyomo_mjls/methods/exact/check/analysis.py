"""The worst means and mean squares of a controller, from its numbers alone.

Each quantity is first written exactly in terms of e = (1, ξ), where ζ = centre + basis ξ. What is
left is to maximise a convex function over the region of ξ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_mjls.control.arguments import numeric_form, numeric_signal
from pyomo_mjls.control.controller import Controller, require_controller
from pyomo_mjls.methods.choose import is_stagewise, refuse_options
from pyomo_mjls.methods.exact.check.expectations import average_form, mean_response
from pyomo_mjls.methods.stagewise.check import analysis as stagewise
from pyomo_mjls.problem import Form, Piece, Signal
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.worst_case.quadratic import maximise
from pyomo_mjls.worst_case.result import WorstCase, finite


def worst_average(controller: Controller, form: Any, *, quick: bool = False) -> WorstCase:
    """Return the largest E[form(w)] over the uncertainty set.

    It is exact for one ellipsoid and for a linear form. Otherwise `certified` is the bound of
    the S-lemma. With `quick`, a certificate that would cost as much as a design may be left out,
    and `certified` is then infinite.

    For ever it is the long-run average, and a loop that is not proven mean-square stable raises a
    ValueError.
    """
    require_controller(controller)
    form, _ = _quadratic_form(controller, form)
    if is_stagewise(controller):
        return stagewise.worst_average(controller, form, quick=quick)
    V = average_form(controller.loop, controller.gains, form)
    return _worst_quadratic(controller, V, quick)


def worst_mean(controller: Controller, form: Any, *, quick: bool = False) -> WorstCase:
    """Return the largest form(E[w]) over the uncertainty set. See `worst_average`."""
    require_controller(controller)
    refuse_options("worst_mean", controller)
    _, (piece, *by_mode) = _quadratic_form(controller, form)
    if by_mode:
        raise ValueError(
            "form must not use by_mode here: the mean E[w] is taken over all modes, so it has "
            "none of its own. Use worst_average."
        )
    M = mean_rows(controller, piece.squares)
    half = mean_rows(controller, piece.linear)[0] / 2
    V = M.T @ M
    V[0] += half
    V[:, 0] += half
    return _worst_quadratic(controller, V, quick)


def worst_mean_entries(
    controller: Controller, signal: Any, *, quick: bool = False
) -> list[WorstCase]:
    """Return the largest mean of each entry of a signal over the uncertainty set. It is exact.

    For the smallest means, pass ``-signal`` and negate them. See `worst_average` for `quick`.
    """
    require_controller(controller)
    signal = numeric_signal(controller.system, signal)
    if is_stagewise(controller) and signal.size:
        return stagewise.worst_mean_entries(controller, signal, quick=quick)
    M = mean_rows(controller, signal)
    rises, points = controller.uncertainty.region.support(M[:, 1:])
    return [
        WorstCase(row[0] + rise, row[0] + row[1:] @ point, controller.uncertainty.at(point), 1.0)
        for row, rise, point in zip(M, rises, points, strict=True)
    ]


def mean_rows(controller: Controller, signal: Signal) -> Array:
    """Return the M with E[signal] = M e."""
    if not signal.size:
        return np.zeros((0, 1 + controller.uncertainty.size))
    return finite(mean_response(controller.loop, controller.gains, signal))


def _quadratic_form(controller: Controller, given: Any) -> tuple[Form, Sequence[Piece]]:
    form, pieces = numeric_form(controller.system, given)
    if form.has_maxima:
        raise ValueError(
            "form must be quadratic here, but holds sum_max or sum_abs. Use verify, or "
            "worst_piecewise_average."
        )
    return form, pieces


def _worst_quadratic(controller: Controller, V: Array, quick: bool) -> WorstCase:
    uncertainty = controller.uncertainty
    found = maximise(uncertainty.region, finite(V), 1, quick=quick)
    e = np.append(1.0, found.point)
    zeta = uncertainty.at(found.point)
    return WorstCase(found.bound, float(e @ V @ e), zeta, found.factor(uncertainty.region))
