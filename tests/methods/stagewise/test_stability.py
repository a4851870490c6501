"""No analysis for ever gives a figure for a loop that is not proven stable."""

import math

import numpy as np
import pytest

import pyomo_mjls as mj

ANALYSES = {
    "square": lambda c, x, quick: mj.worst_average(c, mj.sum_squares(x), quick=quick),
    "linear": lambda c, x, quick: mj.worst_average(c, x.sum(), quick=quick),
    "mean": lambda c, x, quick: mj.worst_mean_entries(c, x, quick=quick),
    "covariance": lambda c, x, quick: mj.worst_covariance(c, x, 1.0, quick=quick),
}


def idle_controller(a, P, initial=0, radius=0.0, baseline=None):
    """Return the loop x' = a_θ x + u + 1 + e, in which only the baseline acts."""
    chain = mj.MarkovChain(P, initial, radius=radius)
    A = np.reshape(a, (-1, 1, 1))
    plant = mj.System(A=A, B=1, Bs=1, drift=1, chain=chain, horizon=math.inf)
    modes = np.flatnonzero(chain.reachable(len(a)).any(axis=0)).tolist()
    gains = {(0, (mode,)): np.zeros((1, 2)) for mode in modes}
    return mj.Controller(plant, gains, output_memory=1, baseline=baseline)


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)
@pytest.mark.parametrize(
    "loop",
    [
        {"a": [1.5], "P": [[1]]},
        {"a": [-1], "P": [[1]]},
        {"a": [0, 2], "P": [[0.75, 0.25]] * 2},
        {"a": [0, 2], "P": [[0.7, 0.3]] * 2},
        {"a": [0.5, 2], "P": [[0, 1], [1, 0]]},
        {"a": [2, 0.5], "P": [[0.5, 0.5], [0, 1]]},
        {"a": [0, 0, 2], "P": [[0.5, 0.5, 5e-324], [0, 1, 0], [0, 0, 1]]},
        {"a": [2], "P": [[1]], "baseline": mj.Baseline(feedback=-2)},
    ],
    ids=["grows", "marginal", "critical", "lossy", "cycle", "transient", "rare trap", "observer"],
)
def test_an_unstable_loop_is_refused(loop, analysis, quick):
    controller = idle_controller(**loop)
    with pytest.raises(ValueError, match="must make the loop mean-square stable"):
        analysis(controller, controller.system.x[0], quick)


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("name", ["square", "linear", "covariance"])
@pytest.mark.parametrize("P", [[[0.8, 0.2]] * 2, [[1, 0], [0.8, 0.2]]])
def test_a_loop_that_only_another_chain_makes_unstable_is_refused(P, name, quick):
    controller = idle_controller([0, 2], P, initial=1, radius=0.1)
    with pytest.raises(ValueError, match="for every chain within the radius"):
        ANALYSES[name](controller, controller.system.x[0], quick)


def test_a_loop_near_the_edge_has_its_value_and_an_impossible_mode_does_not_count():
    """With a = 2 a share q of the time, E x = 1 / (1 - 2q) and E x² = (2 + 4q E x) / (1 - 4q)."""
    q = 0.249
    controller = idle_controller([0, 2, 9], [[1 - q, q, 0], [1 - q, q, 0], [0, 0, 1]])
    worst = ANALYSES["square"](controller, controller.system.x[0], False)
    assert worst.certified == pytest.approx((2 + 4 * q / (1 - 2 * q)) / (1 - 4 * q))
