import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage

from pyomo_mjls.support.clustering import ward


def together(labels):
    return labels[:, None] == labels


@pytest.mark.parametrize("count", [1, 4, 11])
def test_a_weight_counts_as_that_many_copies_in_scipy(count):
    rng = np.random.default_rng(count)
    points, weights = rng.normal(size=(30, 2)), rng.integers(1, 4, 30)
    labels = fcluster(linkage(points.repeat(weights, axis=0), "ward"), count, "maxclust")
    expected = labels[weights.cumsum() - 1]
    assert (together(ward(points, weights, count, np.zeros(30, int))) == together(expected)).all()


def test_equal_points_still_fill_the_clusters_without_gaps():
    assert set(ward(np.zeros((40, 2)), np.ones(40), 5, np.zeros(40, int))) == set(range(5))


def test_kinds_stay_apart_and_the_widest_is_split():
    points = np.array([[0.0], [0.1], [0.2], [0], [5], [5.1]])
    labels = ward(points, np.ones(6), 3, np.array([0, 0, 0, 1, 1, 1]))
    assert labels.tolist() == [0, 0, 0, 1, 2, 2]
