"""The mean about which a long-run covariance is taken, which cycles if the chain is periodic.

Let y be a signal, and μ_t any sequence with the period D of the chain. Then Cov(y_t) is at most
E[(y_t - μ_t)(y_t - μ_t)'], and equal if μ_t is the mean. The scenario tree knows the mode θ, but
not the time. For a time t drawn at random from a long run, though, the *phase* τ = t mod D is
independent of y given θ. So with c_θ = E[μ_τ | θ],

    the average of E[(y_t - μ_t)(y_t - μ_t)']  =  E[(y - c_θ)(y - c_θ)'] + E[Cov(μ_τ | θ)].

A worst-case disturbance or chain may vary with the time, which spoils that independence. Then μ may
only have a period at which the mode tells the phase for certain, and the last term is zero.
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
        Pr(τ | θ) for each phase and mode, so the c_θ are the columns of ``M @ given_mode``.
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
            phase, period = certain_phases(chain)  # mode i occurs only at t = phase[i] mod period
            return cls(np.eye(period)[:, phase], np.zeros((0, period)))
        cycle = limit_cycle(chain)  # (D, m): Pr(θ | τ) in the long run
        period = len(cycle)
        totals = cycle.sum(axis=0)
        given_mode = np.divide(
            cycle, totals, out=np.full(cycle.shape, 1 / period), where=totals > 0
        )
        # Each mode adds Σ_τ Pr(τ, θ) (μ_τ - c_θ)(μ_τ - c_θ)'. `compress` keeps R'R in fewer rows.
        rows = np.zeros((0, period))
        for joint, mean in zip(cycle.T / period, given_mode.T, strict=True):
            rows = compress(np.vstack([rows, np.sqrt(joint)[:, None] * (np.eye(period) - mean)]))
        return cls(given_mode, rows)

    @property
    def period(self) -> int:
        """The number of phases, D."""
        return len(self.given_mode)
