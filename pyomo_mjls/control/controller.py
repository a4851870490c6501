"""A policy in numbers, with all that it needs to run."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np

from pyomo_mjls.control import file
from pyomo_mjls.control.arguments import mode_paths, require_numbers, zeta_array
from pyomo_mjls.control.model_copy import ModelCopy
from pyomo_mjls.control.moments import Moments
from pyomo_mjls.control.output_feedback import (
    OutputFeedback,
    from_output_feedback,
    to_output_feedback,
)
from pyomo_mjls.control.run import Run
from pyomo_mjls.problem import Baseline, System, Uncertainty
from pyomo_mjls.problem.reading.arrays import Array, Frozen, real_array, require_type, whole_number
from pyomo_mjls.problem.signals.layout import time_index
from pyomo_mjls.scenario_tree import ClosedLoop, Gains, ScenarioTree, Window, stage_moments
from pyomo_mjls.scenario_tree.tree import count_windows


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Controller(Frozen):
    """An affine policy in purified outputs, whose gains are numbers.

    With the matrices of mode θ_t, and (z_c, d_c) the centre of the uncertainty set:

        x̂_0 = x0 + z_c
        v_t = y_t - C x̂_t - Dd d_c,t
        u_t = F x̂_t + h_t[window] + Σ_{i≤t} H_t,i[window] v_i
        x̂_{t+1} = A x̂_t + B u_t + drift + Bd d_c,t + L v_t

    A controller never changes. Most come from ``policy.controller()`` or from `load`.

    Parameters
    ----------
    system : System
        It must hold numbers only.
    gains : mapping
        ``gains[t, window]`` is [h_t, H_t,0 .. H_t,t], of shape (n_u, 1 + (t + 1) n_y). There is
        one for each window θ_{t-memory..t} that can occur, a tuple of positions and not of labels.
    memory : int
        The number of past modes in a window.
    uncertainty : set or list of sets, optional
        Where ζ lies, as for `AffinePolicy`.
    baseline : Baseline, optional
        F and L. Left out, they are zero.
    """

    system: System
    gains: Gains
    memory: int
    uncertainty: Uncertainty
    baseline: Baseline
    _tree: ScenarioTree
    _copy: ModelCopy

    def __init__(
        self,
        system: System,
        gains: Gains,
        *,
        memory: int = 0,
        uncertainty: Any = None,
        baseline: Baseline | None = None,
    ) -> None:
        uncertainty, copy = _checked_design(system, uncertainty, baseline)
        memory = whole_number("memory", memory)
        tree = _tree_for(gains, system, memory)
        self._set(
            system=system,
            gains=MappingProxyType(_checked_gains(gains, system, tree)),
            memory=memory,
            uncertainty=uncertainty,
            baseline=Baseline(copy.feedback, copy.observer),
            _tree=tree,
            _copy=copy,
        )

    def start(self) -> Run:
        """Begin a run at time 0. Runs are independent of each other."""
        return Run(self)

    def h(self, t: int, window: Any = None) -> Array:
        """Return h_t for a window, with shape (n_u,).

        The window lists the modes θ_{t-memory..t}, oldest first, and is shorter while t < memory.
        A window of one mode can be that mode, and it can be left out if only one can occur.
        """
        return self._gain(t, window)[:, 0]

    def H(self, t: int, i: int, window: Any = None) -> Array:  # noqa: N802
        """Return H_t,i for a window as in `h`: the (n_u, n_y) gain from v_i to u_t."""
        t = time_index("H", t, self.system.horizon)
        start = 1 + time_index(f"H at time {t}", i, t + 1) * self.system.n_y
        return self._gain(t, window)[:, start : start + self.system.n_y]

    def moments(self, zeta: Any = None) -> Moments:
        """Return the exact means and covariances of all states and inputs.

        Parameters
        ----------
        zeta : (n_zeta,) array_like or WorstCase, optional
            It need not lie in the uncertainty set. The default is the centre of the set.
        """
        centre = self.uncertainty.centre
        step = 0 * centre if zeta is None else zeta_array(self.system, zeta) - centre
        size = int(step.any())
        segment = Uncertainty(centre, step[:, None][:, :size], (np.eye(1),) * size)
        return Moments(*stage_moments(self._loop_over(segment), self.gains, np.ones(size)))

    def output_feedback(self, modes: Any = None) -> OutputFeedback:
        """Return the same policy as plain output feedback u = g + G y along a mode path.

        This is Theorem 6, and exact. Whatever the memory, the rows for u_t depend on all of
        θ_0..θ_t, because the model copy does.

        Parameters
        ----------
        modes : sequence of N modes
            It can be left out if there is only one mode.
        """
        if modes is None and self.system.chain.n_modes == 1:
            modes = self.system.chain.labels * self.system.horizon
        path = mode_paths(self.system, modes)
        if path.ndim != 1:
            raise ValueError(f"modes must be one path, but holds {len(path)}. Pass each in turn.")
        return to_output_feedback(self._copy, self.gains, self.memory, tuple(path.tolist()))

    @classmethod
    def from_output_feedback(
        cls,
        system: System,
        feedback: Any,
        *,
        uncertainty: Any = None,
        baseline: Baseline | None = None,
    ) -> Controller:
        """Return the controller that acts exactly as the output feedback u = g + G y does.

        This is the other half of Theorem 6. The controller has full memory, so its size grows
        with the number of mode paths.

        Parameters
        ----------
        system, uncertainty, baseline
            As for `Controller`. The baseline changes the gains, but not the inputs.
        feedback : (g, G), or a function or dict that gives this pair for each tuple of N labels
            As `output_feedback` returns it. The rows for u_t may depend on θ_0..θ_t only.
        """
        uncertainty, copy = _checked_design(system, uncertainty, baseline)
        gains = from_output_feedback(copy, feedback)
        return cls(
            system, gains, memory=system.horizon - 1, uncertainty=uncertainty, baseline=baseline
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller as JSON, exact to the bit. A failure leaves the old file."""
        file.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Controller:
        """Read a file that `save` wrote. Signals of the saved system serve with the result.

        Raises
        ------
        ValueError
            If the file is damaged, was edited, or comes from a newer release.
        """
        return file.load(cls, path)

    def __reduce__(self) -> tuple[Any, ...]:
        build = partial(
            type(self), memory=self.memory, uncertainty=self.uncertainty, baseline=self.baseline
        )
        return build, (self.system, dict(self.gains))

    def __repr__(self) -> str:
        return f"<Controller with memory {self.memory} for {self.system!r}>"

    @cached_property
    def _loop(self) -> ClosedLoop:
        return self._loop_over(self.uncertainty)

    def _loop_over(self, uncertainty: Uncertainty) -> ClosedLoop:
        copy = self._copy
        return ClosedLoop(self.system, uncertainty, self._tree, copy.feedback, copy.observer)

    def _gain(self, t: int, window: Any) -> Array:
        t = time_index("The policy", t, self.system.horizon)
        return self.gains[t, self._tree.window(t, window)]


