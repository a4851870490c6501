"""Wherever Ctrl-C or a lack of memory strikes, later solves give the right answer."""

import copy
import gc
import itertools
import logging
import os
import pickle
import sys

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from pyomo_mjls.solvers import plugins
from pyomo_mjls.solvers.reading.traversal import active_contents, at_trial_values

MOMENTS = int(os.environ.get("MJLS_INTERRUPTS", "8"))
"""How many of the lines that an action runs are tried. Raise it for a thorough search."""

FLAVOURS = pytest.mark.parametrize("home", [mj, mjk], ids=["environ", "kernel"])


@pytest.fixture(autouse=True)
def quiet_and_collecting(caplog):
    caplog.set_level(logging.CRITICAL, "pyomo.core")
    yield
    gc.enable()


def run_until(action, moment, error=KeyboardInterrupt):
    """Raise at a line of the package or of Pyomo's blocks. Return the lines that have run."""
    lines = []

    def on_line(frame, event, _):
        if event == "line":
            if len(lines) == moment:
                raise error
            lines.append((frame.f_code.co_filename, frame.f_lineno))
        return on_line

    def on_call(frame, *_):
        name = frame.f_code.co_filename
        return on_line if "pyomo_mjls" in name or name.endswith("block.py") else None

    earlier = sys.gettrace()
    try:
        sys.settrace(on_call)
        action()
    except error:
        pass
    finally:
        sys.settrace(earlier)
    return lines


def spread(lines):
    """Choose moments so that a line that runs once is as likely as one in an inner loop."""
    rng = np.random.default_rng(0)
    moment_of = {lines[moment]: moment for moment in rng.permutation(len(lines))}
    return rng.permutation(list(moment_of.values()))[:MOMENTS]


def interrupted_copies(model, action):
    """Yield copies of a model, on each of which an action was cut short at another line."""
    saved = pickle.dumps(model)
    twin = pickle.loads(saved)
    moments = spread(run_until(lambda: action(twin), None))
    for moment, error in zip(moments, itertools.cycle([KeyboardInterrupt, MemoryError])):
        twin = pickle.loads(saved)
        run_until(lambda twin=twin: action(twin), moment, error)
        yield twin


def optimum(m, solver="mjls"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
    return pyo.value(m.cost)


def solvers(home):
    """The stock solver comes first, as it cannot mend anything. It reads no kernel model."""
    return ["appsi_highs", "mjls"] if home is mj else ["mjls"]


def stock(home):
    """x' = a x + u + d with |d| ≤ 0.1 and a in {0.9, 1.1}. Keep x_1 and x_2 above zero cheaply.

    Each state needs a margin of 0.1, and the worst d adds 0.1 more. So the least cost is 0.4.
    """
    is_kernel = home is mjk
    m = pmo.block() if is_kernel else pyo.ConcreteModel()
    m.start = pmo.parameter(1.0) if is_kernel else pyo.Param(initialize=1.0, mutable=True)
    chain = mj.MarkovChain([[0.7, 0.3], [0.3, 0.7]], [0.5, 0.5])
    plant = mj.System(A=[0.9, 1.1], B=1, Bd=1, x0=m.start, chain=chain, horizon=2)
    m.policy = home.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 0.1), memory=1)
    m.floor = home.RobustBound(policy=m.policy, signal=plant.x[1:], lower=0)
    m.held = home.RobustAverageQuadratic(policy=m.policy, form=mj.sum_abs(plant.x[1:]))
    m.cost = (pmo.objective if is_kernel else pyo.Objective)(expr=m.held.bound)
    return m


@FLAVOURS
def test_expanding_again(home):
    m = stock(home)
    m.start.value = 100
    for twin in interrupted_copies(m, active_contents):
        for solver in solvers(home):
            assert optimum(twin, solver) == pytest.approx(0.4, rel=1e-4)
        twin.start.value = 1
        assert optimum(copy.deepcopy(twin)) == pytest.approx(0.4, rel=1e-4)


@FLAVOURS
def test_adding_a_specification_beside_others(home):
    def add(m):
        # The inputs have no envelopes from above yet. This limit holds x_1 + x_2 up by 2.
        x, u = m.policy.system.x, m.policy.system.u
        m.more = home.RobustBound(
            policy=m.policy, signal=mj.concatenate([x[1:] - 1, 50 - u]), lower=0
        )

    for twin in interrupted_copies(stock(home), add):
        if hasattr(twin, "more") and not hasattr(twin.more, "cones"):
            del twin.more  # the interrupt came inside Pyomo, before the component had its turn
        if not hasattr(twin, "more"):
            for solver in solvers(home):
                assert optimum(copy.deepcopy(twin), solver) == pytest.approx(0.4, rel=1e-4)
            add(twin)
        for solver in solvers(home):
            assert optimum(twin, solver) == pytest.approx(2.4, rel=1e-4)


@FLAVOURS
def test_opening_an_equality(home):
    m = stock(home)
    m.first = home.RobustMeanBound(policy=m.policy, signal=m.policy.system.u[0], lower=2, upper=2)
    m.first.lower[0].expr = -9
    for twin in interrupted_copies(m, active_contents):
        for solver in solvers(home):
            assert optimum(twin, solver) == pytest.approx(0.4, rel=1e-4)


def test_a_whole_solve():
    m = stock(mj)
    m.start.value = 100
    for twin in interrupted_copies(m, pyo.SolverFactory("mjls").solve):
        assert optimum(twin) == pytest.approx(0.4, rel=1e-4)


def state(m):
    variables = m.component_data_objects(pyo.Var)
    return [v.value for v in variables], [(c.name, dual) for c, dual in m.dual.items()]


def test_loading_is_all_or_nothing(monkeypatch):
    m = stock(mj)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    optimum(m)
    m.start.value = 2
    before, arguments, load = state(m), [], plugins.load
    monkeypatch.setattr(plugins, "load", lambda *given: arguments.extend(given))
    pyo.SolverFactory("mjls").solve(m)
    copied = copy.deepcopy(arguments)
    count = len(run_until(lambda: load(*copied), None))
    for moment in np.linspace(0, 0.95 * count, 5 * MOMENTS).astype(int):
        run_until(lambda: load(*arguments), moment)
        assert state(m) == before
    load(*arguments)
    assert state(m) != before


def test_trial_values_never_stay():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1, 2], initialize={0: 1, 1: 2})

    def trial():
        assert at_trial_values([(x, 7) for x in m.x.values()], lambda: m.x[2].value) == 7

    for moment in range(len(run_until(trial, None))):
        run_until(trial, moment)
        assert [x.value for x in m.x.values()] == [1, 2, None]
