import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import questjax as qj
from questjax.data import synthetic
from questjax.tasks.ties import distance_to_nearest, tied_modes


def test_both_modes_of_the_bimodal_process_count():
    x = np.linspace(-2, 2, 201)
    modes = tied_modes(synthetic.conditional("bimodal", x))
    mean, offset = np.sin(np.pi * x), 0.5 + np.abs(x)
    for side in (-1, 1):
        assert_allclose(distance_to_nearest(mean + side * (offset + 0.1), modes), 0.1, atol=5e-4)
    assert_allclose(distance_to_nearest(mean, modes), offset, atol=5e-4)


def test_height_decides_a_tie_not_mass():
    # Equal heights at unequal widths; then a lead of 0.1 %, which is no tie.
    p = qj.GaussianMixture([[1.0, 4.0], [1.001, 4.0]], [-10.0, 10.0], [0.25, 1.0])
    modes = tied_modes(p)
    assert_allclose(distance_to_nearest([-9.0, -9.0], modes), [1, 1], atol=2e-3)
    assert_allclose(distance_to_nearest([9.0, 9.0], modes), [1, 19], atol=2e-3)


def test_a_skewed_mode_matches_scipy():
    mode = optimize.minimize_scalar(lambda y: -stats.skewnorm.pdf(y, 7), (0, 0.3, 1)).x
    modes = tied_modes(qj.SkewNormal(jnp.zeros(2), 1.0, 7.0))
    assert_allclose(distance_to_nearest([-1, 2], modes), [1 + mode, 2 - mode], atol=1e-3)


@pytest.mark.parametrize(
    ("p", "y", "expected"),
    [
        (lambda: dist.Uniform(jnp.zeros(3), 1.0), [-1, 0.3, 1.5], [1, 0, 0.5]),
        (lambda: dist.Exponential(jnp.ones(3)), [-1, 0, 2], [1, 0, 2]),
        (lambda: dist.Poisson(jnp.full(3, 4.0)), [2, 3.5, 4], [1, 0.5, 0]),
        (lambda: dist.Delta(jnp.arange(3.0)), [1, 1, 1], [1, 0, 1]),
    ],
    ids=["plateau", "edge", "tied counts", "observed values"],
)
def test_other_kinds_of_mode(p, y, expected):
    assert_allclose(distance_to_nearest(y, tied_modes(p())), expected, atol=2e-3)


def test_a_missing_prediction_stays_missing():
    modes = np.array([[0.0, 0.0, np.nan], [np.nan, 3.0, np.nan]])
    assert_allclose(distance_to_nearest([np.nan, 2, 1], modes), [np.nan, 1, np.nan])
