"""A candidate solution, and the cross-checks that every specification's findings go through.

A specification finds its worst case over the uncertain ζ by algebra on the gains, and reports it as
a `Finding`: a value that is attained at some ζ, and a certified bound. That algebra could share a
fault with the design. So two checks that are independent of it may weaken a finding:

- `confirmed` and `confirmed_on_paths` simulate the controller at the worst cases.
- `audited` checks that the controller which users run follows the gains. It also checks that the
  *reduced* set, the simplified one over which the design works, covers the sets that the user
  *stated*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mjls.control import AnyController, Trajectories
from pyomo_mjls.control.agreement import MOST_STEPS, disagreement
from pyomo_mjls.control.replay import Replay, affordable_runs, draw_runs, run_through
from pyomo_mjls.control.stepping import noise_row
from pyomo_mjls.control.trajectories import largest_values
from pyomo_mjls.problem import MarkovChain, Signal
from pyomo_mjls.problem.sets.audit import Audit, audit, is_stated_member
from pyomo_mjls.scenario_tree.paths import (
    Modes,
    all_paths,
    count_paths,
)
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.spreads import ColumnSpreads, Spread
from pyomo_mjls.support.linalg import Array, Mask

REPLAYS = 4
"""At how many different worst cases the controller is simulated, if samples are allowed."""

Measure = Callable[[Trajectories], Callable[[Array], Any]]
"""Takes simulated runs, and returns the bounded quantities as a function of their probabilities.

