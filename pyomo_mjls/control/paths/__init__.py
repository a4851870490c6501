"""Worst cases over mode paths: of limits, of piecewise-linear means, and of tails."""

from pyomo_mjls.control.paths.costs import worst_cvar, worst_piecewise_average
from pyomo_mjls.control.paths.entries import WorstPath, worst_path_entries

__all__ = ["WorstPath", "worst_cvar", "worst_path_entries", "worst_piecewise_average"]
