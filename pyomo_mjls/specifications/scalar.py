"""What the specifications share that bound one number, computed from a form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mjls.methods.envelopes.design.means import form_size
from pyomo_mjls.policies.affine import PolicyClass
from pyomo_mjls.problem import Form, concatenate
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.entries import boxed, symbolic_array
from pyomo_mjls.specifications.base import Bound, Specification
from pyomo_mjls.specifications.candidate import Candidate
from pyomo_mjls.specifications.finding import Finding
from pyomo_mjls.specifications.spreads import STILL, Spread, Spreads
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

    def sizes(self, policy: PolicyClass) -> Array:
        return np.array([form_size(policy.magnitudes, self.form, policy.system, self.bound)])

    def findings(
        self, candidate: Candidate, form: Form, worst: WorstCase, *, of_mean: bool = False
    ) -> list[Finding]:
        """Return the finding for the worst case of the form, which is given in numbers."""
        bound = self.bound.item()
        size = candidate.size(_spread(form, candidate.spreads, worst.attained, of_mean), bound)
        return [Finding.of(("bound", None), candidate.value(bound), worst, size)]


def _spread(form: Form, spreads: Spreads, worst: float, of_mean: bool) -> Spread:
    """Return the spread of a form, to which its constant adds nothing but round-off.

    Squares count in full, since they have an origin of their own. Those of the mean trajectory
    leave out its scatter.
    """
    runs = spreads.runs
    pieces = form.pieces(runs.system)
    squares = concatenate([piece.squares for piece in pieces])
    rows = spreads.entries(squares)
    maxima = [piece.maxima.rows for piece in pieces if piece.maxima]
    linear = spreads.entries(concatenate([*(piece.linear for piece in pieces), *maxima]))
    if of_mean:
        square = abs(worst - runs.evaluate(pieces[0].linear).mean())
        rise = 0.0
    else:
        square = (runs.evaluate(squares) ** 2).sum(axis=-1).mean()
        rise = abs(worst - runs.evaluate(form).mean())
    least_square = sum((0.1 * STILL * row.motion) ** 2 for row in rows)
    round_off = np.sqrt(square) * np.linalg.norm([row.terms for row in rows])
    # A constant row has no motion, and only a nominal size in the user's units.
    unforced = sum(row.unforced**2 for row in rows if row.motion)
    unforced += sum(row.unforced for row in linear if row.motion)
    return Spread(
        own=square + least_square + rise + sum(row.own for row in linear),
        motion=sum(row.motion for row in linear),
        terms=round_off + sum(row.terms for row in linear),
        unforced=unforced or 1.0,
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
