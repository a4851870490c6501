"""What `attach` builds behaves like any other Pyomo component."""

import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

from pyomo_mjls.backends.cones import Cone, smat
from pyomo_mjls.components.attach import attach
from pyomo_mjls.solvers import UnsupportedConeError
from tests.solvers import problems
from tests.solvers.problems import FLAVOURS, SYMMETRIC, Builder, build, lmi, member

both_flavours = pytest.mark.parametrize("flavour", FLAVOURS)


def optimum_of(model, name="mjls"):
    assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(model))
    return pyo.value(model.cost)


def status_of(model):
    return pyo.SolverFactory("mjls").solve(model).solver.termination_condition


@both_flavours
def test_links_are_substituted_away_and_still_loaded(flavour):
    model, optimum = build(problems.largest_eigenvalue, flavour)
    results = pyo.SolverFactory("mjls").solve(model)
    assert (results.problem.number_of_variables, results.problem.number_of_nonzeros) == (1, 4)
    holder = model.spec.cone_0
    links = np.array([holder.link[i].value for i in range(10)])
    assert smat(links) == pytest.approx(optimum * np.eye(4) - SYMMETRIC, abs=1e-6)
    assert holder.cone() == pytest.approx(0, abs=1e-6)
    assert not holder.link[3].stale


@both_flavours
def test_unused_columns_are_left_alone(flavour):
    b = Builder(flavour)
    t, unused = b.vars(["t", "unused"])
    unused.domain, unused.value = pyo.Integers, 7
    b.attach("spec", [unused, t], lmi(-np.eye(3), np.zeros((3, 3)), np.eye(3)))
    b.minimise(t)
    assert optimum_of(b.model) == pytest.approx(1)
    assert unused.value == 7


