"""Control by designing the policy again at every step."""

from pyomo_mjls.workflows.receding.loop import RecedingHorizon
from pyomo_mjls.workflows.receding.step import NoPolicyError, Step

__all__ = ["NoPolicyError", "RecedingHorizon", "Step"]
