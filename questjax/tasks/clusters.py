"""Pick points that cover a cloud, given some that are picked already.

This is LCMD, "largest cluster, maximum distance": Holzmüller, Zaverkin, Kästner and Steinwart
(2023), *A Framework and Benchmark for Deep Batch Active Learning for Regression*. Each point
belongs to its nearest centre, and a cluster's size is the sum of its squared distances. The next
centre is the farthest point of the largest cluster. Only each point's nearest centre is kept, so
memory is linear in the points.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

__all__: list[str] = []

# The given centres are compared with all points this many at a time, by one matrix product.
BLOCK = 64


class Clusters(NamedTuple):
    centre: Int[Array, " point"]  # the index of each point's nearest centre
    distance: Float[Array, " point"]  # squared


def new_centres(
    points: Float[Array, "point axis"],
    centres: Bool[Array, " point"],
    candidates: Bool[Array, " point"],
    rationed: Bool[Array, " point"],
    count: int,
) -> Int[Array, " count"]:
    """`count` of the `candidates`, in the order of picking. The first of several equals wins.

    Those that are `rationed` get no more than their share. If the candidates run out, the
    remaining indices are `len(points)`.
    """
    ration = jnp.round(count * rationed.mean(where=candidates))

    def pick(state: tuple[Clusters, Array], _: None) -> tuple[tuple[Clusters, Array], Array]:
        clusters, left = state
        allowed = left & (~rationed | ((rationed & candidates & ~left).sum() < ration))
        distance = jnp.where(allowed, clusters.distance, 0)
        size = jnp.zeros_like(distance).at[clusters.centre].add(distance)[clusters.centre]
        new = jnp.where(allowed & (size == size.max()), distance, -1).argmax()
        to_new = Clusters(new.astype(clusters.centre.dtype), _squared(points - points[new]))
        state = _nearer(clusters, to_new), left.at[new].set(False)
        return state, jnp.where(allowed[new], new, len(points))

    return lax.scan(pick, (_clusters(points, centres), candidates), length=count)[1]


def _clusters(points: Array, centres: Array) -> Clusters:
    """The clusters of the marked centres. With none, all points form one, around the origin."""
    norms, count = _squared(points), centres.sum()
    # The last block is filled up with the first centre.
    indices = jnp.flatnonzero(centres, size=len(points) + BLOCK, fill_value=centres.argmax())

    def add_block(block: Array, clusters: Clusters) -> Clusters:
        some = lax.dynamic_slice_in_dim(indices, block * BLOCK, BLOCK)
        # |p − c|² = |p|² + |c|² − 2 p·c, whose first term is the same for all centres.
        products = jnp.matmul(points, points[some].T, precision="highest")
        centre = some[(norms[some][None] - 2 * products).argmin(1)]
        # That form cancels for near neighbours, so the winner's distance is taken directly.
        return _nearer(clusters, Clusters(centre, _squared(points - points[centre])))

    start = Clusters(jnp.zeros(len(points), indices.dtype), jnp.where(count > 0, jnp.inf, norms))
    return lax.fori_loop(0, -(-count // BLOCK), add_block, start)


def _nearer(old: Clusters, new: Clusters) -> Clusters:
    moves = new.distance < old.distance
    return Clusters(*(jnp.where(moves, *pair) for pair in zip(new, old, strict=True)))


def _squared(vectors: Array) -> Array:
    return (vectors**2).sum(-1)
