"""Robust affine feedback policies for Markov jump linear systems, as Pyomo blocks.

Importing the package registers the solvers "mjls", "mjls.clarabel", "mjls.scs" and "mjls.cvxpy".
"""

from pyomo_mjls import kernel as kernel
from pyomo_mjls.components.chance import ChanceConstraint
from pyomo_mjls.components.covariance import CovarianceBound
from pyomo_mjls.components.matrix_inequality import MatrixInequality
from pyomo_mjls.components.mean_bound import RobustMeanBound
from pyomo_mjls.components.policy import AffinePolicy
from pyomo_mjls.components.quadratic import RobustAverageQuadratic, RobustMeanQuadratic
from pyomo_mjls.conic.capacity import ModelTooLargeError
from pyomo_mjls.conic.growth import GrowthWarning
from pyomo_mjls.control import (
    Controller,
    Trajectories,
    plots,
    simulate,
    worst_average,
    worst_covariance,
    worst_mean,
    worst_mean_entries,
    worst_quantile,
)
from pyomo_mjls.problem import (
    Ball,
    Baseline,
    Box,
    Ellipsoid,
    Form,
    MarkovChain,
    Signal,
    System,
    by_mode,
    concatenate,
    quad_form,
    sum_squares,
)
from pyomo_mjls.solvers import (
    UnsupportedConeError,
    UnsupportedModelError,
    compare_solvers,
    write_cbf,
    write_sdpa,
)
from pyomo_mjls.workflows.conflicts import find_conflicts
from pyomo_mjls.workflows.receding import NoPolicyError, RecedingHorizon
from pyomo_mjls.workflows.study import run_study
from pyomo_mjls.workflows.verification import verify

__version__ = "0.1.0"

__all__ = [
    "AffinePolicy",
    "Ball",
    "Baseline",
    "Box",
    "ChanceConstraint",
    "Controller",
    "CovarianceBound",
    "Ellipsoid",
    "Form",
    "GrowthWarning",
    "MarkovChain",
    "MatrixInequality",
    "ModelTooLargeError",
    "NoPolicyError",
    "RecedingHorizon",
    "RobustAverageQuadratic",
    "RobustMeanBound",
    "RobustMeanQuadratic",
    "Signal",
    "System",
    "Trajectories",
    "UnsupportedConeError",
    "UnsupportedModelError",
    "by_mode",
    "compare_solvers",
    "concatenate",
    "find_conflicts",
    "plots",
    "quad_form",
    "run_study",
    "simulate",
    "sum_squares",
    "verify",
    "worst_average",
    "worst_covariance",
    "worst_mean",
    "worst_mean_entries",
    "worst_quantile",
    "write_cbf",
    "write_sdpa",
]
