"""How far a predicted mode can be trusted, with no true density at hand. Not from the paper."""

import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from questjax.cells import atom
from questjax.densities.arguments import as_float
from questjax.densities.predictive import member_shape
from questjax.regions import queries
from questjax.regions.hdr import regions
from questjax.regions.levels import hdr_level
from questjax.regions.modes import mode
from questjax.runtime import host

# The core is the region that holds a fifth of the mass. It is small enough to describe the highest
# peak alone, and large enough that a pole or a needle of little mass does not decide it.
CORE_ALPHA = 0.8
# Chosen on synthetic seeds 100 to 139 and the geyser, mcycle and engel tables. Lower powers notice
# too little of a disagreement, and higher ones drown the width in the noise of ten members.
LEVEL_POWER = 2


def mode_risk(members: Distribution) -> Float[Array, "*batch"]:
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
    member_shape(members)
    return _mode_risk(members)


@queries.staged()
def _mode_risk(members: Distribution) -> Array:
    xp, predictive = host.namespace(members), atom.mixture(members)
    peak = xp.expand_dims(host.to_host(mode(predictive)), -1 - len(members.event_shape))
    level = host.to_host(hdr_level(members, peak)).mean(-1)
    core, _ = regions(predictive, as_float(CORE_ALPHA), None, most=8, resolution=1.0)
    threshold = host.to_host(core.threshold)
    # A peak of no width is the limit of ever narrower members.
    return xp.where(threshold == np.inf, 0, 1 / (threshold * level**LEVEL_POWER))
