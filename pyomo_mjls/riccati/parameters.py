"""The user's Vars in x0, in the drift and in the targets of squares: a policy's *parameters*.

The sweep chooses each parameter as it does an input, at a price. An equality among the model's rows
then ties that choice to the Var, and its multiplier is the price. Params and fixed Vars are no
parameters: they are read as the numbers that they are at present.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.components.expressions import distinct_symbols, guess
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.problem.reading.arrays import SymbolicArray
from pyomo_mjls.problem.reading.entries import is_symbol
from pyomo_mjls.problem.reading.schedules import stored_part
from pyomo_mjls.riccati.quantities import Numbering, Quantities
from pyomo_mjls.solvers.reading.constraints import read_expression
from pyomo_mjls.support.linalg import Array, as_unit


def linear_form(owner: Any, symbols: Sequence[Any]) -> tuple[Array, sparse.csr_array, list[Any]]:
    """Return c, M and the free variables x with symbols = c + M x. `owner` is named in errors."""
    forms = [read_expression(owner, symbol) for symbol in symbols]
    variables = distinct_symbols(variable for form in forms for variable in form.linear_vars)
    column_of = {id(variable): column for column, variable in enumerate(variables)}
    slopes = [slope for form in forms for slope in form.linear_coefs]
    columns = [column_of[id(variable)] for form in forms for variable in form.linear_vars]
    starts = np.cumsum([0, *(len(form.linear_vars) for form in forms)])
    M = sparse.csr_array((slopes, columns, starts), (len(forms), len(variables)), float)
    return np.array([form.constant for form in forms], float), M, variables


class Parameters:
    """The parameters y of one policy, each in units that move what reads it by about its size.

    Attributes
    ----------
    numbering : Numbering
    start : (n_y,) array
        Plausible values.
    """

    def __init__(self, owner: Any, quantities: Quantities) -> None:
        system = quantities.policy.system
        per_state = 1 / quantities.policy.estimated.x_units
        # Each array that may hold symbols, with the factors that make its entries of order one.
        uses = [(system.x0, per_state), (stored_part(system.drift), per_state)]
        uses += [(terms.offsets, terms.factors) for terms in quantities.square_terms]
        uses = [(array, factors) for array, factors in uses if array.dtype == object]
        symbols = distinct_symbols(entry for array, _ in uses for entry in array.flat)
        self._row_of = {id(symbol): row for row, symbol in enumerate(symbols)}

        constants, M, self._sources = linear_form(owner, symbols)
        varies = np.diff(M.indptr) > 0
        if varies.sum() < len(self._sources):  # a few sums of many Vars: take the sums
            self._sources = [symbols[row] for row in np.flatnonzero(varies)]
            constants[varies] = 0.0
            M = sparse.eye_array(len(symbols), format="csr")[:, varies]
        self._forms = np.column_stack([constants, M.toarray()])

        effects = np.zeros(len(self._sources))
        for array, factors in uses:
            moves = abs(self.affine(array)[..., 1:] * factors[:, None])
            effects = np.maximum(effects, moves.max(axis=tuple(range(array.ndim))))
        self._units = 1 / as_unit(effects)
        self._forms[:, 1:] *= self._units
        self.numbering = Numbering()
        self.numbering.add(self._units)
        self.start = np.array([guess(source) for source in self._sources]) / self._units

    def __len__(self) -> int:
        return len(self._sources)

    def affine(self, array: SymbolicArray) -> Array:
        """Return each entry of an array as its coefficients on (1, y), along a new last axis."""
        coefficients = np.zeros((*array.shape, 1 + len(self)))
        if array.dtype != object:
            coefficients[..., 0] = array
            return coefficients
        for at, entry in np.ndenumerate(array):
            if is_symbol(entry):
                coefficients[at] = self._forms[self._row_of[id(entry)]]
            else:
                coefficients[at][0] = entry
        return coefficients

    def equalities(self) -> Expansion:
        """Return the rows that tie the parameters to the model."""
        program = Program(0)
        chosen = self.numbering.matrix(program, np.arange(len(self)))
        stated = program.known(np.fromiter(self._sources, object)).scaled(1 / self._units)
        program.require(Cone.ZERO, stated - chosen)
        return program.finish(exact=True)
