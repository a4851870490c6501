import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from benchmarks.problems import random_system, regulator
from pyomo_mjls.closed_loop.coordinates import TreeCoordinates
from tests.random_problems import random_problem, solve

CHAIN = mj.MarkovChain([[0.5, 0.5], [0.0, 1.0]], [0.5, 0.5], labels=["good", "broken"])


def policy_model(plant, **options):
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant, **options)
    return m


def with_cost(m):
    m.spec = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(m.policy.system.w))
    m.cost = pyo.Objective(expr=m.spec.bound)
    return m


def noisy(horizon=3, **changes):
    data = {"A": [[1, 0.5], [0, 1]], "B": [np.eye(2), np.diag([1, 0.2])], "Bs": np.eye(2)}
    data |= {"x0": [1, -1], "x0_cov": np.eye(2), "chain": CHAIN, "horizon": horizon}
    return mj.System(**data | changes)


@pytest.mark.parametrize(
    ("modes", "N", "T"), [(1, 4, 0), (2, 4, 0), (2, 5, 2), (3, 3, 2), (2, 3, 9)]
)
def test_the_number_of_parameters_is_the_papers(modes, N, T):
    policy = policy_model(random_system(0, N, modes, disturbed=False), memory=T).policy
    dim = sum(modes ** (min(t, T) + 1) * 2 * ((t + 1) * 2 + 1) for t in range(N))
    assert len(policy.h) + len(policy.H) == policy.n_parameters == dim


@pytest.mark.parametrize("seed", range(4))
def test_more_memory_is_never_worse(seed):
    problem = random_problem(seed, modes=2, horizon=3)
    optima = [
        solve(with_cost(policy_model(problem.system, uncertainty=problem.sets, memory=memory)))
        for memory in range(4)
    ]
    assert all(more <= less * (1 + 1e-6) for less, more in itertools.pairwise(optima))


def test_only_windows_that_can_occur_have_gains():
    policy = policy_model(noisy(), memory=1).policy
    assert policy.windows(2) == [("good", "good"), ("good", "broken"), ("broken", "broken")]
    with pytest.raises(ValueError, match=r"window must be .* at time 2"):
        policy.offset(2, ("broken", "good"))


def test_gains_are_reached_by_time_window_and_label():
    m = with_cost(policy_model(noisy(), memory=1))
    assert m.policy.offset(0, "broken")[1] is m.policy.h[0, 1, 1]
    assert m.policy.gain(2, 1, ("good", "broken"))[1, 0] is m.policy.H[2, 1, 0, 1, 1, 0]
    m.policy.offset(0, "good")[0].fix(0.25)
    m.policy.gain(1, 1, ["good", "good"])[0, 0].setlb(0.5)
    m.tied = pyo.Constraint(expr=m.policy.offset(1, [0, 1]).sum() == 3)
    solve(m)
    controller = m.policy.controller()
    assert controller.h(0, "good")[0] == 0.25
    assert controller.H(1, 1, ["good", "good"])[0, 0] == pytest.approx(0.5, abs=1e-6)
    assert controller.h(1, ["good", "broken"]).sum() == pytest.approx(3)
    assert mj.verify(m).ok


@pytest.mark.parametrize("plant", [noisy(), noisy(B=np.eye(2), chain=None)], ids=["modes", "one"])
@pytest.mark.parametrize(
    ("options", "left_out"),
    [
        ({"open_loop": True}, lambda t, i, j, k: True),
        ({"output_memory": 0}, lambda t, i, j, k: True),
        ({"output_memory": 1}, lambda t, i, j, k: i < t),
        ({"output_memory": 2}, lambda t, i, j, k: i < t - 1),
        ({"mask": np.eye(2)}, lambda t, i, j, k: j != k),
        ({"mask": np.tri(3, k=-1)[..., None, None] * np.ones((2, 2))}, lambda t, i, j, k: i == t),
    ],
)
def test_a_structure_leaves_out_what_fixing_would_zero(plant, options, left_out):
    structured, fixed = with_cost(policy_model(plant, **options)), with_cost(policy_model(plant))
    for (t, i, *_, j, k), variable in fixed.policy.H.items():
        if left_out(t, i, j, k):
            variable.fix(0)
    assert set(structured.policy.H) == {key for key, v in fixed.policy.H.items() if not v.fixed}
    assert solve(structured) == pytest.approx(solve(fixed), rel=1e-6)
    assert mj.verify(structured).ok
    assert mj.verify(fixed).ok


def test_a_labelled_mask_is_matched_by_label():
    plant = noisy(input_names=["a", "b"], output_names=["p", "q"])
    mask = pd.DataFrame([[True, False], [False, False]], index=["b", "a"], columns=["p", "q"])
    assert {key[-2:] for key in policy_model(plant, mask=mask).policy.H} == {(1, 0)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": -1}, "policy: memory"),
        ({"memory": 1.5}, "policy: memory"),
        ({"mask": np.ones((3, 2))}, r"policy: mask.*\(2, 2\).*\(3, 2\)"),
        ({"mask": 0.5 * np.eye(2)}, "policy: mask.*0.5"),
        ({"baseline": np.eye(2)}, "policy: baseline.*Baseline"),
        ({"open_loop": "no"}, "policy: open_loop"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        policy_model(noisy(), **options)


def test_an_unsolved_model_has_no_controller():
    m = with_cost(policy_model(noisy(x0_cov=0)))
    m.policy.h[0, 0, 0].fix(1)
    with pytest.raises(ValueError, match=r"policy: .*not been solved"):
        m.policy.controller()


def test_gains_that_nothing_reads_are_zero():
    m = policy_model(noisy())
    m.spec = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(m.policy.system.x[1]))
    m.cost = pyo.Objective(expr=m.spec.bound)
    solve(m)
    assert not m.policy.controller().gains[2, (0,)].any()


def test_a_huge_policy_is_refused_before_it_is_built():
    with pytest.raises(mj.ModelTooLargeError, match=r"policy: .*memory \(now 20"):
        policy_model(random_system(0, 30, modes=6, disturbed=False), memory=20)


def test_a_huge_specification_is_refused_and_the_limit_can_be_moved():
    with pytest.raises(
        mj.ModelTooLargeError, match=r"effort: .*horizon \(now 110\).*disturbance_delay"
    ):
        regulator(random_system(0, 110))
    with pytest.raises(mj.ModelTooLargeError, match="max_size"):
        policy_model(noisy(), max_size=50)


def test_an_exact_sweep_over_many_modes_is_refused_for_its_coefficients():
    plant = random_system(0, 12, modes=32, states=6)  # under five million variables
    with pytest.raises(mj.ModelTooLargeError, match=r"effort: .*disturbance_delay"):
        regulator(plant, memory=0)


def test_a_long_policy_never_builds_the_exact_loop(monkeypatch, tmp_path):
    monkeypatch.setattr(TreeCoordinates, "__init__", None)
    policy = policy_model(noisy(horizon=60), output_memory=2, disturbance_delay=2).policy
    policy.gain(59, 58, "good")[0, 0].value = 1
    policy.controller().save(tmp_path / "controller.json")
    controller = mj.Controller.load(tmp_path / "controller.json")
    assert controller.band(59, (0,)).tolist() == [[0, 1, 0, 0, 0], [0] * 5]
    assert mj.simulate(controller, runs=2).inputs.shape == (2, 60, 2)
    assert (policy.output_memory, policy.disturbance_delay, policy.purify) == (2, 2, "known")
