"""Certified worst cases of a controller over its uncertainty set."""

from pyomo_mjls.control.worst_case.analysis import worst_average, worst_mean, worst_mean_entries
from pyomo_mjls.control.worst_case.result import WorstCase, WorstCovariance
from pyomo_mjls.control.worst_case.variances import worst_covariance, worst_quantile

__all__ = [
    "WorstCase",
    "WorstCovariance",
    "worst_average",
    "worst_covariance",
    "worst_mean",
    "worst_mean_entries",
    "worst_quantile",
]
