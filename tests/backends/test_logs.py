"""The logs of solves in several threads stay apart, and leave the standard output alone."""

import io
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo

from pyomo_mjls.backends.logs import Tee, printing_to
from tests.solvers import problems
from tests.solvers.problems import build


def test_the_first_to_begin_may_be_the_first_to_end(capsys):
    stdout = sys.stdout
    first, second = io.StringIO(), io.StringIO()
    has_begun, may_end = threading.Event(), threading.Event()

    def later():
        with printing_to(Tee(second, is_shown=True)):
            has_begun.set()
            may_end.wait()
            print("second")

    thread = threading.Thread(target=later)
    with printing_to(Tee(first, is_shown=False)):
        thread.start()
        has_begun.wait()
        print("first")
    print("bystander")
    may_end.set()
    thread.join()
    assert sys.stdout is stdout
    assert (first.getvalue(), second.getvalue()) == ("first\n", "second\n")
    assert capsys.readouterr().out == "bystander\nsecond\n"


def test_each_thread_has_its_own_log(tmp_path, capfd):
    stdout = sys.stdout
    words = {"mjls.clarabel": "Clarabel.rs", "mjls.scs": "SCS v", "mjls:highs": "HiGHS"}
    names = [*words] * 3
    models = [build(problems.linear_programme)[0] for _ in names]
    solvers = [pyo.SolverFactory(name) for name in names]
    with ThreadPoolExecutor(len(names)) as pool:
        list(pool.map(lambda n: solvers[n].solve(models[n], logfile=tmp_path / f"{n}"), range(9)))
    assert sys.stdout is stdout
    assert capfd.readouterr().out == ""
    for number, name in enumerate(names):
        log = (tmp_path / f"{number}").read_text()
        assert [other for other in words if words[other] in log] == [name]


def test_the_search_over_integers_writes_to_the_file(tmp_path, capfd):
    model, _ = build(problems.parabola)
    model.x.domain = pyo.Integers
    pyo.SolverFactory("mjls").solve(model, logfile=tmp_path / "log")
    assert "the bounds have met" in (tmp_path / "log").read_text()
    assert capfd.readouterr().out == ""
