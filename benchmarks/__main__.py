"""Run the benchmarks, and print a Markdown table for each."""

from benchmarks import problems
from benchmarks.measure import in_cvxpy, isolated, ours, run_suites


def horizons():
    """The reference system, against every path written out in CVXPY."""
    for N in 6, 7, 8, 10, 20, 30:
        yield {"model": "pyomo-mjls", "N": N} | isolated(ours, problems.long_horizon, N)
    # Clarabel is the slower already at N = 4, and falls further behind as the cones grow.
    for N, solver in (4, "CLARABEL"), (4, "SCS"), (6, "SCS"), (7, "SCS"), (8, "SCS"):
        yield {"model": "all paths", "N": N} | isolated(in_cvxpy, "long_horizon", N, solver)


def systems():
    """Five other random systems of the same build."""
    for N in 8, 20, 30:
        for seed in range(5):
            yield {"N": N, "seed": seed} | isolated(ours, problems.random_regulator, seed, N)


def steering():
    """Covariance steering with one mode, against a sparse model in CVXPY."""
    for N in 20, 50:
        yield {"model": "pyomo-mjls", "N": N} | isolated(ours, problems.covariance_steering, N)
        for solver in "CLARABEL", "SCS":
            yield {"model": "CVXPY", "N": N} | isolated(in_cvxpy, "covariance_steering", N, solver)


def kinds():
    """Other kinds of problem."""
    jobs = {
        "portfolio, drift bounds": (problems.portfolio, 5, 12, False),
        "no uncertainty, 3 modes, N = 50": (problems.noise_only, 50),
        "the same, stagewise 5, 5": (problems.noise_only, 50, 5),
        "exact covariance, N = 20": (problems.switching_covariance, 20, False),
        "robust covariance, N = 5": (problems.switching_covariance, 5, True),
        "robust covariance, N = 10": (problems.switching_covariance, 10, True),
    }
    for name, job in jobs.items():
        yield {"problem": name} | isolated(ours, *job, timelimit=600)


GROWTH = {
    "horizon": [5, 10, 20, 30, 40],
    "modes": [1, 2, 3, 4, 5],
    "memory": [0, 1, 2, 3, 4],
    "states": [2, 4, 8, 12],
}


def growth():
    """One size at a time, from N = 10, 2 modes, memory 1 and 2 states. Also draws growth.png."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    for ax, (name, values) in zip(figure.subplots(1, 4, sharey=True), GROWTH.items(), strict=True):
        seconds = []
        for value in values:
            row = isolated(ours, problems.random_regulator, 0, **{"horizon": 10, name: value})
            seconds.append(row["total s"] if row["status"] == "optimal" else float("nan"))
            yield {"varied": name, "value": value} | row
        ax.semilogy(values, seconds, marker="o")
        ax.set(xlabel=name, xticks=values)
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("seconds, build to values")
    figure.savefig("growth.png", dpi=100)


if __name__ == "__main__":
    run_suites(horizons, systems, steering, kinds, growth)
