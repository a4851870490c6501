"""A solution that is being judged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mjls.control import Controller, Trajectories
from pyomo_mjls.control.replay import Replay, affordable_runs, draw_runs
from pyomo_mjls.problem.reading.arrays import Array
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.spreads import Spread, Spreads

REPLAYS = 4
"""At how many different ζ the controller is run."""

Measure = Callable[[Trajectories], Callable[[Array], Any]]
"""Gives, for some runs, the bounded quantities as a function of the runs' probabilities."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy in numbers, and the values of the model around it.

    Attributes
    ----------
    value, is_data, origin
        Give the present value of a symbol, whether it is free of variables, and its value with
        those as near to zero as they can be.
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
    thorough: bool = True
    sampled: bool = True

    @cached_property
    def spreads(self) -> Spreads:
        """What the closed loop's signals do."""
        return Spreads.of(self.controller)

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
        ranked = sorted(findings, key=lambda finding: -finding.excess(finding.attained))
        points = list({finding.zeta.tobytes(): finding for finding in ranked}.values())
        for worst in points[: REPLAYS if self.sampled else 1]:
            at = self.controller, worst.zeta, worst.chain or self.controller.system.chain
            replay = Replay.in_full(*at, second_order=second_order)
            if replay is None and not self.sampled:
                break
            replay = replay or Replay.sampled(*at)
            observed = np.atleast_1d(replay.at_least(measure(replay.runs))).tolist()
            findings = [f.seen(x, worst) for f, x in zip(findings, observed, strict=True)]
        return findings

    def with_single_runs(
        self, findings: list[Finding], values: Callable[[Trajectories], Array]
    ) -> list[Finding]:
        """Return findings on means, each with the furthest that its quantity goes in one run.

        The runs are simulated, half of them at the ζ of the finding that is closest to failing.
        `values` gives each quantity times its sign, in each run.
        """
        if not (self.sampled and findings):
            return findings
        zeta = max(findings, key=lambda finding: finding.excess(finding.attained)).zeta
        count = affordable_runs(self.controller) // 4
        runs = [draw_runs(self.controller, count, at) for at in (zeta, None)]
        furthest = np.atleast_1d(np.concatenate([values(part) for part in runs]).max(axis=0))
        pairs = zip(findings, furthest.tolist(), strict=True)
        return [replace(f, single_run=f.sign * max(x, f.sign * f.attained)) for f, x in pairs]
