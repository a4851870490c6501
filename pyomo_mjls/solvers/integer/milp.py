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

SECOND_LOOK = 200
"""The nodes spent without presolve on a claim of infeasibility, which has no certificate."""


@dataclass(frozen=True)
class Aim:
    """What is asked of a run.

    Attributes
    ----------
    unit
        In which HiGHS is given the objective.
    cutoff
        Points above it are of no interest.
    """

    unit: float
    gap: float
    cutoff: float
    deadline: float
    tee: bool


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
        options = {"mip_rel_gap": aim.gap, "disp": aim.tee, "objective_bound": aim.cutoff / aim.unit}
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
        # SciPy passes the cutoff on to HiGHS, and warns that it does.
        warnings.filterwarnings("ignore", "Unrecognized options", module="pyomo_mjls")
        result = interruptible(call, abandon=True)
        status = claim_of(result)
        if result.x is None:
            return Proposal(status, math.inf if status is Status.INFEASIBLE else -math.inf)
        x = result.x[:-1] * self.units
        bound = result.mip_dual_bound * cost if cost < math.inf else -math.inf
        return Proposal(status, bound, x)
