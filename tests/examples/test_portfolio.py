import os
import subprocess
import sys

import numpy as np
import pytest

import pyomo_mjls as mj
from tests import reference_cases

WITHOUT_EXTRAS = """
import runpy, sys
from importlib.machinery import PathFinder

EXTRAS = "matplotlib pandas tqdm dask cvxpy mosek control statsmodels".split()

class Finder(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        return None if name in EXTRAS else super().find_spec(name, path, target)

sys.meta_path[sys.meta_path.index(PathFinder)] = Finder
runpy.run_path(sys.argv.pop(), run_name="__main__")
"""


def test_the_raw_data_give_the_papers_box_and_target(example):
    radius = [0.12, 0.6, 0.1322, 0.6775, 0.1446, 0.7589]
    assert example.radius.ravel() == pytest.approx(radius, abs=5e-5)
    assert example.trade_target == -17.675


def test_the_papers_bounds_are_feasible(example):
    assert "The paper's bounds are feasible." in example.printed


def test_the_tightest_bounds_are_those_found_by_enumeration(example):
    assert example.m.cost() == pytest.approx(reference_cases.load("portfolio")["optimum"], rel=1e-5)
    assert mj.verify(example.m).ok


def test_the_trades_respect_the_limit_that_the_box_assumes(example):
    runs = mj.simulate(example.controller, runs=20_000, seed=0, zeta="sample")
    assert (np.abs(runs.inputs) <= example.TRADE_LIMIT).all()


def test_it_draws_the_papers_figures(example):
    assert example.pictures == ["portfolio_holdings.png", "portfolio_income.png"]


def test_it_runs_with_no_extra(script, tmp_path):
    finished = subprocess.run(
        [sys.executable, "-c", WITHOUT_EXTRAS, script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(script.parents[1]), "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert finished.returncode == 0, finished.stderr
    assert "First trades in a bull market" in finished.stdout
    assert "Install matplotlib" in finished.stdout
    assert not list(tmp_path.iterdir())
