"""The paper's baselines from information theory: entropy and the Kullback–Leibler divergence."""

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from questjax.cells import kinds
from questjax.cells.base import finite
from questjax.cells.partition import Pair, Partition
from questjax.regions import volumes
from questjax.regions.expectations import expectation
from questjax.runtime import stage

# Beside a pole, the entropy of at most this much mass may be guessed.
GUESSED_MASS = 1e-3
# In nats: smaller results than this are not asked to converge.
SLACK = 1e-3


@stage()
def entropy(p: Distribution, partition: Partition) -> Array:
    """−∫ p log p; for a discrete density, its Shannon entropy."""
    # Taken from the peak, the result's error does not depend on the unit of y.
    peak = finite(jnp.log(partition.scale) - partition.log_unit)
    mean = expectation(kinds.with_source(partition, p), lambda _, log_p: log_p - peak, slack=SLACK)
    return volumes.checked(partition, -mean - peak, _is_known(partition))


@stage()
def kullback_leibler(
    p: Distribution, q: Distribution, ours: Partition, theirs: Partition, pair: Pair
) -> Array:
    """∫ p log(p / q). It evaluates q itself, since p may lie where q has no cells."""
    ours, theirs = kinds.with_source(ours, p), kinds.with_source(theirs, q)

    def log_ratio(y: Array, log_p: Array) -> Array:
        log_q = theirs.log_density(ours.cells.shifted(y, ours.origin - theirs.origin))
        return jnp.where(jnp.isinf(log_p) & (log_p == log_q), 0, log_p - log_q)

    value = expectation(ours, log_ratio, against=(theirs, pair), slack=SLACK)
    return jnp.where(pair.resolved & _is_known(ours), jnp.maximum(value, 0), jnp.nan)


def _is_known(partition: Partition) -> Array:
    return partition.rounding.mass + partition.rounding.pole_mass < GUESSED_MASS
