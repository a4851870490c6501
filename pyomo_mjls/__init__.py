"""Robust affine feedback policies for Markov jump linear systems, as Pyomo blocks.

Describe the plant as a `System`, put an `AffinePolicy` or a `StateFeedbackPolicy` and its
specifications (such as `RobustAverageQuadratic`) on a Pyomo model, and solve it. Then `verify`
checks the result, and the policy's ``controller()`` runs it.

Importing the package registers the solvers "mjls", "mjls.clarabel", "mjls.scs", "mjls.cvxpy" and
"mjls.riccati".
"""

from pyomo_mjls import kernel as kernel
from pyomo_mjls import riccati as _riccati  # noqa: F401  # which registers its solver
from pyomo_mjls.components import catalogue as _catalogue
from pyomo_mjls.components.affine_policy import AffinePolicy
from pyomo_mjls.components.catalogue import *  # noqa: F403
from pyomo_mjls.components.rows import ScalingWarning
from pyomo_mjls.components.state_feedback import StateFeedbackPolicy
from pyomo_mjls.control import (
    Controller,
    Moments,
    OutputFeedback,
    Run,
    StateFeedbackController,
    StateSpaces,
    Trajectories,
    plots,
    simulate,
)
from pyomo_mjls.methods.analysis import (
    worst_average,
    worst_covariance,
    worst_cvar,
    worst_mean,
    worst_mean_entries,
    worst_path_entries,
    worst_piecewise_average,
    worst_quantile,
)
from pyomo_mjls.policies.feedback import LostFeedbackWarning
from pyomo_mjls.policies.growth import GrowthWarning
from pyomo_mjls.problem import (
    Ball,
    Baseline,
    Box,
    Budget,
    Ellipsoid,
    Form,
    MarkovChain,
    Noise,
    Polytope,
    Signal,
    System,
    by_mode,
    concatenate,
    quad_form,
    sum_abs,
    sum_max,
    sum_squares,
)
from pyomo_mjls.solvers import (
    UnsupportedConeError,
    UnsupportedModelError,
    compare_solvers,
    write_cbf,
    write_sdpa,
)
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.support.errors import ModelTooLargeError
from pyomo_mjls.support.table import Table
from pyomo_mjls.support.version import __version__ as __version__
from pyomo_mjls.workflows.conflicts import Conflict, Conflicts, find_conflicts
from pyomo_mjls.workflows.gap import Gap, optimality_gap, refine
from pyomo_mjls.workflows.receding import NoPolicyError, RecedingHorizon, Step
from pyomo_mjls.workflows.study import run_study
from pyomo_mjls.workflows.verification import Report, Verdict, verify
from pyomo_mjls.worst_case.result import WorstCase, WorstCovariance, WorstPath

__all__ = [
    "AffinePolicy",
    "Ball",
    "Baseline",
    "Box",
    "Budget",
    "Conflict",
    "Conflicts",
    "Controller",
    "Ellipsoid",
    "Finding",
    "Form",
    "Gap",
    "GrowthWarning",
    "LostFeedbackWarning",
    "MarkovChain",
    "ModelTooLargeError",
    "Moments",
    "NoPolicyError",
    "Noise",
    "OutputFeedback",
    "Polytope",
    "RecedingHorizon",
    "Report",
    "Run",
    "ScalingWarning",
    "Signal",
    "StateFeedbackController",
    "StateFeedbackPolicy",
    "StateSpaces",
    "Step",
    "System",
    "Table",
    "Trajectories",
    "UnsupportedConeError",
    "UnsupportedModelError",
    "Verdict",
    "WorstCase",
    "WorstCovariance",
    "WorstPath",
    "by_mode",
    "compare_solvers",
    "concatenate",
    "find_conflicts",
    "optimality_gap",
    "plots",
    "quad_form",
    "refine",
    "run_study",
    "simulate",
    "sum_abs",
    "sum_max",
    "sum_squares",
    "verify",
    "worst_average",
    "worst_covariance",
    "worst_cvar",
    "worst_mean",
    "worst_mean_entries",
    "worst_path_entries",
    "worst_piecewise_average",
    "worst_quantile",
    "write_cbf",
    "write_sdpa",
]
__all__ += _catalogue.__all__  # the specifications, and MatrixInequality
