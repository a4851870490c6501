"""Which outputs a mode does not measure, so that a run can do without them.

An entry of y_t = C x_t + Dd d_t + Ds e_t is *not measured* if it tells nothing of the plant. Its
row of C is zero, and whatever it reads of d_t and e_t is the sensor's error alone. Such a term

- does not move the state at this step,
- enters no output that is measured,
- if it is a disturbance, can be put at the centre of the set without changing any other, and
- if it is a noise, is independent of those that do either of the first two.

That is the usual model of a lost packet. Its stand-in is the value that it has without this error.
A run then gives the inputs of a scenario that the design covers, with the same states. For that, an
output that shares an error with a lost one counts as lost too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_mjls.control.recursion import Law
from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.support.linalg import Array, Mask, feeding


class MissingOutputError(ValueError):
    """An output was left out that the controller needs."""


class _Sensor(NamedTuple):
    """The outputs of one stage and mode."""

    stand_ins: Array
    """The stand-in (n_y,) for each output, or NaN if it is measured."""
    shares_error: Mask
    """Whether two outputs tell of the same term of (d_t, e_t), as (n_y, n_y)."""


class LostOutputs:
    """The stand-ins for the outputs that a controller's modes do not measure."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self._known: dict[tuple[int, int], _Sensor] = {}  # by stage and mode

    def completed(self, y: Array, t: int, modes: Sequence[int]) -> Array:
        """Return y_t with a stand-in for each NaN, which must serve all `modes` that θ_t can be."""
        plant = self._law.system
        stage = self._law.timeline.stage(t)
        sensors = [self._sensor(stage, mode) for mode in modes]
        stand_ins = np.array([sensor.stand_ins for sensor in sensors])
        is_missing = np.isnan(y)
        shares_error = np.any([sensor.shares_error for sensor in sensors], axis=0)
        is_lost = feeding(shares_error, is_missing)
        # NaN differs from itself, so this finds the outputs that are measured too.
        is_needed = (stand_ins != stand_ins[0]).any(axis=0)
        for entry in np.flatnonzero(is_missing & is_needed)[:1]:
            raise MissingOutputError(
                f"y at time {t} must have a finite number for {plant.output_names[entry]!r}, but "
                f"has none. {self._why_needed(stage, entry, modes, stand_ins[:, entry])}"
            )
        for entry in np.flatnonzero(is_lost & is_needed)[:1]:
            raise MissingOutputError(
                f"y at time {t} lacks an output that shares its error with "
                f"{plant.output_names[entry]!r}, which a mode that fits the reports needs. Give "
                "them errors of their own, and design the policy again."
            )
        return np.where(is_lost, stand_ins[0], y)

    def _sensor(self, stage: int, mode: int) -> _Sensor:
        """Return the stand-ins and the shared errors of a stage and mode, worked out once."""
        if (at := (stage, mode)) not in self._known:
            plant = self._law.system
            tells_of = self._tells_of(*at)
            shares_error = tells_of @ tells_of.T
            # An output that shares an error with a measured one helps to remove it, and so on.
            reads_plant = plant.C[at].any(axis=1) | tells_of @ self._terms_that_matter(*at)
            is_measured = feeding(shares_error, reads_plant)
            d = self._law.uncertainty.centre[plant.layout.d(stage)]
            without_error = plant.Dd[at] @ d + plant.bias[at]
            self._known[at] = _Sensor(np.where(is_measured, np.nan, without_error), shares_error)
        return self._known[at]

    def _terms_that_matter(self, stage: int, mode: int) -> Mask:
        """Say of each term of (d_t, e_t) whether it moves the state, or is tied to others."""
        plant = self._law.system
        at = stage, mode
        matters = np.asarray(np.hstack([plant.Bd[at], plant.Bs[at]]).any(axis=0))
        for multiplied in plant.A_noise[at], plant.B_noise[at]:
            matters[plant.n_d :] |= multiplied.any(axis=(0, 1))
        reads_state = np.asarray(plant.C[at].any(axis=1))
        first = plant.layout.d(stage).start
        for term in np.flatnonzero(plant.Dd[at][~reads_state].any(axis=0)):
            matters[term] |= _is_coupled(self._law.uncertainty, first + term)
        return matters

    def _tells_of(self, stage: int, mode: int) -> Mask:
        """Say of each output and each term of (d_t, e_t) whether the first tells of the second."""
        plant = self._law.system
        of_noise = plant.Ds[stage, mode] != 0
        if plant.noise is not None and not plant.noise.is_independent:
            of_noise[of_noise.any(axis=1)] = True
        return np.hstack([plant.Dd[stage, mode] != 0, of_noise])

    def _why_needed(self, stage: int, entry: int, modes: Sequence[int], stand_ins: Array) -> str:
        """Return the reason why an output has no stand-in, and the remedy."""
        plant = self._law.system
        labels = plant.chain.labels
        if not np.isnan(stand_ins).any():
            return (
                f"Through Dd or Ds it tells the modes {[labels[mode] for mode in modes]} apart, "
                "which all fit the reports so far. Give them the same rows of both."
            )
        mode = modes[int(np.isnan(stand_ins).argmax())]
        fits = ", which fits the reports so far," if len(modes) > 1 else ""
        if plant.C[stage, mode, entry].any():
            return (
                f"The mode {labels[mode]!r}{fits} measures it. If it can be lost, add a mode whose "
                "row of C is zero and which is reported at once, and design the policy again."
            )
        return (
            f"The mode {labels[mode]!r}{fits} measures it: its row of C is zero, but through Dd or "
            "Ds it tells of a term that also acts elsewhere. If it is lost in that mode, set those "
            "rows to zero too, and design the policy again."
        )


def _is_coupled(uncertainty: Uncertainty, entry: int) -> bool:
    """Say whether other entries of ζ may have to move, if this one is put at the set's centre."""
    basis = uncertainty.sparse_basis
    own = basis[[entry]]
    if not own.count_nonzero():  # the set fixes it
        return False
    _, _, coordinates = uncertainty.region.copies(own)
    return bool(np.count_nonzero(abs(basis[:, coordinates]).sum(axis=1)) > 1)
