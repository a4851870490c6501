"""HiGHS's pools of workers, and Ctrl-C."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from pyomo_mjls.backends import highs
from tests.solvers import problems
from tests.solvers.problems import build


def test_the_number_of_threads_may_change_beside_another_user_of_highs():
    def in_one_thread():
        other = highspy.Highs()
        other.setOptionValue("output_flag", False)
        other.setOptionValue("threads", 3)
        other.addVar(0, 1)
        statuses, values = [other.run()], []
        for threads in (1, 2):
            model, _ = build(problems.linear_programme)
            pyo.SolverFactory("mjls:highs").solve(model, options={"threads": threads})
            values.append(model.cost())
        return [*statuses, other.run()], values

    with ThreadPoolExecutor(1) as pool:
        statuses, values = pool.submit(in_one_thread).result()
    assert statuses == [highspy.HighsStatus.kOk] * 2
    assert values == pytest.approx([11, 11])


@pytest.mark.skipif(os.name != "posix", reason="the signal would end the process")
def test_ctrl_c_ends_the_run_itself(monkeypatch):
    # A market split problem, which would take hours.
    A = np.random.default_rng(0).integers(0, 100, (6, 50)).astype(float)
    program = highs.LinearProgram(
        c=np.zeros(50),
        A=sparse.csr_array(A),
        b=-(A.sum(axis=1) // 2),
        equalities=np.ones(6, dtype=bool),
        lower=np.zeros(50),
        upper=np.ones(50),
        is_integer=np.ones(50, dtype=bool),
    )
    ends, has_ended, honest = [], threading.Event(), highs._solved

    def solved(*arguments):
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        ends.append(honest(*arguments).status)
        has_ended.set()

    monkeypatch.setattr(highs, "_solved", solved)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            highs.run(program, {"time_limit": 60}, None)
    finally:
        signal.signal(signal.SIGINT, previous)
    has_ended.wait(90)
    assert ends == [highspy.HighsModelStatus.kInterrupt]
