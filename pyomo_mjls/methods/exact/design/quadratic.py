"""Robust bounds on the mean of a quadratic form, and on a quadratic form of the mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.conic.robust import MeanSquare, largest_deviation, s_lemma
from pyomo_mjls.methods.envelopes.design.means import form_size, mean_of_maxima
from pyomo_mjls.methods.envelopes.design.states import Envelopes
from pyomo_mjls.methods.exact.design.backward import backward_sweep
from pyomo_mjls.methods.exact.design.mean import mean_sweep
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.policies.capacity import check_sweep_size
from pyomo_mjls.problem import Form
from pyomo_mjls.problem.reading.arrays import SymbolicArray


def expand_quadratic(
    policy: PolicyClass, form: Form, level: Any, bound: SymbolicArray, *, of_mean: bool
) -> Expansion:
    """State E[form(w)] ≤ level, or form(E[w]) ≤ level, for every ζ.

    The bound that the level is to meet serves only to scale the cones.
    """
    envelopes = Envelopes.of(policy) if form.has_maxima else None
    loop = policy.loop
    program = envelopes.program() if envelopes else Program(policy.size)
    squares, linear = Readout.of_form(form, policy.system)
    if of_mean and (squares.depends_on_mode or linear.depends_on_mode):
        raise ValueError(
            "form must be a function of the mean trajectory, but holds by_mode, which depends on "
            "the modes. Use RobustAverageQuadratic for a cost that differs by mode."
        )
    check_sweep_size(loop, squares, policy.max_size, quadratic=not of_mean)
    size = form_size(policy.magnitudes, form, policy.system, bound)
    # A share of the cost, not the whole, is what should stand beside the identity in each cone.
    sets = loop.uncertainty.region.count * squares.steps / loop.system.horizon
    unit = size / max(len(np.unique(squares.last)), sets, 1)

    network = policy.network(program, linear.divided_by(unit))
    mean = mean_sweep(network, program, np.ones((1, len(linear)))).mean
    exact = True
    if envelopes:
        maxima, exact = mean_of_maxima(program, envelopes, form, unit)
        mean += maxima
    room = program.known(np.array([level], object)) * (1 / unit) - mean[:, 0]
    if not len(squares):
        room -= largest_deviation(program, policy.uncertainty, mean[:, 1:])
        program.require(Cone.NONNEGATIVE, room)
        return program.finish(exact=exact)

    network = policy.network(program, squares.divided_by(np.sqrt(unit)))
    width = mean.shape[1]
    if of_mean:
        rows = mean_sweep(network, program).mean
        square = MeanSquare(rows, Affine.zeros(width, width), Affine.zeros(0, 1))
    else:
        square = backward_sweep(network, program)
    half = np.eye(width, 1) @ mean.scaled(0.5, np.arange(width) > 0)
    square = MeanSquare(square.rows, square.matrix + half + half.T, square.noise)
    return program.finish(exact=s_lemma(program, loop.uncertainty, room, square) and exact)
