"""Newton's method on the prices. Each *round* makes one step, and offers one `Trial`.

1. At the present prices, the policies' `Response` gives the quantities and their curvature.
2. The master problem gives the next prices.
3. The response to those makes the trial.
4. If the dual function falls steeply at the end of the step, the step is shortened.

The sweeps are damped toward *anchor* policies: see `Damping`. So the rounds solve a slightly
different problem. Whenever they have solved it well enough that the damping is the larger error,
the anchors move to the present policies, and the damping gets lighter. That is the proximal point
method, whose limit solves the undamped problem.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_mjls.backends.adapters.base import Status
from pyomo_mjls.riccati.master import Master, Step, StoppedError
from pyomo_mjls.riccati.plant import PricedPlant
from pyomo_mjls.riccati.response import Anchors, Response
from pyomo_mjls.riccati.trial import Trial
from pyomo_mjls.riccati.values import Moments
from pyomo_mjls.solvers.settings import Settings
from pyomo_mjls.support.linalg import Array

MOST_ROUNDS = 40
"""The limit on the rounds. Five are usual."""

LIGHT_DAMPING = 1e-5
"""The usual first damping, over the size of what is priced. It hardly moves a well-posed design."""

HEAVY_DAMPING = 1.0
"""A first damping that takes more rounds, but keeps each near a sensible policy."""

_FAR = 100.0
"""The first policies are kept within so many input sizes of the regulators, if damping can."""

_LEAST_DAMPING = 1e-7
"""Under a lighter damping than this, the master's own errors would move the policies."""

_LEAST_PRICED_SHARE = 1e-3
"""What is priced counts as at least this share of the objective, since it may come to zero."""

_SOLVED = 1e-4
"""The anchors also move once the error is this share of the objective, whatever the damping."""

_LEVEL = 0.4
"""A shortened step ends where the dual function's slope is at most this share of its first."""

_MOST_HALVINGS = 16


