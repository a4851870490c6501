"""The sets in which the uncertainty ζ = (z, d) is known to lie."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from pyomo_mjls.problem.reading.arrays import Array, psd_factor, psd_matrix, real_array, real_number
from pyomo_mjls.problem.reading.labels import aligned_square
from pyomo_mjls.problem.signals.signal import Signal, as_signal
from pyomo_mjls.support.linalg import null_space


@dataclass(frozen=True, eq=False, init=False, repr=False)
class UncertaintySet:
    """The ζ at which ``pinned`` is zero and each group of rows of ``bounded`` has norm at most 1.

    Attributes
    ----------
    bounded, pinned : Signal
    groups : tuple of int
        The number of rows in each consecutive group of ``bounded``.
    """

    bounded: Signal
    groups: tuple[int, ...]
    pinned: Signal

    def _define(self, bounded: Signal, pinned: Signal, entry_by_entry: bool = False) -> None:
        groups = (1,) * bounded.size if entry_by_entry else (bounded.size,)
        vars(self).update(bounded=bounded, groups=groups, pinned=pinned)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} with {self.bounded.size} bounded and {self.pinned.size} "
            "known directions>"
        )


class Ellipsoid(UncertaintySet):
    """The set signal' · weight · signal ≤ 1.

    Parameters
    ----------
    signal : Signal of k entries
        A signal of z and d. Write ``plant.d - centre`` for a set that is not centred at zero.
    weight : (k, k) array_like
        Positive semidefinite; a singular weight gives a cylinder. A vector is a diagonal, and a
        number a multiple of the identity.
    """

    def __init__(self, signal: Any, weight: Any) -> None:
        signal = _uncertain("Ellipsoid", signal)
        self._define(_factor("Ellipsoid's weight", weight, signal) @ signal, _nothing(signal))

    @classmethod
    def from_covariance(cls, signal: Any, covariance: Any, confidence: float) -> Ellipsoid:
        """Return the smallest set that holds a normal signal with the given probability.

        Parameters
        ----------
        signal : Signal of k entries
            Taken to have mean zero.
        covariance : (k, k) array_like
            If it is singular, the directions of zero variance are known to be zero.
        confidence : float
            Between 0 and 1, such as 0.95.
        """
        signal = _uncertain("Ellipsoid", signal)
        root = _factor("Ellipsoid's covariance", covariance, signal)
        confidence = real_number("confidence", confidence)
        if not 0 < confidence < 1:
            raise ValueError(
                f"confidence must be above 0 and below 1, such as 0.95, but is {confidence:g}."
            )
        # The signal is root' η for a standard normal η, which the independent entries determine.
        null, dependent = null_space(root)
        whitening = np.zeros(root.shape)
        if rank := len(root):
            radius = np.sqrt(chdtri(rank, 1 - confidence))
            whitening[:, ~dependent] = np.linalg.inv(root[:, ~dependent]).T / radius
        ellipsoid = cls.__new__(cls)
        ellipsoid._define(whitening @ signal, null.T @ signal)
        return ellipsoid


class Ball(UncertaintySet):
    """The set ‖signal‖ ≤ radius, in the Euclidean norm.

    Parameters
    ----------
    signal : Signal
        A signal of z and d. Write ``plant.d - centre`` for a set that is not centred at zero.
    radius : float
        Zero says that the signal is known to be zero.
    """

    def __init__(self, signal: Any, radius: float) -> None:
        signal = _uncertain("Ball", signal)
        radius = real_number("Ball's radius", radius)
        if radius < 0:
            raise ValueError(f"Ball's radius must not be negative, but is {radius:g}.")
        if radius:
            self._define(signal / radius, _nothing(signal))
        else:
            self._define(_nothing(signal), signal)


class Box(UncertaintySet):
    """The set |signal_k| ≤ radius_k, or lower_k ≤ signal_k ≤ upper_k, for each entry k.

    Parameters
    ----------
    signal : Signal of k entries
        A signal of z and d.
    radius : float or (k,) array_like
        Zero says that an entry is known to be zero. For all of ``plant.d``, it may also be
        (n_d,) for every step alike, or (N, n_d).
    lower, upper : optional
        The two ends, shaped like a radius and given instead of it.
    """

    def __init__(
        self, signal: Any, radius: Any = None, *, lower: Any = None, upper: Any = None
    ) -> None:
        signal = _uncertain("Box", signal)
        if radius is not None and lower is None and upper is None:
            radii, centre = _entrywise("Box's radius", radius, signal), np.zeros(signal.size)
            if (radii < 0).any():
                raise ValueError(
                    f"Box's radius must not be negative, but entry {radii.argmin()} is "
                    f"{radii.min():g}."
                )
        elif radius is None and lower is not None and upper is not None:
            low = _entrywise("Box's lower", lower, signal)
            high = _entrywise("Box's upper", upper, signal)
            radii, centre = (high - low) / 2, (high + low) / 2
            if (radii < 0).any():
                k = radii.argmin()
                raise ValueError(
                    f"Box's lower must not exceed its upper, but entry {k} runs from {low[k]:g} "
                    f"to {high[k]:g}."
                )
        else:
            raise TypeError("Box takes either a radius, or both lower and upper.")
        centred, wide = signal - centre, radii > 0
        self._define(centred[wide] / radii[wide], centred[~wide], entry_by_entry=True)


def _uncertain(kind: str, value: Any) -> Signal:
    signal = as_signal(value, f"{kind}'s signal")
    if not signal.uncertain:
        raise ValueError(
            f"{kind}'s signal must be one of the uncertainty (z, d or zeta), but is {signal!r}. "
            "To bound states or inputs, use a specification such as RobustMeanBound."
        )
    if signal.offset.dtype == object:
        raise TypeError(
            f"{kind}'s centre must be numbers, but its signal holds a Pyomo expression. Centre "
            "the set at zero and put the expression in the system's x0 or drift."
        )
    if not signal.size and not signal.layout.n_d:
        raise ValueError(f"{kind}'s signal is empty: the system has no d. Give it Bd or Dd.")
    return signal


def _nothing(signal: Signal) -> Signal:
    return signal @ np.zeros((signal.size, 0))


def _factor(name: str, matrix: Any, signal: Signal) -> Array:
    return psd_factor(psd_matrix(name, aligned_square(name, matrix, signal.names), signal.size))


def _entrywise(name: str, value: Any, signal: Signal) -> Array:
    return real_array(name, signal.entrywise(name, value))
