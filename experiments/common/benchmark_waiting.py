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

STAGES = {"jaxpr_to_mlir": "lowering", "backend_compile": "compiling"}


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


def sitting() -> dict[str, tuple[float, dict[str, float]]]:
    """Each question's time, and that of its stages. Those overlap, as XLA has its own threads."""
    stages: collections.Counter[str] = collections.Counter()

    def listen(event: str, seconds: float, **_: Any) -> None:
        stages.update({name: seconds for key, name in STAGES.items() if key in event})  # type: ignore[arg-type]

    jax.monitoring.register_event_duration_secs_listener(listen)  # type: ignore[arg-type]
    times = {}
    for name, ask in questions().items():
        stages.clear()
        start, busy = time.perf_counter(), time.thread_time()
        jax.block_until_ready(ask())
        tracing = max(time.thread_time() - busy - stages["lowering"], 0)
        times[name] = time.perf_counter() - start, {"tracing": tracing, **stages}
    return times


def waiting() -> None:
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        first, second = (pool.submit(sitting).result() for _ in range(2))
    for name, (seconds, stages) in first.items():
        parts = ", ".join(f"{stage} {spent:.1f} s" for stage, spent in stages.items())
        note = f"{second[name][0]:.2f} s in a second process" + f"; {parts}" * (len(stages) > 1)
        report(name, seconds, None, note)
