"""Our blocks among a user's own Vars, Params and Blocks."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from tests.random_problems import solve

CHAIN = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], [0.5, 0.5], labels=["calm", "rough"])


def tank(x0=1.0, drift=0.0, chain=CHAIN):
    A = {"calm": 0.9, "rough": 1.1} if chain else 1.1
    return mj.System(A=A, B=1, Bd=0.3, Bs=0.2, x0=[x0], drift=[drift], chain=chain, horizon=3)


def add_design(block, plant, target=0.0, bound=None, library=mj):
    block.policy = library.AffinePolicy(system=plant, uncertainty=mj.Ball(plant.d, 1), memory=1)
    form = mj.sum_squares(plant.x[1:] - target) + mj.sum_squares(plant.u)
    block.spec = library.RobustAverageQuadratic(policy=block.policy, form=form, bound=bound)


def design(plant, m=None, **options):
    m = pyo.ConcreteModel() if m is None else m
    add_design(m, plant, **options)
    m.cost = pyo.Objective(expr=m.spec.bound)
    return m


def optimum(x0=1.0, drift=0.0, target=0.0, chain=CHAIN):
    return solve(design(tank(x0, drift, chain), target=target))


def first_stage():
    """A model that chooses its starting stock, away from 3, together with the policy."""
    m = pyo.ConcreteModel()
    m.stock = pyo.Var()
    m.price = pyo.Param(initialize=1.0, mutable=True)
    design(tank(x0=m.stock), m)
    m.effort = mj.RobustAverageQuadratic(
        [0, 1], policy=m.policy, form=lambda m, t: mj.sum_squares(m.policy.system.u[t]), bound=50
    )
    m.cost.set_value(m.spec.bound + m.price * (m.stock - 3) ** 2)
    return m


@pytest.mark.parametrize("chain", [CHAIN, None])
def test_params_take_effect_with_no_rebuild(chain):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(["x0", "drift", "target"], initialize=0.0, mutable=True)
    design(tank(m.p["x0"], 2 * m.p["drift"], chain), m, target=m.p["target"] + 1)
    for x0, drift, target in (1, 0, 0), (-2, 0.5, 3), (3000, 0, 0):
        m.p.store_values({"x0": x0, "drift": drift, "target": target})
        assert solve(m) == pytest.approx(optimum(x0, 2 * drift, target + 1, chain), rel=1e-5)
        assert mj.verify(m).ok


def test_a_var_in_x0_is_chosen_with_the_policy():
    m = first_stage()
    best, stock = solve(m), m.stock.value
    totals = [optimum(x0=s) + (s - 3) ** 2 for s in (stock - 0.1, stock, stock + 0.1)]
    assert totals[1] == pytest.approx(best, rel=1e-6)
    assert totals[1] < min(totals[0], totals[2])
    assert m.policy.controller().system.x0 == [stock]
    m.stock.fix(2)
    assert solve(m) == pytest.approx(optimum(x0=2) + 1, rel=1e-6)


def test_a_set_point_and_a_budget_are_chosen_with_the_policy():
    m = pyo.ConcreteModel()
    m.setpoint, m.budget = pyo.Var(), pyo.Var(bounds=(0, 2))
    add_design(m, tank(), target=m.setpoint, bound=2 * m.budget + 1)
    m.cost = pyo.Objective(expr=m.setpoint, sense=pyo.maximize)
    assert optimum(target=solve(m)) == pytest.approx(5, rel=1e-5)


def test_a_bound_can_be_set_after_the_build():
    m = design(tank(), bound=100)
    m.spec.bound.set_value(0.98 * optimum())
    assert pyo.SolverFactory("mjls").solve(m).solver.termination_condition == "infeasible"


def test_several_systems_in_nested_and_indexed_blocks():
    m = pyo.ConcreteModel()
    m.site = pyo.Block()
    m.site.unit = pyo.Block([1, 2], rule=lambda block, i: add_design(block, tank(x0=i)))
    m.cost = pyo.Objective(expr=sum(m.site.unit[i].spec.bound for i in (1, 2)))
    assert solve(m) == pytest.approx(optimum(x0=1) + optimum(x0=2), rel=1e-6)
    assert [verdict.component.name for verdict in mj.verify(m)] == [
        "site.unit[1].spec",
        "site.unit[2].spec",
    ]


def test_indexed_components_take_values_mappings_and_rules():
    plants = {"a": tank(x0=1), "b": tank(x0=2)}
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(
        list(plants), system=plants, uncertainty=lambda m, i: mj.Ball(plants[i].d, 1), memory=1
    )
    m.spec = mj.RobustAverageQuadratic(
        ["a", "b", "c"],
        policy=lambda m, i: m.policy[i] if i in plants else pyo.Constraint.Skip,
        form=lambda m, i: mj.sum_squares(plants[i].w) if i in plants else pyo.Constraint.Skip,
    )
    m.cost = pyo.Objective(expr=sum(spec.bound for spec in m.spec.values()))
    assert list(m.spec) == ["a", "b"]
    assert solve(m) == pytest.approx(optimum(x0=1) + optimum(x0=2), rel=1e-6)
    assert isinstance(m.spec, mj.RobustAverageQuadratic)
    assert m.spec.ctype is pyo.Block


def test_a_list_gives_one_value_to_each_member():
    plant = tank()
    m = design(plant)
    forms = [mj.sum_squares(plant.x[t]) for t in (1, 2, 3)]
    m.near = mj.RobustMeanQuadratic([1, 2, 3], policy=m.policy, form=forms, bound=[5, 10, 20])
    assert [m.near[t].bound() for t in (1, 2, 3)] == [5, 10, 20]
    with pytest.raises(ValueError, match=r"short\[1\]: bound must list .* 3 members"):
        m.short = mj.RobustMeanQuadratic([1, 2, 3], policy=m.policy, form=forms, bound=[5, 10])


def test_abstract_model_without_rules():
    m = pyo.AbstractModel()
    m.target, m.stock = pyo.Param(), pyo.Var(bounds=(2, 2))
    add_design(m, tank(x0=m.stock), target=m.target)
    m.cost = pyo.Objective(rule=lambda m: m.spec.bound)
    for target in 0.0, 1.5:
        instance = m.create_instance({None: {"target": {None: target}}})
        assert solve(instance) == pytest.approx(optimum(x0=2, target=target), rel=1e-6)
        assert mj.verify(instance).ok


def test_abstract_model():
    m = pyo.AbstractModel()
    m.start, m.T = pyo.Param(), pyo.Set()
    m.policy = mj.AffinePolicy(system=lambda m: mj.System(A=1, B=1, x0=[m.start], horizon=len(m.T)))
    m.miss = mj.RobustAverageQuadratic(
        m.T,
        policy=m.policy,
        form=lambda m, t: mj.sum_squares([m.policy.system.x[t + 1], m.policy.system.u[t]]),
    )
    m.cost = pyo.Objective(rule=lambda m: sum(m.miss[t].bound for t in m.T))
    for start, steps, riccati in (2.0, [0], 1 / 2), (3.0, [0, 1], 3 / 5):
        instance = m.create_instance({None: {"start": {None: start}, "T": {None: steps}}})
        assert solve(instance) == pytest.approx(riccati * start**2, rel=1e-6)


def test_activate_deactivate_and_delete():
    plant = tank()
    m = design(plant)
    m.gentle = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u), bound=0.01)
    tight = solve(m)
    m.gentle.deactivate()
    assert solve(m) == pytest.approx(optimum(), rel=1e-6)
    assert len(mj.verify(m)) == 1
    m.gentle.activate()
    assert not mj.verify(m).ok
    assert solve(m) == pytest.approx(tight, rel=1e-6)
    del m.gentle
    assert solve(m) == pytest.approx(optimum(), rel=1e-6) != tight


@pytest.mark.parametrize("chain", [CHAIN, None])
def test_the_vars_of_a_deactivated_policy_still_count(chain):
    m = design(tank(chain=chain))
    m.policy.H.setlb(0)
    expected = solve(m)
    m.policy.deactivate()
    assert solve(m) == pytest.approx(expected, rel=1e-6)
    assert expected > 1.01 * optimum(chain=chain)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_solves_independently(copy):
    m = first_stage()
    twin = copy(m)
    twin.stock.fix(2)
    assert solve(twin) == pytest.approx(optimum(x0=2) + 1, rel=1e-6)
    assert mj.verify(twin).ok
    assert m.stock.value is None
    assert m.policy.h[0, 0, 0].value is None
    # Signals of the original system serve for the copy.
    twin.extra = mj.RobustMeanBound(policy=twin.policy, signal=m.policy.system.x[3], lower=1)
    assert solve(twin) > optimum(x0=2) + 1.1 > solve(m)


def test_a_pickle_solves_in_a_new_process():
    m = first_stage()
    script = (
        "import pickle, sys, pyomo.environ as pyo; m = pickle.load(sys.stdin.buffer);"
        "pyo.SolverFactory('mjls').solve(m); print(m.policy.controller().system.x0[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(m))
    solve(m)
    assert float(printed) == pytest.approx(m.stock.value)


def test_printing_is_short():
    m = first_stage()
    for _ in range(2):
        for show in m.pprint, m.display, m.effort.pprint, m.effort[0].pprint, m.spec.display:
            show(ostream=(text := io.StringIO()))
            assert "Exact" in text.getvalue()
            assert text.getvalue().count("\n") < 60
        solve(m)
    assert f"{m.spec.bound.value:.4f}"[:-1] in text.getvalue()


def test_a_refused_component_leaves_the_model_as_it_was():
    m = design(tank())
    with pytest.raises(ValueError, match=r"other: form uses a signal of another system"):
        m.other = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(tank().w))
    assert m.component("other") is None
    assert solve(m) == pytest.approx(optimum())


def test_non_linear_expressions_are_refused():
    m = pyo.ConcreteModel()
    m.a = pyo.Var()
    with pytest.raises(ValueError, match="policy: x0 must be linear"):
        add_design(m, tank(x0=m.a**2))
    with pytest.raises(ValueError, match="spec: bound must be linear"):
        add_design(m, tank(), bound=m.a**2)


def test_kernel_models_compose_too():
    m = pmo.block()
    m.stock, m.target = pmo.variable(), pmo.parameter(0.0)
    add_design(m, tank(x0=m.stock), target=m.target, library=mjk)
    m.cost = pmo.objective(m.spec.bound)
    twin = m.clone()
    twin.stock.fix(2)
    twin.target.value = 1.0
    assert solve(twin) == pytest.approx(optimum(x0=2, target=1), rel=1e-6)
    assert solve(pickle.loads(pickle.dumps(m))) == pytest.approx(optimum(x0=0), rel=1e-6)
    assert mj.verify(twin).ok


def test_mixing_flavours_raises():
    plant, environ, kernel = tank(), design(tank()), pmo.block()
    add_design(kernel, plant, library=mjk)
    environ.v, form = pyo.Var(), mj.sum_squares(plant.w)
    for model, make in [
        (environ, lambda: mjk.MatrixInequality(matrix=np.eye(2))),
        (kernel, lambda: mj.MatrixInequality(matrix=np.eye(2))),
        (environ, lambda: mj.RobustAverageQuadratic(policy=kernel.policy, form=form)),
        (kernel, lambda: mjk.RobustAverageQuadratic(policy=environ.policy, form=form)),
        (kernel, lambda: mjk.RobustMeanQuadratic(policy=kernel.policy, form=form, bound=environ.v)),
    ]:
        with pytest.raises(TypeError, match="cannot be mixed"):
            model.mixed = make()
        assert not hasattr(model, "mixed")
