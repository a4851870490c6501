"""A mixed-integer linear program, and its solution by HiGHS.

`Master` keeps its relaxation as a `Milp`. The search over integers relies on the lower bound that
comes back, so this module guards it against HiGHS's habits. The tolerances are absolute, so the
variables and the objective are divided by *units* near their sizes. HiGHS drops tiny coefficients,
so those that matter are first rounded in the direction that relaxes their rows. A claim of
infeasibility has no certificate, so it is tested without presolve if no feasible point is known.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from highspy import HighsModelStatus as ModelStatus
from scipy import sparse

from pyomo_mjls.backends import highs
from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.adapters.highs import CLAIMS, Highs, native
from pyomo_mjls.backends.logs import Tee
from pyomo_mjls.backends.standard_form import Mask, Vector
from pyomo_mjls.solvers.continuous.outcome import LIMITS
from pyomo_mjls.solvers.tolerances import HIGHS_TOLERANCE

STRICT_TOLERANCE = 1e-9
"""A tighter tolerance on rows and integrality, for when a big M magnifies the usual one.

It makes HiGHS slower and less robust, so it is not used from the start.
"""

SMALLEST_COEFFICIENT = 2e-9
"""HiGHS takes a smaller coefficient for zero."""

NODES_WITHOUT_PRESOLVE = 200
"""The limit on nodes in a run without presolve, which tests a failure or an infeasibility."""


_FASTER = {"mip_heuristic_run_feasibility_jump": False, "mip_find_analytic_centre": False}
"""These two cost more than they save on a master, which is solved many times."""

_CLAIMS = {**CLAIMS, ModelStatus.kInterrupt: Status.OPTIMAL}
"""HiGHS is interrupted when it has done what was asked."""


def only_steers(option: str, setting: Any) -> bool:
    """Say whether a user's option may go to the master, whose bound nothing checks.

    It may not loosen a tolerance, change what counts as zero or infinite, or drop the integers.
    Limits on iterations are for the conic solves.
    """
    if option in (*Highs.iteration_options, "solver", "solve_relaxation"):
        return False
    default = highs.default_of(option)
    if option.endswith("tolerance"):
        return float(setting) <= default
    is_scale = option.startswith("user_") or isinstance(default, float)
    return not is_scale or option.startswith("mip_")


@dataclass(frozen=True)
class MilpOptions:
    """What is asked of one solve of a `Milp`.

    Attributes
    ----------
    unit
        HiGHS is given the objective divided by this.
    gap, final_gap
        The gaps at which it may stop, relative to the objective without its constant. The first
        holds once it has a point below the cutoff, and the second is the least that is of any use.
    cutoff
        Points with a higher objective are of no interest. It is infinite until the search knows a
        feasible point.
    start
        The integers of that point, if the program allows them.
    deadline
        On the clock of ``time.monotonic``.
    tee
        Where HiGHS's log goes, if it is wanted.
    is_strict
        Whether to use `STRICT_TOLERANCE`.
    steering
        The user's options for HiGHS. Each must be one that `only_steers`.
    """

    unit: float
    gap: float
    final_gap: float
    cutoff: float
    start: Vector | None
    deadline: float
    tee: Tee | None
    is_strict: bool
    steering: Mapping[str, Any]


@dataclass(frozen=True)
class MilpResult:
    """How a solve ended, a lower bound on the objective, and the best point x if there is one."""

    status: Status
    bound: float = -math.inf
    x: Vector | None = None


@dataclass(frozen=True, eq=False)
class Milp:
    """Minimise ``c @ x + constant`` where ``A @ x + b`` is ≥ 0, or 0 in the `equalities`.

    Also ``lower ≤ x ≤ upper``, and x is whole where `is_integer`.

    Attributes
    ----------
    units
        HiGHS solves for ``x / units``. The unit of an integer is one.
    """

    A: sparse.csr_array
    b: Vector
    equalities: Mask
    c: Vector
    constant: float
    lower: Vector
    upper: Vector
    is_integer: Mask
    units: Vector

    def with_rows(self, matrix: sparse.csr_array, offset: Vector) -> Milp:
        """Return the program with the further inequalities ``matrix @ x + offset ≥ 0``."""
        return replace(
            self,
            A=sparse.vstack([self.A, matrix], "csr"),
            b=np.append(self.b, offset),
            equalities=np.append(self.equalities, np.zeros(len(offset), dtype=bool)),
        )

    def solve(self, asked: MilpOptions) -> MilpResult:
        """Solve the program. It is INFEASIBLE also if no point is below the cutoff."""
        options = {
            **_FASTER,
            "mip_feasibility_tolerance": HIGHS_TOLERANCE,
            **native(asked.steering),
            "mip_rel_gap": asked.gap if asked.cutoff == math.inf else asked.final_gap,
        }
        if asked.is_strict:
            options["mip_feasibility_tolerance"] = STRICT_TOLERANCE
        found = self._run(asked, options)
        if found.status in (Status.UNBOUNDED, Status.FAILED):
            # The master's cuts so far may leave it unbounded. So any feasible point is asked for,
            # which will lead to another cut.
            found = self._run(replace(asked, unit=math.inf, cutoff=math.inf, start=None), options)
        denies_any_point = found.status is Status.INFEASIBLE and asked.cutoff == math.inf
        if found.status is Status.FAILED or denies_any_point:
            options |= {"presolve": "off", "mip_max_nodes": NODES_WITHOUT_PRESOLVE}
            if (again := self._run(replace(asked, tee=None), options)).x is not None:
                # The limit on nodes is not the user's, so reaching it must not end the search.
                is_late = again.status is Status.TIME_LIMIT
                found = again if is_late else replace(again, status=Status.OPTIMAL)
        # Nothing is known of the points above the cutoff, except that they are above it.
        return replace(found, bound=min(found.bound, asked.cutoff))

    def _run(self, asked: MilpOptions, options: dict[str, Any]) -> MilpResult:
        """Run HiGHS once on the objective over its unit. An infinite unit asks for any point."""
        if (seconds := asked.deadline - time.monotonic()) <= 0:
            return MilpResult(Status.TIME_LIMIT)
        unit = asked.unit
        lower = self.lower / self.units
        upper = self.upper / self.units
        A, b = self._scaled_rows(lower, upper)
        c = self.c * self.units / unit
        program = highs.LinearProgram(
            c, A, b, self.equalities, lower, upper, self.is_integer, asked.start
        )
        cutoff = (asked.cutoff - self.constant) / unit if asked.cutoff < math.inf else math.inf

        # HiGHS takes no cutoff for a program with integers. It prunes by the `start` instead.
        def is_enough(bound: float, best: float) -> bool:
            is_close = best < cutoff and best - bound <= asked.gap * abs(best)
            return is_close or bound - HIGHS_TOLERANCE >= cutoff

        options = options | {"time_limit": seconds}
        result = highs.run(program, options, asked.tee, is_enough if cutoff < math.inf else None)
        status = _CLAIMS.get(result.status, Status.FAILED)
        if status not in (Status.OPTIMAL, *LIMITS):
            return MilpResult(status, math.inf if status is Status.INFEASIBLE else -math.inf)
        if status is Status.OPTIMAL and result.bound - HIGHS_TOLERANCE >= cutoff:
            return MilpResult(Status.INFEASIBLE, math.inf)
        if result.x is None:
            return MilpResult(status if status in LIMITS else Status.FAILED)
        bound = (result.bound - HIGHS_TOLERANCE) * unit if unit < math.inf else -math.inf
        is_wanted = status is Status.OPTIMAL or c @ result.x < cutoff
        return MilpResult(
            status, bound + self.constant, result.x * self.units if is_wanted else None
        )

    def _scaled_rows(self, lower: Vector, upper: Vector) -> tuple[sparse.csc_array, Vector]:
        """Return A and b for the variables ``x / units``, whose bounds are `lower` and `upper`.

        HiGHS drops a tiny term a x_j. If x_j is unbounded on the side where that term grows, this
        would cut off feasible points. So a becomes a' = ±SMALLEST_COEFFICIENT, and the inequality
        gains (a' - a)(x_j - e) ≥ 0, where e is the bound at which a x_j is least. That is done
        where |e| ≤ 1, so that b changes by less than HiGHS's tolerance.
        """
        A = (self.A @ sparse.diags_array(self.units)).tocoo()
        least_at = np.where(A.data > 0, lower[A.col], upper[A.col])
        is_dropped = (abs(A.data) < SMALLEST_COEFFICIENT) & ~self.equalities[A.row]
        is_enlarged = is_dropped & (abs(least_at) <= 1) & np.isinf(upper - lower)[A.col]
        change = np.where(is_enlarged, np.sign(A.data) * SMALLEST_COEFFICIENT - A.data, 0.0)
        b = self.b - np.bincount(A.row, change * np.where(is_enlarged, least_at, 0.0), len(self.b))
        return sparse.csc_array((A.data + change, (A.row, A.col)), A.shape), b
