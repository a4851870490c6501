"""All of a state feedback but its gains, which a class of policies and a controller share."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pyomo_mjls.problem import System, Uncertainty
from pyomo_mjls.problem.plant.multiplicative import multiplying_noises
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.reading.arrays import Frozen, require_type
from pyomo_mjls.problem.reading.schedules import compressed
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.scenario_tree.folding import Folding
from pyomo_mjls.scenario_tree.moments import WaysIn, fold_by_mode
from pyomo_mjls.support.linalg import null_space

_LEAST_RATE = 1e-9
"""The start weighs 1 - discount beside the later steps, and below this is lost in round-off."""


@dataclass(frozen=True, eq=False, repr=False)
class StateFeedback(Frozen):
    """A system under noise alone, with the mode on which the gains switch.

    Attributes
    ----------
    system : System
        In its standard form, if it has a `Noise`.
    information : Information
        Says whether the gains know the present mode, or only the last.
    """

    system: System
    information: Information

    cells: ClassVar[None] = None
    """The gains switch on a mode, and on no cell."""

    @property
    def timeline(self) -> Timeline:
        """The times up to the system's horizon."""
        return self.information.timeline

    @property
    def mode_delay(self) -> int:
        """The number of steps after which a mode is reported."""
        return self.information.mode_delay

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The set of ζ, which holds zero alone."""
        return Uncertainty.of(self.system, None)

    @cached_property
    def steps(self) -> Folding:
        """The branches of each stage: the mode that the gains know, together with θ_t."""
        return fold_by_mode(self.system.chain, self.information)

    @cached_property
    def ways_in(self) -> list[WaysIn]:
        """How runs come to each stage: from the one before, or from the start."""
        return [WaysIn(self.timeline, step) for step in self.steps]

    @cached_property
    def sees_state(self) -> bool:
        """Whether the output gives the whole state."""
        return sees_state(self.system)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def sees_state(system: System) -> bool:
    """Say whether y = C x without noise, for a C of full column rank at all times and modes."""
    sensors = compressed(system.C)
    is_blurred = compressed(system.Ds).any()
    return not is_blurred and not any(null_space(C)[1].any() for row in sensors for C in row)


def read_information(system: Any, mode_delay: Any) -> Information:
    """Check the keywords of ``StateFeedbackPolicy``, and refuse what the moments cannot honour."""
    require_type("system", system, System, "Build one with System(A=, B=, horizon=).")
    system = system.standardised
    information = Information.read(system, mode_delay=mode_delay)
    if information.mode_delay > 1:
        raise ValueError(
            f"mode_delay must be 0 or 1, but is {mode_delay}. AffinePolicy takes any delay."
        )
    if system.Bd.any() or system.Dd.any():
        raise ValueError(
            "system must have noise alone, but has bounded disturbances, through Bd or Dd. Use "
            "AffinePolicy. For a baseline, pass system.replace(Bd=None, Dd=None)."
        )
    if not system.chain.is_certain:
        raise ValueError(
            "system must have a known chain, but has a chain with a radius. Use AffinePolicy, or "
            "pass system.replace(chain=system.chain.nominal)."
        )
    if system.discount is not None and 1 - system.discount < _LEAST_RATE:
        raise ValueError(
            f"discount must be at most 1 - {_LEAST_RATE:g}, but is {system.discount!r}, under "
            "which the start is lost in round-off. Leave it out, for the long-run average."
        )
    sensor = system.C, system.Ds, system.bias
    sensor_switches = any(np.ptp(compressed(M), axis=1).any() for M in sensor)
    if information.mode_delay and sensor_switches:
        raise ValueError(
            "With mode_delay=1, C and Ds must be the same in all modes, but they differ, so y_t "
            "cannot be read until θ_t is known. Use AffinePolicy, which waits for such outputs."
        )
    if len(multiplying_noises(system)) and not sees_state(system):
        raise ValueError(
            "With A_noise or B_noise, the output must be the whole state, but C or Ds make it a "
            "sensor. The filter's error would then depend on the gains, and no policy here takes "
            "that. Leave out C and Ds, or state the noise through Bs."
        )
    return information
