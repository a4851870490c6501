"""Limits that hold for ever, against sums of impulse responses and against runs on every path."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.random_problems import solve

LINK = mj.MarkovChain([[0.9, 0.1], [0.5, 0.5]], "up", labels=["up", "down"])


def least_peak(plant, signal, when=None, **options):
    """Return a solved model with the least bound on the size of a signal's entries."""
    m = pyo.ConcreteModel()
    m.peak = pyo.Var()
    sets = mj.Box(plant.d, 1) if plant.n_d else None
    m.policy = mj.AffinePolicy(system=plant, **({"uncertainty": sets} | options))
    m.limit = mj.RobustBound(policy=m.policy, signal=signal, lower=-m.peak, upper=m.peak, when=when)
    m.cost = pyo.Objective(expr=m.peak)
    solve(m)
    return m


def peak_on_every_path(controller, signal, steps, when=None):
    """Return the largest |signal| over all possible paths of some steps, and all |d| ≤ 1."""
    plant = controller.system
    n = steps * plant.n_d
    zetas = np.pad(np.eye(1 + n, n, -1), [(0, 0), (plant.n_x, 0)])
    largest = 0.0
    for path in itertools.product(range(plant.chain.n_modes), repeat=steps):
        chances = [plant.chain.at(t)[step] for t, step in enumerate(itertools.pairwise(path))]
        if plant.chain.initial[path[0]] and all(chances):
            runs = mj.simulate(controller, zeta=zetas, modes=path)
            nominal, *moved = runs.evaluate(signal)
            peaks = abs(nominal) + sum(abs(values - nominal) for values in moved)
            counts = slice(None) if when is None else runs.labels[0, : len(peaks)] == when
            largest = max(largest, peaks[counts].max(initial=0))
    return largest


def turning(radius, angle):
    return radius * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize(
    ("A", "options", "peak"),
    [(0.5, {"open_loop": True}, 2), (0.9, {"output_memory": 2}, 1), (-0.99, {"mask": [[0]]}, 100)],
)
def test_a_scalar_plant_gets_the_sum_of_its_impulse_response(A, options, peak):
    plant = mj.System(A=A, B=1, Bd=1, horizon=math.inf)
    m = least_peak(plant, plant.x, **options)
    assert m.peak() == pytest.approx(peak, rel=1e-5)
    check = mj.verify(m)[m.limit]
    assert check.ok and abs(check.attained) > 0.85 * peak


def test_a_state_that_turns_is_bounded_where_plain_boxes_would_grow():
    A = turning(0.9, 0.7)
    plant = mj.System(A=A, Bd=[[1], [0]], horizon=math.inf)
    impulses = sum(abs(np.linalg.matrix_power(A, k)[0, 0]) for k in range(400))
    m = least_peak(plant, plant.x[0][0])
    assert abs(np.linalg.eigvals(abs(A))).max() > 1
    assert impulses <= m.peak() + 1e-6 <= 1.01 * impulses
    check = mj.verify(m)[m.limit]
    assert check.ok and abs(check.attained) == pytest.approx(impulses, rel=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"memory": 1}, {"purify": "inputs"}, {"depth": 2}, {"cells": 3}], ids=str
)
def test_a_switching_plant_keeps_its_limit_on_every_path(options):
    A = [turning(0.5, 1), turning(0.4, -2)]
    plant = mj.System(
        A=A, B=[[1], [0.5]], Bd=[[0.3], [1]], drift={"up": [1, 0], "down": [-2, 1]}, x0=[1, -1],
        chain=LINK, horizon=math.inf, discount=0.9 if "cells" in options else None,
    )  # fmt: skip
    signal = mj.concatenate([plant.x[1], plant.u[0]])
    m = least_peak(plant, signal, output_memory=2, **options)
    reached = peak_on_every_path(m.policy.controller(), signal, steps=6)
    assert reached <= m.peak() + 1e-6 <= 1.25 * reached
    assert mj.verify(m).ok


def test_the_start_counts_only_for_the_steps_that_a_signal_reads():
    plant = mj.System(A=0.5, x0=8, horizon=math.inf)
    peaks = [least_peak(plant, plant.x[t]).peak() for t in range(4)]
    assert peaks == pytest.approx([8, 4, 2, 1], abs=1e-6)
    m = least_peak(plant, plant.x[3] - plant.x[1])
    assert m.peak() == pytest.approx(3, abs=1e-6) and m.limit.exact and mj.verify(m).ok


