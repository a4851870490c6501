"""What a controller really does: it is saved, loaded again, and its Run is stepped on the plant.

The plant is the case's own plain data. Only outputs and inputs pass through the disguise.
"""

import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

import pyomo_mjls as mj
from benchmarks.verdicts import chains, long_run
from benchmarks.verdicts.cases import Case
from benchmarks.verdicts.disguises import Disguise
from benchmarks.verdicts.loops import Modes, mode_paths, reports, run_plant


class WrongError(Exception):
    """The package said or did something false."""


class UndecidedError(Exception):
    """The judge could not do its part, which says nothing of the package."""


def reloaded(controller: mj.Controller) -> mj.Controller:
    with tempfile.TemporaryDirectory() as folder:
        controller.save(path := Path(folder, "controller.json"))
        return mj.Controller.load(path)


def plain_input(
    case: Case, disguise: Disguise, run: mj.Run, history: Modes, y: np.ndarray
) -> np.ndarray:
    """Step a run with a plain output, tell it what it may know, and return the plain input."""
    t = len(history) - 1
    C, Dd = (case.plant[name][0 if case.for_ever else t, history[-1]] for name in ("C", "Dd"))
    y = disguise.units["y"] * (y + C @ disguise.origins["x"] + Dd @ disguise.origins["d"])
    u = run.step(y, (None, *reports(case, history, t))[-1])
    if not np.isfinite(u).all():
        raise WrongError(f"unsafe: the input at time {t} is {u}")
    return u / disguise.units["u"] - disguise.origins["u"]


def response_of(
    controller: mj.Controller, case: Case, disguise: Disguise, decisions: np.ndarray
) -> np.ndarray:
    """Return the response on every path. The loop is affine, so a run for each cause gives it."""
    known = np.zeros((len(decisions), 1 + case.n_zeta + case.n_noise, 1))
    known[:, 0, 0] = decisions
    acting = [0, *([] if case.region is None else 1 + case.region.coordinates)]
    acting += range(1 + case.n_zeta, known.shape[1])

    def on(path: Modes) -> np.ndarray:
        runs = {cause: controller.start(strict=False) for cause in acting}

        def inputs(t: int, y: np.ndarray) -> np.ndarray:
            u = np.zeros((case.n_u, *y.shape[1:]))
            for cause, run in runs.items():
                output = y[:, 0, 0] + y[:, cause, 0] * bool(cause)
                u[:, cause, 0] = plain_input(case, disguise, run, path[: t + 1], output)
            u[:, acting[1:]] -= u[:, :1]
            return u

        return run_plant(case, path, known, inputs)

    return np.array([on(path) for path in mode_paths(case)])


def gains_of(
    controller: mj.Controller, case: Case, disguise: Disguise, decisions: np.ndarray
) -> long_run.Gains:
    """Identify the gains of a controller that runs for ever, from its outputs and inputs alone.

    In each window u - F x̂ is fitted to (1, v_t, v_{t-1}, ..), with x̂ and v from a model copy of
    our own. There are more samples than gains, and the fit must be exact. The Run is then that
    linear system, whose stability and moments `long_run` computes.
    """
    rng = np.random.default_rng(0)
    n_regressors = 1 + long_run.output_memory(case) * case.n_y
    samples = defaultdict(list)
    for modes in long_run.lasting_classes(case):
        counts = dict.fromkeys(long_run.windows(case, modes), 0)
        while min(counts.values()) < n_regressors + 3:
            path = _walk(rng, case, modes)
            record = _record(rng, controller, case, disguise, decisions, path)
            for t in range(len(path) - 8, len(path)):
                key = long_run.window(case, path[: t + 1])
                samples[key].append(record[t])
                counts[key] += 1
    gains = {}
    for key, rows in samples.items():
        regressors, inputs = np.hsplit(np.array(rows), [n_regressors])
        fitted = np.linalg.lstsq(regressors, inputs, rcond=None)[0]
        misfit = abs(regressors @ fitted - inputs).max() / (1 + abs(inputs).max())
        if not misfit <= 1e-5:
            raise WrongError(f"unsafe: in window {key} the Run is no policy, by {misfit:.2g}")
        gains[key] = fitted.T[:, :, None]
    return gains


def _walk(rng: np.random.Generator, case: Case, modes: Modes) -> Modes:
    """Return a path into a class and then well on within it. Rare transitions are as likely."""
    leads_there = chains.reaches(case.transition)[:, modes[0]]
    inside = np.isin(np.arange(case.modes), modes)
    path = [int(rng.choice(np.flatnonzero((case.initial > 0) & leads_there)))]
    length = 8 + max(long_run.output_memory(case), long_run.modes_read(case))
    while inside[path].sum() < length:
        path.append(int(rng.choice(np.flatnonzero((case.transition[path[-1]] > 0) & leads_there))))
    return tuple(path)


def _record(
    rng: np.random.Generator,
    controller: mj.Controller,
    case: Case,
    disguise: Disguise,
    decisions: np.ndarray,
    path: Modes,
) -> list[np.ndarray]:
    """Return (1, v_t, v_{t-1}, .., u_t - F x̂_t) at each step, with noise on every output."""
    run = controller.start(strict=False)
    copied = "purify" not in case.policy
    centre = copied * case.centre[case.n_x :][: case.n_d]
    x = case.x0 + case.decisions.on_x0 @ decisions
    estimate = copied * x
    outputs = np.zeros(long_run.output_memory(case) * case.n_y)
    record = []
    for t, mode in enumerate(path):
        A, B, C, Bd, Dd, _, _, drift = (matrix[0, mode] for matrix in case.plant.values())
        F, L = case.baseline_at(0, mode)
        y = C @ x + rng.standard_normal(case.n_y)
        u = plain_input(case, disguise, run, path[: t + 1], y)
        if abs(u).max() > 1e10:
            raise UndecidedError(f"round-off hides all that follows an input of {u}")
        v = y - C @ estimate - Dd @ centre
        outputs = np.concatenate([v, outputs])[: len(outputs)]
        record.append(np.concatenate([[1], outputs, u - F @ estimate]))
        x = A @ x + B @ u + drift
        estimate = A @ estimate + B @ u + copied * drift + Bd @ centre + L @ v
    return record
