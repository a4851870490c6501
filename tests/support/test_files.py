"""A save respects what is already at its path."""

import os
import stat

import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from pyomo_mjls.support.files import write_atomically

MODEL = pyo.ConcreteModel()
MODEL.x = pyo.Var(bounds=(1, 2))
MODEL.cost = pyo.Objective(expr=MODEL.x)
CONTROLLER = mj.Controller(mj.System(A=1, B=1, horizon=1), {(0, (0,)): [[3.0, 0.0]]})


@pytest.mark.parametrize(
    "save",
    [
        CONTROLLER.save,
        lambda path: mj.write_cbf(MODEL, path),
        lambda path: mj.write_sdpa(MODEL, path),
    ],
)
def test_a_read_only_file_is_kept(tmp_path, save):
    path = tmp_path / "signed off"
    path.write_text("old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"protected.*signed off"):
        save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, links and pipes")
def test_permissions_links_and_pipes_stay_what_they_are(tmp_path):
    private, link, pipe = (tmp_path / name for name in ("private", "link", "pipe"))
    private.touch(0o600)
    link.symlink_to(private)
    write_atomically(link, "new")
    assert link.is_symlink()
    assert (private.read_text(), stat.S_IMODE(private.stat().st_mode)) == ("new", 0o600)

    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_atomically(pipe, "through")
    assert os.read(reader, 10) == b"through"
    os.close(reader)
    assert pipe.is_fifo()
