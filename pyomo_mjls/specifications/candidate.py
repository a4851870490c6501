"""A solution that is being judged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control import Controller, Trajectories
from pyomo_mjls.control.agreement import MOST_STEPS, disagreement
from pyomo_mjls.control.replay import Replay, affordable_runs, draw_runs, run_through
from pyomo_mjls.control.stepping import count_noises
from pyomo_mjls.problem import MarkovChain, Signal
from pyomo_mjls.problem.sets.audit import Audit, audit, is_stated_member
from pyomo_mjls.scenario_tree.paths import (
    Modes,
    all_paths,
    count_paths,
)
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.spreads import Spread, Spreads
from pyomo_mjls.support.linalg import Array, Mask

REPLAYS = 4
"""At how many different ζ the controller is run."""

Measure = Callable[[Trajectories], Callable[[Array], Any]]
"""Gives, for some runs, the bounded quantities as a function of the runs' probabilities."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy in numbers, and the values of the model around it.

    Attributes
    ----------
    value
        Gives the present value of a symbol.
    is_data
        Says whether a symbol is free of variables.
    origin
        Gives the value of a symbol when its variables are as near to zero as their bounds allow.
    earlier_motion
        In a receding horizon, how far each state moved in the policies that led to this start.
    thorough
        If False, a check may leave out a certificate that would cost as much as a solve, and give
        an infinite ``certified``.
    sampled
        Whether the running controller is tried on samples. If not, it is tried only where it can
        be run on every path.
    """

    controller: Controller
    value: Callable[[Any], float]
    is_data: Callable[[Any], bool]
    origin: Callable[[Any], float]
    earlier_motion: Array
    thorough: bool = True
    sampled: bool = True

    @cached_property
    def spreads(self) -> Spreads:
        """What the closed loop's signals do."""
        return Spreads.of(self.controller, self.earlier_motion)

    def size(self, spread: Spread, bound: Any, other_end: Any = None) -> float:
        """Return the size against which a violation of a bound is measured."""
        numbers = [(self.value(bound), self.is_data(bound))]
        if not self.is_data(bound):  # a far origin may stand beside the variables
            numbers.append((self.value(bound) - self.origin(bound), False))
        if other_end is not None:
            width = self.value(other_end) - self.value(bound)
            numbers.append((width, self.is_data(bound) and self.is_data(other_end)))
        return spread.size(*([x for x, data in numbers if data is kind] for kind in (True, False)))

    def confirmed(
        self, findings: list[Finding], measure: Measure, *, second_order: bool = True
    ) -> list[Finding]:
        """Return the findings, corrected wherever the running controller does worse than they say.

        It runs at the ζ of those that are closest to failing. `measure` gives each finding's
        quantity times its sign, and `second_order` is as for `Replay.in_full`.
        """
        controller = self.controller
        distinct: dict[tuple[bytes, bytes], tuple[Array, MarkovChain | None]] = {}
        for finding in sorted(findings, key=_severity, reverse=True):
            transition = (finding.chain or controller.system.chain).at(0)
            key = finding.zeta.tobytes(), transition.tobytes()
            distinct.setdefault(key, (finding.zeta, finding.chain))
        points = list(distinct.values())[: REPLAYS if self.sampled else 1]
        if self.sampled and 0 < len(points) < REPLAYS:
            points += self._mirrored(*points[0])
        points += [(zeta, None) for zeta in self._missed]
        for zeta, worst_chain in points:
            chain = worst_chain or controller.system.chain
            replay = Replay.in_full(controller, zeta, chain, second_order=second_order)
            if replay is None and not self.sampled:
                break
            replay = replay or Replay.sampled(controller, zeta, chain)
            observed = np.atleast_1d(replay.at_least(measure(replay.runs))).tolist()
            pairs = zip(findings, observed, strict=True)
            findings = [
                finding.with_run(value, zeta=zeta, chain=worst_chain) for finding, value in pairs
            ]
        return findings

    def confirmed_on_paths(
        self, findings: list[Finding], rows: Signal, when: Mask
    ) -> list[Finding]:
        """Return findings on every path, corrected wherever the running controller does worse.

        `rows` holds each finding's entry times its sign. It counts in a run if the mode of its last
        step is among `when`. There is at least one finding, and each has its ``modes``.
        """
        plant = self.controller.system
        paths, zetas = self._worst_scenarios(findings)
        no_noise = np.zeros((len(paths), count_noises(plant, plant.horizon)))
        runs = run_through(self.controller, zetas, paths, no_noise)
        counts = when[paths[:, Readout.of(rows).last]]
        values = np.where(counts, runs.evaluate(rows), -np.inf)
        labels = runs.labels
        corrected = []
        for number, finding in enumerate(findings):
            if counts[:, number].any():
                run = values[:, number].argmax()
                modes = tuple(labels[run])
                finding = finding.with_run(float(values[run, number]), zeta=zetas[run], modes=modes)
            corrected.append(finding)
        return corrected

    def audited(self, findings: list[Finding]) -> list[Finding]:
        """Return the findings, without any claim that does not carry over to the user's own terms.

        The worst cases are those of the gains, over the set as the design reduced it. A certificate
        counts only if the running controller follows those gains, and that set covers the stated
        ones. A violation counts only at a ζ of the stated sets.
        """
        plant = self.controller.system
        uncertainty = self.controller.uncertainty
        if self._doubt:
            findings = [finding.doubted(self._doubt) for finding in findings]
        outside = set()
        for finding in sorted(findings, key=_severity, reverse=True):
            if finding.necessary and finding.excess(finding.attained) > 0:
                if is_stated_member(plant, uncertainty, finding.zeta):
                    break  # this one decides the verdict, if any does
                outside.add(finding)
        doubt = "The worst case that was found lies outside the stated sets."
        return [replace(f.doubted(doubt), necessary=False) if f in outside else f for f in findings]

    def with_single_runs(
        self, findings: list[Finding], values: Callable[[Trajectories], Array]
    ) -> list[Finding]:
        """Return findings on means, each with the furthest that its quantity goes in one run.

        The runs are simulated, half of them at the ζ of the finding that is closest to failing.
        `values` gives each quantity times its sign, in each run.
        """
        if not (self.sampled and findings):
            return findings
        zeta = max(findings, key=_severity).zeta
        count = affordable_runs(self.controller) // 4
        runs = [draw_runs(self.controller, count, at) for at in (zeta, None)]
        furthest = np.atleast_1d(np.concatenate([values(part) for part in runs]).max(axis=0))
        pairs = zip(findings, furthest.tolist(), strict=True)
        return [replace(f, single_run=f.sign * max(x, f.sign * f.attained)) for f, x in pairs]

    def _mirrored(
        self, zeta: Array, chain: MarkovChain | None
    ) -> list[tuple[Array, MarkovChain | None]]:
        """Return the case with ζ mirrored in the centre, if that is another member of the set.

        A square that the design has centred is as large at both, so the analysis may name either.
        If that analysis is at fault, only one of them may show it.
        """
        uncertainty = self.controller.uncertainty
        opposite = 2 * uncertainty.centre - zeta
        is_other = np.isfinite(opposite).all() and not np.array_equal(opposite, zeta)
        return [(opposite, chain)] if is_other and uncertainty.contains(opposite) else []

    def _worst_scenarios(self, findings: list[Finding]) -> tuple[Modes, Array]:
        """Return the mode paths and ζ on which to run the controller, as far as is affordable.

        First comes each finding's own worst pair, from the one closest to failing on. Then, if the
        paths are few, comes every path at the first ζ.
        """
        chain = self.controller.system.chain
        horizon = self.controller.system.horizon
        affordable = max(MOST_STEPS // horizon, REPLAYS) if self.sampled else 1
        ranked = sorted(findings, key=_severity, reverse=True)[:affordable]
        scenarios = [
            (tuple(map(chain.labels.index, finding.modes or ())), tuple(zeta))
            for finding in ranked
            for zeta in (finding.zeta, *self._missed)
        ]
        if count_paths(chain, horizon) <= affordable:
            scenarios += [
                (tuple(path), tuple(ranked[0].zeta)) for path in all_paths(chain, horizon)
            ]
        paths, zetas = zip(*list(dict.fromkeys(scenarios))[:affordable], strict=True)
        return np.array(paths), np.array(zetas)

    @cached_property
    def _audit(self) -> Audit:
        return audit(self.controller.system, self.controller.uncertainty)

    @property
    def _missed(self) -> Array:
        """Members of the stated sets that the reduced set leaves out, if samples are tried."""
        return self._audit.missed if self.sampled else np.empty(0)

    @cached_property
    def _doubt(self) -> str | None:
        return self._audit.doubt or disagreement(self.controller)


def _severity(finding: Finding) -> float:
    return finding.severity(finding.attained)
