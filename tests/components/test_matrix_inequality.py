import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.random_problems import solve

M = np.array([[2.0, -1, 0.5], [-1, 3, 0], [0.5, 0, -1]])


def largest_eigenvalue(matrix):
    m = pyo.ConcreteModel()
    m.t = pyo.Var()
    m.M = pyo.Param(range(3), range(3), initialize=dict(np.ndenumerate(matrix)), mutable=True)
    rows = [[m.t * float(i == j) - m.M[i, j] for j in range(3)] for i in range(3)]
    m.lmi = mj.MatrixInequality(matrix=rows)
    m.cost = pyo.Objective(expr=m.t)
    return m


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("solver", ["mjls.clarabel", "mjls.scs"])
def test_largest_eigenvalue(unit, solver):
    m = largest_eigenvalue(unit * M)
    assert solve(m, solver) == pytest.approx(unit * np.linalg.eigvalsh(M)[-1], rel=1e-5)
    assert mj.verify(m).ok
    m.t.value *= 0.99
    assert mj.verify(m)[m.lmi].status == "VIOLATED"


def test_params_may_change_but_not_lose_their_symmetry():
    m, changed = largest_eigenvalue(M), M.copy()
    m.M[0, 1] = m.M[1, 0] = changed[0, 1] = changed[1, 0] = 4
    assert solve(m) == pytest.approx(np.linalg.eigvalsh(changed)[-1], rel=1e-6)
    m.M[1, 0] = 5
    assert "lmi.symmetry" in pyo.SolverFactory("mjls").solve(m).solver.message


def test_lyapunov_inequality_built_with_numpy():
    A = np.array([[0.5, 0.4, 0], [-0.3, 0.7, 0.1], [0.2, 0, 0.6]])
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(3), range(3))
    P = np.array([[m.p[min(i, j), max(i, j)] for j in range(3)] for i in range(3)])
    m.lmi = mj.MatrixInequality(matrix=P - A.T @ P @ A - np.eye(3))
    m.cost = pyo.Objective(expr=P.trace())
    series = sum((np.linalg.matrix_power(A, k) ** 2).sum() for k in range(200))
    assert solve(m) == pytest.approx(series, rel=1e-6)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (lambda m: [[m.x[0, 0], 1], [2, 1]], r"symmetric.*\[0, 1\] is 1.*\[1, 0\] is 2"),
        (lambda m: m.x, r"symmetric.*x\[0,1\].*x\[1,0\]"),
        (lambda m: [[1, 2, 3], [2, 1, 3]], r"square.*\(2, 3\)"),
        (lambda m: [[m.x[0, 0] ** 2, 0], [0, 1]], "linear"),
    ],
)
def test_bad_matrices_are_refused(matrix, message):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], [0, 1])
    with pytest.raises(ValueError, match=f"lmi: matrix must be .*{message}"):
        m.lmi = mj.MatrixInequality(matrix=matrix)
