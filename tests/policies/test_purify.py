import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import pyomo_mjls as mj
from tests.control.test_controller import drive
from tests.enumeration import mode_paths
from tests.random_problems import quickly, random_problem, seeds, solve
from tests.reference_cases import build, load

CHAIN = mj.MarkovChain([[0.7, 0.3], [0.4, 0.6]], [0.5, 0.5])


def regulator(plant, m=None, **options):
    m = pyo.ConcreteModel() if m is None else m
    m.policy = mj.AffinePolicy(system=plant, **options)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    m.cost = pyo.Objective(expr=m.loss.bound)
    return m


@pytest.mark.parametrize(("memory", "optimum"), [(0, 0.5892555), (1, 0.3479602), (2, 0.3479602)])
def test_the_portfolio_under_the_papers_policy(memory, optimum):
    library = SimpleNamespace(
        **vars(mj) | {"AffinePolicy": partial(mj.AffinePolicy, purify="inputs")}
    )
    m = build(load("portfolio") | {"memory": memory}, library=library)
    assert solve(m) == pytest.approx(optimum, rel=1e-5)
    assert mj.verify(m).ok


@pytest.mark.parametrize("modes", [1, 2])
def test_with_full_memory_both_ways_to_purify_are_one_class(modes):
    problem = random_problem(3, modes=modes, sets="box", horizon=3)
    options = {"uncertainty": problem.sets, "memory": 2, "baseline": problem.baseline}
    models = [regulator(problem.system, purify=way, **options) for way in ("known", "inputs")]
    assert solve(models[1]) == pytest.approx(solve(models[0]), rel=1e-5)
    assert mj.verify(models[1]).ok


def test_numbers_show_in_the_purified_outputs_and_expressions_do_not(tmp_path):
    m = pyo.ConcreteModel()
    m.level = pyo.Param(initialize=5.0, mutable=True)
    plant = mj.System(A=np.eye(2), B=np.eye(2), x0=[m.level, 3], drift=[1, m.level], horizon=2)
    m.policy = mj.AffinePolicy(system=plant, purify="inputs")
    for (_, i, _, j, k), variable in m.policy.H.items():
        variable.value = float(j == k and i == 1)
    m.policy.controller().save(tmp_path / "controller.json")
    for controller in (m.policy.controller(), mj.Controller.load(tmp_path / "controller.json")):
        assert_allclose(mj.simulate(controller, runs=1).inputs[0, 1], [1, 3])


@quickly(6)
@given(seeds)
def test_another_set_keeps_the_inputs_and_moves_the_expectations(seed):
    problem = random_problem(seed, sets="box", horizon=3)
    plant, rng = problem.system, problem.rng
    controller = problem.randomise(problem.model(purify=["known", "inputs"][seed % 2]).policy)
    zeta = rng.standard_normal(plant.n_zeta)
    moved = controller.over(mj.Box(plant.zeta - zeta, 0))
    expected = 0
    for path, chance in mode_paths(plant.chain, 3):
        x, u, _ = drive(controller, path, zeta)
        assert_allclose(list(drive(moved, path, zeta))[1], u)
        expected += chance * np.append(x[plant.n_x :], u)
    worst = [case.certified for case in mj.worst_mean_entries(moved, plant.w)]
    assert_allclose(worst, expected, atol=1e-9)
    assert_allclose(moved.moments().input_means.ravel(), expected[3 * plant.n_x :], atol=1e-9)


def test_outputs_that_are_silent_in_one_set_speak_in_another():
    plant = mj.System(A=np.eye(2), B=[[1], [0]], Bd=[[1], [1]], C=[[1, -1], [1, 0]], horizon=2)
    controller = mj.Controller(
        plant,
        {(0, (0,)): np.ones((1, 3)), (1, (0,)): np.ones((1, 5))},
        uncertainty=mj.Box(plant.d, 0),
    )
    assert controller.zero_outputs.all()
    for other in (mj.Box(plant.d, 1), mj.Box(plant.d - 1, 0)):
        assert controller.over(other).zero_outputs.tolist() == [[True, True], [True, False]]
        assert mj.worst_mean(controller.over(other), plant.u[1]).certified == pytest.approx(2)


@pytest.mark.parametrize(("chain", "feedback"), [(None, 0.5), (CHAIN, 0), (CHAIN, 0.5)])
def test_a_distant_origin_changes_nothing(chain, feedback):
    def optimum(origin):
        inflow = 6 if chain is None else {0: 9, 1: 3}
        lake = mj.System(A=1, B=-1, Bs=0.5, Bd=1, drift=inflow, x0=origin, chain=chain, horizon=4)
        m = pyo.ConcreteModel()
        m.policy = mj.AffinePolicy(
            system=lake,
            uncertainty=mj.Box(lake.d, 1),
            purify="inputs",
            baseline=mj.Baseline(feedback),
        )
        form = mj.sum_squares(lake.x[1:] - origin) + mj.sum_squares(lake.u - 6)
        m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
        m.cost = pyo.Objective(expr=m.loss.bound)
        solve(m)
        return mj.worst_average(m.policy.controller(), form).certified

    assert optimum(1e6) == pytest.approx(optimum(0), rel=1e-5)


@pytest.mark.parametrize("options", [{"memory": 1}, {"mode_delay": 1}], ids=str)
def test_innovations_with_several_modes_lose_nothing(options):
    rng = np.random.default_rng(0)
    B, drift = rng.normal(size=(2, 2, 1)), rng.normal(size=(1, 2, 2))
    plant = mj.System(
        A=[[1, 0.5], [0, 1]], B=B, Bs=np.eye(2), drift=drift, x0=[1, 2], chain=CHAIN, horizon=3
    )
    F = -rng.random((1, 1 if "mode_delay" in options else 2, 1, 2))
    options = options | {"purify": "inputs", "baseline": mj.Baseline(F, 0.3 * np.eye(2))}
    # Inputs that read neither output at time 0 lose nothing, as x_0 is known.
    mask = np.ones((3, 3, 1, 2))
    mask[0] = 0
    changed, plain = regulator(plant, **options), regulator(plant, mask=mask, **options)
    assert hasattr(changed.policy, "substitution") and not hasattr(plain.policy, "substitution")
    optimum = solve(changed)
    assert optimum == pytest.approx(solve(plain), rel=1e-6)
    worst = mj.worst_average(changed.policy.controller(), mj.sum_squares(plant.w))
    assert worst.certified == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("purify", ["known", "inputs"])
def test_a_specification_over_another_set_survives_a_clone(purify):
    plant = mj.System(A=1, B=1, Bd=1, drift={0: 1, 1: -1}, x0=1e4, chain=CHAIN, horizon=3)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        system=plant, uncertainty=mj.Box(plant.d, 0), purify=purify, mode_delay=1
    )
    form, harsh = (
        mj.sum_squares(plant.x[1:] - 1e4) + mj.sum_squares(plant.u),
        mj.Ball(plant.d - 2, 1),
    )
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form, uncertainty=harsh)
    m.cost = pyo.Objective(expr=m.loss.bound)
    m = pickle.loads(pickle.dumps(m.clone()))
    optimum, controller = solve(m), m.policy.controller()
    worst = mj.worst_average(controller.over(harsh), form)
    paths, chances = zip(*mode_paths(CHAIN, 3), strict=True)
    costs = mj.simulate(controller, zeta=worst, modes=paths).evaluate(form)
    assert costs @ chances == pytest.approx(optimum, rel=1e-5)
