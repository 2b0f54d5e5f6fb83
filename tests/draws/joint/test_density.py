import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import questjax as qj

COUNT = 4000
KEY = jax.random.key(0)
POSITIVE = (0, None)
NORMAL = stats.norm.logpdf


# Each shape gives draws and their exact log density.
def tilted(rng, count):
    x, z = rng.normal(size=(2, count))
    return [x, 100 * x + z], NORMAL(x) + NORMAL(z)


def corner(rng, count):
    x = rng.exponential(size=(2, count))
    return x, -x.sum(0)


def peaks(rng, count):
    x = rng.normal(size=(2, count))
    return x + 300 * rng.integers(2, size=x.shape), NORMAL(x).sum(0) - np.log(4)


def banana(rng, count):
    x, z = rng.normal(size=(2, count))
    return [x, x**2 + 0.3 * z], NORMAL(x) + NORMAL(z) - np.log(0.3)


def funnel(rng, count):
    v, z = rng.normal(size=(2, count))
    return [3 * v, np.exp(1.5 * v) * z], NORMAL(v) + NORMAL(z) - 1.5 * v - np.log(3)


def slab(rng, count):
    (x, y), level = banana(rng, count)
    return [x, y, rng.uniform(2, 5, count)], level - np.log(3)


def volume(levels, alpha=0.1):
    """Of the region of a density that has these log densities at its own draws."""
    return np.mean(np.exp(-levels) * (levels >= np.quantile(levels, alpha)))


def volume_of(p):
    return volume(np.asarray(p.log_prob(p.sample(KEY, (40_000,))), float))


def draws_of(shape, count=COUNT):
    return np.transpose(shape(np.random.default_rng(0), count)[0])


@pytest.fixture(scope="module")
def bounded():
    return qj.JointKernelDensity(draws_of(corner), bounds=[POSITIVE, (0, 40)])


@pytest.mark.parametrize(
    "shape, bounds, tolerance",
    [
        (tilted, None, 0.05),
        (peaks, None, 0.05),
        (corner, [POSITIVE] * 2, 0.05),
        (banana, None, 0.1),
        (funnel, None, 0.1),
        (slab, [None, None, (2, 5)], 0.1),
    ],
)
def test_volumes_are_not_inflated(shape, bounds, tolerance):
    exact = volume(shape(np.random.default_rng(1), 400_000)[1])
    p = qj.JointKernelDensity(draws_of(shape), bounds=bounds)
    assert_allclose(volume_of(p), exact, rtol=tolerance)


def test_the_density_the_draws_and_the_moments_agree(bounded):
    ticks = (np.arange(200) + 0.5) * 0.06
    mesh = np.stack(np.meshgrid(ticks, ticks), -1).reshape(-1, 2)
    mass = 0.06**2 * np.exp(np.asarray(bounded.log_prob(mesh), float))
    assert_allclose(mass.sum(), 1, atol=1e-3)
    assert_allclose(bounded.mean, mass @ mesh, rtol=5e-3)
    assert_allclose(bounded.variance, mass @ (mesh - mass @ mesh) ** 2, rtol=2e-2)
    draws = np.asarray(bounded.sample(KEY, (40_000,)))
    assert bounded.support(draws).all()
    edges = [0, 0.3, 0.9, 2.1, 4.2, 12]
    seen = np.histogram2d(*draws.T, [edges] * 2)[0].ravel()
    expected = np.histogram2d(*mesh.T, [edges] * 2, weights=mass)[0].ravel()
    assert stats.chisquare(seen, expected * seen.sum() / expected.sum()).pvalue > 1e-3


def test_the_engine_takes_it(bounded):
    assert_allclose(qj.hdr(bounded, 0.1).volume, volume_of(bounded), rtol=0.02)
    # The region that reaches to y is the triangle under y₁ + y₂.
    y = np.array([[0.5, 1.0], [3.0, 0.2], [-0.1, 1.0]])
    assert_allclose(qj.hdr_level(bounded, y), [*stats.gamma.sf([1.5, 3.2], 2), 0], atol=0.05)