@both_flavours
@pytest.mark.parametrize("touched", [False, True])
@pytest.mark.parametrize(
    "duplicate", [lambda m: m.clone(), copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_copy_solves_on_its_own(duplicate, touched, flavour):
    model, optimum = build(problems.every_cone, flavour)
    if touched:
        assert model.spec.cone_0.definition[2].active
    twin = duplicate(model)
    assert optimum_of(twin) == pytest.approx(optimum)
    assert model.x.value is None
    twin.spec.equalities[0].deactivate()
    assert optimum_of(twin) == pytest.approx(1)
    assert optimum_of(model) == pytest.approx(optimum)


def test_pickles_solve_in_a_new_process():
    models, optima = zip(*(build(problems.every_cone, f) for f in FLAVOURS), strict=True)
    script = (
        "import pickle, sys, pyomo.environ as pyo\n"
        "for model in pickle.load(sys.stdin.buffer):\n"
        "    pyo.SolverFactory('mjls').solve(model)\n"
        "    print(pyo.value(model.cost))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(models), capture_output=True, check=True
    )
    assert tuple(map(float, run.stdout.split())) == pytest.approx(optima)


@both_flavours
@pytest.mark.parametrize(
    "part",
    [
        lambda spec: spec,
        lambda spec: spec.cone_0.cone,
        lambda spec: spec.cone_0.definition,
    ],
)
def test_deactivate_and_activate(part, flavour):
    model, optimum = build(problems.largest_eigenvalue, flavour)
    part(model.spec).deactivate()
    assert status_of(model) == "unbounded"
    part(model.spec).activate()
    assert optimum_of(model) == pytest.approx(optimum)


@both_flavours
def test_changes_to_single_links_and_rows(flavour):
    model, optimum = build(problems.largest_eigenvalue, flavour)
    corner = model.spec.cone_0.link[0]  # t - 4
    corner.lb = 10
    assert optimum_of(model) == pytest.approx(14)
    corner.fix(20)
    assert optimum_of(model) == pytest.approx(24)
    corner.free()
    corner.lb = None
    assert optimum_of(model) == pytest.approx(optimum)

    # A corner that is free to grow leaves only the rest of the matrix, in the limit.
    model.spec.cone_0.definition[0].deactivate()
    corner.ub = 1e8
    assert optimum_of(model) == pytest.approx(np.linalg.eigvalsh(SYMMETRIC[1:, 1:])[-1], rel=1e-5)


def test_a_rewritten_or_deleted_row_counts_as_such():
    b = Builder()
    x = b.var("x")
    rows = b.attach("spec", [x], member(Cone.NONNEGATIVE, [[1], [1]], [-1, -2])).inequalities
    b.minimise(x)
    rows[1].set_value(x >= 5)
    assert optimum_of(b.model) == pytest.approx(5)
    del rows[1]
    assert optimum_of(b.model) == pytest.approx(1)


def test_links_of_one_block_as_variables_of_another():
    b = Builder()
    problems.largest_eigenvalue(b)
    b.attach("more", [b.model.spec.cone_0.link[0]], lmi(-6 * np.eye(3), np.eye(3)))
    assert optimum_of(b.model) == pytest.approx(10)


def test_abstract_model_with_indexed_blocks():
    def rule(block, k):
        attach(block, [block.model().t[k]], 0, [lmi(-k * SYMMETRIC, np.eye(4))])

    abstract = pyo.AbstractModel()
    abstract.t = pyo.Var([1, 2])
    abstract.spec = pyo.Block([1, 2], rule=rule)
    abstract.cost = pyo.Objective(rule=lambda m: m.t[1] + m.t[2])
    expected = 3 * np.linalg.eigvalsh(SYMMETRIC)[-1]
    assert optimum_of(abstract.create_instance()) == pytest.approx(expected)


def test_printing():
    model, _ = build(problems.every_cone)
    optimum_of(model)
    text = io.StringIO()
    model.pprint(ostream=text)
    model.display(ostream=text)
    assert "semidefinite cone" in text.getvalue()
    pmo.pprint(build(problems.every_cone, "kernel")[0])


def knapsack(flavour):
    """Rows with binaries, a fixed variable and no variable. The optimum takes a and c."""
    b = Builder(flavour)
    *items, tare = variables = b.vars(["a", "b", "c", "tare"])
    for item in items:
        item.domain = pyo.Binary
    tare.fix(1)
    b.attach(
        "spec",
        variables,
        member(
            Cone.NONNEGATIVE, [[0, 0, 0, -1, -1], [0, 0, 0, 0, 0], [0, 0, 0, 1, 0]], [7.5, 1, 0]
        ),
        member(Cone.ZERO, [[2, 3, 4, 0, -1], [0, 0, 0, 0, 0]], [0, 0]),
        n_auxiliary=1,
    )
    b.maximise(3 * items[0] + 4 * items[1] + 5 * items[2])
    return b.model


@pytest.mark.parametrize("name", ["appsi_highs", "highs"])
def test_linear_rows_solve_on_highs(name):
    pytest.importorskip("highspy")
    if name not in pyo.SolverFactory:
        pytest.skip(f"this Pyomo has no '{name}'")
    model, solver = knapsack("environ"), pyo.SolverFactory(name)
    solver.solve(model)
    assert pyo.value(model.cost) == pytest.approx(8)
    model.tare.fix(2)
    solver.solve(model)
    assert pyo.value(model.cost) == pytest.approx(7)


@both_flavours
@pytest.mark.parametrize("extension", ["lp", "mps", "nl"])
def test_linear_rows_are_written(extension, flavour, tmp_path):
    highspy = pytest.importorskip("highspy")
    path = tmp_path / f"model.{extension}"
    knapsack(flavour).write(str(path))
    if extension == "nl":
        assert path.read_text().splitlines()[1].split()[0] == "4"
        return
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(8)


@both_flavours
@pytest.mark.parametrize("extension", ["lp", "mps", "nl", "gms", "bar"])
@pytest.mark.parametrize("kind", [Cone.SECOND_ORDER, Cone.ROTATED, Cone.SEMIDEFINITE])
def test_writers_name_the_cone(kind, extension, flavour, tmp_path):
    b = Builder(flavour)
    b.attach("spec", b.vars("xyz"), member(kind, np.eye(3), np.zeros(3)))
    b.minimise(b.model.x)
    with pytest.raises(UnsupportedConeError, match=r"spec\.cone_0\.cone"):
        b.model.write(str(tmp_path / f"model.{extension}"))


@pytest.mark.parametrize("name", ["appsi_highs", "highs"])
def test_highs_names_the_cone(name):
    pytest.importorskip("highspy")
    if name not in pyo.SolverFactory:
        pytest.skip(f"this Pyomo has no '{name}'")
    with pytest.raises(UnsupportedConeError, match=r"spec\.cone_0\.cone"):
        pyo.SolverFactory(name).solve(build(problems.largest_eigenvalue)[0])


@pytest.mark.parametrize(
    ("membership", "message"),
    [
        (member(Cone.ZERO, [[1, 1]], [0]), "shape"),
        (member(Cone.SEMIDEFINITE, [[1], [1]], [0, 0]), "cannot have 2"),
        (member(Cone.NONNEGATIVE, [[np.nan]], [0]), "NaN"),
    ],
)
def test_bad_memberships(membership, message):
    b = Builder()
    with pytest.raises(ValueError, match=f"'spec'.*{message}"):
        b.attach("spec", b.vars("x"), membership)
