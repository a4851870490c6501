"""The data of a design problem: chain, system, signals, forms, uncertainty and baseline.

A signal is a vector that is affine in the trajectory, and a form is a convex cost made of signals.
The baseline is the fixed feedback and observer around which a policy is designed. All input is
checked here, once. Nothing in this layer imports Pyomo.
"""

from pyomo_mjls.problem.baselines.baseline import Baseline
from pyomo_mjls.problem.chain.markov import MarkovChain
from pyomo_mjls.problem.forms.form import Form, Piece, as_form, by_mode, quad_form, sum_squares
from pyomo_mjls.problem.forms.piecewise import sum_abs, sum_max
from pyomo_mjls.problem.plant.noise import Noise
from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.sets.kinds.budget import Budget
from pyomo_mjls.problem.sets.kinds.ellipsoids import Ball, Box, Ellipsoid
from pyomo_mjls.problem.sets.kinds.polytope import Polytope
from pyomo_mjls.problem.sets.uncertainty import Uncertainty
from pyomo_mjls.problem.signals.layout import Layout
from pyomo_mjls.problem.signals.signal import Signal, as_signal, concatenate

__all__ = [
    "Ball",
    "Baseline",
    "Box",
    "Budget",
    "Ellipsoid",
    "Form",
    "Layout",
    "MarkovChain",
    "Noise",
    "Piece",
    "Polytope",
    "Signal",
    "System",
    "Uncertainty",
    "as_form",
    "as_signal",
    "by_mode",
    "concatenate",
    "quad_form",
    "sum_abs",
    "sum_max",
    "sum_squares",
]
