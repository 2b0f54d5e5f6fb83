"""Are the standard errors of the posterior's volume honest?

Each repeat draws new data for a linear regression with known noise, whose posterior is exactly
normal, and samples it by NUTS. Two standard errors should cover the exact log volume about 95
times in 100.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import tyro
from jax import Array
from numpyro.infer import MCMC, NUTS
from scipy import special, stats
from tqdm import tqdm

import questjax as qj

from common.exits import plain_errors

ROWS = 100
NOISE = 0.5
WARMUP = 300


def regression(x: Array, y: Array) -> None:
    weights = numpyro.sample("weights", dist.Normal(jnp.zeros(x.shape[1])).to_event(1))
    numpyro.sample("y", dist.Normal(x @ weights, NOISE), obs=y)


def exact_log_volumes(x: np.ndarray, alpha: float) -> np.ndarray:
    """Of the posterior's ellipsoid at `alpha`, and integrated over alpha."""
    half = x.shape[1] / 2
    precision = np.eye(x.shape[1]) + x.T @ x / NOISE**2
    unit = half * np.log(np.pi) - special.gammaln(half + 1) - np.linalg.slogdet(precision)[1] / 2
    # The squared radius is a quantile of χ², so the integral over alpha is one of its moments.
    moment = half * np.log(2) + special.gammaln(2 * half) - special.gammaln(half)
    return unit + np.array([half * np.log(stats.chi2.isf(alpha, 2 * half)), moment])


def main(
    repeats: int = 100, dimension: int = 5, draws: int = 2000, alpha: float = 0.1, seed: int = 0
) -> None:
    """Count how often two standard errors cover the exact log volume of a conjugate posterior.

    Args:
        repeats: How many data sets and chains to draw.
        dimension: The number of weights.
        draws: The length of each chain.
        alpha: The mass left outside the region.
        seed: Of the data, the chains and the importance samples.
    """
    if min(repeats, dimension, draws) < 1:
        raise ValueError("repeats, dimension and draws must be at least 1")
    if not 0 < alpha < 1:
        raise ValueError("alpha must lie strictly between 0 and 1")

    @jax.jit
    def sample(key: Array, x: Array, y: Array) -> dict[str, Array]:
        mcmc = MCMC(NUTS(regression), num_warmup=WARMUP, num_samples=draws, progress_bar=False)
        mcmc.run(key, x, y)
        return mcmc.get_samples()

    random, rows = np.random.default_rng(seed), []
    for keys in tqdm(jax.random.split(jax.random.key(seed), (repeats, 2)), disable=None):
        # A part that all inputs share tilts the posterior.
        x = random.normal(size=(ROWS, dimension)) + random.normal(size=(ROWS, 1))
        y = x @ random.normal(size=dimension) + NOISE * random.normal(size=ROWS)
        chain = sample(keys[0], x, y)
        local = qj.posterior_volume(keys[1], regression, chain, alpha, model_args=(x, y))
        whole = qj.integrated_posterior_volume(keys[1], regression, chain, model_args=(x, y))
        for got, exact in zip((local, whole), exact_log_volumes(x, alpha), strict=True):
            rows.append([got.log_volume - exact, got.standard_error, got.reliable])

    print("volume      covered  reliable  mean error  rms error  mean standard error")
    for name, part in (("local", rows[::2]), ("integrated", rows[1::2])):
        error, standard_error, reliable = np.array(part, float).T
        covered = np.sum(np.abs(error) < 2 * standard_error)
        print(
            f"{name:<10} {f'{covered}/{repeats}':>8} {reliable.sum():9.0f}"
            f" {np.nanmean(error):11.4f} {np.sqrt(np.nanmean(error**2)):10.4f}"
            f" {np.nanmean(standard_error):20.4f}"
        )


if __name__ == "__main__":
    with plain_errors():
        tyro.cli(main)
