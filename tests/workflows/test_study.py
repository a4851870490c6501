import itertools
import multiprocessing
import os
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
from pyomo_mjls import kernel
from pyomo_mjls.workflows.study import run_study


def one_step(start, limit=np.inf):
    """Minimise (start + u)² + u² with |u| ≤ limit. Some starts stand for mishaps."""
    if start == "raise":
        raise KeyError("no data")
    if start == "die":
        os._exit(1)
    m = pyo.ConcreteModel()
    # Building walks this expression with the visitors that Pyomo shares between threads.
    m.parts = pyo.Var(range(20), initialize=start * float(os.environ.get("STUDY_SCALE", 1)) / 20)
    m.parts.fix()
    plant = mj.System(A=1, B=1, x0=sum(m.parts.values()), horizon=1)
    m.policy = mj.AffinePolicy(system=plant)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    if np.isfinite(limit):
        (u,) = m.policy.offset(0)
        m.box = pyo.Constraint([-1, 1], rule=lambda m, sign: sign * u <= limit)
    m.cost = pyo.Objective(expr=m.effort.bound)
    return m


def first_input(m):
    return m.policy.controller().h(0)[0]


def optimum(start, limit=np.inf):
    u = min(start / 2, limit)
    return (start - u) ** 2 + u**2


def study(grid, build=one_step, **keywords):
    return run_study(build, grid, **{"progress": False} | keywords)


def test_rows_are_in_grid_order_and_hold_the_known_optima():
    grid = {"start": np.array([2.0, 6.0]), "limit": [0.5, 2], "solver": ["mjls", "mjls.scs"]}
    table = study(grid, measures={"u": first_input})
    assert table.columns == (*grid, "status", "objective", "time", "u", "error")
    assert [row[:3] for row in table.rows] == list(itertools.product(*grid.values()))
    for row in table:
        assert (row["status"], row["error"]) == ("optimal", None)
        assert row["objective"] == pytest.approx(optimum(row["start"], row["limit"]), rel=1e-4)
        assert row["u"] == pytest.approx(-min(row["start"] / 2, row["limit"]), rel=1e-3)
        assert isinstance(row["time"], float)


def test_the_table_draws_as_a_trade_off_curve():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    table = study({"start": [4], "limit": [2, -1, 1]})
    ax = mj.plots.trade_off("limit", "objective", table=table, ax=figure.subplots())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[-1, np.nan], [1, 10], [2, 8]], 1e-5)


def test_a_kernel_model_that_maximises():
    def build(start):
        plant = mj.System(A=1, B=1, x0=start, horizon=1)
        m = pmo.block()
        m.policy = kernel.AffinePolicy(system=plant)
        m.effort = kernel.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
        m.gain = pmo.objective(1 - m.effort.bound, sense=pmo.maximize)
        return m

    assert study({"start": [2, 4]}, build)["objective"] == pytest.approx([-1, -7])


def test_another_solver_of_pyomo():
    pytest.importorskip("highspy")

    def build(least):
        m = pyo.ConcreteModel()
        m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
        m.floor = pyo.Constraint(expr=m.n >= least)
        m.cost = pyo.Objective(expr=m.n)
        return m

    table = study({"least": [1.5, 6]}, build, solver="appsi_highs")
    assert (table["status"], table["objective"]) == (["optimal", "infeasible"], [2, None])


def test_only_an_optimal_point_has_an_objective_and_measures():
    measures = {"u": first_input}
    for status, limit, keywords in [
        ("infeasible", -1, {}),
        ("time limit", 1, {"timelimit": 0}),
        ("iteration limit", 1, {"solver": "mjls.clarabel", "options": {"max_iter": 2}}),
    ]:
        (row,) = study({"start": [4], "limit": [limit]}, measures=measures, **keywords)
        assert (row["status"], row["objective"], row["u"]) == (status, None, None)


def test_an_exception_costs_only_its_own_cells(caplog):
    measures = {"broken": lambda m: 1 / 0, "u": first_input}
    table = study({"start": ["raise", 4], "solver": ["mjls.typo", "mjls"]}, measures=measures)
    assert table["status"] == ["error", "error", "error", "optimal"]
    assert table["objective"] == [None, None, None, pytest.approx(8)]
    assert table["u"] == [None, None, None, pytest.approx(-2)]
    assert table["error"][1] == "Building: KeyError: 'no data'"
    assert table["error"][2].startswith("Solving: ValueError: solver must be a name")
    assert table["error"][3] == "Measuring 'broken': ZeroDivisionError: division by zero"
    assert "4 of 4 points had errors" in caplog.text
    assert "build must return a Pyomo model" in study({}, lambda: None)["error"][0]


