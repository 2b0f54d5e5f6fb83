"""Which rows each member of an ensemble holds out, to tell when training should stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

# Each member holds out its own fifth of the rows. More than a thousand would tell it no more.
HELD_OUT_PARTS = 5
MAX_HELD_OUT = 1024


class Shares(NamedTuple):
    """A shuffle of the usable rows, read as a ring: a member holds out those after its `start`."""

    order: Int[Array, " row"]
    start: Int[Array, "member 1"]
    held_out: Int[Array, "member 1"]
    rows: Int[Array, ""]

    def at(self, positions: Array) -> Array:
        return self.order[(self.start + positions) % self.rows]

    def checked(self) -> tuple[Int[Array, "member row"], Bool[Array, "member row"]]:
        """The rows that judge each member, spread over all it holds out, and which are padding."""
        room = min(len(self.order) // HELD_OUT_PARTS, MAX_HELD_OUT)
        places = jnp.arange(room)[None]
        stride = jnp.maximum(self.held_out / room, 1)
        return self.at((places * stride).astype(places.dtype)), places < self.held_out


def share_rows(key: Array, mask: Array, group: Array, members: int) -> Shares:
    """Give each member a run of whole groups to hold out, and leave it at least one to learn."""
    rows, size = mask.sum(), len(mask)
    lots = jnp.where(mask, jax.random.uniform(key, mask.shape)[group], jnp.inf)
    _, group, order = jax.lax.sort((lots, group, jnp.arange(size)), num_keys=2)
    # For each place in the order, where its group opens and where the next one does.
    places = jnp.arange(size)
    opens = (group != jnp.roll(group, 1)) | (places >= rows)
    opening = jax.lax.cummax(jnp.where(opens, places, 0))
    closing = jax.lax.cummin(jnp.where(jnp.roll(opens, -1), places + 1, size), reverse=True)

    start = opening[jnp.linspace(0, rows, members, endpoint=False).astype(int)]
    last = (start + jnp.minimum(rows // HELD_OUT_PARTS, MAX_HELD_OUT) - 1) % rows
    # The last group is taken whole, unless it would leave under half of the rows to learn from.
    whole, without = (closing[last] - start - 1) % rows + 1, (opening[last] - start) % rows
    held_out = jnp.where((2 * whole > rows) & (without > 0), without, whole)
    return Shares(order, start[:, None], held_out[:, None], rows)
