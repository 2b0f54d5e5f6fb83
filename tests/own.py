"""A user's class that declares none of its parameters."""

import jax
import jax.numpy as jnp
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
