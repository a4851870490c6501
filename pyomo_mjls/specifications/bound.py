"""The specification lower ≤ signal ≤ upper, on every mode path and for every ζ in the set.

Probabilities play no part, so the signal must be free of normal noise, which has no bound. A
bounded `Noise` counts with its whole range. The cones come from the method that `choose` picks, and
the check searches for each entry's worst path.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_mjls.closed_loop.readout import Readout
from pyomo_mjls.conic.joining import joined
from pyomo_mjls.conic.program import Expansion
from pyomo_mjls.methods.analysis import read_when, worst_path_entries
from pyomo_mjls.methods.choose import Quantity
from pyomo_mjls.methods.envelopes.design.limits import can_count
from pyomo_mjls.methods.envelopes.design.rules.noise import noisy_columns
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.noise_range import limits_design
from pyomo_mjls.methods.relaxation.inequalities import relax_limits
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.problem import Signal, as_signal, concatenate
from pyomo_mjls.problem.reading.labels import Labels
from pyomo_mjls.problem.signals.data import EVERY_STEP
from pyomo_mjls.specifications.base import Bound, Levels
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.ends import (
    ends_by_mode,
    read_both_sides,
    read_comparison,
    read_ends,
    read_signal,
)
from pyomo_mjls.specifications.entrywise import Entrywise
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.support.linalg import Mask
from pyomo_mjls.worst_case.result import WorstPath


@dataclass(frozen=True, eq=False)
class PathBound(Entrywise):
    """The data of a `RobustBound`.

    For limits by mode, `signal` stacks a *copy* of the user's signal for each mode. Otherwise there
    is one copy.

    Attributes
    ----------
    when : (copies, n_modes) array of bool
        An entry is bounded only on the paths whose mode at the entry's last step is among these.
    modes
        For limits by mode, the label of each copy's mode.
    shape
        That of the user's signal.
    """

    when: Mask
    modes: Labels
    shape: tuple[int, ...]

    inequality = "lower ≤ signal ≤ upper on every path"
    quantity = Quantity.PATH_MAXIMUM
    on_every_path = True

    @classmethod
    def read(
        cls,
        policy: Policies,
        signal: Any = None,
        lower: Any = None,
        upper: Any = None,
        when: Any = None,
        expr: Any = None,
    ) -> PathBound:
        """Check the keywords. An entry at which no mode of `when` can occur loses its bounds."""
        signal, lower, upper = read_comparison(expr, signal, lower, upper)
        signal = read_signal(policy, _for_one_step(as_signal(signal, "signal")))
        chain = policy.system.chain
        masks = read_when(chain, when)[None]
        if by_mode := _read_by_mode(signal, lower, upper, masks[0]):
            masks = np.eye(chain.n_modes, dtype=bool)[list(by_mode)]
        copies = list(by_mode.values()) or [read_ends(signal, lower, upper)]
        stack = concatenate([signal] * len(copies)) if by_mode else signal

        readout = Readout.of(signal)  # its entries, as rows over the states and inputs
        entries: dict[str, dict[int, Any]] = {"lower": {}, "upper": {}}
        for number, (copy, mask) in enumerate(zip(copies, masks, strict=True)):
            # Whether a mode of the mask is possible at the last step that each entry reads.
            occurs = can_count(chain, readout, mask)
            for name, bound in copy.items():
                start = number * signal.size
                entries[name] |= {start + k: end for k, end in bound.entries.items() if occurs[k]}
        bounded = {k % signal.size for side in entries.values() for k in side}
        _refuse_noise(policy, readout[sorted(bounded)])
        bounds = {
            name: replace(bound, entries=entries[name], shape=stack.shape)
            for name, bound in copies[0].items()
        }
        modes = tuple(chain.labels[mode] for mode in by_mode)
        return cls(bounds, stack, masks, modes, signal.shape)

    def expand(self, policy: Policies, levels: Levels) -> Expansion:
        expand = limits_design(policy)
        return joined([expand(self.signal, when, **own) for when, own in self._by_copy(levels)])

    def relax(self, means: Means, levels: Levels) -> None:
        for when, own in self._by_copy(levels):
            relax_limits(means, self.signal, when, **own)

    def check(self, policy: Policies, candidate: Candidate) -> list[Finding]:
        findings = []
        for when, own in self.ends_by_copy():
            bounds = {name: replace(b, entries=own[name]) for name, b in self.bounds.items()}
            findings += replace(self, bounds=bounds)._check_copy(policy, candidate, when)
        return [replace(finding, label=self.label(*finding.key)) for finding in findings]

    def label(self, name: str, key: Any) -> str:
        if not self.modes:
            return super().label(name, key)
        copy, entry = divmod(key, math.prod(self.shape))
        return super().label(f"{name}[{self.modes[copy]!r}]", entry)

    def as_given(self, values: Any) -> Any:
        if not self.modes:
            return values
        return dict(zip(self.modes, values.reshape(-1, *self.shape), strict=True))

    def ends_by_copy(self) -> list[tuple[Mask, Levels]]:
        """Return the modes in which each copy of the signal counts, and its ends by side."""
        return self._by_copy({name: bound.entries for name, bound in self.bounds.items()})

    def _by_copy(self, sides: Levels) -> list[tuple[Mask, Levels]]:
        """Split levels or ends among the copies. Return the modes and the share of each.

        Copies that get none are left out, but one always stays.
        """
        shares: list[Any] = [{name: {} for name in sides} for _ in self.when]
        for name, side in sides.items():
            for key, value in side.items():
                shares[key // math.prod(self.shape)][name][key] = value
        copies = list(zip(self.when, shares, strict=True))
        return [(when, share) for when, share in copies if any(share.values())] or copies[:1]

    def _check_copy(self, policy: Policies, candidate: Candidate, when: Mask) -> list[Finding]:
        """Return the findings, given that all ends hold in the same modes."""
        modes = [policy.system.chain.labels[mode] for mode in np.flatnonzero(when)]
        # An end is one bound on one entry. A lower end becomes an upper one on the negated entry.
        ends = self.finite_ends(candidate)
        upper = [self.bounds[name].sign * candidate.value(end) for (name, _), end in ends.items()]

        def largest(rows: Signal, _: list[int]) -> list[WorstPath]:
            """Return the maximum of each row over the paths and ζ. `upper` has its signed bound."""
            return worst_path_entries(
                candidate.controller, rows, modes, upper=upper, thorough=candidate.thorough
            )

        if not ends:
            return []
        return candidate.confirmed_on_paths(
            self.findings(candidate, largest), self.signed_rows(candidate, list(ends)), when
        )


def _for_one_step(signal: Signal) -> Signal:
    """Return a signal of all the steps of an infinite horizon as its own rows, those of one step.

    A limit holds at every step in any case.
    """
    return replace(signal, moment=None) if signal.moment == EVERY_STEP else signal


def _read_by_mode(
    signal: Signal, lower: Any, upper: Any, when: Mask
) -> dict[int, dict[str, Bound]]:
    """Return the bounds in each mode of `when`, or nothing if neither side is given by mode."""
    labels = signal.layout.labels
    given = {"lower": lower, "upper": upper}
    by_mode = {name: ends_by_mode(name, signal, ends) for name, ends in given.items()}
    if not any(by_mode.values()):
        return {}
    modes = np.flatnonzero(when).tolist()
    sides = {name: by_mode[name] or dict.fromkeys(modes, ends) for name, ends in given.items()}
    for name, ends in sides.items():
        if missing := [labels[mode] for mode in modes if mode not in ends]:
            raise ValueError(
                f"{name} must have a limit for each mode, but has none for {missing}. Write None "
                "where there is no limit, or name the modes that count with when."
            )
    return {
        mode: read_both_sides(
            signal, sides["lower"][mode], sides["upper"][mode], f" in mode {labels[mode]!r}"
        )
        for mode in modes
    }


def _refuse_noise(policy: Any, readout: Readout) -> None:
    """Raise if the rows read a state or an input that normal noise can reach."""
    causes = "x0_cov, Bs or Ds reach"
    remedy = (
        "give the system a bounded Noise, or state the noise as a bounded disturbance, with Bd or "
        "Dd and a Box"
    )
    if policy.system.noise is not None:
        policy = policy.with_noise_as_disturbance()
        causes = "x0_cov reaches"
        remedy = "state the uncertain start by a Box on z"
    read = np.unique(readout.matrix.indices)
    if len(noisy := read[noisy_columns(policy)[read]]):
        raise ValueError(
            f"signal must be free of noise, but {causes} "
            f"{policy.system.layout.trajectory_name(noisy[0])}, and a normal noise passes every "
            f"limit now and then. Use ChanceConstraint or RobustCVaR for it, or {remedy}. If it "
            "comes in through the gains alone, a mask can keep them off the noisy outputs."
        )
