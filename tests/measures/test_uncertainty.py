"""The twelve measures together."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import reference
from compilations import compilations
from numpy.testing import assert_allclose
from own import OwnLogistic
from reference import Reference
from scipy import special, stats

import questjax as qj


def epistemic(members, **options):
    found = qj.uncertainty(members, measures=["local.epistemic", "integrated.epistemic"], **options)
    return np.stack([found.local.epistemic, found.integrated.epistemic], -1)


def slow_measures(truth, predictive):
    entropy = reference.entropy(truth)
    local = truth.volume(0.1), reference.total(truth, predictive, 0.1)
    integrated = truth.integrated(), reference.integrated_total(truth, predictive)
    return np.array([entropy, reference.entropy(truth, predictive) - entropy, *local, *integrated])


def assert_measures(got, wanted):
    assert_allclose(np.transpose(got.entropy[:2]), wanted[..., :2], atol=1e-3)
    assert_allclose(got.local.aleatoric, wanted[..., 2], rtol=1e-3)
    assert_allclose(got.local.total, wanted[..., 3], rtol=3e-3)
    assert_allclose(got.integrated.aleatoric, wanted[..., 4], rtol=1e-3)
    assert_allclose(got.integrated.total, wanted[..., 5], rtol=3e-2)


@pytest.mark.quick
def test_with_a_truth_and_compiled_once():
    """From an ensemble close to the truth to one of thirty separate needles."""
    rng = np.random.default_rng(0)
    spread = np.array([0.02, 0.1, 0.5, 3.0])[:, None, None]
    weights = rng.dirichlet([20, 20, 2], (4, 10))
    loc = np.array([-1, 1, 0]) + spread * rng.normal(size=(4, 10, 3))
    scale = np.array([0.2, 0.2, 0.2, 0.02])[:, None, None] * rng.lognormal(0, 0.1, (4, 10, 3))
    members, truth = qj.GaussianMixture(weights, loc, scale), qj.GaussianMixture(1, [-1, 1], 0.2)
    got = qj.uncertainty(members, truth)

    slow = Reference.of_normals([1, 1], [-1, 1], [0.2, 0.2])
    mixtures = [
        Reference.of_normals(*row.reshape(3, -1)) for row in np.stack([weights, loc, scale], 1)
    ]
    assert_measures(got, np.array([slow_measures(slow, q) for q in mixtures]))
    means = (weights * loc).sum(-1)
    variances = (weights * (scale**2 + loc**2)).sum(-1) - means**2
    assert_allclose(got.variance.total, 1.04 + means.mean(1) ** 2, rtol=1e-5)
    wanted = [
        reference.kernel_volumes(t, 0.1) for t in np.stack([means, np.log(variances) / 2], -1)
    ]
    assert_allclose(
        np.transpose([got.local.epistemic, got.integrated.epistemic]), wanted, rtol=3e-3
    )

    with compilations() as names:
        qj.uncertainty(qj.GaussianMixture(weights, loc + 1, scale), truth, alpha=0.2)
    assert not names


def test_the_integrated_total_when_the_truths_peaks_nearly_tie():
    """The regions part just where the truth's lower peak, the predictive's higher, drops out."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([30, 40, 1], (4, 10))
    loc = np.array([-1, 1, 0]) + rng.normal(0, 0.01, (4, 10, 3))
    scale = np.array([0.1, 0.15, 0.2, 0.3])[:, None, None] * np.ones((4, 10, 3))
    truth = [0.505, 0.495], [-1, 1], [0.2, 0.2]
    got = qj.uncertainty(qj.GaussianMixture(weights, loc, scale), qj.GaussianMixture(*truth))
    wanted = [
        reference.integrated_total(
            Reference.of_normals(*truth), Reference.of_normals(*row.reshape(3, -1))
        )
        for row in np.stack([weights, loc, scale], 1)
    ]
    assert_allclose(got.integrated.total, wanted, rtol=3e-2)


