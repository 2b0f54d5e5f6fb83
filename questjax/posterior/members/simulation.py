"""Members that are mixtures over simulated noise.

Every draw sees the same random numbers, so members differ only as their draws do, and the error of
the simulation does not look like disagreement. Many paths are simulated, and each row thins them to
a few components.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Cauchy, Delta, Distribution

from questjax.densities import structure
from questjax.densities.arguments import require
from questjax.densities.evaluation import LOCATION_SCALE
from questjax.posterior.draws import Draws, count
from questjax.posterior.members.stacking import Layout, nan_unless
from questjax.posterior.members.thinning import REFERENCE_DRAWS, by_quantiles, by_strata
from questjax.posterior.parameters import with_inner_axes
from questjax.posterior.sites import Sites
from questjax.runtime import Shape, interpreted, tracing

# 4,096 paths give a standard deviation to about 1 %.
COMPONENTS, PATHS_PER_COMPONENT = 128, 32
# Draws in one batch share the work of making the random numbers; more gain nothing.
MAX_BATCH, VALUES_PER_BATCH = 16, 2**22
# A gigabyte of float32 for each parameter.
MAX_VALUES = 2**28
# A kernel this share of the way to its fourth neighbour is 1.5 even gaps wide: no ripple is left,
# and the variance grows by under 1 %.
NEIGHBOUR, KERNEL_SHARE = 4, 0.75
# If a component supplies more than this share of the density at its own outcomes, on average, the
# mixture has gaps that shrink its regions by a few percent.
MAX_OWN_SHARE = 0.25
# That average is over the outcomes of so many components.
PROBES = 64
# Means that differ by fewer standard errors than this differ by the simulation's error alone.
RESOLVED = 5.0


def check_options(key: Any, components: Any) -> None:
    if (
        not isinstance(components, int | np.integer)
        or components < 8
        or components & components - 1
    ):
        raise ValueError(f"components must be a power of two from 8 up, not {components!r}")
    try:
        is_key = key is None or jax.random.key_data(key).ndim == 1
    except TypeError:
        is_key = False
    if not is_key:
        raise ValueError("key must be one JAX key, such as jax.random.key(0)")


def simulate(
    key: Array, layout: Layout, draws: Draws, sites: Sites, components: int, valid: Any
) -> Distribution:
    """The site's family with batch shape (*rows, member, component). It is NaN unless `valid`."""
    rows, paths = math.prod(layout.rows), components * PATHS_PER_COMPONENT
    if rows * max(count(draws) * components, REFERENCE_DRAWS * paths) > MAX_VALUES:
        raise ValueError(
            f"{rows} rows × {count(draws)} draws × {components} components are too many to "
            "simulate at once: thin the draws, or take fewer inputs at a time"
        )
    if isinstance(layout.family, Delta):
        raise ValueError(
            "site is a Delta, so its noise has no density: name the site that it copies"
        )
    size = min(max(VALUES_PER_BATCH // (paths * sites.size), 1), MAX_BATCH)
    places = with_inner_axes(layout.family)

    def on_path(draw: Draws, seed: Array) -> list[Any]:
        """The noisy arrays, each with shape (*rows, ...)."""
        pairs = zip(layout.arrays(draw, seed, layout.noisy), places, strict=True)
        return [a if a is None else _for_all_rows(a, inner, layout.rows) for a, (_, inner) in pairs]

    def on_paths(draw: Draws) -> list[Any]:
        return jax.vmap(on_path, (None, 0))(draw, jax.random.split(key, paths))

    kinds = [(array.dtype.kind, inner) for array, inner in itertools.compress(places, layout.noisy)]
    if kinds == [("f", 0)]:
        noisy = by_quantiles(on_paths, draws, components, size)
    else:
        noisy = by_strata(on_paths, draws, components, len(layout.rows), size)
    noise_free = jax.tree.map(
        lambda a: a[:, None], layout.noise_free_arrays(draws, sites.batch_size)
    )

    def stacked(noisy: list[Any], valid: Any) -> Distribution:
        arrays = [b if a is None else a for a, b in zip(noisy, noise_free, strict=True)]
        return layout.stack(nan_unless(valid, arrays), (count(draws), components))

    # A wider Cauchy would move the mixture's tails as well as close its gaps.
    if structure.behaves_as(layout.family, *{*LOCATION_SCALE} - {Cauchy}):
        p = stacked(noisy, valid)
        if np.shape(p.loc)[-1:] != (components,):
            return p
        return structure.replace(p, loc=_centred(p.loc, paths), scale=_widened(p.loc, p.scale))
    overlaps = _own_share(key, layout, noisy, noise_free, components) <= MAX_OWN_SHARE
    require(
        overlaps,
        np.all,
        f"the noise is far wider than the site's own {type(layout.family).__name__}, so "
        f"{components} components leave gaps: pass components={4 * components} or more",
    )
    # Whole numbers can't be NaN, so then the other arrays are.
    valid = valid & (overlaps.all() | any(kind == "f" for kind, _ in kinds))
    return stacked(nan_unless(overlaps[:, None], noisy), valid)


def _for_all_rows(array: Array, inner: int, rows: Shape) -> Array:
    return jnp.broadcast_to(array, rows + ((1,) * inner + array.shape)[array.ndim :])


@interpreted("paths")
def _centred(loc: Array, paths: int) -> Array:
    """Locations (..., member, component), with one mean where the members' can't be told apart.

    Members that share their mean, as a random walk's do, would else get a spurious coordinate of θ.
    """
    differences = loc - loc[..., :1, :]
    differences -= differences.mean(-2, keepdims=True)
    shifts = differences.mean(-1, keepdims=True)
    signal, noise = (jnp.square(a).mean((-2, -1), keepdims=True) for a in (shifts, differences))
    return loc - jnp.where(signal < RESOLVED**2 * noise / paths, shifts, 0)


@interpreted()
def _widened(loc: Array, scale: Array) -> Array:
    """Scales no narrower than the gaps between components, as in a nearest-neighbour estimate.

    A location that repeats comes from a discrete site. Its gaps are real, so it stays as it is.
    """
    order = jnp.argsort(loc, -1)
    ordered = jnp.take_along_axis(loc, order, -1)
    padding = [(0, 0)] * (loc.ndim - 1) + [(NEIGHBOUR, NEIGHBOUR)]
    padded = jnp.pad(ordered, padding, constant_values=jnp.inf)

    def gap(steps: int) -> Array:
        return abs(padded[..., NEIGHBOUR + steps :][..., : loc.shape[-1]] - ordered)

    reach = gap(NEIGHBOUR)
    for left in range(1, NEIGHBOUR + 1):
        reach = jnp.minimum(reach, jnp.maximum(gap(-left), gap(NEIGHBOUR - left)))
    width = jnp.where((gap(1) == 0) | (gap(-1) == 0), 0, KERNEL_SHARE * reach)
    return jnp.maximum(scale, jnp.take_along_axis(width, jnp.argsort(order, -1), -1))


def _own_share(key: Array, layout: Layout, noisy: list, noise_free: list, components: int) -> Any:
    """The mean share of a component in the density at its own outcome, with shape (draw, *rows)."""
    step, axis = max(components // PROBES, 1), -layout.family.event_dim - 1
    probes = np.arange(step // 2, components, step)
    arrays = [b if a is None else a for a, b in zip(noisy, noise_free, strict=True)]

    def share(own: list[Any]) -> Array:
        p = layout.stack(
            [b[0] if a is None else a for a, b in zip(own, arrays, strict=True)], (components,)
        )
        try:
            y = jnp.expand_dims(jnp.moveaxis(p.sample(key), axis, 0)[probes], axis)
        except NotImplementedError:
            raise ValueError(f"site is a {type(p).__name__}, which needs a sample method") from None
        shares = jax.nn.softmax(jnp.where(p.support(y), p.log_prob(y), -jnp.inf))
        return jnp.nan_to_num(jnp.nanmean(jnp.diagonal(shares[..., probes], 0, 0, -1), -1))

    size = max(VALUES_PER_BATCH // (math.prod(layout.rows) * len(probes) * components), 1)
    own = [a if varies else None for a, varies in zip(arrays, layout.varies, strict=True)]
    return tracing.in_batches(share, min(size, MAX_BATCH))(own)
