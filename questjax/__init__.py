"""Uncertainty as the volume of highest density regions, in JAX."""

from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.skew_normal import SkewNormal
from questjax.measures.posterior.members import posterior_members
from questjax.measures.posterior.volume import integrated_posterior_volume, posterior_volume

__all__ = [
    "GaussianMixture",
    "SkewNormal",
    "integrated_posterior_volume",
    "posterior_members",
    "posterior_volume",
]
