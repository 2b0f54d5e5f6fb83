"""The predictive distribution of an ensemble: the equal mixture of its members."""

from numpyro.distributions import Distribution

from questjax.densities import mixtures, structure
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.mixtures import EqualMixture
from questjax.runtime import host


def predictive(members: Distribution) -> Distribution:
    """The equal mixture of `members`, which lie on the last batch axis.

    >>> import numpy as np, numpyro.distributions as dist
    >>> float(predictive(dist.Normal(np.array([0.0, 2.0]), 1.0)).variance)
    2.0
    """
    shape, mixture = member_shape(members), EqualMixture(members)
    if not mixtures.is_gaussian_mixture(members):
        return mixture
    arrays, xp = mixtures.normal_components(mixture), host.namespace(members)
    return GaussianMixture(*(xp.broadcast_to(a, (*shape[:-1], a.shape[-1])) for a in arrays))


def member_shape(members: Distribution) -> structure.Shape:
    """The batch shape of `members`, checked to end in an axis of members."""
    if not isinstance(members, Distribution):
        raise ValueError(f"members must be a NumPyro distribution, not {type(members).__name__}")
    shape = structure.batch_shape(members)
    if not shape or not shape[-1]:
        raise ValueError(f"members needs a last batch axis of members; its batch shape is {shape}")
    if len(members.event_shape) > 1:
        raise ValueError(
            f"members must be over numbers or vectors; its event shape is {members.event_shape}"
        )
    return shape
