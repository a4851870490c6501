"""A mixed-integer linear program, and its solution by HiGHS in units that suit its tolerances."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.backends.adapters.highs import claim_of
from pyomo_mjls.backends.interrupts import interruptible
from pyomo_mjls.backends.standard_form import Mask, Vector

TOLERANCE = 1e-6
"""HiGHS's absolute tolerance on rows, on integrality and on the objective."""

STRICT_TOLERANCE = 1e-9
"""It makes HiGHS slower and less robust, so it waits until a big M calls for it."""

LEAST_ENTRY = 2e-9
"""HiGHS takes a smaller coefficient for zero."""

SECOND_LOOK = 200
"""The nodes spent without presolve on a claim of infeasibility, which has no certificate."""


@dataclass(frozen=True)
class Aim:
    """What is asked of a run.

    Attributes
    ----------
    unit
        In which HiGHS is given the objective.
    gap
        Relative to the objective without its constant.
    cutoff
        Points above it are of no interest.
    is_strict
        Whether HiGHS's usual tolerance on integrality has proved too wide.
    """

    unit: float
    gap: float
    cutoff: float
    deadline: float
    tee: bool
    is_strict: bool


@dataclass(frozen=True)
class Proposal:
    """How a run ended, a value that no point is below, and its best point."""

    status: Status
    bound: float = -math.inf
    x: Vector | None = None


@dataclass(frozen=True, eq=False)
class Milp:
    """Minimise ``c @ x + constant`` where ``A @ x + b`` is ≥ 0, or 0 in the `equalities`.

    Attributes
    ----------
    units
        The size of each variable, which is one for an integer.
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
        """Return the program with more inequalities."""
        return replace(
            self,
            A=sparse.vstack([self.A, matrix], "csr"),
            b=np.append(self.b, offset),
            equalities=np.append(self.equalities, np.zeros(len(offset), dtype=bool)),
        )

    def solve(self, aim: Aim) -> Proposal:
        """Solve the program. It is INFEASIBLE also if no point is below the cutoff."""
        cutoff = (aim.cutoff - self.constant) / aim.unit + TOLERANCE
        options = {"mip_rel_gap": aim.gap, "disp": aim.tee, "objective_bound": cutoff}
        options["mip_feasibility_tolerance"] = STRICT_TOLERANCE if aim.is_strict else TOLERANCE
        found = self._run(aim.unit, aim.deadline, options)
        if found.status in (Status.UNBOUNDED, Status.FAILED):
            # The cuts so far may leave a ray. Any choice will give another.
            options["objective_bound"] = math.inf
            found = self._run(math.inf, aim.deadline, options)
        is_first = aim.cutoff == math.inf
        if found.status is Status.FAILED or (found.status is Status.INFEASIBLE and is_first):
            options |= {"presolve": False, "node_limit": SECOND_LOOK, "disp": False}
            if (again := self._run(aim.unit, aim.deadline, options)).x is not None:
                is_late = again.status is Status.TIME_LIMIT
                found = again if is_late else replace(again, status=Status.OPTIMAL)
        return replace(found, bound=min(found.bound, aim.cutoff))

    def _run(self, cost: float, deadline: float, options: dict[str, float]) -> Proposal:
        if (seconds := deadline - time.monotonic()) <= 0:
            return Proposal(Status.TIME_LIMIT)
        lower = self.lower / self.units
        upper = self.upper / self.units
        A, b = self._visible(lower, upper)
        call = partial(
            milp,
            self.c * self.units / cost,
            integrality=self.is_integer,
            bounds=Bounds(lower, upper),
            constraints=LinearConstraint(A, -b, np.where(self.equalities, -b, np.inf)),
            options=options | {"time_limit": seconds},
        )
        # SciPy passes on the options that it does not know, and warns that it does.
        warnings.filterwarnings("ignore", "Unrecognized options", module="pyomo_mjls")
        result = interruptible(call, abandon=True)
        status = claim_of(result)
        if result.x is None:
            return Proposal(status, math.inf if status is Status.INFEASIBLE else -math.inf)
        x = result.x * self.units
        bound = (result.mip_dual_bound - TOLERANCE) * cost if cost < math.inf else -math.inf
        return Proposal(status, bound + self.constant, x)

    def _visible(self, lower: Vector, upper: Vector) -> tuple[sparse.csc_matrix, Vector]:
        """Return the rows in units, loosened so that HiGHS drops no term that could help them."""
        A = (self.A @ sparse.diags_array(self.units)).tocoo()
        worst = np.where(A.data > 0, lower[A.col], upper[A.col])
        is_lost = (abs(A.data) < LEAST_ENTRY) & ~self.equalities[A.row]
        is_raised = is_lost & (abs(worst) <= 1) & np.isinf(upper - lower)[A.col]
        change = np.where(is_raised, np.sign(A.data) * LEAST_ENTRY - A.data, 0.0)
        b = self.b - np.bincount(A.row, change * np.where(is_raised, worst, 0.0), len(self.b))
        places = A.row.astype(np.int32), A.col.astype(np.int32)
        return sparse.csc_matrix((A.data + change, places), A.shape), b
