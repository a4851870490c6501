"""Robust bounds on the mean of a quadratic form, and on a quadratic form of the mean."""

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
from pyomo_mjls.methods.exact.design.mean import mean_sweep
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import check_sweep_size
from pyomo_mjls.problem import Form
from pyomo_mjls.problem.reading.arrays import SymbolicArray

MeanOfMaxima = Callable[[float], tuple[Affine, bool]]
"""Takes a unit. Gives a row over (1, ξ) above the mean of a form's maxima, and if that is exact."""


def expand_average(policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray) -> Expansion:
    """State E[form(w)] ≤ level for every ζ. The level's bound serves only to scale the cones."""
    size = policy.magnitudes.of_form(*Readout.of_form(form, policy.system), bound)
    return expand_quadratic(policy, Program(policy.size), form, level, size)


def expand_form_of_mean(
    policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray
) -> Expansion:
    """State form(E[w]) ≤ level for every ζ. The level's bound serves only to scale the cones."""
    squares, linear = Readout.of_form(form, policy.system)
    if squares.depends_on_mode or linear.depends_on_mode:
        raise ValueError(
            "form must be a function of the mean trajectory, but holds by_mode, which depends on "
            "the modes. Use RobustAverageQuadratic for a cost that differs by mode."
        )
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
    check_sweep_size(policy.coordinates, squares, policy.max_size, quadratic=not of_mean)
    # A share of the cost, not the whole, is what should stand beside the identity in each cone.
    sets = policy.uncertainty.region.count * squares.steps / policy.system.horizon
    unit = size / max(len(np.unique(squares.last)), sets, 1)

    loop = TreeLoop.of(policy, linear.divided_by(unit), program.known)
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
    if of_mean:
        rows = mean_sweep(loop, program).mean
        square = MeanSquare(rows, Affine.zeros(width, width), Affine.zeros(0, 1))
    else:
        square = backward_sweep(loop, program)
    # The linear terms in ξ join the squares, as a quadratic form in (1, ξ).
    half = np.eye(width, 1) @ mean.scaled(0.5, np.arange(width) > 0)
    square = MeanSquare(square.rows, square.matrix + half + half.T, square.noise)
    return program.finish(exact=s_lemma(program, policy.uncertainty, slack, square) and exact)
