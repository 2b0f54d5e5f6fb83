"""From the mass in each cell to the density at each node.

Kernels are Gaussian in the index of the cell, so their width in y follows the cells'. A *level*
is a log density.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from questjax.draws.line import peaks
from questjax.draws.line.sample import Bins

# Bandwidths in cells. Passes at the widest always apply, and each removes most of the last one's
# bias; the narrower ones apply only where the draws demand them.
WIDEST = 6.0
WIDE_PASSES = 3
NARROWER = (3.0, 1.5, 0.75)
# A cell holds an atom if it has the mass of this many average cells, and this many draws more.
ATOM_CELLS = 3
ATOM_DRAWS = 6
# Standard errors that count as real, per root of 1 + log n, since more draws give more chances.
DETAIL_EVIDENCE = 1.14
PEAK_EVIDENCE = 1.24
# Draws added to both sides of a ratio, so that it exists where there are none.
EMPTY_WINDOW = 1e-6
EMPTY_BAND = 1e-3
# Hardly a draw: fewer than this share of an average cell's, and fewer than this many.
SPARSE_SHARE = 0.4
SPARSE_DRAWS = 4.0
# With less than a draw in this many cells, the level of a dip is unknown.
SPARSE_CELLS = 8
# No level is known better than by the draws in this many cells, a little over the widest kernel.
WINDOW_CELLS = 5 * WIDEST
# Those cells are taken to be as narrow as the narrowest this near, as on the flank of a spike.
FLANK = 7
# Mass is matched in bands of level down to this depth below the top: a factor of 3e10.
DEPTH = 24.0
BAND_WIDTH = 0.8
# What one draw adds up to over the bands that it is pooled into.
SPARSE_BAND = 2.0
MATCHING_PASSES = 2
# Noise alone sets an estimate apart from a flat density by a deviance of about n to this power.
NOISE_GROWTH = 0.3
# Neither matching nor flattening may shrink a difference of levels to less than this share.
CONTRAST = 0.1
# The slope per node that is left on a levelled stretch, where a plateau would make the intervals
# longer than the volume. Divided by √n it stays below the noise, and at its least it is still
# well above float32's resolution.
TILT = 3e-3
LEAST_TILT = 1e-5
# The smallest share of the range that a cell takes up, which keeps densities within float32.
NARROWEST = 1e-25


def smooth(nodes: Array, bins: Bins) -> Array:
    """The density at `nodes`, up to a factor."""
    floor = jnp.finfo(nodes.dtype).eps * jnp.abs(nodes[1:]) / 2
    width = jnp.maximum(jnp.maximum(jnp.diff(nodes), floor) / (nodes[-1] - nodes[0]), NARROWEST)
    evidence = 1 + jnp.log1p(bins.size)
    level, per_draw = _corrected(width, bins, evidence)

    # The root of a density has the same noise whatever its height, as the root of a count has.
    root, one_draw = jnp.exp(level / 2), 1 / (bins.size * jnp.append(width, width[-1]))
    nearby = lax.reduce_window(
        lax.stop_gradient(one_draw), 0.0, lax.max, (2 * FLANK + 1,), (1,), "SAME"
    )
    noise = jnp.maximum(per_draw, nearby / WINDOW_CELLS) / 4
    rising = peaks.is_rising(root, PEAK_EVIDENCE * jnp.sqrt(evidence * noise / 2))
    level = peaks.monotone(level, jnp.log(one_draw / SPARSE_CELLS), rising)

    level = lax.fori_loop(0, MATCHING_PASSES, lambda _, a: _matched(a, width, bins), level)
    level = _flattened(level - level.max(), width, bins.size)
    tilt = jnp.maximum(TILT / jnp.sqrt(bins.size), LEAST_TILT)
    return jnp.exp(level + tilt * jnp.cumsum(jnp.where(rising, 1, -1)))


def _heights(level: Array) -> Array:
    """The mean density of each cell."""
    density = jnp.exp(level)
    return (density[:-1] + density[1:]) / 2


def _gaussian(sources: np.ndarray, targets: np.ndarray, bandwidth: float) -> np.ndarray:
    distance = (sources[:, None] - targets) / bandwidth
    # Cut off, since products with its far tail would be subnormal numbers.
    return np.where(np.abs(distance) < 5, np.exp(-(distance**2) / 2), 0)


def _apply(values: Array, kernel: Array | np.ndarray) -> Array:
    return jnp.matmul(values, jnp.asarray(kernel, values.dtype), precision="highest")


def _corrected(width: Array, bins: Bins, evidence: Array) -> tuple[Array, Array]:
    """The level, from smoothed ratios of seen to fitted mass, and the density that a draw adds."""
    cells, nodes = np.arange(len(width)) + 0.5, np.arange(len(width) + 1)
    bandwidths = (WIDEST,) * WIDE_PASSES + NARROWER
    kernels = np.stack([_gaussian(cells, nodes, bandwidth) for bandwidth in bandwidths])
    # The first guess gives every cell about the same mass.
    level = _apply(-jnp.log(width * len(width)), kernels[0] / kernels[0].sum(0))
    # But an atom gets its own at once, or the wide passes would hand it to the neighbours.
    crowding = len(width) * (jnp.pad(bins.mass, (0, 1)) + jnp.pad(bins.mass, (1, 0))) / 2
    is_atom = crowding > ATOM_CELLS + ATOM_DRAWS * len(width) / bins.size
    level += jnp.log(jnp.where(is_atom, crowding, 1))
    # Scaled so that a smoothed count has a variance equal to its mean, as a plain count has.
    kernels *= kernels.sum(1, keepdims=True) / (kernels**2).sum(1, keepdims=True)

    def correct(state: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple, Array]:
        (level, per_draw), (kernel, always) = state, step
        seen, fitted = _apply(bins.mass, kernel), _apply(width * _heights(level), kernel)
        size = bins.size
        if bins.squares is not None:
            # Where a few heavy draws hold the mass, it is known no better than so few draws.
            squares = _apply(bins.squares, kernel) * bins.repetition
            size = (seen + 1 / size) / (squares + 1 / size**2)
        seen, fitted = seen * size + EMPTY_WINDOW, fitted * size + EMPTY_WINDOW
        change = jnp.log(seen / fitted)
        surprise = 2 * (seen * change - seen + fitted) / (DETAIL_EVIDENCE**2 * evidence)
        share = jnp.where(always, 1, 1 - 1 / (1 + jnp.minimum(surprise, 100) ** 4))
        per_draw = jnp.where(always, 0, per_draw) + share**2 * jnp.exp(level) / fitted
        return (level + share * change, per_draw), seen

    steps = jnp.asarray(kernels, width.dtype), jnp.array(bandwidths) == WIDEST
    (level, per_draw), seen = lax.scan(correct, (level, jnp.zeros_like(level)), steps)
    # Mass at a node with hardly a draw beside it may have leaked from a spike, and is no peak.
    sparse = seen[-1] < jnp.minimum(SPARSE_SHARE * bins.size / len(width), SPARSE_DRAWS)
    return level, per_draw + sparse * jnp.exp(level)


def _matched(level: Array, width: Array, bins: Bins) -> Array:
    """An increasing function of `level` under which each band of levels holds its draws' mass.

    Regions keep their shapes. It is the mass assigned to each that this frees of smoothing's bias.
    """
    bands = np.arange(len(width) // 2)
    step, heights = DEPTH / len(bands), _heights(level)

    def locate(at: Array) -> tuple[Array, Array]:
        place = jnp.clip((level.max() - at) / step, 0, len(bands) - 1)
        band = jnp.minimum(place.astype(int), len(bands) - 2)
        return band, place - band

    band, part = locate(jnp.log(heights))
    masses = jnp.stack([bins.mass, width * heights], -1)
    shares = jnp.stack([masses * (1 - part[:, None]), masses * part[:, None]], 1)
    own, next_ = jnp.moveaxis(jnp.zeros((len(bands), 2, 2), level.dtype).at[band].add(shares), 0, 2)
    pooled = _apply(own + jnp.roll(next_, 1, -1), _gaussian(bands, bands, BAND_WIDTH))
    seen, fitted = pooled * bins.size
    allowed = jnp.asarray((1 - CONTRAST) * step * bands, level.dtype)
    wanted, credible = (
        jnp.log(jnp.maximum(seen, least) / (fitted + EMPTY_BAND)) - allowed
        for least in (EMPTY_WINDOW, SPARSE_BAND)
    )
    # An empty band may fall as far as the bands below it, but may not push them down.
    change = allowed + jnp.minimum(lax.cummax(wanted, reverse=True), lax.cummin(credible))
    band, part = locate(level)
    return level + change[band] + part * (change[band + 1] - change[band])


def _flattened(level: Array, width: Array, size: Array) -> Array:
    """`level` shrunk towards flat as by James and Stein, since regions favour upward noise."""
    heights = _heights(level)
    heights /= (width * heights).sum()
    deviance = 2 * size * (width * heights * jnp.log(heights + NARROWEST)).sum()
    noise = size**NOISE_GROWTH
    return level * (1 - noise / jnp.maximum(deviance, noise / (1 - CONTRAST)))
