"""A state feedback by moments, beside the same semidefinite program written in CVXPY."""

from benchmarks.measure import in_cvxpy, isolated, ours, run_suites
from tests.masses import capped_masses

SOLVER = "mjls.clarabel"


def beside_cvxpy():
    """The masses with 8 states, 4 modes and N = 20, three times each, on Clarabel."""
    for _ in range(3):
        yield {"model": "pyomo-mjls"} | isolated(ours, capped_masses, 8, solver=SOLVER)
        for backend in None, "SCIPY":  # which builds CVXPY's matrices
            row = isolated(in_cvxpy, "capped_masses", 20, "CLARABEL", backend)
            yield {"model": f"CVXPY, {backend or 'default'} backend"} | row


def growth():
    """The masses over longer horizons."""
    for states in 4, 8:
        for N in 20, 50, 100, 200:
            row = isolated(ours, capped_masses, states, N, solver=SOLVER)
            yield {"states": states, "N": N} | row


if __name__ == "__main__":
    run_suites(beside_cvxpy, growth)
