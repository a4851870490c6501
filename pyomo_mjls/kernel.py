"""The components for ``pyomo.kernel`` models.

They take the same keywords as their namesakes in `pyomo_mjls`, as plain values, and are built at
once. For several, use a kernel ``block_dict`` or ``block_list``.

Each is a kernel block joined to the same "part" as its namesake: the mixin class that checks the
keywords and fills the block. In the summaries below, w is the trajectory of states and inputs, a
signal is affine in w, and a form is a cost. ζ is the uncertain initial state and disturbance, and
means are taken over modes and noise.
"""

from __future__ import annotations

from typing import Any

from pyomo.core import Constraint, Var
from pyomo.core.base.component import Component
from pyomo.core.kernel.block import block
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.variable import IVariable

from pyomo_mjls.components import affine_policy, catalogue, state_feedback
from pyomo_mjls.components.flavours import Kernel, mixed_flavours
from pyomo_mjls.components.matrix_inequality import MatrixInequalityPart
from pyomo_mjls.components.part import errors_named
from pyomo_mjls.components.specification import SpecificationPart
from pyomo_mjls.support.interrupts import paused_collection

__all__ = [
    "AffinePolicy",
    "ChanceConstraint",
    "CovarianceBound",
    "MatrixInequality",
    "RobustAverageQuadratic",
    "RobustBound",
    "RobustCVaR",
    "RobustMeanBound",
    "RobustMeanQuadratic",
    "StateFeedbackPolicy",
]


class _Component(block, Component):
    """A kernel block that is built from its keywords, by the ``build`` of the part mixed into it.

    It is also a ``pyomo.environ`` Component, only so that an environ model will not take it for a
    plain attribute and drop its constraints in silence.
    """

    def __init_subclass__(cls, environ_class: Any = None) -> None:
        """Take the kind of specification, and the names of the keywords, from the namesake."""
        if environ_class is not None:
            cls.kind = environ_class.Data.kind
            cls.keywords = environ_class.Data.keywords

    def __init__(self, **keywords: Any) -> None:
        block.__init__(self)
        with errors_named(type(self).__name__), paused_collection():
            self.build(**keywords)

    def collect_ctypes(self, *args: Any, **keywords: Any) -> Any:
        """Return the types of the components. A writer asks this before it reads them."""
        self.before_reading()
        return super().collect_ctypes(*args, **keywords)

    def children(self, *args: Any, **keywords: Any) -> Any:
        """Yield the children, or those of one type. A solver asks for variables or constraints."""
        if {IVariable, IConstraint, Var, Constraint}.intersection([*args, *keywords.values()]):
            self.before_reading()
        return super().children(*args, **keywords)

    def valid_model_component(self) -> bool:
        """Raise: only an environ block calls this, when this kernel component is added to it."""
        raise mixed_flavours(type(self).__name__, Kernel)


class AffinePolicy(affine_policy.AffinePart, _Component, environ_class=affine_policy.AffinePolicy):
    """See `pyomo_mjls.AffinePolicy`."""


class StateFeedbackPolicy(
    state_feedback.StateFeedbackPart, _Component, environ_class=state_feedback.StateFeedbackPolicy
):
    """See `pyomo_mjls.StateFeedbackPolicy`."""


class RobustAverageQuadratic(
    SpecificationPart, _Component, environ_class=catalogue.RobustAverageQuadratic
):
    """E[form(w)] ≤ bound for every ζ. See `pyomo_mjls.RobustAverageQuadratic`."""


class RobustMeanQuadratic(
    SpecificationPart, _Component, environ_class=catalogue.RobustMeanQuadratic
):
    """form(E[w]) ≤ bound for every ζ. See `pyomo_mjls.RobustMeanQuadratic`."""


class CovarianceBound(SpecificationPart, _Component, environ_class=catalogue.CovarianceBound):
    """Cov(signal) ⪯ bound for every ζ. See `pyomo_mjls.CovarianceBound`."""


class RobustMeanBound(SpecificationPart, _Component, environ_class=catalogue.RobustMeanBound):
    """lower ≤ E[signal] ≤ upper for every ζ. See `pyomo_mjls.RobustMeanBound`."""


class RobustBound(SpecificationPart, _Component, environ_class=catalogue.RobustBound):
    """lower ≤ signal ≤ upper on every mode path, for every ζ. See `pyomo_mjls.RobustBound`."""


class RobustCVaR(SpecificationPart, _Component, environ_class=catalogue.RobustCVaR):
    """CVaR(form(w)) ≤ bound for every ζ. See `pyomo_mjls.RobustCVaR`."""


class ChanceConstraint(SpecificationPart, _Component, environ_class=catalogue.ChanceConstraint):
    """P(signal_k > upper_k) ≤ risk for every ζ. See `pyomo_mjls.ChanceConstraint`."""


class MatrixInequality(MatrixInequalityPart, _Component, environ_class=catalogue.MatrixInequality):
    """matrix ⪰ 0. See `pyomo_mjls.MatrixInequality`."""
