"""From a site's likelihood to the distribution of the outcome itself."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.posterior.parameters import map_attributes, unwrap
from questjax.posterior.sites import Model
from questjax.runtime import Shape

NORMALS = dist.MultivariateNormal, dist.LowRankMultivariateNormal, dist.GaussianRandomWalk
# The event of the last is the two ends of an interval.
CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)


def without_censoring(model: Model) -> Model:
    """Censoring says how outcomes were observed, and is no part of their distribution."""

    def uncensor(site: dict[str, Any]) -> None:
        if site["type"] == "sample" and _holds(site["fn"], CENSORED):
            site["fn"] = _uncensored(site["fn"], 0)

    return handlers.substitute(model, substitute_fn=uncensor)


def outcome(p: Distribution, joint: bool | None) -> tuple[Distribution, Shape]:
    """The family whose event is what counts as one outcome, and the shape of all its rows."""
    family, rows = unwrap(p)
    if joint and p.event_dim > family.event_dim:
        return family.expand(rows).to_event(p.event_dim - family.event_dim), p.batch_shape
    if joint is None or joint or not family.event_dim:
        return family, rows
    if structure.behaves_as(family, *NORMALS):
        return dist.Normal(family.mean, jnp.sqrt(family.variance)), p.shape()
    if structure.behaves_as(family, dist.MultivariateStudentT):
        scale = jnp.linalg.norm(family.scale_tril, axis=-1)
        return dist.StudentT(family.df[..., None], family.loc, scale), p.shape()
    raise ValueError(f"joint=False needs a normal or a Student-t, not a {type(family).__name__}")


def _uncensored(p: Any, rank: int) -> Any:
    """Censoring gives its base's arrays at least `rank` axes, so their batch shapes must follow."""
    if not isinstance(p, Distribution):
        return p
    if isinstance(p, CENSORED):
        return _uncensored(p.base_dist, max(rank, len(p.batch_shape))).expand(p.batch_shape)
    shape = (1,) * (rank - len(p.batch_shape)) + p.batch_shape
    new = map_attributes(p, lambda _, value: _uncensored(value, rank), shape)
    if _holds(p, CENSORED[-1]):
        new._event_shape = p.event_shape[:-1]
    return new


def _holds(p: Distribution, families: Any) -> bool:
    return any(isinstance(part, families) for part in structure.parts(p))
