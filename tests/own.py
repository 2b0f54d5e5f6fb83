"""Users' classes that declare none of their parameters, or too little of them."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist


class OwnLogistic(dist.Distribution):
    support = dist.constraints.real

    def __init__(self, centre, scale=1.0):
        self.centre, self.scale = centre, scale
        super().__init__(batch_shape=jnp.shape(centre))

    def log_prob(self, y):
        return jax.scipy.stats.logistic.logpdf(y, self.centre, self.scale)

    def sample(self, key, sample_shape=()):
        return self.centre + self.scale * jax.random.logistic(key, sample_shape + self.batch_shape)


class TwoPeaks(dist.Distribution):
    """`real` holds entry by entry, so it does not tell that `centres` has an axis of its own."""

    support = dist.constraints.real
    arg_constraints: ClassVar = {
        "centres": dist.constraints.real,
        "scale": dist.constraints.positive,
    }

    def __init__(self, centres, scale):
        self.centres, self.scale = jnp.asarray(centres), jnp.asarray(scale)
        super().__init__(jnp.broadcast_shapes(self.centres.shape[:-1], self.scale.shape))

    def log_prob(self, y):
        each = jax.scipy.stats.norm.logpdf(y[..., None], self.centres, self.scale[..., None])
        return jax.nn.logsumexp(each, -1) - np.log(2)

    def sample(self, key, sample_shape=()):
        side, noise = jax.random.normal(key, (2, *sample_shape, *self.batch_shape))
        return jnp.where(side > 0, self.centres[..., 0], self.centres[..., 1]) + self.scale * noise
