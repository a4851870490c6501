"""The mean about which a long-run covariance is taken, which cycles if the chain is periodic.

Let y be a signal, and μ_t any sequence with the period D of the chain. Then Cov(y_t) is at most
E[(y_t - μ_t)(y_t - μ_t)'], and equal if μ_t is the mean. A node of the graph knows the mode θ, but
not the time. In the long run, though, the phase τ = t mod D of a typical step is independent of y
given θ. So with c_θ = E[μ_τ | θ],

    the average of E[(y_t - μ_t)(y_t - μ_t)']  =  E[(y - c_θ)(y - c_θ)'] + E[Cov(μ_τ | θ)].

A disturbance or an uncertain chain can act on the time itself, which spoils that independence. Then
μ may only have a period at which the mode tells the phase for certain, and the last term is zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.long_run import certain_phases, limit_cycle
from pyomo_mjls.support.factors import compress
from pyomo_mjls.support.linalg import Array


@dataclass(frozen=True, eq=False)
class Phases:
    """What the mode tells of the phase. Below, M has the columns μ_0..μ_{D-1}.

    Attributes
    ----------
    given_mode : (D, m) array
        The probability of each phase, so the c_i are the columns of ``M @ given_mode``.
    unexplained : (r, D) array
        The rows R with E[Cov(μ_τ | θ)] = M R'R M'.
    """

    given_mode: Array
    unexplained: Array

    @classmethod
    def of(cls, chain: MarkovChain, *, adversarial: bool) -> Phases:
        """Return the phases with the longest period that is valid.

        `adversarial` says that a disturbance acts, or that the chain is uncertain.
        """
        if adversarial:
            phase, period = certain_phases(chain)
            return cls(np.eye(period)[:, phase], np.zeros((0, period)))
        cycle = limit_cycle(chain)
        period = len(cycle)
        totals = cycle.sum(axis=0)
        given_mode = np.divide(
            cycle, totals, out=np.full(cycle.shape, 1 / period), where=totals > 0
        )
        # Each mode adds Σ_τ Pr(τ, θ) (μ_τ - c_θ)(μ_τ - c_θ)'.
        rows = np.zeros((0, period))
        for joint, mean in zip(cycle.T / period, given_mode.T, strict=True):
            rows = compress(np.vstack([rows, np.sqrt(joint)[:, None] * (np.eye(period) - mean)]))
        return cls(given_mode, rows)

    @property
    def period(self) -> int:
        """The number of phases, D."""
        return len(self.given_mode)
