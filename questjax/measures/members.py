"""An ensemble as the engine takes it, and a measure of each of its members."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution

from questjax.cells import kinds, space
from questjax.densities import centring, structure
from questjax.densities.ensemble import as_ensemble
from questjax.densities.mixtures import Mixture
from questjax.densities.moved import Moved
from questjax.measures.total import PAIR_COPIES, checked_pair
from questjax.regions import queries
from questjax.runtime import Rows, Shape, over_items

T = TypeVar("T")


def checked_members(members: Any, truth: Any = None, resolution: float = 1.0) -> tuple[Any, Any]:
    """The `Mixture` of `members`, and `truth`, both moved to where float32 can hold them."""
    ensemble = as_ensemble(members)
    each = queries.checked(ensemble.members, resolution, "refused below", "members")
    if space.is_monte_carlo(each):
        raise ValueError(
            f"members has {space.dimension(each)} dimensions, and may have at most "
            f"{space.MOST_LATTICE_DIMENSIONS}: measure some of the coordinates, or use "
            "alpha_volume and total_uncertainty, which give Monte Carlo estimates with a key"
        )
    queries.check_bounds(mixture := Mixture(each, ensemble.weights))
    if truth is None:
        return centring.centred(mixture)[:2]
    return checked_pair(truth, mixture, "members", resolution, None)[::-1]


def count_of(members: Mixture) -> int:
    return structure.batch_shape(members.component_distribution)[-1]


def over_members(
    measure: Callable[[Rows, Distribution, Any], T],
    members: Mixture,
    rows: Rows,
    resolution: float,
    shared: Any = (),
) -> T:
    """`measure(some_rows, some_members, shared)` for all members, as (*rows, member, …).

    `shared` is what a row's members have in common, with the rows on the last axis.
    """
    each, count, rank = members.component_distribution, count_of(members), len(rows.shape)
    if not structure.is_divisible(each):
        shape: Shape = (*rows.shape, count)
        found = measure(
            rows.replace(shape=(count, *rows.shape)), Moved(each, shape, rank, 0), shared
        )
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, rank), found)

    def work(rows: Rows, some: Distribution, given: Any) -> T:
        some = structure.relabelled(some, rows.shape)
        return measure(rows, some, shared if given is None else given)

    size = kinds.row_size(each, resolution=resolution, copies=PAIR_COPIES)
    # The arrays of a partition in several dimensions end in coordinates, and not in the rows.
    return over_items(work, rows, count, each, None if each.event_shape else shared, size)
