"""Writing a file so that a failure never leaves half of it.

Saved controllers and exported problems go to a temporary file, which then replaces the target.
"""

from __future__ import annotations

import os
import shutil
import uuid
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], text: str | bytes) -> None:
    """Write `text` to `path`, which keeps its old content if anything goes wrong.

    A string is written as UTF-8, with its line ends unchanged.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write '{path}': the directory '{target.parent}' does not exist. Create it."
        )
    # A rename is atomic only within one file system, so the new file is made beside the target.
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(text.encode() if isinstance(text, str) else text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
