"""Volumes, intervals, levels and modes of hard densities on the line, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints, transforms
from own import TwoPeaks
from reference import Reference
from scipy import stats

import questjax as qj

ALPHAS = np.array([1e-4, 0.01, 0.1, 0.5, 0.9])


class NeedleOnLogistic(dist.Distribution):
    """A user's class: no rule, and no declared parameters."""

    support = constraints.real

    def __init__(self, centre, width):
        self.centre, self.width = jnp.asarray(centre), jnp.asarray(width)
        super().__init__(batch_shape=self.centre.shape)

    def log_prob(self, y):
        needle = jax.scipy.stats.norm.logpdf(y, self.centre, self.width)
        wide = jax.scipy.stats.logistic.logpdf(y - self.centre - 3)
        return jnp.logaddexp(needle + np.log(0.2), wide + np.log(0.8))

    def sample(self, key, sample_shape=()):
        keys, shape = jax.random.split(key, 3), sample_shape + self.batch_shape
        needle = self.width * jax.random.normal(keys[0], shape)
        wide = 3 + jax.random.logistic(keys[1], shape)
        return self.centre + jnp.where(jax.random.uniform(keys[2], shape) < 0.2, needle, wide)


def three_kinds(low, scale):
    parts = [dist.Uniform(low, low + 1), dist.Cauchy(0.0, scale), dist.Exponential(1.0)]
    weights = dist.Categorical(jnp.array([0.3, 0.3, 0.4]))
    return dist.MixtureGeneral(weights, parts, support=constraints.real)


def needles(loc, scale):
    locs, scales = [loc, 0 * loc, 2 * loc + 1], [scale, 1 + 0 * scale, scale]
    return [0.3, 0.69, 0.01], np.stack(locs, -1), np.stack(scales, -1)


