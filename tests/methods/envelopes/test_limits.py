import copy
import pickle

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
from benchmarks.limits import reservoir, supplier
from pyomo_mjls.methods.envelopes.check import entries

SKY = mj.MarkovChain([[0.7, 0.3], [0.4, 0.6]], [0.5, 0.5], labels=["wet", "dry"])


def optimum(m, solver="mjls"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return pyo.value(m.cost)


def tank(horizon=4, chain=SKY, unit=1.0, **options):
    """The smallest tank, half full at first, that a pump of limited power keeps from spilling."""
    m = pyo.ConcreteModel()
    m.size, m.rain = pyo.Var(bounds=(0, None)), pyo.Param(initialize=3 * unit, mutable=True)
    drift = {"wet": [m.rain], "dry": [-2 * unit]}
    plant = mj.System(
        A=1, B=unit, Bd=unit, drift=drift, x0=m.size / 2, chain=chain, horizon=horizon
    )
    m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 0.5), **options)
    m.pump = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-1, upper=1)
    m.level = mj.RobustBound(policy=m.policy, signal=plant.x[1:], lower=0, upper=m.size)
    m.cost = pyo.Objective(expr=m.size / unit)
    return m


@pytest.mark.parametrize(("build", "best"), [(reservoir, 24.31046), (supplier, 81.1746)])
def test_the_reference_cases_are_met_at_full_depth_and_nearly_at_depth_one(build, best):
    full, folded = build(6), build(6, depth=1)
    assert optimum(full) == pytest.approx(best, rel=1e-5)
    assert best < optimum(folded, "appsi_highs") < 1.015 * best
    assert full.inputs.exact
    assert not folded.inputs.exact
    assert mj.verify(folded).ok


def test_depth_one_stays_close_at_nine_steps():
    assert 33.57352 < optimum(reservoir(9, depth=1)) < 1.015 * 33.57352


@pytest.mark.parametrize(
    ("unit", "solver"), [(1e-4, "appsi_highs"), (1e4, "appsi_highs"), (1e4, "mjls")]
)
def test_variables_and_params_enter_in_any_units(unit, solver):
    # Four wet steps bring 4 (3 + 0.5 - 1), which is half the tank.
    m = tank(unit=unit, depth=1)
    assert optimum(m, solver) == pytest.approx(20, rel=1e-6)
    m.rain = 4 * unit
    assert optimum(m, solver) == pytest.approx(28, rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"disturbance_delay": 0},
        {"chain": mj.MarkovChain(SKY.transition, SKY.initial, SKY.labels, 0.2)},
    ],
)
def test_a_limit_ignores_probabilities_and_who_knows_them(options):
    assert optimum(tank(depth=1, **options)) == pytest.approx(20, rel=1e-6)


def test_paths_that_cannot_occur_do_not_count():
    never_twice_wet = mj.MarkovChain([[0, 1], [0.5, 0.5]], [0.5, 0.5], labels=SKY.labels)
    assert optimum(tank(chain=never_twice_wet, depth=1)) == pytest.approx(12, rel=1e-6)


def test_envelopes_are_shared_and_outlive_the_limit_that_asked_for_them():
    m = tank(depth=1)
    before = m.policy.design.policies.shared.count
    m.twin = mj.RobustBound(policy=m.policy, signal=m.policy.system.x[1:], lower=0, upper=m.size)
    assert m.policy.design.policies.shared.count == before
    m.del_component(m.level)
    for other in m.clone(), pickle.loads(pickle.dumps(m)), copy.deepcopy(m):
        other.last = mj.RobustBound(policy=other.policy, signal=other.policy.system.x[-1], lower=5)
        assert optimum(other) == pytest.approx(22, rel=1e-6)
    m.twin.deactivate()
    assert optimum(m) == pytest.approx(0, abs=1e-6)


