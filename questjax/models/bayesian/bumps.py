"""Features for smooth functions of standardised inputs: a plane, and bumps where the data lie."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from questjax.models.kmeans import kmeans

# The centres only have to cover the data evenly.
LLOYD_ITERATIONS = 10


class Bumps(NamedTuple):
    """Gaussian bumps, each as wide as the way to its nearest neighbour."""

    centres: Float[Array, "bump input"]
    squared_widths: Float[Array, " bump"]

    def features(self, x: Float[Array, "row input"]) -> Float[Array, "row feature"]:
        """A constant, the inputs scaled to a total variance of 1, and the bumps."""
        heights = jnp.exp(-0.5 * _squared_distances(x, self.centres) / self.squared_widths)
        return jnp.hstack([jnp.ones_like(x[:, :1]), x / x.shape[1] ** 0.5, heights])


def place_bumps(x: Float[Array, "row input"], mask: Bool[Array, " row"], count: int) -> Bumps:
    """Bumps at the k-means centres of the masked rows, started from rows far from each other."""
    # A row outside the mask holds zeros, and must not start a centre when the others run out.
    points = jnp.where(mask[:, None], x, x[mask.argmax()][None]).T
    centres, _ = kmeans(points, mask.astype(x.dtype), count, LLOYD_ITERATIONS)
    # Inputs with few distinct values give centres that coincide, up to the rounding of a mean.
    gaps = _squared_distances(centres, centres)
    apart = gaps > jnp.finfo(x.dtype).eps
    return Bumps(centres, gaps.min(1, where=apart, initial=jnp.inf))


def _squared_distances(x: Array, centres: Array) -> Float[Array, "row bump"]:
    return jnp.square(x[:, None] - centres).sum(-1)
