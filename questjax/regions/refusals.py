"""The distributions that the engine refuses, each with its reason."""

from typing import Any

import numpyro.distributions as dist
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.regions import cloud


def check(p: Any, name: str) -> None:
    """Refuse what has no density with respect to volume or counting."""
    if not isinstance(p, Distribution):
        raise ValueError(f"{name} must be a NumPyro distribution, not {type(p).__name__}")
    if not isinstance(structure.unwrapped(p).support, dist.constraints.Constraint):
        raise ValueError(f"{name} must have a support")
    structure.check_intact(p)
    for part in structure.parts(p):
        if reason := _refusal(part, part is structure.unwrapped(p)):
            raise ValueError(f"{name} can't be measured: {type(part).__name__} {reason}")
    if p.event_shape:
        cloud.check(p, name)


def _refusal(part: Distribution, whole: bool) -> str | None:
    censored = dist.LeftCensoredDistribution, dist.RightCensoredDistribution
    spiked = dist.discrete.ZeroInflatedProbs, dist.discrete.HurdleProbs
    if isinstance(part, dist.ImproperUniform | dist.Unit):
        return "is not a probability distribution"
    if isinstance(part, dist.MaskedDistribution) and part._mask is not True:
        return "has no density where it is masked; measure its base_dist"
    if isinstance(part, (*censored, dist.IntervalCensoredDistribution)):
        return "mixes probabilities with densities; measure its base_dist"
    if isinstance(part, spiked) and not structure.is_discrete(part.base_dist):
        return "mixes an atom at zero with a density; measure its base_dist"
    if isinstance(part, dist.Delta) and (part.event_shape or not whole):
        return "can be measured only by itself, and in one dimension"
    if isinstance(part, dist.TransformedDistribution) and structure.is_discrete(part.base_dist):
        return "has a discrete base; measure its base_dist, whose regions count the same values"
    if isinstance(part, dist.MixtureGeneral):
        kinds = {structure.is_discrete(c) for c in part.component_distributions}
        return "mixes discrete and continuous components" if len(kinds) > 1 else None
    return None
