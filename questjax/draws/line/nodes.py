"""Where the nodes of an estimate go: evenly in ∫ dy / radius(y).

The radius is the distance from y within which a fixed share of the draws lies. So cells hold like
masses in the bulk, and widen geometrically into tails and gaps, whatever the scale of each.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from questjax.draws.line.sample import Sample

# There are few numbers of cells, since the engine is compiled for each.
CELLS = (64, 96, 128, 192, 256, 384)
# The radius spans about this many cells' worth of draws, and is taken from this many quantiles a
# cell. More quantiles would change nothing but the smallest cluster that is seen.
RADIUS_CELLS = 12
QUANTILES_PER_CELL = 2
# A stretch between two quantiles that is more radii long than this counts logarithmically,
# so that a few vast gaps leave cells for the peaks.
LONG_STRETCH = 1.0
# In a smooth density, k draws span less than CLUSTER_RATIO × chance^(1/k) of what 2k draws span
# with about that chance, by the tail of Beta(k, k). Among m quantiles it is set to CHANCE / m².
CLUSTER_RATIO = 0.35
CHANCE = 0.1
# The fewest draws that make a cluster; more if they are equal, as a sampler's repeats are.
CLUSTER_DRAWS = 1.9
TIED_CLUSTER_DRAWS = 6.0


def cell_count(draws: int) -> int:
    """It grows like n^(1/5), as a kernel's bandwidth shrinks: 96 for a thousand draws."""
    return min(CELLS, key=lambda cells: abs(math.log(cells / (24 * draws**0.2))))


def place(sample: Sample, low: Array, high: Array, cells: int) -> Array:
    """Ascending nodes from `low` to `high`."""
    # No more quantiles are used than there are draws. The rest repeat the last.
    used = jnp.clip(sample.count, 2, QUANTILES_PER_CELL * cells)
    index = jnp.minimum(jnp.arange(QUANTILES_PER_CELL * cells), used - 1)
    points = sample.quantiles(jnp.where(index == used - 1, 1, index / (used - 1).astype(low.dtype)))
    steps = jnp.maximum(jnp.round(used * RADIUS_CELLS / cells).astype(int), 1)
    radius = _radius(sample, points, index, steps)
    radius = jnp.hstack([radius[0] + (points[0] - low), radius, radius[-1] + (high - points[-1])])
    points = jnp.hstack([low, points, high])

    # Between two points, the radius grows with slope one from either side, until the two meet.
    width, left, right = jnp.diff(points), radius[:-1], radius[1:]
    meet = jnp.clip((width + right - left) / 2, 0, width)
    rise = jnp.log1p(meet / left)
    length = rise + jnp.log1p((width - meet) / right)
    ends = jnp.cumulative_sum(jnp.log1p(length / LONG_STRETCH), include_initial=True)

    wanted = ends[-1] * jnp.arange(1, cells) / cells
    at = jnp.clip(jnp.searchsorted(ends, wanted, "right") - 1, 0, len(width) - 1)
    along = length[at] * (wanted - ends[at]) / (ends[at + 1] - ends[at])
    inner = jnp.where(
        along < rise[at],
        points[at] + left[at] * jnp.expm1(along),
        points[at + 1] - right[at] * jnp.expm1(length[at] - along),
    )
    return jnp.hstack([low, jnp.clip(inner, points[at], points[at + 1]), high])


def _radius(sample: Sample, points: Array, index: Array, steps: Array) -> Array:
    """The distance to the point `steps` away, or less within a cluster of fewer points."""
    used = (index[-1] + 1).astype(points.dtype)
    halvings = np.arange((QUANTILES_PER_CELL * RADIUS_CELLS).bit_length())
    halved = (steps >> halvings)[:, None]

    away = jnp.concatenate([halved, 2 * halved[1:]])
    beyond = jnp.pad(
        jnp.where(index == jnp.arange(len(index)), points, jnp.inf), (0, 1), constant_values=jnp.inf
    )
    after = beyond.at[index + away].get(mode="clip") - points
    before = jnp.where(index >= away, points - points.at[index - away].get(mode="clip"), jnp.inf)
    radius, narrower, wider = jnp.split(jnp.minimum(before, after), [1, len(halved)])

    draws = halved[1:] * sample.size / used
    enough = draws >= jnp.where(narrower > 0, CLUSTER_DRAWS, TIED_CLUSTER_DRAWS)
    clustered = enough & (narrower < CLUSTER_RATIO * (CHANCE / used**2) ** (1 / draws) * wider)
    return jnp.maximum(jnp.where(clustered, narrower, radius).min(0), sample.resolution(points))
