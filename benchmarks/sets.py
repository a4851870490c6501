"""Uncertainty sets, worst cases, and chance constraints over many steps."""

import time

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks.measure import isolated, ours, run_suites
from benchmarks.problems import reference_system
from pyomo_mjls.problem import Uncertainty
from pyomo_mjls.problem.sets.stages import split_by_step

SETS = {
    "a ball for each step": lambda d: [mj.Ball(step, 1) for step in d],
    "box and ball": lambda d: [mj.Box(d, 1), mj.Ball(d, 5)],
    "budget": lambda d: mj.Budget(d, 1, 4.5),
    "simplex for each step": lambda d: [mj.Polytope(-d, 0), *(mj.Polytope(s.sum(), 1) for s in d)],
    "one-sided budget": lambda d: [mj.Box(d, lower=0, upper=1), mj.Polytope(d.sum(), 5)],
}


def timed(job, *args, **keywords):
    started = time.perf_counter()
    return job(*args, **keywords), time.perf_counter() - started


def building(horizons=(100, 1000)):
    """From the sets to their coordinates, their pieces by step, and one support function."""
    for name, sets in SETS.items():
        for N in horizons:
            plant = reference_system(N)
            stated, stating = timed(sets, plant.d)
            uncertainty, reducing = timed(Uncertainty.of, plant, stated)
            yield {
                "set": name,
                "N": N,
                "state s": stating,
                "reduce s": reducing,
                "split s": timed(split_by_step, uncertainty, plant)[1],
                "support s": timed(uncertainty.region.support, np.ones((1, uncertainty.size)))[1],
            }


def worst_cases(horizon=30):
    """The worst mean square under small random gains: as inside a solve, and as in verify."""
    plant, rng = reference_system(horizon), np.random.default_rng(0)
    rates = {"box and rates": lambda d: [mj.Box(d, 1), mj.Box(d[1:] - d[:-1], 0.5)]}
    for name, sets in (SETS | rates).items():
        policy = mj.kernel.AffinePolicy(system=plant, uncertainty=sets(plant.d), memory=1)
        for gain in (*policy.h.values(), *policy.H.values()):
            gain.value = 0.01 * rng.standard_normal()
        for signal, entries in {"w": plant.w, "x_N": plant.x[horizon]}.items():
            task = mj.worst_average, policy.controller(), mj.sum_squares(entries)
            (_, quick), (found, thorough) = timed(*task, quick=True), timed(*task)
            yield {
                "set": name,
                "signal": signal,
                "quick s": quick,
                "thorough s": thorough,
                "certified": found.certified,
                "attained": found.attained,
            }


def battery(horizon: int, purify: str = "known", error_by_mode: bool = False):
    """Size a battery that stays between a tenth and full, with a risk of 5% a step and side."""
    sky = mj.MarkovChain([[0.85, 0.15], [0.25, 0.75]], "stationary")
    hours = np.arange(horizon) * 24 / horizon
    load = 800 + 200 * np.sin(np.pi * (hours - 12) / 12)
    solar = 1800 * np.maximum(0, np.sin(np.pi * (hours - 6) / 12))
    plant = mj.System(
        A=1,
        B=[[1, -1]],
        Bd={0: -1, 1: -0.5} if error_by_mode else -1,
        drift=np.stack([solar - load, 0.3 * solar - load], axis=1)[:, :, None],
        x0=1800,
        chain=sky,
        horizon=horizon,
    )
    m, errors = pyo.ConcreteModel(), mj.Box(plant.d, 0.08 * load[:, None])
    m.size = pyo.Var()
    m.policy = mj.AffinePolicy(system=plant, uncertainty=errors, memory=1, purify=purify)
    m.charge = mj.ChanceConstraint(
        policy=m.policy, signal=plant.x[1:], lower=0.1 * m.size, upper=m.size, risk=0.05
    )
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u) / 1000)
    m.cost = pyo.Objective(expr=m.size + m.effort.bound)
    return m


def chances(horizon=24):
    """A chance constraint on both sides of a battery's charge, with two modes."""
    cases = {
        "modes change the drift": {},
        "the same, purify='inputs'": {"purify": "inputs"},
        "modes change Bd too": {"error_by_mode": True},
    }
    for name, options in cases.items():
        yield {"problem": name} | isolated(ours, battery, horizon, timelimit=60, **options)


if __name__ == "__main__":
    run_suites(building, worst_cases, chances)
