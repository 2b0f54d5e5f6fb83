"""Total uncertainty: the truth's volume, times a penalty for how little the two regions overlap."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.cells import kinds
from questjax.cells.partition import Pair, Partition
from questjax.densities import structure
from questjax.densities.arguments import as_float, common_shape, require
from questjax.measures import penalty
from questjax.measures.divergences import AFFINITIES, Divergence
from questjax.regions import overlap, queries, volumes
from questjax.runtime import host
from questjax.runtime.batching import Rows
from questjax.runtime.tangents import rough_derivative

T = TypeVar("T")

# Two densities' cells, and those that they have in common, take this many times the larger's room.
PAIR_COPIES = 4
# Up to this cap, enough points lie where two regions part to give the integral's derivative.
SMOOTH_PENALTY = 20


def total_uncertainty(
    truth: Distribution,
    predictive: Distribution,
    alpha: ArrayLike,
    *,
    divergence: Divergence = "tv",
    max_penalty: ArrayLike = 1e3,
    resolution: float = 1.0,
    key: Array | None = None,
) -> Float[Array, "*batch"]:
    """V_α(truth) / (1 − D/M), with D between the two densities conditioned on their regions.

    The penalty 1 / (1 − D/M) is capped at `max_penalty`, which may be inf. The two batch shapes
    broadcast, and the result has shape batch + alpha.

    >>> import numpyro.distributions as dist
    >>> round(float(total_uncertainty(dist.Uniform(0.0, 1.0), dist.Uniform(0.5, 1.5), 0.1)), 3)
    1.8
    """
    check_pair(truth, predictive, "predictive", resolution, key)
    alpha, cap = queries.check_alpha(alpha), check_penalty(divergence, max_penalty)
    key = queries.key_data(key)
    return _local(truth, predictive, alpha, cap, key, divergence=divergence, resolution=resolution)


def integrated_total_uncertainty(
    truth: Distribution,
    predictive: Distribution,
    *,
    divergence: Divergence = "tv",
    max_penalty: ArrayLike = 1e3,
    resolution: float = 1.0,
    key: Array | None = None,
) -> Float[Array, "*batch"]:
    """The integral of `total_uncertainty` over α from 0 to 1.

    Without a cap on the penalty it is infinite whenever the two modes differ.
    """
    check_pair(truth, predictive, "predictive", resolution, key)
    cap, key = check_penalty(divergence, max_penalty), queries.key_data(key)
    total = _integrated(truth, predictive, cap, key, divergence=divergence, resolution=resolution)
    return with_caveat(total, truth, max_penalty)


def with_caveat(total: Array, p: Distribution, max_penalty: Any) -> Array:
    """An integrated `total` of densities like `p`, which warns if its derivative is rough."""
    if not p.event_shape or (not host.is_traced(max_penalty) and max_penalty <= SMOOTH_PENALTY):
        return total
    return rough_derivative(
        total,
        "in several dimensions, the derivative of the integrated total rests on a few points and "
        f"may be off by a third or more: set max_penalty to a number up to {SMOOTH_PENALTY}",
    )


def check_penalty(divergence: str, max_penalty: ArrayLike) -> Array:
    if divergence not in AFFINITIES:
        raise ValueError(f"divergence must be one of {list(AFFINITIES)}, not {divergence!r}")
    require(max_penalty, lambda cap: cap >= 1, "max_penalty must be at least 1")
    if np.ndim(max_penalty):
        raise ValueError(f"max_penalty must be one number; its shape is {np.shape(max_penalty)}")
    return as_float(max_penalty)


def check_pair(truth: Any, other: Any, name: str, resolution: float, key: Array | None) -> None:
    queries.check_density(truth, resolution, key, "truth")
    queries.check_density(other, resolution, key, name)
    if truth.event_shape != other.event_shape:
        raise ValueError(
            f"truth and {name} differ in event shape: {truth.event_shape}, {other.event_shape}"
        )
    if structure.is_discrete(truth) != structure.is_discrete(other):
        raise ValueError(f"truth and {name} must be both discrete or both continuous")
    queries.check_bounds(truth, other)


def _ask(
    question: Callable[..., T],
    truth: Distribution,
    predictive: Distribution,
    *args: Array,
    resolution: float,
    key: Any,
) -> T:
    """`question(rows, p, q, pair, *args)` for every row of the two densities."""

    def work(rows: Rows, truth: Distribution, predictive: Distribution, key: Any, *args: Any) -> T:
        accuracy = queries.accuracy(rows, resolution)
        p, q = (kinds.partition(each, rows, accuracy, key) for each in (truth, predictive))
        return question(rows, p, q, overlap.paired(p, q), *args)

    shape = common_shape(
        truth=structure.batch_shape(truth), predictive=structure.batch_shape(predictive)
    )
    chunk = min(kinds.chunk_size(each, resolution, PAIR_COPIES) for each in (truth, predictive))
    shared = (queries.for_all_rows(a, shape) for a in (key, *args))
    return queries.map_densities(work, shape, truth, predictive, *shared, chunk=chunk)


@queries.staged("divergence", "resolution")
def _local(
    truth: Distribution,
    predictive: Distribution,
    alpha: Array,
    cap: Array,
    key: Any,
    *,
    divergence: str,
    resolution: float,
) -> Array:
    def question(rows: Rows, p: Partition, q: Partition, pair: Pair, alpha: Any, cap: Any) -> Array:
        def answer(alpha: Array) -> Array:
            return penalty.local(p, q, pair, alpha, cap, divergence, resolution)[1]

        return queries.each(answer, rows, alpha)

    return _ask(question, truth, predictive, alpha, cap, resolution=resolution, key=key)


@queries.staged("divergence", "resolution")
def _integrated(
    truth: Distribution,
    predictive: Distribution,
    cap: Array,
    key: Any,
    *,
    divergence: str,
    resolution: float,
) -> Array:
    def question(rows: Rows, p: Partition, q: Partition, pair: Pair, cap: Array) -> Array:
        area = volumes.area(p, resolution)
        return penalty.integrated(p, q, pair, area, cap, **settings)[1]

    settings: dict[str, Any] = {"divergence": divergence, "resolution": resolution}
    return _ask(question, truth, predictive, cap, resolution=resolution, key=key)
