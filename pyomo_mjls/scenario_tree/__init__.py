"""The graph of mode paths, and the expectations over the chain that are taken along it."""

from pyomo_mjls.problem.policies.information import Window
from pyomo_mjls.scenario_tree.graph import Edge, Node
from pyomo_mjls.scenario_tree.tree import ScenarioTree

__all__ = ["Edge", "Node", "ScenarioTree", "Window"]
