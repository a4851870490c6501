"""A state feedback's cones are built when a reader needs them, and no reader overlooks them."""

import io

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.gdp import Disjunct, Disjunction

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from tests.components.test_state_feedback import cart
from tests.methods.moments.problems import regulator, riccati_cost, solved


def linear_program(flavour=mj):
    """Return a model in means alone, whose optimum is -2. The names sort against their order."""
    plant = cart()
    m = pyo.ConcreteModel() if flavour is mj else pmo.block()
    m.policy = flavour.StateFeedbackPolicy(system=plant)
    m.cost = flavour.RobustAverageQuadratic(policy=m.policy, form=plant.u[0].sum())
    m.band = flavour.RobustMeanBound(policy=m.policy, signal=plant.u, lower=-2, upper=2)
    m.objective = (pyo.Objective if flavour is mj else pmo.objective)(expr=m.cost.bound)
    return m


def has_cones(m):
    return hasattr(m.policy, "unknown_moments")


def test_looking_at_a_model_builds_nothing():
    m = regulator(cart())
    m.pprint(ostream=io.StringIO())
    solved(m, "mjls.riccati")
    m.display(ostream=io.StringIO())
    assert list(m.component_data_objects(pyo.Objective, active=True)) == [m.objective]
    assert len(list(m.component_data_objects(pyo.Var))) == 3
    assert mj.verify(m).ok and m.cost.exact
    assert not has_cones(m) and not has_cones(m.clone())


def test_the_number_of_moments_is_known_beforehand():
    for keywords in {}, {"mode_delay": 1}:
        m = regulator(cart(B_noise=[[[0]], [[0.3]]]), **keywords)
        count = m.policy.n_parameters
        solved(m)
        assert count == m.policy.design.policies.unknowns.count == len(m.policy.unknown_moments)


@pytest.mark.parametrize("flavour", [mj, mjk])
@pytest.mark.parametrize("suffix", ["lp", "mps", "nl", "gms", "bar"])
def test_stock_writers_write_what_they_would_if_the_rows_had_been_there(suffix, flavour, tmp_path):
    waiting, built = linear_program(flavour), linear_program(flavour)
    mj.write_cbf(built, tmp_path / "model.cbf")
    written = []
    for m in waiting, built:
        m.write(str(path := tmp_path / f"model.{suffix}"))
        written.append(path.read_text())
    assert has_cones(waiting)
    assert written[0] == written[1]


def test_a_stock_solver_replaces_the_gains_of_the_sweeps_and_sees_later_specifications():
    m = linear_program()
    solved(m, "mjls.riccati")
    highs = pyo.SolverFactory("appsi_highs")
    for least in -1, 0:
        m.del_component("floor")
        m.floor = mj.RobustMeanBound(policy=m.policy, signal=m.policy.system.u[0], lower=least)
        pyo.assert_optimal_termination(highs.solve(m))
        assert m.objective() == pytest.approx(least)
        assert mj.verify(m).ok


def test_our_writers_build_them(tmp_path):
    mj.write_cbf(m := regulator(cart()), tmp_path / "model.cbf")
    assert has_cones(m)
    assert "PSDCON" in (tmp_path / "model.cbf").read_text()


def test_a_writer_that_lists_the_blocks_first_gets_an_error_with_a_remedy(tmp_path):
    path = str(tmp_path / "model.lp")
    with pytest.raises(mj.UnsupportedModelError, match="collect_ctypes"):
        linear_program().write(path, format="lp_v1")
    (m := linear_program()).collect_ctypes(active=True)
    m.write(path, format="lp_v1")
    assert has_cones(m)


def test_a_transformation_of_disjuncts_finds_them():
    m = linear_program()
    m.choice = Disjunct([0, 1])
    for number, least in enumerate([-1.5, -1]):
        signal = m.policy.system.u[0]
        m.choice[number].floor = mj.RobustMeanBound(policy=m.policy, signal=signal, lower=least)
    m.either = Disjunction(expr=list(m.choice.values()))
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=100)
    assert solved(m, "mjls") == pytest.approx(-1.5)


def test_ctrl_c_while_they_are_built_leaves_them_waiting(monkeypatch):
    m = regulator(plant := cart())

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("pyomo_mjls.components.expanded.flag_bad_scaling", interrupt)
        solved(m)
    assert not has_cones(m)
    assert solved(m) == pytest.approx(riccati_cost(plant), rel=1e-6)
