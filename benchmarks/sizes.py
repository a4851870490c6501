"""What each part of the estimate of sizes is worth: the same problems, with that part taken out."""

import logging
import sys
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo

from benchmarks import problems
from benchmarks.measure import run_suites
from benchmarks.verdicts.trials import drawn, trial
from pyomo_mjls.closed_loop import coordinates
from pyomo_mjls.problem import sizes

_of_form, _error_sizes = sizes.Magnitudes.of_form, sizes.error_sizes


def _ones(self, readout, *bound) -> np.ndarray:
    return np.ones(len(readout))


VARIANTS = {
    "whole": {},
    "rows of size 1": {"levels": _ones, "spreads": _ones, "deviations": _ones},
    "forms of size 1": {"of_form": lambda *_: 1.0},
    "errors of size 1": {"error_sizes": lambda *given: map(np.ones_like, _error_sizes(*given))},
    "no Riccati recursion": {"_least_mean_square": lambda *_: 0.0},
    "bounds not read": {
        "deviations": lambda self, readout, bound: self.spreads(readout),
        "of_form": lambda self, squares, linear, bound: _of_form(self, squares, linear, [0.0]),
    },
    "no holding input": {"_holding_input": lambda system, push: (np.zeros(system.n_u), push)},
}


def variants():
    """Yield the name of each variant while it is in force."""
    for variant, changes in VARIANTS.items():
        with ExitStack() as stack:
            for name, change in changes.items():
                home = next(h for h in (sizes.Magnitudes, coordinates, sizes) if hasattr(h, name))
                stack.enter_context(patch.object(home, name, change))
            yield variant


def iterations():
    """Iterations to the optimum, or else the outcome."""
    far = problems.reference_system(5).replace(x0=[1e3, 1e3])
    jobs = {
        "N = 12, SCS": lambda: problems.long_horizon(12),
        "steering, SCS": lambda: problems.covariance_steering(12),
        "x0 = 1000, Clarabel": lambda: problems.regulator(far),
    }
    for variant in variants():
        row = {"estimate": variant}
        for name, build in jobs.items():
            solver = pyo.SolverFactory(f"mjls.{name.split()[-1].lower()}")
            report = solver.solve(build(), timelimit=10).solver
            row[name] = report.iterations if report.outcome == "optimal" else str(report.outcome)
        yield row


def disguises(count: int = 12):
    """Answers that are not right, and all iterations, on a dozen disguises of each kind."""
    kinds = {"1e±4": {"units"}, "u near 1e6": {"origin of u"}, "HiGHS": {"HiGHS", "units"}}
    seeds = {kind: [] for kind in kinds}
    for seed in range(sys.maxsize):
        case, _, disguise = drawn(seed)
        for kind, tags in kinds.items():
            if tags <= disguise.tags and not case.tags & {"integers", "receding"}:
                seeds[kind].append(seed)
        if min(map(len, seeds.values())) >= count:
            break
    for variant in variants():
        row = Counter()
        for kind, chosen in seeds.items():
            for found in map(trial, chosen[:count]):
                row[f"{kind}: not right"] += found.verdict != "right"
                row["iterations"] += found.iterations
        yield {"estimate": variant} | row


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    run_suites(iterations, disguises)
