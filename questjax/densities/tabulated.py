"""A SciPy distribution on the line, as a table of its log density that JAX can read.

Between nodes the log density is straight in a coordinate in which a pole at a bound and a heavy
tail are straight too. Calling back into SciPy instead would take a program for each object, and
would stall the device at every step.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from questjax.densities.functions import Between, CountsBetween, Density

# The first nodes lie at these levels, for counts among so many draws, to meet each peak of 2 %,
LEVELS, DRAWS = np.arange(1, 64) / 64, 256
# and go on by these factors towards a bound or into a tail, as near and far as float32 allows.
LADDER, NEAREST, FARTHEST = 16.0 ** np.arange(36), 1e-35, 1e36
# A cell that holds exp(−depth) of the mass is halved while its middle misses by ERROR × depth²,
# which is 1e-4 in the bulk, or by DEEP_ERROR × depth. The halves miss by a quarter of that.
ERROR, DEEP_ERROR = 4e-6, 1e-2
# Beyond this depth not even a divergence would notice an error.
DEEPEST = 1e5
# A level that stands for no density, and can be interpolated.
NOTHING = -1e37
# The most mass that draws may misplace within a cell.
MISPLACED = 4e-4
# A smooth density takes about a thousand nodes, and a jump fifty.
MOST_NODES = 1 << 14
# A bulk this many of its widths from zero is tabulated from its median.
FAR = 16


class Scale(NamedTuple):
    """The coordinate is the log of the distance from `low`, from `high`, and out from `middle`."""

    low: Any
    high: Any
    middle: Any  # a node
    width: Any

    def along(self, left: Any, y: Any, right: Any, log1p: Callable[[Any], Any]) -> Any:
        """The share of a cell that lies before `y`."""
        side = 2 * (left >= self.middle) - 1
        poles = (1, self.low), (-1, self.high), (side, self.middle - side * self.width)
        part, whole = (
            sum(sign * log1p((end - left) / (left - pole)) for sign, pole in poles)
            for end in (y, right)
        )
        return part / (whole + (whole == 0))


def tabulated(p: Any, name: str) -> dist.Distribution:
    """A frozen distribution of SciPy's, or one of its newer classes."""
    loc, scale = np.zeros(()), np.ones(())
    if hasattr(p, "logpdf") and hasattr(p, "kwds"):
        # Rows that differ only in location and scale share one table.
        names = [*(p.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        shapes = dict(zip(names, p.args, strict=False)) | p.kwds
        loc, scale = loc + shapes.pop("loc", 0), scale * shapes.pop("scale", 1)
        p = p.dist(**shapes)
    elif getattr(p, "numargs", 0):
        raise ValueError(f"{name} needs its parameters: freeze it, as in gamma(3)")
    # Far out SciPy overflows, and says so in many ways.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        low, high = np.broadcast_arrays(*p.support())
        if not np.all((low <= high) & np.isfinite(loc + scale) & (scale > 0)):
            raise ValueError(f"{name} has invalid parameters")
        quantiles = _quantiles(p, low.shape)
        # The newer classes have all methods, and give counts an infinite density.
        if not hasattr(p, "pdf") or np.isinf(p.pdf(quantiles)).all():
            if np.any(quantiles % 1) or np.any(low % 1 > 0):
                raise ValueError(f"{name} is discrete, so its values must be whole numbers")
            return _density(p.logpmf, quantiles, low, high, True, name)
        middle, spread = np.median(quantiles, 0), np.ptp(quantiles, 0)
        origin = np.where(abs(middle) > FAR * spread, middle, 0)
        unit = np.exp2(np.round(np.log2(spread))) if origin.any() else 1.0
        quantiles, low, high = ((y - origin) / unit for y in (quantiles, low, high))
        standard = _density(
            lambda y: p.logpdf(origin + unit * y) + np.log(unit), quantiles, low, high, False, name
        )
    # In float64, so that the engine can centre a far location.
    moved = dist.transforms.AffineTransform(loc + scale * origin, scale * unit)
    batch = np.broadcast_shapes(low.shape, loc.shape, scale.shape)
    return dist.TransformedDistribution(standard.expand(batch), moved, validate_args=False)


def _quantiles(p: Any, shape: tuple[int, ...]) -> np.ndarray:
    if hasattr(p, "pmf") and hasattr(p, "rvs"):  # SciPy's search among counts may fail to end.
        return np.quantile(p.rvs(size=(DRAWS, *shape), random_state=0), LEVELS, 0, method="nearest")
    return (p.ppf if hasattr(p, "ppf") else p.icdf)(LEVELS.reshape(-1, *[1] * len(shape)))


def _density(
    function: Callable[[Any], Any], quantiles: Any, low: Any, high: Any, counts: bool, name: str
) -> Density:
    low, high = _cast(low), _cast(high)
    return Density(
        _log_prob,
        functools.partial(_sample, counts=counts),
        *_table(function, quantiles, low, high, counts, name),
        batch_shape=low.shape,
        support=(CountsBetween if counts else Between)(low, high),
    )


def _table(
    function: Callable[[Any], Any], quantiles: Any, low: Any, high: Any, counts: bool, name: str
) -> tuple[np.ndarray, np.ndarray, Scale]:
    """Nodes, levels and their scale. Points hold nodes and levels, as (2, point, *rows)."""
    if counts:  # One node lies past the last value, which so gets a cell.
        first, last, poles = low, high + 1, (low - 1, high + 2)
    else:
        first = np.maximum(np.nextafter(low, high), low + NEAREST)
        last, poles = np.minimum(np.nextafter(high, low), high - NEAREST), (low, high)

    def placed(y: Any) -> Any:
        y = _cast(np.clip(y, np.maximum(first, -FARTHEST), np.minimum(last, FARTHEST)))
        return (np.floor(y) if counts else y).astype(float)

    def point(y: Any) -> Any:
        level = function(y)
        return np.stack([y, np.where(abs(level) < -NOTHING, level, NOTHING)])

    def beyond(start: Any, bound: Any, step: Any) -> Any:
        ladder = LADDER.reshape(-1, *[1] * low.ndim)
        return np.where(np.isfinite(bound), bound + (start - bound) / ladder, start + step * ladder)

    quartiles = np.quantile(quantiles, [0.25, 0.5, 0.75], 0, method="nearest")
    width = np.maximum(quartiles[2] - quartiles[0], counts + NEAREST)
    scale = Scale(*poles, placed(quartiles[1]), width)
    outer = beyond(quantiles[0], low, -width), beyond(quantiles[-1], high, width), last[None]
    found = [points := point(np.sort(placed(np.concatenate([quantiles, *outer])), 0))]
    left, right = points[:, :-1], points[:, 1:]
    while left.size:
        found.append(middle := point(y := placed((left[0] + right[0]) / 2)))
        if sum(some.shape[1] for some in found) > MOST_NODES:
            raise ValueError(
                f"{name} is too rough to follow; give it as a GridDensity or Histogram"
            )
        rise = right[1] - left[1]
        miss = abs(left[1] + scale.along(left[0], y, right[0], np.log1p) * rise - middle[1])
        depth = -np.log(right[0] - left[0]) - np.max([left[1], middle[1], right[1]], 0)
        close = miss < np.minimum(ERROR * depth**2, DEEP_ERROR * abs(depth))
        close &= np.exp(-depth) * np.minimum(abs(rise), 1) < MISPLACED
        halved = ~close & (depth < DEEPEST) & (left[0] < y) & (y < right[0])
        left, middle, right = (_only(halved, some) for some in (left, middle, right))
        left, right = np.concatenate([left, middle], 1), np.concatenate([middle, right], 1)
    points = np.concatenate(found, 1)
    points = np.take_along_axis(_cast(points), points[:1].argsort(1), 1)
    points = _only(np.diff(points[0], axis=0, append=np.inf) > 0, points)
    # Tables of like lengths share their programs.
    index = np.arange(1 << (points.shape[1] - 1).bit_length())
    nodes, levels = np.moveaxis(points, 1, -1).take(index, -1, mode="clip")
    return nodes, levels, Scale(*map(_cast, scale))


def _only(chosen: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The `chosen` points of each row, in order. A row that has fewer repeats its last point."""
    counts = chosen.sum(0)
    order = np.argsort(~chosen, 0, kind="stable")[: counts.max(initial=0)]
    order[np.arange(len(order)).reshape(-1, *[1] * counts.ndim) >= counts] = -1
    return np.take_along_axis(points, order[None], 1)


def _log_prob(y: Array, nodes: Array, levels: Array, scale: Scale) -> Array:
    y = jnp.clip(y, nodes[0], nodes[-1])
    cell = jnp.minimum(jnp.searchsorted(nodes, y, "right", method="scan_unrolled"), len(nodes) - 1)
    share = scale.along(nodes[cell - 1], y, nodes[cell], jnp.log1p)
    level = levels[cell - 1] + share * (levels[cell] - levels[cell - 1])
    return jnp.where(level > NOTHING / 1e7, level, -jnp.inf)


def _sample(key: Array, nodes: Array, levels: Array, scale: Scale, *, counts: bool) -> Array:
    widths = jnp.diff(nodes)
    centre = (1 - counts / jnp.maximum(widths, 1)) / 2
    passed = jnp.cumsum(widths * jnp.exp(levels[:-1] + centre * jnp.diff(levels)))
    y = jnp.interp(jax.random.uniform(key) * passed[-1], jnp.pad(passed, (1, 0)), nodes)
    return jnp.floor(y) if counts else y


def _cast(values: Any) -> np.ndarray:
    return np.asarray(values, jnp.result_type(float))