def test_when_binds_an_entry_in_the_mode_of_its_last_step():
    m = pmo.block()
    plant = mj.System(A=0, B=1, chain=SKY.starting_from("wet"), horizon=3)
    m.policy = mj.kernel.AffinePolicy(system=plant)
    m.any = mj.kernel.RobustBound(policy=m.policy, signal=plant.u, upper=5)
    m.dry = mj.kernel.RobustBound(policy=m.policy, signal=plant.x[1:], upper=1, when="dry")
    m.never = mj.kernel.RobustBound(policy=m.policy, signal=plant.u[0], upper=-9, when=["dry"])
    m.mean = mj.kernel.RobustAverageQuadratic(policy=m.policy, form=-plant.u.sum())
    m.cost = pmo.objective(m.mean.bound)
    assert optimum(m) == pytest.approx(-(15 - 4 * (0.3 + 0.39)), rel=1e-6)
    assert mj.verify(m).ok


def test_a_rotating_plant_is_not_wrapped_in_ever_larger_boxes():
    turn = 0.95 * np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    drift, N = {"wet": [1, 0], "dry": [-1, 0]}, 16
    plant = mj.System(
        A=turn, B=[0, 0], Bd={"wet": [1, 0], "dry": [0, 0]}, drift=drift, chain=SKY, horizon=N
    )
    m = pyo.ConcreteModel()
    m.top = pyo.Var()
    m.policy = mj.AffinePolicy(
        system=plant, uncertainty=mj.Box(plant.d, 1), open_loop=True, depth=1
    )
    m.limit = mj.RobustBound(policy=m.policy, signal=plant.x[N][0], upper=m.top)
    m.cost = pyo.Objective(expr=m.top)
    echoes = np.array([np.linalg.matrix_power(turn, k)[0, 0] for k in range(N)])
    worst = np.maximum(echoes + abs(echoes), -echoes).sum()
    assert worst - 1e-6 <= optimum(m) <= 2 * worst


def test_noise_is_refused_only_where_it_reaches_the_signal():
    plant = mj.System(
        A=np.eye(2), B=[1, 0], Bs=[0, 1], chain=SKY, horizon=3, state_names=["a", "b"]
    )
    m = pyo.ConcreteModel()
    m.all, m.masked = mj.AffinePolicy(system=plant), mj.AffinePolicy(system=plant, mask=[[1, 0]])
    m.fine = mj.RobustBound(policy=m.masked, signal=plant.x[1:, "a"], upper=1)
    for policy, name in (m.all, "a"), (m.masked, "b"):
        with pytest.raises(ValueError, match=r"free of noise.*ChanceConstraint.*Box.*mask"):
            m.add_component(name, mj.RobustBound(policy=policy, signal=plant.x[1:, name], upper=1))


@pytest.mark.parametrize(("when", "message"), [("fog", "when.*fog"), ([], "at least one")])
def test_mistakes_are_explained(when, message):
    plant, m = mj.System(A=0.5, B=1, chain=SKY, horizon=3), pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    with pytest.raises(ValueError, match=message):
        m.limit = mj.RobustBound(policy=m.policy, signal=plant.u[0], upper=1, when=when)


def test_the_search_and_the_certificate_enclose_the_worst_of_all_paths(monkeypatch):
    m = supplier(8, depth=1)
    optimum(m)
    m.policy.offset(5, (0, 0))[1].value += 30
    controller, stock = m.policy.controller(), m.policy.system.x[1:, "stock"]
    listed = mj.worst_path_entries(controller, stock)
    monkeypatch.setattr(
        entries, "affordable", lambda _, sources, thorough: 32 if sources > 1 else 999
    )
    for k, found in enumerate(mj.worst_path_entries(controller, stock)):
        assert listed[k].gap < 1e-9
        assert 0.97 * listed[k].attained <= found.attained <= listed[k].attained + 1e-9
        assert listed[k].attained - 1e-6 <= found.certified < 1.1 * listed[k].attained
        run = mj.simulate(controller, zeta=found.zeta, modes=found.modes)
        assert run.evaluate(stock)[0, k] == pytest.approx(found.attained)
    assert not mj.verify(m)[m.stock].ok
