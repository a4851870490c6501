"""On random small problems, what is accepted holds on every path, and what is exact is optimal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pyomo_mjls as mj
from pyomo_mjls.methods.envelopes.check.certificates import certify_entries
from tests.methods.every_path import cvar, draw
from tests.methods.path_checks import check_cost, check_limits, few, seeds, some_cost, some_rows

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mjls.LostFeedbackWarning")


@few
@given(seeds)
def test_no_path_and_no_vertex_breaks_a_limit(seed):
    check_limits(seed)


@few
@given(seeds, st.booleans())
def test_limits_at_full_depth_equal_the_program_over_all_paths(seed, disturbed):
    check_limits(seed, disturbed=disturbed, full_depth=True)


@few
@given(seeds, st.sampled_from([None, 0.05, 0.4]), st.booleans())
def test_no_mean_and_no_cvar_passes_its_bound(seed, risk, disturbed):
    check_cost(seed, risk, disturbed=disturbed)


@few
@given(seeds, st.sampled_from([None, 0.2]))
def test_costs_at_full_depth_equal_the_program_over_the_tree(seed, risk):
    check_cost(seed, risk, disturbed=False, full_depth=True)


def check_certificates(seed):
    problem, rng = draw(seed)
    m, chances = problem.model(), problem.paths()[1]
    for variable in m.policy.design.variables:
        variable.value = rng.normal()
    controller, rows = m.policy.controller(), some_rows(problem.plant, rng)
    when = np.ones(problem.plant.chain.n_modes, bool)
    largest = problem.values(controller, rows).max(axis=(0, 1))
    slack = 1e-6 * (1 + abs(largest).max())
    assert (certify_entries(controller, rows, when, None) >= largest - slack).all()
    found = [case.attained for case in mj.worst_path_entries(controller, rows)]
    assert found == pytest.approx(largest, abs=slack)
    form, risk = some_cost(problem.plant, rng)[0], rng.choice([0.05, 0.5, 1])
    worst = max(cvar(values, chances, risk) for values in problem.values(controller, form))
    case = mj.worst_cvar(controller, form, risk)
    assert case.attained - slack <= worst <= case.certified + slack < np.inf


@few
@given(seeds)
def test_envelopes_enclose_every_path_under_any_gains(seed):
    check_certificates(seed)
