"""State feedback by Riccati sweeps: beside the moment SDP, as it grows, and on random models."""

import logging
from collections import Counter
from contextlib import ExitStack
from statistics import median

import numpy as np
from scipy import linalg

import pyomo_mjls as mj
from benchmarks.measure import in_cvxpy, isolated, ours, run_suites, timing
from pyomo_mjls.riccati.master import Master
from pyomo_mjls.riccati.response import Anchors, Response
from tests.masses import capped_energy, capped_masses
from tests.riccati.random_models import compared

PARTS = {
    "sweeps s": (Anchors, "respond"),
    "curvature s": (Response, "curvature"),
    "masters s": (Master, "step"),
}


def profiled(build, *args):
    """Solve on "mjls", and say where the time went."""
    with ExitStack() as stack:
        seconds = {name: stack.enter_context(timing(*part)) for name, part in PARTS.items()}
        row = ours(build, *args, timelimit=1800)
    kept = "solver", "status", "optimum", "iterations", "build s", "translate s", "check s"
    parts = {name: float(sum(calls)) for name, calls in seconds.items()}
    return {name: row[name] for name in kept} | parts | {"total s": row["total s"]}


def spring_chain(states, modes, horizon):
    """Return masses in a row of any size. Each mode stiffens the springs and weakens an input."""
    count = states // 2
    springs = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    zero, one = np.zeros((count, count)), np.eye(count)
    steps = []
    for mode in range(modes):
        forces = np.diag(np.where(np.arange(count) == (mode - 1) % count, 0.3, 1.0))
        stiffness = springs * (1 + 0.5 * mode / modes)
        flow = np.block([[zero, one, zero], [-stiffness, -0.1 * one, forces], [zero] * 3])
        steps.append(linalg.expm(0.3 * flow)[:states])
    A, B = np.split(np.array([steps]), [states], axis=3)
    jumps = np.random.default_rng(0).dirichlet(np.ones(modes), modes)
    plant = mj.System(
        A=A,
        B=B,
        Bs=0.05 * np.eye(states),
        x0=np.repeat([1, 0], count),
        x0_cov=0.01 * np.eye(states),
        chain=mj.MarkovChain(0.8 * np.eye(modes) + 0.2 * jumps, np.full(modes, 1 / modes)),
        horizon=horizon,
    )
    return capped_energy(plant, 0.021 * np.eye(states))


def beside_cvxpy():
    """The masses with 8 and 30 states, and the SDP of the former in CVXPY, three times each."""
    for _ in range(3):
        rows = {
            f"{n} states": isolated(profiled, capped_masses, n, N) for n, N in [(8, 20), (30, 100)]
        }
        for backend in None, "SCIPY":  # which builds CVXPY's matrices
            name = f"8 states, CVXPY, {backend or 'default'} backend"
            rows[name] = isolated(in_cvxpy, "capped_masses", 20, "CLARABEL", backend)
        for name, row in rows.items():
            yield {"model": name} | {column: row.get(column) for column in rows["8 states"]}


def growth():
    """One size at a time, from 30 states, 10 modes and N = 100."""
    sizes = [(30, 10, N) for N in (100, 200, 400, 800)]
    sizes += [(30, modes, 100) for modes in (5, 20, 40)]
    sizes += [(states, 10, 100) for states in (16, 60)]
    for size in sizes:
        row = isolated(profiled, spring_chain, *size)
        yield dict(zip(("states", "modes", "N"), size, strict=True)) | row


def agreement():
    """500 random models, on the sweeps and on the cones.

    They have design Vars, equalities, singular weights and covariances, sensors, noise that
    multiplies, and finite or infinite horizons. Optima must agree to 3e-6 and pass `verify`, and
    duals to 1e-3 of the largest. Where duals differ by more, the bounds are moved both ways to test
    that those of the sweeps are a subgradient too.
    """
    logging.disable(logging.WARNING)
    found = [compared(seed) for seed in range(500)]
    for verdict, count in Counter(verdict for verdict, _, _ in found).most_common():
        seeds = [seed for seed, (other, _, _) in enumerate(found) if other == verdict]
        rounds = [found[seed][1].rounds for seed in seeds]
        yield {
            "result": verdict,
            "models": count,
            "median rounds": median(rounds),
            "most rounds": max(rounds),
            "first seeds": seeds[:10],
        }


if __name__ == "__main__":
    run_suites(beside_cvxpy, growth, agreement)
