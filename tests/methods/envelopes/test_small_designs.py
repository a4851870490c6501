"""Small designs with piecewise-linear costs that are hard on a solver."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.enumeration import mode_paths

CHAIN = mj.MarkovChain([[0.6, 0.4], [0.3, 0.7]], [0.5, 0.5])


@pytest.mark.parametrize("solver", ["mjls", "mjls.scs"])
@pytest.mark.parametrize("on_inputs", [False, True])
def test_the_mean_of_a_noisy_positive_part_is_not_negative(on_inputs, solver):
    plant = mj.System(A=[0.4, 0.7], B=1, Bs=0.3, x0=1, chain=CHAIN, horizon=3)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    excess = mj.sum_max(plant.u if on_inputs else plant.x[1:], 0)
    m.excess = mj.RobustAverageQuadratic(policy=m.policy, form=excess, bound=-0.1)
    assert pyo.SolverFactory(solver).solve(m).solver.outcome == "infeasible"


def tail_design(leak, output_memory):
    """Return a solved design whose v_t holds leak^k of the disturbance k + 1 steps ago.

    The three entries of v_t reveal all three past disturbances, for any leak but zero.
    """
    A = np.array([[0.5, -0.6, 0.1], [-0.4, 0.8, 0.3], [0.2, -0.3, 1.1]])
    Bd = [[0.5], [-1.0], [1.5]]
    plant = mj.System(A=A, B=[[0.3], [1.0], [-0.5]], Bd=Bd, chain=CHAIN, horizon=4)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        system=plant,
        uncertainty=mj.Box(plant.d, 0.1),
        baseline=mj.Baseline(observer=(1 - leak) * A),
        output_memory=output_memory,
    )
    m.tail = mj.RobustCVaR(policy=m.policy, form=mj.sum_abs(plant.x[1:]), risk=0.4)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u))
    m.cost = pyo.Objective(expr=m.tail.bound + m.effort.bound)
    assert pyo.SolverFactory("mjls").solve(m).solver.outcome == "optimal"
    return m, plant


def test_nearly_collinear_outputs_are_worth_as_much_as_independent_ones():
    m, plant = tail_design(leak=3e-3, output_memory=1)
    assert m.cost() == pytest.approx(tail_design(leak=0.0, output_memory=3)[0].cost(), rel=2e-5)
    assert m.cost() < 0.999 * tail_design(leak=0.0, output_memory=1)[0].cost()

    # The effort is convex in d, so a corner of the box is worst.
    controller = m.policy.controller()
    for d in itertools.product([-0.1, 0.1], repeat=3):
        effort = 0.0
        for modes, probability in mode_paths(CHAIN, 4):
            run, x = controller.start(), np.zeros(3)
            for mode, push in zip(modes, [*d, 0.0], strict=True):
                u = run.step(x, mode)
                x = plant.A[0, 0] @ x + plant.B[0, 0] @ u + plant.Bd[0, 0, :, 0] * push
                effort += probability * u @ u
        assert effort <= m.effort.bound() * (1 + 1e-4)
