"""The folded tree of mode paths, the two states of the closed loop, and the sweeps over them."""

from pyomo_mjls.problem.policies.gains import Gains
from pyomo_mjls.scenario_tree.closed_loop import ClosedLoop
from pyomo_mjls.scenario_tree.expectations import (
    average_form,
    covariance_response,
    mean_response,
    stage_moments,
)
from pyomo_mjls.scenario_tree.tree import Edge, Node, ScenarioTree, Window

__all__ = [
    "ClosedLoop",
    "Edge",
    "Gains",
    "Node",
    "ScenarioTree",
    "Window",
    "average_form",
    "covariance_response",
    "mean_response",
    "stage_moments",
]