# For each family: how to build it, its reference (volumes ignore a shift), and rows of parameters.
FAMILIES = {
    "gamma": (
        dist.Gamma,
        lambda k, rate: Reference(stats.gamma(k, scale=1 / rate)),
        [(0.1, 1), (0.3, 1e6), (1, 1e-6), (1.01, 1), (300, 1), (1e6, 1e3)],
    ),
    "beta": (
        dist.Beta,
        lambda a, b: Reference(stats.beta(a, b)),
        [(0.3, 0.3), (1, 1), (1, 0.5), (2, 2), (500, 500), (1e4, 2), (5, 0.3)],
    ),
    "student": (
        dist.StudentT,
        lambda df, _, scale: Reference(stats.t(df, 0, scale)),
        [(0.5, 0, 1), (1.1, 0, 1e-6), (2, 1e6, 1e-3), (1e7, 0, 1e6)],
    ),
    "lognormal": (
        dist.LogNormal,
        lambda loc, scale: Reference(stats.lognorm(scale, scale=np.exp(loc))),
        [(0, 1e-3), (10, 0.1), (-10, 1), (0, 3)],
    ),
    "truncated": (
        lambda low, high: dist.TruncatedNormal(low=low, high=high),
        lambda low, high: Reference(stats.truncnorm(low, high)),
        [(-1, 2), (-1e-3, 1e-3), (-100, 100), (5, 50)],
    ),
    "skewed": (
        qj.SkewNormal,
        lambda _, scale, skew: Reference(stats.skewnorm(skew, 0, scale)),
        [(0, 1, 0), (1e6, 1e-2, -50), (0, 1e6, 1e4)],
    ),
    "moved_pole": (
        lambda *move: dist.TransformedDistribution(
            dist.Beta(0.5, 2.0), transforms.AffineTransform(*move)
        ),
        lambda _, scale: Reference(stats.beta(0.5, 2, 0, abs(scale))),
        [(5, 3), (1e6, 1), (1, -2)],
    ),
    "three_kinds": (
        three_kinds,
        lambda low, scale: Reference(
            stats.uniform(low, 1), stats.cauchy(0, scale), stats.expon(), weights=[0.3, 0.3, 0.4]
        ),
        [(-3, 1), (0.5, 1e-4), (1000, 5)],
    ),
    "needles": (
        lambda loc, scale: qj.GaussianMixture(*needles(loc, scale)),
        lambda loc, scale: Reference.of_normals(*needles(loc, scale)),
        [(0.123, 1e-3), (1, 1e-5), (1e5, 1), (0, 1e6), (100, 1e-3)],
    ),
    "own_class": (
        NeedleOnLogistic,
        lambda _, width: Reference(stats.norm(0, width), stats.logistic(3), weights=[0.2, 0.8]),
        [(0, 1e-4), (1e4, 0.1), (1e6, 1), (0, 1e3)],
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_hard_volumes(name):
    build, refer, rows = FAMILIES[name]
    rows = np.array(rows, "float32")
    wanted = [refer(*row).volume(ALPHAS) for row in rows.astype(float)]
    assert_allclose(qj.alpha_volume(build(*rows.T), ALPHAS), wanted, rtol=5e-4)


def test_every_alpha_of_a_heavy_tail():
    """The search for a threshold ends in many ways, some with one end far down the tail."""
    power, alpha = np.geomspace(0.4, 5, 40), np.geomspace(1e-6, 0.99, 200)
    got = qj.alpha_volume(dist.Pareto(1.0, power), alpha)
    assert_allclose(got, alpha ** (-1 / power[:, None]) - 1, rtol=2e-4)


def test_integrated_volumes_with_heavy_tails():
    df = np.array([0.9, 1.0, 1.1, 1.5, 30.0])
    p = dist.StudentT(df)
    # For a symmetric density with one peak, the integrated volume is 2 E|Y|.
    wanted = [4 * d / (d - 1) * stats.t.pdf(0, d) if d > 1 else np.inf for d in df]
    assert_allclose(qj.integrated_volume(p), wanted, rtol=2e-3)
    trimmed = [Reference(stats.t(d)).integrated(0.01) for d in df]
    assert_allclose(qj.integrated_volume(p, trim=0.01), trimmed, rtol=1e-4)


@pytest.mark.quick
def test_integrated_volumes_with_poles():
    # For a falling density on the positive line, it is the mean.
    shape = np.array([0.1, 0.3, 1.0])
    assert_allclose(qj.integrated_volume(dist.Gamma(shape)), shape, rtol=1e-4)


@pytest.mark.quick
def test_an_unresolved_region_is_nan_and_spoils_no_other():
    # In float32 the region for α = 0.9 would be narrower than the gap below 1.
    rows = np.array([(0.1, 0.1), *FAMILIES["beta"][2][1:]], "float32")
    got = qj.alpha_volume(dist.Beta(*rows.T), ALPHAS)
    assert np.isnan(got[0, -1])
    assert_allclose(got[0, :-1], Reference(stats.beta(0.1, 0.1)).volume(ALPHAS[:-1]), rtol=1e-3)


@pytest.mark.quick
def test_a_peak_that_the_landmarks_miss_gives_nan():
    class Hidden(NeedleOnLogistic): ...

    qj.landmarks.register(Hidden, lambda p: qj.Landmarks(jnp.array([3.0]), jnp.array([1.0])))
    got = qj.alpha_volume(Hidden(np.zeros(2), np.array([1e-7, 1.0])), 0.1)
    assert np.isnan(got[0])
    assert_allclose(got[1], FAMILIES["own_class"][1](0, 1).volume(0.1), rtol=1e-4)


@pytest.mark.parametrize(("weight", "draws"), [(0.3, {128}), (0.005, {128, 2048})])
def test_a_users_class_is_drawn_from_again_only_if_mass_is_missing(weight, draws):
    law, counts = ([1 - weight, weight], [0.0, 500.0], [1.0, 1e-2]), set()

    class FarNeedle(dist.Distribution):
        support = constraints.real

        def log_prob(self, y):
            return qj.GaussianMixture(*law).log_prob(y)

        def sample(self, key, sample_shape=()):
            """Evenly spaced quantiles, so that chance has no say in which peaks are drawn."""
            counts.add(count := sample_shape[0])
            far = int(count * weight)
            parts = [(count - far, 0.0, 1.0), (far, 500.0, 1e-2)]
            return jnp.hstack([stats.norm.ppf((np.arange(n) + 0.5) / n, *at) for n, *at in parts])

    wanted = Reference(stats.norm(0, 1), stats.norm(500, 1e-2), weights=law[0]).volume(ALPHAS[1:])
    assert_allclose(qj.alpha_volume(FarNeedle(), ALPHAS[1:]), wanted, rtol=1e-3)
    assert counts == draws | {2}  # Two draws are traced for the key of the program.


@pytest.mark.parametrize("scale", [1.0, [1.0, 2.0]], ids=["one row", "as many rows as peaks"])
def test_a_users_constraint_may_hold_entry_by_entry(scale):
    wanted = 4 * stats.norm.isf(0.05) * np.array(scale)
    got = qj.alpha_volume(TwoPeaks([0.0, 50.0], scale), 0.1)
    assert_allclose(np.float64(got), wanted, rtol=1e-4, strict=True)


@pytest.mark.quick
def test_intervals_of_separate_peaks():
    p = qj.GaussianMixture(0.5, np.array([[0.0, 300.0], [0.0, 0.0]]), 1.0)
    region, z = qj.hdr(p, 0.05), stats.norm.isf(0.025)
    assert_allclose(region.intervals[0, :2], [[-z, z], [300 - z, 300 + z]], atol=1e-4)
    assert_allclose(region.intervals[1, 0], [-1.95996, 1.95996], atol=5e-5)
    assert np.isnan(region.intervals[0, 2:]).all() and np.isnan(region.intervals[1, 1:]).all()
    assert_allclose(region.threshold, stats.norm.pdf(z) * np.array([0.5, 1]), rtol=2e-4)


def test_too_many_pieces_are_never_cut():
    p = qj.GaussianMixture(1, 20.0 * np.arange(40), 1.0)
    with pytest.raises(ValueError, match="40 pieces; raise max_intervals"):
        qj.hdr(p, 0.1)
    region = jax.jit(qj.hdr)(p, 0.1)
    assert np.isnan(region.intervals).all()
    assert_allclose(region.volume, 80 * stats.norm.isf(0.05), rtol=1e-4)


@pytest.mark.quick
def test_intervals_at_edges_and_poles():
    region = qj.hdr(dist.Beta(np.array([4, 0.5, 1]), np.array([1, 0.5, 1])), 0.05)
    gap = stats.arcsine.ppf(0.475)
    assert_allclose(region.intervals[0, 0], [0.05**0.25, 1], atol=2e-5)
    assert_allclose(region.intervals[1, :2], [[0, gap], [1 - gap, 1]], atol=1e-4)
    # A plateau counts in the volume as far as needed, and in the intervals whole.
    assert_allclose(region.intervals[2, 0], [0, 1], atol=1e-6)
    assert_allclose(region.volume[2], 0.95, rtol=1e-6)
    assert (np.isfinite(region.intervals[..., 0]).sum(-1) == np.array([1, 2, 1])).all()


def test_levels_broadcast_against_the_batch():
    loc, y = np.array([[0.0], [1.0], [1e3]]), np.linspace(-5, 5, 22).reshape(2, 1, 11)
    got = qj.hdr_level(dist.Normal(loc, 2.0), y)
    assert_allclose(got, 2 * stats.norm.sf(np.abs(y - loc) / 2), atol=3e-5)


def test_levels_on_a_plateau_and_outside_the_support():
    got = qj.hdr_level(dist.Uniform(2.0, 5.0), np.array([1.0, 2.0, 3.0, 5.0, np.inf, np.nan]))
    assert_allclose(got, [0, 1, 1, 1, 0, np.nan], atol=1e-6)


def test_modes():
    rows = [(1.0, 0.5, 7.0), (0.0, 3.0, -1.0), (-4.0, 1e-2, 40.0)]
    z = np.linspace(-1, 1, 200_001)
    wanted = [z[stats.skewnorm.logpdf(z, skew).argmax()] for *_, skew in rows]
    loc, scale, skew = np.transpose(rows)
    assert_allclose((qj.mode(qj.SkewNormal(loc, scale, skew)) - loc) / scale, wanted, atol=3e-4)
    assert_allclose(qj.mode(dist.Gamma(np.array([0.5, 1, 3]))), [0, 0, 2], atol=3e-4)


def test_an_atom():
    region = qj.hdr(dist.Delta(7.0), 0.05)
    assert region.volume == 0 and region.threshold == np.inf
    assert_allclose(region.intervals[0], [7, 7])
    assert qj.integrated_volume(dist.Delta(7.0)) == 0
    assert_allclose(qj.hdr_level(dist.Delta(7.0), np.array([7.0, 7.001])), [1, 0], atol=1e-6)


def test_a_root_has_no_mirror_image_behind_a_later_transform():
    steps = [dist.transforms.PowerTransform(0.5), dist.transforms.AffineTransform(1.0, -2.0)]
    got = qj.alpha_volume(dist.TransformedDistribution(dist.Chi2(1.0), steps), 0.1)
    assert_allclose(got, 2 * stats.halfnorm.isf(0.1), rtol=1e-3)
