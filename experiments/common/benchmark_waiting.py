"""How long a person waits: for a first call, a new shape, a new family and a second process."""

import collections
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

import questjax as qj

from common.benchmark_timing import ALPHA, report

STAGES = {"jaxpr_trace": "tracing", "jaxpr_to_mlir": "lowering", "backend_compile": "compiling"}


def questions() -> dict[str, Callable[[], Any]]:
    rng = np.random.default_rng(0)

    def ensembles(rows: int) -> Any:
        return qj.uncertainty(
            qj.GaussianMixture(1, rng.normal([-2, 0, 2], 0.2, (rows, 10, 3)), 0.5)
        )

    return {
        "First `hdr`": lambda: qj.hdr(dist.Normal(), ALPHA),
        "First `hdr_of_draws`": lambda: qj.hdr_of_draws(rng.normal(size=4000), ALPHA),
        "First `uncertainty`, 100 ensembles": lambda: ensembles(100),
        "A new shape: 37 ensembles": lambda: ensembles(37),
        "A new family in `hdr`": lambda: qj.hdr(dist.Laplace(), ALPHA),
        "A new family in `uncertainty`": lambda: qj.uncertainty(dist.Gumbel(rng.normal(size=10))),
    }


def covered(spans: list[tuple[float, float]]) -> float:
    """The time within any of `spans`, which may nest or overlap."""
    total = reached = 0.0
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def sitting() -> dict[str, tuple[float, dict[str, float]]]:
    """Each question's time, and that of its stages. Those overlap, as XLA has its own threads."""
    spans: dict[str, list[tuple[float, float]]] = collections.defaultdict(list)

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        for key, stage in STAGES.items():
            if key in event:
                spans[stage].append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    times = {}
    for name, ask in questions().items():
        spans.clear()
        start = time.perf_counter()
        jax.block_until_ready(ask())
        times[name] = time.perf_counter() - start, {k: covered(v) for k, v in spans.items()}
    return times


def waiting() -> None:
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        first, second = (pool.submit(sitting).result() for _ in range(2))
    for name, (seconds, stages) in first.items():
        parts = ", ".join(f"{stage} {spent:.1f} s" for stage, spent in stages.items())
        note = f"{second[name][0]:.2f} s in a second process" + f"; {parts}" * bool(stages)
        report(name, seconds, None, note)
