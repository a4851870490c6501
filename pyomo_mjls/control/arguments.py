"""Checks of the arguments that simulation, analysis and plots share, such as ζ and mode paths.

Each function takes what a user may give, and returns it in one form or raises an error that names
the argument. ζ = (z, d_0..d_{N-1}) holds the uncertain part of the initial state, and the
disturbances. Users name modes by their labels, and the code by their positions in the chain.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mjls.problem import Form, MarkovChain, Piece, Signal, System, as_form, as_signal
from pyomo_mjls.problem.reading.arrays import real_array
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.containers.tables import indices
from pyomo_mjls.problem.reading.containers.times import in_time_order, with_time_last
from pyomo_mjls.problem.reading.entries import is_indexed_component, is_symbol
from pyomo_mjls.problem.reading.labels import aligned, is_one_mode, mode_index
from pyomo_mjls.problem.reading.limits import MOST_RUN_STEPS, require_at_most
from pyomo_mjls.scenario_tree.paths import (
    Modes,
    next_chances,
    step_chances,
)
from pyomo_mjls.support.linalg import Array


def require_numbers(name: str, *arrays: NDArray[Any]) -> None:
    """Raise if one of the arrays of a system, signal or form holds a Pyomo expression."""
    for array in arrays:
        if array.dtype == object:
            symbol = next(filter(is_symbol, array.flat))
            raise TypeError(
                f"{name} must hold numbers only, but holds the Pyomo expression {symbol}. "
                f"To use its present value, pass {name}.with_values(pyomo.environ.value)."
            )


def numeric_signal(system: System, value: Any) -> Signal:
    """Return a signal, or a list of them, as one affine function of the states and inputs."""
    signal = as_signal(value, "signal")
    signal.require_trajectory(system, "signal")
    require_numbers("signal", signal.offset)
    return signal


def numeric_form(system: System, value: Any) -> tuple[Form, tuple[Piece, ...]]:
    """Return a form (a cost) without Pyomo expressions, and the pieces that add up to it.

    One piece always counts. Each of the others counts only in one mode at one time.
    """
    form = as_form(value)
    pieces = form.pieces(system)
    for piece in pieces:
        require_numbers("form", piece.squares.offset, piece.linear.offset)
    return form, pieces


def zeta_array(
    system: System, value: Any, *, per_run: bool = False, steps: int | None = None
) -> Array:
    """Return ζ (n_x + steps · n_d,), given as numbers or as a result that has a ``zeta``.

    With `per_run`, ζ may have a row for each run. With an infinite horizon the result has a d for
    each of the `steps`, and if only a single d is given, it is repeated.
    """
    steps = steps or system.horizon
    n = system.n_x + steps * system.n_d
    # In a pandas object, "zeta" would be the label of an entry.
    value = value if is_pandas(value) else getattr(value, "zeta", value)
    names = system.state_names + system.disturbance_names  # those of ζ, if it has one d
    if any(index.spells(names) for index in indices("zeta", value)[-1:]):
        value = aligned("zeta", value, names)
    zeta = real_array("zeta", with_time_last("zeta", value, n))
    require_run_size(len(zeta) if zeta.ndim == 2 else 1, steps)
    if zeta.shape[-1:] == (system.n_zeta,):
        zeta = system.layout.unrolled(zeta, steps)  # repeats d, if the horizon is infinite
    if zeta.shape[-1:] != (n,) or zeta.ndim > (2 if per_run else 1):
        raise ValueError(
            f"zeta must have shape ({n},){f' or (runs, {n})' if per_run else ''}, but has shape "
            f"{zeta.shape}. List the {system.n_x} entries of z, then the {system.n_d} of d for "
            f"each of the {steps} steps{', or once for all' if n > system.n_zeta else ''}."
        )
    return zeta


def require_run_size(runs: int, steps: int) -> None:
    """Refuse a simulation whose trajectories would not fit in memory."""
    remedy = "Simulate in batches, each with its own seed."
    require_at_most("runs times steps", runs * steps, MOST_RUN_STEPS, remedy)


def mode_paths(system: System, value: Any, name: str = "modes", steps: int | None = None) -> Modes:
    """Return one path (N,) or several (count, N) as positions, checked to be possible.

    With an infinite horizon N is `steps`, or if that is left out, any one length. A table has a
    row for each path, unless its rows are dates or only they are N: then it has a column for each.
    """
    chain = system.chain
    N = system.layout.timeline.read_run_length(steps)  # None if any length will do
    if N == 1 and is_one_mode(chain.labels, value):
        value = [value]
    value = in_time_order(name, value) if is_indexed_component(value) else value
    value = with_time_last(name, value, N)
    if isinstance(value, str | bytes | Mapping | Set) or not isinstance(value, Iterable):
        raise TypeError(
            f"{name} must list a mode for each of the {N or system.horizon} steps, "
            f"but is {value!r}."
        )
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in first.")
    items = np.asarray(value) if hasattr(value, "__array__") else list(value)
    if isinstance(items, np.ndarray) and items.dtype.kind in "iufU":
        # A large array of numbers or text: look up each distinct label once.
        seen, inverse = np.unique(items, return_inverse=True)
        paths = _positions(chain, seen, name)[inverse].reshape(items.shape)
    elif all(is_one_mode(chain.labels, item) for item in items):  # one path
        paths = _positions(chain, items, name)
    else:  # several paths
        rows = [
            _positions(chain, [row] if is_one_mode(chain.labels, row) else row, name)
            for row in items
        ]
        N = N or len(rows[0])
        misfits = [row for row in rows if len(row) != N]
        paths = misfits[0] if misfits else np.array(rows)  # a misfit is refused below
    N = N or (np.size(paths, -1) if paths.ndim else system.horizon)
    if paths.ndim > 2 or paths.shape[-1:] != (N,) or not paths.size:
        raise ValueError(
            f"{name} must list a mode for each of the {N} steps, as one path or a list of paths, "
            f"but has shape {paths.shape}."
        )
    table = np.atleast_2d(paths)
    for row, t in np.argwhere(step_chances(chain, table) == 0)[:1]:  # the first, if there is any
        where = f"Path {row} of {name}" if paths.ndim == 2 else name
        raise _impossible(chain, table[row, : t + 1], where)
    return paths


def _impossible(chain: MarkovChain, path: Modes, name: str) -> ValueError:
    """Return the error for a path whose last mode has no chance of following the others."""
    labels = chain.labels
    event = f"follow {labels[path[-2]]!r}" if len(path) > 1 else "come first"
    possible = np.flatnonzero(next_chances(chain, path[None, :-1]))
    return ValueError(
        f"{name} is impossible at time {len(path) - 1}: the chain gives {labels[path[-1]]!r} "
        f"no chance to {event}, only {[labels[i] for i in possible]}. "
        "If this can happen, give it a positive probability and design the policy again."
    )


def _positions(chain: MarkovChain, modes: Iterable[Any], name: str) -> Modes:
    """Return the position of each mode in the chain. `name` is the argument, for errors."""
    return np.array(
        [mode_index(chain.labels, mode, f"Each entry of {name}") for mode in modes], dtype=np.intp
    )
