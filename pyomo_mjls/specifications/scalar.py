"""The base of the specifications "statistic of a form ≤ bound", such as its mean or its CVaR.

A form is a convex function of the trajectory w of states and inputs:

    f(w) = ‖r(w)‖² + l(w) + a sum of maxima of rows,     with the rows r and l affine in w

It is held as a sum of such *pieces*, each of which may count in one mode only. This file reads the
bound, and finds the size against which a violation of it is measured.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.methods.envelopes.design.means import form_size
from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.problem import Form, concatenate
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.entries import boxed, symbolic_array
from pyomo_mjls.specifications.base import Bound, Specification
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.spreads import ColumnSpreads, Spread
from pyomo_mjls.specifications.tolerances import LEAST_SHARE_OF_MOTION
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.worst_case.result import WorstCase


@dataclass(frozen=True, eq=False)
class Scalar(Specification):
    """A specification with the one bound "bound", whose key is None."""

    form: Form

    @property
    def bound(self) -> SymbolicArray:
        """The bound, as an array without axes."""
        return boxed(self.bounds["bound"].entries[None])

    def sizes(self, policy: Policies) -> Array:
        return np.array([form_size(policy.magnitudes, self.form, policy.system, self.bound)])

    def findings(
        self, candidate: Candidate, form: Form, worst: WorstCase, *, of_mean: bool = False
    ) -> list[Finding]:
        """Return the one finding, given the `worst` case of the statistic over the uncertainty set.

        `form` has numbers in place of its symbols. With `of_mean` the statistic is f(E[w]).
        """
        bound = self.bound.item()
        size = candidate.size(_spread(form, candidate.spreads, worst.attained, of_mean), bound)
        return [Finding.of(("bound", None), candidate.value(bound), worst, size)]


def _spread(form: Form, spreads: ColumnSpreads, worst: float, of_mean: bool) -> Spread:
    """Return the spread of f, whose statistic reaches `worst`, from the spreads of its rows.

    A row's *scatter* is its deviation between simulated runs, and its *motion* its range over all
    times. Its *terms* are the absolute values that it sums, and its *plant_motion* is a guess at
    its size from the plant's data alone. With E the mean over the runs, r_i the rows that are
    squared, and l_j the linear ones and those in maxima:

        scatter      = E‖r‖² + Σ (motion(r_i) / 1000)² + |worst - E f| + Σ scatter(l_j)
        motion       = Σ motion(l_j)
        terms        = √(E‖r‖²) · ‖terms(r)‖ + Σ terms(l_j)
        plant_motion = Σ plant_motion(r_i)² + Σ plant_motion(l_j)

    Squares count with their whole value, since ‖r‖² = 0 is a natural origin. The second term keeps
    the size positive where a policy brings r to zero. The form's constant adds only to `terms`.

    With `of_mean`, the statistic leaves out the variance of r. So |worst - E l| stands for ‖E r‖²
    in the place of E‖r‖², and |worst - E f| is dropped.
    """
    runs = spreads.runs
    pieces = form.pieces(runs.system)
    squares = concatenate([piece.squares for piece in pieces])
    rows = spreads.entries(squares)
    # The rows inside maxima vary as linear rows do.
    maxima = [piece.maxima.rows for piece in pieces if piece.maxima]
    linear = spreads.entries(concatenate([*(piece.linear for piece in pieces), *maxima]))
    if of_mean:  # such a form has one piece
        squared_norm = abs(worst - runs.evaluate(pieces[0].linear).mean())
        worst_deviation = 0.0
    else:
        squared_norm = (runs.evaluate(squares) ** 2).sum(axis=-1).mean()
        worst_deviation = abs(worst - runs.evaluate(form).mean())
    floor = sum((0.1 * LEAST_SHARE_OF_MOTION * row.motion) ** 2 for row in rows)
    # An error δ in r changes ‖r‖² by about 2 ‖r‖ ‖δ‖.
    round_off = np.sqrt(squared_norm) * np.linalg.norm([row.terms for row in rows])
    # Rows without motion are left out. They are constants, whose plant_motion is only nominal.
    plant_motion = sum(row.plant_motion**2 for row in rows if row.motion)
    plant_motion += sum(row.plant_motion for row in linear if row.motion)
    return Spread(
        scatter=squared_norm + floor + worst_deviation + sum(row.scatter for row in linear),
        motion=sum(row.motion for row in linear),
        terms=round_off + sum(row.terms for row in linear),
        plant_motion=plant_motion or 1.0,
    )


def read_bound(bound: Any) -> dict[str, Bound]:
    """Return the keyword ``bound``, which is one number or expression, or None for a new Var."""
    if bound is not None:
        bound = symbolic_array("bound", bound)
        if bound.size != 1:
            raise ValueError(
                f"bound must be one number or expression, but has shape {bound.shape}. For "
                "several bounds, index the component and give a list, a dict or a rule."
            )
        bound = bound.item()
    return {"bound": Bound({None: bound})}
