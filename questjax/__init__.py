"""Uncertainty as the volume of highest density regions, in JAX."""

from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.skew_normal import SkewNormal

__all__ = ["GaussianMixture", "SkewNormal"]
