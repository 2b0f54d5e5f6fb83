"""Where the nodes of an estimate go: evenly in ∫ dy / reach(y).

The reach is the distance from y within which a fixed share of the draws lies. So cells hold like
masses in the bulk, and widen geometrically into tails and gaps, whatever the scale of each.
"""

import jax.numpy as jnp
from jax import Array

from questjax.densities.draws.sample import Sample

# The reach spans about this many cells' worth of draws, and is taken from this many quantiles a
# cell. More quantiles would change nothing but the smallest cluster that is seen.
REACH_CELLS = 12
QUANTILES_PER_CELL = 2
# A stretch between two quantiles that is more reaches long than this counts logarithmically,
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
    return max(64, 8 * round(3 * draws**0.2))


def place(sample: Sample, low: Array, high: Array) -> Array:
    """Ascending nodes from `low` to `high`."""
    draws = len(sample.values)
    cells = cell_count(draws)
    points = sample.quantiles(max(min(draws, QUANTILES_PER_CELL * cells), 2))
    reach = _reach(sample, points, max(round(len(points) * REACH_CELLS / cells), 1))
    reach = jnp.hstack([reach[0] + (points[0] - low), reach, reach[-1] + (high - points[-1])])
    points = jnp.hstack([low, points, high])

    # Between two points, the reach grows with slope one from either side, until the two meet.
    width, left, right = jnp.diff(points), reach[:-1], reach[1:]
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


def _reach(sample: Sample, points: Array, steps: int) -> Array:
    """The distance to the point `steps` away, or less within a cluster of fewer points."""

    def distance(steps: int) -> Array:
        spans = points[steps:] - points[:-steps]
        before, after = (
            jnp.pad(spans, side, constant_values=jnp.inf) for side in ((steps, 0), (0, steps))
        )
        return jnp.minimum(before, after)

    reach, chance = distance(steps), CHANCE / len(points) ** 2
    while steps := steps // 2:
        narrower, wider = distance(steps), distance(2 * steps)
        draws = steps * sample.size / len(points)
        enough = draws >= jnp.where(narrower > 0, CLUSTER_DRAWS, TIED_CLUSTER_DRAWS)
        clustered = enough & (narrower < CLUSTER_RATIO * chance ** (1 / draws) * wider)
        reach = jnp.where(clustered, narrower, reach)
    return jnp.maximum(reach, sample.grain(points))
