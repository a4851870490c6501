"""The unknown moments of any causal policy in one scenario, tied by the plant's equations.

A *scenario* fixes the disturbance ζ and the chain. The means alone can be held on any folding. With
their covariances they are held on the latest mode, and the bound is then what a state feedback
attains. That feedback has the Kalman estimate if no estimate is better, and otherwise is given the
state itself.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.program import Program
from pyomo_mjls.methods.moments.design.covariances import Covariances
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.policies.state_feedback.estimated import EstimatedPlant
from pyomo_mjls.policies.state_feedback.filter import Filter
from pyomo_mjls.policies.state_feedback.structure import StateFeedback
from pyomo_mjls.policies.state_feedback.unknowns import Unknowns
from pyomo_mjls.problem import System
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.scenario_tree.folding import Folding
from pyomo_mjls.support.linalg import Array


def most_information(system: System, information: Information) -> Information:
    """Return what any causal policy may know of the modes, if it is told them as a policy is.

    The state may give away every earlier mode, however late or coarse the reports are. Only the
    present mode stays hidden, if it is reported late and does not show in the present output.
    """
    plant = system.stated  # whose Ds also carries the mean of the noise
    shows = any(np.ptp(M, axis=1).any() for M in (plant.C, plant.Dd, plant.Ds))
    is_hidden = (information.mode_delay > 0 or information.is_blind) and not shows
    return Information.read(system, mode_delay=int(is_hidden))


def any_means(system: System, folding: Folding, magnitudes: Magnitudes, zeta: Array) -> Means:
    """Return the means on a folding. They cover every policy if it has the `most_information`."""
    unknowns = Unknowns.of(system, folding, covariances=False)
    return _tied(system, folding, magnitudes, zeta, unknowns)


def any_moments(
    system: System, information: Information, magnitudes: Magnitudes, zeta: Array
) -> Means:
    """Return the means on the latest mode, with their covariances."""
    units = magnitudes.spreads(Readout.of(system.x[0]))
    feedback = StateFeedback(system, information)
    if not (filter := Filter.of(feedback, units)).is_optimal:
        feedback = StateFeedback(_with_state_seen(system), information)
        filter = Filter.of(feedback, units)
    plant = EstimatedPlant(feedback, filter, magnitudes)
    unknowns = Unknowns.of(feedback.system, feedback.steps, covariances=True)
    means = _tied(system, feedback.steps, magnitudes, zeta, unknowns)
    covariances = Covariances(plant, unknowns)
    for t, of_branches in enumerate(means.steps):
        covariances.require(means.program, t, of_branches)
    return replace(means, covariances=covariances)


def _tied(
    system: System, folding: Folding, magnitudes: Magnitudes, zeta: Array, unknowns: Unknowns
) -> Means:
    """Return the means on a program of their own, which holds their equations."""
    means = Means.unknown(system, folding, magnitudes, Program(unknowns.count), unknowns)
    means.require_motion(unknowns, zeta)
    return means


def _with_state_seen(system: System) -> System:
    """Return the system whose output is the state.

    The output may also tell of this step's noise, so a term that enters it is left out of Bs.
    Unless the terms are independent, one may give away the others, and then all are left out.
    """
    shown = system.Ds.any(axis=2, keepdims=True)
    if system.noise is not None and not system.noise.is_independent:
        shown = system.Ds.any(axis=(2, 3), keepdims=True)
    shape = system.A.shape
    return system.unchecked_copy(
        C=np.broadcast_to(np.eye(system.n_x), shape),
        Ds=np.broadcast_to(0.0, system.Bs.shape),
        Bs=system.Bs * ~shown,
    )
