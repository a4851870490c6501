"""Conversion between a policy in purified outputs v and plain output feedback u = g + G y.

The controller runs a *model copy* of the plant, with state x̂_t, and v_t is y_t less the output
that the copy predicts. With a fixed feedback F, the policy is u_t = F x̂_t + h_t + Σ_i H_t,i v_i.
Along one mode path, y and v determine each other causally, so the two kinds of policy are
equivalent. That is Theorem 6 of Kotsalis and Lan.

Both directions run the model copy along the path on affine maps in place of vectors. A map of y,
a = a₀ + M y, is held as the rows [a₀'; M'], of shape (1 + N n_y, len(a)), and so is a map of v.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_mjls.control.arguments import mode_paths
from pyomo_mjls.control.recursion import Law, Recursion
from pyomo_mjls.problem import System
from pyomo_mjls.problem.policies.gains import Gains
from pyomo_mjls.problem.policies.model_copy import ModelCopy
from pyomo_mjls.problem.reading.arrays import real_array
from pyomo_mjls.scenario_tree import Window
from pyomo_mjls.scenario_tree.paths import (
    all_paths,
    count_paths,
)
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.support.tolerances import SAME_VALUE

_MOST_PATHS = 100_000
"""Each mode path is converted in turn and has gains of its own, so more are refused."""


class OutputFeedback(NamedTuple):
    """The policy (u_0..u_{N-1}) = g + G (y_0..y_{N-1}) along one mode path.

    Attributes
    ----------
    g : (N n_u,) array
    G : (N n_u, N n_y) array
        Block lower triangular, as u_t reads y_0..y_t only.
    """

    g: Array
    G: Array


def to_output_feedback(law: Law, path: Window) -> OutputFeedback:
    """Return (g, G) along a path of mode positions, by running the controller on maps of y."""
    recursion = Recursion.of(law)
    one, outputs = _unit_maps(law.system)
    state = one * recursion.start
    offsets = law.cell_offsets_along(np.array([path]))[0]
    inputs = []
    for t, (mode, y) in enumerate(zip(path, outputs, strict=True)):
        window = law.information.window(path[: t + 1])
        inputs.append(one * offsets[t] + recursion.input(t, window, mode, state, y))
        state = recursion.advance(t, window, mode, state, y, inputs[-1])
    stacked = np.hstack(inputs)
    return OutputFeedback(stacked[0], stacked[1:].T)


def from_output_feedback(copy: ModelCopy, feedback: Any) -> Gains:
    """Return the gains [h_t, H_t,0 .. H_t,t], by (t, θ_0..θ_t), that act as `feedback` does.

    They are found by writing u_t - F x̂_t as an affine map of v, where u = g + G y.
    """
    system = copy.system
    if (count := count_paths(system.chain, system.horizon)) > _MOST_PATHS:
        raise ValueError(
            f"Output feedback needs gains for each mode path, and the system has {count:.3g} of "
            f"them; at most {_MOST_PATHS} can be converted. Use a shorter horizon."
        )
    lookup = _lookup(system, feedback)
    gains: dict[tuple[int, Window], Array] = {}
    # For each θ_0..θ_t, the first whole path that began so, and its rows of [g, G] for u_t.
    first_seen: dict[Window, tuple[Window, Array]] = {}
    for path in map(tuple, all_paths(system.chain, system.horizon).tolist()):
        law = _checked_law(system, lookup(path), _labelled(system, path))
        one, purified = _unit_maps(system)
        estimate = one * copy.offsets.start  # x̂_0
        regressors = one
        for t, mode in enumerate(path):
            width = 1 + (t + 1) * system.n_y
            rows = law[t, :, :width]
            other, expected = first_seen.setdefault(path[: t + 1], (path, rows))
            if not np.allclose(rows, expected, rtol=0, atol=SAME_VALUE * _largest(expected)):
                raise ValueError(
                    f"feedback must not depend on future modes, but its rows for u_{t} differ "
                    f"between the paths {_labelled(system, other)} and {_labelled(system, path)}, "
                    f"which agree up to time {t}."
                )
            # (1, y_0..y_t) as a map of v, by y_t = v_t + the output that the copy predicts.
            regressors = np.hstack([regressors, purified[t] + copy.output(t, mode, estimate, one)])
            u = regressors @ expected.T
            gains[t, path[: t + 1]] = (u - copy.baseline_input(t, mode, estimate))[:width].T
            estimate = copy.advance(t, mode, estimate, u, purified[t], one)
    return gains


def _unit_maps(system: System) -> tuple[Array, list[Array]]:
    """Return the map of the constant 1, and for each t the map that picks y_t (or v_t)."""
    identity = np.eye(1 + system.horizon * system.n_y)
    return identity[:, :1], np.hsplit(identity[:, 1:], system.horizon)


def _lookup(system: System, feedback: Any) -> Callable[[Window], Any]:
    """Return a function from a path of positions to its (g, G), given a function, dict or pair."""
    if callable(feedback):
        return lambda path: feedback(_labelled(system, path))
    if not isinstance(feedback, Mapping):
        return lambda path: feedback
    table = {
        tuple(mode_paths(system, key, f"The key {key!r} of feedback").ravel().tolist()): value
        for key, value in feedback.items()
    }

    def find(path: Window) -> Any:
        if path not in table:
            raise ValueError(
                "feedback must have an entry for each mode path that can occur, but has none for "
                f"{_labelled(system, path)}."
            )
        return table[path]

    return find


def _checked_law(system: System, pair: Any, path: tuple[Any, ...]) -> Array:
    """Return [g, G] cut by time, with shape (N, n_u, 1 + N n_y)."""
    N = system.horizon
    n_u = system.n_u
    n_y = system.n_y
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"feedback must give a pair (g, G), but for {path} gives {pair!r:.60}.")
    g = real_array(f"g for {path}", pair[0])
    G = real_array(f"G for {path}", pair[1])
    if g.shape not in ((N * n_u,), (N * n_u, 1), (N, n_u)) or G.shape != (N * n_u, N * n_y):
        raise ValueError(
            f"feedback must give g of shape ({N * n_u},) and G of shape {(N * n_u, N * n_y)}, with "
            f"all steps stacked, but for {path} gives {g.shape} and {G.shape}."
        )
    law = np.column_stack([g.ravel(), G]).reshape(N, n_u, 1 + N * n_y)
    for t in range(N):
        if _largest(law[t, :, 1 + (t + 1) * n_y :]) > SAME_VALUE * _largest(G):
            raise ValueError(
                f"G must be block lower triangular, but for {path} it lets u_{t} read a later "
                "output. Set the blocks above the diagonal to zero."
            )
    return law


def _largest(array: Array) -> float:
    """Return the largest absolute entry, or 0 if there is none."""
    return np.abs(array).max(initial=0.0)


def _labelled(system: System, path: Window) -> tuple[Any, ...]:
    """Return the labels of the modes at these positions."""
    return tuple(system.chain.labels[mode] for mode in path)
