import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import questjax as qj

SHAPE = (2, 150, 50)


def test_fifty_bimodal_draws_with_ties():
    rng = np.random.default_rng(0)
    draws = np.where(rng.uniform(size=SHAPE) < 0.75, -1, 1) + 0.2 * rng.normal(size=SHAPE)
    draws[..., :3] = draws[..., 3:6]
    p = qj.KernelDensity(draws)
    assert p.batch_shape == SHAPE[:-1]
    assert_allclose(np.trapezoid(p.density, p.grid), 1, rtol=1e-4)
    assert np.isfinite(p.log_prob(np.moveaxis(draws, -1, 0).astype(np.float32))).all()
    assert np.median(np.abs(p.mean - draws.mean(-1))) < 0.05
    assert np.median(np.abs(p.variance / draws.var(-1) - 1)) < 0.1
    assert np.mean(np.abs(qj.mode(p) + 1) < 0.3) > 0.9


def test_the_density_is_near_the_truth():
    law, y = stats.gamma(3), np.linspace(0, 20, 2001)
    p = qj.KernelDensity(law.rvs(10_000, random_state=np.random.default_rng(0)))
    assert np.trapezoid(np.abs(np.interp(y, p.grid, p.density, 0, 0) - law.pdf(y)), y) < 0.05


def test_few_values_have_a_bandwidth():
    p = qj.KernelDensity([1.0, 1, 1, 1, 2])
    low, middle, high = np.interp([1, 1.5, 2], p.grid, p.density)
    assert low > middle > 0 and low > high > 0
    assert_allclose(p.grid[np.array([0, -1])], [1, 2])


def test_host_draws_far_from_zero_keep_their_spread():
    draws = 10 * np.random.default_rng(0).normal(size=SHAPE)
    draws[0, 0] = 3
    near, far = qj.KernelDensity(draws), qj.KernelDensity(1.7e9 + 37 + draws)
    assert_allclose(far.variance[1], near.variance[1], rtol=1e-2)
    assert_allclose(
        np.float64(far.origin[1]) - 1.7e9 - 37 + far.offsets[1, :, 0], draws[1].min(-1), atol=1e-3
    )
    assert near.mean[0, 0] == 3 and near.variance[0, 0] < 1e-12
    with pytest.raises(ValueError, match="too far from zero"):
        qj.KernelDensity(1.234567e15 + draws)


def test_an_atom_keeps_its_place_and_mass():
    rng = np.random.default_rng(0)
    draws = np.where(np.arange(200) < 120, 0, rng.gamma(2, size=200))
    p = qj.KernelDensity(draws, bounds=(0, None))
    assert p.grid[0] == 0 and p.log_prob(0.0) > 10
    near = np.asarray(p.grid) < 1e-4
    assert_allclose(np.trapezoid(p.density[near], p.grid[near]), 0.6, atol=0.01)


def test_a_density_too_low_for_floats_is_refused():
    draws = np.random.default_rng(0).normal(size=50)
    wide, narrow = qj.KernelDensity(2.0**90 * draws), qj.KernelDensity(draws)
    assert_allclose(2.0**90 * wide.density, narrow.density, rtol=1e-3)
    with pytest.raises(ValueError, match="rescale"):
        qj.KernelDensity(1e36 * draws)


@pytest.mark.parametrize(
    "truth, law",
    [(dist.Normal(), stats.norm()), (dist.StudentT(3.0), stats.t(3))],
    ids=["normal", "t"],
)
def test_members_made_of_draws_are_near_their_truth(truth, law):
    p = qj.KernelDensity(law.rvs((3, 1000), random_state=np.random.default_rng(0)))
    entropy = qj.uncertainty(p, truth).entropy
    # The divergence by brute force, on quantiles of the truth.
    y = law.ppf((np.arange(100_000) + 0.5) / 100_000)
    mixed = np.exp(np.asarray(p.log_prob(y[:, None]), float)).mean(-1)
    assert_allclose(entropy.epistemic, np.mean(law.logpdf(y) - np.log(mixed)), atol=1e-3)
    assert entropy.epistemic < 0.02


@pytest.mark.quick
def test_tails_are_faint_and_stop_at_bounds():
    p = qj.KernelDensity(np.random.default_rng(0).exponential(size=200), bounds=(0, None))
    beyond = float(p.grid[-1]) + np.geomspace(1e-4, 1e3, 500)
    assert_allclose(np.trapezoid(np.exp(p.log_prob(beyond)), beyond), 1e-6, rtol=0.01)
    assert p.log_prob(-1e-3) == -np.inf
