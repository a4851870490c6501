"""Round-off down to subnormal numbers, and bounds that stand for infinity, change no verdict."""

import math
from collections import defaultdict

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import pyomo_mjls as mj
from pyomo_mjls.backends.standard_form import Cones, ConicProblem
from pyomo_mjls.solvers.continuous import equilibration
from pyomo_mjls.solvers.continuous.certificates import is_ray

PLACES = "start", "bound", "upper", "total", "slope", "floor", "capacity", "cost"
SIZES = 1e-13, -1e-16, 1e-20, -1e-40, 1e-160, -1e-300, 5e-324


def model(horizon=3, cap=None, credit=0, **dust):
    """Price a loss and a capacity for the mean input. `dust` has a tiny number for some places."""
    dust, m = defaultdict(float, dust), pyo.ConcreteModel()
    m.start, m.loss, m.reach, m.capacity, m.total = (pyo.Var() for _ in range(5))
    chain = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], [0.5, 0.5])
    is_endless = horizon == math.inf
    plant = mj.System(
        A=[0.9, 0.5],
        B=1,
        Bs=0.3,
        x0=1 if is_endless else m.start + dust["start"],
        drift={0: 0, 1: 0.3},
        chain=chain,
        horizon=horizon,
    )
    x, u = (plant.x[0], plant.u[0]) if is_endless else (plant.x[1:], plant.u)
    m.policy = mj.AffinePolicy(system=plant, output_memory=1)
    m.squares = mj.RobustAverageQuadratic(
        policy=m.policy, form=mj.sum_squares([x, u]), bound=m.loss + dust["bound"]
    )
    m.inputs = mj.RobustMeanBound(
        policy=m.policy, signal=u, lower=-m.reach, upper=m.reach + dust["upper"] * m.capacity
    )
    m.own = pyo.ConstraintList()
    m.own.add(m.total >= m.loss + m.reach + dust["total"])
    m.own.add(m.start >= 1 + dust["slope"] * m.reach)
    m.own.add(m.reach >= dust["floor"])
    m.own.add(m.capacity >= m.reach + dust["capacity"])
    m.capacity.setub(5)
    m.total.setub(cap)
    price = m.total + 0.1 * m.capacity + abs(dust["cost"]) * m.start
    m.cost = pyo.Objective(expr=price - credit * m.loss)
    return m


def verdict(m):
    return str(pyo.SolverFactory("mjls").solve(m).solver.termination_condition)


@pytest.mark.parametrize("horizon", [3, math.inf])
@pytest.mark.parametrize("place", PLACES)
def test_the_optimum_is_that_of_the_clean_model(place, horizon):
    clean = model(horizon)
    assert verdict(clean) == "optimal"
    for size in SIZES:
        m = model(horizon, **{place: size})
        assert verdict(m) == "optimal"
        assert m.cost() == pytest.approx(clean.cost(), rel=1e-5)


@pytest.mark.parametrize("place", ["start", "bound", "upper", "capacity"])
@pytest.mark.parametrize("size", [-1e-20, 1e-300])
def test_an_infeasible_and_an_unbounded_model_stay_so(place, size):
    assert verdict(model(cap=1e-3, **{place: size})) == "infeasible"
    assert verdict(model(credit=2, **{place: size})) == "unbounded"


def with_far_bounds(far):
    """Add a cost on Vars that only the objective ties to the policy. Its least value is zero."""
    m = model()
    m.need, m.spare = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(-far, far) if far else None)
    m.own.add(m.spare >= m.need)
    m.cost.expr += m.spare
    return m


@pytest.mark.parametrize("far", [1e12, 1e30, 1e100, 1e300])
def test_a_bound_that_stands_for_infinity(far):
    clean, m = with_far_bounds(None), with_far_bounds(far)
    assert verdict(clean) == verdict(m) == "optimal"
    assert m.cost() == pytest.approx(clean.cost(), rel=1e-5)


