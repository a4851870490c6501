import math

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from tests.enumeration import mode_paths
from tests.policies.hidden_modes import random_case
from tests.random_problems import quickly, seeds, solve

CHAIN = mj.MarkovChain([[0.7, 0.3], [0.4, 0.6]], [0.5, 0.5], labels=["wet", "dry"])


def plant(**changes):
    return mj.System(
        **{"A": 0.9, "B": 1, "Bs": 1, "x0": 1, "x0_cov": 1} | changes, chain=CHAIN, horizon=4
    )


def policy_of(system, m=None, **options):
    m = pyo.ConcreteModel() if m is None else m
    m.policy = mj.AffinePolicy(system=system, **options)
    return m.policy


def outputs_read(policy):
    return {(key[0], key[1], key[-1]) for key in policy.H}


def random_controller(case, seed):
    policy, rng = case.model().policy, np.random.default_rng(seed)
    for variable in [*policy.h.values(), *policy.H.values()]:
        variable.value = rng.standard_normal()
    return policy.controller()


@quickly(15)
@given(seeds)
def test_the_optimum_is_that_of_all_paths_with_tied_gains(seed):
    case = random_case(seed)
    m = case.model()
    assert outputs_read(m.policy) == case.readable()
    optimum = solve(m)
    assert optimum == pytest.approx(case.optimum(), rel=1e-6)
    worst = mj.worst_average(m.policy.controller(), mj.sum_squares(case.plant.w))
    assert worst.certified == pytest.approx(optimum, rel=1e-6)


@quickly(12)
@given(seeds)
def test_a_run_told_only_the_reports_gives_the_inputs_of_the_true_path(seed):
    case = random_case(seed)
    controller, N = random_controller(case, seed), case.plant.horizon
    y, first = np.random.default_rng(seed).standard_normal((N, 2)), {}
    for path, _ in mode_paths(case.plant.chain, N):
        g, G = controller.output_feedback(path)
        run = controller.start()
        for t, u in enumerate(g + G @ y.ravel()):
            known = case.known(path, t)
            assert_allclose(run.step(y[t], known[-1] if known else None), u, atol=1e-9)
            assert_allclose(u, first.setdefault((t, known), u), atol=1e-9)


@quickly(3)
@given(seeds)
def test_less_knowledge_is_never_better(seed):
    case = random_case(seed)
    every = {"memory": case.plant.horizon, "output_memory": None}
    steps = [(0, None), (0, case.observed), (1, case.observed), (math.inf, None)]
    optima = [solve(case.model(mode_delay=k, observed=seen, **every)) for k, seen in steps]
    assert (np.diff(optima) >= -1e-6 * optima[0]).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"A": [0.5, 1.1], "B": [1, 0.4], "drift": [1, 2]}, {"mode_delay": 1}),
        ({"drift": [9, 3], "Bs": [1, 2]}, {"mode_delay": math.inf, "purify": "inputs"}),
        ({"Bs": [1, 2]}, {"observed": {"wet": "?", "dry": "?"}}),
    ],
)
def test_no_feedback_is_lost_where_the_copy_needs_no_hidden_mode(changes, options):
    changes = {name: dict(zip(CHAIN.labels, v, strict=True)) for name, v in changes.items()}
    assert len(outputs_read(policy_of(plant(**changes), **options))) == 10


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("A", {"mode_delay": math.inf}, "never read .* from time 1 on, because A differs"),
        ("B", {"mode_delay": 3}, "only 2 step.* late, because B differs"),
        ("C", {"mode_delay": 1}, "only 1 step.* late, because C differs"),
        ("drift", {"observed": ["?", "?"]}, "because drift differs.*purify='inputs'"),
    ],
)
def test_lost_feedback_is_warned_of_by_the_matrix(name, options, message):
    with pytest.warns(mj.LostFeedbackWarning, match=message):
        policy_of(plant(**{name: {"wet": 0.5, "dry": 0.8}}), **options)


