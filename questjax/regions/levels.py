"""How deep a point lies in a density's regions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.cells.base import Cells, change
from questjax.cells.partition import Partition
from questjax.densities import structure
from questjax.densities.arguments import as_float, common_shape
from questjax.regions import queries, volumes
from questjax.runtime import host, stage
from questjax.runtime.batching import Rows
from questjax.runtime.tangents import no_derivative

NO_DERIVATIVE = "modes and hdr_level have no derivative; pass their arguments through stop_gradient"


def hdr_level(
    p: Distribution, y: ArrayLike, *, resolution: float = 1.0, key: Array | None = None
) -> Float[Array, "*batch"]:
    """The largest α whose region holds `y`: 1 at the mode, and 0 outside the support.

    `y` broadcasts against p's batch shape. Beyond three dimensions the result is a Monte Carlo
    estimate, with a standard error below 0.002; without a `key` its draws are always the same.

    >>> import numpyro.distributions as dist
    >>> round(float(hdr_level(dist.Normal(0.0, 1.0), 1.96)), 3)
    0.05
    """
    queries.check_density(p, resolution, key="optional")
    y = as_float(y)
    if y.shape[y.ndim - len(p.event_shape) :] != p.event_shape:
        raise ValueError(f"y must end in p's event shape {p.event_shape}; its shape is {y.shape}")
    return _hdr_level(p, y, queries.key_data(key), resolution=resolution)


@queries.staged("resolution")
def _hdr_level(p: Distribution, y: Array, key: Any, *, resolution: float) -> Array:
    xp, batch, event = host.namespace(p, y), structure.batch_shape(p), p.event_shape
    shape = common_shape(p=batch, y=y.shape[: y.ndim - len(event)])
    # Along the axes that `p` doesn't have, one partition serves every `y`.
    extra = len(shape) - len(batch)
    asked = [i for i in range(len(shape)) if i < extra or batch[i - extra] == 1]
    behind = list(range(len(shape) - len(asked), len(shape)))
    single = tuple(i - extra for i in asked if i >= extra)
    y = y.reshape((1,) * (len(shape + event) - y.ndim) + y.shape)
    y = no_derivative(xp.expand_dims(xp.moveaxis(y, asked, behind), single), NO_DERIVATIVE)

    def question(rows: Rows, partition: Partition, y: Array) -> Array:
        return queries.each(lambda y: _alpha_at(partition, y), rows, y, len(event))

    found = queries.ask(question, p, y, resolution=resolution, key=key)
    return xp.moveaxis(found.squeeze(single), behind, asked)


@stage()
def _alpha_at(partition: Partition, y: Array) -> Array:
    level = partition.cells.level_at(partition, y)

    def below(cells: Cells) -> Array:
        # A region that holds any of a plateau holds `y`, so all of y's plateau counts as below.
        return cells.split(level + cells.tied(level))[1]

    alpha = jnp.minimum(partition.sum(below) * partition.scale, 1) + refusing_zero(partition)
    return volumes.checked(partition, alpha, ~jnp.isnan(level))


def refusing_zero(partition: Partition) -> Array:
    """Zero for each row, but an error to differentiate with respect to the density."""
    if not partition.differentiated:
        return jnp.zeros_like(partition.scale)
    cells, sites = jax.tree.map(lambda a: a[0], partition.with_sites().entries)
    y = cells.position(jnp.zeros_like(cells.width)[None], sites, partition)
    return change(no_derivative(partition.log_density(y)[0], NO_DERIVATIVE))
