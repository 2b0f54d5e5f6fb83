"""The paper's propositions, axioms and examples, and the claims of it that do not hold."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import reference
import steps
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import questjax as qj
from questjax.measures.orderings import ALPHAS
from questjax.runtime import stage

seeds = st.integers(0, 2**32 - 2)
# The engine's stated accuracy, allowed on the wrong side of a weak inequality.
SLACK = 1 + 1e-3
ENSEMBLES, MEMBERS = 8, 10


def volumes(p):
    return np.asarray(qj.alpha_volume(p, ALPHAS))


def volume_at(p, alpha):
    return volumes(p)[..., np.argmin(np.abs(ALPHAS - alpha))]


def two_peaks(weight, apart, scale, other_scale):
    """A batch of mixtures, all of one shape."""
    weight, apart, scale, other_scale, _ = np.broadcast_arrays(
        weight, apart, scale, other_scale, np.zeros(ENSEMBLES)
    )
    pairs = (weight, 1 - weight), (0 * apart, apart), (scale, other_scale)
    return qj.GaussianMixture(*(np.stack(pair, -1).astype(float) for pair in pairs))


@stage()
def _measure(theta, truth_scale, max_penalty):
    members = dist.Normal(theta[..., 0], jnp.exp(theta[..., 1]))
    u = qj.uncertainty(members, dist.Normal(0.0, truth_scale), max_penalty=max_penalty)
    return u.local, u.integrated, u.entropy.aleatoric


def measure(theta, truth_scale=1.0, max_penalty=1e3):
    """Normal members at `theta` (mean, log scale) against a centred normal truth."""
    theta = np.broadcast_to(theta, (ENSEMBLES, MEMBERS, 2)).astype(float)
    return jax.tree.map(np.asarray, _measure(theta, truth_scale, max_penalty))


def random_theta(seed):
    rng = np.random.default_rng(seed)
    spread = 10 ** rng.uniform(-1.5, -0.3, (ENSEMBLES, 1, 2))
    return rng.normal(0, 0.5, (ENSEMBLES, 1, 2)) + spread * rng.normal(size=(ENSEMBLES, MEMBERS, 2))


def spread(theta, factor):
    centre = theta.mean(-2, keepdims=True)
    return centre + factor * (theta - centre)


# Propositions


@given(seeds)
@example(23766)  # a small region around the taller of two far-apart peaks
def test_log_volume_is_a_cross_entropy(seed):
    rng = np.random.default_rng(seed)
    p = two_peaks(*rng.uniform([0.1, 0, 0.2, 0.2], [0.9, 8, 2, 2], (ENSEMBLES, 4)).T)
    alpha = rng.uniform(0.02, 0.9)
    region = qj.hdr(p, alpha)
    nodes, weights = special.roots_legendre(60)
    for row, ends in enumerate(np.asarray(region.intervals, float)):
        low, high = ends[~np.isnan(ends[:, 0])].T[..., None]
        y, dy = (low + (high - low) * (nodes + 1) / 2).ravel(), ((high - low) / 2 * weights).ravel()
        each = stats.norm.pdf(y[:, None], p.loc[row], p.scale[row])
        conditional, uniform = each @ np.asarray(p.weights[row]) / (1 - alpha), 1 / dy.sum()
        entropy, divergence = special.entr(conditional), special.rel_entr(conditional, uniform)
        assert_allclose(conditional @ dy, 1, rtol=1e-3)
        assert_allclose(np.log(region.volume[row]), (entropy + divergence) @ dy, atol=3e-3)


@given(seeds)
def test_the_coverage_curve_is_the_lorenz_curve_flipped(seed):
    masses = steps.random_masses(seed)
    share, mass = qj.lorenz_curve(steps.density(masses), ALPHAS)
    assert_allclose(share, 1 - volumes(steps.density(masses)), atol=1e-5)
    assert_allclose(steps.lorenz(masses, share) - mass, 0, atol=1e-3)


@given(seeds)
def test_gini_is_one_less_twice_the_integrated_volume(seed):
    masses = steps.random_masses(seed)
    p = steps.density(masses)
    assert_allclose(1 - 2 * qj.integrated_volume(p), steps.gini(masses), atol=1e-3)
    assert_allclose(qj.gini(p), steps.gini(masses), atol=1e-3)


def divergences_agree(masses, others):
    """Whether two rows are equally far from uniform between every two levels that both reach."""
    levels = np.append(np.unique([masses, others]), 2)
    low, high = (levels[index][:, None] for index in np.triu_indices(len(levels), 1))
    pair = np.stack([masses, others])[:, None]
    inside = (pair >= low) & (pair < high) & (pair > 0)
    inside = inside[:, inside.any(-1).all(0)]
    union = inside.any(0)
    ratio = pair * inside / (pair * inside).sum(-1, keepdims=True) * union.sum(-1, keepdims=True)
    generators = [abs(ratio - 1), special.xlogy(ratio, ratio), (ratio**0.5 - 1) ** 2, ratio**3 - 1]
    return all(np.allclose(*(f * union).sum(-1)) for f in generators)


@pytest.mark.parametrize("seed", range(3))
def test_spread_equivalence_is_equal_divergence_from_uniform(seed):
    masses = steps.random_masses(seed)
    same = np.arange(steps.ROWS) % 2 == 0
    others = steps.shuffled(np.where(same[:, None], masses, steps.levelled(masses, seed)), seed)
    assert list(map(divergences_agree, masses, others)) == same.tolist()
    assert np.array_equal(qj.spread_equivalent(steps.density(masses), steps.density(others)), same)


# Axioms. A density may stand for p or for q, since both kinds of uncertainty are its volume.


@given(seeds, st.floats(-3, 1))
def test_a0_and_a6_uncertainty_is_not_negative_and_total_is_at_least_aleatoric(seed, power):
    for family in measure(random_theta(seed), 10.0**power)[:2]:
        assert np.min(family) >= 0
        assert np.all(family.aleatoric <= family.total * SLACK)


@given(seeds)
def test_a1_members_that_agree_have_no_epistemic_uncertainty(seed):
    for family in measure(random_theta(seed)[:, :1])[:2]:
        assert np.all(family.epistemic == 0)


@given(seeds)
def test_members_on_a_line_get_its_length_where_a1_prime_would_give_zero(seed):
    means = random_theta(seed)[..., :1]
    flat = measure(np.concatenate([means, 0.25 - means / 2], -1))[:2]
    wanted = np.transpose([reference.kernel_volumes(each, 0.1) for each in means])
    assert_allclose([family.epistemic for family in flat], wanted, rtol=3e-3)
    assert all(np.all(full.epistemic > 0) for full in measure(random_theta(seed))[:2])


@given(seeds)
def test_a2_and_a3_levelling_never_lowers_a_volume(seed):
    masses = steps.random_masses(seed)
    flatter = steps.shuffled(steps.levelled(masses, seed), seed)
    chain = [steps.density(m) for m in (masses, flatter, steps.levelled(flatter, seed + 1))]
    curves = np.stack([volumes(p) for p in chain])
    assert np.all(curves[:-1] <= curves[1:] * SLACK)
    assert np.all(np.diff([qj.integrated_volume(p) for p in chain], axis=0) > 0)
    assert qj.levelling_order(chain[0], chain[2]).less.all()
    assert qj.levelling_order(chain[2], chain[0]).greater.all()


@given(seeds)
def test_the_uniform_density_levels_every_other_on_its_support(seed):
    uniform = steps.density(np.ones(steps.CELLS))
    assert qj.levelling_order(steps.density(steps.random_masses(seed)), uniform).less.all()


@given(seeds, st.floats(1.05, 3))
def test_a4_spreading_the_members_raises_epistemic_uncertainty(seed, factor):
    theta = random_theta(seed)
    for before, after in zip(measure(theta)[:2], measure(spread(theta, factor))[:2], strict=True):
        assert_allclose(after.epistemic, factor**2 * before.epistemic, rtol=5e-3)


def test_a4_is_strict_only_for_the_integrated_volume():
    q, tails_levelled = steps.density([0, 0.1, 0.8, 0.1]), steps.density([1, 1, 16, 1, 1])
    assert_allclose(q.mean, tails_levelled.mean, rtol=1e-5)
    assert qj.levelling_order(q, tails_levelled).less.all()
    assert_allclose(volume_at(q, 0.3), volume_at(tails_levelled, 0.3), rtol=1e-4)
    assert np.all(qj.integrated_volume(q) * 1.05 < qj.integrated_volume(tails_levelled))


@given(seeds, st.floats(-3, 3), st.floats(-1, 1))
def test_a5_shifting_the_members_leaves_epistemic_uncertainty(seed, along, up):
    theta = random_theta(seed)
    moved = theta + np.array([along, up])
    for before, after in zip(measure(theta)[:2], measure(moved)[:2], strict=True):
        assert_allclose(after.epistemic, before.epistemic, rtol=5e-3)


@given(seeds)
def test_a5_rearranging_and_shifting_a_density_leaves_its_volumes(seed):
    masses = steps.random_masses(seed)
    q, moved = steps.density(masses), steps.density(steps.shuffled(masses, seed), start=-7.0)
    assert qj.spread_equivalent(q, moved).all()
    assert_allclose(qj.integrated_volume(q), qj.integrated_volume(moved), rtol=1e-3)


# The paper's examples and counter-examples


def test_total_uncertainty_breaks_a4():
    means = 1 + 0.05 * stats.norm.ppf((np.arange(MEMBERS) + 0.5) / MEMBERS)
    overconfident = np.stack([means, np.full(MEMBERS, np.log(0.5))], -1)
    before, after = measure(overconfident), measure(spread(overconfident, 20))
    for narrow, wide in zip(before[:2], after[:2], strict=True):
        assert np.all(wide.epistemic > narrow.epistemic) and np.all(wide.total < narrow.total)


def test_epistemic_uncertainty_may_exceed_total():
    theta = np.random.default_rng(0).normal(size=(ENSEMBLES, MEMBERS, 2))
    local = measure(spread(theta, 1.0))[0]
    assert np.all(local.epistemic > local.total)


def test_total_is_aleatoric_when_the_members_are_right():
    local, integrated, _ = measure(np.zeros(2))
    assert_allclose(local.total, 2 * stats.norm.ppf(0.95), rtol=1e-3)
    assert_allclose(integrated.total, 2 * np.sqrt(2 / np.pi), rtol=1e-2)


def test_entropy_goes_negative():
    local, _, entropy = measure(np.zeros(2), truth_scale=0.1)
    assert_allclose(entropy, stats.norm(0, 0.1).entropy(), rtol=1e-3)
    assert np.all(entropy < 0) and np.all(local.aleatoric > 0)


def test_variance_contradicts_levelling():
    peaks, filled_in = steps.density([0.5, 0, 0, 0.5]), steps.density([0.3, 0.2, 0.2, 0.3])
    assert qj.levelling_order(peaks, filled_in).less.all()
    assert np.all(peaks.variance > filled_in.variance)


def test_the_two_betas_are_incomparable():
    arcsine, dome = dist.Beta(0.5, 0.5), dist.Beta(2.0, 2.0)
    assert qj.levelling_order(arcsine, dome).incomparable
    assert_allclose(qj.gini(arcsine), 4 / np.pi - 1, atol=1e-3)
    assert qj.integrated_volume(arcsine) < qj.integrated_volume(dome)
    assert arcsine.variance > dome.variance


def test_levelling_orders_cauchy_densities():
    narrow, standard, wide = (dist.Cauchy(0.0, scale) for scale in (0.5, 1.0, 2.0))
    assert qj.levelling_order(narrow, standard).less and qj.levelling_order(wide, standard).greater


def test_the_region_of_a_normal_is_its_mean_and_deviation():
    region = qj.hdr(two_peaks(0.5, 0, 3, 3), float(2 * stats.norm.cdf(-1)))
    assert_allclose(region.intervals[0, 0], [-3, 3], rtol=1e-3)


# Claims that fail


def is_l1(before, after, donors):
    """The paper's condition L1 as printed, on cells, with every other cell a recipient."""
    before, after, donors = np.array(before), np.array(after), np.array(donors)
    return (
        np.isclose(before.sum(), after.sum())
        and np.all(before[donors] >= after[donors])
        and all(p[donors].min() >= p[~donors].max() for p in (before, after))
    )


