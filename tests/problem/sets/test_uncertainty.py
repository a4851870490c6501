import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pyomo_mjls.problem import Ball, Box, Ellipsoid, MarkovChain, System, Uncertainty

PLANT = System(A=1, B=1, Bd=[[1, 2]], horizon=2)
d, z = PLANT.d, PLANT.z


def of(*sets):
    return Uncertainty.of(PLANT, sets)


@pytest.mark.parametrize("radius", [0.25, 4])
def test_a_radius_is_not_squared(radius):
    for sets in (Ball(d, radius), Box(d, radius), Ellipsoid(d, radius**-2)):
        assert_allclose(of(sets).basis, radius * np.eye(5)[:, 1:])


def test_a_box_in_mixed_units_is_a_unit_box():
    uncertainty = of(Box(d - [1e8, 0, 5, 1e-8], [[1e-8, 1e8], [0, 1e-9]]))
    assert_allclose(uncertainty.centre, [0, 1e8, 0, 5, 1e-8])
    assert_allclose(uncertainty.basis, np.diag([0, 1e-8, 1e8, 0, 1e-9])[:, [1, 2, 4]])
    assert_allclose(np.vstack(uncertainty.factors), np.eye(3))


def test_a_box_from_its_ends():
    uncertainty = of(Box(d, lower=[1, 2], upper=[3, 2]), Ball(z, 0))
    assert_allclose(uncertainty.centre, [0, 2, 2, 2, 2])
    assert uncertainty.contains([0, 1, 2, 3, 2])
    assert not uncertainty.contains([0, 0.99, 2, 3, 2])
    assert not uncertainty.contains([0, 1, 2.01, 3, 2])
    assert not uncertainty.contains([0.01, 1, 2, 3, 2])


def test_nothing_uncertain():
    assert of(Ball(d, 0)).size == 0
    uncertainty = Uncertainty.of(System(A=1, B=1, horizon=2), None)
    assert (uncertainty.basis.shape, uncertainty.factors) == ((1, 0), ())
    assert uncertainty.contains([0])


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(seed=st.integers(0, 10**6), decades=st.sampled_from([0, 8]))
def test_membership_agrees_with_the_definition(seed, decades):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-decades, decades, 5)
    centre, tie, root = rng.normal(size=5), rng.normal(size=5), rng.normal(size=(2, 5))
    s = PLANT.zeta / units - centre
    uncertainty = of([Ellipsoid(s, root.T @ root), [Box(s[1:], 1)]], Ball(tie @ s, 0))
    assert uncertainty.size == 4
    for point in 0.5 * rng.normal(size=(10, 5)):
        assert not uncertainty.contains((centre + point) * units)
        point -= tie * (tie @ point) / (tie @ tie)
        inside = np.linalg.norm(root @ point) <= 1 and abs(point[1:]).max() <= 1
        assert uncertainty.contains((centre + point) * units) == inside


def test_a_tie_touches_only_its_own_coordinates():
    uncertainty = of(Box(d[0], 1), Box(d[1][1], 2), Ball(d[1][0] - 1e8 * d[0][0], 0))
    assert_allclose(uncertainty.basis.T, [[0, 1, 0, 1e8, 0], [0, 0, 1, 0, 0], [0, 0, 0, 0, 2]])


def test_a_thin_set_that_lies_askew_is_well_conditioned():
    uncertainty = of(Ball(d[1], 1), Box(d[0].sum(), 1e4), Box([1, -1] @ d[0], 1e-4))
    assert np.linalg.cond(np.vstack(uncertainty.factors)) < 2
    assert uncertainty.contains([0, 4000, 4000.00009, 0, 0])
    assert not uncertainty.contains([0, 4000, 4000.00011, 0, 0])


def test_a_known_coordinate_uses_up_part_of_a_ball():
    uncertainty = of(Ball(d, 5), Box(d[0] - [3, 0], 0))
    assert uncertainty.contains([0, 3, 0, 4, 0])
    assert not uncertainty.contains([0, 3, 0, 4.01, 0])


def test_from_a_singular_covariance():
    root = np.array([[1e-4, 0, 2e4, 1], [0, 0, 1e4, 1]])
    uncertainty = of(Ellipsoid.from_covariance(d, root.T @ root, 0.9))
    edge = np.append(0, np.sqrt(stats.chi2.ppf(0.9, 2)) * np.array([0.6, 0.8]) @ root)
    assert uncertainty.size == 2
    assert uncertainty.contains(edge)
    assert not uncertainty.contains(1.001 * edge)
    assert of(Ellipsoid.from_covariance(d, 0, 0.9)).size == 0


def test_unbounded_directions_that_do_not_act_are_dropped():
    assert of([Ball([1, 2] @ d_t, 1) for d_t in d]).size == 2
    chain = MarkovChain([[0, 1], [0, 1]], 0)
    system = System(A=1, Bd={0: 1, 1: 0}, chain=chain, horizon=3)
    assert_array_equal(Uncertainty.of(system, Box(system.d[0], 1)).basis.T, [[0, 1, 0, 0]])


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: Uncertainty.of(PLANT, None), ValueError, r"leaves d\[0\]\[0\] unbounded"),
        (lambda: of(Ball(d[0], 1)), ValueError, r"leaves d\[1\]\[0\] unbounded"),
        (lambda: of(Ball(d[0], 1), Ball(d[1].sum(), 1)), ValueError, "a combination of d"),
        (lambda: of(Ball(d, 0), Ball(d - 1, 0)), ValueError, "empty"),
        (lambda: of(Ball(d, 1), Box(d[0] - 2, 0)), ValueError, "empty"),
        (lambda: of(Ball(PLANT.replace().d, 1)), ValueError, "another system"),
        (lambda: of(d), TypeError, "must be a Ball"),
        (lambda: Ball(PLANT.x[1], 1), ValueError, "RobustMeanBound"),
        (lambda: Ball(d, -1), ValueError, "negative"),
        (lambda: Box(d, [1, 2, 3]), ValueError, r"radius.*\(2, 2\) by step"),
        (lambda: Box(d, lower=1, upper=0), ValueError, "from 1 to 0"),
        (lambda: Box(d, upper=1), TypeError, "both lower and upper"),
        (lambda: Ellipsoid.from_covariance(d, 1, 95), ValueError, "such as 0.95"),
    ],
)
def test_mistakes_are_explained(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
