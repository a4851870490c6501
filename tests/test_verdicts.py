"""A few seeds of the benchmark of verdicts, and evidence that its oracle and its judge work."""

import ast
import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

import pyomo_mjls as mj
from benchmarks.verdicts import chains, judge, long_run, oracle, trials
from benchmarks.verdicts.__main__ import main
from benchmarks.verdicts.cases import Case, Decisions, Gain, Requirement, Restriction
from benchmarks.verdicts.disguises import Disguise
from benchmarks.verdicts.regions import Region

pytest.importorskip("highspy")

PATIENCE = 120
"""Seconds for a solve, so that no verdict depends on the machine's load."""


@pytest.mark.parametrize("seed", range(60))
def test_the_verdict_is_right(seed):
    found = trials.trial(seed, without=("unstable loop",), timelimit=PATIENCE)
    assert found.verdict == "right", (found.reason, found.tags, found.details)


def as_array(entry: dict):
    return np.reshape(entry["values"], entry["shape"]) if "shape" in entry else entry


DELICATE = json.loads(
    Path(__file__).with_name("verdict_cases.json").read_text(encoding="utf-8"), object_hook=as_array
)
"""Problems, by name, whose verdicts hang on their very numbers. `seed` spoils the offsets."""


@pytest.mark.parametrize("name", DELICATE)
def test_the_verdict_on_a_delicate_case_is_right(name):
    def with_region(fields: dict) -> dict:
        return fields | {"region": fields["region"] and Region(**fields["region"])}

    def restriction(gain: dict, **limits) -> Restriction:
        return Restriction(Gain(**gain | {"window": tuple(gain["window"])}), **limits)

    stored = DELICATE[name]
    case = Case(**with_region(stored["case"]))
    case.tags = set(case.tags)
    case.decisions = Decisions(**case.decisions)
    case.requirements = [Requirement(**with_region(asked)) for asked in case.requirements]
    case.restrictions = [restriction(**fields) for fields in case.restrictions]
    disguise = Disguise(**stored["disguise"] | {"tags": set(stored["disguise"]["tags"])})
    found = trials.judged(case, oracle.Oracle(case).truth(), disguise, stored["seed"], PATIENCE)
    assert found.verdict == "right", (found.reason, found.details)


X0, X1, U0 = np.eye(4)[1:, None]
"""The rows that read a scalar plant over one step."""


def priced(kind: str, *rows: np.ndarray) -> Requirement:
    return Requirement(kind, np.vstack(rows), price=1, lever=np.zeros(0), bound=np.zeros(1))


def scalar_case(asked: Requirement, transition=((1.0,),), numbers=None, **fields) -> Case:
    """Return x' = A x + B u + drift + Bd d + Bs e from x0 = 2 and mode 0, with x measured."""
    m = len(transition)
    numbers = {"A": 1, "B": 1, "C": 1, "Bd": 1, "Dd": 0, "Bs": 0.5, "Ds": 0, "drift": 0} | (
        numbers or {}
    )
    plant = {name: np.resize(1.0 * np.array(n), (1, m, 1, 1)) for name, n in numbers.items()}
    plant["drift"] = plant["drift"][..., 0]
    if "region" not in fields:
        plant |= {name: np.zeros((1, m, 1, 0)) for name in ("Bd", "Dd")}
    none = np.zeros(0)
    defaults = {"region": None, "baseline": None, "policy": {"memory": 0}}
    return Case(
        plant=plant,
        x0=np.array([2.0]),
        x0_root=none[None],
        initial=np.eye(m)[0],
        transition=np.array(transition, float),
        radius=0,
        decisions=Decisions(none[None], none, 0, 1, None, False),
        requirements=[asked],
        **defaults | fields,
    )


def interval(**shape) -> Region:
    return Region(np.array([1]), np.zeros(1), np.ones(1), **shape)


def optimum(case: Case) -> float:
    truth = oracle.Oracle(case).truth()
    assert (truth.status, truth.complete) == ("optimal", True)
    return truth.optimum


@pytest.mark.parametrize(
    "shape", [{"box": True}, {"weight": np.eye(1)}], ids=["vertices", "S-lemma"]
)
def test_the_oracle_solves_a_problem_that_has_a_formula(shape):
    """The least worst (2 + u + d)² + u² with |d| ≤ 1 is 4.5, and noise adds its variance."""
    case = scalar_case(priced("average", X1, U0), region=interval(**shape))
    assert optimum(case) == pytest.approx(4.5 + 0.5**2)


