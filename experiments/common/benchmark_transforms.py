"""Within `jit`, `vmap` and `grad`, beside a grid of a thousand points in JAX."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import questjax as qj

from common.benchmark_timing import ALPHA, ALPHAS, beside, report, timed


def grid_totals(loc: Array, scale: Array) -> Array:
    """Mean volume over mean agreement, at each of `ALPHAS`."""
    y = jnp.linspace(jnp.min(loc - 5 * scale), jnp.max(loc + 5 * scale), 1000)
    masses = jax.scipy.stats.norm.pdf(y, loc[:, None], scale[:, None]) * (y[1] - y[0])

    def kept(mass: Array) -> Array:
        ascending = jnp.sort(mass)
        least = ascending[jnp.searchsorted(jnp.cumsum(ascending), ALPHAS)]
        return jnp.where(mass >= least[:, None], mass, 0)

    def compared(mass: Array) -> tuple[Array, Array]:
        region = kept(mass)
        return (region > 0).sum(1) * (y[1] - y[0]), jnp.minimum(region, predictive).sum(1)

    predictive = kept(masses.mean(0))
    volumes, shared = jax.lax.map(compared, masses)
    return volumes.mean(0) * (1 - ALPHAS) / shared.mean(0)


def totals(loc: Array, scale: Array) -> Array:
    found = qj.uncertainty(dist.Normal(loc, scale))
    return jnp.stack([found.local.total, found.integrated.total])


def volume(loc: Array, scale: Array) -> Array:
    return qj.alpha_volume(qj.GaussianMixture(1.0, 4 * loc[:3], scale[:3]), ALPHA)


def transforms(rows: int = 5000, slow_rows: int = 1000) -> None:
    noise = np.random.default_rng(0).normal(size=(2, rows, 10))
    loc, scale = jnp.asarray(noise[0] / 2), jnp.exp(noise[1] / 5)

    def mapped(function: Callable[..., Any], count: int = rows) -> tuple[float, float, Any]:
        run = functools.partial(jax.jit(jax.vmap(function)), loc[:count], scale[:count])
        seconds, compiling, result = timed(run)
        return seconds / count, compiling, result

    forward, compiling, _ = mapped(volume)
    report("`vmap` of a volume, 3 normals", forward, compiling)
    seconds, compiling, _ = mapped(jax.grad(volume, (0, 1)))
    report(
        "`vmap` of its gradient", seconds, compiling, f"{seconds / forward:.1f} × the volume's time"
    )
    (slow, _, theirs), (fast, compiling, ours) = mapped(grid_totals, slow_rows), mapped(totals)
    apart = np.abs(ours[:slow_rows, 0] / theirs[:, 0] - 1).max()
    note = f"{beside('a grid in JAX', slow, fast, compiling)}; agree to {apart:.1%}"
    report("`vmap` of the totals of 10 normals", fast, compiling, note)
