import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from questjax.tasks import clusters

new_centres = jax.jit(clusters.new_centres, static_argnums=4)
POINTS = np.random.default_rng(0).standard_t(4, (300, 3)).astype(np.float32)
INDEX, NONE = np.arange(300), np.zeros(300, bool)


def brute_force(points, centres, count):
    centres = list(centres)
    for _ in range(count):
        squares = cdist(points, points[centres], "sqeuclidean")
        nearest, distance = squares.argmin(1), squares.min(1)
        largest = np.bincount(nearest, distance).argmax()
        centres.append(np.where(nearest == largest, distance, -1).argmax())
    return centres[-count:]


@pytest.mark.parametrize("given", [1, clusters.BLOCK, 2 * clusters.BLOCK + 5])
def test_against_brute_force(given):
    centres = 300 - given <= INDEX
    got = new_centres(POINTS, centres, ~centres, NONE, 20)
    assert got.tolist() == brute_force(POINTS, INDEX[centres], 20)


def test_with_no_centres_the_longest_point_is_first():
    first = np.linalg.norm(POINTS, axis=1).argmax()
    assert new_centres(POINTS, NONE, ~NONE, NONE, 20)[0] == first


def test_rationed_points_get_their_share_and_no_more():
    far = INDEX < 30
    points = np.where(far[:, None], 100 * POINTS, POINTS)
    assert far[new_centres(points, NONE, ~NONE, NONE, 20)].sum() > 15
    assert far[new_centres(points, NONE, ~NONE, far, 20)].sum() == 2


def test_equal_points_are_each_picked_once_until_they_run_out():
    got = new_centres(0 * POINTS, INDEX >= 18, INDEX < 18, INDEX < 3, 20)
    assert got.tolist() == [*range(18), 300, 300]
