"""Small factorisations and solves never reach the two routines whose batches can hang."""

import itertools
import re
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import questjax as qj
from questjax.runtime.lapack import without_lapack

RNG = np.random.default_rng(0)
LOC, SPREAD = RNG.normal(size=(4, 2)).astype("f4"), RNG.normal(size=(4, 2, 1)).astype("f4")
COVARIANCE = SPREAD * SPREAD.mT + np.eye(2, dtype="f4")


def can_hang(lowered):
    return bool(re.search("lapack_.(potrf|trsm)", lowered.as_text()))


@pytest.mark.parametrize("n", [1, 3, 10])
def test_a_solve_from_either_side_with_either_triangle(n):
    a, b = 3 * np.eye(n) + np.random.default_rng(n).uniform(-0.5, 0.5, (2, 5, n, n))
    for left, lower, transposed, unit in itertools.product([True, False], repeat=4):
        options = dict(left_side=left, lower=lower, transpose_a=transposed, unit_diagonal=unit)
        x = without_lapack(lambda how=options: jax.lax.linalg.triangular_solve(a, b, **how))
        used = np.where(np.eye(n) * unit, 1, np.tril(a) if lower else np.triu(a))
        used = used.mT if transposed else used
        assert_allclose(used @ x if left else x @ used, b, atol=1e-5)


@pytest.mark.parametrize("n", [1, 3, 10])
def test_a_factor_is_nan_only_where_there_is_none(n):
    root = np.random.default_rng(n).normal(size=(5, n, 2 * n))
    a = root @ root.mT
    a[0, -1, -1] = -1
    factor = without_lapack(lambda: jnp.linalg.cholesky(a))
    assert np.isnan(factor[0][np.tril_indices(n)]).all()
    assert_allclose(factor[1:], np.linalg.cholesky(a[1:]), atol=1e-5)


def test_solves_within_loops_and_their_derivatives():
    def twice(a):
        return jax.lax.fori_loop(0, 2, lambda _, x: jnp.linalg.solve(a, x), SPREAD).sum()

    def ours(a):
        return without_lapack(lambda: twice(a))

    both = jax.jit(jax.value_and_grad(ours))
    assert can_hang(jax.jit(twice).lower(COVARIANCE))
    assert not can_hang(both.lower(COVARIANCE))
    value, slope = both(COVARIANCE)
    assert_allclose(value, (np.linalg.matrix_power(COVARIANCE, -2) @ SPREAD).sum(), rtol=1e-5)
    assert_allclose(slope, jax.grad(twice)(COVARIANCE), atol=1e-5)


class OwnNormal(dist.Distribution):
    support = dist.constraints.real_vector
    arg_constraints: ClassVar = {
        "centre": dist.constraints.real_vector,
        "covariance": dist.constraints.positive_definite,
    }

    def __init__(self, centre, covariance):
        self.centre, self.covariance = centre, covariance
        super().__init__(centre.shape[:-1], centre.shape[-1:])

    def log_prob(self, y):
        return dist.MultivariateNormal(self.centre, self.covariance).log_prob(y)

    def sample(self, key, sample_shape=()):
        return dist.MultivariateNormal(self.centre, self.covariance).sample(key, sample_shape)


@pytest.mark.parametrize("own", [False, True], ids=["low rank", "a user's class"])
def test_members_whose_log_prob_solves(own):
    def aleatoric(members):
        found = qj.uncertainty(members)
        return found.local.aleatoric, found.entropy.aleatoric, found.entropy.epistemic

    low_rank = dist.LowRankMultivariateNormal(LOC, SPREAD, np.ones(2, "f4"))
    members = OwnNormal(LOC, COVARIANCE) if own else low_rank
    lowered = jax.jit(aleatoric).lower(members)
    assert not can_hang(lowered)
    area, entropy, _ = lowered.compile()(members)
    root = np.sqrt(np.linalg.det(COVARIANCE))
    assert_allclose(area, np.pi * stats.chi2.isf(0.1, 2) * root.mean(), rtol=5e-3)
    assert_allclose(entropy, np.log(2 * np.pi * np.e * root).mean(), atol=2e-3)
