import io
import sys

import matplotlib
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from pyomo_mjls.control import Controller, plots, simulate
from pyomo_mjls.problem import MarkovChain, System, sum_squares
from pyomo_mjls.support.table import Table
from tests.control.examples import all_paths, random_controller

AWKWARD = r"_$\bad^$"

PLOTS = {
    "fan": lambda c, ax: plots.fan(simulate(c, runs=20, seed=0), ax=ax),
    "ellipses": lambda c, ax: plots.covariance_ellipses(c, bound=1, ax=ax),
    "tree": lambda c, ax: plots.scenario_tree(c.system.chain, 3, memory=2, ax=ax),
    "boxes": lambda c, ax: plots.path_boxes(c, ax=ax),
    "averages": lambda c, ax: plots.path_averages(c, sum_squares(c.system.w), bound=1, ax=ax),
    "trade-off": lambda c, ax: plots.trade_off([1, 2], [2, 1], label=AWKWARD, ax=ax),
}


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("plot", PLOTS)
def test_names_are_shown_as_typed(plot, ax):
    controller = random_controller(labels=[AWKWARD, "b"], state_names=[AWKWARD, "q", "r"])
    assert PLOTS[plot](controller, ax) is ax
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    assert AWKWARD in picture.getvalue()


def test_a_figure_is_made_but_not_shown(monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show() was called"))
    pyplot.close(plots.fan(simulate(random_controller(horizon=1), runs=5), "inputs").figure)


def test_a_fan_shows_the_quantiles(ax):
    runs = simulate(random_controller(), runs=101, seed=0)
    plots.fan(runs, "inputs", "u1", levels=0.8, ax=ax)
    ordered = np.sort(runs.inputs[:, :, 1], axis=0)
    assert_allclose(ax.lines[0].get_ydata(), ordered[50])
    corners = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(corners[corners[:, 0] == 1, 1]), ordered[[10, 90], 1])


def test_a_fan_of_a_signal_has_its_times_and_limits(ax):
    controller = random_controller(state_names=["a", "b", "c"])
    runs, x = simulate(controller, runs=11, seed=0), controller.system.x
    size = pyo.Var(initialize=2.0)
    size.construct()
    plots.fan(runs, x[1:, "b"] - x[:-1, "b"], lower=[-1, -np.inf, -3], upper=2 * size, ax=ax)
    median, lower, upper, _ = ax.lines
    assert_allclose(median.get_xdata(), [1, 2, 3])
    assert_allclose(median.get_ydata(), np.median(np.diff(runs.states[:, :, 1]), axis=0))
    assert_allclose([lower.get_ydata(), upper.get_ydata()], [[-1, np.nan, -3], [4, 4, 4]])

    ax.clear()
    plots.fan(runs, x[2:], ["c", "a"], upper={"a": 5}, ax=ax)
    assert [line.get_label() for line in ax.lines[:2]] == ["c", "a"]
    assert_allclose(ax.lines[2].get_xydata(), [[2, 5], [3, 5]])
    with pytest.raises(ValueError, match="upper must be one number"):
        plots.fan(runs, upper=[1, 2], ax=ax)


def test_entries_of_different_sizes_get_their_own_axes():
    matplotlib.use("Agg")
    controller = random_controller()
    runs = simulate(controller, runs=50, seed=0)
    for scales, lines in [([1, 1e4, 1], [2, 1]), ([1, 1, 1], [3])]:
        figure = plots.fan(runs, controller.system.x * scales).figure
        assert [len(ax.lines) for ax in figure.axes] == lines
        pyplot.close(figure)


def test_paths_are_picked_on_a_long_horizon(ax):
    chain = MarkovChain([[0.9, 0.1, 0], [0.3, 0.3, 0.4], [1, 0, 0]], 0, labels=["a", "b", "c"])
    plant = System(A=1, B=1, drift={"a": 0, "b": 1, "c": 100}, chain=chain, horizon=30)
    idle = {(t, (mode,)): np.zeros((1, t + 2)) for t in range(30) for mode in range(min(t + 1, 3))}
    plots.path_averages(Controller(plant, idle), plant.x[30][0], runs=1, ax=ax)
    bars = [bar.get_width() for bar in ax.patches]
    assert len(bars) == 12
    assert bars[:3] == [0, 29, 1010]
    captions = [label.get_text() for label in ax.get_yticklabels()]
    assert captions[0] == f"a ×30 ({0.9**29:.3g})"
    assert captions[2].startswith("10 a, 10 b, 10 c in 30 spells")


def test_ellipses_lie_at_the_given_distance(ax):
    controller, bound, pair = random_controller(), np.eye(3) + 0.5, [2, 0]
    plots.covariance_ellipses(controller, entries=pair, times=-1, bound=bound, deviations=3, ax=ax)
    moments = controller.moments()
    for line, matrix in [(ax.lines[1], moments.state_covariances[3]), (ax.lines[-1], bound)]:
        points = line.get_xydata() - moments.state_means[3, pair]
        assert_allclose((points @ np.linalg.inv(matrix[pair][:, pair]) * points).sum(axis=1), 9)


def test_bars_are_the_averages_on_each_path(ax):
    controller = random_controller(labels=[2, 1], Bs=None, Ds=None, x0_cov=None)
    signal, e = controller.system.x[3][0], np.append(1, controller.uncertainty.centre)
    plots.path_averages(controller, signal, runs=2, zeta=None, ax=ax)
    expected = [path.read(signal)[0][0] @ e for path in all_paths(controller)]
    assert_allclose([bar.get_width() for bar in ax.patches], expected)


@pytest.mark.parametrize("convert", [lambda t: t, Table.to_pandas])
def test_a_trade_off_is_sorted_and_marks_failures(ax, convert):
    table = convert(Table(["bound", "cost"], [(3, 1.0), (1, None), (2, 4.0)]))
    plots.trade_off("bound", "cost", table=table, ax=ax)
    assert_allclose(ax.lines[0].get_xydata(), [[1, np.nan], [2, 4], [3, 1]])
    assert (ax.lines[1].get_xdata(), ax.get_xlabel()) == ([1], "bound")


def test_boxes_are_filled_with_a_paler_shade_of_their_edges(ax):
    plots.path_boxes(random_controller(horizon=2), ax=ax)
    box = ax.patches[0]
    assert box.get_facecolor() == pytest.approx((*box.get_edgecolor()[:3], 0.35))


def test_mistakes_are_named(ax):
    controller = random_controller(horizon=6)
    with pytest.raises(ValueError, match="paths="):
        plots.path_boxes(controller, ax=ax)
    with pytest.raises(ValueError, match="'depth'"):
        plots.fan(simulate(controller, runs=2), entries="depth", ax=ax)
    with pytest.raises(ValueError, match="but is True"):
        plots.fan(simulate(controller, runs=2), entries=True, ax=ax)
    with pytest.raises(TypeError, match="simulate"):
        plots.fan(controller, ax=ax)
    with pytest.raises(ValueError, match="one of the columns"):
        plots.trade_off("a", "b", table=pd.DataFrame({"a": [1]}), ax=ax)


def test_the_extra_is_named_when_matplotlib_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"extra \[plot\]"):
        plots.trade_off([1], [1])
