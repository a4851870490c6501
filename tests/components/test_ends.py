"""Limits that are stated by a comparison, or by mode."""

import math
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from pyomo_mjls.specifications.bound import PathBound

SKY = mj.MarkovChain([[0.5, 0.5], [0.5, 0.5]], [0.25, 0.75], labels=["sun", "rain"])
CHANCES = {"sun": np.array([0.25, 0.5]), "rain": np.array([0.75, 0.5])}


def greedy(chain=SKY, **policy):
    """Return a model that maximises the mean of u_0 + u_1, and its x and u."""
    plant = mj.System(A=1, B=1, chain=chain, horizon=2, input_names=["pump"])
    m = pyo.ConcreteModel()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.cap = pyo.Param(initialize=3, mutable=True)
    m.policy = mj.AffinePolicy(system=plant, **policy)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=-plant.u.sum())
    m.cost = pyo.Objective(expr=m.loss.bound)
    return m, plant.x, plant.u


def gain(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    return -m.cost()


@pytest.mark.parametrize(
    ("kind", "expr", "total", "price"),
    [
        (mj.RobustBound, lambda m, x, u: u <= 3, 6, [-1, -1]),
        (mj.RobustBound, lambda m, x, u: m.cap >= u, 6, [-1, -1]),
        (mj.RobustBound, lambda m, x, u: np.array([-1, -2]) <= -u, 3, [1, 1]),
        (mj.RobustBound, lambda m, x, u: pd.Series({"pump": 2}) >= u, 4, [-1, -1]),
        (mj.RobustBound, lambda m, x, u: 4 + 0.5 * u >= u, 16, [-2, -2]),
        (mj.RobustMeanBound, lambda m, x, u: 2 * m.cap == x[2], 6, [-1]),
        (mj.RobustMeanBound, lambda m, x, u: u[0] + u[1] == 6 - x[2], 3, [-0.5]),
    ],
)
def test_a_comparison_gives_the_limit_and_its_price(kind, expr, total, price):
    m, x, u = greedy()
    m.limit = kind(policy=m.policy, expr=expr(m, x, u))
    assert gain(m) == pytest.approx(total)
    np.testing.assert_allclose(m.limit.shadow_price, price, atol=1e-5)


def test_an_indexed_component_takes_a_rule_a_dict_or_a_list_of_comparisons():
    m, _, u = greedy()
    m.a = mj.RobustBound([0, 1], policy=m.policy, expr=lambda m, t: m.cap + t >= u[t])
    m.b = mj.RobustMeanBound(["b"], policy=m.policy, expr={"b": u[0] <= 2})
    m.c = mj.ChanceConstraint([0, 1], policy=m.policy, expr=[u[0] <= 9, u[1] >= 0], risk=0.1)
    assert gain(m) == pytest.approx(2 + 4)


def test_the_kernel_takes_comparisons_and_limits_by_mode():
    plant = mj.System(A=1, B=1, chain=SKY, horizon=2)
    m = pmo.block()
    m.size = pmo.variable(ub=2)
    m.policy = mjk.AffinePolicy(system=plant)
    m.first = mjk.RobustBound(policy=m.policy, expr=m.size >= plant.u[0])
    m.last = mjk.RobustBound(policy=m.policy, expr=plant.u[1] <= {"sun": 3 * m.size, "rain": 1})
    m.loss = mjk.RobustAverageQuadratic(policy=m.policy, form=-plant.u.sum())
    m.cost = pmo.objective(m.loss.bound)
    assert gain(m) == pytest.approx(2 + (6 + 1) / 2)


@pytest.mark.parametrize("policy", [{}, {"cells": 4}])
def test_limits_by_mode_have_a_price_and_a_label_for_each_mode(policy):
    m, _, u = greedy(**policy)
    m.limit = mj.RobustBound(
        policy=m.policy, signal=u, lower=0, upper={"rain": m.cap, "sun": [1, 2]}
    )
    m = pickle.loads(pickle.dumps(m.clone()))
    assert gain(m) == pytest.approx(CHANCES["sun"] @ [1, 2] + CHANCES["rain"] @ [3, 3])
    for mode, chances in CHANCES.items():
        np.testing.assert_allclose(m.limit.shadow_price[mode], -chances, atol=1e-5)
    assert mj.optimality_gap(m).relative < 1e-5
    m.cap = 2.5
    broken = [f for f in mj.verify(m)[m.limit].findings if f.excess(f.attained) > 1e-3]
    assert [f.label for f in broken] == ["upper['rain'][0]", "upper['rain'][1]"]


def test_limits_by_mode_are_those_that_when_gives_under_a_disturbance():
    chain = SKY * mj.MarkovChain.independent([0.4, 0.6], ["low", "high"])
    plant = mj.System(A=0.9, B=1, Bd=1, chain=chain, horizon=3)
    upper = dict(zip(chain.labels, [3, 5, None, 4], strict=True))
    signal = plant.x[1:].cumsum()
    costs = []
    for by_mode in True, False:
        m = pyo.ConcreteModel()
        m.policy = mj.AffinePolicy(system=plant, uncertainty=mj.Box(plant.d, 0.3))
        m.flow = mj.RobustBound(policy=m.policy, signal=plant.u, lower=-1, upper=2)
        if by_mode:
            m.limit = mj.RobustBound(policy=m.policy, signal=signal, upper=upper)
        for number, (mode, end) in enumerate(upper.items()):
            if end and not by_mode:
                limit = mj.RobustBound(policy=m.policy, signal=signal, upper=end, when=mode)
                m.add_component(f"limit_{number}", limit)
        m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=-plant.x.sum())
        m.cost = pyo.Objective(expr=m.loss.bound)
        costs.append(gain(m))
    assert costs[0] == pytest.approx(costs[1])