def _checked_design(system: System, sets: Any, baseline: Any) -> tuple[Uncertainty, ModelCopy]:
    require_type("system", system, System)
    require_numbers("system", system.x0, system.drift)
    baseline = Baseline() if baseline is None else baseline
    require_type("baseline", baseline, Baseline, "Pass Baseline(feedback=F, observer=L).")
    uncertainty = Uncertainty.of(system, sets)
    _require_bounded(uncertainty)
    return uncertainty, ModelCopy.of(system, uncertainty.centre, *baseline.matrices(system))


def _require_bounded(uncertainty: Uncertainty) -> None:
    """Check what `Uncertainty.of` ensures, for a set that came from elsewhere, such as a file."""
    n = uncertainty.size
    rows = np.vstack([np.zeros((0, n)), *uncertainty.factors])
    if len(uncertainty.basis) != len(uncertainty.centre) or len(rows) < n or not rows.any(0).all():
        raise ValueError(
            f"uncertainty must have a basis of {len(uncertainty.centre)} rows and factors that "
            f"bound all its {n} directions, but does not. Build it from Box, Ball and Ellipsoid."
        )


def _tree_for(gains: Gains, system: System, memory: int) -> ScenarioTree:
    require_type("gains", gains, Mapping, "Pass a dict from (t, window) to an array.")
    # A memory that is far too long must be refused before its windows are listed.
    needed = sum(count_windows(system.chain, system.horizon, memory))
    if needed > len(gains) + 10_000:
        raise ValueError(
            f"gains must have an entry for each of the {needed:.3g} windows that memory={memory} "
            f"gives, but has {len(gains)}. Pass the memory that the gains were made for."
        )
    return ScenarioTree(system.chain, system.horizon, memory)


def _checked_gains(
    gains: Gains, system: System, tree: ScenarioTree
) -> dict[tuple[int, Window], Array]:
    checked = {}
    keys = (
        f"Its keys are (t, window), for each window of positions that can occur with "
        f"memory={tree.memory}."
    )
    for t in range(system.horizon):
        shape = (system.n_u, 1 + (t + 1) * system.n_y)
        for window in tree.windows(t):
            if (t, window) not in gains:
                raise ValueError(f"gains has no entry for {(t, window)}. {keys}")
            gain = real_array(f"gains[{t}, {window}]", gains[t, window])
            if gain.shape != shape:
                raise ValueError(
                    f"gains[{t}, {window}] must have shape {shape}, for h and then H_{t},0 to "
                    f"H_{t},{t} side by side, but has shape {gain.shape}."
                )
            gain.flags.writeable = False
            checked[t, window] = gain
    if extra := [key for key in gains if key not in checked]:
        raise ValueError(f"gains has an entry for {extra[0]!r}, which would never be used. {keys}")
    return checked


def require_controller(value: Any) -> None:
    """Raise unless `value` is a controller. A policy block is the likely mistake."""
    require_type("controller", value, Controller, "Pass policy.controller().")
