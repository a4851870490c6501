"""The data of a state feedback: its structure, with numbers for its gains.

    z_t = (x̄_t, 0) + L_t (y_t - C x̄_t)        u_t = h_t + K_t z_t

x̄ is the filter's prediction of the state, and z its estimate: see `FilterStep`. The gains switch on
the *window*, which holds the position of the latest mode that is known, and is empty until there is
one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from pyomo_mjls.policies.state_feedback.filter_step import estimate_size, prediction_matrix
from pyomo_mjls.policies.state_feedback.gains import Gains
from pyomo_mjls.policies.state_feedback.policy import StateFeedbackClass
from pyomo_mjls.policies.state_feedback.structure import StateFeedback
from pyomo_mjls.problem import Baseline
from pyomo_mjls.problem.policies.gains import Key
from pyomo_mjls.problem.policies.information import Window
from pyomo_mjls.problem.reading.arrays import real_array
from pyomo_mjls.scenario_tree.paths import Modes
from pyomo_mjls.support.linalg import Array, Indices

Self = TypeVar("Self", bound="StateFeedbackLaw")


@dataclass(frozen=True, eq=False, repr=False)
class StateFeedbackLaw(StateFeedback):
    """What a run, a file and a check need of a `StateFeedbackController`.

    The gains are by stage and mode, and are zero for a mode that cannot occur then. With a
    discount and a mode delay there is one more "mode", m, for the start, when none is known.

    Attributes
    ----------
    offsets, feedback, filter_gains : arrays
        h, K and L, shaped (N, m, n_u), (N, m, n_u, n_z) and (N, m, n_z, n_y).
    undetermined : frozenset of (t, window)
        The windows that were too improbable for the design to determine their gains.
    """

    offsets: Array
    feedback: Array
    filter_gains: Array
    undetermined: frozenset[Key]

    folding: ClassVar[None] = None
    is_limited: ClassVar[bool] = False

    def __post_init__(self) -> None:
        plant = self.system
        n_z = estimate_size(plant)
        shapes = {
            "offsets": (plant.n_u,),
            "feedback": (plant.n_u, n_z),
            "filter_gains": (n_z, plant.n_y),
        }
        for name, item in shapes.items():
            gains = real_array(name, getattr(self, name))
            if gains.shape != (expected := _by_stage_and_mode(self) + item):
                raise ValueError(f"{name} must have shape {expected}, but has shape {gains.shape}.")
            self._set(**{name: gains})

    @classmethod
    def of_design(
        cls: type[Self], design: StateFeedbackClass, value: Callable[[Any], float], solved: Gains
    ) -> Self:
        """Return the law with the gains that were solved for a design.

        ``value(expression)`` gives the number for each Pyomo expression in the system.
        """
        gains = []
        for by_decision in *solved, design.filter.gains:
            by_mode = np.zeros(_by_stage_and_mode(design) + by_decision[0].shape[1:])
            for t, part in enumerate(by_decision):
                by_mode[t, known_modes(design, t)] = part
            gains.append(by_mode)
        h_t, K_t, L_t = gains
        system = design.system.with_values(value)
        return cls(system, design.information, h_t, K_t, L_t, frozenset(design.improbable()))

    def key(self, t: int, window: Window) -> tuple[int, int]:
        """Return the stage and the mode under which the gains of a time and a window are kept."""
        return self.timeline.stage(t), window[-1] if window else _stand_in(self)

    def cell_offset(self, t: int, cell: int, report: int) -> Array:
        """Return what a cell adds to u_t, which is zero."""
        return np.zeros(self.system.n_u)

    def cell_offsets_along(self, modes: Modes) -> Array:
        """Return what cells add to the inputs on some paths, which is zero."""
        return np.broadcast_to(0.0, (*modes.shape, self.system.n_u))

    def input_terms(self, state: float, output: float) -> Array:
        """Return the largest |h| + |K| |z| of each input, if x and y have at most these sizes."""
        estimate = state + output * abs(self.filter_gains).sum(axis=3, keepdims=True)
        return (abs(self.offsets) + (abs(self.feedback) @ estimate)[..., 0]).max(axis=(0, 1))

    def as_baseline(self) -> Baseline:
        """Return the feedback on the state, and the filter as a predictor with the gain Â L.

        A baseline switches on θ_t. So gains that switch on θ_{t-1} are averaged over it.
        """
        plant = self.system
        m = plant.chain.n_modes
        F = self.feedback[..., : plant.n_x].copy()
        L = self.filter_gains.copy()
        for t, step in enumerate(self.steps if self.mode_delay else ()):
            for gains in F, L:
                by_decision = gains[t, known_modes(self, t)]
                gains[t] = np.average(by_decision, axis=0, weights=step.decision_chances)
        observer = [prediction_matrix(plant, t) @ L[t, :m] for t in range(len(L))]
        return Baseline(F[:, :m], np.array(observer))


def known_modes(feedback: StateFeedback, t: int) -> Indices:
    """Return the mode under which the gains of each decision of a stage are kept."""
    if t in feedback.timeline.once[: feedback.mode_delay]:
        return np.array([_stand_in(feedback)])
    step = feedback.steps[t]
    return step.reports[step.leaders]


def _by_stage_and_mode(feedback: StateFeedback) -> tuple[int, int]:
    """Return the lengths of the first two axes of the gains."""
    has_own_start = feedback.mode_delay > 0 and feedback.timeline.discount is not None
    return feedback.timeline.n_stages, feedback.system.chain.n_modes + has_own_start


def _stand_in(feedback: StateFeedback) -> int:
    """Return the mode whose gains serve until one is reported.

    It is m if the start has gains there. Otherwise it is the likeliest first mode that has any.
    """
    likelihoods = np.append(feedback.system.chain.initial, np.inf)
    if feedback.ways_in[0].before is None:
        return int(likelihoods[:-1].argmax())
    reports = feedback.steps[0].reports
    return int(reports[likelihoods[reports].argmax()])
