"""On random small models, the optimum over all policies lies between the bound and the design."""

import math

import pyomo.environ as pyo
import pytest

import pyomo_mjls as mj
from tests.workflows.gap.full_tree import Case

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mjls.LostFeedbackWarning")
TOLERANCE = 2e-4  # that of an integer solve


def assert_encloses(case, gap):
    """Check the two sides against the full tree, and return all three as they are minimised."""
    bound, optimum, design = case.sense * gap.bound, case.optimum(), case.sense * gap.design
    slack = TOLERANCE * (1 + abs(optimum)) if math.isfinite(optimum) else 0
    assert -math.inf < bound <= optimum + slack
    assert optimum - slack <= design
    assert not gap.left_out
    return bound, optimum, design


def check_refinement(seed):
    case = Case.drawn(seed, cells=1 + seed % 2, disturbed=seed % 3 > 0)
    m = case.model()
    gap = mj.refine(m, gap=0.3, progress=False)
    bound, optimum, design = assert_encloses(case, gap)
    assert (gap.stopped == "infeasible") == (bound == math.inf)
    if math.isfinite(design):
        assert m.cost() == pytest.approx(gap.design)
        assert mj.verify(m).ok
    else:
        assert m.size.value is None
    return optimum


def check_gap_of_any_policy(seed):
    case = Case.drawn(seed, disturbed=seed % 3 > 0)
    case.most = 1000
    m = case.model()
    pyo.assert_optimal_termination(pyo.SolverFactory("mjls").solve(m))
    assert_encloses(case, mj.optimality_gap(m))


def check_whole_tree(seed):
    case = Case.drawn(seed, cells=True, full_depth=True, disturbed=False)
    for option in ("mode_delay", "observed"):
        case.problem.keywords.pop(option, None)
    gap = mj.refine(case.model(), gap=0, progress=False)
    bound, optimum, design = assert_encloses(case, gap)
    assert (bound, design) == pytest.approx((optimum, optimum), TOLERANCE, TOLERANCE)


@pytest.mark.parametrize("seed", [*range(16), 151, 403])  # two with gains of zero over a budget
def test_a_refinement_encloses_the_optimum(seed):
    check_refinement(seed)


@pytest.mark.parametrize("seed", range(100, 106))
def test_the_gap_of_a_policy_without_cells_encloses_the_optimum(seed):
    check_gap_of_any_policy(seed)


@pytest.mark.parametrize("seed", range(200, 208))
def test_with_a_cell_for_each_path_both_sides_are_the_optimum(seed):
    check_whole_tree(seed)
