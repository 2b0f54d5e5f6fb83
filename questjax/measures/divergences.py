"""The divergences between two regions, each as its affinity.

For a divergence D with bound M, 1 − D/M is the integral of an *affinity* of the two densities over
the intersection of their regions. That form loses no digits where D is near M.

To add a divergence, name it in `Divergence` and give its affinity in `AFFINITIES`. An affinity
must double when both densities do, and be p where both are p.
"""

import math
from typing import Literal

import jax.numpy as jnp
from jax import Array

from questjax.regions.overlap import TINY, Affinity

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
