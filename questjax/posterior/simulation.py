"""Members that are mixtures over simulated noise.

Every draw sees the same random numbers, so members differ only as their draws do, and the error of
the simulation does not look like disagreement. Many paths are simulated, and each row thins them to
a few components.
"""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Delta, Distribution

from questjax.densities import structure
from questjax.densities.arguments import is_traced
from questjax.densities.evaluation import LOCATION_SCALE
from questjax.posterior.parameters import parameters
from questjax.posterior.sites import Sites
from questjax.posterior.stacking import Draw, Layout, unless
from questjax.posterior.thinning import REFERENCE_DRAWS, by_quantiles, by_strata
from questjax.runtime import tracing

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
    key: Array, layout: Layout, draws: Draw, sites: Sites, components: int, sound: Any
) -> Distribution:
    """The site's family with batch shape (*rows, member, component)."""
    count, rows = len(next(iter(draws.values()))), math.prod(layout.rows)
    paths = components * PATHS_PER_COMPONENT
    if rows * max(count * components, REFERENCE_DRAWS * paths) > MAX_VALUES:
        raise ValueError(
            f"{rows} rows × {count} draws × {components} components are too many to simulate at "
            "once: thin the draws, or take fewer inputs at a time"
        )
    if isinstance(layout.family, Delta):
        raise ValueError(
            "site is a Delta, so its noise has no density: name the site that it copies"
        )
    size = min(max(VALUES_PER_BATCH // (paths * sites.size), 1), MAX_BATCH)

    def on_paths(draw: Draw) -> list[Any]:
        """The noisy arrays, each with shape (path, *rows, ...)."""
        seeds = jax.random.split(key, paths)
        arrays = jax.vmap(lambda seed: layout.arrays(draw, seed, layout.noisy))(seeds)
        return [
            _for_all_rows(a, inner, layout.rows) for a, inner in zip(arrays, inners, strict=True)
        ]

    inners = layout.inner_axes
    parts = zip(parameters(layout.family), inners, layout.noisy, strict=True)
    if [(array.dtype.kind, inner) for array, inner, noisy in parts if noisy] == [("f", 0)]:
        noisy = by_quantiles(on_paths, draws, components, size)
    else:
        noisy = by_strata(on_paths, draws, components, len(layout.rows), size)
    steady = layout.steady_arrays(draws, sites.batch_size)
    arrays = [b[:, None] if a is None else a for a, b in zip(noisy, steady, strict=True)]
    arrays = unless(sound, arrays)
    if structure.behaves_as(layout.family, *LOCATION_SCALE):
        return _widened(layout.stack(arrays, (count, components)))
    return layout.stack(unless(_check_overlap(key, layout, arrays), arrays), (count, components))


def _for_all_rows(array: Any, inner: int, rows: tuple[int, ...]) -> Any:
    if array is None:
        return None
    paths, *shape = array.shape
    padded = (1,) * (len(rows) + inner - len(shape)) + tuple(shape)
    return jnp.broadcast_to(array.reshape(paths, *padded), (paths, *rows, *padded[len(rows) :]))


def _widened(p: Distribution) -> Distribution:
    """Components no narrower than the gaps between them, as in a nearest-neighbour estimate.

    A location that repeats comes from a discrete site. Its gaps are real, so it stays as it is.
    """
    xp = jnp if is_traced(parameters(p)) else np
    loc, scale = xp.asarray(p.loc), xp.asarray(p.scale)
    if loc.shape[-1:] != p.batch_shape[-1:]:
        return p
    order, count = xp.argsort(loc, -1), loc.shape[-1]
    ordered = xp.take_along_axis(loc, order, -1)
    padding = [(0, 0)] * (loc.ndim - 1) + [(NEIGHBOUR, NEIGHBOUR)]
    padded = xp.pad(ordered, padding, constant_values=xp.inf)

    def gap(steps: int) -> Any:
        return abs(padded[..., NEIGHBOUR + steps :][..., :count] - ordered)

    reach = gap(NEIGHBOUR)
    for left in range(1, NEIGHBOUR + 1):
        reach = xp.minimum(reach, xp.maximum(gap(-left), gap(NEIGHBOUR - left)))
    width = xp.where((gap(1) == 0) | (gap(-1) == 0), 0, KERNEL_SHARE * reach)
    width = xp.take_along_axis(width, xp.argsort(order, -1), -1)
    return structure.replace(p, scale=jax.device_put(xp.maximum(scale, width)))


def _check_overlap(key: Array, layout: Layout, arrays: list[Any]) -> Any:
    """Warn if the first member's components lie apart where the true mixture has no gaps."""
    components = max(array.shape[1] for array in arrays)

    def own_share(arrays: list[Array]) -> Array:
        p = layout.stack([array[0] for array in arrays], (components,))
        axis = -p.event_dim - 1
        y = jnp.expand_dims(jnp.moveaxis(p.sample(key), axis, 0), axis)
        shares = jax.nn.softmax(jnp.where(p.support(y), p.log_prob(y), -jnp.inf))
        return jnp.nanmean(jnp.diagonal(shares, 0, 0, -1), -1).max()

    try:
        apart = tracing.call(own_share, [array[:1] for array in arrays]) > MAX_OWN_SHARE
    except NotImplementedError:
        return True
    if not is_traced(apart) and apart:
        warnings.warn(
            f"the noise is far wider than the site's own {type(layout.family).__name__}, so "
            f"{components} components leave gaps, and regions come out too small: raise components",
            RuntimeWarning,
            stacklevel=4,
        )
    return ~apart