def test_the_oracle_finds_the_end_of_a_cut_ball():
    """With d ≥ -1/4, the mean of -(2 + d) is at most -1.75."""
    region = interval(weight=np.eye(1), faces=np.array([[-4.0]]))
    case = scalar_case(priced("mean", -X1), numbers={"B": 0}, region=region)
    assert optimum(case) == pytest.approx(-1.75)


@pytest.mark.parametrize(
    ("limits", "u"),
    [({"integer": True}, -1), ({"lower": -0.5}, -0.5), ({"lower": 1, "upper": 1}, 1)],
)
def test_the_oracle_respects_what_is_said_of_a_gain(limits, u):
    """Left free, (2.6 + u)² + u² is least at u = -1.3."""
    restrictions = [Restriction(Gain(0, (0,), 0), **limits)]
    case = scalar_case(priced("average", X1, U0), numbers={"A": 1.3}, restrictions=restrictions)
    assert optimum(case) == pytest.approx((2.6 + u) ** 2 + u**2 + 0.5**2)


def regulator() -> Case:
    """Return an unstable plant for ever, whose class of policies holds the LQ regulator."""
    cost = linalg.solve_discrete_are(1.2, 1, 1, 1).item()
    baseline = np.full((1, 1, 1, 1), -1.2 * cost / (1 + cost)), np.full((1, 1, 1, 1), 1.2)
    keywords = {"baseline": baseline, "policy": {"memory": 0, "output_memory": 2}, "for_ever": True}
    return scalar_case(priced("average", X0, U0), numbers={"A": 1.2}, **keywords)


def test_the_oracle_agrees_with_the_riccati_equation():
    cost = linalg.solve_discrete_are(1.2, 1, 1, 1).item()
    assert optimum(regulator()) == pytest.approx(0.5**2 * cost)


@pytest.mark.parametrize(
    ("transition", "variance"),
    [([[0, 1], [1, 0]], 0.25), ([[1e-310, 1], [1, 0]], 1.25), ([[1, 1e-310], [1e-310, 1]], 1.25)],
    ids=["periodic", "nearly periodic", "nearly absorbing"],
)
def test_the_oracle_takes_a_covariance_about_the_mean_of_its_phase(transition, variance):
    """In x' = ±1 + e / 2, the sign is scatter unless the time gives it away."""
    numbers = {"A": 0, "B": 0, "drift": [1, -1]}
    case = scalar_case(priced("covariance", X0), transition, numbers, for_ever=True)
    assert optimum(case) == pytest.approx(variance)


def test_the_long_run_of_a_lossy_link_has_its_formula_while_it_is_stable():
    """Under x' = 2 x + u + e and u = -2 x, of which a share q is lost, E x² = 1 / (1 - 4 q)."""

    def mean_square(q: float) -> float:
        baseline = np.full((1, 2, 1, 1), -2.0), np.full((1, 2, 1, 1), 2.0)
        numbers = {"A": 2, "B": [1, 0], "Bs": 1}
        keywords = {"baseline": baseline, "policy": {"memory": 0, "output_memory": 1}}
        case = scalar_case(priced("average", X0), [[1 - q, q]] * 2, numbers, **keywords)
        gains = {(mode,): np.array([[[0.0], [-2.0]]]) for mode in (0, 1)}
        run = long_run.settled(case, gains, *long_run.adversaries(case, None))
        return run.chances @ (run.response[:, 1, :, 0] ** 2).sum(axis=1)

    assert mean_square(0.2) == pytest.approx(5)
    with pytest.raises(ArithmeticError, match=r"spectral radius 1\.2"):
        mean_square(0.3)


def test_traps_share_the_long_run_by_their_chances_however_small():
    transition = np.array([[1, 5e-324, 1.5e-323], [0, 1, 0], [0, 0, 1]])
    shares = chains.time_shares(chains.exact(np.eye(3)[0]), chains.exact(transition))
    assert shares.tolist() == [0, Fraction(1, 4), Fraction(3, 4)]


def test_the_oracle_imports_nothing_from_the_package():
    names = "dice", "chains", "regions", "cases", "loops", "worst_cases", "long_run", "program"
    for name in *names, "oracle":
        tree = ast.parse(Path(oracle.__file__).with_stem(name).read_text(encoding="utf-8"))
        imports = [n for n in ast.walk(tree) if isinstance(n, ast.Import | ast.ImportFrom)]
        assert not [line for line in map(ast.unparse, imports) if "pyomo" in line]


