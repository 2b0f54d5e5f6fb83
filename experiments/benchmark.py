"""questjax beside NumPy, ArviZ and cgmm in one run, and its cost as the problem grows."""

import functools
import multiprocessing
import os
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import tyro
from jax import Array
from scipy import stats

import questjax as qj
from questjax.data import synthetic
from questjax.models import Experts

from common.benchmark_families import planes, posteriors
from common.benchmark_timing import ALPHA, ALPHAS, beside, report, sorted_volumes, timed
from common.benchmark_transforms import transforms
from common.benchmark_waiting import waiting
from common.exits import plain_errors

Part = Literal[
    "waiting", "measures", "transforms", "posteriors", "planes", "draws", "experts", "scaling"
]


def fitted_bimodal() -> tuple[Any, Array, Array]:
    x, y = synthetic.sample(jax.random.key(0), "bimodal", 1000)
    features = synthetic.expert_features(x)
    return Experts().fit(jax.random.key(1), features, y), features, y


def conditionals(rows: int) -> tuple[Any, Any]:
    """The fitted ensemble and its truth."""
    x = jnp.linspace(-2, 2, rows)
    members = fitted_bimodal()[0].members(synthetic.expert_features(x))
    return members, synthetic.conditional("bimodal", x)


def numpy_measures(members: np.ndarray, truth: np.ndarray) -> list[Any]:
    """The twelve measures of one conditional on the paper's grids: 5,000 points and 100 × 100."""
    (weights, loc, scale), flat = members, members.reshape(3, -1)
    y = np.linspace((loc - 6 * scale).min(), (loc + 6 * scale).max(), 5000)
    p, q = (
        np.einsum("k,kn", w / s / w.sum(), np.exp(-(((y - m[:, None]) / s[:, None]) ** 2) / 2))
        / np.sqrt(2 * np.pi)
        + 1e-300
        for w, m, s in (truth, flat)
    )
    step = y[1] - y[0]
    (p_least, volumes), (q_least, _) = sorted_volumes(p, step), sorted_volumes(q, step)
    overlaps = ((p >= p_least[:, None]) & (q >= q_least[:, None])) @ np.minimum(p, q) * step
    totals = volumes * np.minimum((1 - ALPHAS) / (overlaps + 1e-300), 1e3)
    means = (weights * loc).sum(1)
    theta = np.stack([means, np.log((weights * (scale**2 + loc**2)).sum(1) - means**2) / 2])
    a, b = np.linspace(theta.min(1) - 4 * theta.std(1), theta.max(1) + 4 * theta.std(1), 100).T
    second_order = stats.gaussian_kde(theta)(np.reshape(np.meshgrid(a, b), (2, -1)))
    spreads = sorted_volumes(second_order, (a[1] - a[0]) * (b[1] - b[0]))[1]
    mean = step * p @ y
    baselines = step * p @ (y - mean) ** 2, (mean - means.mean()) ** 2, -step * np.log([p, q]) @ p
    curves = np.array([volumes, spreads, totals])
    return [curves[:, 0], np.trapezoid(curves[:, 1:], ALPHAS[1:]), baselines]


