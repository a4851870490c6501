"""The graph of mode paths, and the expectations over the chain that are taken along it."""

from pyomo_mjls.scenario_tree.tree import Edge, Node, ScenarioTree, Window

__all__ = ["Edge", "Node", "ScenarioTree", "Window"]
