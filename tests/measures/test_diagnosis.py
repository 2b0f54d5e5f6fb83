"""Each cause of a NaN is reached, named, and matches a NaN in the measure itself."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import questjax as qj
from questjax import Cause


def normal(y, factor):
    return jax.scipy.stats.norm.logpdf(y) + jnp.log(factor)


def scaled(factor):
    return qj.Density(normal, lambda key, _: jax.random.normal(key), factor)


def comb(y):
    return jax.scipy.stats.norm.logpdf(y) + jnp.log1p(0.9 * jnp.sin(3000 * y))


CASES = {
    Cause.RESOLVED: (lambda: dist.Normal(0.0, 1.0), 0.1),
    Cause.BAD_PARAMETERS: (lambda: dist.Normal(0.0, -1.0, validate_args=False), 0.1),
    Cause.TOO_MANY_CELLS: (lambda: qj.Density(comb, jax.random.normal), 0.1),
    Cause.TOO_NARROW: (lambda: qj.GaussianMixture(1, jnp.array([0, 1e7]), 1e-2), 0.1),
    Cause.MISSING_MASS: (lambda: scaled(0.9), 0.1),
    Cause.EXCESS_MASS: (lambda: scaled(1.1), 0.1),
    Cause.TOO_FEW_POINTS: (lambda: dist.StudentT(0.5 * np.ones(3)).to_event(1), 0.1),
    Cause.ALPHA_OUT_OF_RANGE: (lambda: dist.Normal(0.0, 1.0), 1e-12),
    Cause.UNSETTLED_TAIL: (lambda: dist.LogNormal(0.0, 7.0), None),
    Cause.OVERFLOW: (lambda: dist.Normal(np.zeros(40), 100.0).to_event(1), 0.1),
}


@pytest.mark.parametrize("cause", Cause, ids=lambda cause: cause.name)
def test_each_cause(cause):
    (build, alpha), key = CASES[cause], jax.random.key(0)
    found = qj.diagnose(p := build(), alpha, key=key)
    assert found == cause and repr(found) == str(cause)
    value = qj.integrated_volume(p) if alpha is None else qj.alpha_volume(p, alpha, key=key)
    assert np.isnan(value) != found.resolved


@pytest.mark.quick
def test_rows_under_jit_print_in_words():
    found = jax.jit(lambda scale: qj.diagnose(dist.Normal(0.0, scale), 0.1))(
        jnp.array([1, -1.0, 2])
    )
    assert found.resolved.tolist() == [True, False, True]
    assert [row == Cause.BAD_PARAMETERS for row in found] == [False, True, False]
    assert "1 of 3 rows, first [1]: a parameter is NaN" in str(found)
