"""Total uncertainty: the truth's volume, times a penalty for how little the two regions overlap.

For each divergence D with bound M, the penalty is 1 / (1 − D/M), and 1 − D/M is the integral of an
*affinity* of the two densities over the intersection of their regions. That form loses no digits
where D is near M.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.arguments import as_float, common_shape, require
from questjax.measures import penalty
from questjax.regions import queries, region, tabulate
from questjax.regions.pair import TINY, Affinity, Pair, paired
from questjax.runtime.batching import Rows, chunk_size, map_rows
from questjax.runtime.compiling import compiled

T = TypeVar("T")
Divergence = Literal["tv", "hellinger", "jensen_shannon", "triangular"]


def _where_both(affinity: Affinity) -> Affinity:
    def guarded(p: Array, q: Array) -> Array:
        both = (p > TINY) & (q > TINY)
        return jnp.where(both, affinity(jnp.where(both, p, 1), jnp.where(both, q, 1)), 0)

    return guarded


AFFINITIES: dict[str, Affinity] = {
    "tv": jnp.minimum,
    "hellinger": _where_both(lambda p, q: jnp.sqrt(p * q)),
    "jensen_shannon": _where_both(
        lambda p, q: (p * jnp.log1p(q / p) + q * jnp.log1p(p / q)) / math.log(4)
    ),
    "triangular": _where_both(lambda p, q: 2 * p * q / (p + q)),
}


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
    cap = check_penalty(divergence, max_penalty)
    return _integrated(truth, predictive, cap, key, divergence=divergence, resolution=resolution)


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


def _ask(
    question: Callable[..., T],
    truth: Distribution,
    predictive: Distribution,
    *args: Array,
    resolution: float,
    key: Array | None,
) -> T:
    densities = truth, predictive
    shape = common_shape(
        truth=structure.batch_shape(truth), predictive=structure.batch_shape(predictive)
    )

    def kernel(rows: Rows, p: Distribution, q: Distribution, keys: Any, *args: Array) -> T:
        tables = (tabulate.tabulate(d, rows, resolution, queries.first_key(keys)) for d in (p, q))
        return question(paired(*tables), *(a.astype(rows.dtype) for a in args))

    cells = sum(tabulate.capacity(d, resolution) for d in densities)
    shared = queries.row_key(key, shape), *(queries.for_all_rows(a, shape) for a in args)
    return map_rows(
        kernel, shape, *densities, *shared, chunk=1 if truth.event_shape else chunk_size(3 * cells)
    )


@compiled("divergence", "resolution")
def _local(
    truth: Distribution,
    predictive: Distribution,
    alpha: Array,
    cap: Array,
    key: Array | None,
    *,
    divergence: str,
    resolution: float,
) -> Array:
    def question(pair: Pair, alpha: Array, cap: Array) -> Array:
        def answer(alpha: Array) -> Array:
            return penalty.local(pair, AFFINITIES[divergence], cap, alpha, resolution)[1]

        return queries.each(answer, pair.p, alpha)

    return _ask(question, truth, predictive, alpha, cap, resolution=resolution, key=key)


@compiled("divergence", "resolution")
def _integrated(
    truth: Distribution,
    predictive: Distribution,
    cap: Array,
    key: Array | None,
    *,
    divergence: str,
    resolution: float,
) -> Array:
    def question(pair: Pair, cap: Array) -> Array:
        curves = region.area(pair.p), penalty.guide_to(pair.q)
        return penalty.integrated(pair, AFFINITIES[divergence], cap, *curves, resolution)

    return _ask(question, truth, predictive, cap, resolution=resolution, key=key)
