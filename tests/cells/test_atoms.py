"""Atoms beside a density have no volume, and enter a region first."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from reference import Reference
from scipy import special, stats

import questjax as qj
from questjax.tasks import calibration

GAMMA = Reference(stats.gamma(4))


def rain(gate):
    return dist.HurdleDistribution(dist.Gamma(4.0, 1.0), gate=np.float32(gate))


@pytest.mark.quick
def test_a_dry_day_beside_rain():
    gate = np.array([0.0, 0.3, 0.95])
    region = qj.hdr(rain(gate), 0.1)
    assert_allclose(region.volume, [GAMMA.volume(0.1), GAMMA.volume(0.1 / 0.7), 0], rtol=2e-4)
    assert_allclose(region.intervals[1:, 0], 0, atol=0)
    assert region.intervals[0, 0, 0] > 0 and np.isinf(region.threshold[2])
    assert_allclose(qj.integrated_volume(rain(gate)), (1 - gate) * GAMMA.integrated(), rtol=3e-4)
    assert_allclose(qj.mode(rain(gate)), [3, 0, 0], atol=1e-2)
    assert_allclose(qj.hdr_level(rain(0.3), np.array([0, 3.0, -1])), [1, 0.7, 0], atol=2e-3)


def test_atoms_within_a_density_enter_by_their_masses():
    parts = [dist.Delta(0.5), dist.Normal(0.0, 1.0), dist.Delta(-7.0)]
    p = dist.MixtureGeneral(
        dist.Categorical(np.array([0.1, 0.6, 0.3])), parts, support=dist.constraints.real
    )
    region, half = qj.hdr(p, np.array([0.75, 0.65, 0.06])), stats.norm.isf(0.05)
    assert_allclose(region.volume, [0, 0, 2 * half], rtol=2e-4)
    wanted = [[[-7, -7], [np.nan] * 2], [[-7, -7], [0.5, 0.5]], [[-7, -7], [-half, half]]]
    assert_allclose(region.intervals[:, :2], wanted, atol=2e-4)
    assert_allclose(qj.hdr_level(p, np.array([-7, 0.5])), [1, 0.7], atol=1e-4)


def test_the_measures_compare_atoms_with_atoms():
    """The shapes are the same, so the regions are those of one gamma, at two levels."""
    gates, truth = np.array([0.2, 0.4]), 0.5
    got = qj.uncertainty(rain(gates), rain(truth))
    divergence = special.rel_entr([truth, 1 - truth], [0.3, 0.7]).sum()
    entropy = stats.bernoulli.entropy(truth) + (1 - truth) * stats.gamma.entropy(4)
    assert_allclose(got.entropy[:2], [entropy, divergence], atol=5e-4)
    assert_allclose(got.variance[:2], [0.5 * 20 - 2**2, (0.7 * 4 - 2) ** 2], rtol=1e-5)
    assert_allclose(got.local.total, GAMMA.volume(0.2) * 0.9 / (0.3 + 0.4), rtol=2e-3)


def test_the_derivative_in_the_gate():
    slope = jax.grad(
        lambda g: qj.alpha_volume(dist.HurdleDistribution(dist.Exponential(), gate=g), 0.1)
    )
    assert_allclose(slope(0.4), -1 / 0.6, rtol=3e-3)  # The volume is log((1 − gate) / α).


@pytest.mark.parametrize(
    "p",
    [rain(0.4), dist.Binomial(4, 0.5), qj.Histogram([0.0, 1, 2, 4], [1, 3, 2])],
    ids=["atom", "counts", "bins"],
)
def test_a_key_makes_tied_levels_uniform(p):
    y = p.sample(jax.random.key(1), (5000,))
    assert stats.kstest(qj.hdr_level(p, y), "uniform").statistic > 0.2
    assert stats.kstest(qj.hdr_level(p, y, key=jax.random.key(2)), "uniform").pvalue > 1e-3


def test_calibrated_regions_hold_the_atom_and_their_share():
    held_out, new = np.asarray(rain(0.4).sample(jax.random.key(0), (2, 4000)))
    too_dry = rain(0.85)
    cutoff = calibration.cutoff(calibration.conformity(too_dry, held_out), 0.1)
    low, high = np.asarray(calibration.calibrated_region(too_dry, cutoff).intervals).T
    assert low[0] == high[0] == 0
    assert ((low <= new[:, None]) & (new[:, None] <= high)).any(-1).mean() == pytest.approx(
        0.9, abs=0.02
    )
