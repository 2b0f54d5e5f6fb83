"""A posterior as NumPyro's samplers see it: a density on an unbounded space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, log_density, potential_energy, unconstrain_fn

from questjax.posterior.draws import Draws
from questjax.posterior.parameters import unwrap
from questjax.posterior.sites import Model, Sites
from questjax.posterior.volume.proposal import Points
from questjax.runtime import tracing

# Each half of the draws must fit a full scale matrix, and show an autocorrelation.
MIN_DRAWS_PER_COORDINATE = 4
MIN_DRAWS = 50

# From points to the log density in the model's coordinates, and in the unbounded ones.
LogDensities = Callable[[Points], tuple[np.ndarray, np.ndarray]]


def unconstrain(model: Model, sites: Sites, draws: Draws) -> tuple[Points, LogDensities]:
    """The draws as points of an unbounded space, and the log densities of such points."""
    centres = {name: np.angle(np.exp(1j * draws[name]).mean(0)) for name in _angles(sites)}
    draws = draws | {
        name: centre + np.remainder(draws[name] - centre + np.pi, 2 * np.pi) - np.pi
        for name, centre in centres.items()
    }
    inverse = tracing.in_batches(lambda draw: unconstrain_fn(model, (), {}, draw), sites.batch_size)
    try:
        by_site = dict(sorted(inverse(draws).items()))
    except NotImplementedError as error:
        raise ValueError(f"model has a latent site whose support has no volume: {error}") from None
    columns = {name: array.reshape(len(array), -1) for name, array in by_site.items()}
    _require_enough(np.hstack(list(columns.values())))
    points = np.hstack([_spread_out(name, array) for name, array in columns.items()])
    ends = np.cumsum([array.shape[1] for array in columns.values()])

    def log_densities(point: Array) -> tuple[Array, Array]:
        parts = zip(by_site.items(), jnp.split(point, ends[:-1]), strict=True)
        values = {name: part.reshape(array.shape[1:]) for (name, array), part in parts}
        constrained, _ = log_density(model, (), {}, constrain_fn(model, (), {}, values))
        with handlers.trace() as trace:
            unconstrained = -potential_energy(model, (), {}, values)
        constrained += sum(
            _misweighted(site) for name, site in trace.items() if _is_jacobian(site, sites)
        )
        # The density of an angle repeats for ever, and one turn holds the posterior.
        inside = jnp.array(
            [jnp.all(abs(values[n] - at) <= np.pi + 1e-5) for n, at in centres.items()]
        )
        return jax.tree.map(
            lambda a: jnp.where(inside.all(), a, -jnp.inf), (constrained, unconstrained)
        )

    evaluate = tracing.in_batches(log_densities, sites.batch_size)
    return points.astype(float), lambda new: evaluate(new.astype(points.dtype))


def _angles(sites: Sites) -> list[str]:
    """The latent sites that `CircularReparam` has put on the whole line."""
    names = [name for name in sites.latent if name.endswith("_unwrapped")]
    return [name for name in names if f"{name.removesuffix('_unwrapped')}_factor" in sites.values]


def _is_jacobian(site: dict[str, Any], sites: Sites) -> bool:
    return site["type"] == "sample" and site["name"] not in sites.values


def _misweighted(jacobian: dict[str, Any]) -> Array:
    """What `handlers.scale` and `handlers.mask` add to a log Jacobian.

    NumPyro applies them to it as to any factor, so the density that its samplers draw from has
    this term too, in the model's own coordinates.
    """
    scale = 1.0 if jacobian["scale"] is None else jacobian["scale"]
    applied = scale * jacobian["fn"].log_prob(jacobian["value"])
    return jnp.sum(applied) - jnp.sum(unwrap(jacobian["fn"])[0].log_factor)


def _require_enough(points: Points) -> None:
    distinct, dimension = len(np.unique(points, axis=0)), points.shape[1]
    needed = max(MIN_DRAWS, MIN_DRAWS_PER_COORDINATE * (dimension + 1))
    if distinct < needed:
        point = ". One point, such as AutoDelta gives, has no volume: use MCMC or another guide"
        raise ValueError(
            f"too few draws: a posterior of dimension {dimension} needs at least {needed} "
            f"distinct draws, and draws holds {distinct}" + (point if distinct == 1 else "")
        )


def _spread_out(name: str, points: Points) -> Points:
    """Check a site's unbounded draws, and bring in those that were rounded onto a bound."""
    if np.isnan(points).any():
        raise ValueError(f"draws of {name!r} lie outside the site's support")
    finite = np.isfinite(points)
    low = points.min(0, where=finite, initial=np.inf)
    high = points.max(0, where=finite, initial=-np.inf)
    if not np.all(low < high):
        raise ValueError(f"draws of {name!r} never vary, so they are not from a density")
    return points.clip(low, high)
