"""Running tasks on a user's executor, so that one that crashes takes no other with it.

`run_study` solves one model in each task, and a solver's compiled code can kill its process, as can
a lack of memory. So a worker process runs each task in a child of its own, which hands the result
back through a temporary file. Every failure comes back as a value, an exception object.
"""

from __future__ import annotations

import os
import pickle
import platform
import sys
import tempfile
import uuid
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Executor, as_completed
from functools import partial
from typing import Any

Task = Callable[[], Any]


class KilledWorkerError(RuntimeError):
    """The process that ran a task ended before the task did."""


def checked_executor(executor: Any) -> Executor | None:
    """Return a user's executor or Dask client as an executor."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures Executor or a Dask Client, but is "
            f"{executor!r}. Pass one such as ProcessPoolExecutor(4)."
        )
    return executor


def run_tasks(
    tasks: Mapping[int, Task], executor: Executor
) -> Generator[tuple[int, Any], None, None]:
    """Yield each task's number as it ends, with its result or with the exception in its place."""
    futures = {}
    try:
        for number, task in tasks.items():
            try:
                futures[
                    executor.submit(partial(_run_isolated, task, _process_identity(), uuid.uuid4()))
                ] = number
            except Exception as error:  # the executor is broken or shut down
                yield number, error
        for future in as_completed(futures):
            try:
                yield futures[future], future.result()
            except Exception as error:
                yield futures[future], error
    finally:
        # After an interrupt, the user's executor must not go on working through the tasks.
        for future in futures:
            future.cancel()


def _process_identity() -> tuple[str, int]:
    """Return the host and the process id, which tell a worker process from the caller's."""
    return platform.node(), os.getpid()


def _run_isolated(task: Task, caller: tuple[str, int], _token: uuid.UUID) -> Any:
    """Return a task's result, from a forked child if this is a worker process on Linux.

    A worker that dies breaks a process pool for good, and a local Dask cluster may retire it. So
    the task runs in a fork, which has all that the worker's initializer set up. Only on Linux do
    the system's libraries stay usable in a fork. A thread of the `caller`'s process does not fork.

    The unique token is never read. Without it, Dask would answer a repeated task from its cache.
    """
    if _process_identity() == caller or sys.platform != "linux":
        return task()
    with tempfile.TemporaryFile() as file:
        if not (child := os.fork()):  # in the child
            try:
                _write_result(task, file)
            finally:
                # Skip the worker's clean-up. The code is read only if no result was written.
                os._exit(1)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        file.seek(0)
        if result := file.read():
            return pickle.loads(result)
    cause = f"signal {-code}" if code < 0 else f"exit code {code}"
    return KilledWorkerError(f"its process ended with {cause}")


def _write_result(task: Task, file: Any) -> None:
    """Run a task, and pickle its result or its exception into a file."""
    # Dask's workers have cloudpickle, which also takes the classes of a notebook.
    dumps = sys.modules.get("cloudpickle", pickle).dumps
    try:
        file.write(dumps(task()))
    except Exception as error:
        file.write(dumps(error))
    for stream in (file, sys.stdout, sys.stderr):  # os._exit flushes nothing
        stream.flush()
