import numpy as np
import pytest

from dgtd_learners.estimators.path import path_means, released_points


@pytest.mark.parametrize("memory", [None, 300])
def test_the_path_of_a_running_mean_shows_its_variance(memory):
    points = np.geomspace(200, 1000, 17).round().astype(int)
    ages = points[:, None] - np.arange(1, 1001)
    weights = (ages >= 0) * np.exp(-ages / (memory or np.inf))
    weights /= weights.sum(axis=1, keepdims=True)
    # The errors are linear in the noise, so its unit vectors give their expected squares.
    errors = [path_means(points.tolist(), path, memory).errors for path in weights.T]
    assert np.square(errors).sum() == pytest.approx(weights[-1] @ weights[-1], rel=1e-3)


def test_a_secure_network_sums_every_other_point_or_only_the_last():
    points = [2**k for k in range(20)]
    assert released_points(points) == points[3::2]
    assert released_points(points[:11]) == points[:11:2]
    assert released_points(points[:10]) == [points[9]]
