"""Keeping the solvers usable in a forked process, such as a worker of a process pool on Linux.

A fork copies a process's memory, but only the thread that forks. The child would wait for ever on
any other thread of which that memory still tells:

- Clarabel has one pool of threads for the process, which cannot be ended or started again. So in a
  fork it must do without, and `clarabel_settings` says so.
- HiGHS has a pool for each thread that calls it. That of the forking thread is ended beforehand,
  and starts again at the next solve. This also serves Pyomo's and SciPy's interfaces to HiGHS.
- A lock that another thread held is never released. Up to Python 3.11 each ``cached_property`` has
  one, so the child gets new ones for all of this package's.

Importing this module sets that up for every later fork, whoever makes it.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from functools import cached_property

_PACKAGE = __name__.partition(".")[0]

_HIGHS_CLASSES = {"highspy": "Highs", "scipy.optimize._highspy._core": "_Highs"}
"""The class of each copy of HiGHS, by its module. SciPy has shown its own since version 1.15."""

_is_fork = False


def clarabel_settings() -> dict[str, int]:
    """Return the settings that Clarabel must have in this process, whatever the user's are."""
    return {"max_threads": 1} if _is_fork else {}


def _end_highs_threads() -> None:
    """End this thread's pool in each copy of HiGHS that is loaded, and wait until it is gone."""
    for module, name in _HIGHS_CLASSES.items():
        highs = getattr(sys.modules.get(module), name, None)
        if hasattr(highs, "resetGlobalScheduler"):
            highs.resetGlobalScheduler(True)  # type: ignore[union-attr]


def _enter_child() -> None:
    global _is_fork
    _is_fork = True
    for attribute in _cached_properties():
        if hasattr(attribute, "lock"):
            attribute.lock = threading.RLock()


def _cached_properties() -> Iterator[cached_property[object]]:
    """Yield the cached properties of the classes in this package's loaded modules."""
    modules = [m for name, m in list(sys.modules.items()) if name.partition(".")[0] == _PACKAGE]
    classes = {item for m in modules for item in vars(m).values() if isinstance(item, type)}
    return (a for kind in classes for a in vars(kind).values() if isinstance(a, cached_property))


if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(before=_end_highs_threads, after_in_child=_enter_child)