def test_small_divergences_are_not_lost_in_the_error_of_the_entropies():
    rng = np.random.default_rng(0)
    spread = np.geomspace(1e-3, 0.1, 8)[:, None, None]
    truth = np.array([[0.6, 0.3, 0.1], [0, 1, 1.5], [1, 0.3, 0.1]])
    loc = truth[1] + spread * rng.normal(size=(8, 5, 3))
    members = qj.GaussianMixture(truth[0], loc, truth[2])
    got = [qj.uncertainty(members, p).entropy.epistemic for p in (qj.GaussianMixture(*truth), None)]
    y = np.linspace(-9, 9, 4001)
    p, each = (
        stats.norm.pdf(y[:, None], m, truth[2]) @ truth[0] for m in (truth[1], loc[:, :, None])
    )
    q = each.mean(1)
    wanted = special.rel_entr(p, q), special.rel_entr(each, q[:, None]).mean(1)
    assert_allclose(got, np.trapezoid(wanted, y), rtol=2e-3, atol=2e-5)


def test_a_measure_that_does_not_exist_spoils_no_other():
    loc, scale = np.array([0.0, 0.5, -0.3, 0.1]), np.array([1.0, 1.1, 0.8, 1.4])
    got = qj.uncertainty(dist.Cauchy(loc, scale), dist.Cauchy())
    assert not np.isfinite([*got.variance, got.integrated.aleatoric, got.integrated.total]).any()
    assert_allclose(got.entropy.aleatoric, np.log(4 * np.pi), atol=1e-4)
    slow = Reference(stats.cauchy()), Reference(*map(stats.cauchy, loc, scale))
    assert_allclose(got.local.total, reference.total(*slow, 0.1), rtol=2e-3)
    # Within their regions, the members' means are `loc` and their spreads follow `scale`.
    wanted = reference.kernel_volumes(np.stack([loc, np.log(scale)], -1), 0.1)
    assert_allclose([got.local.epistemic, got.integrated.epistemic], wanted, rtol=1e-2)


@pytest.mark.parametrize(
    ("family", "law"),
    [(lambda a, b: dist.Pareto(b, a), stats.pareto), (dist.InverseGamma, stats.invgamma)],
)
def test_a_variance_that_barely_exists(family, law):
    shape, scale = np.array([[1.5], [2.05], [2.5], [30]]), np.array([1.0, 1.1, 1.3])
    got, wanted = qj.uncertainty(family(shape, scale)), law(shape, scale=scale)
    assert not np.isfinite(got.variance.aleatoric[0])
    assert_allclose(got.variance.aleatoric[1:], wanted.var().mean(1)[1:], rtol=1e-4)
    assert_allclose(got.variance.epistemic, wanted.mean().var(1), rtol=1e-4)
    # Only the scale differs, so θ is the mean alone.
    lengths = [reference.kernel_volumes(row[:, None], 0.1)[0] for row in wanted.mean()[1:]]
    assert_allclose(got.local.epistemic[1:], lengths, rtol=3e-3)


def test_a_transformed_family_has_no_closed_moments_of_another():
    loc = np.array([0.0, 0.2, 0.5])
    members = dist.TransformedDistribution(dist.Normal(loc, 0.5), dist.transforms.ExpTransform())
    wanted = stats.lognorm(0.5, scale=np.exp(loc)).var().mean()
    assert_allclose(qj.uncertainty(members).variance.aleatoric, wanted, rtol=1e-3)


def test_theta_has_only_the_members_freedom():
    t, one = np.random.default_rng(0).normal(size=8), np.ones(8)
    rows = [(t, one), (one, np.exp(t)), (5 + t, 0.1 * (5 + t)), (t, np.exp(t)), (one, one)]
    rows.insert(3, (t, np.exp(t**2 / 4)))
    area = reference.kernel_volumes(np.c_[t, t**2 / 4], 0.1)
    length = reference.kernel_volumes(t[:, None], 0.1)
    got = epistemic(dist.Normal(*np.swapaxes(rows, 0, 1)))
    assert_allclose(got, [length, length, length, area, length, (0, 0)], rtol=2e-3)


