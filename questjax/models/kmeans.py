"""k-means on weighted rows, which lie on the last axis: the one that the processor vectorises."""

from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from questjax.models.products import matmul


def kmeans(
    points: Float[Array, "axis row"],
    counts: Float[Array, " row"],
    clusters: int,
    iterations: int,
    uniforms: Float[Array, " cluster"] | None = None,
) -> tuple[Float[Array, "cluster axis"], Float[Array, "cluster row"]]:
    """The centres after Lloyd's `iterations`, and each cluster's share of each row.

    Each starts at the row farthest from the earlier ones, or given `uniforms` as in k-means++.
    """

    def seed(carry: tuple[Array, Array], uniform: Array | None) -> tuple[tuple, Array]:
        odds, nearest = carry
        cumulative = jnp.cumsum(odds)
        merit = odds if uniform is None else cumulative > uniform * cumulative[-1]
        centre = points[:, jnp.argmax(merit)]
        nearest = jnp.minimum(nearest, ((points - centre[:, None]) ** 2).sum(0))
        return (counts * nearest, nearest), centre

    def lloyd(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        centres = carry[0]
        closeness = matmul(centres, points) - 0.5 * (centres**2).sum(1, keepdims=True)
        share = counts * (closeness == reduce(jnp.maximum, closeness))
        sizes = share.sum(1, keepdims=True)
        return jnp.where(sizes > 0, matmul(share, points.T) / sizes, centres), share

    _, centres = jax.lax.scan(seed, (counts, jnp.full_like(counts, jnp.inf)), uniforms, clusters)
    no_share = jnp.zeros((clusters, counts.size), counts.dtype)
    return jax.lax.fori_loop(0, iterations, lloyd, (centres, no_share))