def test_an_uncertain_start_and_a_limit_in_one_mode():
    plant = mj.System(A={"up": 0.2, "down": 0.5}, Bd=1, chain=LINK, horizon=math.inf)
    sets = [mj.Box(plant.z, 10), mj.Box(plant.d, 1)]
    # The first mode is "up", so x_1 ≤ 3, and "down" then gives at most 2.5.
    m = least_peak(plant, plant.x[1], when="down", uncertainty=sets)
    check = mj.verify(m)[m.limit]
    assert m.peak() == pytest.approx(2.5, rel=1e-6) and check.ok
    runs = mj.simulate(m.policy.controller(), zeta=check.zeta, modes=check.modes)
    assert abs(runs.states[0, 2, 0]) == pytest.approx(2.5)


def test_each_step_of_a_period_has_its_own_limit():
    chain = mj.MarkovChain([[[1, 0], [1, 0]], [[0.5, 0.5], [0.5, 0.5]]], 0)
    A = np.reshape([0.5, 1.5, 0.5, 0.5], (2, 2, 1, 1))
    plant = mj.System(A=A, Bd=1, chain=chain, horizon=math.inf, period=2)
    # The worst cycle is x ↦ 0.5 (1.5 x + 1) + 1, whose fixed point is 6.
    assert [least_peak(plant, plant.x[t]).peak() for t in (2, 1)] == pytest.approx([6, 10])


def test_a_violation_is_found_with_its_path():
    plant = mj.System(A={"up": 0.2, "down": 0.8}, Bd=1, chain=LINK, horizon=math.inf)
    m = least_peak(plant, plant.x)
    m.peak.value = 4.9
    check = mj.verify(m)[m.limit]
    assert not check.ok and abs(check.attained) == pytest.approx(5)
    assert set(check.modes[1:20]) == {"down"}


def test_bursts_of_losses_are_borne_if_the_chain_ends_them():
    bursts = mj.MarkovChain([[0.8, 0.2, 0], [0.5, 0, 0.5], [1, 0, 0]], 0)
    plant = mj.System(A=1.2, B={0: 1, 1: 0, 2: 0}, Bd=1, chain=bursts, horizon=math.inf)
    m = least_peak(plant, plant.x, baseline=mj.Baseline(feedback=-1.2, observer=1.2))
    assert m.peak() == pytest.approx(1 + 1.2 + 1.2**2, rel=1e-5)
    assert mj.verify(m).ok


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (
            mj.System(A=1.2, B={"up": 1, "down": 0}, Bd=1, chain=LINK, horizon=math.inf),
            {"baseline": mj.Baseline(feedback=-1.2, observer=1.2)},
            r"the mode 'down' can last for ever, and under A \+ B F an error then grows by 1.2 ",
        ),
        (
            mj.System(A=[[[0, 2], [0, 0]], [[0, 0], [0.6, 0]]], x0=1, chain=LINK, horizon=math.inf),
            {},
            r"the modes \['up', 'down'\] can repeat for ever",
        ),
        (
            mj.System(A=1, B=1, Bd=1, horizon=math.inf, discount=0.9),
            {},
            "under A - L C an error then never fades",
        ),
        (mj.System(A=0.5, B=1, Bs=1, horizon=math.inf), {}, "must be free of noise"),
    ],
)
def test_what_no_limit_can_hold_is_refused_with_its_cause(plant, options, message):
    with pytest.raises(ValueError, match=message):
        least_peak(plant, plant.x, **options)


def test_a_slow_plant_is_certified_at_its_true_peak():
    plant = mj.System(A=0.9995, B=1, Bd=5e-4, horizon=math.inf)
    m = least_peak(plant, plant.x[0], open_loop=True)
    (worst,) = mj.worst_path_entries(m.policy.controller(), plant.x[0])
    assert (m.peak.value, worst.certified) == pytest.approx((1, 1), rel=1e-5)


@pytest.mark.parametrize("noisy", [{"Bs": 1}, {"x0_cov": 1}], ids=str)
def test_normal_noise_is_refused(noisy):
    plant = mj.System(A=0.5, B=1, horizon=math.inf, **noisy)
    with pytest.raises(ValueError, match="free of noise"):
        least_peak(plant, plant.x)