def stretched(p, scale):
    return dist.TransformedDistribution(p, dist.transforms.AffineTransform(0.0, scale))


@pytest.mark.parametrize(
    "with_mean",
    [
        lambda mean: stretched(dist.Exponential(np.ones(8)), mean),
        lambda mean: dist.NegativeBinomialProbs(3.0, mean / (3 + mean)),
        lambda mean: OwnLogistic(mean, mean / 4),
    ],
    ids=["in a transform", "beside derived ones", "undeclared"],
)
def test_one_free_parameter_gives_a_length_wherever_it_is_held(with_mean):
    mean = np.random.default_rng(0).lognormal(1, 0.3, 8)
    wanted = reference.kernel_volumes(mean[:, None], 0.1)
    assert_allclose(epistemic(with_mean(mean)), wanted, rtol=3e-3)


def two_classes(logits):
    return dist.Categorical(logits=np.stack([logits[:, 0], logits.sum(-1)], -1))


@pytest.mark.parametrize(
    ("members", "mean"),
    [
        (two_classes, lambda logits: special.expit(logits[:, 1])),
        (
            lambda logits: qj.predictive(dist.Bernoulli(logits=logits)),
            lambda logits: special.expit(logits).mean(-1),
        ),
        (
            lambda logits: dist.MixtureSameFamily(two_classes(logits), dist.Normal(np.r_[0, 3.0])),
            lambda logits: 3 * special.expit(logits[:, 1]),
        ),
    ],
    ids=["softmax", "mixed over noise", "mixing weights"],
)
def test_a_choice_between_two_has_one_freedom_however_it_is_stated(members, mean):
    logits = np.random.default_rng(0).normal(size=(8, 2))
    wanted = reference.kernel_volumes(mean(logits)[:, None], 0.1)
    assert_allclose(epistemic(members(logits)), wanted, rtol=3e-3)


def test_a_second_free_parameter_in_a_transform_gives_an_area():
    theta = 0.3 * np.random.default_rng(0).normal(size=(8, 2))
    mean, scale = theta[:, 0], np.exp(theta[:, 1])
    got = epistemic(stretched(dist.Normal(mean / scale, 1.0), scale))
    assert_allclose(got, reference.kernel_volumes(theta, 0.1), rtol=3e-3)


def test_members_that_are_atoms():
    places = np.random.default_rng(0).normal(size=100)
    got = qj.uncertainty(dist.Delta(places), measures=["local"]).local
    assert_allclose(got, [0, reference.kernel_volumes(places[:, None], 0.1)[0], 0], rtol=3e-3)


def test_classes_have_no_labels():
    rng = np.random.default_rng(0)
    probs = rng.dirichlet([2, 9, 1, 5], 12)
    wanted = reference.kernel_volumes(probs[:, [1, 3]], 0.1)
    renamed = np.stack([probs[:, rng.permutation(4)] for _ in range(3)])
    assert_allclose(epistemic(dist.Categorical(renamed)), [wanted] * 3, rtol=3e-3)
    # Where the likeliest classes are the same in all members, the others tell them apart.
    probs = np.c_[np.full((12, 2), 0.4), 0.2 * probs[:, 1], 0.2 - 0.2 * probs[:, 1]]
    wanted = reference.kernel_volumes(probs[:, 2:3], 0.1)
    assert_allclose(epistemic(dist.Categorical(probs)), wanted, rtol=3e-3)


