"""The base of the specifications lower ≤ statistic of each entry of a signal ≤ upper.

A signal is a vector that is affine in the states and inputs. The statistic is its mean, a quantile
or its extreme over mode paths. An *end* is one bound on one entry, with the key ("lower", k) or
("upper", k), and is *open* if it is missing or infinite. A lower end is checked as an upper one on
the negated entry, so a subclass need only compute maxima.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.control import Trajectories
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.problem import Signal, concatenate
from pyomo_mjls.specifications.base import Specification
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.worst_case.result import WorstCase


@dataclass(frozen=True, eq=False)
class Entrywise(Specification):
    """A specification with the bounds "lower" and "upper", keyed by the entries of a signal."""

    signal: Signal

    def sizes(self, policy: Policies) -> Array:
        """Return a guess at how far each entry varies, from the plant's data."""
        return policy.magnitudes.levels(Readout.of(self.signal))

    def finite_ends(self, candidate: Candidate) -> dict[tuple[str, int], Any]:
        """Return the ends by key, without those that a Param makes infinite at present."""
        return {
            (name, k): end
            for name, bound in self.bounds.items()
            for k, end in bound.entries.items()
            if candidate.value(end) != bound.sign * math.inf
        }

    def signed_rows(self, candidate: Candidate, keys: Sequence[tuple[str, int]]) -> Signal:
        """Return the entry that each key bounds, negated where the bound is a lower one."""
        # Concatenation makes a scalar signal a vector, which can be indexed.
        signal = concatenate([self.signal]).with_values(candidate.value)
        return signal[[k for _, k in keys]] * np.array([self.bounds[name].sign for name, _ in keys])

    def findings(
        self,
        candidate: Candidate,
        largest: Callable[[Signal, list[int]], Sequence[WorstCase]],
        statistic: Callable[[Array, Array, list[int]], Array] | None = None,
    ) -> list[Finding]:
        """Return a finding for each finite bound.

        Parameters
        ----------
        largest
            Takes entries of the signal, negated for a lower bound, and their positions. Returns
            the largest value of the bounded quantity for each.
        statistic
            Takes the probabilities of some runs, the values of such entries in each, and their
            positions. Returns the bounded quantities. If it is given, the findings are also checked
            by simulating the controller.
        """
        ends = self.finite_ends(candidate)
        if not ends:
            return []
        entries = [k for _, k in ends]
        rows = self.signed_rows(candidate, list(ends))
        cases = largest(rows, entries)
        spreads = candidate.spreads.entries(rows, np.array([case.attained for case in cases]))
        findings = []
        for ((name, k), end), case, spread in zip(ends.items(), cases, spreads, strict=True):
            sign = self.bounds[name].sign
            # What a violation is measured against. The entry's other end counts too, if it has one.
            size = candidate.size(spread, end, ends.get(("lower" if sign > 0 else "upper", k)))
            findings.append(Finding.of((name, k), candidate.value(end), case, size, sign))
        if statistic is None:
            return findings

        def measure(runs: Trajectories) -> Callable[[Array], Array]:
            """Return the statistic of each signed row, as a function of the runs' probabilities."""
            values = runs.evaluate(rows)
            return lambda chances: statistic(chances, values, entries)

        return candidate.confirmed(findings, measure)
