"""How far a predicted mode can be trusted, with no true density at hand. Not from the paper."""

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from questjax.densities import mixtures, structure
from questjax.densities.ensemble import Ensemble
from questjax.densities.mixtures import Mixture
from questjax.measures.members import checked_members
from questjax.regions.hdr import regions
from questjax.regions.levels import hdr_level
from questjax.regions.modes import mode
from questjax.runtime import as_float, interpreted, pipeline

# The core is the region that holds a fifth of the mass. It is small enough to describe the highest
# peak alone, and large enough that a pole or a needle of little mass does not decide it.
CORE_ALPHA = 0.8
# Chosen on synthetic seeds 100 to 139 and the geyser, mcycle and engel tables. Lower powers notice
# too little of a disagreement, and higher ones drown the width in the noise of ten members.
LEVEL_POWER = 2


def mode_risk(members: Distribution | Ensemble) -> Float[Array, "*batch"]:
    """Our recommended score for the mode of the predictive: the lower, the more trustworthy.

    It is 1 / (t · ℓ²), a volume. Here t is the threshold of the predictive's 20 % region, so 1 / t
    is the width of its highest peak, and ℓ is the mean over `members` (the last batch axis) of the
    mode's `hdr_level`: 1 if it is every member's own mode, and towards 0 if they put it in their
    tails. It ranks the chance that the outcome misses a small window around the mode.

    >>> import numpyro.distributions as dist
    >>> import numpy as np
    >>> agreeing, split = np.array([[0.0, 0.0], [-3.0, 3.0]])
    >>> [round(float(mode_risk(dist.Normal(loc, 1.0))), 1) for loc in (agreeing, split)]
    [2.6, 20.7]
    """
    return _mode_risk(checked_members(members)[0])


@pipeline()
def _mode_risk(predictive: Mixture) -> Array:
    peak, axis = mode(predictive), len(structure.batch_shape(predictive))
    levels = hdr_level(predictive.component_distribution, peak[(slice(None),) * axis + (None,)])
    core, _ = regions(predictive, as_float(CORE_ALPHA), None, most=8, resolution=1.0)
    return _risk(core.threshold, levels, mixtures.weights_of(predictive))


@interpreted()
def _risk(threshold: Array, levels: Array, weights: Array) -> Array:
    level = mixtures.average(levels, weights.astype(levels.dtype))
    # A peak of no width is the limit of ever narrower members.
    return jnp.where(threshold == jnp.inf, 0, 1 / (threshold * level**LEVEL_POWER))