def test_angles_have_no_seam():
    offsets, turns = np.array([0, 0.2, -0.3, 0.1, 0.4]), np.array([[0], [np.pi - 0.1], [-3]])
    concentration = np.array([4.0, 9, 6, 20, 3])
    members = dist.VonMises((offsets + turns + np.pi) % (2 * np.pi) - np.pi, concentration)
    got = qj.uncertainty(members, measures=["variance", "local.epistemic"])
    y = np.linspace(-np.pi, np.pi, 4001)
    variances = np.trapezoid(y**2 * stats.vonmises.pdf(y, concentration[:, None]), y)
    assert_allclose(got.variance.aleatoric, variances.mean(), rtol=1e-3)
    assert_allclose(got.variance.epistemic, offsets.var(), rtol=1e-3)
    wanted, _ = reference.kernel_volumes(np.c_[offsets, np.log(variances) / 2], 0.1)
    assert_allclose(got.local.epistemic, wanted, rtol=5e-3)


def test_members_that_differ_never_get_zero():
    two = dist.Normal(np.array([0.0, 10.0]), np.array([1.0, 2.0]))
    gap = np.array([[0.0], [0.5], [0.8], [0.9]])
    like_moments = qj.GaussianMixture(1, gap * [-1, 1], np.sqrt(1 - gap**2))
    assert np.isnan([epistemic(two), epistemic(like_moments)]).all()


@pytest.mark.quick
def test_only_what_is_asked_for_is_compiled():
    members = dist.Gumbel(np.array([0.0, 1.0, 3.0]), 2.0)
    with compilations() as names:
        got = qj.uncertainty(members, measures=["variance"])
    assert_allclose(got.variance[:2], [4 * np.pi**2 / 6, 14 / 9], rtol=1e-5)
    assert got[1:] == ((None,) * 3,) * 3
    assert not [name for name in names if "partition" in name or "integrated" in name]


@pytest.mark.parametrize(("shape", "tolerance"), [((2, 3000, 2), 3e-3), ((2, 40, 3), 2e-2)])
def test_many_members_outliers_and_more_coordinates(shape, tolerance):
    theta = np.random.default_rng(0).normal(size=shape)
    theta[1, 0, 0] = 40
    wanted = [reference.kernel_volumes(row, 0.1) for row in theta]
    assert_allclose(epistemic(dist.Normal(theta[..., 0]), theta=theta), wanted, rtol=tolerance)


def test_members_of_a_users_own_class():
    centres = np.array([[0.0, 0.4, 1.0], [5.0, 5.0, 5.0]])

    def measures(centres):
        found = qj.uncertainty(OwnLogistic(centres))
        return found.variance, found.local.total

    got = jax.jit(measures)(centres)
    assert_allclose(got[0].total, np.pi**2 / 3 + centres.var(1), rtol=1e-3)
    laws = [[stats.logistic(c) for c in row] for row in centres]
    wanted = [reference.without_truth(row)[0] for row in laws]
    assert_allclose(got[1], wanted, rtol=2e-3)


def test_low_narrow_peaks_among_wide_ones_are_all_resolved():
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([5, 5, 1], (512, 10))
    loc, scale = rng.normal(size=(512, 10, 3)), rng.lognormal([-1, -1, -2.5], 0.5, (512, 10, 3))
    members = qj.GaussianMixture(weights, loc, scale)
    got = qj.uncertainty(members, dist.Normal()).entropy.total
    y = np.linspace(-8, 8, 8001)
    wanted = [
        -np.trapezoid(stats.norm.pdf(y) * special.logsumexp(each, (0, 1)), y)
        for each in np.log(weights[:8, ..., None] / 10)
        + stats.norm.logpdf(y, loc[:8, ..., None], scale[:8, ..., None])
    ]
    assert np.isfinite(got).all()
    assert_allclose(got[:8], wanted, atol=1e-3)


def test_members_with_a_corner_anywhere_in_a_step():
    rng = np.random.default_rng(0)
    loc, scale, asymmetry = rng.lognormal(0, 0.3, (3, 500, 2))
    found = qj.uncertainty(dist.AsymmetricLaplace(loc, scale, asymmetry))
    # Each side falls to a tenth of the peak over log 10 of its own scales.
    expected = scale * (asymmetry + 1 / asymmetry) * np.log(10)
    assert_allclose(found.local.aleatoric, expected.mean(1), rtol=1e-3)
    assert np.isfinite(found.integrated.total).all()
