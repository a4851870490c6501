"""Reading what an entrywise specification bounds, and between which ends.

Users give ``signal``, ``lower`` and ``upper``, or one comparison ``expr``. An *end* is one bound on
one entry of the signal, and is *open* if it is missing or infinite. Ends may be given by mode.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from pyomo_mjls.policies.kinds import Policies
from pyomo_mjls.problem import Signal, as_signal
from pyomo_mjls.problem.reading.containers.cells import is_pandas
from pyomo_mjls.problem.reading.entries import is_indexed_component, is_symbol
from pyomo_mjls.problem.reading.labels import mode_index
from pyomo_mjls.problem.reading.matching import are_numbers, find_label
from pyomo_mjls.problem.signals.comparison import Comparison
from pyomo_mjls.problem.signals.ends import read_side
from pyomo_mjls.specifications.base import Bound
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF


def read_comparison(expr: Any, signal: Any, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    """Return the signal, the lower and the upper end, from the keyword ``expr`` if it is given."""
    if expr is None:
        if signal is None:
            raise TypeError(
                "signal and expr are both missing. Give a comparison, as in expr=plant.u >= 0, or "
                "a signal with lower or upper."
            )
        return signal, lower, upper
    others = {"signal": signal, "lower": lower, "upper": upper}
    if given := [name for name, value in others.items() if value is not None]:
        raise TypeError(
            f"expr takes the place of signal, lower and upper, but {given[0]} is given too. Leave "
            "it out. For two sides, give signal, lower and upper without expr."
        )
    if not isinstance(expr, Comparison):
        raise TypeError(
            "expr must be one comparison of a signal by <=, >= or ==, such as plant.u >= 0, but is "
            f"the {type(expr).__name__} {expr!s:.60}. For two sides, give signal, lower and upper. "
            "What reads no state or input belongs in an ordinary Constraint."
        )
    return expr.signal, expr.lower, expr.upper


def read_signal(policy: Policies, signal: Any) -> Signal:
    """Return the keyword ``signal`` as a signal of the policy's trajectory."""
    signal = as_signal(signal, "signal")
    signal.require_trajectory(policy.system, "signal")
    if not signal.size:
        raise ValueError("signal must have at least one entry, but is empty. Check its slice.")
    return signal


def read_ends(signal: Signal, lower: Any, upper: Any) -> dict[str, Bound]:
    """Return the keywords ``lower`` and ``upper``, which must be the same in all modes."""
    if lower is None and upper is None:
        raise ValueError("lower and upper are both missing. Give at least one of them.")
    for name, given in (("lower", lower), ("upper", upper)):
        keys = _keys_with_modes(signal, given)
        if keys and not _could_name_entries(signal, keys):
            raise ValueError(
                f"{name} is given by mode, which only RobustBound takes: this specification is "
                f"about all modes together. Give one {name} for all of them, or use RobustBound."
            )
    return read_both_sides(signal, lower, upper)


def read_both_sides(signal: Signal, lower: Any, upper: Any, where: str = "") -> dict[str, Bound]:
    """Return the ends that are not open. `where` follows their names in an error."""
    bounds = {}
    for name, given, sign in (("lower", lower, -1), ("upper", upper, 1)):
        values, is_closed = read_side(name + where, signal, given, sign)
        entries = {k: values.item(k) for k in np.flatnonzero(is_closed).tolist()}
        bounds[name] = Bound(entries, signal.shape, sign, f"{name}_")
    for k, low in bounds["lower"].entries.items():
        high = bounds["upper"].entries.get(k, math.inf)
        if not (
            is_symbol(low)
            or is_symbol(high)
            or low <= high
            or math.isclose(low, high, rel_tol=DATA_ROUND_OFF)
        ):
            raise ValueError(
                f"lower must not exceed upper, but at entry {k}{where} they are {low:g} and "
                f"{high:g}. Check their order."
            )
    return bounds


def ends_by_mode(name: str, signal: Signal, given: Any) -> dict[int, Any] | None:
    """Return ends by the position of their mode, or None if they are not given by mode."""
    labels = signal.layout.labels
    if not (keys := _keys_with_modes(signal, given)):
        return None
    if _could_name_entries(signal, keys):
        if len(labels) == 1 or any(find_label(labels, key) is None for key in keys):
            return None
        raise ValueError(
            f"{name} has the keys {keys}, which could name modes as well as entries of the signal. "
            "For entries, pass a list in their order. For modes, give the chain other labels, or "
            "state a RobustBound for each, with when."
        )
    ends = {mode_index(labels, key, f"Each key of {name}"): end for key, end in given.items()}
    if len(ends) < len(keys):
        raise ValueError(f"{name} gives a mode twice, under two of the keys {keys}.")
    return ends


def _keys_with_modes(signal: Signal, given: Any) -> list[Hashable]:
    """Return the keys of some ends if they may be meant as modes, and otherwise none.

    They may if a dict has modes among its keys. The labels of a pandas Series, the columns of a
    table, or the indices of a Pyomo component must all be modes, and no numbers, which there count.
    """
    is_table = is_indexed_component(given) or is_pandas(given)
    if not (is_table or isinstance(given, Mapping)):
        return []
    keys = list(given.keys())
    labels = signal.layout.labels
    # A label of one factor of a product of chains is no mode, but was meant as one.
    parts = [part for label in labels if isinstance(label, tuple) for part in label]
    known = (*labels, *dict.fromkeys(parts))
    are_modes = [find_label(known, key) is not None for key in keys]
    may_be_modes = all(are_modes) and not are_numbers(keys) if is_table else any(are_modes)
    return keys if may_be_modes else []


def _could_name_entries(signal: Signal, keys: list[Hashable]) -> bool:
    """Say whether keys are names of a signal's entries, or count them."""
    if all(find_label(signal.names or signal.step_names, key) is not None for key in keys):
        return True
    try:
        signal.entrywise("The keys", dict.fromkeys(keys, 0.0))
    except ValueError:
        return False
    return True