@pytest.mark.parametrize("kind", ["free", "given", "kernel"])
def test_expressions_in_the_drift_are_hidden_only_if_they_differ(kind):
    m, blind = pyo.ConcreteModel(), {"mode_delay": math.inf, "purify": "inputs"}
    m.free, m.given = pyo.Var([0, 1]), pyo.Param([0, 1], initialize=1, mutable=True)
    a, b = (pmo.parameter(1), pmo.parameter(1)) if kind == "kernel" else m.component(kind).values()

    def policy(wet, dry):
        system = plant(drift={"wet": [wet], "dry": [dry]})
        return (
            mjk.AffinePolicy(system=system, **blind)
            if kind == "kernel"
            else policy_of(system, m, **blind)
        )

    assert len(outputs_read(policy(2 * a, 2 * a))) == 10
    for wet, dry in [(a, b), (2 * a, 2 * b), (a, 1)]:
        with pytest.warns(mj.LostFeedbackWarning, match="drift"):
            policy(wet, dry)


@pytest.mark.parametrize(
    ("changes", "baseline", "delay", "cause"),
    [
        ({}, {"feedback": {"wet": -0.5, "dry": -0.2}}, 1, "feedback"),
        ({}, {"observer": {"wet": 0.5, "dry": 0.2}}, 2, "observer"),
        ({"A": {"wet": 0.5, "dry": 0.8}}, {"feedback": -0.5}, 2, "through A"),
        ({"drift": {"wet": 1, "dry": 2}}, {"feedback": -0.5}, 2, "drift.*purify='inputs'"),
    ],
)
def test_a_baseline_that_needs_more_is_refused(changes, baseline, delay, cause):
    options = {"baseline": mj.Baseline(**baseline)}
    policy_of(plant(**changes), mode_delay=delay - 1, **options)
    with pytest.raises(ValueError, match=f"policy: baseline needs more.*{cause}"):
        policy_of(plant(**changes), mode_delay=delay, **options)


def test_windows_and_steps_are_in_late_reports():
    chain = mj.MarkovChain([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], 0, labels=list("abc"))
    observed = {"a": "ok", "b": "ok", "c": "alarm"}
    system = mj.System(A=1, B=1, chain=chain, horizon=4)
    policy = policy_of(system, memory=1, mode_delay=1, observed=observed)
    assert [policy.windows(t) for t in (0, 1, 3)] == [
        [()],
        [("ok",)],
        [("ok", "ok"), ("ok", "alarm")],
    ]
    policy.offset(3, ("ok", "alarm"))[0].value = 7
    controller = policy.controller()
    assert (controller.mode_delay, controller.observed) == (1, observed)
    run = controller.start()
    for wrong, cause, right in [
        ("ok", "must be None at time 0", None),
        (None, "one of the reports", "ok"),
        ("alarm", "impossible at time 1", "ok"),
        ("c", "one of the reports", "alarm"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run.step(0, wrong)
        u = run.step(0, right)
    assert u == [7]


def test_one_dict_of_reports_serves_all_members_of_an_indexed_policy():
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy([0, 1], system=plant(), observed={0: "x", 1: "x"}, mode_delay=[0, 2])
    assert [m.policy[i].windows(1) for i in (0, 1)] == [[("x",)], [()]]


@pytest.mark.parametrize(
    "options",
    [
        {"mode_delay": -1},
        {"mode_delay": 0.5},
        {"observed": {"wet": "x"}},
        {"observed": {"wet": "x", "damp": "x"}},
        {"observed": {"wet": None, "dry": "x"}},
        {"observed": "wet"},
        {"purify": "all"},
        {"depth": 1, "memory": 2},
        {"disturbance_delay": -1},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=f"policy: .*{next(iter(options))}"):
        policy_of(plant(), **options)


def test_a_controller_refuses_gains_on_what_it_cannot_compute():
    system = plant(C={"wet": 1, "dry": 2}).replace(horizon=1)
    assert mj.Controller(system, {(0, ()): [[1, 0]]}, mode_delay=1).start().step(5) == [1]
    with pytest.raises(ValueError, match="cannot be computed"):
        mj.Controller(system, {(0, ()): [[1, 2]]}, mode_delay=1)
