"""Exact means and covariances over time."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_mjls.problem.reading.arrays import Array, Frozen


@dataclass(frozen=True, eq=False, repr=False)
class Moments(Frozen):
    """The means and covariances over modes and noise for one ζ. They are exact, not sampled.

    Attributes
    ----------
    state_means : (N + 1, n_x) array
    state_covariances : (N + 1, n_x, n_x) array
    input_means : (N, n_u) array
    input_covariances : (N, n_u, n_u) array
    """

    state_means: Array
    state_covariances: Array
    input_means: Array
    input_covariances: Array

    def __post_init__(self) -> None:
        self._set(**vars(self))

    def __repr__(self) -> str:
        return f"<Moments of states and inputs over {len(self.input_means)} steps>"
