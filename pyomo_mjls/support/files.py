"""Writing a file so that a failure never leaves half of it.

Saved controllers and exported problems go to a temporary file, which then replaces the target.
A rename needs no right to the file that it replaces, so that right is checked first.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat
import uuid
from pathlib import Path

_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
_EFFECTIVE = os.access in os.supports_effective_ids
"""Whether the system can check the rights that `open` would use. Windows cannot."""


def write_atomically(path: str | os.PathLike[str], text: str | bytes) -> None:
    """Write `text` to `path`, which keeps its old content if anything goes wrong.

    A string is written as UTF-8, with its line ends unchanged. A file keeps its permissions.

    Raises
    ------
    PermissionError
        If the file is read-only, even for the superuser, or may not be written by this user.
    """
    data = text.encode() if isinstance(text, str) else text
    if Path(path).exists() and not Path(path).is_file():
        Path(path).write_bytes(data)  # a pipe or a device must not be replaced by a file
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write '{path}': the directory '{target.parent}' does not exist. Create it."
        )
    old = target.stat() if target.exists() else None
    if old and not (
        old.st_mode & _WRITABLE and os.access(target, os.W_OK, effective_ids=_EFFECTIVE)
    ):
        raise _refusal(path, "The file is protected. Make it writable, or choose another name")
    if not os.access(target.parent, os.W_OK, effective_ids=_EFFECTIVE):
        raise _refusal(path, "The directory is protected. Make it writable, or choose another")
    # A rename is atomic only within one file system, so the new file is made beside the target.
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if old:  # before the content, which may be private
                _copy_rights(old, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _refusal(path: str | os.PathLike[str], reason: str) -> PermissionError:
    return PermissionError(errno.EACCES, reason, os.fspath(path))


def _copy_rights(old: os.stat_result, path: Path) -> None:
    """Give a file the permissions of an old one, and its group and owner as far as allowed."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
    path.chmod(stat.S_IMODE(old.st_mode))
