"""The class of policies to choose from, with a number for each free gain."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.conic.capacity import DEFAULT_MAX_SIZE, check_policy_size
from pyomo_mjls.conic.growth import checked_growth
from pyomo_mjls.conic.innovations import innovation_observer, purified_gains
from pyomo_mjls.conic.magnitudes import Magnitudes
from pyomo_mjls.conic.program import Program
from pyomo_mjls.problem import Baseline, System, Uncertainty
from pyomo_mjls.problem.reading.arrays import Array, real_array, require_type, whole_number
from pyomo_mjls.problem.reading.labels import aligned, plain
from pyomo_mjls.scenario_tree import ClosedLoop, Gains, ScenarioTree, Window
from pyomo_mjls.scenario_tree.affine import Affine, Indices, Mask
from pyomo_mjls.scenario_tree.network import Network
from pyomo_mjls.scenario_tree.readout import Readout

ABSENT = -1


class PolicyClass:
    """All affine purified-output policies with some structure. See ``AffinePolicy``.

    Attributes
    ----------
    numbers : dict
        For each time and window, the number of each entry of [h_t, H_t,0 .. H_t,t], counted row by
        row from zero, or ``ABSENT``.
    innovations : (matrix, offset) or None
        If it is set, the specifications are stated in gains K, and H = matrix @ K + offset.
    """

    def __init__(
        self,
        guess: Callable[[Any], float],
        system: System,
        uncertainty: Any = None,
        memory: int = 0,
        baseline: Baseline | None = None,
        output_memory: int | None = None,
        mask: Any = None,
        open_loop: bool = False,
        max_size: float = DEFAULT_MAX_SIZE,
    ) -> None:
        require_type("system", system, System, "Build one with System(A=, B=, horizon=).")
        self.system, self.baseline = system, Baseline() if baseline is None else baseline
        require_type("baseline", self.baseline, Baseline, "Write Baseline(feedback=, observer=).")
        require_type("open_loop", plain(open_loop), bool, "Pass True or False.")
        self.memory = whole_number("memory", memory)
        self.max_size = np.inf if max_size == np.inf else whole_number("max_size", max_size, 1)
        N = system.horizon
        outputs_read = N if output_memory is None else whole_number("output_memory", output_memory)
        outputs_read *= not open_loop
        check_policy_size(system, self.memory, outputs_read, self.max_size)

        self.uncertainty = Uncertainty.of(system, uncertainty)
        tree = ScenarioTree(system.chain, N, self.memory)
        free = _free_entries(system, outputs_read, mask)
        F, L = self.baseline.matrices(system)
        self.loop = ClosedLoop(system, self.uncertainty, tree, F, L, free)
        self.growth = checked_growth(self.loop)

        self.innovations: tuple[sparse.csr_array, Array] | None = None
        if system.chain.n_modes == 1 and all(entries.all() for entries in free):
            better = innovation_observer(system, self.uncertainty, self.max_size)
            if better is not None and not np.array_equal(better, L):
                self.innovations = purified_gains(system, F, L, better)
                self.loop = ClosedLoop(system, self.uncertainty, tree, F, better, free)
        self.magnitudes = Magnitudes(self.loop, guess)

        self.numbers: dict[tuple[int, Window], Indices] = {}
        self.size = 0
        for t in range(N):
            for window in tree.windows(t):
                counted = self.size + free[t].cumsum().reshape(free[t].shape) - 1
                self.numbers[t, window] = np.where(free[t], counted, ABSENT)
                self.size += int(free[t].sum())

    def keys(self) -> tuple[list[tuple[int, ...]], Mask]:
        """Return each gain's index in h or H, in the order of the numbers, and which are in h."""
        keys, is_offset = [], []
        for (t, window), numbers in self.numbers.items():
            inputs, columns = np.nonzero(numbers != ABSENT)
            times, outputs = np.divmod(columns - 1, self.system.n_y)
            is_offset.append(columns == 0)
            keys += [
                (t, *window, j) if i < 0 else (t, i, *window, j, k)
                for i, j, k in zip(times.tolist(), inputs.tolist(), outputs.tolist(), strict=True)
            ]
        return keys, np.concatenate(is_offset)

    def idle(self) -> Indices:
        """Return the numbers of the gains on purified outputs that are always zero."""
        silent = np.append(False, self.loop.v_sizes == 0)
        numbers = np.concatenate(
            [n[:, silent[: n.shape[1]]].ravel() for n in self.numbers.values()]
        )
        return numbers[numbers != ABSENT]

    def gains(self, values: Array) -> Gains:
        """Return the policy whose free gains have these values."""
        padded = np.append(values, 0.0)
        return {at: padded[numbers] for at, numbers in self.numbers.items()}

    def network(self, program: Program, readout: Readout, kind: type[Network] = Network) -> Network:
        """Return the network of a readout, with the gains as the variables of a program."""

        def gains(t: int, window: Window) -> Affine:
            return Affine.of(self.loop.free[t], 1 + self.numbers[t, window])

        return kind(self.loop, readout, gains, program.known)


def _free_entries(system: System, outputs_read: int, mask: Any) -> list[Mask]:
    """Return, for each time, which entries of [h_t, H_t,0 .. H_t,t] are variables."""
    N, n_u, n_y = system.horizon, system.n_u, system.n_y
    allowed = np.broadcast_to(_read_mask(system, mask), (N, N, n_u, n_y))
    free = []
    for t in range(N):
        recent = np.arange(t + 1) > t - outputs_read
        H = allowed[t, : t + 1] & recent[:, None, None]
        free.append(np.hstack([np.ones((n_u, 1), bool), *H]))
    return free


def _read_mask(system: System, mask: Any) -> Mask:
    N, gain = system.horizon, (system.n_u, system.n_y)
    if mask is None:
        return np.ones(gain, bool)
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
    return values == 1
