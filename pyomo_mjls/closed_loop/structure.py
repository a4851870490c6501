"""All of a policy but its gains, which a class of policies and a controller have in common.

    u_t = F x̂_t + h_t[window] + Σ_i H_t,i[window] v_i

x̂ is the controller's *model copy* of the plant. Its fixed feedback F and observer gain L are the
*baseline*. The *purified outputs* v are the outputs less those of the copy. A *window* is the
recent modes on which the gains switch, and the *band* of a time and a window is the matrix
[h_t H_t,i ...], for the v_i that u_t reads. ζ is the uncertain first state and disturbance. N is
the horizon, or the period if that is infinite.

With a `Folding`, h_t switches on a *cell* and the latest report, in place of the window.

The methods read a policy through `PolicyStructure`. Its bands hold variables in a `PolicyClass`,
and numbers in a `Controller`.
"""

from __future__ import annotations

import abc
import copy
import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.closed_loop.baseline_loops import with_earlier_outputs
from pyomo_mjls.closed_loop.bounded_noise import widened_copy, widened_set
from pyomo_mjls.closed_loop.coordinates import TreeCoordinates
from pyomo_mjls.closed_loop.superposition import responds_alike, response_copy
from pyomo_mjls.closed_loop.zeros import zero_entries
from pyomo_mjls.conic.affine import Affine
from pyomo_mjls.problem import Baseline, System, Uncertainty
from pyomo_mjls.problem.plant.multiplicative import require_additive_noise
from pyomo_mjls.problem.policies.computable import Lags, baseline_error, computing_lags
from pyomo_mjls.problem.policies.errors import ErrorDynamics, Offsets
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import Frozen, require_type
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.scenario_tree import ScenarioTree, Window
from pyomo_mjls.scenario_tree.folding import Folding
from pyomo_mjls.scenario_tree.paths import count_windows
from pyomo_mjls.support.linalg import Array, Mask

