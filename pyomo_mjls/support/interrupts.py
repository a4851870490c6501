"""Changes that leave no trace when an error or Ctrl-C cuts them short.

Building a component or loading a solution changes a user's model in many steps, and must not stop
half way. The caller saves the state first, as with `saved_attributes`, and then makes the change
through `all_or_nothing`.

These are functions and not context managers where it matters: an interrupt can come after the body
of a ``with`` statement and before its exit has run.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")

Undo = Callable[[], None]
"""Puts something back as it was, from any state in between, and may be called more than once."""


def all_or_nothing(change: Callable[[], Result], *undo: Undo) -> Result:
    """Return ``change()``. If that raises anything, call each of `undo` and raise it again."""
    try:
        return change()
    except BaseException:
        for step in undo:
            step()
        raise


def saved_attributes(owner: Any) -> Undo:
    """Return a function that restores an object's attributes to what they are at this call.

    The lists and dicts among them are restored in place, so other references to them stay valid.
    """
    saved = list(_containers(vars(owner)))

    def restore() -> None:
        for container, content in saved:
            if isinstance(container, list):
                container[:] = content
            else:
                container.clear()
                container.update(content)

    return restore


def _containers(value: Any) -> Iterator[tuple[Any, Any]]:
    """Yield (container, shallow copy) for a list or a dict, and for those that a dict holds."""
    if isinstance(value, list | dict):
        yield value, value.copy()
    if isinstance(value, dict):
        for item in value.values():
            yield from _containers(item)


@contextmanager
def paused_collection() -> Iterator[None]:
    """Pause the garbage collector while many objects are made.

    Pyomo's ``PauseGC`` counts its nesting, and turns an ill-timed Ctrl-C into a RuntimeError.
    """
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()
