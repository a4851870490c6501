"""Results can be printed, written and read back, however the solve ended."""

import io
import pickle
from dataclasses import replace

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.common.dependencies import yaml_available
from pyomo.opt import SolverResults

import pyomo_mjls as mj
from pyomo_mjls import kernel
from pyomo_mjls.solvers import plugins

FORMATS = ["json", "yaml"] if yaml_available else ["json"]


def eigenvalue(is_kernel=False, most=9, is_integer=False):
    """Minimise t + z with t I ⪰ [[2, 1], [1, 2]] and z ≥ 0. So t = 3, and z = 0 costs 1."""
    if is_kernel:
        m = pmo.block()
        m.t = pmo.variable(ub=most)
        m.z = pmo.variable(lb=0, domain_type=pmo.IntegerSet if is_integer else pmo.RealSet)
    else:
        m = pyo.ConcreteModel()
        m.t = pyo.Var(bounds=(None, most))
        m.z = pyo.Var(bounds=(0, None), domain=pyo.Integers if is_integer else pyo.Reals)
    m.above = (kernel if is_kernel else mj).MatrixInequality(matrix=[[m.t - 2, -1], [-1, m.t - 2]])
    m.cost = (pmo.objective if is_kernel else pyo.Objective)(expr=m.t + m.z)
    suffix = pmo.suffix if is_kernel else pyo.Suffix
    m.dual = suffix(direction=suffix.IMPORT)
    m.rc = suffix(direction=suffix.IMPORT)
    return m


def read_back(results):
    """Print results, and return them as read from each format."""
    assert results.solver.outcome in str(results)
    results.write(ostream=io.StringIO(), format="yaml")
    copies = []
    for kind in FORMATS:
        results.write(ostream=(text := io.StringIO()), format=kind)
        copies.append(copy := SolverResults())
        copy.read(istream=io.StringIO(text.getvalue()), format=kind)
        assert results.solver.outcome in str(copy)
        assert copy.solver.attempts == results.solver.attempts
    return copies


@pytest.mark.parametrize("load", [False, True])
@pytest.mark.parametrize("is_kernel", [False, True])
@pytest.mark.parametrize(
    ("model", "keywords", "outcome"),
    [
        ({}, {}, "optimal"),
        ({"is_integer": True}, {}, "optimal"),
        ({"most": 2}, {}, "infeasible"),
        ({}, {"options": {"max_iter": 1}}, "iteration limit"),
        ({}, {"timelimit": 0}, "time limit"),
    ],
)
def test_every_outcome_is_written(model, keywords, outcome, is_kernel, load):
    m = eigenvalue(is_kernel, **model)
    results = pyo.SolverFactory("mjls.clarabel").solve(m, load_solutions=load, **keywords)
    assert {copy.solver.outcome for copy in read_back(results)} == {outcome}
    if not is_kernel:
        m.solutions.store_to(results, skip_stale_vars=True)
        assert {copy.solver.outcome for copy in read_back(results)} == {outcome}


@pytest.mark.parametrize("is_kernel", [False, True])
def test_results_that_were_written_still_load_a_cones_dual(is_kernel):
    m = eigenvalue(is_kernel)
    results = pyo.SolverFactory("mjls").solve(m, load_solutions=False)
    read_back(results)
    if is_kernel:
        m.load_solution(results.solution(0))
    else:
        m.solutions.load_from(results)
    # The dual is v v', packed, for the eigenvector v = (1, 1) / √2.
    for model in m, pickle.loads(pickle.dumps(m)):
        dual = model.dual[model.above.cones.rows.cone_0.cone]
        assert isinstance(dual, tuple)
        assert dual == pytest.approx((0.5, 0.5**0.5, 0.5), abs=1e-5)
    assert (m.t.value, m.z.value, m.rc[m.z]) == pytest.approx((3, 0, 1), abs=1e-5)


@pytest.mark.parametrize("name", ["mjls.clarabel", "mjls.riccati"])
def test_a_stored_price_is_read_back(name):
    """With u² ≤ b, the least (2 + u)² + 1 is (2 - √b)² + 1, whose slope at b = 1 is -1."""
    plant = mj.System(A=1, B=1, Bs=1, x0=2, horizon=1)
    m = pyo.ConcreteModel()
    m.policy = mj.StateFeedbackPolicy(system=plant)
    m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.u), bound=1)
    m.miss = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.x[1]))
    m.cost = pyo.Objective(expr=m.miss.bound)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory(name).solve(m)
    m.solutions.store_to(results, skip_stale_vars=True)
    for copy in read_back(results):
        entry = copy.solution(0).constraint["effort.limit"]
        assert entry["Dual"] == pytest.approx(-1, abs=1e-3)


def test_a_solvers_own_words_do_not_spoil_a_file(monkeypatch):
    make_results = plugins.make_results

    def with_odd_log(model, translation, outcome):
        return make_results(model, translation, replace(outcome, log=('can\'t\n- "go": on',)))

    monkeypatch.setattr(plugins, "make_results", with_odd_log)
    for copy in read_back(pyo.SolverFactory("mjls").solve(eigenvalue(most=2))):
        assert copy.solver.attempts == ["can't - 'go': on"]
