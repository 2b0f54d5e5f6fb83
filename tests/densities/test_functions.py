import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compilations import compilations
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import stats

import questjax as qj

WIDTH = 2 * stats.norm.ppf(0.95)


def log_prob(y, loc, scale):
    return jax.scipy.stats.norm.logpdf(y, loc, scale)


def sample(key, loc, scale):
    return loc + scale * jax.random.normal(key)


def network(weights, x):
    """A normal whose scale comes from weights that the functions close over."""
    return qj.Density(
        lambda y, row: log_prob(y, 0.0, row["x"] @ weights),
        lambda key, row: sample(key, 0.0, row["x"] @ weights),
        {"x": x},
        batch_shape=x.shape[:-1],
    )


@pytest.mark.quick
def test_parameters_broadcast_and_a_second_call_compiles_nothing():
    found = qj.alpha_volume(qj.Density(log_prob, sample, np.c_[[0.0, 50.0]], [1.0, 0.1, 3.0]), 0.1)
    assert_allclose(found, WIDTH * np.tile([1, 0.1, 3], (2, 1)), rtol=1e-3)
    with compilations() as names:
        found = qj.alpha_volume(qj.Density(log_prob, sample, 1.0, np.full(300, 2.0)), 0.1)
    assert not names
    assert_allclose(found, 2 * WIDTH, rtol=1e-3)


def test_what_the_functions_close_over_may_change_and_be_transformed():
    x, weights = np.float32([[1, 0], [1, 2], [0, 3]]), np.float32([[1, 2], [3, 0.5]])
    exact = WIDTH * weights @ x.T

    def volumes(weights):
        return qj.alpha_volume(network(weights, x), 0.1)

    assert_allclose(volumes(weights[0]), exact[0], rtol=1e-3)
    with compilations() as names:
        assert_allclose(volumes(weights[1]), exact[1], rtol=1e-3)
    assert not names
    totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda w: volumes(w).sum())))(weights)
    assert_allclose(totals, exact.sum(1), rtol=1e-3)
    assert_allclose(slopes, WIDTH * np.tile(x.sum(0), (2, 1)), rtol=1e-2)


def test_functions_that_differ_only_in_a_hidden_array_are_told_apart():
    def density(scales):
        hidden = jax.jit(lambda y: log_prob(y, 0.0, scales).mean())
        return jax.jit(lambda p: p.log_prob(0.0)), qj.Density(hidden, jax.random.normal)

    at_zero, first = density(np.ones(50))
    assert_allclose(at_zero(first) - at_zero(density(np.full(50, np.e))[1]), 1, rtol=1e-5)


def test_a_light_and_distant_peak_is_found():
    weights, loc = jnp.array([0.995, 0.005]), jnp.array([0.0, 500.0])
    p = qj.Density(
        lambda y: jax.nn.logsumexp(log_prob(y, loc, jnp.array([1, 0.005 / 0.995])), b=weights),
        lambda key: jnp.where(
            jax.random.uniform(jax.random.fold_in(key, 1)) < 0.995,
            sample(key, 0.0, 1.0),
            sample(key, 500.0, 0.005),
        ),
    )
    assert_allclose(qj.alpha_volume(p, 0.1), WIDTH / 0.995, rtol=1e-3)


def test_supports():
    low = np.array([0.0, 3.0])
    shifted = qj.Density(
        lambda y, low: low - y,
        lambda key, low: low + jax.random.exponential(key),
        low,
        support=constraints.greater_than(low),
    )
    assert_allclose(qj.hdr(shifted, 0.1).intervals[:, 0], np.c_[low, low + np.log(10)], atol=1e-3)
    classes = qj.Density(
        lambda y, logits: logits[y],
        jax.random.categorical,
        np.log([[0.1, 0.6, 0.3], [0.02, 0.03, 0.95]]),
        batch_shape=(2,),
        support=constraints.integer_interval(0, 2),
    )
    assert qj.alpha_volume(classes, 0.2).tolist() == [2, 1]


def test_vectors():
    scale = np.array([[1.0, 2.0], [0.5, 0.5]])
    p = qj.Density(
        lambda y, scale: log_prob(y, 0.0, scale).sum(),
        lambda key, scale: scale * jax.random.normal(key, (2,)),
        scale,
        batch_shape=(2,),
        event_shape=(2,),
    )
    assert_allclose(qj.alpha_volume(p, 0.1), 2 * np.pi * np.log(10) * scale.prod(1), rtol=5e-3)


def test_members():
    loc, scale = np.array([-1.0, 0.0, 0.4, 2.0]), np.array([1.0, 2.0, 0.5, 1.0])
    found = qj.uncertainty(
        qj.Density(log_prob, sample, loc, scale), measures=["local.aleatoric", "variance"]
    )
    assert_allclose(found.local.aleatoric, WIDTH * scale.mean(), rtol=2e-3)
    assert_allclose(found.variance[:2], [np.mean(scale**2), loc.var()], rtol=2e-3)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((log_prob, None, 0.0, 1.0), {}, "must be functions"),
        ((log_prob, sample, np.zeros(2), np.ones(3)), {}, "parameters"),
        ((log_prob, sample, np.zeros(2), np.ones(3)), {"batch_shape": (2,)}, "batch_shape"),
        ((log_prob, sample, 0.0, 1.0), {"batch_shape": 2}, "batch_shape"),
        ((log_prob, sample, 0.0, 1.0), {"event_shape": (2,)}, "event_shape"),
        ((log_prob, sample, 0.0, 1.0), {"support": (0, 1)}, "support"),
        ((jnp.negative, lambda key: jax.random.poisson(key, 1.0)), {}, "support"),
        ((lambda y: y * jnp.ones(2), jax.random.normal), {}, "log_prob"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        qj.Density(*arguments, **options)
