"""The ``pyomo`` command finds the solvers through the entry point that setup.cfg declares."""

import configparser
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from pyomo.opt import SolverFactory

import pyomo_mjls  # noqa: F401
from pyomo_mjls_command import SOLVERS

ROOT = Path(__file__).parents[1]

SCRIPT = """
import sys
import pyomo_mjls_command
assert "pyomo_mjls" not in sys.modules and "pyomo.environ" not in sys.modules

# Undone, so that it takes the entry point to register the solvers.
for name in pyomo_mjls_command.SOLVERS:
    pyomo_mjls_command.SolverFactory.unregister(name)
del sys.modules["pyomo_mjls_command"]

from pyomo.scripting.pyomo_main import main
main(["solve", "--solver=mjls", "--save-results=out.json", "--results-format=json", sys.argv[1]])
"""


def test_it_names_every_solver():
    assert set(SOLVERS) == {name for name in SolverFactory if name.startswith("mjls")}


def test_pyomo_solve(tmp_path):
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    installed = tmp_path / "stand_in-1.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Metadata-Version: 2.1\nName: stand-in\nVersion: 1\n")
    entries = setup["options.entry_points"]["pyomo.command"]
    (installed / "entry_points.txt").write_text(f"[pyomo.command]{entries}\n")

    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    command = [sys.executable, "-c", SCRIPT, ROOT / ".ci" / "model.py"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    solution = json.loads((tmp_path / "out.json").read_text())["Solution"][1]
    assert solution["Objective"]["cost"]["Value"] == pytest.approx(3)
    assert solution["Variable"]["brake"]["Value"] == 1