def test_l1_as_printed_can_lower_a_volume():
    before, after = [0.5, 0.25, 0.25], [0.48, 0.47, 0.05]
    assert is_l1(before, after, donors=[True, False, False])
    p, other = steps.density(before, 1.0), steps.density(after, 1.0)
    assert_allclose([volume_at(d, 0.1)[0] for d in (p, other)], [2.6, 1 + 42 / 47], rtol=1e-3)
    assert_allclose([qj.integrated_volume(d)[0] for d in (p, other)], [1.25, 1.07], rtol=1e-3)
    assert qj.levelling_order(p, other).incomparable.all()


def test_two_repaired_transfers_need_not_make_one():
    first, last = [0.4, 0.3, 0.2, 0.1], [0.35, 0.35, 0.15, 0.15]
    p, other = steps.density(first, 1.0), steps.density(last, 1.0)
    assert qj.levelling_order(p, other).less.all()
    # One transfer lowers all above some level and raises all below it: a single crossing.
    one, two = (qj.decreasing_rearrangement(d) for d in (p, other))
    middles = np.arange(4) + 0.5
    heights = [np.interp(middles, r.volume[0, ::-1], r.density[0, ::-1]) for r in (one, two)]
    assert np.sign(heights[0] - heights[1]).tolist() == [1, -1, 1, -1]


def test_rearrangements_cross_though_the_densities_are_ordered():
    assert qj.levelling_order(dist.Cauchy(0.0, 1.0), dist.Cauchy(0.0, 2.0)).less
    # The rearrangement of a symmetric peak at r is its density at r / 2.
    lead = stats.cauchy(0, 1).pdf([0.5, 2]) - stats.cauchy(0, 2).pdf([0.5, 2])
    assert lead[0] > 0 > lead[1]


def test_equal_integrated_volumes_need_not_mean_equivalence():
    assert all(qj.integrated_volume(dist.Cauchy(0.0, scale)) == np.inf for scale in (1.0, 2.0))


@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-4])
def test_a1_prime_fails_locally_as_a_peak_becomes_an_atom(width):
    q = steps.density([0.95, 0.05], [width] + [1.0] * (steps.CELLS - 1))
    assert_allclose(volume_at(q, 0.1), width * 0.9 / 0.95, rtol=1e-3)


def test_uncapped_integrated_total_is_infinite_when_the_modes_differ():
    local, integrated, _ = measure(np.array([0.1, 0]), max_penalty=np.inf)
    assert np.all(np.isfinite(local.total)) and np.all(integrated.total == np.inf)
