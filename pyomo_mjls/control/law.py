"""The data of a controller: a policy structure, with numbers for its gains.

The input is u_t = F x̂_t + h_t + Σ_i H_t,i v_i. Here F is a fixed feedback, x̂ is the state of the
controller's copy of the plant, and the purified output v_i is y_i less what that copy predicts. The
gains h and H depend on the time and on the *window*, the tuple of recent modes, each given by its
position in the chain. Only the last ``output_memory`` of the H_t,i can differ from zero, so they
are stored as a *band*: h_t and those H_t,i side by side.

`Controller` imports the modules that run, save and convert it. They import this base class instead,
which avoids a cycle.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pyomo_mjls.closed_loop.baseline_loops import spectral_radius
from pyomo_mjls.closed_loop.structure import PolicyStructure
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.problem.policies.gains import BandedGains, Gains, Key
from pyomo_mjls.problem.policies.information import Information, Window
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import real_array, require_type
from pyomo_mjls.scenario_tree.folding import Folding, latest_report, report_at
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.scenario_tree.repeating import stored_folding
from pyomo_mjls.scenario_tree.tree import count_edges
from pyomo_mjls.support.linalg import Array, Indices, Mask
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF

Self = TypeVar("Self", bound="ControlLaw")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ControlLaw(PolicyStructure):
    """What a run, a file and a conversion need of a `Controller`.

    Attributes
    ----------
    gains : mapping
        ``gains[t, window]`` is [h_t, H_t,0 .. H_t,t].
    undetermined : frozenset of (t, window)
        The windows that were too improbable for the design to determine their gains.
    is_limited : bool
        Whether the design had limits on every mode path, which hold in those windows too.
    offsets : tuple of (decisions, n_u) arrays
        With cells, h_t for each decision of the `folding`, and the h_t in `gains` are zero. Without
        cells it is empty.
    """

    gains: BandedGains
    undetermined: frozenset[Key]
    is_limited: bool
    offsets: tuple[Array, ...]

    def __init__(
        self,
        model_copy: ModelCopy,
        uncertainty: Uncertainty,
        information: Information,
        gains: Gains,
        undetermined: Iterable[Key] = (),
        is_limited: bool = False,
        tables: Sequence[Indices] = (),
        offsets: Sequence[Array] = (),
    ) -> None:
        require_type("gains", gains, Mapping, "Pass a dict from (t, window) to an array.")
        # A memory that is far too long must be refused before the scenario tree is built, which has
        # an edge for each time and history of recent modes. Where the modes are seen, there is
        # about one edge for each gain. Where they are hidden or late, many edges share a gain, so
        # the edges get a fixed limit.
        edges = sum(count_edges(model_copy.system.chain, information))
        if edges > len(gains) + 10_000 if information.sees_modes else edges > 1e7:
            raise ValueError(
                f"gains must serve each of the {edges:.3g} histories that "
                f"memory={information.memory} gives, but has {len(gains)} entries. Pass the "
                "memory that the gains were made for."
            )
        super().__init__(model_copy, uncertainty, information)
        if isinstance(gains, BandedGains) and gains.information.output_memory == self.output_memory:
            gains = gains.bands  # they need not be padded to full width and cut again
        self._set(
            gains=BandedGains(self._checked_bands(gains), information, self.system.n_y),
            undetermined=frozenset(undetermined),
            is_limited=bool(is_limited),
            offsets=(),
        )
        if information.cells is not None:
            folding = stored_folding(self.system.chain, information, tables)
            self._set(folding=folding, offsets=self._checked_offsets(folding, offsets))
        elif len(tables) or len(offsets):
            raise ValueError("tables and offsets must be empty, as there are no cells")

    @classmethod
    def of(cls: type[Self], *parts: Any) -> Self:
        """Return an instance from the arguments of `ControlLaw`, bypassing a subclass's own."""
        law = cls.__new__(cls)
        ControlLaw.__init__(law, *parts)
        return law

    @classmethod
    def of_design(
        cls: type[Self],
        design: PolicyStructure,
        value: Callable[[Any], float],
        gains: BandedGains,
        undetermined: Iterable[Key],
        is_limited: bool,
        offsets: tuple[Array, ...],
    ) -> Self:
        """Return the controller of a solved design, whose tree and other structure it shares.

        ``value(expression)`` gives the number for each Pyomo expression in the system.
        """
        if not all(np.isfinite(band).all() for band in (*gains.bands.values(), *offsets)):
            raise ValueError("the gains must be finite, but a Var of h or H is not.")
        law = cls.__new__(cls)
        law._set(**{field.name: getattr(design, field.name) for field in fields(PolicyStructure)})
        law._set(
            model_copy=design.model_copy.with_values(value),
            gains=gains,
            undetermined=frozenset(undetermined),
            is_limited=is_limited,
            offsets=offsets,
        )
        return law

    def band(self, t: int, window: Window) -> Array:
        """Return h_t and the H_t,i that u_t may read, oldest first, for a window of positions.

        A window that cannot occur has no gains, and gives zeros. With cells, h_t is zero here.
        """
        key = self.window_tree.key(t, window)
        return np.zeros(self.free(t).shape) if key is None else self.gains.bands[key]

    def cell_offset(self, t: int, cell: Any, report: Any) -> Array:
        """Return what a cell and a report add to u_t, or a row for each of several pairs."""
        if self.folding is None:
            return np.zeros((*np.shape(cell), self.system.n_u))
        return self.offsets[self.timeline.stage(t)][self.folding[t].positions[cell, report]]

    def cell_offsets_along(self, modes: Modes) -> Array:
        """Return what the cells add to the inputs on some paths, shaped (paths, steps, n_u)."""
        if self.folding is None:
            return np.broadcast_to(0.0, (*modes.shape, self.system.n_u))
        cells = self.folding.cells_along(self.information, modes)
        offsets = [
            self.cell_offset(t, present, report_at(self.information, modes, t))
            for t, present in enumerate(cells.T)
        ]
        return np.stack(offsets, axis=1)

    def affine_band(self, t: int, window: Window, cell: int = 0) -> Affine:
        """Return the band as a constant `Affine`, where a design would have variables."""
        band = self.band(t, window)
        if self.folding is not None:
            band = np.column_stack([self.cell_offset(t, cell, latest_report(window)), band[:, 1:]])
        return Affine.of(band)

    def affine_offsets(self, t: int) -> Affine:
        return Affine.of(self.offsets[t].reshape(-1, 1))

    @cached_property
    def shares_gains(self) -> bool:
        first: dict[int, Array] = {}
        return all(
            (
                abs(band - first.setdefault(t, band)) <= DATA_ROUND_OFF * abs(band).max(initial=0)
            ).all()
            for (t, _), band in self.gains.bands.items()
        )

    def _with_windows(self: Self, model_copy: ModelCopy, windows: Mapping[Key, Key]) -> Self:
        bands = {new: self.gains.bands[old] for new, old in windows.items()}
        gains = BandedGains(bands, self.information, self.system.n_y)
        return self._with(model_copy=model_copy, gains=gains, offsets=())

    def _checked_offsets(self, folding: Folding, offsets: Sequence[Array]) -> tuple[Array, ...]:
        """Return the offsets of the cells, which must have a row for each decision."""
        shapes = [(step.occurs.sum(), self.system.n_u) for step in folding]
        if list(map(np.shape, offsets)) != shapes:
            raise ValueError("the cells' offsets must have a row for each entry of their tables")
        return tuple(real_array("the cells' offsets", part) for part in offsets)

    def input_terms(self, state: float, output: float) -> Array:
        """Return the largest |F| |x̂| + |h| + |H| |v| of each input, for x̂ and v of these sizes."""
        terms = state * abs(self.model_copy.feedback).sum(axis=3).max(axis=(0, 1))
        bands = map(abs, self.gains.bands.values())
        terms += np.max([band[:, 0] + output * band[:, 1:].sum(axis=1) for band in bands], axis=0)
        return terms + np.max([abs(h).max(axis=0) for h in self.offsets], axis=0, initial=0.0)

    @property
    def spectral_radius(self) -> float | None:
        """The factor by which second moments shrink in each step, or None on a finite horizon.

        With a period it is the geometric mean over a cycle. With a discount it may pass 1, and
        stays below 1 / discount.
        """
        return spectral_radius(self.model_copy)

    def _checked_bands(self, gains: Gains) -> dict[Key, Array]:
        """Return the band of each (t, window) that can occur. `gains` must have just these keys."""
        bands = {}
        keys = (
            "Its keys are (t, window), for each window of positions that can occur with "
            f"memory={self.memory} and mode_delay={self.mode_delay}."
        )
        for t in range(self.timeline.n_stages):
            free = self.free_by_window(t)
            for window in self.window_tree.windows(t):
                if (t, window) not in gains:
                    raise ValueError(f"gains has no entry for {(t, window)}. {keys}")
                bands[t, window] = self._checked_band(
                    f"gains[{t}, {window}]", gains[t, window], t, free
                )
        if extra := [key for key in gains if key not in bands]:
            raise ValueError(
                f"gains has an entry for {extra[0]!r}, which would never be used. {keys}"
            )
        return bands

    def _checked_band(self, name: str, given: Any, t: int, free: Mask) -> Array:
        """Return the band of a gain, given as a band or whole as [h_t, H_t,0 .. H_t,t].

        `free` has the band's shape, and marks the entries that may differ from zero.
        """
        gain = real_array(name, given)
        first = self.information.outputs_read(t).start
        # The columns of the whole gain that the band lacks: H_t,i for 0 ≤ i < first.
        forgotten = np.arange(1, 1 + first * self.system.n_y)
        whole = len(free), free.shape[1] + len(forgotten)
        if gain.shape not in (free.shape, whole):
            raise ValueError(
                f"{name} must have shape {whole}, for h and then H_{t},{min(first, 0)} to "
                f"H_{t},{t} side by side, but has shape {gain.shape}."
            )
        band = gain if gain.shape == free.shape else np.delete(gain, forgotten, axis=1)
        # Every non-zero of the gain must be among the free entries.
        if np.count_nonzero(band[free]) < np.count_nonzero(gain):
            raise ValueError(
                f"{name} reads a purified output that lies beyond output_memory, or that cannot "
                f"be computed from the modes that are known at time {t}. Set that gain to zero."
            )
        return band
