"""A forked process can solve, whatever its parent has solved or is doing."""

import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.backends.forks import clarabel_settings
from pyomo_mjls.backends.standard_form import Cones
from tests.stock_solvers import stock_solver

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")

SYMMETRIC = np.cos(np.add.outer(np.arange(30), np.arange(30)) ** 2)


def end_a_hang():
    """Have this process killed if it is still there after far longer than any test needs."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(60)


def in_fork(function):
    """Say whether a function returns True in a forked child."""
    if not (child := os.fork()):
        code = 1
        try:
            end_a_hang()
            code = int(not function())
        finally:
            os._exit(code)
    return os.waitpid(child, 0)[1] == 0


def eigenvalue(order=30):
    """Return a model of the largest eigenvalue, with a cone that Clarabel gives to threads."""
    m = pyo.ConcreteModel()
    m.top = pyo.Var()
    diagonal = np.diag(np.full(order, m.top, dtype=object))
    m.above = mj.MatrixInequality(matrix=diagonal - SYMMETRIC[:order, :order])
    m.cost = pyo.Objective(expr=m.top)
    return m


def eigenvalue_in_worker(order):
    end_a_hang()
    return eigenvalue(order)


@pytest.mark.parametrize("name", ["mjls.clarabel", "mjls.cvxpy:CLARABEL"])
def test_clarabel_solves_in_a_fork_after_it_has_used_threads(name):
    if "cvxpy" in name:
        pytest.importorskip("cvxpy")
    largest = pytest.approx(np.linalg.eigvalsh(SYMMETRIC)[-1], rel=1e-5)
    options = {"max_threads": 2, "direct_solve_method": "faer"}

    def solves():
        m = eigenvalue()
        pyo.SolverFactory(name).solve(m, options=options)
        return m.top.value == largest

    assert solves()
    assert in_fork(solves)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        keywords = {"solver": name, "options": options, "executor": pool, "progress": False}
        table = mj.run_study(eigenvalue_in_worker, {"order": [30]}, **keywords)
    assert table["objective"] == [largest]
    assert not clarabel_settings()  # the parent keeps its threads


def test_highs_solves_in_a_fork_after_it_has_used_threads():
    stock_solver("appsi_highs")
    weights = np.random.default_rng(0).integers(1, 100, (2, 12))
    choices = (np.arange(2**12)[:, None] >> np.arange(12)) & 1
    loads = choices @ weights.T
    best = loads[(loads <= 300).all(axis=1)].sum(axis=1).max()

    def solves():
        m = pyo.ConcreteModel()
        m.z = pyo.Var(range(12), domain=pyo.Binary)
        totals = [sum(w * m.z[j] for j, w in enumerate(row)) for row in weights.tolist()]
        m.fits = pyo.Constraint(range(2), rule=lambda _, i: totals[i] <= 300)
        m.total = pyo.Objective(expr=sum(totals), sense=pyo.maximize)
        pyo.SolverFactory("appsi_highs").solve(m, options={"threads": 4})
        return m.total() == pytest.approx(best)

    # A thread of its own has no pool yet, whose size an earlier test might have fixed.
    answers = []
    thread = threading.Thread(target=lambda: answers.extend([solves(), in_fork(solves), solves()]))
    thread.start()
    thread.join()
    assert answers == [True, True, True]


@contextmanager
def another_thread_within(enter):
    """Keep another thread inside ``enter(wait)``, at its call of ``wait()``."""
    is_inside = threading.Event()
    may_leave = threading.Event()
    thread = threading.Thread(target=enter, args=[lambda: is_inside.set() or may_leave.wait()])
    thread.start()
    try:
        assert is_inside.wait(60)
        yield
    finally:
        may_leave.set()
        thread.join()


def small_study(build=eigenvalue):
    return mj.run_study(build, {"order": [2]}, progress=False)["status"] == ["optimal"]


def test_a_fork_can_study_while_another_thread_of_its_parent_builds():
    with another_thread_within(lambda wait: small_study(lambda order: wait() and eigenvalue(2))):
        assert in_fork(small_study)


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="a cached property has no lock")
def test_a_fork_can_study_while_another_thread_of_its_parent_computes_a_property():
    locks = [a.lock for a in vars(Cones).values() if isinstance(a, cached_property)]

    def hold(wait):
        for lock in locks:
            lock.acquire()
        wait()
        for lock in locks:
            lock.release()

    assert locks
    with another_thread_within(hold):
        assert in_fork(small_study)
