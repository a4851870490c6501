"""Pictures of chains, controllers and simulations. They need the extra ``plot``.

Each function draws on `ax`, or on a new figure if there is none, and returns the axes. None of
them shows or saves a figure.
"""

from pyomo_mjls.control.plots.ellipses import covariance_ellipses
from pyomo_mjls.control.plots.frontier import trade_off
from pyomo_mjls.control.plots.graph import scenario_tree
from pyomo_mjls.control.plots.paths import path_averages, path_boxes
from pyomo_mjls.control.plots.quantiles import fan
from pyomo_mjls.control.plots.rounds import gap_by_round

__all__ = [
    "covariance_ellipses",
    "fan",
    "gap_by_round",
    "path_averages",
    "path_boxes",
    "scenario_tree",
    "trade_off",
]
