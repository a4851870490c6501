"""Equations, chains by time, noise laws, periods and discounts, from the solve to a loaded run."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj

FINITE = {"horizon": 3}
SEASONS = {"horizon": math.inf, "period": 3}
DISCOUNTED = SEASONS | {"discount": 0.8}


def step(t, mode, now):
    supply = now.order + 0.3 * now.earlier("order") + (1 + t if mode == "up" else -1)
    return {"stock": 0.6 * now.stock + supply + 0.5 * now.gift - 0.2 * now.loss}


def seeded_plant(timeline, law):
    random = np.random.default_rng(0)
    laws = {
        "uniform": mj.Noise.uniform(random.random((3, 2)), 1 + random.random((3, 2))),
        "samples": mj.Noise.from_samples(random.exponential(size=(3, 4, 2))),
    }
    return mj.System.from_equations(
        step,
        states={"stock": 1},
        inputs=["order"],
        noises=["gift", "loss"],
        noise=laws[law],
        outputs=lambda t, mode, now: {"count": now.stock + 0.3 * now.loss},
        chain=mj.MarkovChain.independent(random.dirichlet([3, 3], 3), labels=["up", "down"]),
        **timeline,
    )


@pytest.mark.parametrize(
    ("timeline", "law", "kind", "options"),
    [
        (FINITE, "samples", mj.AffinePolicy, {"cells": 2}),
        (SEASONS, "uniform", mj.AffinePolicy, {"output_memory": 2}),
        (DISCOUNTED, "samples", mj.AffinePolicy, {"cells": 2, "output_memory": 2}),
        (SEASONS, "samples", mj.StateFeedbackPolicy, {}),
        (DISCOUNTED, "uniform", mj.StateFeedbackPolicy, {"mode_delay": 1}),
    ],
)
def test_a_loaded_controller_has_its_cost_and_keeps_its_limits(
    timeline, law, kind, options, tmp_path
):
    plant = seeded_plant(timeline, law)
    form = mj.sum_squares([plant.x[1:4, "stock"], plant.u[0:3]])
    m = pyo.ConcreteModel()
    m.reach = pyo.Var(bounds=(0, None))
    m.policy = kind(system=plant, **options)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
    if has_limits := kind is mj.AffinePolicy:
        m.stock = mj.RobustBound(policy=m.policy, expr=m.reach >= plant.x[1:, "stock"])
        m.order = mj.RobustBound(policy=m.policy, signal=plant.u, upper={"up": 0, "down": 2})
    m.cost = pyo.Objective(expr=m.loss.bound + m.reach)
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert mj.verify(m).ok

    m.policy.controller().save(tmp_path / "controller.json")
    loaded = mj.Controller.load(tmp_path / "controller.json")
    runs = mj.simulate(loaded, 2000, seed=0, steps=3 if timeline is FINITE else 150)
    assert runs.evaluate(form).mean() == pytest.approx(m.loss.bound.value, rel=0.03)
    if has_limits:
        assert runs.states[:, 1:, 0].max() <= m.reach.value + 1e-5
        assert (runs.inputs[..., 0] <= np.where(runs.labels == "up", 0, 2) + 1e-5).all()
