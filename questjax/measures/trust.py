"""How far a predicted mode can be trusted, with no true density at hand. Not from the paper."""

from jaxtyping import Array, Float
from numpyro.distributions import Delta, Distribution

from questjax.densities.predictive import member_shape, predictive
from questjax.densities.structure import unwrapped
from questjax.measures.volume import alpha_volume
from questjax.regions.hdr import hdr
from questjax.regions.places import hdr_level, mode
from questjax.runtime.compiling import compiled

# The core is the region that holds a fifth of the mass. It is small enough to describe the highest
# peak alone, and large enough that a pole or a needle of little mass does not decide it.
CORE_ALPHA = 0.8
# Chosen on synthetic seeds 100 to 139 and the geyser, mcycle and engel tables. Lower powers notice
# too little of a disagreement, and higher ones drown the width in the noise of ten members.
LEVEL_POWER = 2


def mode_risk(members: Distribution) -> Float[Array, "*batch"]:
    """Our recommended score for the mode of the predictive: the lower, the more trustworthy.

    It is 1 / (t · ℓ²), in the units of y. Here t is the threshold of the predictive's 20 % region,
    so 1 / t is the width of its highest peak, and ℓ is the mean over `members` (the last batch
    axis) of the mode's `hdr_level`: 1 if it is every member's own mode, and towards 0 if they put
    it in their tails. It ranks the chance that the outcome misses a small window around the mode.

    >>> import numpyro.distributions as dist
    >>> import numpy as np
    >>> agreeing, split = np.array([[0.0, 0.0], [-3.0, 3.0]])
    >>> [round(float(mode_risk(dist.Normal(loc, 1.0))), 1) for loc in (agreeing, split)]
    [2.6, 20.7]
    """
    member_shape(members)
    return _mode_risk(members)


@compiled()
def _mode_risk(members: Distribution) -> Array:
    if isinstance(unwrapped(members), Delta):
        # The limit of ever narrower members, whose mixture has no density to measure.
        return alpha_volume(members, CORE_ALPHA).mean(-1)
    mixture = predictive(members)
    level = hdr_level(members, mode(mixture)[..., None]).mean(-1)
    return 1 / (hdr(mixture, CORE_ALPHA).threshold * level**LEVEL_POWER)
