"""As the data grow, epistemic uncertainty falls, aleatoric stays, and total approaches aleatoric.

The model is a straight line with unknown noise under its conjugate prior, so each estimate from
the NUTS draws has an exact value to stand beside.
"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import tyro
from jax import Array
from matplotlib.figure import Figure
from numpyro.infer import MCMC, NUTS
from scipy import optimize, special, stats
from tqdm import tqdm

import questjax as qj
from questjax import plot, runs

from common.exits import plain_errors

TRUE_WEIGHTS, TRUE_NOISE = np.array([0.5, -1.0]), 0.5
# The constant and the input at which the members are measured.
QUERY = np.array([1.0, 1.5])
# Of the variance's inverse gamma prior, and the weights' prior variance as a multiple of it.
SHAPE, RATE, WEIGHT_RATIO = 2.0, 0.5, 10.0
WARMUP = 500


def line(x: Array, y: Array | None = None, mask: Array | bool = True) -> None:
    variance = numpyro.sample("variance", dist.InverseGamma(SHAPE, RATE))
    prior = dist.Normal(jnp.zeros(2), jnp.sqrt(WEIGHT_RATIO * variance))
    weights = numpyro.sample("weights", prior.to_event(1))
    numpyro.sample("y", dist.Normal(x @ weights, jnp.sqrt(variance)).mask(mask), obs=y)


class Conjugate(NamedTuple):
    """An inverse gamma variance v, and a normal location of covariance v · `spread`."""

    shape: float
    rate: float
    spread: np.ndarray

    def volume(self, alpha: float, *, log_scale: bool) -> float:
        """Over the location and v, or log √v. Each slice at one v is an ellipsoid."""
        law, half = stats.invgamma(self.shape, scale=self.rate), len(self.spread) / 2
        v, step = np.linspace(law.ppf(1e-9), law.isf(1e-9), 20_001, retstep=True)
        stretch = 1 / (2 * v) if log_scale else np.ones_like(v)
        ridge = law.logpdf(v) - half * np.log(v) - np.log(stretch)

        def squared_radius(depth: float) -> np.ndarray:
            return 2 * np.maximum(ridge - ridge.max() + depth, 0)

        def outside(depth: float) -> float:
            return law.pdf(v) @ stats.chi2.sf(squared_radius(depth), 2 * half) * step

        depth = optimize.brentq(lambda depth: outside(depth) - alpha, 0, 100)
        unit = np.pi**half / special.gamma(half + 1) * np.sqrt(np.linalg.det(self.spread))
        return unit * (v * squared_radius(depth)) ** half @ stretch * step


def exact_values(x: np.ndarray, y: np.ndarray, alpha: float) -> dict[str, float]:
    spread = np.linalg.inv(np.eye(2) / WEIGHT_RATIO + x.T @ x)
    shape, rate = SHAPE + len(y) / 2, RATE + (y @ y - y @ x @ spread @ x.T @ y) / 2
    mean_noise = np.sqrt(rate) / special.poch(shape - 0.5, 0.5)
    at_query = Conjugate(shape, rate, np.atleast_2d(QUERY @ spread @ QUERY))
    return {
        "exact_aleatoric": 2 * stats.norm.isf(alpha / 2) * mean_noise,
        "exact_epistemic": at_query.volume(alpha, log_scale=True),
        "exact_posterior_volume": Conjugate(shape, rate, spread).volume(alpha, log_scale=False),
    }


def draw(table: dict[str, np.ndarray], alpha: float) -> Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    panels = [
        (left, ["total", "aleatoric"], "length in y", f"At x = {QUERY[1]}, α = {alpha}"),
        (right, ["epistemic", "posterior_volume"], "volume", "Over parameters"),
    ]
    for ax, names, ylabel, title in panels:
        curves = {name.replace("_", " "): table[name] for name in names}
        plot.curves(table["rows"], curves, xlabel="rows", ylabel=ylabel, title=title, ax=ax)
        exact = [table[f"exact_{name}"] for name in names if f"exact_{name}" in table]
        marks = ax.plot(table["rows"], np.transpose(exact), "ko", fillstyle="none")
        marks[0].set_label("exact")
        ax.set_xscale("log")
        ax.legend()
    left.set_ylim(bottom=0)
    right.set_yscale("log")
    return figure


def main(
    out: Path = Path("results/posterior_contraction"),
    rows: tuple[int, ...] = (30, 100, 300, 1000, 3000, 10_000),
    draws: int = 4000,
    alpha: float = 0.1,
    seed: int = 0,
) -> None:
    """Measure a conjugate posterior on ever more data, beside its exact values.

    Args:
        out: The folder for contraction.csv and contraction.png.
        rows: The sizes of the data, each the start of the next.
        draws: The length of each chain. Every draw is a member.
        alpha: The mass left outside each region.
        seed: Of the data, the chains and the importance samples.
    """
    if min(draws, *rows or [0]) < 1:
        raise ValueError("rows and draws must be at least 1")
    if not 0 < alpha < 1:
        raise ValueError("alpha must lie strictly between 0 and 1")
    random = np.random.default_rng(seed)
    x = np.stack([np.ones(max(rows)), random.uniform(-2, 2, max(rows))], 1)
    y = x @ TRUE_WEIGHTS + TRUE_NOISE * random.normal(size=len(x))
    chain_key, volume_key = jax.random.split(jax.random.key(seed))

    @jax.jit
    def sample(mask: Array) -> dict[str, Array]:
        mcmc = MCMC(NUTS(line), num_warmup=WARMUP, num_samples=draws, progress_bar=False)
        mcmc.run(chain_key, x, y, mask)
        return mcmc.get_samples()

    # Under jit, the nine measures that are not asked for cost nothing.
    local = jax.jit(lambda members: qj.uncertainty(members, alpha=alpha).local)
    results = []
    for size in tqdm(sorted(rows), disable=None):
        chain, seen = sample(np.arange(len(x)) < size), (x[:size], y[:size])
        volume = qj.posterior_volume(volume_key, line, chain, alpha, model_args=seen)
        members = qj.posterior_members(line, chain, site="y", model_args=(QUERY,))
        measured = local(members)._asdict()
        measured |= {"posterior_volume": np.exp(volume.log_volume)}
        measured |= {"relative_standard_error": volume.standard_error}
        results.append({"rows": size} | measured | exact_values(*seen, alpha))

    table = {name: np.array([result[name] for result in results]) for name in results[0]}
    out.mkdir(parents=True, exist_ok=True)
    runs.save(out / "contraction.csv", pd.DataFrame(table))
    figure = draw(table, alpha)
    runs.save(out / "contraction.png", figure)
    plt.close(figure)
    for name, column in table.items():
        print(f"{name:<24}", *(f"{value:10.5g}" for value in column))


if __name__ == "__main__":
    with plain_errors():
        tyro.cli(main)
