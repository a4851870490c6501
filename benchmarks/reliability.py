"""Random problems in random units, against every mode path written out in the plain units."""

import time
import warnings

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj
from benchmarks.cvxpy_models import AllPaths
from tests.random_problems import in_units, random_problem


def trial(seed: int, solver: str = "mjls") -> dict:
    """Minimise one mean square. For odd seeds, a bound on the inputs' holds it back."""
    large = seed % 10 == 8
    problem = random_problem(seed, modes=2 if large else None, horizon=5 if large else 1 + seed % 3)
    plant, rng = problem.system, problem.rng
    tracked = mj.concatenate([problem.signal(2), plant.x[1:] - 1, 0.3 * plant.u])

    loop = AllPaths(plant, problem.sets, problem.memory, problem.baseline)
    cost, budget = loop.worst_mean_square(tracked), None
    if seed % 2:
        budget = rng.uniform(0.05, 0.5)
        effort = loop.worst_mean_square(mj.concatenate([plant.u]))
        loop.constraints.append(effort <= budget)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of long sums, and of answers short of the tolerance
        reference = cp.Problem(cp.Minimize(cost), loop.constraints)
        if large:
            reference.solve(cp.SCS, eps=1e-7, max_iters=5000)
        else:
            reference.solve(cp.CLARABEL, static_regularization_constant=1e-7)

    def units(count: int) -> np.ndarray:
        return 10 ** rng.uniform(-4, 4, count)

    scaled, convert = in_units(problem, units(plant.n_x), units(plant.n_u), units(plant.n_y))
    (worth,), m = units(1), scaled.model()
    m.miss = mj.RobustAverageQuadratic(
        policy=m.policy, form=worth * mj.sum_squares(convert(tracked))
    )
    m.cost = pyo.Objective(expr=m.miss.bound)
    if budget is not None:
        effort = mj.sum_squares(convert(plant.u))
        m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=effort, bound=budget)
    started = time.perf_counter()
    report = pyo.SolverFactory(solver).solve(m).solver
    optimal = report.outcome == "optimal"
    return {
        "seed": seed,
        "status": report.outcome,
        "reference": reference.status.removesuffix("_inaccurate"),
        "error": abs(m.cost() / worth / reference.value - 1) if optimal else None,
        "verified": mj.verify(m).ok if optimal else None,
        "seconds": time.perf_counter() - started,
    }
