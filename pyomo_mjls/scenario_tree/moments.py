"""The mode paths folded by one mode alone, and recursions of conditional moments along them.

This is a `Folding` in which nothing but a mode keeps paths apart. A *decision* is a value of the
latest mode that the controller knows: θ_t, or θ_{t-1} if modes are reported one step late. A
*branch* is a decision together with θ_t. A *stage* is a time with data of its own. An infinite
horizon has one, whose branches lead back to themselves, and whose chances are their shares of the
long run. Those are zero for a *transient* mode, which every run leaves for good.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_mjls.problem import MarkovChain
from pyomo_mjls.problem.chain.long_run import limit_cycle, occurring_modes, reversed_transition
from pyomo_mjls.problem.chain.stability import fixed_point
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.reading.timeline import Timeline
from pyomo_mjls.scenario_tree.folding import NO_CELL, Branches, Folding
from pyomo_mjls.support.linalg import Array, gram


def fold_by_mode(chain: MarkovChain, information: Information) -> Folding:
    """Return the branches of each stage, for a `mode_delay` of 0 or 1."""
    if information.timeline.before(0) is not None:
        return Folding((_repeating_branches(chain, information.mode_delay),))
    return Folding.grown(chain, information, lambda step: np.zeros(step.occurs.sum(), np.intp))


def chances_by_phase(chain: MarkovChain, timeline: Timeline, step: Branches) -> Array:
    """Return the chances (D, branches) of a stage's branches, at each of the D times of a cycle.

    D is 1, unless the horizon is infinite and the chain periodic. Their mean is ``step.chances``.
    """
    if step.time in timeline.once:
        return step.chances[None]
    shares = chain.long_run[step.modes]
    given_mode = np.divide(step.chances, shares, out=np.zeros(len(step)), where=shares > 0)
    return limit_cycle(chain)[:, step.modes] * given_mode


def mixed(weights: Array, matrices: Array) -> Array:
    """Return Σ_b weights[j, b] · matrices[b] for each j. `matrices` may have leading axes."""
    *leading, count, height, width = matrices.shape
    sums = weights @ matrices.reshape(*leading, count, height * width)
    return sums.reshape(*leading, len(weights), height, width)


def spread(weights: Array, values: Array) -> Array:
    """Return, for each row of weights, the covariance between the rows of `values` under them."""
    deviations = values - (weights @ values)[:, None]
    return gram((np.sqrt(weights)[..., None] * deviations).swapaxes(1, 2))


def propagate(
    timeline: Timeline, linear: Callable[[int, Array], Array], sources: Sequence[Array]
) -> list[Array]:
    """Solve X_t = sources[t] + linear(t, X_{t-1}) for each stage.

    A finite horizon starts from X_0 = sources[0]. An infinite one gives the fixed point, which is
    the limit only if the recursion is stable.
    """
    values: list[Array] = []
    for t in timeline.once:
        values.append(sources[t] + linear(t, values[-1]) if t else sources[t])
    return values + [fixed_point(partial(linear, t), sources[t]) for t in timeline.cycle]


def _repeating_branches(chain: MarkovChain, delay: int) -> Branches:
    """Return the branches of a typical step of an infinite horizon, transient ones included."""
    occurs = occurring_modes(chain)
    backward = reversed_transition(chain)  # Pr(θ_{t-1} = j | θ_t = i)
    if delay:
        reports, modes = np.nonzero(occurs[:, None] * chain.transition)
        chances = chain.long_run[reports] * chain.transition[reports, modes]
        # The branch (i, j) is entered from each branch (k, i).
        mixing = (reports[:, None] == modes) * backward[modes, reports]
        arrivals = np.diag(chain.long_run)
        sources, targets = reports, modes  # a group of paths is those with one unreported mode
    else:
        reports = modes = np.flatnonzero(occurs)
        chances = chain.long_run[modes]
        mixing = backward[np.ix_(modes, modes)]
        arrivals = chain.long_run[None]
        sources = targets = np.zeros_like(modes)
    return Branches(
        time=0,
        sources=sources,
        modes=modes,
        cells=np.zeros_like(modes),
        reports=reports,
        chances=chances,
        arrivals=arrivals,
        mixing=sparse.csr_array(mixing),
        table=np.where(occurs, 0, NO_CELL)[None],
        targets=targets,
    )
