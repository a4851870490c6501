"""Running tasks on a user's executor, so that one that crashes takes no other with it."""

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
Finished = Generator[tuple[int, Any], None, None]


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


def finish(tasks: Mapping[int, Task], executor: Executor) -> Finished:
    """Yield each task's number as it ends, with its result or with the exception that lost it."""
    futures = {}
    try:
        for number, task in tasks.items():
            try:
                futures[executor.submit(partial(_run, task, _process(), uuid.uuid4()))] = number
            except Exception as error:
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


def _process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _run(task: Task, caller: tuple[str, int], _token: uuid.UUID) -> Any:
    """Run a task. Without the token, Dask would answer a repeat with the first one's outcome.

    A worker that dies breaks a process pool for good, and a local Dask cluster may retire it.
    So the task runs in a fork, which has all that the worker's initializer set up. Only on Linux
    do the system's libraries stay usable in a fork.
    """
    if _process() == caller or sys.platform != "linux":
        return task()
    with tempfile.TemporaryFile() as file:
        if not (child := os.fork()):
            try:
                _leave_result(task, file)
            finally:
                os._exit(1)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        file.seek(0)
        if result := file.read():
            return pickle.loads(result)
    cause = f"signal {-code}" if code < 0 else f"exit code {code}"
    return KilledWorkerError(f"its process ended with {cause}")


def _leave_result(task: Task, file: Any) -> None:
    # Dask's workers have cloudpickle, which also takes the classes of a notebook.
    dumps = sys.modules.get("cloudpickle", pickle).dumps
    try:
        file.write(dumps(task()))
    except Exception as error:
        file.write(dumps(error))
    for stream in (file, sys.stdout, sys.stderr):
        stream.flush()