def test_when_narrows_limits_by_mode_and_a_conflict_names_the_mode():
    m, _, u = greedy()
    upper = pd.Series({"rain": 1, "sun": -5})
    m.limit = mj.RobustBound(policy=m.policy, signal=u[1], upper=upper, when="rain")
    m.floor = mj.RobustBound(policy=m.policy, expr=u >= 2)
    moves = {conflict.label: conflict.alone for conflict in mj.find_conflicts(m)}
    assert moves == pytest.approx({"upper['rain'][0]": 1, "lower[1]": -1}, rel=1e-4)


def test_a_table_has_a_column_for_each_mode():
    m, _, u = greedy()
    upper = pd.DataFrame({"rain": [3, 4], "sun": [1, 2]})
    m.limit = mj.RobustBound(policy=m.policy, expr=upper >= u[:, "pump"])
    assert gain(m) == pytest.approx(CHANCES["sun"] @ [1, 2] + CHANCES["rain"] @ [3, 4])


def test_for_ever_a_limit_takes_all_steps_and_modes_that_come_only_later():
    chain = SKY.starting_from("sun")
    plant = mj.System(A=0.5, B=1, chain=chain, horizon=math.inf)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    bound = PathBound.read(m.policy.design.policies, expr=plant.u >= 0, when="rain")
    assert bound.bounds["lower"].entries == {0: 0}
    assert [str(label) for label in bound.signal.entry_labels()] == ["u0, t = 0"]
    with pytest.raises(ValueError, match="all the steps"):
        m.mean = mj.RobustMeanBound(policy=m.policy, expr=plant.u >= 0)


BY_MODE = {"sun": 1, "rain": 2}


@pytest.mark.parametrize(
    ("kind", "keywords", "message"),
    [
        (mj.RobustBound, lambda m, u: {"expr": 0 <= u <= 1}, "cannot be chained"),
        (mj.RobustBound, lambda m, u: {"expr": m.cap >= u >= 0}, "cannot be chained"),
        (mj.RobustBound, lambda m, u: {"expr": (u >= 0) <= 1}, "cannot be chained"),
        (mj.RobustBound, lambda m, u: {"expr": m.cap > u}, "take <=, >= and =="),
        (mj.RobustBound, lambda m, u: {"expr": u <= mj.sum_squares(u)}, "Bound a cost"),
        (mj.RobustBound, lambda m, u: {"expr": m.cap <= 1}, "ordinary Constraint"),
        (mj.RobustBound, lambda m, u: {"expr": u <= 1, "lower": 0}, "lower is given too"),
        (mj.RobustBound, lambda m, u: {"upper": 1}, "signal and expr are both missing"),
        (mj.RobustBound, lambda m, u: {"expr": u <= {"sun": 1}}, r"none for \['rain'\]"),
        (mj.RobustBound, lambda m, u: {"expr": u <= {"sun": 1, "rian": 1}}, "'rian'"),
        (mj.RobustBound, lambda m, u: {"signal": u, "lower": 1.5, "upper": BY_MODE}, "mode 'sun'"),
        (mj.RobustBound, lambda m, u: {"expr": u <= np.ma.masked_equal([1, 2], 2)}, "masked"),
        (mj.RobustMeanBound, lambda m, u: {"expr": u <= BY_MODE}, "upper is given by mode"),
        (mj.ChanceConstraint, lambda m, u: {"expr": u >= BY_MODE, "risk": 0.1}, "lower.*by mode"),
        (mj.ChanceConstraint, lambda m, u: {"expr": u == 1, "risk": 0.1}, "has =="),
    ],
)
def test_mistakes_are_explained(kind, keywords, message):
    m, _, u = greedy()
    with pytest.raises((TypeError, ValueError), match=message):
        m.limit = kind(policy=m.policy, **keywords(m, u))


def test_an_ordinary_constraint_refuses_a_comparison_and_its_own_are_unchanged():
    m, _, u = greedy()
    with pytest.raises((TypeError, ValueError), match="RobustBound"):
        m.wrong = pyo.Constraint(expr=u[0] <= 1)
    assert u in [u]
    assert str(m.cap >= m.loss.bound) == "loss.bound  <=  cap"


@pytest.mark.parametrize("labels", [(0, 1), ("a", "b")])
def test_keys_that_could_name_entries_too_are_refused(labels):
    chain = mj.MarkovChain.independent([0.5, 0.5], labels)
    plant = mj.System(A=1, B=[[1, 1]], chain=chain, horizon=3, input_names=["a", "b"])
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    with pytest.raises(ValueError, match="modes as well as entries"):
        m.limit = mj.RobustBound(policy=m.policy, signal=plant.u[0], upper=dict.fromkeys(labels, 1))

    # Where ends by mode have no meaning, there is only one reading.
    m.mean = mj.RobustMeanBound(policy=m.policy, signal=plant.u[0], upper=dict.fromkeys(labels, 1))
    assert len(m.mean.upper) == 2


def test_the_labels_of_a_factor_and_too_few_dates_are_named_as_such():
    road = mj.MarkovChain.independent({"open": 0.9, "shut": 0.1})
    plant = mj.System(A=1, B=1, chain=road * road, horizon=2)
    m = pyo.ConcreteModel()
    m.policy = mj.AffinePolicy(system=plant)
    with pytest.raises(ValueError, match=r"one of the modes \[\('open', 'open'\)"):
        m.a = mj.RobustBound(policy=m.policy, signal=plant.u, upper={"open": 5, "shut": 0})
    dated = pd.Series([1, 2], pd.date_range("2025-01-06", periods=2))
    with pytest.raises(ValueError, match="a date for each of the signal's 3 steps, but has 2"):
        m.b = mj.RobustBound(policy=m.policy, signal=plant.x, upper=dated)
