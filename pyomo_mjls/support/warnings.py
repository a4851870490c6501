"""Warnings that point at the user's own line.

A fixed ``stacklevel`` cannot do that, since the same check is reached at many depths, often through
Pyomo's construction of a component.
"""

from __future__ import annotations

import inspect
import warnings

_LIBRARIES = ("pyomo_mjls", "pyomo", "contextlib", "functools")
"""The packages whose frames are skipped. The last two appear in the stack as decorators."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller that is neither this package nor Pyomo."""
    packages = (
        caller.frame.f_globals.get("__name__", "").partition(".")[0] for caller in inspect.stack(0)
    )
    level = next((n for n, name in enumerate(packages, 1) if name not in _LIBRARIES), 1)
    warnings.warn(message, category, stacklevel=level)
