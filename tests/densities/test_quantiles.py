import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from numpy.testing import assert_allclose
from scipy import stats

import questjax as qj
from questjax.tasks.calibration import calibrated_region, conformity, cutoff

WIDTH = 2 * stats.norm.ppf(0.95)
U = np.arange(1, 100) / 100
NORMAL = stats.norm.ppf(U)


def shortest(d, alpha):
    start = np.linspace(1e-9, alpha - 1e-9, 2001)
    return (d.ppf(start + 1 - alpha) - d.ppf(start)).min()


def pieces(region):
    return np.isfinite(region.intervals[..., 0]).sum(-1)


@pytest.mark.parametrize(
    "count, rtol", [pytest.param(99, 0.01, marks=pytest.mark.quick), (9, 0.08), (999, 2e-3)]
)
def test_exact_quantiles_are_passed_through(count, rtol):
    families = [stats.norm(3, 2), stats.gamma(3), stats.lognorm(0.6), stats.t(3), stats.expon()]
    levels = np.arange(1, count + 1) / (count + 1)
    values = np.stack([d.ppf(levels) for d in families])
    p = qj.QuantileDensity(levels, values[:, ::-1])
    assert_allclose(p.cdf(values.T).T, np.broadcast_to(levels, values.shape), atol=2e-5)
    for alpha in 0.1, 0.2:
        region = qj.hdr(p, alpha)
        assert_allclose(region.volume, [shortest(d, alpha) for d in families], rtol=rtol)
        assert (pieces(region) == 1).all()


@pytest.mark.parametrize("levels", [[0.05, 0.95], [0.25, 0.5, 0.75]])
def test_a_few_quantiles_of_a_normal_give_its_tails(levels):
    p = qj.QuantileDensity(levels, stats.norm.ppf(levels))
    alpha = np.array([0.1, 1e-3])
    assert_allclose(qj.alpha_volume(p, alpha), 2 * stats.norm.isf(alpha / 2), rtol=0.01)


def test_a_flat_density_is_one_piece_and_the_levels_0_and_1_bound_it():
    levels = np.linspace(0, 1, 99)
    region = qj.hdr(qj.QuantileDensity(levels, np.float32(2 + 3 * levels)), 0.5)
    assert_allclose(region.volume, 1.5, rtol=1e-3)
    assert_allclose(region.intervals[0], [2, 5], rtol=1e-4)


@pytest.mark.parametrize("draws", [100, 5000])
def test_noisy_quantiles_keep_their_peaks_and_gain_few(draws):
    random = np.random.default_rng(0)
    noise = random.normal(size=(2, 50, draws))
    noise[1] += random.choice([-4, 4], (50, draws))
    region = qj.hdr(qj.QuantileDensity(U, np.moveaxis(np.quantile(noise, U, -1), 0, -1)), 0.1)
    assert_allclose(region.volume.mean(1), [WIDTH, 2 * WIDTH], rtol=0.08)
    assert_allclose(pieces(region).mean(1), [1, 2], atol=0.2)


def test_ties_that_noise_made_are_no_atoms():
    draws = np.random.default_rng(0).normal(size=(50, 40))
    region = qj.hdr(qj.QuantileDensity(U, np.quantile(draws, U, 1, method="nearest").T), 0.1)
    assert_allclose(region.volume.mean(), WIDTH, rtol=0.15)
    assert np.median(pieces(region)) <= 3


def test_ties_are_atoms():
    wet = np.maximum(U - 0.6, 0) / 0.4
    noisy = np.quantile(np.r_[np.zeros(300), np.random.default_rng(0).exponential(size=200)], U)
    rows = [stats.expon.ppf(wet), noisy, NORMAL.clip(-1, 0.3), stats.poisson(4).ppf(U), 0 * U + 0.7]
    p = qj.QuantileDensity(U, rows)
    at = np.array([0, 0, 0.3, 3, 0.7])
    masses = [0.6, 0.6, stats.norm.sf(0.3), stats.poisson(4).pmf(3), 1]
    assert_allclose(np.exp(p.log_prob(at)), masses, atol=0.015)
    assert_allclose(qj.alpha_volume(p, 0.1)[np.array([0, 4])], [np.log(4), 0], atol=0.01)
    assert_allclose(qj.mode(p)[np.array([0, 1, 2, 4])], [0, 0, 0.3, 0.7])


