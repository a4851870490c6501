"""Where the log of one solve goes: to a file, to the screen, or to both.

Some solvers hand their log to a callback, which writes it to the solve's `Tee`. Others only write
to ``sys.stdout``, which all threads share. While one of those runs for a solve that has a file,
``sys.stdout`` is a `_Router`. That sends what the solver's thread writes to its own `Tee`, and lets
every other thread's output through.
"""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TextIO

from pyomo_mjls.backends.interrupts import fork_safe_lock


@dataclass(frozen=True)
class Tee:
    """The destinations of a log: a `file` if there is one, and the screen if it `is_shown`."""

    file: TextIO | None = None
    is_shown: bool = True

    def write(self, text: str) -> None:
        """Add text to the log, at once, so that a long solve can be followed."""
        with _routed_to(None):  # or a router would bring the text back here
            for stream in (self.file, sys.stdout if self.is_shown else None):
                # A run that Ctrl-C has cut short may outlive its file.
                if stream is not None and not getattr(stream, "closed", False):
                    stream.write(text)
                    stream.flush()


@contextmanager
def opened_log(path: Any, is_shown: bool) -> Iterator[Tee | None]:
    """Yield the `Tee` for the keywords ``logfile`` and ``tee``, or None if no log is wanted."""
    if path is None:
        yield Tee() if is_shown else None
        return
    with open(path, "w", encoding="utf-8") as file:
        yield Tee(file, is_shown)


@contextmanager
def printing_to(tee: Tee | None) -> Iterator[None]:
    """Send what this thread prints to a log. Other threads print as before."""
    if tee is None or tee.file is None:
        yield
        return
    with _lock:
        router = sys.stdout if isinstance(sys.stdout, _Router) else _router_for(sys.stdout)
        router.users += 1
        sys.stdout = router
    try:
        with _routed_to(tee):
            yield
    finally:
        with _lock:
            router.users -= 1
            # If the program has replaced the router meanwhile, its own stream stays.
            if not router.users and sys.stdout is router:
                sys.stdout = router.stream


_lock = fork_safe_lock()
_routers: deque[_Router] = deque(maxlen=8)
_destination: ContextVar[Tee | None] = ContextVar("destination", default=None)


@contextmanager
def _routed_to(tee: Tee | None) -> Iterator[None]:
    token = _destination.set(tee)
    try:
        yield
    finally:
        _destination.reset(token)


def _router_for(stream: TextIO | None) -> _Router:
    """Return a stream's router. It is kept for reuse, since another thread may be printing to it.

    Python's ``print`` holds no reference to its stream, and crashes if that is freed meanwhile.
    """
    for router in _routers:
        if router.stream is stream:
            return router
    _routers.append(router := _Router(stream))
    return router


class _Router:
    """Stands in for a `stream` while it has `users`, and takes out what those threads write."""

    def __init__(self, stream: TextIO | None) -> None:
        self.stream = stream
        self.users = 0

    def write(self, text: str) -> int:
        if tee := _destination.get():
            tee.write(text)
        elif self.stream is not None:
            self.stream.write(text)
        return len(text)

    def flush(self) -> None:
        if self.stream is not None:
            self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)
