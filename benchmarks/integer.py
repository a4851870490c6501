"""Integer decisions beside cones. Usage: python -m benchmarks.integer [suite [size]]"""

import itertools
import logging
import math
import sys
import time
from collections import Counter

import pyomo.environ as pyo

from benchmarks.integer_problems import enumerated, facility_location, microgrid, random_model
from benchmarks.measure import print_table
from examples.actuators import placement


def timed(model) -> tuple[float, object]:
    started = time.perf_counter()
    report = pyo.SolverFactory("mjls").solve(model).solver
    return time.perf_counter() - started, report


def conic_solves(report) -> int:
    return sum(line.startswith(("choice", "node", "the continuous")) for line in report.attempts)


def random(count: int = 200):
    """Random models with up to 8 binaries, against enumeration of the choices."""
    tally, worst = Counter(), Counter()
    for seed in range(count):
        model, variables = random_model(seed)
        report = timed(model)[1]
        best, found = enumerated(model, variables), report.objective_value
        reference = "infeasible" if best is None else "unsettled" if math.isnan(best) else "optimal"
        key = report.outcome, reference
        tally[key] += 1
        if key == ("optimal", "optimal"):
            worst[key] = max(worst[key], abs(found / best - 1))
        if key[0] != key[1] or (best and abs(found / best - 1) > 1e-4):
            print(f"seed {seed}: {report.outcome} {found}, against {best}", file=sys.stderr)
    for key, models in tally.items():
        yield {"search": key[0], "enumeration": key[1], "models": models, "worst error": worst[key]}


def actuators(choices: int = 495):
    """4 of 12 actuators under a covariance bound, against solving every choice."""
    seconds, report = timed(placement())
    model, started = placement(), time.perf_counter()
    subsets = itertools.islice(itertools.combinations(range(12), 4), choices)
    every = [[int(heater in subset) for heater in range(12)] for subset in subsets]
    best = enumerated(model, list(model.fitted.values()), every)
    listed = time.perf_counter() - started
    yield {
        "optimum": report.objective_value,
        "conic solves": conic_solves(report),
        "search s": seconds,
        f"best of {choices}": best,
        "enumeration s": listed,
        "speed-up": listed / seconds,
    }


def facilities(customers: int = 20):
    """200 depots tied to a policy through 3 capacities, against its two parts solved apart."""
    for seed in range(3):
        model = facility_location(seed, 200, customers)
        seconds, report = timed(model)
        model.capacity.fix()
        model.season.deactivate()
        model.cost.set_value(model.logistics)
        linear = timed(model)[0]
        season = facility_location(seed, 200, customers)
        for region, capacity in season.capacity.items():
            capacity.fix(model.capacity[region].value)
        season.season.cost = pyo.Objective(expr=season.season.running.bound)
        conic = timed(season.season)[0]
        yield {
            "seed": seed,
            "status": report.outcome,
            "conic solves": conic_solves(report),
            "together s": seconds,
            "MILP s": linear,
            "conic s": conic,
            "ratio": seconds / (linear + conic),
        }


def limits(horizon: int = 24):
    """One binary beside limits on every path, against the same model with it fixed."""
    model = microgrid(horizon)
    seconds, report = timed(model)
    model.build.fix()
    yield {"optimum": report.objective_value, "search s": seconds, "fixed s": timed(model)[0]}


def main(name: str | None = None, *size: str) -> None:
    logging.disable(logging.WARNING)
    suites = {suite.__name__: suite for suite in (actuators, facilities, limits, random)}
    timed(random_model(0)[0])
    for suite in suites.values() if name is None else [suites[name]]:
        print(f"\n{suite.__doc__}\n")
        print_table(suite(*map(int, size)))


if __name__ == "__main__":
    main(*sys.argv[1:])