def measures(rows: int = 10_000, slow_rows: int = 200) -> None:
    members, truth = conditionals(rows)
    arrays = [
        np.stack([p.weights, p.loc, p.scale], 1).astype(float)[:: rows // slow_rows]
        for p in (members, truth)
    ]
    slow, _, theirs = timed(lambda: [numpy_measures(*row) for row in zip(*arrays, strict=True)])
    slow /= slow_rows
    report("Twelve measures, Algorithm 1 in NumPy", slow)
    jitted: Any = jax.jit(qj.uncertainty)
    for name, run in [("a plain call", qj.uncertainty), ("under `jax.jit`", jitted)]:
        fast, compiling, ours = timed(functools.partial(run, members, truth))
        apart = np.abs(np.array(ours.local).T[:: rows // slow_rows] / [r[0] for r in theirs] - 1)
        note = f"{beside('NumPy', slow, fast / rows, compiling)}; agree to {apart.max():.1%}"
        report(f"Twelve measures, {name}", fast / rows, compiling, note)
    fast, compiling, _ = timed(lambda: qj.uncertainty(members), 1)
    report("Twelve measures with no truth", fast / rows, compiling)


def draws(rows: int = 4000, slow_rows: int = 200) -> None:
    from arviz_stats.base import array_stats

    rng, width = np.random.default_rng(0), 2 * stats.norm.isf(ALPHA / 2)
    noise, side = rng.normal(size=(rows, 1000)), rng.choice([-1, 1], (rows, 1000))
    longest = 0.0
    for name, values, volume in [
        ("normal", noise, width),
        ("two peaks", noise + 7.5 * side, 2 * width),
        ("far peaks", noise + 150 * side, 2 * width),
    ]:
        slow, notes = np.inf, []
        for method in ("multimodal", "multimodal_sample"):
            with warnings.catch_warnings(action="ignore"):
                peer = functools.partial(array_stats.hdi, method=method, max_modes=100)
                seconds, _, ends = timed(functools.partial(peer, values[:slow_rows], 1 - ALPHA))
            slow = min(slow, seconds / slow_rows)
            notes.append(np.median(np.abs(np.nansum(np.diff(ends), (1, 2)) / volume - 1)))
        report(f"1,000 draws, {name}: ArviZ", slow, None, f"median error {min(notes):.1%}")
        fast, compiling, ours = timed(
            functools.partial(qj.hdr_of_draws, jnp.asarray(values), ALPHA)
        )
        error = np.median(np.abs(ours.volume[:slow_rows] / volume - 1))
        compiling = longest = max(compiling, longest)  # all three cases share their programs
        note = f"{beside('ArviZ', slow, fast / rows, compiling)}; median error {error:.1%}"
        report(f"1,000 draws, {name}: `hdr_of_draws`", fast / rows, compiling, note)


def experts() -> None:
    import cgmm

    fast, compiling, (ours, *data) = timed(fitted_bimodal)
    x, y = (np.asarray(a, float) for a in data)
    start = time.perf_counter()
    theirs = [
        cgmm.MixtureOfExpertsRegressor(3, reg_covar=1e-4, random_state=member).fit(x[rows], y[rows])
        for member, rows in enumerate(np.random.default_rng(0).integers(0, len(y), (10, len(y))))
    ]
    slow = time.perf_counter() - start
    fit = np.mean([member.log_prob(x, y).mean() for member in theirs])
    report("Ensemble by EM, cgmm", slow, None, f"log-likelihood {fit:.3f}")
    note = beside("cgmm", slow, fast, compiling).replace("rows", "fits")
    note += f"; log-likelihood {ours.log_likelihood.mean():.3f}"
    report("Ensemble by EM, `Experts`", fast, compiling, note)


def cost(rows: int) -> tuple[float, ...]:
    """The time, the time to compile and the peak memory of a batch, in a process of its own."""
    (ensemble, truth), run = conditionals(rows), jax.jit(qj.uncertainty)
    start = time.perf_counter()
    ready = run.lower(ensemble, truth).compile()
    compiling = time.perf_counter() - start
    seconds = timed(lambda: ready(ensemble, truth), 1)[0]
    return seconds, compiling, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def scaling() -> None:
    # A spawned process would inherit this one's peak memory.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for rows in 10**5, 10**6:
            seconds, compiling, memory = pool.submit(cost, rows).result()
            report(f"{rows:,} conditionals", seconds, compiling, f"peak memory {memory:.2f} GB")


def main(parts: tuple[Part, ...] = get_args(Part)) -> None:
    """Print a Markdown table of times. Run it on an idle machine, with the `peers` extra.

    Args:
        parts: Which comparisons to make.
    """
    print("| What | Time | Compiling | |\n|---|--:|--:|---|", flush=True)
    known = waiting, measures, transforms, posteriors, planes, draws, experts, scaling
    for part in (part for part in known if part.__name__ in parts):
        # Each part starts with no programs, on disk or in memory, so that all of its own count.
        with (
            tempfile.TemporaryDirectory() as os.environ["QUESTJAX_CACHE"],
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process,
        ):
            try:
                process.submit(part).result()
            except ModuleNotFoundError as error:
                raise ValueError(f'{error}; install the peers: pip install ".[peers]"') from None


if __name__ == "__main__":
    with plain_errors():
        tyro.cli(main)
