"""The controller file as a JSON document with a format name, a version and a checksum.

This module adds and checks those three. ``affine.py`` and ``state_feedback.py`` have the content.
A file that was cut short or edited must not control a plant, so reading refuses any file that fails
its checksum.
"""

from __future__ import annotations

import hashlib
import json
import os
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pyomo_mjls.control.files.sizes import check_arrays
from pyomo_mjls.problem.reading.limits import MOST_FILE_BYTES, require_at_most
from pyomo_mjls.support.files import write_atomically

FORMAT = "pyomo-mjls controller"
VERSION = 5

_MISFITS = AttributeError, IndexError, OverflowError, RecursionError, TypeError, ValueError
"""What data of the wrong type, shape or depth can raise."""

Built = TypeVar("Built")


def write(path: str | os.PathLike[str], entries: dict[str, Any]) -> None:
    """Write plain data to a file."""
    document = {"format": FORMAT, "version": VERSION, **entries}
    text = _text(document | {"checksum": checksum(document)}) + "\n"
    _require_size(path, len(text), "Design it with a shorter memory or output_memory.")
    write_atomically(path, text)


def read(path: str | os.PathLike[str], build: Callable[[dict[str, Any]], Built]) -> Built:
    """Return ``build(the file's data)``. If `build` fails, the file counts as damaged."""
    _require_size(path, Path(path).stat().st_size, "Pass a file that Controller.save wrote.")
    data = Path(path).read_bytes()

    def damaged(cause: str) -> ValueError:
        """Return the error for a damaged file."""
        return ValueError(
            f"The controller file '{path}' is damaged: {cause}. Restore it from a copy, or save "
            "the controller again."
        )

    try:
        # Given bytes, json recognises UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise damaged(f"it is not JSON ({error})" if data.strip() else "it is empty") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(
            f'\'{path}\' is not a controller file: it lacks "format": "{FORMAT}". '
            "Pass a file that Controller.save wrote."
        )
    version = document.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise ValueError(
            f"The controller file '{path}' has format version {version}, which is newer than the "
            f"{VERSION} that this release reads. Upgrade with: pip install --upgrade pyomo-mjls"
        )
    if version not in range(1, VERSION + 1):
        raise damaged(f"its version is {version!r}, not a number from 1 to {VERSION}")
    try:
        # The checksum is popped first, because it is that of all the other entries.
        if document.pop("checksum", None) != checksum(document):
            raise ValueError(
                "its content does not match its checksum, so it was changed after saving"
            )
        check_arrays(document)
        return build(document)
    except KeyError as error:
        raise damaged(f"it lacks the entry {error}") from error
    except _MISFITS as error:
        raise damaged(str(error).rstrip(". ")) from error


def _require_size(path: str | os.PathLike[str], size: int, remedy: str) -> None:
    require_at_most(
        f"The number of bytes in the controller file '{path}'", size, MOST_FILE_BYTES, remedy
    )


def checksum(document: dict[str, Any]) -> str:
    """Digest the values, whatever the spacing, the order of keys and the spelling of numbers."""

    def bits(number: str) -> str:
        """Return a number as the 16 hexadecimal digits of its double, so that 1 and 1.0 agree."""
        return struct.pack(">d", float(number) + 0.0).hex()  # -0 counts as 0

    values = json.loads(json.dumps(document), parse_int=bits, parse_float=bits)
    text = json.dumps(values, sort_keys=True, separators=(",", ":"))
    return "sha256:" + hashlib.sha256(text.encode()).hexdigest()


def _text(value: Any, indent: str = "") -> str:
    """Return JSON with one line for each array. It is ASCII, so no code page can garble it."""
    inner = indent + "  "
    if isinstance(value, dict) and "shape" not in value:  # a dict with a shape is an array
        lines = [f'{inner}"{key}": {_text(item, inner)}' for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _text(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
