"""A state feedback on its cones, over longer and longer horizons."""

from benchmarks.measure import isolated, ours, run_suites
from tests.masses import capped_masses


def growth():
    """The masses with 4 and 8 states, on Clarabel."""
    for states in 4, 8:
        for N in 20, 50, 100, 200:
            row = isolated(ours, capped_masses, states, N, solver="mjls.clarabel")
            yield {"states": states, "N": N} | row


if __name__ == "__main__":
    run_suites(growth)
