"""The reference problems in tests/cases, whose optima come from writing out every mode path."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj

FOLDER = Path(__file__).parent / "cases"
NAMES = sorted(path.stem for path in FOLDER.glob("*.json"))


def load(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def system_of(case, **changes):
    chain = mj.MarkovChain(case["transition"], case["initial"])
    return mj.System(
        **{**case["system"], "chain": chain, "horizon": case.get("horizon"), **changes}
    )


def specification(spec, policy, library=mj):
    w = policy.system.w
    if spec["kind"] == "covariance":
        return library.CovarianceBound(policy=policy, signal=spec["map"] @ w, bound=spec["bound"])
    form = mj.quad_form(w, spec["weight"]) + 2 * np.array(spec["linear"]) @ w + spec["constant"]
    average = spec["kind"] == "average"
    kind = library.RobustAverageQuadratic if average else library.RobustMeanQuadratic
    return kind(policy=policy, form=form, bound=spec.get("bound"))


def build(case, model=None, library=mj, objective=pyo.Objective):
    """Return a case as a model, with the specifications ``spec0``, ``spec1`` and so on."""
    plant = system_of(case)
    m = pyo.ConcreteModel() if model is None else model
    m.policy = library.AffinePolicy(
        system=plant,
        uncertainty=[mj.Ellipsoid(plant.zeta, weight) for weight in case["ellipsoids"]],
        memory=case["memory"],
        baseline=mj.Baseline(**case["baseline"]) if "baseline" in case else None,
    )
    cost = 0
    for number, spec in enumerate(case["specs"]):
        setattr(m, f"spec{number}", specification(spec, m.policy, library))
        if "cost" in spec:
            cost += spec["cost"] * getattr(m, f"spec{number}").bound
    m.cost = objective(expr=cost)
    return m
