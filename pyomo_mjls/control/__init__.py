"""Using a policy once it is designed: running, saving, simulating and plotting it.

Nothing in this layer imports Pyomo.
"""

from pyomo_mjls.control import plots
from pyomo_mjls.control.controller import AnyController, Controller
from pyomo_mjls.control.conversions.output_feedback import OutputFeedback
from pyomo_mjls.control.conversions.state_space import StateSpaces
from pyomo_mjls.control.moments import Moments
from pyomo_mjls.control.run import Run
from pyomo_mjls.control.simulation import simulate
from pyomo_mjls.control.state_feedback.controller import StateFeedbackController
from pyomo_mjls.control.trajectories import Trajectories

__all__ = [
    "AnyController",
    "Controller",
    "Moments",
    "OutputFeedback",
    "Run",
    "StateFeedbackController",
    "StateSpaces",
    "Trajectories",
    "plots",
    "simulate",
]
