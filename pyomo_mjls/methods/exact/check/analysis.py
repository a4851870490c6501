"""The worst means and mean squares of a controller, from its numbers alone.

Each quantity is first written exactly as M e or e'V e, in terms of e = (1, ξ), where the
disturbance is ζ = centre + basis ξ. What is left is to maximise a convex function over the region
of ξ. A `WorstCase` encloses that maximum between a certified bound and a value that is attained at
a known ζ. Its last argument is the factor by which theory lets the bound be loose, which is 1 if it
is exact. A `quick` analysis may leave the bound out. `methods/choose.py` lists these as the exact
checks.

A *signal* is a vector that is affine in the trajectory. A *form* is a sum of squares of such rows,
plus a linear row.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.control.controller import Controller
from pyomo_mjls.methods.exact.check.expectations import (
    average_form,
    mean_response,
    with_linear_terms,
)
from pyomo_mjls.problem import Form, Piece, Signal
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.worst_case.quadratic import maximise
from pyomo_mjls.worst_case.result import WorstCase, finite


def worst_average(controller: Controller, form: Form, quick: bool) -> WorstCase:
    """Return the largest E[form], which is e'V e."""
    return _worst_quadratic(controller, average_form(controller, form), quick)


def worst_form_of_mean(controller: Controller, piece: Piece, quick: bool) -> WorstCase:
    """Return the largest ‖E[squares]‖² + E[linear], for a form with one `Piece` for all modes."""
    M = mean_rows(controller, piece.squares)
    V = with_linear_terms(M.T @ M, mean_rows(controller, piece.linear)[0])
    return _worst_quadratic(controller, V, quick)


def worst_mean_entries(controller: Controller, signal: Signal, quick: bool) -> list[WorstCase]:
    """Return the largest mean of each entry, by the set's support function. It is always quick."""
    M = mean_rows(controller, signal)
    supports, points = controller.uncertainty.region.support(M[:, 1:])
    return [
        WorstCase(row[0] + support, row[0] + row[1:] @ point, controller.uncertainty.at(point), 1.0)
        for row, support, point in zip(M, supports, points, strict=True)
    ]


def mean_rows(controller: Controller, signal: Signal) -> Array:
    """Return the M with E[signal] = M e."""
    if not signal.size:
        return np.zeros((0, 1 + controller.uncertainty.size))
    return finite(mean_response(controller, signal))


def _worst_quadratic(controller: Controller, V: Array, quick: bool) -> WorstCase:
    """Enclose the largest e'V e over the region of ξ."""
    uncertainty = controller.uncertainty
    # The 1 is the order of the matrix whose top eigenvalue is maximised: here it is a number.
    found = maximise(uncertainty.region, finite(V), 1, quick=quick)
    e = np.append(1.0, found.point)
    return WorstCase(
        found.bound, float(e @ V @ e), uncertainty.at(found.point), found.factor(uncertainty.region)
    )
