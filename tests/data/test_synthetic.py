import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from questjax.data import synthetic

pytestmark = pytest.mark.quick


def reference(process, x, y, function):
    """The density or distribution function of a process, from SciPy."""
    mean, offset = np.sin(np.pi * x), 0.5 + np.abs(x)
    if process == "gaussian":
        return getattr(stats.norm, function)(y, mean, np.sqrt(0.04 + offset**2))
    if process == "bimodal":
        return sum(getattr(stats.norm, function)(y, mean + s * offset, 0.2) for s in (-1, 1)) / 2
    z = stats.skewnorm(5 * np.sign(x) * np.sqrt(np.abs(x)))
    stretch = z.std() / (0.3 + 0.2 * np.abs(x))
    value = getattr(z, function)(z.mean() + stretch * (y - mean))
    return value * stretch if function == "pdf" else value


@pytest.mark.parametrize("process", synthetic.PROCESSES)
def test_draws_and_densities_follow_the_definitions(process):
    x, y = map(np.asarray, synthetic.sample(jax.random.key(0), process, 2000))
    assert stats.kstest(x, stats.uniform(-2, 4).cdf).pvalue > 1e-3
    assert stats.kstest(reference(process, x, y, "cdf"), "uniform").pvalue > 1e-3
    log_density = jax.jit(lambda x, y: synthetic.conditional(process, x).log_prob(y))(x, y)
    assert_allclose(np.exp(log_density), reference(process, x, y, "pdf"), rtol=2e-4)


def test_the_process_in_the_plane_follows_its_definition():
    x, y = map(np.asarray, synthetic.sample(jax.random.key(0), "bimodal_2d", 2000))
    # As a complex number, turned so that the peaks lie on the real axis.
    z = (y @ [1, 1j] - np.sin(np.pi * x) - 1j * np.cos(np.pi * x)) * np.exp(-1j * np.pi * x / 4)
    along = stats.norm(np.outer([-1, 1], 0.5 + np.abs(x)), 0.15)
    assert stats.kstest(along.cdf(z.real).mean(0), "uniform").pvalue > 1e-3
    assert stats.kstest(z.imag / 0.3, "norm").pvalue > 1e-3
    log_density = jax.jit(lambda x, y: synthetic.conditional("bimodal_2d", x).log_prob(y))(x, y)
    want = along.pdf(z.real).mean(0) * stats.norm.pdf(z.imag, scale=0.3)
    assert_allclose(np.exp(log_density), want, rtol=2e-4)


def test_expert_features():
    assert_allclose(synthetic.expert_features([-0.5, 1.5]), [[-0.5, -1, 0.5], [1.5, -1, 1.5]])


def test_an_unknown_process_is_refused():
    with pytest.raises(ValueError, match="process must be one of gaussian, skewed, bimodal"):
        synthetic.sample(jax.random.key(0), "trimodal", 5)
