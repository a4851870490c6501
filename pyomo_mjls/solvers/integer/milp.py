"""A mixed-integer linear program, and its solution by HiGHS in units that suit its tolerances."""

from __future__ import annotations

import math
import time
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

SECOND_LOOK = 200
"""The nodes spent without presolve on a claim of infeasibility, which has no certificate."""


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

    def solve(self, cost: float, gap: float, deadline: float, tee: bool) -> Proposal:
        """Solve to a relative gap, with the objective measured in the unit `cost`."""
        options = {"mip_rel_gap": gap, "disp": tee}
        found = self._run(cost, deadline, options)
        if found.status in (Status.UNBOUNDED, Status.FAILED):
            # The cuts so far may leave a ray. Any choice will give another.
            found = self._run(math.inf, deadline, options)
        if found.status in (Status.INFEASIBLE, Status.FAILED):
            options |= {"presolve": False, "node_limit": SECOND_LOOK, "disp": False}
            if (again := self._run(cost, deadline, options)).x is not None:
                is_late = again.status is Status.TIME_LIMIT
                return again if is_late else replace(again, status=Status.OPTIMAL)
        return found

    def _run(self, cost: float, deadline: float, options: dict[str, float]) -> Proposal:
        if (seconds := deadline - time.monotonic()) <= 0:
            return Proposal(Status.TIME_LIMIT)
        # A last variable, fixed at one, carries the constant into HiGHS's relative gap.
        A = sparse.csc_matrix(self.A @ sparse.diags_array(self.units))
        A.resize((A.shape[0], A.shape[1] + 1))
        call = partial(
            milp,
            np.append(self.c * self.units, self.constant) / cost,
            integrality=np.append(self.is_integer, False),
            bounds=Bounds(
                np.append(self.lower / self.units, 1), np.append(self.upper / self.units, 1)
            ),
            constraints=LinearConstraint(A, -self.b, np.where(self.equalities, -self.b, np.inf)),
            options=options | {"time_limit": seconds},
        )
        result = interruptible(call, abandon=True)
        status = claim_of(result)
        if result.x is None:
            return Proposal(status, math.inf if status is Status.INFEASIBLE else -math.inf)
        x = result.x[:-1] * self.units
        bound = result.mip_dual_bound * cost if cost < math.inf else -math.inf
        return Proposal(status, bound, x)