def test_the_log_density_has_a_gradient(bounded):
    y, steps = np.float32([1.0, 0.7]), 0.01 * np.eye(2)
    slopes = (bounded.log_prob(y + steps) - bounded.log_prob(y - steps)) / 0.02
    assert_allclose(jax.grad(bounded.log_prob)(y), slopes, rtol=0.02)


@pytest.mark.quick
def test_importance_weights():
    draws = np.random.default_rng(0).normal(0, 2, (20_000, 2))
    p = qj.JointKernelDensity(draws, weights=np.exp(NORMAL(draws, 1) - NORMAL(draws, 0, 2)).prod(1))
    assert_allclose(volume_of(p), -2 * np.pi * np.log(0.1), rtol=0.05)
    assert_allclose(p.mean, 1, atol=0.05)


def test_a_peak_that_is_narrow_beside_its_place():
    draws = np.random.default_rng(0).normal([3.5, 1.0], 4e-6, (COUNT, 2))
    area = qj.alpha_volume(qj.JointKernelDensity(draws), 0.1)
    assert_allclose(area, -2 * np.pi * np.log(0.1) * 4e-6**2, rtol=0.05)


def test_repeats_and_order_change_nothing_and_rounding_little():
    draws = np.random.default_rng(0).normal(size=(1000, 2))
    p = qj.JointKernelDensity(draws)
    repeated = qj.JointKernelDensity(pd.DataFrame(np.repeat(draws[::-1], 5, 0)))
    assert_allclose(repeated.log_prob(draws), p.log_prob(draws), rtol=1e-4)
    rounded = qj.JointKernelDensity(np.round(2 * draws) / 2)
    assert_allclose(volume_of(rounded), volume_of(p), rtol=0.1)


def test_rows_are_fitted_apart_and_under_jit_a_bad_one_is_nan():
    draws = np.random.default_rng(0).normal(size=(3, 200, 2)).astype(np.float32)
    y = np.float32([0.3, -0.2])
    batch = qj.JointKernelDensity(draws)
    assert batch.batch_shape == (3,) and batch.sample(KEY, (5,)).shape == (5, 3, 2)
    assert_allclose(batch.log_prob(y)[1], qj.JointKernelDensity(draws[1]).log_prob(y), rtol=1e-6)
    draws[2, 0, 0] = np.nan
    traced = jax.jit(jax.vmap(lambda row: qj.JointKernelDensity(row).log_prob(y)))(draws)
    assert_allclose(traced[:2], batch.log_prob(y)[:2], rtol=1e-6)
    assert_array_equal(np.isnan(traced), [False, False, True])


X, Y = np.random.default_rng(0).normal(size=(2, 200))


@pytest.mark.parametrize(
    "columns, options, message",
    [
        ([X], {}, "two or three coordinates"),
        ([X, Y], {"axis": 1}, "two or three coordinates"),
        ([X, 0 * Y], {}, "coordinate 1 is constant"),
        ([X, Y, X - 2 * Y], {}, "linear function"),
        ([X, np.maximum(Y, 0)], {}, "coordinate 1 equal to 0"),
        ([X[:4], Y[:4]], {}, "at least 30"),
        ([X, 1.7e9 + Y], {}, "centre and rescale"),
        ([X, 1e30 * Y], {}, "centre and rescale"),
        ([X, np.nan * Y], {}, "NaN"),
        ([X, Y], {"bounds": [POSITIVE, None]}, "within bounds"),
        ([X, Y], {"bounds": POSITIVE}, "pair of numbers for each"),
        ([X, Y], {"bounds": [POSITIVE]}, "pair of numbers for each"),
        ([X, Y], {"weights": Y}, "weights must be finite and >= 0"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(ValueError, match=message):
        qj.JointKernelDensity(np.transpose(columns), **options)


def test_too_many_peaks_are_refused(monkeypatch):
    monkeypatch.setattr("questjax.draws.joint.kernels.MOST_KERNELS", 2)
    with pytest.raises(ValueError, match="more detail than 2 kernels"):
        qj.JointKernelDensity(draws_of(peaks, 400))
