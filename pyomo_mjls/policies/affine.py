"""The class of policies to choose from, with a number for each free gain.

    u_t = F x̂_t + h_t[window] + Σ_i H_t,i[window] v_i

x̂ is the controller's model copy, F is given, and the purified outputs v are the outputs less those
of the copy. A *window* is the recent modes on which the gains switch, and the *band* of a time and
a window is the matrix [h_t H_t,i ...]. An infinite horizon has one time, whose bands serve every
step. `PolicyClass` checks the keywords of ``AffinePolicy``, decides which entries of the bands are
variables, and chooses the coordinates in which the design methods see them. It knows nothing of
Pyomo.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.baseline_loops import require_stable
from pyomo_mjls.closed_loop.structure import PolicyStructure, read_model_copy
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.shared import SharedRows
from pyomo_mjls.policies.capacity import DEFAULT_MAX_SIZE, check_policy_size
from pyomo_mjls.policies.feedback import check_feedback
from pyomo_mjls.policies.growth import TRUSTED_GROWTH, largest_growth, warn_of_growth
from pyomo_mjls.policies.substitutions.centring import centring
from pyomo_mjls.policies.substitutions.innovations import innovations
from pyomo_mjls.policies.substitutions.substitution import Substitution
from pyomo_mjls.policies.substitutions.window_centring import window_centring
from pyomo_mjls.problem import Baseline, System, Uncertainty
from pyomo_mjls.problem.policies.gains import BandedGains, Key
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import real_array, require_type, whole_number
from pyomo_mjls.problem.reading.labels import aligned
from pyomo_mjls.problem.reading.matching import python_scalar
from pyomo_mjls.problem.sets.audit import Audit, audit
from pyomo_mjls.problem.sizes import Magnitudes
from pyomo_mjls.scenario_tree import Window
from pyomo_mjls.support.linalg import Indices, Mask

ABSENT = -1
"""The number of a gain that is no variable, and so is zero."""

_IMPROBABLE = 1e-8
"""The probability of a window below which its gains hardly show beside the solvers' tolerance.

