"""Robust bounds on the mean of a quadratic form, and on a quadratic form of the mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.problem import Form
from pyomo_mjls.problem.arrays import SymbolicArray
from pyomo_mjls.scenario_tree.affine import Affine
from pyomo_mjls.scenario_tree.backward import MeanSquare, backward_sweep
from pyomo_mjls.scenario_tree.mean import mean_sweep
from pyomo_mjls.scenario_tree.readout import Readout

from .cones import Cone
from .policy import PolicyClass
from .program import Expansion, Program
from .robust import largest_deviation, s_lemma
from .size import check_sweep_size

TUNE = dict(power=1.0, factor=1.0)


def expand_quadratic(
    policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray, *, of_mean: bool
) -> Expansion:
    """State E[form(w)] ≤ level, or form(E[w]) ≤ level, for every ζ.

    The bound that the level is to meet serves only to scale the cones.
    """
    loop, program = policy.loop, Program(policy.size)
    squares, linear = Readout.of_form(form, policy.system)
    if of_mean and (squares.depends_on_mode or linear.depends_on_mode):
        raise ValueError(
            "form: expected a function of the mean trajectory, found by_mode, which depends on "
            "the modes. Use RobustAverageQuadratic for a cost that differs by mode."
        )
    check_sweep_size(loop, squares, policy.max_size, quadratic=not of_mean)
    size = policy.magnitudes.of_form(squares, linear, bound)
    # A step's share of the cost, not the whole, is what stands beside the identity in each cone.
    unit = size / max(len(np.unique(squares.last)), 1) ** TUNE["power"] * TUNE["factor"]

    network = policy.network(program, linear.divided_by(unit))
    mean = mean_sweep(network, program, np.ones((1, len(linear)))).mean
    room = program.known(np.array([level], object)) * (1 / unit) - mean[:, 0]
    if not len(squares):
        room -= largest_deviation(program, policy.uncertainty, mean[:, 1:])
        program.require(Cone.NONNEGATIVE, room)
        return program.finish(exact=True)

    network = policy.network(program, squares.divided_by(np.sqrt(unit)))
    width = mean.shape[1]
    if of_mean:
        rows = mean_sweep(network, program).mean
        square = MeanSquare(rows, Affine.zeros(width, width), Affine.zeros(0, 1))
    else:
        square = backward_sweep(network, program)
    half = np.eye(width, 1) @ mean.scaled(0.5, np.arange(width) > 0)
    square = MeanSquare(square.rows, square.matrix + half + half.T, square.noise)
    return program.finish(exact=s_lemma(program, loop, room, square))
