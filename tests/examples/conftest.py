"""Each test file runs the example of its own name once, as a user would."""

import contextlib
import io
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest


@pytest.fixture(scope="module")
def script(request):
    return Path(__file__).parents[2] / "examples" / request.path.name.removeprefix("test_")


@pytest.fixture(scope="module")
def arguments():
    """What follows the folder on the command line."""
    return []


@pytest.fixture(scope="module")
def example(script, arguments, tmp_path_factory):
    """The script's variables, with what it ``printed`` and the ``pictures`` that it reported."""
    folder = tmp_path_factory.mktemp(script.stem) / "not yet made"
    plt.switch_backend("agg")
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as out:
        patch.setattr(sys, "argv", [str(script), str(folder), *arguments])
        variables = runpy.run_path(str(script), run_name="__main__")
    plt.close("all")
    printed = out.getvalue()
    pictures = sorted(path.name for path in folder.iterdir() if f"Wrote {path}\n" in printed)
    return SimpleNamespace(**variables, printed=printed, pictures=pictures)
