"""Checking a solved model against its specifications, without trusting the solver.

A specification bounds the worst case of some quantity over ζ, the uncertain part z of the initial
state and the disturbances d. Each block recomputes its inequalities from the policy's gains, and
gives a `Finding` for each. That brackets the worst case between a value *attained* at some ζ and a
value *certified* by a dual bound. With excess(value) = ±(value - bound) / size, where the size is
that of the inequality's own data, an inequality

- holds if excess(certified) ≤ tolerance,
- is violated if excess(attained) > tolerance, unless it is only a sufficient condition for the
  specification,
- and is otherwise not proven.

A `Verdict` sums up the findings of one specification, and a `Report` the verdicts on a model.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.components.part import Part
from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.reading.arrays import real_number
from pyomo_mjls.solvers.blocks import IncompleteModelError, blocks_in_force, failure_of_check
from pyomo_mjls.solvers.tolerances import SPECIFICATION
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.table import Table
from pyomo_mjls.workflows.naming import summarise_entries


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `verify` found for one specification.

    The true worst case lies between `attained` and `certified`. If the specification has several
    inequalities, these are the figures of the one that is closest to failing.

    For a covariance they are the largest variance in any direction. If its bound is a matrix they
    are relative: `bound` is 1, and c stands for Cov ⪯ c · bound.

    Attributes
    ----------
    component
        The specification.
    findings : tuple
        The figures of each inequality, with its ``label``.
    tolerance : float
        As given to `verify`.
    """

    component: Any
    findings: tuple[Finding, ...]
    tolerance: float

    @property
    def _tightest(self) -> Finding:
        """The finding with the largest certified excess. The attained excess breaks ties."""
        return max(self.findings, key=lambda f: (f.severity(f.certified), f.severity(f.attained)))

    @property
    def bound(self) -> float:
        """The present value of the bound."""
        return self._tightest.bound

    @property
    def certified(self) -> float:
        """A value that no ζ passes: from above for an upper bound, and from below for a lower."""
        return self._tightest.certified

    @property
    def attained(self) -> float:
        """The value at `zeta`: exact, or a simulation's confidence bound if that is worse."""
        return self._tightest.attained

    @property
    def zeta(self) -> Array:
        """The worst ζ = (z, d_0..d_{N-1}) that was found."""
        return self._tightest.zeta

    @property
    def gap(self) -> float:
        """The distance between `certified` and `attained`."""
        return abs(self.certified - self.attained)

    @property
    def factor(self) -> float:
        """The paper's Θ: by what factor the certificate can overstate the part that depends on ζ.

        It is that of Theorem 1, 1 where the certificate is exact, and infinite where unknown.
        """
        return self._tightest.factor

    @property
    def modes(self) -> tuple[Any, ...] | None:
        """The worst mode path that was found, for a limit on every path."""
        return self._tightest.modes

    @property
    def chain(self) -> MarkovChain | None:
        """The worst chain that was found, if the chain is uncertain."""
        return self._tightest.chain

    @property
    def spectral_radius(self) -> float | None:
        """With an infinite horizon, that of the second moments' recursion. Below 1 it is stable."""
        return self._tightest.spectral_radius

    @property
    def stray(self) -> float | None:
        """For a bound on a mean, how far beyond it single runs were found to go."""
        return (
            None
            if self._tightest.single_run is None
            else max(map(_single_run_excess, self.findings))
        )

    @property
    def exact(self) -> bool:
        """Whether the specification's expansion into cones is exact, and not only sufficient."""
        return self.component.exact

    @property
    def ok(self) -> bool:
        """Whether the specification is certified to hold."""
        return not self._failing

    @property
    def _failing(self) -> list[Finding]:
        """The findings that are not certified to hold. The test is negated so that NaN fails."""
        return [f for f in self.findings if not f.excess(f.certified) <= self.tolerance]

    @property
    def status(self) -> str:
        """One of "holds", "VIOLATED" if a ζ breaks it, and "NOT PROVEN" if neither was shown."""
        if self.ok:
            return "holds"
        broken = any(f.necessary and f.excess(f.attained) > self.tolerance for f in self.findings)
        return "VIOLATED" if broken else "NOT PROVEN"

    def _row(self) -> dict[str, Any]:
        """Return the verdict's row in the table of a report."""
        return {
            "specification": f"{self.component.name} {self._tightest.label}".rstrip(),
            "entry": self._tightest.entry and str(self._tightest.entry),
            "status": self.status,
            "bound": self.bound,
            "certified": self.certified,
            "attained": self.attained,
            "gap": float(f"{self.gap:.2g}"),
            "Θ": round(self.factor, 2),
            "expansion": "exact" if self.exact else "sufficient",
        }

    def _remarks(self) -> Iterator[str]:
        """Yield what the table has no column for."""
        name = self.component.name
        failing = self._failing
        tightest = self._tightest
        if tightest.doubt:
            yield f"{name} has no certificate. {tightest.doubt}"
        elif self.status == "NOT PROVEN":
            yield f"{name} is not proven: {_why_unproven(tightest, self.tolerance)}."
        if failing and tightest.entry:
            where = summarise_entries(finding.entry for finding in failing)
            yield f"{name}: {len(failing)} of its {len(self.findings)} limits are not met: {where}."
        if failing and self.modes:
            yield f"{name}: the worst path found is {', '.join(map(str, self.modes))}."
        if self.chain is not None:
            yield f"{name}: the worst chain found is {self.chain.at(0).round(4).tolist()}."
        if self.spectral_radius is not None:
            yield f"{name}: the second moments have spectral radius {self.spectral_radius:.6g}."
        if self.stray and self.stray > self.tolerance * tightest.size:
            furthest = max(self.findings, key=_single_run_excess)
            yield (
                f"{name} bounds a mean, and a single run reached {furthest.single_run:.6g} against "
                f"{furthest.bound:.6g}{f' ({furthest.entry})' if furthest.entry else ''}."
            )

    def __repr__(self) -> str:
        return repr(Report((self,)))


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The verdicts on a model. ``report[component]`` is one, and printing gives a table."""

    verdicts: tuple[Verdict, ...]

    @property
    def ok(self) -> bool:
        """Whether every specification is certified to hold."""
        return all(verdict.ok for verdict in self)

    def table(self) -> Table:
        """Return one row for each specification."""
        rows = [verdict._row() for verdict in self]
        return Table(rows[0], rows)  # the keys of a row name the columns

    def __getitem__(self, component: Any) -> Verdict:
        for verdict in self:
            if verdict.component is component:
                return verdict
        raise KeyError(
            f"{getattr(component, 'name', component)!r} is not among the active specifications "
            "that were verified. Pass the component itself, or one member of an indexed one."
        )

    def __iter__(self) -> Iterator[Verdict]:
        return iter(self.verdicts)

    def __len__(self) -> int:
        return len(self.verdicts)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        rows = [verdict._row() for verdict in self]
        columns = [name for name in rows[0] if any(row[name] is not None for row in rows)]
        remarks = [remark for verdict in self for remark in verdict._remarks()]
        return "\n".join([repr(Table(columns, rows)), *remarks])


def _findings(block: Part, shared: dict[Any, Any]) -> list[Finding]:
    """Return a block's findings. If they cannot be computed, return one that says why.

    `shared` is a cache through which the blocks reuse each other's work.
    """
    try:
        with np.errstate(all="ignore"):  # what overflows is not finite, and so proves nothing
            return block.findings(shared)
    except IncompleteModelError:
        raise
    except Exception as error:
        return [Finding.unchecked(failure_of_check(error))]


def _why_unproven(finding: Finding, tolerance: float) -> str:
    """Say why an inequality is neither certified nor shown to break its specification."""
    if finding.excess(finding.attained) > tolerance:
        return "what fails is only a sufficient condition for it, such as Cantelli's for a risk"
    if finding.excess(finding.certified) > tolerance:
        return "no case was found that breaks it, but the certificate passes the bound"
    return "there is no finite certificate, or no finite bound"


def _single_run_excess(finding: Finding) -> float:
    """Return how far a single run passed a bound on the mean, in the bound's units, or 0."""
    run = finding.bound if finding.single_run is None else finding.single_run
    return max(finding.sign * (run - finding.bound), 0.0)


