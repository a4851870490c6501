"""The slow kinds of design, each beside its peer in CVXPY, in one run.

Usage: python -m benchmarks.targets [suite ...]

A `ratio` is our time over the peer's. The suite "thousand" is run only if it is named.
"""

from functools import cache

from benchmarks import problems
from benchmarks.measure import in_cvxpy, isolated, ours, run_suites
from benchmarks.stagewise import regulator

ALL_PATHS = "long_horizon", 7, "SCS"
SHOWN = "solver", "status", "optimum", "iterations", "build s", "check s", "verify s", "total s"


@cache
def peer_seconds(*peer) -> float:
    """Return the time of a CVXPY model, as the median of three runs if it is a quick one."""
    seconds = [isolated(in_cvxpy, *peer)["total s"]]
    if seconds[0] < 20:
        seconds += [isolated(in_cvxpy, *peer)["total s"] for _ in range(2)]
    return sorted(seconds)[len(seconds) // 2]


def beside(work: str, peer: tuple, target: float, *job, runs: int = 1, **keywords) -> dict:
    """Return the row of a job: that of its median run."""
    rows = [isolated(ours, *job, **{"timelimit": 900} | keywords) for _ in range(runs)]
    row = sorted(rows, key=lambda row: row["total s"])[runs // 2]
    ratio = round(row["total s"] / peer_seconds(*peer), 2)
    figures = {"peer s": peer_seconds(*peer), "ratio": ratio, "target": target}
    return {"work": work} | {key: row[key] for key in (*SHOWN, "peak MB")} | figures


def masses():
    """The robust masses, against the moment SDP of the same plant without a disturbance."""
    yield beside(
        "robust masses", ("capped_masses", 20, "CLARABEL", None), 4, problems.robust_masses
    )


def one_mode():
    """Covariance steering, against a sparse model written for the purpose."""
    peer = "covariance_steering", 20, "CLARABEL", None
    yield beside("one mode, N = 20", peer, 1.5, problems.covariance_steering, 20, runs=3)


def stagewise():
    """The reference system with three lags, against all paths at N = 7."""
    yield beside("stagewise, N = 100", ALL_PATHS, 0.7, regulator, 100)


def gap():
    """A policy within 1% of the optimum at N = 30, against all paths at N = 7."""
    jobs = {"reference": (problems.long_horizon, 30)}
    jobs |= {f"seed {seed}": (problems.random_regulator, seed, 30) for seed in range(5)}
    for name, job in jobs.items():
        yield beside(name, ALL_PATHS, 0.5, *job, gap=0.01)


def portfolio():
    """The portfolio with income, against all paths at N = 7.

    Nearly all of the time is SCS's. At the optimum the income hardly responds to the disturbances,
    so many multipliers are near zero without being zero, and the last digits come slowly.
    """
    yield beside("portfolio with income", ALL_PATHS, 2.5, problems.portfolio, 5, 12)


def many_modes():
    """24 modes with a limit on the input, solved and verified, against all paths at N = 7.

    The sticky chain stays or draws afresh. The dense one has odds of its own for each mode, and
    takes 5,000 cones of order 14. Without an observer that cancels the error they have order 19,
    and go to SCS. Without a disturbance delay, the cost is refused as too large.
    """
    for chain in "sticky", "dense":
        work = f"24 modes, {chain} chain"
        yield beside(work, ALL_PATHS, 2, problems.many_modes, chain=chain, verify=True)


def thousand():
    """The reference system with three lags at N = 1,000. The target is 4 GB."""
    yield isolated(ours, regulator, 1000, timelimit=None)


if __name__ == "__main__":
    suites = masses, one_mode, stagewise, gap, portfolio, many_modes
    run_suites(*suites, thousand, default=suites)
