"""With no truth, a total is mean volume over mean agreement."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import questjax as qj
from questjax.measures import thinning, without_truth

FIRST_ORDER = ["entropy", "local.aleatoric", "local.total", "integrated.aleatoric"]
FIRST_ORDER += ["integrated.total"]


def totals(members, **options):
    found = qj.uncertainty(members, measures=FIRST_ORDER, **options)
    return np.stack([found.local.total, found.integrated.total], -1)


@pytest.mark.quick
def test_normals_from_agreeing_to_far_apart():
    loc = np.array([[0], [0.3], [1], [10]]) * np.array([-1.0, 0, 0.5, 2])
    scale = np.array([1.0, 1.0, 1.0, 1.0])
    got = totals(dist.Normal(loc, scale[None]))
    assert_allclose(got, [reference.without_truth(list(map(stats.norm, m))) for m in loc], 6e-3)
    assert_allclose(totals(dist.Normal(loc, scale[None]), max_penalty=np.inf), got, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "law"),
    [
        (dist.Gumbel, stats.gumbel_r),
        (dist.Laplace, stats.laplace),
        (lambda *given: dist.StudentT(4.0, *given), lambda *given: stats.t(4, *given)),
    ],
    ids=["Gumbel", "Laplace", "Student"],
)
def test_members_that_share_their_cells_in_any_units(family, law):
    loc, scale = np.array([0.0, 0.7, -2]), np.array([1.0, 0.3, 2])
    units = np.array([[1e-12], [1], [1e12]])
    got = qj.uncertainty(family(loc * units, scale * units), measures=FIRST_ORDER)
    laws = list(map(law, loc, scale))
    totals = np.stack([got.local.total, got.integrated.total], -1)
    assert_allclose(totals, units * reference.without_truth(laws), rtol=6e-3)
    entropy = np.mean([p.entropy() for p in laws]) + np.log(units[:, 0])
    assert_allclose(got.entropy.aleatoric, entropy, atol=1e-3)


def test_a_bad_member_spoils_only_its_row_of_shared_cells():
    scale = np.array([[1.0, 2], [1, -2], [0, 1], [1, np.nan]])
    measures = ["local.aleatoric", "integrated.aleatoric", "entropy.aleatoric"]
    got = jax.jit(lambda s: qj.uncertainty(dist.Normal(0.0, s), measures=measures))(scale)
    assert_allclose(got.local.aleatoric[0], 3 * stats.norm.isf(0.05), rtol=1e-3)
    assert np.isnan(np.array(jax.tree.leaves(got))[:, 1:]).all()


def test_skewed_members_with_their_entropies_and_variances():
    shape, rate = np.array([2.0, 3.0, 2.5]), np.array([1.0, 1.2, 1.5])
    got = qj.uncertainty(dist.Gamma(shape, rate), alpha=[0.1, 0.6])
    laws = [stats.gamma(k, scale=1 / r) for k, r in zip(shape, rate, strict=True)]
    wanted = [reference.without_truth(laws, alpha=alpha) for alpha in (0.1, 0.6)]
    assert_allclose(got.local.total, np.array(wanted)[:, 0], rtol=2e-3)
    assert_allclose(got.integrated.total, wanted[0][1], rtol=5e-3)
    alone = qj.uncertainty(dist.Gamma(shape, rate), alpha=0.6).integrated.total
    assert_allclose(alone, wanted[0][1], rtol=5e-3)
    entropies = np.mean([p.entropy() for p in laws]), reference.entropy(reference.Reference(*laws))
    assert_allclose(got.entropy[::2], entropies, atol=5e-4)
    assert_allclose(got.variance[:2], [np.mean(shape / rate**2), np.var(shape / rate)], rtol=1e-5)


def test_counts_with_high_steps_and_with_low_ones():
    """A whole rate would tie two values, which the reference does not allow for."""
    rates = np.array([[0.4], [3.3], [25.3], [150.3], [900.3]]) ** np.array(
        [1, 1.011, 0.987, 1.023, 0.97]
    )
    masses = stats.poisson.pmf(np.arange(1300), rates[..., None])
    wanted = list(map(reference.without_truth_of_masses, masses))
    assert_allclose(totals(dist.Poisson(rates)), wanted, rtol=8e-3)


def test_classifiers():
    probs = np.random.default_rng(0).dirichlet([6, 3, 2, 1], (20, 5))
    wanted = list(map(reference.without_truth_of_masses, probs))
    assert_allclose(totals(dist.Categorical(probs)), wanted, rtol=8e-3)


def affine(p, shift, factor):
    return dist.TransformedDistribution(p, dist.transforms.AffineTransform(shift, factor))


FAMILIES = {
    "normal": lambda a, b, shift, factor: dist.Normal(shift + factor * a, factor * b),
    "Student": lambda a, b, shift, factor: dist.StudentT(3 + 2 * b, shift + factor * a, factor * b),
    "gamma": lambda a, b, shift, factor: affine(dist.Gamma(1.5 + a**2, b), shift, factor),
}


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.floats(-20, 20), st.floats(0.1, 30))
def test_what_holds_for_any_ensemble(name, seed, shift, factor):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(0, rng.uniform(0.05, 2), 5), rng.lognormal(0, 0.3, 5)
    copies, order = rng.multinomial(5, np.ones(5) / 5) + 1, rng.permutation(5)

    def twelve(index, weights, shift=0.0, factor=1.0):
        members = FAMILIES[name](a[index], b[index], np.float32(shift), np.float32(factor))
        return np.array(qj.uncertainty(qj.Ensemble(members, weights)))

    found = twelve(np.arange(5), copies)
    close = {"rtol": 4e-3, "atol": 3e-4}
    assert (found[:, 2] >= found[:, 0]).all()
    assert_allclose(twelve(order, copies[order]), found, **close)
    assert_allclose(twelve(np.arange(5), copies, shift), found, **close)
    repeated = twelve(np.repeat(np.arange(5), copies), None)
    repeated[2:, 1] = found[2:, 1]  # A kernel's width depends on the number of members.
    assert_allclose(repeated, found, **close)
    assert_allclose(twelve(np.arange(5), copies, 0, factor)[2:] / factor, found[2:], **close)


def posterior(name, rng, shape):
    u, v, w = rng.lognormal(0, 0.1, (3, *shape))
    is_far = np.arange(shape[1]) % 500 == 7
    if name == "skewed":
        return dist.Gamma(3 * u**4, v**2)
    if name == "heavy-tailed":
        return dist.StudentT(4 * w, 0.2 * rng.standard_t(2, shape), v * np.where(is_far, 30, 1))
    loc = np.where(rng.random(shape) < 0.2, 4 + u, -u) + np.where(is_far, 200, 0)
    return dist.Normal(loc, v * np.where(loc > 0, 0.4, 1))


@pytest.mark.parametrize("name", ["skewed", "two-peaked", "heavy-tailed"])
def test_thinned_members_give_the_means_of_all(monkeypatch, name):
    members = posterior(name, np.random.default_rng(0), (4, 2000))
    # With no fallback on all members, this is the error of thinning itself.
    with monkeypatch.context() as patch:
        patch.setattr(without_truth, "_is_rough", lambda *_: np.zeros(1, bool))
        few = qj.uncertainty(members, measures=FIRST_ORDER)
    monkeypatch.setattr(thinning, "KEPT", 2000)
    every = qj.uncertainty(members, measures=FIRST_ORDER)
    assert not np.array_equal(few.local.total, every.local.total)
    assert_allclose(jax.tree.leaves(few[2:]), jax.tree.leaves(every[2:]), rtol=5e-3)


def test_members_that_theta_does_not_describe_are_all_measured(monkeypatch):
    """Their volumes are set by a weight that neither their moments nor their probes show."""
    rng = np.random.default_rng(0)
    members = qj.GaussianMixture(1, rng.normal(0, 3, (1000, 3)), rng.lognormal(-2, 1, (1000, 3)))
    options = {"measures": ["local.aleatoric"], "alpha": 0.5}
    got = qj.uncertainty(members, **options).local.aleatoric
    assert_allclose(got, qj.alpha_volume(members, 0.5).mean(), rtol=1e-3)
