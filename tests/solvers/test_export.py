"""Files are read back, by MOSEK or by a small parser, and reach the known optimum."""

import clarabel
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from pyomo_mjls.solvers import write_cbf, write_sdpa
from pyomo_mjls.solvers.errors import UnsupportedModelError
from pyomo_mjls.support.files import write_atomically
from tests.solvers import problems
from tests.solvers.mosek_stand_in import solve_task
from tests.solvers.problems import FLAVOURS, SOLVABLE, build

each_problem = pytest.mark.parametrize("problem", SOLVABLE)


def solve_sdpa(path):
    """Parse SDPA's sparse format, and return the optimum and the solution."""
    lines = [line.split() for line in path.read_text().splitlines() if line[0] != "*"]
    n, orders, c = int(lines[0][0]), [abs(int(s)) for s in lines[2]], np.array(lines[3], float)
    assert len(orders) == int(lines[1][0])
    blocks = [np.zeros((n + 1, order, order)) for order in orders]
    for *place, entry in lines[4:]:
        matrix, block, i, j = map(int, place)
        assert i <= j
        blocks[block - 1][matrix, j - 1, i - 1] = float(entry) * (1 if i == j else np.sqrt(2))
    packed = np.hstack([block[(slice(None), *np.tril_indices(len(block[0])))] for block in blocks])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = list(map(clarabel.PSDTriangleConeT, orders))
    x = (
        clarabel.DefaultSolver(
            sparse.csc_matrix((n, n)),
            c,
            sparse.csc_matrix(-packed[1:].T),
            -packed[0],
            cones,
            settings,
        )
        .solve()
        .x
    )
    return c @ x, x


@each_problem
def test_cbf_read_by_mosek(problem, tmp_path):
    mosek = pytest.importorskip("mosek")
    model, optimum = build(problem)
    write_cbf(model, tmp_path / "model.cbf")
    with mosek.Task() as task:
        task.readdata(str(tmp_path / "model.cbf"))
        assert solve_task(task) == pytest.approx(optimum, rel=1e-4, abs=1e-6)


@each_problem
def test_sdpa_read_by_a_small_parser(problem, tmp_path):
    model, optimum = build(problem)
    write_sdpa(model, tmp_path / "model.dat-s")
    found, _ = solve_sdpa(tmp_path / "model.dat-s")
    assert int(model.cost.sense) * found == pytest.approx(optimum, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("flavour", FLAVOURS)
def test_the_variables_are_returned_in_the_order_of_the_file(flavour, tmp_path):
    model, _ = build(problems.linear_programme, flavour)
    variables = write_sdpa(model, tmp_path / "model.dat-s")
    _, x = solve_sdpa(tmp_path / "model.dat-s")
    found = {variable.name: value for variable, value in zip(variables, x, strict=True)}
    assert found == pytest.approx({"x": 3, "y": 1}, abs=1e-6)


def test_cbf_keeps_integers_and_sdpa_refuses_them(tmp_path):
    mosek = pytest.importorskip("mosek")
    m = pyo.ConcreteModel()
    m.x, m.n, m.z = pyo.Var(), pyo.Var(domain=pyo.Integers), pyo.Var(domain=pyo.Binary)
    m.held = pyo.Var(domain=pyo.Binary)
    m.held.fix(1)
    m.ball = pyo.Constraint(expr=m.x**2 + m.n**2 <= m.z + m.held)
    m.cost = pyo.Objective(expr=m.x**2 + m.n - m.z)
    variables = write_cbf(m, tmp_path / "model.cbf")
    with mosek.Task() as task:
        task.readdata(str(tmp_path / "model.cbf"))
        types = task.getvartypelist(range(len(variables)))
        assert task.getnumintvar() == 2
    integer = [kind == mosek.variabletype.type_int for kind in types]
    assert integer == [variable.is_integer() for variable in variables]
    with pytest.raises(UnsupportedModelError, match=r"'n' is an integer.*write_cbf"):
        write_sdpa(m, tmp_path / "model.dat-s")
    assert not (tmp_path / "model.dat-s").exists()


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "file"
    write_atomically(path, "old")
    with pytest.raises(UnicodeError):
        write_atomically(path, "\ud800")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