They come out to 1% at this probability, and are arbitrary at 1e-10.
"""


class PolicyClass(PolicyStructure):
    """All affine purified-output policies with some structure. See ``AffinePolicy``.

    Parameters
    ----------
    guess : callable
        Gives a plausible value for a symbol, which is a Pyomo expression in the data.
    same : callable
        Says whether two symbols are equal. The other arguments are those of ``AffinePolicy``.

    Attributes
    ----------
    numbers : dict
        For each time and window, the number of each entry of its band, or ``ABSENT``. The count
        starts at zero, and runs row by row through all bands.
    size : int
        The number of free gains. In a `Program`, gain n is variable 1 + n.
    shared : SharedRows
        The variables and constraints that several specifications use. Copies of the policy with
        another uncertainty set or a deeper tree share this one object.
    substitution : Substitution or None
        If it is set, the specifications are stated in other gains, of which the user's are an
        affine function.
    max_size : float
        The most variables that the policy, or any one specification, may take.
    """

    def __init__(
        self,
        guess: Callable[[Any], float],
        system: System,
        uncertainty: Any = None,
        *,
        baseline: Baseline | None = None,
        mask: Any = None,
        open_loop: bool = False,
        max_size: float = DEFAULT_MAX_SIZE,
        same: Callable[[Any, Any], bool] = operator.is_,
        **knowledge: Any,
    ) -> None:
        require_type("system", system, System, "Build one with System(A=, B=, horizon=).")
        require_type("open_loop", python_scalar(open_loop), bool, "Pass True or False.")
        information = Information.read(system, **knowledge)
        if open_loop:
            information = replace(information, output_memory=0)
        self.max_size = np.inf if max_size == np.inf else whole_number("max_size", max_size, 1)
        check_policy_size(system, information, self.max_size)

        self._guess = guess
        self._mask = _read_mask(system, mask)
        uncertainty = Uncertainty.of(system, uncertainty)
        copy = read_model_copy(system, uncertainty, baseline, information.purify)
        super().__init__(copy, uncertainty, information, same)
        if information.output_memory != 0:
            # Warn of outputs that the mask keeps, but that cannot be computed in time.
            check_feedback(self, np.asarray(self._mask.any(axis=(0, 2))), same)

        self.numbers: dict[Key, Indices] = {}
        self.size = 0
        for t in range(information.timeline.n_stages):
            free = self.free(t)
            for window in self.tree.windows(t):
                counted = self.size + free.cumsum().reshape(free.shape) - 1
                self.numbers[t, window] = np.where(free, counted, ABSENT)
                self.size += int(free.sum())
        self.shared = SharedRows(self.size)

        require_stable(copy)  # only an infinite horizon can fail this
        # This copy also takes the offsets that are mere round-off, so that v does not show them.
        self._copy_with_round_off = copy.with_round_off_offsets(uncertainty.centre)
        # Each change of variables is made on top of those before it, if it is of use.
        self.substitution: Substitution | None = None
        if self._is_unstructured():
            self.substitution = innovations(self, self.max_size)
        self._substitute(centring(self, self.numbers, self.size))
        self._window_centring = window_centring(self, self.numbers, self.size)
        self._substitute(self._window_centring)
        warn_of_growth(self.growth, system.horizon)

    @property
    def stated_copy(self) -> ModelCopy:
        """The model copy in whose purified outputs the specifications are stated."""
        return self._copy_with_round_off if self.substitution is None else self.substitution.copy

    @property
    def centres_each_node(self) -> bool:
        """Whether each window's outputs are centred apart, so `coordinates` must differ by node."""
        return self._window_centring is not None

    @cached_property
    def growth(self) -> float:
        """By how much the model copy or its error is amplified over the horizon."""
        return largest_growth(self)

    @cached_property
    def magnitudes(self) -> Magnitudes:
        """Rough sizes of signals, for scaling, from the symbols' values when first needed."""
        return Magnitudes(self.system, self.uncertainty, self._guess)

    def forget_sizes(self) -> None:
        """Estimate the magnitudes afresh when they are next needed."""
        vars(self).pop("magnitudes", None)

    def caveat(self) -> str | None:
        """Say why an optimum cannot be trusted, if the plant's growth or the set casts doubt."""
        if self.growth > TRUSTED_GROWTH:
            return "its plant grows so fast that round-off decides. Give the policy a baseline"
        if self._audit.doubt:
            return f"its set may not be the one that was stated. {self._audit.doubt.rstrip('.')}"
        return None

    def free(self, t: int) -> Mask:
        """Say which entries of a band of time t are variables."""
        free = super().free(t)
        # The mask is by (t, i, input, output), and a time axis of length one repeats.
        mask = self._mask[t % len(self._mask)]
        kept = mask.take(self.information.outputs_read(t), axis=0, mode="wrap")
        free[:, 1:] &= kept.swapaxes(0, 1).reshape(free[:, 1:].shape)
        return free

    def keys(self) -> tuple[list[tuple[int, ...]], Mask]:
        """Return each gain's index, in the order of the numbers, and which gains are in h.

        The index is (t, *window, input) in h, and (t, i, *window, input, output) in H.
        """
        keys = []
        is_offset = []
        for (t, window), numbers in self.numbers.items():
            # The time and the output that each column of H reads.
            of_H = [
                (i, k) for i in self.information.outputs_read(t) for k in range(self.system.n_y)
            ]
            inputs, columns = np.nonzero(numbers != ABSENT)
            is_offset.append(columns == 0)
            keys += [
                (t, of_H[c - 1][0], *window, j, of_H[c - 1][1]) if c else (t, *window, j)
                for j, c in zip(inputs.tolist(), columns.tolist(), strict=True)
            ]
        return keys, np.concatenate(is_offset)

    def idle(self) -> Indices:
        """Return the numbers of the gains on purified outputs that are always zero."""
        numbers = np.concatenate(
            [
                band[:, 1:][:, self.by_lag(self.zero_outputs, t).ravel()].ravel()
                for (t, _), band in self.numbers.items()
            ]
        )
        return numbers[numbers != ABSENT]

    def improbable(self) -> list[Key]:
        """Return the windows that weigh so little that a solver cannot see their gains."""
        return [key for key, chance in self.tree.largest_chances().items() if chance < _IMPROBABLE]

    def remedies(self) -> list[str]:
        """Return hints for a wider class, for use if no policy of this one is feasible."""
        is_forgetful = self.memory < self.system.horizon - 1 or not self.information.sees_modes
        # Whether the model copy takes any known offset, such as x0 or a drift.
        takes_numbers = any(offsets.any() for offsets in self.model_copy.offsets)
        # What the copy takes does not show in v, so a policy that forgets modes cannot undo it.
        if (
            self.purify == "known"
            and self.system.chain.n_modes > 1
            and is_forgetful
            and takes_numbers
        ):
            return ["With purify='inputs' the policy could react to what the modes have piled up."]
        return []

    def gains(self, values: Any) -> BandedGains:
        """Return the policy whose free gains have these values."""
        padded = np.append(values, 0.0)  # ABSENT indexes the zero
        bands = {key: padded[numbers] for key, numbers in self.numbers.items()}
        return BandedGains(bands, self.information, self.system.n_y)

    @cached_property
    def _audit(self) -> Audit:
        """The check of the reduced uncertainty set against the sets that the user stated."""
        return audit(self.system, self.uncertainty)

    def _substitute(self, change: Substitution | None) -> None:
        """Add a change of variables to `substitution`, unless it is None."""
        if change is not None:
            self.substitution = (
                self.substitution.followed_by(change) if self.substitution else change
            )
            vars(self).pop("errors", None)  # they were those of the earlier model copy

    def affine_band(self, t: int, window: Window) -> Affine:
        """Return a band as variables: those in which the specifications are stated."""
        numbers = self.numbers[t, window]
        is_free = numbers != ABSENT
        if self._window_centring is None:
            return Affine.of(is_free, 1 + numbers)  # each free entry is 1 times its variable
        # The variables are then a matrix K, with [h H] = K W + G for a constant W and G. Each entry
        # of the band is one row of that map, and ABSENT indexes the zero after G.
        rows, columns = np.nonzero(is_free)
        terms = self._window_centring.matrix[numbers[is_free]].tocoo()
        places = rows[terms.row], columns[terms.row]
        varying = Affine(is_free.shape, *places, 1 + terms.col.astype(np.intp), terms.data)
        return varying + np.append(self._window_centring.offset, 0.0)[numbers]

    def _is_unstructured(self) -> bool:
        """Say whether all gains on all outputs so far are free, and no disturbance_delay is set."""
        return (
            self.disturbance_delay is None
            and self.information.outputs_read(self.system.horizon - 1).start == 0
            and all((numbers != ABSENT).all() for numbers in self.numbers.values())
        )


def _read_mask(system: System, mask: Any) -> Mask:
    """Return the gains to keep, by t, i, input and output. A time axis of length one repeats."""
    N = system.horizon
    gain = (system.n_u, system.n_y)
    if mask is None:
        return np.ones((1, 1, *gain), bool)
    values = real_array("mask", aligned("mask", mask, system.input_names, system.output_names))
    if values.shape not in (gain, (N, N, *gain)):
        raise ValueError(
            f"mask must have shape {gain} (input, output) or {(N, N, *gain)} (time, time of the "
            f"output, input, output), but has shape {values.shape}. Mark the gains to keep."
        )
    if not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"mask must hold only 0 and 1, but has {values[~np.isin(values, (0, 1))][0]:g}. "
            "To give a gain a value, fix its Var."
        )
    return np.array(values == 1, ndmin=4)
