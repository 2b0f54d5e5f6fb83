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
from questjax.densities import centring, mixtures, structure
from questjax.densities.arguments import common_shape, require
from questjax.measures import penalty
from questjax.measures.divergences import AFFINITIES, Divergence
from questjax.regions import overlap, queries, volumes
from questjax.runtime import Rows, as_float, pipeline

T = TypeVar("T")

# Two densities' cells, and those that they have in common, take this many times the larger's room.
PAIR_COPIES = 4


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
    truth, predictive = checked_pair(truth, predictive, "predictive", resolution, key)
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
    truth, predictive = checked_pair(truth, predictive, "predictive", resolution, key)
    cap, key = check_penalty(divergence, max_penalty), queries.key_data(key)
    return _integrated(truth, predictive, cap, key, divergence=divergence, resolution=resolution)


def check_penalty(divergence: str, max_penalty: ArrayLike) -> Array:
    if divergence not in AFFINITIES:
        raise ValueError(f"divergence must be one of {list(AFFINITIES)}, not {divergence!r}")
    require(max_penalty, lambda cap: cap >= 1, "max_penalty must be at least 1")
    if np.ndim(max_penalty):
        raise ValueError(f"max_penalty must be one number; its shape is {np.shape(max_penalty)}")
    return as_float(max_penalty)


def checked_pair(
    truth: Any, other: Any, name: str, resolution: float, key: Array | None
) -> tuple[Distribution, Distribution]:
    """Two densities that can be compared, both moved to where float32 can hold them."""
    truth = queries.checked(truth, resolution, key, "truth")
    other = queries.checked(other, resolution, key, name)
    if truth.event_shape != other.event_shape:
        raise ValueError(
            f"truth and {name} differ in event shape: {truth.event_shape}, {other.event_shape}"
        )
    if structure.is_discrete(truth) != structure.is_discrete(other):
        raise ValueError(f"truth and {name} must be both discrete or both continuous")
    common_shape(**{"truth": structure.batch_shape(truth), name: structure.batch_shape(other)})
    queries.check_bounds(truth, other)
    other, truth, _ = centring.centred(other, truth)
    return truth, other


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
        accuracy = queries.accuracy(rows, resolution)._replace(ranked=True)
        both = (mixtures.padded(each, rows) for each in (truth, predictive))
        p, q = (kinds.partition(each, rows, accuracy, key) for each in both)
        return question(rows, p, q, overlap.paired(p, q), *args)

    shape = np.broadcast_shapes(*map(structure.batch_shape, (truth, predictive)))
    size = kinds.row_size(truth, predictive, resolution=resolution, copies=PAIR_COPIES)
    shared = (queries.for_all_rows(a, shape) for a in (key, *args))
    return queries.over_densities(work, shape, truth, predictive, *shared, size=size)


@pipeline("divergence", "resolution")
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


@pipeline("divergence", "resolution")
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
        return penalty.integrated(p, q, pair, area, cap, **settings)

    settings: dict[str, Any] = {"divergence": divergence, "resolution": resolution}
    return _ask(question, truth, predictive, cap, resolution=resolution, key=key)
