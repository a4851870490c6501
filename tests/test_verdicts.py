"""A few seeds of the benchmark of verdicts, and evidence that its oracle and its judge work."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pyomo_mjls as mj
from benchmarks.verdicts import cases, oracle, trials
from benchmarks.verdicts.loops import responses
from benchmarks.verdicts.regions import Region
from benchmarks.verdicts.worst_cases import WorstCases

pytest.importorskip("highspy")

SEEDS = [*range(1, 80, 4), 78, 81, 254, 313, 418, 735, 1145, 1778, 2189]
SEEDS += [531, 1799, 4257, 4327]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_verdict_is_right(seed):
    found = trials.trial(seed)
    assert found.verdict == "right", (found.reason, found.tags)


@pytest.mark.parametrize(
    "shape", [{"box": True}, {"weight": np.eye(1)}], ids=["vertices", "S-lemma"]
)
def test_the_oracle_solves_a_problem_that_has_a_formula(shape):
    """The least worst (2 + u + d)² + u² with |d| ≤ 1 is 4.5, and noise adds its variance."""
    numbers = {"A": 1, "B": 1, "C": 1, "Bd": 1, "Dd": 0, "Bs": 0.5, "Ds": 0}
    plant = {name: np.full((1, 1, 1, 1), float(number)) for name, number in numbers.items()}
    none, one = np.zeros(0), np.ones(1)
    case = cases.Case(
        plant=plant | {"drift": np.zeros((1, 1, 1))},
        x0=2 * one,
        x0_root=none[None],
        initial=one,
        transition=one[None],
        radius=0,
        region=Region(np.array([1]), 0 * one, one, **shape),
        baseline=None,
        policy={"memory": 0},
        decisions=cases.Decisions(none[None], none, 0, 1, None, False),
    )
    cost = cases.Requirement("average", np.eye(4)[2:], price=1, lever=none, bound=0 * one)
    case.requirements = [cost]
    answer = oracle.least_cost(case, WorstCases(case, responses(case)))
    assert answer == ("optimal", pytest.approx(4.5 + 0.5**2))


def test_the_oracle_imports_nothing_from_the_package():
    for name in "cases", "regions", "loops", "program", "worst_cases", "oracle":
        tree = ast.parse(Path(oracle.__file__).with_stem(name).read_text(encoding="utf-8"))
        imports = [n for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
        assert not [line for line in map(ast.unparse, imports) if "pyomo" in line]


EXACT = 16
"""A seed with an optimum, whose specifications are all exact."""


def test_a_controller_that_runs_amiss_is_caught(monkeypatch):
    step, solve = mj.Run.step, trials.solve

    def spoil_after_solving(*given):
        solve(*given)
        monkeypatch.setattr(mj.Run, "step", lambda *given: step(*given) + 0.1)

    monkeypatch.setattr(trials, "solve", spoil_after_solving)
    assert trials.trial(EXACT).reason.startswith("unsafe")


@pytest.mark.parametrize(("error", "reason"), [(-0.01, "not optimal"), (0.1, "too good")])
def test_an_optimum_that_is_off_is_caught(monkeypatch, error, reason):
    case, truth, disguise = trials.drawn(EXACT)
    other = replace(truth, optimum=truth.optimum + error)
    monkeypatch.setattr(trials, "drawn", lambda *_: (case, other, disguise))
    assert trials.trial(EXACT).reason.startswith(reason)