def test_threads_that_switch_all_the_time_get_the_right_answers():
    starts = range(1, 25)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            table = study({"start": starts}, measures={"u": first_input}, executor=pool)
    finally:
        sys.setswitchinterval(interval)
    assert table["error"] == [None] * len(starts)
    assert table["objective"] == pytest.approx([optimum(start) for start in starts], rel=1e-5)
    assert table["u"] == pytest.approx([-start / 2 for start in starts], rel=1e-5)


def test_an_interrupt_cancels_the_points_that_have_not_begun():
    begun, release = [], threading.Event()

    def build(start):
        begun.append(start)
        if start == 0:
            raise KeyboardInterrupt
        release.wait()

    with ThreadPoolExecutor(1) as pool:
        try:
            with pytest.raises(KeyboardInterrupt):
                study({"start": range(9)}, build, executor=pool)
        finally:
            release.set()
    assert begun in ([0], [0, 1])


def a_lock(m):
    return threading.Lock()


def double_the_starts():
    os.environ["STUDY_SCALE"] = "2"


@pytest.fixture(scope="module")
def context():
    """Start workers from a process that has done the slow imports once."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["distributed", "pyomo.kernel", "pyomo_mjls", "pytest"])
    first = context.Process()
    first.start()
    first.join()
    return context


@pytest.mark.skipif(sys.platform != "linux", reason="points run in forks only on Linux")
def test_a_dead_process_loses_only_its_own_point(context):
    starts = [1, "die", 2, 3, 4, 5, "die", "raise", 6]
    with ProcessPoolExecutor(2, context, initializer=double_the_starts) as pool:
        table = study({"start": starts}, executor=pool)
        assert pool.submit(abs, -1).result() == 1
        (row,) = study({"start": [1]}, measures={"lock": a_lock}, executor=pool)
    assert row["error"].startswith("In the executor: TypeError: cannot pickle")
    for start, row in zip(starts, table, strict=True):
        if isinstance(start, str):
            assert row["status"] == "error"
            assert {"die": "exit code 1", "raise": "KeyError"}[start] in row["error"]
        else:
            assert row["objective"] == pytest.approx(optimum(2 * start), rel=1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="points run in forks only on Linux")
def test_a_dask_cluster_outlives_a_dead_worker(context):
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    settings = {"distributed.worker.multiprocessing-method": context.get_start_method()}
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        measures = {"process": lambda m: os.getpid(), "draw": lambda m: os.urandom(8)}
        table = study({"start": [2, 2, 4]}, measures=measures, executor=client.get_executor())
        assert table["objective"] == pytest.approx([2, 2, 8])
        assert os.getpid() not in table["process"]
        assert len(set(table["draw"])) == 3

        workers = client.run(os.getpid)
        table = study({"start": [2, 4, "die"]}, executor=client)
        assert client.run(os.getpid) == workers
        assert table["objective"] == [pytest.approx(2), pytest.approx(8), None]
        assert "KilledWorker" in table["error"][2]


def test_the_progress_bar_is_optional(capsys, monkeypatch):
    pytest.importorskip("tqdm")
    study({"start": [1, 2]}, progress=True)
    assert "2/2" in capsys.readouterr().err
    study({"start": [1, 2]}, progress=False)
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert study({"start": [2]}, progress=True)["objective"] == pytest.approx([2])
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"grid": [1, 2]}, TypeError, "grid must be a dict"),
        ({"grid": {"start": 1}}, TypeError, r"grid\['start'\] must list values"),
        ({"grid": {"start": [1], "solver": "mjls"}}, TypeError, "must list values"),
        ({"grid": {"start": []}}, ValueError, "is empty"),
        ({"grid": {"time": [1]}}, ValueError, "column of the result"),
        ({"grid": {"start": [1], "limt": [1]}}, TypeError, "unexpected keyword argument 'limt'"),
        ({"build": None}, TypeError, "build must be a function"),
        ({"measures": [first_input]}, TypeError, "measures must be a dict"),
        ({"measures": {"start": first_input}}, ValueError, "'start' is a column already"),
        ({"executor": 4}, TypeError, "executor must be"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(changes, error, text):
    with pytest.raises(error, match=text):
        study(**{"grid": {"start": [1]}} | changes)
