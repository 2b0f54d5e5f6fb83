"""A posterior as NumPyro's samplers see it: a density on an unbounded space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, log_density, potential_energy, unconstrain_fn

from questjax.posterior.parameters import unwrap
from questjax.posterior.proposal import Points
from questjax.posterior.sites import Model, Sites
from questjax.runtime.tracing import in_batches

# Each half of the draws must fit a full scale matrix, and show an autocorrelation.
MIN_DRAWS_PER_COORDINATE = 4
MIN_DRAWS = 50

# From points to the log density in the model's coordinates, and in the unbounded ones.
LogDensities = Callable[[Points], tuple[np.ndarray, np.ndarray]]


def unconstrain(model: Model, sites: Sites, grouped: dict[str, Any]) -> tuple[Points, LogDensities]:
    """The draws as points of an unbounded space, and the log densities of such points."""
    flat = {name: np.reshape(array, (-1, *array.shape[2:])) for name, array in grouped.items()}
    centres = {name: _mean_angle(flat[name]) for name in _angles(sites)}
    for name, centre in centres.items():
        flat[name] = centre + np.remainder(flat[name] - centre + np.pi, 2 * np.pi) - np.pi
    try:
        to_free = in_batches(lambda draw: unconstrain_fn(model, (), {}, draw), sites.batch_size)
        by_site = dict(sorted(to_free(flat).items()))
    except NotImplementedError as error:
        raise ValueError(f"model has a latent site whose support has no volume: {error}") from None
    columns = {name: array.reshape(len(array), -1) for name, array in by_site.items()}
    _require_enough(np.hstack(list(columns.values())))
    free = np.hstack([_spread_out(name, array) for name, array in columns.items()])
    ends = np.cumsum([array.shape[1] for array in columns.values()])

    def heights(point: Array) -> tuple[Array, Array]:
        parts = zip(by_site.items(), jnp.split(point, ends[:-1]), strict=True)
        values = {name: part.reshape(array.shape[1:]) for (name, array), part in parts}
        height, _ = log_density(model, (), {}, constrain_fn(model, (), {}, values))
        with handlers.trace() as trace:
            free_height = -potential_energy(model, (), {}, values)
        height += sum(
            _misweighted(site) for name, site in trace.items() if _is_jacobian(site, sites)
        )
        # The density of an angle repeats for ever, and one turn holds the posterior.
        inside = jnp.array(
            [jnp.all(abs(values[n] - at) <= np.pi + 1e-5) for n, at in centres.items()]
        )
        return jax.tree.map(lambda a: jnp.where(inside.all(), a, -jnp.inf), (height, free_height))

    evaluate = in_batches(heights, sites.batch_size)
    return free.astype(float), lambda points: evaluate(points.astype(free.dtype))


def _angles(sites: Sites) -> list[str]:
    """The latent sites that `CircularReparam` has put on the whole line."""
    names = [name for name in sites.latent if name.endswith("_unwrapped")]
    return [name for name in names if f"{name.removesuffix('_unwrapped')}_factor" in sites.values]


def _mean_angle(angles: np.ndarray) -> np.ndarray:
    return np.arctan2(np.sin(angles).mean(0), np.cos(angles).mean(0))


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


def _require_enough(free: Points) -> None:
    distinct, dimension = len(np.unique(free, axis=0)), free.shape[1]
    needed = max(MIN_DRAWS, MIN_DRAWS_PER_COORDINATE * (dimension + 1))
    if distinct < needed:
        point = ". One point, such as AutoDelta gives, has no volume: use MCMC or another guide"
        raise ValueError(
            f"too few draws: a posterior of dimension {dimension} needs at least {needed} "
            f"distinct draws, and draws holds {distinct}" + (point if distinct == 1 else "")
        )


def _spread_out(name: str, free: Points) -> Points:
    """Check a site's unbounded draws, and bring in those that were rounded onto a bound."""
    if np.isnan(free).any():
        raise ValueError(f"draws of {name!r} lie outside the site's support")
    finite = np.isfinite(free)
    low = free.min(0, where=finite, initial=np.inf)
    high = free.max(0, where=finite, initial=-np.inf)
    if not np.all(low < high):
        raise ValueError(f"draws of {name!r} never vary, so they are not from a density")
    return free.clip(low, high)
