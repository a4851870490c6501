"""The errors that users get for a model that a solver or a writer cannot take."""

from pyomo.common.errors import PyomoException


# Neither error derives from ValueError, TypeError or AttributeError: several of Pyomo's writers
# swallow those, and would then drop the constraint.
class UnsupportedModelError(PyomoException):
    """The model holds what the solver or writer cannot take, such as a non-convex term."""


class UnsupportedConeError(PyomoException):
    """A solver, writer or transformation that knows no cones has met one."""
