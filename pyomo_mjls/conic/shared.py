"""Variables and constraint rows that several specifications of one policy use.

The *envelopes* are affine upper and lower bounds on the state that hold on all mode paths. They
take many variables, and every specification that must hold on each path reads them. So they are
built once for a policy, on a `SharedRows`. Each specification collects its cones in a `Program` of
its own, in which the variables are numbered from 0 in the order

    the constant, the gains, the shared variables (up to a reserved limit), its auxiliary variables.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pyomo_mjls.backends.cones import Cone
from pyomo_mjls.conic.affine import CONSTANT, Affine
from pyomo_mjls.conic.program import SHORT_ENTRY, Expansion, Program
from pyomo_mjls.support.linalg import Mask

Built = TypeVar("Built")


class SharedRows:
    """The shared variables of a policy, with the constraints that define them.

    The constraints can be met whatever the gains are, so they may stay when a specification is
    deleted. A program treats the shared variables as further gains.

    Attributes
    ----------
    count : int
        The number of gains and shared variables.
    program : Program
        Collects the constraints that `take` has yet to hand out.
    generation : int
        How often `forget` has discarded all this. A variable's number is valid in one generation.
    """

    def __init__(self, n_gains: int) -> None:
        self._n_gains = n_gains
        self.generation = -1  # `forget` makes it 0
        self.forget()

    def forget(self) -> None:
        """Start a new generation, which has no variables and no rows."""
        self.generation += 1
        self.count = self._limit = self._n_gains
        self.program = Program(self.count)
        self._built: list[tuple[Any, str, Any]] = []
        self._finished: list[Expansion] = []

    def once(self, uncertainty: Any, name: str, make: Callable[[], Built]) -> Built:
        """Return what has this name for an uncertainty set, and `make` it if it is not there."""
        for its_set, its_name, built in self._built:
            if its_set is uncertainty and its_name == name:
                return built
        self._built.append((uncertainty, name, built := make()))
        return built

    def reserve(self, count: int) -> Program:
        """Reserve numbers for `count` more shared variables, and return a program that reads them.

        A program's auxiliary variables are numbered after the reserved ones, so the shared
        constraints are finished here, and continue in a new `program` as well.
        """
        expansion = self.program.finish(exact=True)
        self._finished += [expansion] if expansion.memberships else []
        self._limit = self.count + count
        self.program = Program(self._limit)
        return Program(self._limit)

    def take(self) -> list[Expansion]:
        """Return the constraints that were added since the last call."""
        self.reserve(0)  # moves the constraints of `program` to `_finished`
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
        """Return an equal matrix with few terms in each entry, and no auxiliary variable.

        Where an entry has too many terms or an auxiliary variable, its variable terms are replaced
        by one new shared variable, which an equality defines.
        """
        varying = matrix.variables != CONSTANT
        entries = matrix.entries
        lengths = np.bincount(entries[varying], minlength=matrix.shape[0] * matrix.shape[1])
        pattern = lengths > SHORT_ENTRY
        # Variables beyond the limit are auxiliary ones of `program`, which no other can read.
        pattern[entries[matrix.variables > self._limit]] = True
        if not pattern.any():
            return matrix
        lifted = self.variables(pattern.reshape(matrix.shape))
        replaced = varying & pattern[entries]
        self.program.require(Cone.ZERO, lifted - matrix.terms(replaced))
        return lifted + matrix.terms(~replaced)
