"""Specifications under a disturbance delay, under an uncertain chain, and for ever."""

from pyomo_mjls.conic.stagewise.expansions import (
    expand_average,
    expand_covariance,
    expand_mean_bound,
)
from pyomo_mjls.conic.stagewise.options import Option, coverage, is_stagewise, refuse_options

__all__ = [
    "Option",
    "coverage",
    "expand_average",
    "expand_covariance",
    "expand_mean_bound",
    "is_stagewise",
    "refuse_options",
]
