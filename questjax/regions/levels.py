"""How deep a point lies in a density's regions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution

from questjax.cells.base import change
from questjax.cells.partition import Cells, Partition
from questjax.densities import centring, structure
from questjax.densities.arguments import common_shape
from questjax.regions import queries, volumes
from questjax.runtime import Rows, Shape, as_float, interpreted, no_derivative, pipeline, stage

NO_DERIVATIVE = "modes and hdr_level have no derivative; pass their arguments through stop_gradient"


def hdr_level(
    p: Distribution, y: ArrayLike, *, resolution: float = 1.0, key: Array | None = None
) -> Float[Array, "*batch"]:
    """The largest α whose region holds `y`: 1 at the mode, and 0 outside the support.

    `y` broadcasts against p's batch shape. Counts, bins and atoms tie. A `key` breaks ties at
    random, so that the levels of p's own draws are uniform. Beyond three dimensions the result is
    a Monte Carlo estimate, with a standard error below 0.002.

    >>> import numpyro.distributions as dist
    >>> round(float(hdr_level(dist.Normal(0.0, 1.0), 1.96)), 3)
    0.05
    """
    p, centre = queries.centred(p, resolution, "optional", y)
    y = as_float(y if centre is None else centring.restored(y, -centre))
    if y.shape[y.ndim - len(p.event_shape) :] != p.event_shape:
        raise ValueError(f"y must end in p's event shape {p.event_shape}; its shape is {y.shape}")
    highest, lowest = _levels(p, y, queries.key_data(key), resolution=resolution)
    return highest if key is None else _between(key, lowest, highest)


@pipeline("resolution")
def _levels(p: Distribution, y: Array, key: Any, *, resolution: float) -> tuple[Array, Any]:
    batch, event = structure.batch_shape(p), p.event_shape
    shape = common_shape(p=batch, y=y.shape[: y.ndim - len(event)])
    # Along the axes that `p` doesn't have, one partition serves every `y`.
    extra = len(shape) - len(batch)
    asked = tuple(i for i in range(len(shape)) if i < extra or batch[i - extra] == 1)
    behind = tuple(range(len(shape) - len(asked), len(shape)))
    single = tuple(i - extra for i in asked if i >= extra)
    y = _moved(y.reshape((1,) * (len(shape + event) - y.ndim) + y.shape), asked, behind, single)

    def question(rows: Rows, partition: Partition, y: Array) -> tuple[Array, Any]:
        return queries.each(
            lambda y: _alphas_at(partition, y, key is not None), rows, y, len(event)
        )

    found = queries.ask(
        question, p, no_derivative(y, NO_DERIVATIVE), resolution=resolution, key=key
    )
    return jax.tree.map(lambda a: _moved(a.squeeze(single), behind, asked, ()), found)


@interpreted("source", "destination", "new")
def _moved(array: Array, source: Shape, destination: Shape, new: Shape) -> Array:
    return jnp.expand_dims(jnp.moveaxis(array, source, destination), new)


@stage("both")
def _alphas_at(partition: Partition, y: Array, both: bool) -> tuple[Array, Array | None]:
    """The mass that is no denser than `y` and, if `both`, the mass that is less dense."""
    level = partition.cells.level_at(partition, y)

    def mass_below(side: int) -> Array:
        def split(cells: Cells) -> tuple[Array, Array]:
            return cells.split(level + side * cells.tied(level))

        above, below = partition.sum(split)
        alpha = jnp.where(above > 0, jnp.minimum(below * partition.scale, 1), 1)
        return volumes.checked(partition, alpha + refusing_zero(partition), ~jnp.isnan(level))

    return mass_below(1), mass_below(-1) if both else None


@stage()
def _between(key: Array, low: Array, high: Array) -> Array:
    return high - jax.random.uniform(key, high.shape, high.dtype) * (high - low)


def refusing_zero(partition: Partition) -> Array:
    """Zero for each row, but an error to differentiate with respect to the density."""
    if not partition.differentiated:
        return jnp.zeros_like(partition.scale)
    cells, sites = jax.tree.map(lambda a: a[0], partition.with_sites().entries)
    y = cells.position(jnp.zeros_like(cells.width)[None], sites, partition)
    density = partition.log_density(y)[0], getattr(partition.source, "atoms", None)
    return change(no_derivative(density, NO_DERIVATIVE)[0])
