"""The class of policies to choose from, with a number for each free gain.

    u_t = F x̂_t + h_t[window] + Σ_i H_t,i[window] v_i

x̂ is the controller's model copy, F is given, and the purified outputs v are the outputs less those
of the copy. A *window* is the recent modes on which the gains switch, and the *band* of a time and
a window is the matrix [h_t H_t,i ...]. An infinite horizon has the bands of one cycle, which
repeat. `PolicyClass` checks the keywords of ``AffinePolicy``, decides which entries of the bands
are variables, and chooses the coordinates in which the design methods see them. It knows nothing of
Pyomo.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.baseline_loops import require_stable
from pyomo_mjls.closed_loop.structure import PolicyStructure, read_model_copy
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.conic.shared import SharedRows
from pyomo_mjls.policies.capacity import DEFAULT_MAX_SIZE, IMPROBABLE, check_policy_size
from pyomo_mjls.policies.feedback import check_feedback
from pyomo_mjls.policies.growth import TRUSTED_GROWTH, largest_growth, warn_of_growth
from pyomo_mjls.policies.guides import Guide, fold_by_state
from pyomo_mjls.policies.substitutions.centring import centring
from pyomo_mjls.policies.substitutions.innovations import innovations
from pyomo_mjls.policies.substitutions.sharing import sharing, should_share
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
from pyomo_mjls.scenario_tree.folding import latest_report
from pyomo_mjls.support.linalg import Array, Indices, Mask

ABSENT = -1
"""The number of a gain that is no variable, and so is zero."""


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
        starts at zero, and runs row by row through all bands. With cells, h is ``ABSENT`` here.
    n_by_window : int
        How many numbers that takes.
    first_offsets : list of int
        With cells, the numbers of the h_t follow, by decision and input. This has the first of each
        time, and at the end the `size`.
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

    shared_name = "envelopes"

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
        self.n_by_window = 0
        for t in range(information.timeline.n_stages):
            free = self.free_by_window(t)
            for window in self.window_tree.windows(t):
                counted = self.n_by_window + free.cumsum().reshape(free.shape) - 1
                self.numbers[t, window] = np.where(free, counted, ABSENT)
                self.n_by_window += int(free.sum())

        require_stable(copy)  # only an infinite horizon can fail this
        # This copy also takes the offsets that are mere round-off, so that v does not show them.
        self._copy_with_round_off = copy.with_round_off_offsets(uncertainty.centre)
        self._choose_variables(Guide.without_inputs(self, guess) if self.cells else None)
        warn_of_growth(self.growth, system.horizon)

    def refolded(self, cells: int, guide: Guide) -> PolicyClass:
        """Return the class with other cells. Its H are numbered as before."""
        information = replace(self.information, cells=cells)
        check_policy_size(self.system, information, self.max_size)
        changed = self._with(information=information)
        changed._choose_variables(guide)
        return changed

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

    def reads_shared(self, expansion: Expansion) -> bool:
        """Say whether some cones need the `shared` rows, whose variables come after the gains."""
        return bool((expansion.gains >= self.size).any())

    def is_normal(self, steps: int) -> bool:
        """Say whether the trajectory is normal over so many steps: one path, and normal noise."""
        return self.system.noise is None and self.tree.is_single_path(steps)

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

        The index is (t, *window, input) in h, and (t, i, *window, input, output) in H. With cells,
        h has the `offset_keys`.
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
        is_offset.append(np.ones(self.size - self.n_by_window, bool))
        return keys + self.offset_keys(), np.concatenate(is_offset)

    def offset_keys(self) -> list[tuple[int, ...]]:
        """Return the index (t, cell, report, input) of each offset of the cells, in their order.

        The report is left out until the first one comes.
        """
        keys = []
        for step in self.folding or ():
            decisions = np.argwhere(step.occurs)[:, : 1 + (step.time >= self.mode_delay)].tolist()
            keys += [(step.time, *at, j) for at in decisions for j in range(self.system.n_u)]
        return keys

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
        chances = self.window_tree.largest_chances()
        return [key for key, chance in chances.items() if chance < IMPROBABLE]

    def remedies(self) -> list[str]:
        """Return hints for a wider class, for use if no policy of this one is feasible."""
        if self.folding is not None:
            hint = "More cells, or better ones, may admit a policy: try refine(model)."
            return [hint] if self.merges_in_cells else []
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

    def offsets(self, values: Any) -> tuple[Array, ...]:
        """Return the h_t of the cells, each (decisions, n_u), if the gains have these values."""
        parts = np.split(np.asarray(values, float), self.first_offsets)[1:-1]
        return tuple(
            part.reshape(step.occurs.sum(), self.system.n_u)
            for part, step in zip(parts, self.folding or (), strict=True)
        )

    @cached_property
    def _audit(self) -> Audit:
        """The check of the reduced uncertainty set against the sets that the user stated."""
        return audit(self.system, self.uncertainty)

    def _choose_variables(self, guide: Guide | None) -> None:
        """Fold the paths if there is a guide, and choose the variables of the specifications."""
        self._stated_numbers = self.numbers
        self._window_centring: Substitution | None = None
        self.substitution: Substitution | None = None
        counts = []
        if guide is not None:
            self._set(folding=fold_by_state(self.system.chain, self.information, guide))
            counts = [int(step.occurs.sum()) * self.system.n_u for step in self.folding or ()]
        self.first_offsets = list(accumulate(counts, initial=self.n_by_window))
        self.size = self.first_offsets[-1]
        self.shared = SharedRows(self.size)

        # Each change of variables is made on top of those before it, if it is of use. All need the
        # moments at each stage, which under a discount differ from cycle to cycle.
        if self.system.discount is not None:
            return
        if self.folding is None:
            self._substitute(self._innovations())
            self._substitute(centring(self, self.numbers, self.size))
            self._window_centring = window_centring(self, self.numbers, self.size)
            self._substitute(self._window_centring)
        elif not self.zero_outputs.all():
            self._substitute(self._innovations())
            if should_share(self):
                self._stated_numbers, change = sharing(self, self.numbers, self.n_by_window)
                self._substitute(change)

    def _innovations(self) -> Substitution | None:
        """Return the change to innovations, which needs all gains to be free."""
        return innovations(self, self.max_size) if self._is_unstructured() else None

    def _substitute(self, change: Substitution | None) -> None:
        """Add a change of variables to `substitution`, unless it is None."""
        if change is not None:
            self.substitution = (
                self.substitution.followed_by(change) if self.substitution else change
            )
            vars(self).pop("errors", None)  # they were those of the earlier model copy

    def affine_band(self, t: int, window: Window, cell: int = 0) -> Affine:
        """Return a band as variables: those in which the specifications are stated."""
        if (key := self.window_tree.key(t, window)) is None:  # only a run's first steps meet it
            return Affine.zeros(*self.free(t).shape)
        numbers = self._stated_numbers[key]
        if self.folding is not None:
            numbers = np.column_stack([self.offset_numbers(t, window, cell), numbers[:, 1:]])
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

    def as_run(self) -> PolicyClass:
        # `affine_band` applies this one change to the variables, so it is made the whole of them.
        return self._with(folding=None, substitution=None, _window_centring=self.substitution)

    def affine_offsets(self, t: int) -> Affine:
        return Affine.of(1.0, 1 + np.arange(*self.first_offsets[t : t + 2])[:, None])

    def offset_numbers(self, t: int, window: Window, cell: int) -> Indices:
        """Return the numbers (n_u,) of h_t in a window and a cell."""
        if self.folding is None:
            return self.numbers[t, window][:, 0]
        decision = self.folding[t].positions[cell, latest_report(window)]
        return self.first_offsets[t] + decision * self.system.n_u + np.arange(self.system.n_u)

    @property
    def shares_gains(self) -> bool:
        return self._stated_numbers is not self.numbers or not self.n_by_window

    def _with_windows(self, model_copy: ModelCopy, windows: Mapping[Key, Key]) -> PolicyClass:
        return self._with(
            model_copy=model_copy,
            _copy_with_round_off=model_copy,
            substitution=None,
            _stated_numbers={new: self._stated_numbers[old] for new, old in windows.items()},
        )

    def _with_copies(self, change: Callable[[ModelCopy], ModelCopy]) -> PolicyClass:
        substitution = self.substitution
        return self._with(
            model_copy=change(self.model_copy),
            _copy_with_round_off=change(self._copy_with_round_off),
            substitution=substitution and replace(substitution, copy=change(substitution.copy)),
        )

    def _is_unstructured(self) -> bool:
        """Say whether all gains on all outputs so far are free, and no disturbance_delay is set."""
        return (
            self.disturbance_delay is None
            and self.information.outputs_read(self.system.horizon - 1).start == 0
            and all((numbers[:, 1:] != ABSENT).all() for numbers in self.numbers.values())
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
