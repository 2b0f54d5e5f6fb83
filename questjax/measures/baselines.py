"""The paper's baselines from information theory: entropy and the Kullback–Leibler divergence."""

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution

from questjax.cells import kinds
from questjax.cells.base import finite
from questjax.cells.partition import Cells, Pair, Partition
from questjax.regions import volumes
from questjax.regions.expectations import expectation
from questjax.runtime import stage

# Floats may blur this much mass. Beside a pole, the entropy of the second is inferred well enough.
GUESSED_MASS, INFERRED_MASS = 1e-3, 3e-2
# In nats: smaller results than this are not asked to converge.
SLACK = 1e-3


@stage()
def entropy(p: Distribution, partition: Partition) -> Array:
    """−∫ p log p; for a discrete density, its Shannon entropy."""
    # Taken from the peak, the result's error does not depend on the unit of y.
    peak = finite(jnp.log(partition.scale) - partition.log_unit)
    partition, rounding = kinds.with_source(partition, p), partition.rounding
    mean = expectation(partition, lambda _, y, log_p: log_p - peak, slack=SLACK)
    known = (rounding.mass < GUESSED_MASS) & (rounding.pole_mass < INFERRED_MASS)
    return volumes.checked(partition, -mean - peak - rounding.pole_entropy, known)


@stage()
def kullback_leibler(
    p: Distribution, q: Distribution, ours: Partition, theirs: Partition, pair: Pair
) -> Array:
    """∫ p log(p / q). It evaluates q itself, since p may lie where q has no cells."""
    ours, theirs = kinds.with_source(ours, p), kinds.with_source(theirs, q)

    def log_ratio(cells: Cells, y: Array, log_p: Array) -> Array:
        log_q = cells.evaluated(theirs, cells.shifted(y, ours.origin - theirs.origin))
        return jnp.where(jnp.isinf(log_p) & (log_p == log_q), 0, log_p - log_q)

    value = expectation(ours, log_ratio, against=(theirs, pair), slack=SLACK)
    known = ours.rounding.mass + ours.rounding.pole_mass + ours.missing < GUESSED_MASS
    return jnp.where(pair.resolved & known, jnp.maximum(value, 0), jnp.nan)
