"""Testing the routes to MOSEK without a licence.

MOSEK builds, reads and writes a Task without one, and only `optimize` fails. Here Clarabel solves
the Task's own data in its place. That tests translation and loading, and says nothing of MOSEK's
numerics, statuses or dual signs. It shares no code with the package's translator.
"""

import contextlib
import math
from unittest import mock

import clarabel
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse


def mosek_has_licence():
    solver = pyo.SolverFactory("mosek_direct")
    return bool(solver.available(exception_flag=False) and solver.license_is_valid())


def solve_through_mosek_task(model):
    """Solve a model with stock ``SolverFactory("mosek")``, load it, and return the results."""
    with clarabel_in_place_of_optimize():
        return pyo.SolverFactory("mosek").solve(model)


@contextlib.contextmanager
def clarabel_in_place_of_optimize():
    mosek = pytest.importorskip("mosek")

    def optimize(task):
        solve_task(task)
        return mosek.rescode.ok

    with (
        mock.patch.object(mosek.Task, "optimize", optimize),
        mock.patch.object(mosek.Task, "getsolsta", lambda *_: mosek.solsta.optimal),
        mock.patch.object(mosek.Task, "getprosta", lambda *_: mosek.prosta.prim_and_dual_feas),
    ):
        yield


def solve_task(task):
    """Solve a Task that has a linear objective, put the solution in it, and return the optimum."""
    import mosek

    assert task.getnumqobjnz() == task.getnumbarvar() == task.getnumintvar() == 0
    n = task.getnumvar()
    parts = [
        *_bounded(sparse.eye_array(n, format="csr"), map(task.getvarbound, range(n))),
        *_bounded(
            _matrix(task.getatrip(), task.getnumcon(), n),
            map(task.getconbound, range(task.getnumcon())),
        ),
    ]
    conic = list(_affine_cones(task))
    parts += [(cone, order @ F, order @ g) for cone, F, g, order in conic]

    c = np.array(task.getc())
    sign = -1 if task.getobjsense() == mosek.objsense.maximize else 1
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.static_regularization_constant = False, 1e-7
    cones, matrices, offsets = zip(*parts, strict=True)
    A, b = sparse.csc_matrix(-sparse.vstack(matrices)), np.concatenate(offsets)
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((n, n)), sign * c, A, b, list(cones), settings
    ).solve()
    assert str(solution.status) in ("Solved", "AlmostSolved"), solution.status

    for kind in (mosek.soltype.itr, *([] if conic else [mosek.soltype.bas])):
        task.putxx(kind, solution.x)
    duals = np.split(sign * np.array(solution.z), np.cumsum(list(map(len, offsets)))[:-1])
    for number, (*_, order) in enumerate(conic):
        task.putaccdoty(mosek.soltype.itr, number, order.T @ duals[number - len(conic)])
    return c @ solution.x + task.getcfix()


def _matrix(triplets, n_rows, n_columns):
    rows, columns, values = triplets
    places = np.array(rows, dtype=int), np.array(columns, dtype=int)
    return sparse.csr_array((np.array(values, dtype=float), places), shape=(n_rows, n_columns))


def _bounded(matrix, bounds):
    import mosek

    key, bounds = mosek.boundkey, list(bounds)
    for cone, keys, end, sign in (
        (clarabel.ZeroConeT, [key.fx], 1, 1),
        (clarabel.NonnegativeConeT, [key.lo, key.ra], 1, 1),
        (clarabel.NonnegativeConeT, [key.up, key.ra], 2, -1),
    ):
        if rows := [row for row, bound in enumerate(bounds) if bound[0] in keys]:
            offsets = np.array([bounds[row][end] for row in rows])
            yield cone(len(rows)), sign * matrix[rows], -sign * offsets


def _affine_cones(task):
    """Yield each cone, its F and g, and the map from MOSEK's rows to Clarabel's."""
    import mosek

    if not task.getnumacc():
        return
    domain = mosek.domaintype
    g = np.array(task.getaccgvector())
    F, start = _matrix(task.getaccftrip(), len(g), task.getnumvar()), 0
    for number in range(task.getnumacc()):
        size, kind = task.getaccn(number), task.getdomaintype(task.getaccdomain(number))
        order = sparse.eye_array(size, format="lil")
        if kind == domain.svec_psd_cone:
            side = math.isqrt(2 * size)
            position = np.zeros((side, side), dtype=int)
            position[np.triu_indices(side)] = range(size)
            cone, order = clarabel.PSDTriangleConeT(side), order[position.T[np.tril_indices(side)]]
        elif kind == domain.rquadratic_cone:
            order[:2, :2] = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
            cone = clarabel.SecondOrderConeT(size)
        else:
            cone = {
                domain.rzero: clarabel.ZeroConeT,
                domain.rplus: clarabel.NonnegativeConeT,
                domain.quadratic_cone: clarabel.SecondOrderConeT,
            }[kind](size)
        rows = slice(start, start + size)
        yield cone, F[rows], g[rows] - np.array(task.getaccb(number)), order.tocsr()
        start += size