def test_more_ties_than_the_engine_has_atoms():
    levels = np.arange(1, 1000) / 1000
    p = qj.QuantileDensity(levels, stats.poisson(2500).ppf(levels))
    assert_allclose(qj.alpha_volume(p, 0.1), 50 * WIDTH, rtol=0.02)


def test_a_location_far_from_zero():
    p = qj.QuantileDensity(U, 1.7e9 + 7 + np.stack([NORMAL, np.maximum(NORMAL, 0.3)]))
    ends = [[-WIDTH / 2, WIDTH / 2], [0.3, stats.norm.ppf(0.9)]]
    assert_allclose(qj.hdr(p, 0.1).intervals[:, 0] - 1.7e9 - 7, ends, atol=0.03)
    assert qj.hdr_level(p, 1.7e9 + 7 + 0.3)[1] == 1


def test_a_new_batch_shape_compiles_nothing():
    qj.hdr(qj.QuantileDensity(U, np.tile(NORMAL, (2, 1))), 0.1)
    with compilations() as names:
        qj.hdr(qj.QuantileDensity(U, np.tile(NORMAL, (7, 41, 1))), 0.1)
    assert not names


def test_gradients_and_bad_rows_under_jit():
    noisy = np.quantile(np.random.default_rng(0).normal(size=300), U)
    rows = np.stack([NORMAL, noisy, np.maximum(NORMAL, 0), np.where(U == 0.5, np.nan, NORMAL)])

    def volume(scale, values):
        return qj.alpha_volume(qj.QuantileDensity(U, scale * values), 0.1)

    volumes, slopes = jax.jit(jax.vmap(jax.value_and_grad(volume)))(jnp.full(4, 2.0), rows)
    assert_allclose(volumes[::2], [2 * WIDTH, 2 * stats.norm.ppf(0.9)], rtol=0.01)
    assert_allclose(slopes[:3], volumes[:3] / 2, rtol=0.01)
    assert np.isnan(volumes[3])


def test_members_and_calibration():
    loc = np.array([-1.0, 0.0, 0.4, 2.0])
    ours = qj.uncertainty(
        qj.QuantileDensity(U, loc[:, None] + NORMAL), measures=["entropy"]
    ).entropy
    y = np.linspace(-9, 9, 9001)
    mixed = stats.norm.pdf(y[:, None], loc).mean(1)
    entropies = [stats.norm.entropy(), -np.trapezoid(mixed * np.log(mixed), y)]
    assert_allclose([ours.aleatoric, ours.total], entropies, atol=5e-3)
    too_sure = qj.QuantileDensity(U, NORMAL / 2)
    least = cutoff(conformity(too_sure, stats.norm.ppf(np.arange(1, 1000) / 1000)), 0.1)
    assert_allclose(calibrated_region(too_sure, least).volume, WIDTH, rtol=0.05)


@pytest.mark.quick
@pytest.mark.parametrize(
    "levels, values, name",
    [
        ([10, 50, 90], [1, 2, 3], "levels"),
        ([0.1, 0.1, 0.9], [1, 2, 3], "levels"),
        ([0.1, np.nan, 0.9], [1, 2, 3], "levels"),
        ([0.1, 0.9], [1, 2, 3], "levels"),
        ([0.5], [1], "levels"),
        ([0.1, 0.9], [1, np.inf], "values"),
        ([0.1, 0.9], ["a", "b"], "values"),
        ([0.1, 0.9], np.ma.masked_equal([1, 9], 9), "values"),
    ],
)
def test_bad_arguments(levels, values, name):
    with pytest.raises(ValueError, match=f"^{name}"):
        qj.QuantileDensity(levels, values)
