"""Ctrl-C during a call into a solver's compiled code.

Python acts on a signal only between two of its own instructions, and so not during such a call. SCS
installs a handler of its own that sets a flag, looks at the flag every 25 iterations, and forgets a
signal that comes after the last look. So the call runs in a thread, while the main thread waits for
its end or for the signal. The adapters wrap their solvers' calls in `interruptible`.
"""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import nullcontext
from typing import Any, TypeVar

Result = TypeVar("Result")

_THREAD_NAME = "pyomo_mjls solver"

_POLL_SECONDS = 0.1
"""The longest that the main thread waits before it looks again for a signal or for the end."""

_CAN_TAKE_SIGNALS = hasattr(signal, "sigtimedwait")
"""Whether a thread can wait for a signal ahead of its handlers. Not so on macOS and Windows."""


def fork_safe_lock() -> threading.Lock:
    """Return a lock that is free in a forked child, where the thread that held it is gone."""
    lock = threading.Lock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: lock.release() if lock.locked() else None)
    return lock


_one_at_a_time = fork_safe_lock()
"""An interrupted call takes a moment to end, and the next one would share SCS's flag with it."""


def interruptible(
    call: Callable[[], Result], cancel: Callable[[], Any] | None = None, *, abandon: bool = False
) -> Result:
    """Return the result of a call, unless a signal's handler raises first.

    In that case `cancel` is called, to tell the solver to stop. `abandon` is for a solver that
    cannot be told: it runs on in its thread, and neither the next call nor the program's exit waits
    for it.
    """
    handler = signal.getsignal(signal.SIGINT)
    main = threading.main_thread()
    if threading.current_thread() is not main or not callable(handler):
        return call()  # only the main thread runs Python's handlers
    future: Future[Result] = Future()
    is_awaited = True

    def give_up() -> None:
        nonlocal is_awaited
        if is_awaited and cancel is not None:
            cancel()
        is_awaited = False

    def work() -> None:
        """Make the call, and then wake the main thread from its wait for signals."""
        with nullcontext() if abandon else _one_at_a_time:
            _settle(future, call)
        if _CAN_TAKE_SIGNALS and is_awaited:
            signal.pthread_kill(main.ident or 0, signal.SIGURG)

    worker = threading.Thread(target=work, name=_THREAD_NAME, daemon=abandon)
    try:
        if _CAN_TAKE_SIGNALS:
            _run_taking_signals(worker, future, handler, give_up)
        else:
            worker.start()
        while not future.done():
            wait([future], _POLL_SECONDS)
    except BaseException:
        give_up()
        raise
    return future.result()


def in_new_thread(call: Callable[[], Result]) -> Result:
    """Return the result of a call that is made in a thread of its own, once that has ended."""
    future: Future[Result] = Future()
    thread = threading.Thread(target=_settle, args=(future, call), name=_THREAD_NAME)
    thread.start()
    thread.join()
    return future.result()


def _settle(future: Future[Result], call: Callable[[], Result]) -> None:
    """Give a future the result of a call, or its exception."""
    try:
        future.set_result(call())
    except BaseException as error:
        future.set_exception(error)


def _run_taking_signals(
    worker: threading.Thread, future: Future[Any], handler: Any, give_up: Callable[[], None]
) -> None:
    """Start the worker, and wait for its end or for SIGINT, ahead of a solver's own handler.

    SIGURG, harmless elsewhere, marks the worker's end. On SIGINT the program's `handler` is called.
    If that raises, the signal is passed on to the worker, so that SCS stops too.
    """
    awaited = {signal.SIGINT, signal.SIGURG}
    caught = []
    # This handler records a SIGINT that the wait below misses. It also absorbs the one that is
    # passed on to the worker, if no solver takes that.
    signal.signal(signal.SIGINT, lambda *_: caught.append(True))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())  # only reads the mask
    try:
        worker.start()
        # Blocked only after the start, or the worker would inherit the mask.
        signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
        while not future.done():
            taken = signal.sigtimedwait(awaited, _POLL_SECONDS)
            if caught or (taken is not None and taken.si_signo == signal.SIGINT):
                caught.clear()
                handler(signal.SIGINT, None)
    except BaseException:
        give_up()
        if worker.ident is not None and not future.done():
            signal.pthread_kill(worker.ident, signal.SIGINT)
            worker.join(2 * _POLL_SECONDS)
        raise
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if caught:
        handler(signal.SIGINT, None)
