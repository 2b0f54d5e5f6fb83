"""The batch rule three times over, to show what each of its ingredients gives."""

import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from questjax.tasks.active import next_batch


def by_inputs(
    key: Array, members: Distribution, x: np.ndarray, labelled: np.ndarray, batch: int
) -> Array:
    """Spreading alone, with no word from the members."""
    return next_batch(key, members, x, labelled, batch, theta=np.zeros((*members.batch_shape, 1)))


def by_variance(
    key: Array, members: Distribution, x: np.ndarray, labelled: np.ndarray, batch: int
) -> Array:
    """A point's squared length is then in proportion to the variance of the members' means."""
    return next_batch(key, members, x, labelled, batch, theta=members.mean[..., None])


RULES: dict = {
    "batch by inputs": by_inputs,
    "batch by variance": by_variance,
    "next_batch": next_batch,
}
