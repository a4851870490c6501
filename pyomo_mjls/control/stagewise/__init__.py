"""Worst cases under a disturbance delay, under an uncertain chain, and for ever."""

from pyomo_mjls.control.stagewise.analysis import (
    spectral_radius,
    worst_average,
    worst_covariance,
    worst_mean_entries,
)

__all__ = ["spectral_radius", "worst_average", "worst_covariance", "worst_mean_entries"]
