"""Using a policy once it is designed: running, saving, simulating and analysing it.

Nothing in this layer imports Pyomo.
"""

from pyomo_mjls.control import plots
from pyomo_mjls.control.controller import Controller
from pyomo_mjls.control.conversions.output_feedback import OutputFeedback
from pyomo_mjls.control.conversions.state_space import StateSpaces
from pyomo_mjls.control.moments import Moments
from pyomo_mjls.control.run import Run
from pyomo_mjls.control.simulation import simulate
from pyomo_mjls.control.trajectories import Trajectories
from pyomo_mjls.control.worst_case import (
    WorstCase,
    WorstCovariance,
    worst_average,
    worst_covariance,
    worst_mean,
    worst_mean_entries,
    worst_quantile,
)

__all__ = [
    "Controller",
    "Moments",
    "OutputFeedback",
    "Run",
    "StateSpaces",
    "Trajectories",
    "WorstCase",
    "WorstCovariance",
    "plots",
    "simulate",
    "worst_average",
    "worst_covariance",
    "worst_mean",
    "worst_mean_entries",
    "worst_quantile",
]