def verify(model: Any, *, tolerance: float = SPECIFICATION) -> Report:
    """Recompute every active specification from the policy's gains alone.

    None of the solver's auxiliary variables is read, so gains that were changed after the solve
    are judged as they now stand. The controller is also run on the plant's plain equations, at the
    worst ζ. Of a Disjunction, the chosen Disjunct counts. Ordinary constraints are not checked.
    What cannot be checked is reported as not proven, with the reason.

    It raises only if the model has not been solved, or has lost a policy.

    Parameters
    ----------
    model
        A solved model or block, from ``pyomo.environ`` or ``pyomo.kernel``.
    tolerance : float
        By how much a bound may be passed, relative to that inequality's own data: its bound, the
        width between its lower and upper bound, or the spread of its signal. The default, 1e-4, is
        what "mjls" allows before it reports an optimum.
    """
    tolerance = real_number("tolerance", tolerance)
    shared: dict[Any, Any] = {}
    verdicts = [
        Verdict(block, tuple(findings), tolerance)
        for block in blocks_in_force(model)
        if isinstance(block, Part) and (findings := _findings(block, shared))
    ]
    if not verdicts:
        raise ValueError(
            "model must have an active specification, but has none, so there is nothing to "
            "verify. To analyse a controller on its own, use worst_average and its kin."
        )
    return Report(tuple(verdicts))