Self = TypeVar("Self", bound="PolicyStructure")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class PolicyStructure(Frozen, abc.ABC):
    """A system under a model copy, with what the controller knows and where ζ lies.

    Attributes
    ----------
    uncertainty : Uncertainty
        The set of ζ.
    information : Information
        Which modes and outputs the controller knows and uses at each time.
    model_copy : ModelCopy
    window_tree : ScenarioTree
        The mode paths, merged into one node wherever their last few modes agree.
    folding : Folding or None
        The cells, if the policy has any.
    lags : Lags
        How long after time i each entry of v_i can be computed.
    """

    uncertainty: Uncertainty
    information: Information
    model_copy: ModelCopy
    window_tree: ScenarioTree
    folding: Folding | None
    lags: Lags

    def __init__(
        self,
        model_copy: ModelCopy,
        uncertainty: Uncertainty,
        information: Information,
        same: Callable[[Any, Any], bool] = operator.is_,
    ) -> None:
        # The lags of v and of F x̂. `same` compares two Pyomo expressions in the drift.
        lags, of_baseline = computing_lags(model_copy, information, same)
        # A late purified output can be left out, but the term F x̂ must be known in time.
        if of_baseline.steps.any():
            raise baseline_error("feedback", of_baseline.causes(of_baseline.steps > 0), information)
        self._set(model_copy=model_copy, uncertainty=uncertainty, information=information)
        self._set(window_tree=self._tree(0), folding=None, lags=lags)

    @cached_property
    def tree(self) -> ScenarioTree:
        """The `window_tree`, but with the paths of different cells kept apart."""
        return (
            self._tree(self.window_tree.depth, self.folding) if self.folding else self.window_tree
        )

    @property
    def system(self) -> System:
        """The system, `standardised` if it has a `Noise`."""
        return self.model_copy.system

    @property
    def timeline(self) -> Timeline:
        """The times up to the system's horizon."""
        return self.information.timeline

    @cached_property
    def baseline(self) -> Baseline:
        """F and L, for each time and mode."""
        return Baseline(self.model_copy.feedback, self.model_copy.observer)

    @property
    def memory(self) -> int:
        """The number of past modes in a window."""
        return self.information.memory

    @property
    def purify(self) -> str:
        """What drives the model copy: all that is ``"known"``, or the ``"inputs"`` alone."""
        return self.information.purify

    @property
    def depth(self) -> int | None:
        """The number of past modes that path-wise specifications keep apart, if it was given."""
        return self.information.depth

    @property
    def cells(self) -> int | None:
        """The most cells at each time, or None if the offsets switch on windows."""
        return self.information.cells

    @property
    def merges_in_cells(self) -> bool:
        """Whether the cells merge any paths. If they do not, the methods of the full tree serve.

        Paths with the same reports always share a cell. That does not count if there are as many
        cells as paths, since the full tree is then no larger than was asked for.
        """
        if self.folding is None or self.cells is None:
            return False
        if self.system.discount is not None:  # the paths never end
            return True
        horizon = self.system.horizon
        n_paths = max(count_windows(self.system.chain, horizon - 1, horizon), default=1)
        return self.folding.merges and self.cells < n_paths

    @property
    def output_memory(self) -> int | None:
        """The number of purified outputs that an input reads, or None for all."""
        return self.information.output_memory

    @property
    def disturbance_delay(self) -> int | None:
        """The k for which d_t may depend on θ_0..θ_{t-k}, or None if it depends on no mode."""
        return self.information.disturbance_delay

    @property
    def mode_delay(self) -> float:
        """The number of steps after which a mode is reported."""
        return self.information.mode_delay

    @property
    def observed(self) -> dict[Hashable, Hashable] | None:
        """What the controller is told for each mode, or None if it sees the modes themselves."""
        return self.information.observed

    @property
    def stated_copy(self) -> ModelCopy:
        """The model copy to whose purified outputs the gains of `affine_band` belong.

        It is `model_copy`, unless a class of policies states its design in other variables.
        """
        return self.model_copy

    @property
    def centres_each_node(self) -> bool:
        """Whether each node of the tree has centred `coordinates`, which only a design needs."""
        return False

    @property
    def ready(self) -> Array:
        """The first time at which each entry of each v_i can be computed, shaped (N, n_y)."""
        return np.arange(self.timeline.n_stages)[:, None] + self.lags.steps

    @cached_property
    def errors(self) -> ErrorDynamics:
        """How the error of `stated_copy` moves."""
        return self.stated_copy.errors(self.uncertainty.centre)

    @property
    def mismatch(self) -> Offsets:
        """The known numbers that drive the plant but not `stated_copy`, and so show in v."""
        return self.errors.mismatch

    @cached_property
    def zero_outputs(self) -> Mask:
        """Which entries of each v_i are always zero, shaped (N, n_y)."""
        return zero_entries(self.errors, self.uncertainty)[1]

    @cached_property
    def coordinates(self) -> TreeCoordinates:
        """The part of the closed loop's state that no gain moves, as the exact method holds it.

        Its size is quadratic in the horizon, or worse, so this raises for an infinite horizon.
        """
        self.timeline.require_finite("An exact worst case")
        free = [self.free(t) for t in range(self.system.horizon)]
        return TreeCoordinates(
            self.stated_copy, self.uncertainty, self.tree, free, self.centres_each_node
        )

    @abc.abstractmethod
    def affine_band(self, t: int, window: Window, cell: int = 0) -> Affine:
        """Return the band of a time, a window and a cell: numbers, or variables of a program."""

    @abc.abstractmethod
    def affine_offsets(self, t: int) -> Affine:
        """Return a column with the h_t of each decision of the `folding`, one after the other."""

    @property
    @abc.abstractmethod
    def shares_gains(self) -> bool:
        """Whether all windows of a time have the same H."""

    @abc.abstractmethod
    def _with_windows(self: Self, model_copy: ModelCopy, windows: Mapping[Key, Key]) -> Self:
        """Return the policy on a `stated_copy` whose bands are these, under other keys."""

    def free(self, t: int) -> Mask:
        """Say which entries of a band of time t may differ from zero."""
        ages = t - np.array(self.information.outputs_read(t), int)
        # An entry of v_i can be read once its age t - i has reached its lag. h_t is always free.
        readable = self.by_lag(self.lags.steps, t) <= ages[:, None]
        return np.tile(np.append(True, readable), (self.system.n_u, 1))

    def free_by_window(self, t: int) -> Mask:
        """Say which of the `free` entries switch on the window. With cells, h_t does not."""
        free = self.free(t)
        free[:, 0] = self.cells is None
        return free

    def read_key(self, t: int, window: Any, cell: Any) -> tuple[Window, int]:
        """Return the window and the cell that a user means at time t. Without cells it is 0."""
        window = self.window_tree.window(t, window)
        if self.folding is not None:
            return window, self.folding.read_cell(t, window, cell)
        if cell is not None:
            raise ValueError(
                f"cell must be left out, but is {cell!r}: this policy has no cells, and its "
                "offsets switch on the window alone."
            )
        return window, 0

    def by_lag(self, values: NDArray[Any], t: int) -> NDArray[Any]:
        """Of values (N, n_y) for all v_i, return the rows of those that u_t reads."""
        return values[[self.timeline.stage(i) for i in self.information.outputs_read(t)]]

    def over(self: Self, sets: Any) -> Self:
        """Return the same gains and model copy, with ζ in another set. None leaves the set as is.

        The model copy keeps its centre, so a different centre shows in the purified outputs.
        """
        return self if sets is None else self._with(uncertainty=Uncertainty.of(self.system, sets))

    def with_noise_as_disturbance(self: Self, widened: Uncertainty | None = None) -> Self:
        """Return the same policy on a plant whose bounded noise is further disturbance.

        `widened` is the `widened_set`, if that is at hand.
        """
        widened = widened or widened_set(self.system, self.uncertainty)
        return self._with_copies(widened_copy)._with(uncertainty=widened)

    def _with_copies(self: Self, change: Callable[[ModelCopy], ModelCopy]) -> Self:
        """Return the policy with one change made to each model copy that it holds."""
        return self._with(model_copy=change(self.model_copy))

    def deepened(self: Self, depth: int) -> Self:
        """Return the same policy on a tree whose nodes keep at least `depth` past modes."""
        if depth <= self.window_tree.depth:
            return self
        return self._with(window_tree=self._tree(depth))

    def as_run(self: Self) -> Self:
        """Return the policy whose `affine_band` is the band that runs, less what the cells add.

        It has no change of variables. Those suit the long run, but shift the first steps.
        """
        return self._with(folding=None)

    def response(self: Self, *, single_path: bool = False) -> Self:
        """Return the policy without cells and offsets, on the plant without its known terms.

        Its trajectory is what ζ, the noise and the gains H add to the one that the offsets give.
        With `single_path` the chain stays in one mode, which serves if all modes respond alike.
        """
        copy = response_copy(self.stated_copy, self.uncertainty.centre, single_path)
        information = replace(self.information, cells=None)
        tree = ScenarioTree(copy.system.chain, self.system.horizon, information)
        windows = {
            (t, window): (t, self.window_tree.windows(t)[0] if single_path else window)
            for t in self.timeline.once
            for window in tree.windows(t)
        }
        changed = self._with(information=information, window_tree=tree, folding=None)
        return changed._with_windows(copy, windows)

    @property
    def has_response(self) -> bool:
        """Whether the `response` can differ from zero, with the noise at its mean."""
        return self.uncertainty.size > 0 or any(part.any() for part in self.mismatch)

    @property
    def has_one_response(self) -> bool:
        """Whether the `response` is the same on all mode paths."""
        return self.shares_gains and responds_alike(self.stated_copy, self.uncertainty.centre)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached: it is large, and another set or tree would make it stale."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def _with(self: Self, **changes: Any) -> Self:
        """Return a shallow copy with some fields changed, and nothing cached."""
        changed = copy.copy(self)
        changed._set(**changes)
        return changed

    def _tree(self, depth: int, folding: Folding | None = None) -> ScenarioTree:
        """Return the scenario tree whose nodes keep at least `depth` past modes."""
        return ScenarioTree(
            self.system.chain, self.system.horizon, self.information, depth, folding
        )


def read_model_copy(
    system: System, uncertainty: Uncertainty, baseline: Baseline | None, purify: str
) -> ModelCopy:
    """Return the model copy that a policy's keywords describe."""
    system = system.standardised
    require_additive_noise(system, "A policy in purified outputs")
    baseline = Baseline() if baseline is None else baseline
    require_type("baseline", baseline, Baseline, "Write Baseline(feedback=, observer=).")
    model = ModelCopy.of(system, *baseline.matrices(system), uncertainty.centre, purify)
    # With an infinite horizon, the first inputs read v_i from before time 0.
    return with_earlier_outputs(model, uncertainty.centre)
