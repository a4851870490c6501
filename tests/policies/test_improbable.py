import pytest

import pyomo_mjls as mj
from tests.policies.test_purify import regulator
from tests.random_problems import solve


def rare_start(chance):
    chain = mj.MarkovChain([[0.8, 0.2], [0.3, 0.7]], [1 - chance, chance], labels=["up", "down"])
    return regulator(mj.System(A=[0.9, 1.2], B=1, x0=2, chain=chain, horizon=1))


def test_a_window_that_a_solver_cannot_see_is_refused(tmp_path):
    m = rare_start(2.5e-93)
    solve(m)
    m.policy.controller().save(tmp_path / "controller.json")
    for controller in (m.policy.controller(), mj.Controller.load(tmp_path / "controller.json")):
        assert controller.start().step(2, "up") == pytest.approx([-0.9], abs=1e-4)
        with pytest.raises(ValueError, match=r"\('down',\) at time 0 is so improbable"):
            controller.start().step(2, "down")
        assert controller.start(strict=False).step(2, "down") == controller.h(0, "down")
        with pytest.warns(UserWarning, match="improbable"):
            mj.simulate(controller, modes=["down"])
    assert mj.verify(m).ok


def test_a_window_that_is_merely_rare_gets_its_own_optimum():
    m = rare_start(1e-7)
    solve(m)
    assert m.policy.controller().start().step(2, "down") == pytest.approx([-1.2], abs=1e-2)


def test_gains_that_the_user_fixed_are_determined():
    m = rare_start(1e-30)
    m.policy.offset(0, "down")[0].fix(-1)
    m.policy.gain(0, 0, "down")[0, 0].fix(0)
    solve(m)
    assert m.policy.controller().start().step(2, "down") == [-1]


def test_limits_on_every_path_make_the_refusal_a_warning():
    m = rare_start(1e-30)
    m.limit = mj.RobustBound(policy=m.policy, signal=m.policy.system.x[1], lower=0.5, upper=1.5)
    solve(m)
    with pytest.warns(UserWarning, match="keep the limits"):
        u = m.policy.controller().start().step(2, "down")
    assert 0.5 - 1e-6 <= 2.4 + u[0] <= 1.5 + 1e-6
