"""Noise that multiplies the state or the input, as random returns, gains and losses do.

    x_{t+1} = (A + Σ_k e_k A_noise[..., k]) x_t + (B + Σ_k e_k B_noise[..., k]) u_t + ...

A noise term e_k *multiplies* if its slice of A_noise or B_noise is not zero. Any other only adds.
"""

from __future__ import annotations

import numpy as np

from pyomo_mjls.problem.plant.system import System
from pyomo_mjls.problem.reading.schedules import stored_part
from pyomo_mjls.support.linalg import Array, Indices


def multiplying_noises(system: System) -> Indices:
    """Return the positions in e of the noise terms that multiply."""
    of_state, of_input = (
        stored_part(M).any(axis=(0, 1, 2, 3)) for M in (system.A_noise, system.B_noise)
    )
    return np.flatnonzero(of_state | of_input)


def multiplied(system: System, noises: Indices, stage: int, modes: Indices) -> Array:
    """Return [A_noise B_noise] for some modes and noises, as (modes, noises, n_x, n_x + n_u)."""
    parts = [M[stage][..., noises] for M in (system.A_noise, system.B_noise)]
    return np.moveaxis(np.concatenate(parts, axis=2), -1, 1)[modes]


def require_additive_noise(system: System, what: str) -> None:
    """Raise if some noise multiplies. `what` names the caller, which cannot honour that."""
    if len(multiplying_noises(system)):
        raise ValueError(
            f"{what} takes only noise that adds, but system has A_noise or B_noise. Use "
            "StateFeedbackPolicy, or leave those two out."
        )
