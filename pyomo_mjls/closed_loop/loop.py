"""The closed loop: from a policy and the rows that a specification reads, the maps of each edge.

An *edge* of the scenario tree is one time step in one mode, and the *rows* are affine functions of
the trajectory. The closed loop has two states. s holds the plant's x and partial sums of the rows.
η holds what no gain moves: the constant 1, the error δ = x - x̂ of the controller's copy of the
plant, earlier purified outputs, and coordinates ξ of the uncertainty ζ. e is white noise, and F is
the policy's fixed feedback from x̂. Three things meet on an edge, and give its `EdgeMaps`:

* a `StepMaps`: how η moves, and what it adds to the plant. Each method has coordinates of its own
  for η, but all take the step from `ErrorDynamics`;
* a `Stage`: how the plant's step shows in the rows that are read, and in s;
* the gains of the edge's *window*, the recent modes on which they switch: numbers or variables.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pyomo_mjls.closed_loop.maps import EdgeMaps
from pyomo_mjls.closed_loop.readout import Stage
from pyomo_mjls.conic.affine import Affine, vstack
from pyomo_mjls.problem.policies.errors import Sources
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.scenario_tree import Edge, Window
from pyomo_mjls.support.linalg import Array

Bands = Callable[[int, Window, int], Affine]
"""Gives [h_t H_t,i ...] for a time, a window and a cell, with the H_t,i that u_t may read."""

Known = Callable[[SymbolicArray], Affine]
"""Turns a vector of numbers and of symbols, the user's Pyomo expressions, into a column."""


@dataclass(frozen=True, eq=False)
class StepMaps:
    """The part of a step that no gain moves, as matrices over q = (η, any ξ that enter, e).

    Attributes
    ----------
    eta
        The next η.
    regressors
        (1, the purified outputs that u reads), which the gains multiply.
    correction
        -F δ. Since x̂ = x - δ, the input is u = F x + correction + gains @ regressors.
    added
        Bd d + Bs e, which is added to the next x. Into time 0, it is x_0 less the system's x0.
    n_noise
        The length of e.
    """

    eta: Any
    regressors: Any
    correction: Array
    added: Array
    n_noise: int

    @classmethod
    def of_start(cls, eta: Any, added: Array, n_noise: int) -> StepMaps:
        """Return the maps into time 0, where no input acts."""
        width = added.shape[1]
        return cls(eta, np.eye(1, width), np.zeros((0, width)), added, n_noise)

    @classmethod
    def of_step(
        cls,
        copy: ModelCopy,
        at: tuple[int, int],
        sources: Sources,
        d_centre: Array,
        eta: Any,
        regressors: Any,
    ) -> StepMaps:
        """Return the maps at a time and a mode.

        `sources` has 1, δ, d - `d_centre` and e, each as a matrix over q.
        """
        plant = copy.system
        d = d_centre[:, None] * sources.one + sources.d
        added = plant.Bd[at] @ d + plant.Bs[at] @ sources.e
        return cls(eta, regressors, -copy.feedback[at] @ sources.delta, added, plant.n_e)


class Coordinates(Protocol):
    """A method's choice of what η holds.

    Edges with equal steps should get the same `StepMaps` object, by which `ClosedLoop` caches.
    """

    copy: ModelCopy

    @property
    def into_root(self) -> StepMaps:
        """The maps into time 0."""

    def along(self, edge: Edge) -> StepMaps:
        """Return the maps of an edge."""


class Outputs(Protocol):
    """Rows over a whole trajectory, cut into steps."""

    def first_stage(self) -> Stage:
        """Return the stage that leads into time 0."""

    def stage(self, t: int, mode: int, A: Array, B: Array, F: Array) -> Stage:
        """Return step t in a mode with these matrices."""


def numbers(vector: SymbolicArray) -> Affine:
    """Return a vector without symbols as a column: the `Known` of a controller."""
    return Affine.of(vector[:, None])


class ClosedLoop:
    """Gives the `EdgeMaps` of each edge, for the rows `outputs` and the gains `bands`."""

    def __init__(
        self, coordinates: Coordinates, outputs: Outputs, bands: Bands, known: Known = numbers
    ) -> None:
        self.system = coordinates.copy.system
        self._coordinates = coordinates
        self._outputs = outputs
        self._bands = bands
        self._known = known
        self._without_gains: dict[StepMaps, EdgeMaps] = {}

    @cached_property
    def start(self) -> EdgeMaps:
        """The maps into time 0. They start from no s, and from q = (1, ξ, the noise in x_0)."""
        return self._joined(
            self._outputs.first_stage(), self._coordinates.into_root, self.system.x0
        )

    def maps(self, edge: Edge) -> EdgeMaps:
        """Return the maps along an edge."""
        step = self._coordinates.along(edge)
        if step not in self._without_gains:
            plant = self.system
            at = edge.time, edge.mode
            F = self._coordinates.copy.feedback[at]
            stage = self._outputs.stage(*at, plant.A[at], plant.B[at], F)
            self._without_gains[step] = self._joined(stage, step, plant.drift[at])
        maps = self._without_gains[step]
        band = self._bands(edge.time, edge.window, edge.source.cell)
        return replace(maps, gains=vstack([band, maps.gains]))

    def _joined(self, stage: Stage, step: StepMaps, drift: SymbolicArray) -> EdgeMaps:
        """Return the maps of a step, whose ``gains`` still lack the policy's rows on top.

        `drift` is the known vector that is added to the next x. Into time 0 it is the system's x0.
        """
        maps = EdgeMaps(
            finished=stage.finished,
            n_linear=stage.n_linear,
            state=stage.state,
            control=stage.control,
            gains=Affine.zeros(0, step.regressors.shape[0]),
            is_input=np.ones(stage.control.shape[1], bool),
            regressors=step.regressors,
            exogenous=stage.control @ step.correction + stage.added @ step.added,
            eta=step.eta,
            n_noise=step.n_noise,
        )
        # Add the drift and the rows' offsets. Any symbols in them become rows of ``gains``.
        constants = self._known(np.concatenate([drift, stage.offsets]))
        return maps.shifted(constants, np.hstack([stage.added, stage.offset_weights]))
