"""The mode paths folded by one mode alone, and recursions of conditional moments along them.

This is a `Folding` in which nothing but a mode keeps paths apart. A *decision* is a value of the
latest mode that the controller knows: θ_t, or θ_{t-1} if modes are reported one step late. A
*branch* is a decision together with θ_t. A *stage* is a time with data of its own. An infinite
horizon has a cycle of them, whose last branches lead back to the first, and whose chances are their
shares of the long run. Those are zero for a *transient* mode, which every run leaves for good.

With a discount the chances are discounted visits, and each moment is a mean over all cycles under
those weights. Stage 0 is then entered both from the last stage and from the start: see `WaysIn`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.long_run import Visits, limit_cycle
from pyomo_mjls.problem.chain.stability import cycle_fixed_point
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.scenario_tree.folding import NO_CELL, Branches, Folding
from pyomo_mjls.support.linalg import Array, Indices, gram
from pyomo_mjls.support.tolerances import EPSILON


@dataclass(frozen=True, eq=False)
class WaysIn:
    """The *ways* into a stage: each branch of the stage before, and then the start if it counts.

    The start has whatever the rows of the `step`'s mixing lack of one.
    """

    timeline: Timeline
    step: Branches

    @property
    def before(self) -> int | None:
        """The stage before, if there is one."""
        return self.timeline.before(self.step.time)

    @property
    def has_start(self) -> bool:
        """Whether the last way is the start."""
        return self.step.time == 0 and not self.timeline.forgets_start

    @cached_property
    def by_branch(self) -> sparse.csr_array:
        """The probability (branches, ways) that a run on each branch came by each way."""
        mixing = self.step.mixing
        if self.before is None or not self.has_start:
            return mixing
        rest = 1 - mixing.sum(axis=1)
        rest[rest <= EPSILON * np.diff(mixing.indptr)] = 0.0  # the round-off of the sum
        return sparse.csr_array(sparse.hstack([mixing, sparse.csr_array(rest[:, None])]))

    @cached_property
    def by_decision(self) -> Array:
        """The same (decisions, ways), if the branches of each decision share their row."""
        return self.by_branch[self.step.leaders].toarray() if self.has_start else self.step.ways_in

    @property
    def start_shares(self) -> Array:
        """The probability (decisions,) that a run which makes each decision has just begun."""
        return self.by_decision[:, -1] * self.has_start

    def stacked(self, following: Callable[[int], NDArray[Any]], start: Any) -> NDArray[Any]:
        """Return what each way brings: `following(before)` by branch, and then `start`."""
        earlier = [] if self.before is None else [following(self.before)]
        return np.concatenate(earlier + [start[None]] * self.has_start)

    def mean(self, following: Callable[[int], Array], start: Array) -> Array:
        """Return, by decision, the mean of the matrices that the ways bring."""
        return mixed(self.by_decision, self.stacked(following, start))


def fold_by_mode(chain: MarkovChain, information: Information) -> Folding:
    """Return the branches of each stage, for a `mode_delay` of 0 or 1."""
    timeline = information.timeline
    if timeline.before(0) is not None:
        visits = Visits.of(chain, timeline)
        branches = _late_branches if information.mode_delay else _prompt_branches
        return Folding(tuple(branches(chain, timeline, visits, t) for t in timeline.cycle))
    return Folding.grown(chain, information, lambda step: np.zeros(step.occurs.sum(), np.intp))


def chances_by_phase(
    chain: MarkovChain, timeline: Timeline, steps: Iterable[Branches]
) -> list[Array]:
    """Return the chances (D, branches) of some stages' branches, in each of D successive cycles.

    D is 1, unless the long run counts and the chain is periodic. Their mean is ``step.chances``.
    """
    if not timeline.forgets_start:
        return [step.chances[None] for step in steps]
    limits = limit_cycle(chain, timeline.period)
    phases = []
    for step in steps:
        of_modes = limits[step.time :: timeline.period, step.modes]
        shares = of_modes.mean(axis=0)
        given_mode = np.divide(step.chances, shares, out=np.zeros(len(step)), where=shares > 0)
        phases.append(of_modes * given_mode)
    return phases


def mixed(weights: Array, matrices: Array) -> Array:
    """Return Σ_b weights[j, b] · matrices[b] for each j. `matrices` may have leading axes."""
    *leading, count, height, width = matrices.shape
    sums = weights @ matrices.reshape(*leading, count, height * width)
    return sums.reshape(*leading, len(weights), height, width)


def spread(weights: Array, values: Array) -> Array:
    """Return, for each row of weights, the covariance between the rows of `values` under them."""
    deviations = values - (weights @ values)[:, None]
    return gram((np.sqrt(weights)[..., None] * deviations).swapaxes(1, 2))


def propagate(
    timeline: Timeline, linear: Callable[[int, Array], Array], sources: Sequence[Array]
) -> list[Array]:
    """Solve X_t = sources[t] + linear(t, X_{t-1}) for each stage.

    A finite horizon starts from X_0 = sources[0]. An infinite one gives the fixed point, which is
    the limit only if the recursion is stable.
    """
    values: list[Array] = []
    for t in timeline.once:
        values.append(sources[t] + linear(t, values[-1]) if t else sources[t])
    operators = [partial(linear, t) for t in timeline.cycle]
    return values + cycle_fixed_point(operators, sources[len(values) :])


def _prompt_branches(chain: MarkovChain, timeline: Timeline, visits: Visits, t: int) -> Branches:
    """Return the branches of a stage that repeats: all modes that occur, even transient ones."""
    modes = np.flatnonzero(visits.occurs[t])
    earlier_modes = np.flatnonzero(visits.occurs[t - 1])
    return Branches(
        time=t,
        sources=np.zeros_like(modes),
        modes=modes,
        cells=np.zeros_like(modes),
        reports=modes,
        chances=visits.weights[t, modes],
        arrivals=_carried_on(timeline, visits, t)[None],
        mixing=sparse.csr_array(visits.backward[t][np.ix_(modes, earlier_modes)]),
        table=np.where(visits.occurs[t], 0, NO_CELL)[None],
        targets=np.zeros_like(modes),
    )


def _late_branches(chain: MarkovChain, timeline: Timeline, visits: Visits, t: int) -> Branches:
    """Return the branches (θ_{t-1}, θ_t) of a stage that repeats.

    If the start counts it is a decision of its own, with the report m, since no mode is known then.
    """
    m = chain.n_modes

    def pairs(stage: int) -> tuple[Indices, ...]:
        starts = stage == 0 and not timeline.forgets_start
        return np.nonzero(np.append(visits.occurs[stage - 1], starts)[:, None] * rows(stage))

    def rows(stage: int) -> Array:
        return np.vstack([chain.at(stage - 1), chain.initial])

    before = timeline.stage(t - 1)
    reports, modes = pairs(t)
    earlier_reports, earlier_modes = pairs(before)
    arriving = _carried_on(timeline, visits, t)
    # The branch (i, j) is entered from each branch (k, i).
    mixing = (reports[:, None] == earlier_modes) * visits.backward[
        before, earlier_modes, earlier_reports
    ]
    groups = np.arange(max(m, reports.max() + 1))
    return Branches(
        time=t,
        sources=reports,  # a group of paths is those with one unreported mode
        modes=modes,
        cells=np.zeros_like(modes),
        reports=reports,
        chances=np.append(arriving, 1.0)[reports] * rows(t)[reports, modes],
        arrivals=np.eye(len(groups), m) * arriving,
        mixing=sparse.csr_array(mixing),
        table=np.where(np.isin(groups, reports), 0, NO_CELL)[None],
        targets=modes,
    )


def _carried_on(timeline: Timeline, visits: Visits, t: int) -> Array:
    """Return the weight of each θ_{t-1} at stage t. The discount falls between two cycles."""
    discount = timeline.cycle_discount
    return visits.weights[t - 1] * (discount if t == 0 else 1.0)
