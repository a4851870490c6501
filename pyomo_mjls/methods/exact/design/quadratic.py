"""The cones of E[form(w)] ≤ level and of form(E[w]) ≤ level, for every disturbance ζ in the set.

A form of the trajectory w is a sum of squared rows, plus linear rows, plus perhaps maxima, where a
row is affine in w. Two recursions over the scenario tree give their means in terms of the gains:
`mean_sweep` for the linear rows, and `backward_sweep` for the squares. Together they are a
quadratic in the coordinates ξ of ζ, which the S-lemma keeps below the level. Without squares it is
affine in ξ, and the set's support function does so exactly.

The level is a number or a Pyomo expression. A `bound` is what the level is to meet, and only tells
how large the form will be.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.closed_loop.tree_loop import TreeLoop
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.conic.robust import MeanSquare, largest_deviation, s_lemma
from pyomo_mjls.methods.exact.design.backward import backward_sweep
from pyomo_mjls.methods.exact.design.capacity import check_sweep_size
from pyomo_mjls.methods.exact.design.mean import mean_sweep
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Form
from pyomo_mjls.problem.reading.arrays import SymbolicArray

MeanOfMaxima = Callable[[float], tuple[Affine, bool]]
"""Maps a unit to a row c with E[a form's maxima] / unit ≤ c (1, ξ), and whether that is exact."""


def expand_average(policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray) -> Expansion:
    """State E[form(w)] ≤ level for every ζ. `bound` serves only to scale the cones."""
    size = policy.magnitudes.of_form(*Readout.of_form(form, policy.system), bound)
    return expand_quadratic(policy, Program(policy.size), form, level, size)


def expand_form_of_mean(
    policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray
) -> Expansion:
    """State form(E[w]) ≤ level for every ζ. `bound` serves only to scale the cones."""
    squares, linear = Readout.of_form(form, policy.system)
    size = policy.magnitudes.of_form(squares, linear, bound)
    return expand_quadratic(policy, Program(policy.size), form, level, size, of_mean=True)


def expand_quadratic(
    policy: PolicyClass,
    program: Program,
    form: Form,
    level: Any,
    size: float,
    *,
    of_mean: bool = False,
    maxima: MeanOfMaxima | None = None,
) -> Expansion:
    """Keep the mean of a form's linear rows and maxima, plus its squares, below a level.

    The squares are E‖rows‖², or ‖E[rows]‖² if `of_mean`. `size` is the rough size of the whole.
    """
    squares, linear = Readout.of_form(form, policy.system)
    check_sweep_size(policy, squares, quadratic=not of_mean)
    # The cost is spread over the steps that finish a square, or over the S-lemma's multipliers, one
    # for each of the set's inequalities in the steps that are read. One such share is the unit of
    # cost. That makes it comparable to the identity blocks in the cones.
    n_multipliers = policy.uncertainty.region.count * squares.steps / policy.system.horizon
    unit = size / max(len(np.unique(squares.last)), n_multipliers, 1)

    loop = TreeLoop.of(policy, linear.divided_by(unit), program.known)
    # The mean of the sum of the linear rows, as one row over (1, ξ).
    mean = mean_sweep(loop, program, np.ones((1, len(linear)))).mean
    exact = True
    if maxima is not None:
        row, exact = maxima(unit)
        mean += row
    slack = program.known(np.array([level], object)) * (1 / unit) - mean[:, 0]
    if not len(squares):
        slack -= largest_deviation(program, policy.uncertainty, mean[:, 1:])
        program.require(Cone.NONNEGATIVE, slack)
        return program.finish(exact=exact)

    loop = TreeLoop.of(policy, squares.divided_by(np.sqrt(unit)), program.known)
    width = mean.shape[1]
    # A `MeanSquare` is ‖rows e‖² + e'matrix e + ‖noise‖², with e = (1, ξ).
    if of_mean:
        square = MeanSquare(
            mean_sweep(loop, program).mean, Affine.zeros(width, width), Affine.zeros(0, 1)
        )
    else:
        square = backward_sweep(loop, program)
    # The linear terms in ξ join the squares, as the first row and column of a form in (1, ξ). The
    # mask leaves out the constant, which is in the slack.
    half = np.eye(width, 1) @ mean.scaled(0.5, np.arange(width) > 0)
    square = MeanSquare(square.rows, square.matrix + half + half.T, square.noise)
    return program.finish(exact=s_lemma(program, policy.uncertainty, slack, square) and exact)
