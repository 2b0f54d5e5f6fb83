"""Densities on grids, and discrete ones."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import questjax as qj

ALPHAS = np.array([0.01, 0.1, 0.25, 0.6, 0.95])


def test_regions_that_touch_the_end_of_an_uneven_or_descending_grid():
    even = np.linspace(0, 1, 2001)
    grid = np.stack([even, even[::-1] ** 2])
    region = qj.hdr(qj.GridDensity(grid, [1 - grid[0], grid[1] ** 3]), np.array([0.01, 0.05]))
    assert_allclose(region.intervals[0, 0, 0], [0, 0.9], atol=1e-5)
    assert_allclose(region.intervals[1, 1, 0], [0.05**0.25, 1], atol=1e-5)


@pytest.mark.quick
def test_a_grid_with_jumps_gaps_and_a_large_offset():
    grid = 1.7e9 + np.array([0, 1, 1, 2, 2, 4.0])
    p = qj.GridDensity(grid, np.array([2, 2, 0, 0, 1, 1]) * 1e-200)
    assert_allclose(qj.alpha_volume(p, ALPHAS), [2.96, 2.6, 2, 0.8, 0.1], rtol=1e-5)


def test_sums_over_a_million_nodes_do_not_drift():
    y = np.linspace(-8, 8, 1_000_001)
    got = qj.alpha_volume(qj.GridDensity(y, stats.norm.pdf(y)), ALPHAS)
    assert_allclose(got, 2 * stats.norm.isf(ALPHAS / 2), rtol=3e-5)


def test_a_models_output_on_a_fixed_grid_under_jit():
    volume = jax.jit(lambda values: qj.alpha_volume(qj.GridDensity(np.array([0, 2]), values), 0.25))
    got = volume(jnp.array([[1, 0], [1, 1], [1, -1], [0, 0], [np.nan, 1]]))
    assert_allclose(got, [1, 1.5, np.nan, np.nan, np.nan], rtol=1e-5)


def test_the_entropies_of_cells_that_fall_to_zero():
    found = qj.uncertainty(qj.GridDensity(np.array([0, 2]), np.array([[0, 1], [1, 0]]))).entropy
    own, mixed = stats.triang(1, scale=2).entropy(), stats.uniform(scale=2).entropy()
    assert_allclose([found.aleatoric, found.epistemic], [own, mixed - own], atol=1e-3)


def counted(masses, alpha):
    return np.searchsorted(np.cumsum(np.sort(masses)[::-1]), 1 - alpha - 1e-9) + 1


@pytest.mark.parametrize(
    ("p", "laws"),
    [
        (dist.Poisson(np.array([1e-3, 4, 33.3, 1e4])), stats.poisson([[1e-3], [4], [33.3], [1e4]])),
        (dist.Geometric(np.array([0.5, 1e-2])), stats.geom([[0.5], [1e-2]], -1)),
        (dist.DiscreteUniform(0, np.array([9, 99])), stats.randint(0, np.array([[10], [100]]))),
    ],
)
@pytest.mark.quick
def test_counts(p, laws):
    masses = laws.pmf(np.arange(20_000))
    assert_array_equal(qj.alpha_volume(p, ALPHAS), [counted(row, ALPHAS) for row in masses])


@pytest.mark.quick
def test_wide_counts():
    rate = np.array([1e5, 1e6, 3e6, 50.0])
    masses = stats.poisson.pmf(rate[:, None] + np.arange(-15_000, 15_000), rate[:, None])
    wanted = [counted(row, ALPHAS) for row in masses]
    assert_allclose(qj.alpha_volume(dist.Poisson(rate), ALPHAS), wanted, rtol=1e-3, atol=1)


K = np.arange(400_000)
MEANS = np.array([1e-5, 1e-3, 0.3, 7, 1e4, 1e5])
TRIALS = np.array([1, 12, 10_000, 300_000])


def inflated(law):
    return 0.2 * (K == 0) + 0.8 * law.pmf(K)


def hurdle(law):
    return np.where(K == 0, 0.2, 0.8 * law.pmf(K) / law.sf(0))


def overdispersed(means):
    return stats.nbinom(60, 60 / (60 + means[:, None]))


COMPOUND = {
    "inflated Poisson": lambda: (
        dist.ZeroInflatedPoisson(0.2, MEANS),
        inflated(stats.poisson(MEANS[:, None])),
    ),
    "inflated by logits": lambda: (
        dist.ZeroInflatedNegativeBinomial2(MEANS, 60.0, gate_logits=np.log(0.25)),
        inflated(overdispersed(MEANS)),
    ),
    "hurdle Poisson": lambda: (
        dist.HurdlePoisson(0.2, MEANS),
        hurdle(stats.poisson(MEANS[:, None])),
    ),
    "hurdle negative binomial": lambda: (
        dist.HurdleNegativeBinomial2(0.2, MEANS, 60.0),
        hurdle(overdispersed(MEANS)),
    ),
    "negative binomial by logits": lambda: (
        dist.NegativeBinomialLogits(60.0, np.r_[-100, np.log(MEANS / 60)]),
        overdispersed(np.r_[0, MEANS]).pmf(K),
    ),
    "beta binomial": lambda: (
        dist.BetaBinomial(30.0, 4.5, TRIALS),
        stats.betabinom.pmf(K, TRIALS[:, None], 30, 4.5),
    ),
    "beta negative binomial": lambda: (
        dist.BetaNegativeBinomial(20.0, 90.0, TRIALS * 1.0),
        stats.betanbinom.pmf(K, TRIALS[:, None], 90, 20),
    ),
}


@pytest.mark.parametrize("name", COMPOUND)
def test_compound_counts_from_tiny_to_wide(name):
    p, masses = COMPOUND[name]()
    wanted = [counted(row, ALPHAS) for row in masses]
    assert_allclose(qj.alpha_volume(p, ALPHAS), wanted, rtol=2e-3)


def test_hurdle_members_that_numpyro_cannot_rebuild_from_their_leaves():
    def volumes(means):
        return qj.alpha_volume(dist.HurdleNegativeBinomial2(0.2, means, 60.0), 0.1)

    means = np.array([3.0, 5.0, 12.0])
    masses = hurdle(overdispersed(means))
    assert_array_equal(jax.jit(volumes)(means), [counted(row, 0.1) for row in masses])
    found = qj.uncertainty(dist.HurdleNegativeBinomial2(0.2, means, 60.0)).entropy
    assert_allclose(found.aleatoric, stats.entropy(masses, axis=1).mean(), rtol=1e-3)
    assert_allclose(found.total, stats.entropy(masses.mean(0)), rtol=1e-3)


def test_intervals_levels_mode_and_area_of_counts():
    p = dist.ZeroInflatedPoisson(0.2, 300.5)
    masses = 0.8 * stats.poisson.pmf(np.arange(600), 300.5) + 0.2 * (np.arange(600) == 0)
    inside = np.sort(np.argsort(-masses)[: counted(masses, 0.1)])
    assert_array_equal(qj.hdr(p, 0.1).intervals[:2], [[0, 0], [inside[1], inside[-1]]])
    levels = [1, masses[masses <= masses[310]].sum(), 0, 0]
    assert_allclose(qj.hdr_level(p, np.array([0, 310, 310.5, -1])), levels, atol=1e-5)
    assert qj.mode(p) == 0
    ranked = np.sort(masses)[::-1]
    alphas = 1 - np.r_[0, np.cumsum(ranked)]
    for trim in 0.0, 0.3:
        wanted = -np.diff(np.maximum(alphas, trim)) @ np.arange(1, 601)
        assert_allclose(qj.integrated_volume(p, trim=trim), wanted, rtol=1e-4)
