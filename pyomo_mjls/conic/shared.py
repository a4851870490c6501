"""Variables and rows that several specifications of one policy use."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import CONSTANT, Affine
from pyomo_mjls.conic.program import Expansion, Program
from pyomo_mjls.support.linalg import Mask

_SHORT_ENTRY = 2
"""An entry with no more terms costs less than a variable and an equality in its place."""


class SharedRows:
    """The envelopes of a policy. Their rows can always be met, so they outlive any specification.

    Shared variables are numbered right after the gains, and programs take them for further gains.

    Attributes
    ----------
    count : int
        The number of gains and shared variables.
    program : Program
        Collects the rows that `take` has yet to hand out.
    built : list
        What was made of the shared variables, for later specifications to find.
    generation : int
        How often all this was forgotten. Numbers of different generations are unrelated.
    """

    def __init__(self, n_gains: int) -> None:
        self._n_gains = n_gains
        self.generation = -1
        self.forget()

    def forget(self) -> None:
        """Start a new generation, which has no variables and no rows."""
        self.generation += 1
        self.count = self._limit = self._n_gains
        self.program = Program(self.count)
        self.built: list[Any] = []
        self._finished: list[Expansion] = []

    def reserve(self, room: int) -> Program:
        """Leave room for so many more shared variables, and return a program that can read them."""
        expansion = self.program.finish(exact=True)
        self._finished += [expansion] if expansion.memberships else []
        self._limit = self.count + room
        self.program = Program(self._limit)
        return Program(self._limit)

    def take(self) -> list[Expansion]:
        """Return the rows that were added since the last call."""
        self.reserve(0)
        finished = self._finished
        self._finished = []
        return finished

    def variables(self, pattern: Mask) -> Affine:
        """Return a matrix with a new shared variable wherever the pattern is true."""
        numbers = self.count + pattern.cumsum().reshape(pattern.shape)
        self.count += int(pattern.sum())
        assert self.count <= self._limit
        return Affine.of(pattern, numbers)

    def lift(self, matrix: Affine) -> Affine:
        """Return an equal matrix whose entries are short, and which other programs can read."""
        varying = matrix.variables != CONSTANT
        entries = matrix.entries
        lengths = np.bincount(entries[varying], minlength=matrix.shape[0] * matrix.shape[1])
        pattern = lengths > _SHORT_ENTRY
        pattern[entries[matrix.variables > self._limit]] = True
        if not pattern.any():
            return matrix
        lifted = self.variables(pattern.reshape(matrix.shape))
        replaced = varying & pattern[entries]
        self.program.require(Cone.ZERO, lifted - matrix.terms(replaced))
        return lifted + matrix.terms(~replaced)
