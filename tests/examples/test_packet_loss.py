import numpy as np
import pytest

from tests import enumeration


def least_cost_of_any_policy(plant, force_weight):
    """Run the coupled Riccati recursion, which is optimal when the state is seen."""
    P, identity = plant.chain.transition, np.eye(plant.n_x)
    X, noise_cost = [identity] * len(P), np.zeros(len(P))
    for t in reversed(range(plant.horizon)):
        ahead, X, noise_cost = np.tensordot(P, X, axes=1), [], P @ noise_cost
        for i, (A, B, Bs, S) in enumerate(
            zip(plant.A[t], plant.B[t], plant.Bs[t], ahead, strict=True)
        ):
            gain = np.linalg.solve(force_weight + B.T @ S @ B, B.T @ S @ A)
            X.append(identity + A.T @ S @ (A - B @ gain))
            noise_cost[i] += np.trace(Bs.T @ S @ Bs)
    return plant.chain.initial @ (np.array(X) @ plant.x0 @ plant.x0 + noise_cost)


def test_full_memory_and_the_baseline_both_reach_the_riccati_cost(example):
    least = least_cost_of_any_policy(example.plant, example.FORCE_WEIGHT)
    assert example.by_memory[-1].cost() == pytest.approx(least, rel=1e-5)
    assert example.with_baseline.cost() == pytest.approx(least, rel=1e-5)


def test_each_packet_of_memory_helps(example):
    assert (np.diff([m.cost() for m in example.by_memory]) < 0).all()


@pytest.mark.parametrize("memory", [0, 2])
def test_a_short_memory_costs_what_its_paths_add_up_to(example, memory):
    m, plant = example.by_memory[memory], example.plant
    paths = enumeration.enumerate_paths(plant, m.policy.controller().gains, memory)
    states, forces = (enumeration.average(paths, signal)[0, 0] for signal in (plant.x, plant.u))
    assert m.cost() == pytest.approx(states + example.FORCE_WEIGHT * forces, rel=1e-5)


def test_it_draws_a_picture(example):
    assert example.pictures == ["packet_loss.png"]