@pytest.mark.parametrize("far", [1e30, 1e100])
def test_no_optimum_passes_for_zero_beside_a_unit_that_was_guessed_far_too_large(far, monkeypatch):
    monkeypatch.setattr(equilibration, "NEGLIGIBLE", 0)
    clean, m = with_far_bounds(None), with_far_bounds(far)
    assert verdict(clean) == "optimal"
    assert verdict(m) != "optimal" or m.cost() == pytest.approx(clean.cost(), rel=1e-5)


@pytest.mark.parametrize("sweep", [{}, {"disturbance_delay": 1}], ids=["exact", "stagewise"])
@pytest.mark.parametrize("size", [1e-16, -1e-20, 1e-160])
def test_no_gain_is_fitted_to_round_off_in_the_drift(size, sweep):
    def optimum(dust):
        # The second output would show the first mode, but for the state that it is added to.
        chain = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], [0.5, 0.5])
        m = pyo.ConcreteModel()
        m.start = pyo.Param(initialize=1, mutable=True)
        A, drift = [[[0.9, 0.2], [0, 0.5]], [[0.5, 0], [0.3, 0.7]]], {0: [0, 0], 1: [0.3, dust]}
        plant = mj.System(
            A=A, B=[[1], [0]], Bs=[[0.3], [0]], x0=[m.start, 0], drift=drift, chain=chain, horizon=2
        )
        m.policy = mj.AffinePolicy(system=plant, purify="inputs", **sweep)
        form = mj.sum_squares([plant.x[1:, 0], plant.u])
        m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form)
        m.cost = pyo.Objective(expr=m.loss.bound)
        assert verdict(m) == "optimal"
        assert mj.verify(m).ok
        return m.cost()

    assert optimum(size) == pytest.approx(optimum(0), rel=1e-5)


@pytest.mark.parametrize("size", [1e-16, 1e-40, 1e-300])
def test_a_unit_that_was_guessed_far_too_small_gives_no_ray(size, monkeypatch):
    monkeypatch.setattr(equilibration, "NEGLIGIBLE", 0)
    assert "nbounded" not in verdict(model(bound=-size))


@pytest.mark.parametrize("size", [-1e-20, -1e-40])
def test_a_unit_that_was_guessed_far_too_large_hides_no_cost(size, monkeypatch):
    monkeypatch.setattr(equilibration, "NEGLIGIBLE", 0)
    assert verdict(model(credit=2, upper=size)) != "optimal"


@pytest.mark.parametrize("unit", [1, 1e-12, 1e-200])
def test_a_ray_is_judged_alike_in_any_unit(unit):
    def minimising_t(rows):
        A = sparse.csr_array(np.array(rows) * [unit, 1])
        no_squares, cones = sparse.csr_array((0, 2)), Cones(nonnegative=2)
        c = np.array([1.0, 0.0])
        return ConicProblem(
            A=A,
            b=np.zeros(2),
            cones=cones,
            c=c,
            F=no_squares,
            constant=0.0,
            prescaled=np.zeros(2, bool),
        )

    down_with_noise = np.array([-1, -1e-10])
    assert not is_ray(minimising_t([[1, -1], [0, 1]]), down_with_noise)  # t ≥ s ≥ 0
    assert is_ray(minimising_t([[-1, 1], [0, 1]]), down_with_noise)  # t ≤ s, and s ≥ 0


@pytest.mark.parametrize("solver", ["mjls.clarabel", "mjls.scs"])
def test_round_off_does_not_lead_a_perfect_fit_off_along_its_free_directions(solver):
    for seed in range(30):
        rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
        A, b = rng.normal(size=(2, 6)) * 10 ** rng.uniform(-2, 2, 6), rng.normal(size=2)
        m.x = pyo.Var(range(6))
        m.cost = pyo.Objective(expr=sum((A @ np.array(list(m.x.values()), object) - b) ** 2))
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(m))
        assert m.cost() == pytest.approx(0, abs=1e-12)
