import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import questjax as qj
from questjax.data import synthetic
from questjax.tasks.ties import distance_to_nearest, tied_modes

pytestmark = pytest.mark.quick


# The mixtures all have two rows and two components, so that the engine is compiled once for them.
def mixture(weights, loc, scale):
    parts = (np.broadcast_to(np.float32(part), (2, 2)) for part in (weights, loc, scale))
    return qj.GaussianMixture(*parts)


def test_both_modes_of_the_bimodal_process_count():
    for x in np.linspace(-2, 2, 40).reshape(-1, 2):
        p = synthetic.conditional("bimodal", x)
        modes = tied_modes(mixture(p.weights, p.loc, p.scale))
        mean, offset = np.sin(np.pi * x), 0.5 + np.abs(x)
        for y in (mean - offset - 0.1, mean + offset + 0.1):
            assert_allclose(distance_to_nearest(y, modes), 0.1, atol=5e-4)
        assert_allclose(distance_to_nearest(mean, modes), offset, atol=5e-4)


def test_height_decides_a_tie_not_mass():
    # Equal heights at unequal widths; then a lead of 0.1 %, which is no tie.
    modes = tied_modes(mixture([[1, 4], [1.001, 4]], [-10, 10], [0.25, 1]))
    assert_allclose(distance_to_nearest([-9.0, -9.0], modes), [1, 1], atol=2e-3)
    assert_allclose(distance_to_nearest([9.0, 9.0], modes), [1, 19], atol=2e-3)


def test_a_skewed_mode_matches_scipy():
    mode = optimize.minimize_scalar(lambda y: -stats.norm.pdf(y, [0, 1], [0.5, 1]).sum(), (0, 1)).x
    modes = tied_modes(mixture(1, [0, 1], [0.5, 1]))
    assert_allclose(distance_to_nearest([-1, 2], modes), [1 + mode, 2 - mode], atol=1e-3)


@pytest.mark.parametrize(
    ("p", "y", "expected"),
    [
        (lambda: qj.GridDensity([0, 1], [[1, 1], [1, 1], [2, 0]]), [0.3, 1.5, 2], [0, 0.5, 2]),
        (lambda: dist.Poisson(jnp.full(3, 4.0)), [2, 3.5, 4], [1, 0.5, 0]),
        (lambda: dist.Delta(jnp.arange(3.0)), [1, 1, 1], [1, 0, 1]),
    ],
    ids=["plateau and edge", "tied counts", "observed values"],
)
def test_other_kinds_of_mode(p, y, expected):
    assert_allclose(distance_to_nearest(y, tied_modes(p())), expected, atol=2e-3)


def test_a_missing_prediction_stays_missing():
    modes = np.array([[0.0, 0.0, np.nan], [np.nan, 3.0, np.nan]])
    assert_allclose(distance_to_nearest([np.nan, 2, 1], modes), [np.nan, 1, np.nan])
