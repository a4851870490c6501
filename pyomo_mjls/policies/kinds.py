"""The kinds of policy that a specification can be asked of."""

from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass

Policies = PolicyClass | StateFeedbackClass
"""A class of policies. Either has its system, its variables, `shared` rows and `magnitudes`."""
