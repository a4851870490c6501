"""The one block that holds any specification, in ``pyomo.environ`` or ``pyomo.kernel``.

A specification asks that the worst case of some quantity, over the uncertain initial state and
disturbance ζ, stay within a bound. Its cones keep the worst case within a Var, the *level*, and an
ordinary constraint, the *limit*, compares that with the bound. The base class builds these.

This class adds what is read from the block after a solve: shadow prices, a summary, and a check
that recomputes each inequality from the gains alone. The check gives a `Finding` for each, with the
true worst case between an ``attained`` value and a ``certified`` one. `verify` asks for it through
`findings`, and the solvers, before they accept a point, through the cheaper `recompute`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.numvalue import is_fixed

from pyomo_mjls.components.deferred import DeferredSpecification
from pyomo_mjls.components.expressions import guess, present_value
from pyomo_mjls.components.flavours import ancestry
from pyomo_mjls.components.part import errors_named
from pyomo_mjls.components.state_feedback import StateFeedbackPart
from pyomo_mjls.control import StateFeedbackController
from pyomo_mjls.methods.cells.nominal import needs_presolve
from pyomo_mjls.methods.choose import coverage, has_chain_of_cones
from pyomo_mjls.methods.moments.design.means import Means
from pyomo_mjls.methods.options import runs_for_ever
from pyomo_mjls.problem.signals.describing import EntryLabel
from pyomo_mjls.solvers.blocks import Level, RecomputedInequality, SolverNotes, active_blocks
from pyomo_mjls.solvers.reading.constraints import variables_in
from pyomo_mjls.solvers.reading.unread import fill_missing_values
from pyomo_mjls.specifications.bound import PathBound
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.entrywise import Entrywise
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.lasting import lasting_conflict
from pyomo_mjls.specifications.scalar import Scalar


class SpecificationPart(DeferredSpecification):
    """One specification: what every kind, or a member of an indexed one, can do.

    Between solves, a bound can be edited, as in ``spec.upper[k].expr = 5``. A matrix must stay
    symmetric. Deactivating ``limit``, ``lower_limit`` or ``upper_limit`` leaves that bound out of
    the next solve, though `verify` still judges it. An infinite Param leaves its bound open, with a
    shadow price of 0. Pyomo's own solvers then get a finite row that always holds, except in the
    copies that a ``gdp`` transformation has made.

    Attributes
    ----------
    exact : bool
        True if the expansion admits every policy that meets the specification. False if it is
        only sufficient: what it admits is safe, but a better policy may exist.
    """

    @classmethod
    def is_single_valued(cls, keyword: str) -> bool:
        is_number = keyword == "bound" and issubclass(cls.kind, Scalar)
        return is_number or keyword == "expr" or super().is_single_valued(keyword)

    @property
    def shadow_price(self) -> Any:
        """The change of the optimum for each unit by which the bound rises.

        It has the shape of the bound. Where an entry has two ends, both rise. For limits by mode it
        is a dict by mode. For a matrix it is the symmetric Y by which the optimum changes by
        trace(Y Δ) as the bound rises by Δ. Declare ``model.dual = Suffix(direction=Suffix.IMPORT)``
        before the solve.
        """
        return self._specification.as_given(self._limits.prices(self._dual))

    def findings(self, shared: dict[Any, Any]) -> list[Finding]:
        """Recompute each inequality thoroughly. `shared` is a cache for the blocks of one model."""
        # After a solve, a Var in the bound or the signal that no row read may still lack a value.
        if any(limit.level.value is not None for limit in self._limits):
            fill_missing_values(variables_in(self._symbols))
        sampled = not self._policies.timeline.is_endless  # no finite run shows a long-run mean
        candidate = self._candidate(shared, thorough=True, sampled=sampled)
        # The audit withdraws the certified values if the controller, when run, does not follow the
        # gains, or if the set of ζ that the design used does not cover the user's.
        findings = candidate.audited(self._check(candidate))
        described = self.describe([finding.key for finding in findings])
        radius = candidate.controller.spectral_radius
        return [
            replace(f, entry=entry, spectral_radius=radius)
            for f, (_, entry) in zip(findings, described, strict=True)
        ]

    def recompute(
        self, shared: dict[Any, Any], *, thorough: bool = False
    ) -> list[RecomputedInequality]:
        """Return by how much each active inequality is violated, for a solver's check of a point.

        Unless `thorough`, a certified value that would cost as much as a solve is left infinite.
        """
        if not self.cones.active:
            return []
        candidate = self._candidate(shared, thorough=thorough, sampled=False)
        is_entrywise = isinstance(self._specification, Entrywise)  # bounds on a signal's entries
        return [
            RecomputedInequality(
                f"{self.name} {finding.label}".rstrip(),
                finding.excess(finding.certified),
                finding.excess(finding.attained),
                self._limits.certified_levels(finding),
                finding.size,
                Level(self._limits.level_of(finding), finding.sign) if is_entrywise else None,
            )
            for finding in self._check(candidate)
            if self._limits.is_active(finding)
        ]

    def worst_found(self, shared: dict[Any, Any]) -> list[Finding]:
        """Return what a quick search finds for each active inequality, with nothing certified."""
        candidate = self._candidate(shared, thorough=False, sampled=False)
        return [finding for finding in self._check(candidate) if self._limits.is_active(finding)]

    def tangent_levels(self) -> list[tuple[Level, float]]:
        """Return the levels that the cones bound through a tangent, each with a rough size."""
        if not (self._specification.has_tangents and self.cones.active):
            return []
        sizes = self._specification.sizes(self._policies)
        return [(Level(x.level, x.sign), sizes[x.key]) for x in self._limits]

    def move_tangents(self, shared: dict[Any, Any]) -> None:
        """Expand again, with tangents that touch at the present values."""
        candidate = self._candidate(shared, thorough=False, sampled=False)
        self._replace_specification(self._specification.touching(self._policies, candidate))

    def guess_tangents(self, multiple: float) -> None:
        """Expand again, with tangents that touch at a multiple of the first guess."""
        self._replace_specification(self._specification.guessing(self._policies, multiple))

    def relax(self, means: Means) -> None:
        """Ask of some conditional means what any policy's must meet, if it keeps the levels."""
        self._specification.relax(means, self._limits.levels)

    def describe(self, keys: Sequence[tuple[str, Any]]) -> list[tuple[str, EntryLabel | None]]:
        """Return a label and the signal's entry for each key (bound's name, position or None)."""
        spec = self._specification
        entries = spec.signal.entry_labels() if isinstance(spec, Entrywise) else []
        return [(spec.label(name, k), None if k is None else entries[k]) for name, k in keys]

    def solver_notes(self) -> SolverNotes:
        """Tell the package's solvers what the block's rows mean: see `SolverNotes`."""
        return SolverNotes(
            definitions=self._definitions() if self.cones.active else (),
            cones=self.cones,
            levels=tuple(Level(limit.level, limit.sign) for limit in self._limits),
            caveat=self._policies.caveat(),
            hint=self._hint,
            is_chain=has_chain_of_cones(self._policies),
            needs_presolve=bool(self._policies.cells) and needs_presolve(self._policies.system),
            variables=tuple(variables_in(self._symbols)),
            depends_on=self.policy,
            deferred=(self.cones,) if isinstance(self.policy, StateFeedbackPart) else (),
        )

    def _hint(self) -> str:
        """Say what may be the cause, or may help, if the model is infeasible."""
        design = self.policy.design
        hints = design.policies.remedies()
        if isinstance(self._specification, PathBound) and runs_for_ever(self._policies):
            in_force = (b.requirement for b in design.specifications() if b.is_in_force())
            bounds = [
                specification
                for specification, uncertainty in in_force
                if isinstance(specification, PathBound)
                and uncertainty is self._policies.uncertainty
            ]
            hints = [lasting_conflict(self._policies, bounds, _data_or_nan), *hints]
        return " ".join(filter(None, hints))

    def summary(self) -> list[str]:
        return [
            f"{self.kind.inequality} for every ζ, under {self.policy.name}",
            f"{'Exact' if self.exact else 'Only sufficient'}: {self._contents}",
            *coverage(self._policies),  # with an infinite horizon, which modes an average weighs
            *(
                f"{name} = {_format_values(b.entries.values())}"
                for name, b in self._specification.bounds.items()
            ),
        ]

    def _candidate(self, shared: dict[Any, Any], **effort: bool) -> Candidate:
        """Return the policy in numbers, ready to be checked over this specification's set of ζ.

        It is cached in `shared` for the other specifications with the same policy and set. `effort`
        holds the `Candidate`'s options: ``thorough``, and ``sampled``, which also tries the running
        controller on samples.
        """
        self._require_policy()
        if (key := (self._policies, *effort.items())) not in shared:
            controller = self.policy.controller()
            if self._policies is not self.policy.design.policies:  # it has its own set of ζ
                assert not isinstance(controller, StateFeedbackController)  # which refuses one
                controller = controller.over(self._policies.uncertainty)
            shared[key] = Candidate(
                controller,
                value=present_value,
                is_data=is_fixed,
                origin=guess,
                earlier_motion=self.policy.design.earlier_motion,
                **effort,
            )
        return shared[key]

    def _check(self, candidate: Candidate) -> list[Finding]:
        """Recompute each inequality for a candidate, with the block's name in any error."""
        with errors_named(self.name):
            return self._specification.check(self._policies, candidate)

    def _dual(self, constraint: Any) -> float:
        """Return a constraint's dual, from the nearest Suffix ``dual`` above that has it."""
        for block in ancestry(self):
            duals = getattr(block, "dual", None)
            if isinstance(duals, ComponentMap) and constraint in duals:
                return duals[constraint]
        raise ValueError(
            f"{self.name}: the shadow price is a dual value, but none was loaded. Declare "
            "model.dual = Suffix(direction=Suffix.IMPORT), then solve the model."
        )


def _data_or_nan(symbol: Any) -> float:
    """Return the value of an expression that is free of variables, and NaN for any other."""
    return present_value(symbol) if is_fixed(symbol) else math.nan


def specifications_in_force(model: Any) -> list[SpecificationPart]:
    """Return the active specifications of a model whose cones are not switched off."""
    blocks = active_blocks(model)
    return [
        block for block in blocks if isinstance(block, SpecificationPart) and block.cones.active
    ]


def _format_values(entries: Any) -> str:
    """Return the present values of a bound's entries as one short line."""
    values = np.array([entry(exception=False) for entry in entries], float)
    if np.isnan(values).any():
        return "no value yet"
    return np.array2string(
        values.squeeze(), formatter={"float_kind": "{:.7g}".format}, threshold=9, max_line_width=200
    )
