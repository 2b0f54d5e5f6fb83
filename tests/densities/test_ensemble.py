"""Members with weights, of several families, on another axis, or drawn from q."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import reference
from numpy.testing import assert_allclose
from own import OwnLogistic
from scipy import special, stats

import questjax as qj
from questjax.tasks.active import next_batch

LOC, SCALE = np.array([0.3, -0.8, 1.5, 0.0]), np.array([0.9, 1.4, 0.6, 1.0])
WEIGHTS = np.array([0.1, 0.5, 0.15, 0.25])
KEY = jax.random.key(3)


def twelve(members):
    return np.array(qj.uncertainty(members))


@pytest.mark.quick
def test_weights():
    members = qj.Ensemble(dist.Normal(LOC, SCALE), 1e60 * WEIGHTS)
    got, laws = qj.uncertainty(members), list(map(stats.norm, LOC, SCALE))
    wanted = reference.without_truth(laws, WEIGHTS)
    assert_allclose([got.local.total, got.integrated.total], wanted, rtol=5e-3)
    wanted = reference.kernel_volumes(np.c_[LOC, np.log(SCALE)], 0.1, WEIGHTS)
    assert_allclose([got.local.epistemic, got.integrated.epistemic], wanted, rtol=3e-3)
    assert_allclose(got.variance.epistemic, np.cov(LOC, aweights=WEIGHTS, bias=True), rtol=1e-5)
    wanted = reference.Reference(*laws, weights=WEIGHTS).volume(0.1)
    assert_allclose(qj.alpha_volume(qj.predictive(members), 0.1), wanted, rtol=2e-4)


def test_importance_weights_of_which_most_are_negligible():
    theta = np.random.default_rng(0).normal(0, [6, 1], (500, 2))
    weights = stats.norm.pdf(theta, 0, [1, 0.3]).prod(-1)
    members = qj.Ensemble(dist.Normal(theta[:, 0], np.exp(theta[:, 1])), weights)
    got = qj.uncertainty(members, measures=["local.epistemic"]).local.epistemic
    kept = weights > 1e-9 * weights.max()
    assert_allclose(got, reference.kernel_volumes(theta[kept], 0.1, weights[kept])[0], rtol=5e-3)


def test_a_member_of_no_weight_counts_for_nothing():
    more = qj.Ensemble(dist.Normal(np.r_[-500, LOC], np.r_[0.01, SCALE]), [0, 1, 1, 1, 1])
    assert_allclose(twelve(more), twelve(dist.Normal(LOC, SCALE)), rtol=3e-3)
    assert_allclose(qj.mode_risk(more), qj.mode_risk(dist.Normal(LOC, SCALE)), rtol=1e-3)
    x, slopes = np.arange(9.0), np.array([1.0, 1.1, 0.9, 1.0])
    loc = np.c_[x[:, None] * slopes[:3], 50 * (8 - x)]
    members = qj.Ensemble(dist.Normal(loc, 1.0), [1, 1, 1, 0])
    assert next_batch(KEY, members, x, x == 4, 1).tolist() == [8]


def test_each_row_its_own_weights_on_the_members_axis_and_under_jit():
    loc, weights = np.outer(LOC, [1, 2]), np.c_[WEIGHTS, WEIGHTS[::-1]]
    members = qj.Ensemble(dist.Normal(loc, SCALE[:, None]), weights, axis=0)
    got = jax.jit(lambda m: qj.uncertainty(m, measures=["local.total"]).local.total)(members)
    laws = [list(map(stats.norm, row, SCALE)) for row in loc.T]
    wanted = [reference.without_truth(*both)[0] for both in zip(laws, weights.T, strict=True)]
    assert_allclose(got, wanted, rtol=2e-3)


@pytest.mark.parametrize("own", [False, True], ids=["NumPyro's", "a user's class"])
def test_a_list_of_families(own):
    last = OwnLogistic(3.0, 0.5) if own else dist.Logistic(3.0, 0.5)
    members = qj.Ensemble([dist.Normal(2.5, 1.0), dist.Gamma(5.0, 2.0), last], [1, 2, 1])
    laws = [stats.norm(2.5), stats.gamma(5, scale=0.5), stats.logistic(3, 0.5)]
    got, weights = qj.uncertainty(members, measures=["variance", "local.total"]), [0.25, 0.5, 0.25]
    assert_allclose(got.local.total, reference.without_truth(laws, weights)[0], rtol=2e-3)
    assert_allclose(got.variance.aleatoric, np.dot(weights, [p.var() for p in laws]), rtol=1e-3)


def test_evidential_regression_and_its_gradient():
    def found(rate):
        q = qj.NormalInverseGamma(0.5, 3.0, 5.0, rate)
        members = qj.Ensemble.from_q(KEY, q, lambda t: dist.Normal(t[..., 0], t[..., 1] ** 0.5))
        return qj.uncertainty(members, measures=["variance", "local.epistemic"])

    def area(rate):
        mean, variance = np.mgrid[-5:6:0.01, 0.0025:8:0.005]
        density = stats.invgamma.pdf(variance, 5, scale=rate)
        masses = -np.sort(-(density * stats.norm.pdf(mean, 0.5, np.sqrt(variance / 3))).ravel())
        return 5e-5 * np.searchsorted(np.cumsum(masses) * 5e-5, 0.9)

    got, slope = jax.jvp(found, (2.0,), (1.0,))
    assert_allclose(got.variance[:2], [2 / 4, 2 / 4 / 3], rtol=2e-2)
    assert_allclose(got.local.epistemic, area(2.0), rtol=5e-3)
    # Variances grow as the rate, and the area as its power 3/2.
    assert_allclose(slope.variance[:2], np.array(got.variance[:2]) / 2, rtol=1e-3)
    assert_allclose(slope.local.epistemic, 0.75 * got.local.epistemic, rtol=3e-2)


def test_a_dirichlet_classifier():
    counts = np.array([[9.0, 4, 2], [1.5, 30, 6]])
    members = qj.Ensemble.from_q(KEY, dist.Dirichlet(counts), dist.Categorical)
    got, total = qj.uncertainty(members, measures=["entropy"]).entropy, counts.sum(-1)[:, None]
    mean = (counts / total * (special.digamma(total + 1) - special.digamma(counts + 1))).sum(-1)
    assert_allclose(got[::2], [mean, stats.entropy(counts, axis=-1)], rtol=2e-3)


ROWS = dist.Normal(np.zeros((2, 3)))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qj.Ensemble(ROWS, [1, -1, 1]), "weights"),
        (lambda: qj.Ensemble(ROWS, [1, np.inf, 1]), "weights"),
        (lambda: qj.Ensemble(ROWS, [[1, 1, 1], [0, 0, 0]]), "weights"),
        (lambda: qj.Ensemble(ROWS, [1, 1]), "weights"),
        (lambda: qj.Ensemble(ROWS, np.ones((4, 3))), "weights"),
        (lambda: qj.Ensemble(ROWS, axis=2), "axis"),
        (lambda: qj.Ensemble([]), "members"),
        (lambda: qj.Ensemble([dist.Normal(), dist.Poisson(1.0)]), "members.*discrete"),
        (lambda: qj.Ensemble([dist.Normal(), dist.VonMises(0.0, 1.0)]), "members.*angles"),
        (lambda: qj.Ensemble([ROWS, dist.Normal(np.zeros(2))]), r"members\[1\]"),
        (lambda: qj.Ensemble.from_q(KEY, dist.Normal(), dist.Normal, members=0), "members"),
        (lambda: qj.Ensemble.from_q(KEY, dist.Normal(), lambda _: ROWS), "likelihood"),
        (lambda: qj.NormalInverseGamma(0, 1, jnp.array(-1), 1), "concentration"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