@pytest.fixture(params=["finite", "for ever"])
def case(request) -> Case:
    """A case with an optimum, whose expansion is exact."""
    if request.param == "for ever":
        return regulator()
    return scalar_case(priced("average", X1, U0), region=interval(weight=np.eye(1)))


def judged(case: Case, *tags: str, truth: oracle.Truth | None = None) -> trials.Trial:
    """Judge a case in its plain units."""
    counts = {"x": 1, "u": 1, "y": 1, "d": case.n_d, "p": 0, "requirements": 1, "cost": 1}
    units = {name: np.ones(count) for name, count in counts.items()}
    origins = {name: np.zeros(count) for name, count in counts.items()}
    truth = truth or oracle.Oracle(case).truth()
    return trials.judged(case, truth, Disguise(units, origins, 0, (), 1, set(tags)), 4, PATIENCE)


def after_solving(monkeypatch, fault) -> None:
    """Call ``fault(model)`` after the solve, whose own check would otherwise notice."""
    solve = trials.solve

    def solve_and_spoil(model, *given):
        outcome = solve(model, *given)
        fault(model)
        return outcome

    monkeypatch.setattr(trials, "solve", solve_and_spoil)


def test_a_sound_design_is_right(case):
    assert judged(case).verdict == "right"


@pytest.mark.parametrize("error", [0.1, np.nan])
def test_a_controller_that_runs_amiss_is_caught(monkeypatch, case, error):
    step = mj.Run.step

    def spoil(_):
        monkeypatch.setattr(mj.Run, "step", lambda *given: step(*given) + error)

    after_solving(monkeypatch, spoil)
    assert judged(case).reason.startswith("unsafe")


def test_a_controller_that_is_loaded_amiss_is_caught(monkeypatch, case):
    def spoil(model):
        offset = model.m.policy.offset(0)[0]
        offset.value += 0.1
        other = model.m.policy.controller()
        monkeypatch.setattr(mj.Controller, "load", lambda _: other)
        offset.value -= 0.1

    after_solving(monkeypatch, spoil)
    assert judged(case).reason.startswith("unsafe: the average bound")


@pytest.mark.parametrize(("error", "reason"), [(-0.01, "not optimal"), (0.1, "too good")])
def test_an_optimum_that_is_off_is_caught(case, error, reason):
    truth = oracle.Truth("optimal", optimum(case) + error, complete=True)
    assert judged(case, truth=truth).reason.startswith(reason)


@pytest.mark.parametrize(
    ("outcome", "verdict"),
    [("infeasible", "wrong"), ("unbounded", "wrong"), ("failed", "unsolved")],
)
def test_a_false_lack_of_an_optimum_is_caught(monkeypatch, case, outcome, verdict):
    monkeypatch.setattr(trials, "solve", lambda *_: outcome)
    assert judged(case).verdict == verdict


def test_a_verify_that_passes_a_broken_bound_is_caught(monkeypatch, case):
    monkeypatch.setattr(mj.Verdict, "status", "holds")
    assert judged(case, "spoiled").reason.startswith("verify: holds")


def test_a_loop_that_is_not_stable_is_refused():
    unstable = replace(regulator(), baseline=None)
    found = judged(unstable, truth=oracle.Truth("unstable", np.inf, complete=True))
    assert found.verdict == "refused"
    assert "stable" in found.reason


def test_an_error_from_a_solve_is_no_refusal(monkeypatch):
    after_solving(monkeypatch, lambda _: mj.MarkovChain([[2.0]], 0))
    assert judged(regulator()).verdict == "exception"


def test_a_failure_of_the_judge_is_counted_apart(monkeypatch):
    monkeypatch.setattr(judge, "true_values", lambda *_: None)
    assert judged(regulator()).verdict == "not judged"


def test_the_command_fails_on_a_wrong_verdict_and_resumes_from_its_log(tmp_path, capsys):
    log = tmp_path / "log"
    entry = {"seed": 0, "truth": "optimal", "optimum": 1, "tags": ["box"], "verdict": "wrong"}
    log.write_text(json.dumps(entry) + "\n")
    assert main(["0", "2", "--log", str(log), "--by-tag", "--timelimit", str(PATIENCE)]) == 1
    printed = capsys.readouterr().out
    assert printed.startswith("0 wrong")
    assert "| all | 1 | 1 | 0 |" in printed
    assert len(log.read_text().splitlines()) == 2
