"""Uncertainty as the volume of highest density regions, in JAX."""

from questjax.cells.causes import Cause
from questjax.cells.landmarks import Landmarks, landmarks
from questjax.densities.ensemble import Ensemble, predictive
from questjax.densities.foreign import conditioned
from questjax.densities.functions import Density
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.densities.grid import GridDensity
from questjax.densities.histogram import Histogram
from questjax.densities.normal_inverse_gamma import NormalInverseGamma
from questjax.densities.quantiles import QuantileDensity
from questjax.densities.skew_normal import SkewNormal
from questjax.draws.joint.density import JointKernelDensity
from questjax.draws.line.density import KernelDensity
from questjax.draws.regions import hdr_of_draws
from questjax.draws.summary import summary
from questjax.measures.diagnosis import diagnose
from questjax.measures.monte_carlo import monte_carlo_volume
from questjax.measures.orderings import (
    decreasing_rearrangement,
    gini,
    levelling_order,
    lorenz_curve,
    spread_equivalent,
)
from questjax.measures.scores import score_uncertainty
from questjax.measures.total import integrated_total_uncertainty, total_uncertainty
from questjax.measures.trust import mode_risk
from questjax.measures.uncertainty import Uncertainty, uncertainty
from questjax.measures.volume import alpha_volume, coverage_curve, integrated_volume
from questjax.posterior.members import posterior_members
from questjax.posterior.volume import integrated_posterior_volume, posterior_volume
from questjax.regions.hdr import Region, hdr
from questjax.regions.levels import hdr_level
from questjax.regions.modes import mode, modes

__all__ = [
    "Cause",
    "Density",
    "Ensemble",
    "GaussianMixture",
    "GridDensity",
    "Histogram",
    "JointKernelDensity",
    "KernelDensity",
    "Landmarks",
    "NormalInverseGamma",
    "QuantileDensity",
    "Region",
    "SkewNormal",
    "Uncertainty",
    "alpha_volume",
    "conditioned",
    "coverage_curve",
    "decreasing_rearrangement",
    "diagnose",
    "gini",
    "hdr",
    "hdr_level",
    "hdr_of_draws",
    "integrated_posterior_volume",
    "integrated_total_uncertainty",
    "integrated_volume",
    "landmarks",
    "levelling_order",
    "lorenz_curve",
    "mode",
    "mode_risk",
    "modes",
    "monte_carlo_volume",
    "posterior_members",
    "posterior_volume",
    "predictive",
    "score_uncertainty",
    "spread_equivalent",
    "summary",
    "total_uncertainty",
    "uncertainty",
]
