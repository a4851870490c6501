"""Each specification as a few conic rows on the quantities that it reads.

The rows keep a *level*, which is a Var of the specification's block, beyond what is bounded. They
stand in for the block's cones, so the constraints that compare levels with the user's bounds, and
their duals, are the same on both routes. Every row is scaled to be of order one.

A square only ever tightens a row. So its price is never negative, which keeps each sweep convex.
"""

from __future__ import annotations

from functools import singledispatch

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.methods.envelopes.design.stacks import take_rows
from pyomo_mjls.methods.moments.design.chances import above_deviations, random_entries
from pyomo_mjls.problem import Form
from pyomo_mjls.riccati.quantities import Quantities
from pyomo_mjls.specifications.base import Levels, Specification
from pyomo_mjls.specifications.chance import Chance
from pyomo_mjls.specifications.covariance import Covariance
from pyomo_mjls.specifications.mean_bound import MeanBound
from pyomo_mjls.specifications.quadratic import AverageQuadratic, MeanQuadratic


def stand_in(specification: Specification, levels: Levels, quantities: Quantities) -> Expansion:
    """Add a specification's quantities, and return the rows that keep them within its levels."""
    program = Program(0)
    _require(specification, levels, quantities, program)
    return program.finish(exact=True)


@singledispatch
def _require(spec: Specification, levels: Levels, quantities: Quantities, program: Program) -> None:
    """State one kind of specification. A state feedback has refused all others."""
    raise NotImplementedError


@_require.register
def _average(
    spec: AverageQuadratic, levels: Levels, quantities: Quantities, program: Program
) -> None:
    """State E‖r‖² + E l ≤ level."""
    squares, linear, size = _read_form(spec.form, quantities)
    value = quantities.mean_square(program, squares, size)
    value += quantities.mean_of_sum(program, linear, size)
    program.require(Cone.NONNEGATIVE, _level(program, levels, size) - value)


@_require.register
def _form_of_mean(
    spec: MeanQuadratic, levels: Levels, quantities: Quantities, program: Program
) -> None:
    """State ‖E r‖² + E l ≤ level."""
    squares, linear, size = _read_form(spec.form, quantities)
    means = quantities.mean(program, squares, np.full(len(squares), np.sqrt(size)))
    allowed = _level(program, levels, size) - quantities.mean_of_sum(program, linear, size)
    program.require_above_gram(allowed, means)


@_require.register
def _covariance(spec: Covariance, levels: Levels, quantities: Quantities, program: Program) -> None:
    """State Cov(signal) ⪯ level."""
    readout = Readout.of(spec.signal)
    sizes = quantities.policy.magnitudes.deviations(readout, spec.bound)
    allowed = program.known(spec.matrix(levels["bound"])).scaled(1 / sizes, 1 / sizes)
    program.require(Cone.SEMIDEFINITE, allowed - quantities.covariance(program, readout, sizes))


@_require.register
def _mean_bound(spec: MeanBound, levels: Levels, quantities: Quantities, program: Program) -> None:
    """State lower ≤ E[signal] ≤ upper, or that the mean is at its level."""
    readout = Readout.of(spec.signal)
    no_margins = Affine.zeros(len(readout), 1)
    _keep_means_within(readout, no_margins, levels, quantities, program)


@_require.register
def _chance(spec: Chance, levels: Levels, quantities: Quantities, program: Program) -> None:
    """State mean ± κ · deviation within the levels, with a tangent for the deviation."""
    assert spec.tangents is not None
    readout = Readout.of(spec.signal)
    random = random_entries(quantities.policy, readout, [*levels["lower"], *levels["upper"]])
    sizes = quantities.policy.magnitudes.spreads(readout)[random]
    variances = quantities.variances(program, readout[random], sizes)
    deviations = above_deviations(variances, sizes, spec.tangents[random])
    margins = deviations.placed((len(readout), 1), random, np.zeros(1, np.intp)).scaled(spec.kappa)
    _keep_means_within(readout, margins, levels, quantities, program)


def _keep_means_within(
    readout: Readout, margins: Affine, levels: Levels, quantities: Quantities, program: Program
) -> None:
    """Keep each mean a margin above its lower level and below its upper one, or at its level."""
    bounded = np.unique(np.fromiter((k for ends in levels.values() for k in ends), np.intp))
    sizes = quantities.policy.magnitudes.levels(readout)
    means = quantities.mean(program, readout[bounded], sizes[bounded])
    for name, ends in levels.items():
        entries = np.fromiter(ends, np.intp)
        level = program.known(np.fromiter(ends.values(), object)).scaled(1 / sizes[entries])
        above = level - take_rows(means, np.searchsorted(bounded, entries))
        margin = take_rows(margins, entries).scaled(1 / sizes[entries])
        slack = above * (-1.0 if name == "lower" else 1.0) - margin
        program.require(Cone.ZERO if name == "equal" else Cone.NONNEGATIVE, slack)


def _level(program: Program, levels: Levels, size: float) -> Affine:
    """Return the level of a form, over a size."""
    return program.known(np.array([levels["bound"][None]], object)) * (1 / size)


def _read_form(form: Form, quantities: Quantities) -> tuple[Readout, Readout, float]:
    """Return the rows r and l of ‖r‖² + l, and a rough size of it.

    `Magnitudes.of_form` has a better one, but takes as long as a whole solve by sweeps.
    """
    magnitudes = quantities.policy.magnitudes
    squares, linear = Readout.of_form(form, quantities.policy.system)
    of_squares = np.sum(magnitudes.spreads(squares) ** 2 + magnitudes.at_rest(squares) ** 2)
    of_linear = magnitudes.levels(linear[linear.reads].without_offset()).sum()
    cycles = quantities.policy.steps[0].chances.sum()  # more than one only with a discount
    return squares, linear, float(cycles * (of_squares + of_linear)) or 1.0