The runs are evaluated once, and then weighted in several ways to estimate the sampling error.
"""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy in numbers, and the values of the model around it.

    A *symbol* is a Pyomo Param, Var or expression that stands in the place of a number.

    Attributes
    ----------
    controller
        The policy, with the present values of its gains.
    value
        Gives the present value of a symbol.
    is_data
        Says whether a symbol is free of variables.
    origin
        Gives the value of a symbol when its variables are as near to zero as their bounds allow.
    earlier_motion
        In a receding horizon, the largest range of each state under the policies of earlier steps.
    thorough
        If False, a check may leave out a certificate that would cost as much as a solve, and give
        an infinite ``certified``.
    sampled
        Whether the running controller is tried on samples. If not, it is tried only where it can
        be run on every path.
    """

    controller: AnyController
    value: Callable[[Any], float]
    is_data: Callable[[Any], bool]
    origin: Callable[[Any], float]
    earlier_motion: Array
    thorough: bool = True
    sampled: bool = True
    _replays: dict[Any, Replay | None] = field(default_factory=dict, init=False)  # a cache

    @cached_property
    def spreads(self) -> ColumnSpreads:
        """Statistics of simulated runs, from which the sizes of all inequalities come."""
        return ColumnSpreads.of(self.controller, self.earlier_motion)

    def size(self, spread: Spread, bound: Any, other_end: Any = None) -> float:
        """Return the size against which a violation of a bound is measured.

        `other_end` is the opposite bound on the same quantity, if any. The width between the two
        then counts as well. `Spread.size` has the formula.
        """
        # The numbers that may set the size, each with whether it is free of variables.
        numbers = [(self.value(bound), self.is_data(bound))]
        if not self.is_data(bound):  # in a bound such as 1e6 + v, the part v counts on its own too
            numbers.append((self.value(bound) - self.origin(bound), False))
        if other_end is not None:
            width = self.value(other_end) - self.value(bound)
            numbers.append((width, self.is_data(bound) and self.is_data(other_end)))
        return spread.size(
            stated=[x for x, is_data in numbers if is_data],
            variable=[x for x, is_data in numbers if not is_data],
        )

    def confirmed(
        self, findings: list[Finding], measure: Measure, *, second_order: bool = True
    ) -> list[Finding]:
        """Return the findings, corrected wherever the running controller does worse than they say.

        The controller is simulated at the ζ and the Markov chains of the findings that are closest
        to failing, and at the stated ζ that the reduced set misses. `measure` gives each finding's
        quantity times its sign. `second_order` says that these quantities depend on the noise only
        through its mean and its covariance.
        """
        controller = self.controller
        # The distinct pairs of ζ and chain, from the most severe finding on.
        distinct: dict[tuple[bytes, bytes], tuple[Array, MarkovChain | None]] = {}
        for finding in sorted(findings, key=_severity, reverse=True):
            transition = (finding.chain or controller.system.chain).at(0)
            key = finding.zeta.tobytes(), transition.tobytes()
            distinct.setdefault(key, (finding.zeta, finding.chain))
        points = list(distinct.values())[: REPLAYS if self.sampled else 1]
        if self.sampled and 0 < len(points) < REPLAYS:
            points += self._mirrored(*points[0])
        points += [(zeta, None) for zeta in self._missed_zetas]
        for zeta, worst_chain in points:
            chain = worst_chain or controller.system.chain
            # Runs on every mode path give exact values. This is None where they cannot be made.
            replay = self._replay_in_full(zeta, chain, second_order)
            if replay is None and not self.sampled:
                break
            replay = replay or Replay.sampled(controller, zeta, chain)
            # From a sample, this is a lower confidence bound on each quantity.
            observed = np.atleast_1d(replay.at_least(measure(replay.runs))).tolist()
            findings = [
                finding.with_run(value, zeta=zeta, chain=worst_chain)
                for finding, value in zip(findings, observed, strict=True)
            ]
        return findings

    def confirmed_on_paths(
        self, findings: list[Finding], rows: Signal, when: Mask
    ) -> list[Finding]:
        """Return the findings of a limit on every mode path, corrected wherever a run does worse.

        `rows` holds each finding's entry times its sign. An entry counts in a run if the mode at
        the last step that it reads is among `when`. There must be at least one finding, and each
        must have its worst path in ``modes``.
        """
        plant = self.controller.system
        paths, zetas, noises = self._worst_scenarios(findings)
        white = np.zeros((*paths.shape, plant.n_e))
        if (law := plant.stated.noise) is not None:
            white = law.to_white(np.array(noises))
        runs = run_through(self.controller, zetas, paths, noise_row(plant, white))
        values = largest_values(runs, rows, when)  # (runs, findings)
        labels = runs.labels
        corrected = []
        for number, finding in enumerate(findings):
            if not np.isneginf(values[:, number]).all():
                run = values[:, number].argmax()
                where = {"zeta": zetas[run], "modes": tuple(labels[run]), "noise": noises[run]}
                finding = finding.with_run(float(values[run, number]), **where)
            corrected.append(finding)
        return corrected

    def audited(self, findings: list[Finding]) -> list[Finding]:
        """Return the findings, without any claim that does not carry over to the user's own terms.

        The worst cases are those of the gains, over the set as the design reduced it. A certificate
        counts only if the running controller follows those gains, and that set covers the stated
        ones. A violation counts only at a ζ of the stated sets.
        """
        if self._doubt:
            findings = [finding.doubted(self._doubt) for finding in findings]
        outside = set()  # the findings that are violated at a ζ outside the stated sets
        for finding in sorted(findings, key=_severity, reverse=True):
            if finding.necessary and finding.excess(finding.attained) > 0:
                if self._is_stated(finding.zeta):
                    break  # this one decides the verdict, if any does
                outside.add(finding)
        doubt = "The worst case that was found lies outside the stated sets."
        return [replace(f.doubted(doubt), necessary=False) if f in outside else f for f in findings]

    def with_single_runs(
        self, findings: list[Finding], values: Callable[[Trajectories], Array]
    ) -> list[Finding]:
        """Return findings on means, each with the furthest that its quantity goes in one run.

        The runs are simulated, half of them at the ζ of the finding that is closest to failing,
        and half at random ζ. `values` gives each quantity times its sign, in each run.
        """
        if not (self.sampled and findings):
            return findings
        zeta = max(findings, key=_severity).zeta
        count = affordable_runs(self.controller) // 4
        runs = [draw_runs(self.controller, count, at) for at in (zeta, None)]
        furthest = np.atleast_1d(np.concatenate([values(part) for part in runs]).max(axis=0))
        return [
            replace(f, single_run=f.sign * max(x, f.sign * f.attained))
            for f, x in zip(findings, furthest.tolist(), strict=True)
        ]

    def _is_stated(self, zeta: Array) -> bool:
        """Say whether ζ lies in the stated sets. It may have the d of many cycles."""
        plant = self.controller.system
        z, d = np.split(zeta, [plant.n_x])
        cycles = np.unique(d.reshape(-1, plant.n_zeta - plant.n_x), axis=0) if d.size else [d]
        uncertainty = self.controller.uncertainty
        return all(is_stated_member(plant, uncertainty, np.append(z, own)) for own in cycles)

    def _replay_in_full(self, zeta: Array, chain: MarkovChain, second_order: bool) -> Replay | None:
        """Return `Replay.in_full`, which the specifications with one worst case share."""
        key = zeta.tobytes(), chain, second_order
        if key not in self._replays:
            replay = Replay.in_full(self.controller, zeta, chain, second_order=second_order)
            self._replays[key] = replay
        return self._replays[key]

    def _mirrored(
        self, zeta: Array, chain: MarkovChain | None
    ) -> list[tuple[Array, MarkovChain | None]]:
        """Return the case with 2 · centre - ζ in place of ζ, if that is another member of the set.

        A cost that is symmetric about the centre is as large at both points, so the analysis may
        name either. If that analysis is at fault, a simulation may show it at only one of the two.
        """
        uncertainty = self.controller.uncertainty
        opposite = 2 * uncertainty.centre - zeta
        is_other = np.isfinite(opposite).all() and not np.array_equal(opposite, zeta)
        return [(opposite, chain)] if is_other and uncertainty.contains(opposite) else []

    def _worst_scenarios(self, findings: list[Finding]) -> tuple[Modes, Array, list[Any]]:
        """Return the mode paths, ζ and noise with which to run the controller, as is affordable.

        First comes each finding's own worst case, from the one closest to failing on. Then, if the
        paths are few, comes every path at the first ζ and noise. A normal noise is None.
        """
        chain = self.controller.system.chain
        horizon = len(findings[0].modes or ())
        affordable = max(MOST_STEPS // horizon, REPLAYS) if self.sampled else 1
        ranked = sorted(findings, key=_severity, reverse=True)[:affordable]
        scenarios: list[tuple[Any, ...]] = [
            (tuple(map(chain.labels.index, finding.modes or ())), zeta, finding.noise)
            for finding in ranked
            for zeta in (finding.zeta, *self._missed_zetas)
        ]
        if count_paths(chain, horizon) <= affordable:
            first = ranked[0].zeta, ranked[0].noise
            scenarios += [(tuple(path), *first) for path in all_paths(chain, horizon)]
        distinct = {tuple(tuple(np.ravel(part)) for part in one): one for one in scenarios}
        paths, zetas, noises = zip(*list(distinct.values())[:affordable], strict=True)
        return np.array(paths), np.array(zetas), list(noises)

    @cached_property
    def _audit(self) -> Audit:
        """Whether the reduced set covers the stated sets."""
        return audit(self.controller.system, self.controller.uncertainty)

    @property
    def _missed_zetas(self) -> Array:
        """Members of the stated sets that the reduced set leaves out, if samples are tried."""
        return self._audit.missed if self.sampled else np.empty(0)

    @cached_property
    def _doubt(self) -> str | None:
        """Why no certificate counts: the audit fails, or a run departs from the gains. Or None."""
        return self._audit.doubt or disagreement(self.controller)


def _severity(finding: Finding) -> float:
    """Return the relative violation that a finding attains, as a key for sorting."""
    return finding.severity(finding.attained)