class Newton:
    """The rounds on one problem.

    Parameters
    ----------
    damping
        The first damping, over the size of what is priced.
    prices
        Where to start, if earlier prices are known.

    Attributes
    ----------
    first_prices : array
        The prices that the rounds start from, given or guessed.
    """

    def __init__(
        self,
        master: Master,
        plants: Sequence[PricedPlant],
        settings: Settings,
        damping: float,
        prices: Array | None = None,
    ) -> None:
        self._master = master
        self._settings = settings
        self._damping = damping
        self._size = 1 / master.scaled.objective  # of the objective, as its data suggest
        # The first part of the dual function at the present prices, once that is known.
        self._own_part: float | None = None
        self.first_prices = self._guess(plants) if prices is None else prices
        self._objective_size = 0.0  # that of the last trial that was nearly right
        self._here = self._first_response(plants)
        if prices is not None:  # those give a better anchor than the regulators
            self._here = self._respond(self._here.as_anchors(self._here.anchors.weight), prices)

    def trials(self) -> Iterator[Trial]:
        """Yield the trial of each round, up to `MOST_ROUNDS`, or until a `StoppedError`."""
        for _ in range(MOST_ROUNDS):
            here = self._here
            H = self._curvature()
            size = max(self._priced_size(), self._objective_size)
            step = self._master.step(here.prices, here.quantities, H, size, self._settings)
            whole = here.anchors.respond(step.prices)
            trial = None if whole is None else Trial(self._master, step, whole)
            if trial:
                yield trial
            self._advance(step, whole)
            self._adjust_damping(trial)

    def _guess(self, plants: Sequence[PricedPlant]) -> Array:
        """Return first prices, from a master problem with guessed quantities and curvature.

        What the objective pays for then gets its price, and so does a bound that the guess breaks.
        Under heavy damping the first policies are near the regulators, whose quantities serve.
        """
        if self._damping < HEAVY_DAMPING:
            # Newton's method raises a price faster than it lowers one, so guess that nothing binds.
            s = np.concatenate([plant.parameters_alone() for plant in plants])
        else:
            s = np.concatenate([Moments(plant, plant.regulator()).quantities() for plant in plants])
        H = np.diag(np.maximum(s**2, 1.0)) / self._size
        step = self._master.step(np.zeros(len(s)), s, H, self._size, self._settings)
        self._own_part = step.own_part
        return step.prices

    def _first_response(self, plants: Sequence[PricedPlant]) -> Response:
        """Return the response to the first prices, with more damping if it strays too far.

        It does if they reward an input and put no cost on it. Newton's method is slow from there.
        """
        size = abs(self.first_prices).sum() or self._size
        while True:
            anchors = Anchors.at_regulators(plants, self._damping * size)
            response = self._respond(anchors, self.first_prices)
            if response.squared_distance <= _FAR**2 or self._damping >= HEAVY_DAMPING:
                return response
            self._damping *= 100

    def _advance(self, step: Step, whole: Response | None) -> None:
        """Move the prices along a step: all the way, or by bisection to near the dual's peak."""
        here = self._here
        change = step.prices - here.prices
        # The first part of the dual function is concave, so it rises by at least this much.
        rise = -float(change @ step.predicted)
        if self._own_part is not None:
            rise = max(rise, step.own_part - self._own_part)

        def slope(response: Response | None) -> float:
            return -math.inf if response is None else rise + float(change @ response.quantities)

        level = _LEVEL * slope(here)
        # A first slope that is not positive is round-off, so the step is tiny.
        if whole is not None and (level <= 0 or slope(whole) >= -level):
            self._here, self._own_part = whole, step.own_part
            return
        reached, beyond = 0.0, 1.0
        for _ in range(_MOST_HALVINGS):
            self._watch_clock()
            share = (reached + beyond) / 2
            response = here.anchors.respond(here.prices + share * change)
            if response is None or slope(response) < -level:
                beyond = share
                continue
            self._here, reached = response, share
            if slope(response) <= level:
                break
        if not reached:
            raise StoppedError(Status.FAILED, "no step of the prices raised the dual function")
        if self._own_part is not None:
            self._own_part += reached * (step.own_part - self._own_part)

    def _adjust_damping(self, trial: Trial | None) -> None:
        """Move the anchors if the damping holds the rounds back, or has become too light."""
        if trial and trial.error < trial.size:
            self._objective_size = trial.size
        size = self._priced_size()
        weight = self._here.anchors.weight
        if trial and trial.error <= max(trial.damping_cost, _SOLVED * trial.size):
            lighter = np.clip(self._damping * size, weight / 100, weight / 10)
            weight = max(float(lighter), _LEAST_DAMPING * size)
        elif weight < _LEAST_DAMPING * size / 10:  # the prices have grown
            weight = self._damping * size
        else:
            return
        self._here = self._respond(self._here.as_anchors(weight), self._here.prices)

    def _priced_size(self) -> float:
        """Return the size of the priced quantities, to which the damping is relative."""
        priced = float(abs(self._here.prices) @ abs(self._here.quantities))
        return max(priced, _LEAST_PRICED_SHARE * self._objective_size, self._here.anchors.weight)

    def _respond(self, anchors: Anchors, prices: Array) -> Response:
        self._watch_clock()
        if (response := anchors.respond(prices)) is None:
            raise StoppedError(Status.FAILED, "a sweep lost all its digits")
        return response

    def _curvature(self) -> Array:
        try:
            if np.isfinite(H := self._here.curvature(self._watch_clock)).all():
                return H
        except np.linalg.LinAlgError:
            pass
        raise StoppedError(Status.FAILED, "the curvature could not be computed")

    def _watch_clock(self) -> None:
        if self._settings.seconds_left <= 0:
            raise StoppedError(Status.TIME_LIMIT, "the time ran out")
