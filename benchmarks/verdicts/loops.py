"""The closed loop on every mode path, straight from its equations.

A response has the axes (path, entry, cause, variable). Its entries are (1, x_0..x_N, u_0..u_{N-1}),
its causes (1, ζ, white noise), and its variables (1, the decisions, the free gains).
"""

import itertools
from collections.abc import Callable

import numpy as np

from benchmarks.verdicts.cases import Case, Gain

Modes = tuple[int, ...]


def mode_paths(case: Case) -> dict[Modes, float]:
    """Return the probability of each path that can occur. That of a rare one may underflow."""
    factors = {
        path: np.append(case.initial[path[0]], case.transition[path[:-1], path[1:]])
        for path in itertools.product(range(case.modes), repeat=case.N)
    }
    return {path: chances.prod() for path, chances in factors.items() if chances.all()}


def reports(case: Case, path: Modes, t: int) -> tuple:
    """Return all that the controller has been told of the modes by time t."""
    told = path[: int(max(t + 1 - case.policy.get("mode_delay", 0), 0))]
    return tuple(case.policy.get("observed", {}).get(mode, mode) for mode in told)


def run_plant(case: Case, path: Modes, decisions: np.ndarray, inputs: Callable) -> np.ndarray:
    """Return one path's response, given the decisions' and a function from (t, y_t) to u_t's."""
    causes = np.eye(1 + case.n_zeta + case.n_noise)[:, :, None] * np.eye(1, decisions.shape[2])
    ends = np.cumsum([1, case.n_x, case.N * case.n_d, case.x0_root.shape[1]])
    one, z, d, s0, e = np.split(causes, ends)
    xs = [_times(case.x0[:, None], one) + z + _times(case.x0_root, s0)]
    xs[0] += _times(case.decisions.on_x0, decisions)
    us = []
    for t, (d_t, e_t) in enumerate(zip(np.split(d, case.N), np.split(e, case.N), strict=True)):
        A, B, C, Bd, Dd, Bs, Ds, drift = (matrix[t, path[t]] for matrix in case.plant.values())
        us.append(inputs(t, _times(np.hstack([C, Dd, Ds]), np.vstack([xs[-1], d_t, e_t]))))
        motion = np.column_stack([A, B, Bd, Bs, drift])
        xs.append(_times(motion, np.vstack([xs[-1], us[-1], d_t, e_t, one])))
    return np.vstack([one, *xs, *us])


def responses(case: Case) -> tuple[np.ndarray, list[Gain]]:
    """Return the response of the whole class of policies, and which gain each variable is."""
    paths, n = list(mode_paths(case)), len(case.decisions.price)
    copies = {path: _model_copy(case, path) for path in paths}
    numbers = {}
    gains = []
    for t, path in itertools.product(range(case.N), paths):
        if (key := _window(case, path, t)) not in numbers:
            free = _free_gains(case, t, copies)
            numbers[key] = (*free.nonzero(), 1 + n + len(gains) + np.arange(free.sum()))
            for entry, column in np.argwhere(free).tolist():
                gains.append(Gain(*key, entry, *(divmod(column - 1, case.n_y) if column else ())))
    count = 1 + n + len(gains)
    known = np.zeros((1 + n, 1 + case.n_zeta + case.n_noise, count))
    known[:, 0, : 1 + n] = np.eye(1 + n)

    def on(path: Modes) -> np.ndarray:
        record = np.vstack([known, np.zeros((case.N * (case.n_y + case.n_u), *known.shape[1:]))])
        ys, us = (np.split(r, case.N) for r in np.split(record[1 + n :], [case.N * case.n_y]))
        feedback, purified = copies[path]

        def inputs(t: int, y: np.ndarray) -> np.ndarray:
            ys[t][:] = y
            # No variable moves a purified output, so only its first coefficient is kept.
            regressors = np.vstack([known[:1, :, 0], *purified[: t + 1] @ record[:, :, 0]])
            entries, columns, variables = numbers[_window(case, path, t)]
            us[t][:] = _times(feedback[t], record)
            us[t][entries, :, variables] += regressors[columns]
            return us[t]

        return run_plant(case, path, known[1:], inputs)

    return np.array([on(path) for path in paths]), gains


def _model_copy(case: Case, path: Modes) -> tuple[np.ndarray, np.ndarray]:
    """Return each F x̂_t and v_t as a map of (1, the decisions, all y, all u)."""
    n, takes_known = len(case.decisions.price), case.policy.get("purify") != "inputs"
    ends = np.cumsum([1, n, case.N * case.n_y, case.N * case.n_u])
    whole, decisions, y, u = np.split(np.eye(ends[-1]), ends[:-1])
    one = takes_known * whole
    z, d = np.split(case.centre[:, None] @ one, [case.n_x])
    # With a Var in it, each entry of x0 is an expression, which the copy takes as a whole.
    start = whole if case.decisions.on_x0.any() else one
    estimate = case.x0[:, None] @ start + z + case.decisions.on_x0 @ decisions
    feedback, purified = [], []
    for t, (y_t, u_t, d_t) in enumerate(
        zip(*(np.split(r, case.N) for r in (y, u, d)), strict=True)
    ):
        A, B, C, Bd, Dd, _, _, drift = (matrix[t, path[t]] for matrix in case.plant.values())
        F, L = case.baseline_at(t, path[t])
        feedback.append(F @ estimate)
        purified.append(y_t - C @ estimate - Dd @ d_t)
        estimate = A @ estimate + B @ u_t + Bd @ d_t + drift[:, None] @ one + L @ purified[-1]
    return np.array(feedback), np.array(purified)


def _free_gains(case: Case, t: int, copies: dict) -> np.ndarray:
    """Return which of [h_t, H_t,0 .. H_t,t] are free.

    An output can be read if it is computed alike on all paths that look alike.
    """
    readable = np.ones((t + 1, case.n_y), bool)
    readable[: max(t + 1 - case.policy.get("output_memory", case.N), 0)] = False
    first = {}
    for path, (_, purified) in copies.items():
        other = first.setdefault(reports(case, path, t), purified)
        readable &= (abs(purified - other)[: t + 1] < 1e-12).all(axis=2)
    mask = np.broadcast_to(case.policy.get("mask", 1), (case.n_u, case.n_y)) == 1
    return np.hstack([np.ones((case.n_u, 1), bool), *(mask & row for row in readable)])


def _window(case: Case, path: Modes, t: int) -> tuple:
    return t, reports(case, path, t)[-1 - case.policy["memory"] :]


def _times(matrix: np.ndarray, response: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix, response, axes=1)
