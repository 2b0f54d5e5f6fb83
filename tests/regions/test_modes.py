"""Every peak with its mass, against a fine grid."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import questjax as qj

pytestmark = pytest.mark.quick


def peaks(y, density):
    """Each local maximum, and the mass between the minima beside it."""
    dips = signal.argrelmin(density)[0]
    pieces = zip(np.split(y, dips), np.split(density, dips), strict=True)
    return np.transpose([(y[d.argmax()], d.sum() / density.sum()) for y, d in pieces])


def test_mixtures_plain_and_under_jit():
    rng = np.random.default_rng(0)
    parts = rng.dirichlet([2] * 4, 30), rng.normal(0, 3, (30, 4)), rng.lognormal(-0.7, 0.5, (30, 4))
    p, y = qj.GaussianMixture(*parts), np.linspace(-16, 16, 64_001)
    for found in qj.modes(p), jax.jit(qj.modes)(p):
        for location, mass, weights, loc, scale in zip(
            *map(np.asarray, found), *parts, strict=True
        ):
            each = stats.norm.logpdf(y[:, None], loc, scale)
            wanted = peaks(y, np.exp(each) @ weights)
            count = wanted.shape[1]
            assert_allclose([location[:count], mass[:count]], wanted, atol=2e-3)
            assert np.isnan(location[count:]).all() and np.isnan(mass[count:]).all()


def test_poles_plateaus_counts_and_an_atom():
    found = qj.modes(dist.Beta(np.array([0.5, 1, 3]), np.array([0.5, 1, 1])), max_modes=2)
    assert_allclose(found.mass, [[0.5, 0.5], [1, np.nan], [1, np.nan]], atol=1e-3)
    assert_allclose(np.asarray(found.location)[[0, 2]], [[0, 1], [1, np.nan]], atol=1e-5)
    found = qj.modes(dist.ZeroInflatedPoisson(0.2, 300.5), max_modes=2)
    assert_allclose(found, [[0, 300], [0.2, 0.8]], atol=1e-5)
    assert_allclose(qj.modes(dist.Delta(7.0), max_modes=2), [[7, np.nan], [1, np.nan]], rtol=1e-6)


def test_too_many_peaks_are_never_cut():
    p = qj.GaussianMixture(1, 20.0 * np.arange(9), 1.0)
    with pytest.raises(ValueError, match="9 peaks; raise max_modes"):
        qj.modes(p)
    assert np.isnan(jax.jit(qj.modes)(p).mass).all()
    with pytest.raises(ValueError, match="univariate"):
        qj.modes(dist.Dirichlet(np.ones(3)))
