"""Pictures of densities, regions and curves.

Each function draws on a Matplotlib axes, a new one unless `ax` is given, and returns it. Labels
are shown as they are written: a `$` does not start a formula.
"""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution
from scipy import stats

from questjax.densities.evaluation import log_density
from questjax.measures.volume import coverage_curve
from questjax.regions.hdr import hdr

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path
except ImportError as error:
    raise ImportError("questjax.plot needs Matplotlib: pip install 'questjax[plot]'") from error

__all__ = ["bands", "calibration", "contours", "coverage_curves", "curves", "density", "outlines"]

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
)
GREY = "#777777"
# Dashes repeat what colour says. Five against seven colours gives 35 different lines.
DASHES = ("-", "--", "-.", (0, (6, 1.5)), (0, (3, 1, 1, 1, 1, 1)))
# A few hundred points across a picture look like a smooth curve.
POINTS = 301
# The α of regions that are not shown. They tell the density's typical height, where its narrow
# peaks lie, and how far its tails reach.
GUIDES = (0.5, 0.9, 0.99, 0.01)
# A pole or a needle this many times the typical height would flatten all the rest, so it is cut.
MAX_PEAK = 20
MAX_PIECES = 256
MAX_BARS = 2000


def density(
    p: Distribution,
    alpha: ArrayLike = 0.1,
    *,
    xlabel: str = "y",
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """One density in one dimension, with its region shaded for each `alpha`."""
    _check_single("p", p, event_shape=())
    alphas = np.sort(np.ravel(alpha))
    regions = hdr(p, np.append(alphas, GUIDES), max_intervals=MAX_PIECES)
    thresholds = _checked(regions.threshold[: len(alphas)])
    pieces = [ends[~np.isnan(ends[:, 0])] for ends in np.asarray(regions.intervals, float)]
    low, high = _view(pieces[0], np.concatenate(pieces))
    if discrete := p.support.is_discrete:
        y = np.unique(np.linspace(low - 1, high + 1, MAX_BARS).round())
    else:
        # Each piece gets points of its own, or a needle would fall between two of them.
        spans = np.concatenate(pieces)
        spans = np.concatenate([spans, 2 * spans - spans[:, ::-1], [[low, high]]])
        y = np.unique(np.linspace(spans[:, 0], spans[:, 1], POINTS).clip(low, high))
    height = np.exp(_log_density(p, y))

    ax = _axes(ax)
    if discrete:
        ax.bar(y[height > 0], height[height > 0], fill=False, edgecolor=BLACK, linewidth=0.6)
    else:
        ax.plot(y, height, color=BLACK, linewidth=1.2)
    for each, ends, shade in zip(alphas, pieces, _shades(len(alphas)), strict=False):
        inside = ((y[:, None] >= ends[:, 0]) & (y[:, None] <= ends[:, 1])).any(-1)
        style: dict[str, Any] = {"color": shade, "linewidth": 0, "label": _region_name(each)}
        if discrete:
            ax.bar(y[inside], height[inside], zorder=0.5, **style)
        else:
            ax.fill_between(y, height, where=inside, **style)
    peak = np.max(height, where=np.isfinite(height), initial=0)
    typical = max(thresholds.max(), float(regions.threshold[len(alphas)]))
    ax.set_ylim(0, 1.08 * peak if peak < MAX_PEAK * typical else 3 * typical)
    return _label(ax, xlabel, "probability" if discrete else "density", title)


def contours(
    p: Distribution,
    alpha: ArrayLike = (0.1, 0.5),
    *,
    xlabel: str = "y₁",
    ylabel: str = "y₂",
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """The regions of one density in two dimensions, one for each `alpha`."""
    _check_single("p", p, event_shape=(2,))
    alphas = np.sort(np.ravel(alpha))
    # A little lower, so that a plateau at the threshold falls inside.
    levels = np.log(_checked(hdr(p, alphas).threshold)) - 1e-3
    draws = np.asarray(p.sample(jax.random.key(0), (4000,)), float)
    draws = draws[_log_density(p, draws) >= levels[0]]
    # The mesh follows the widest region's own axes, so that a thin and tilted one is resolved,
    # and is finer where the draws are, so that far-apart peaks are.
    centre, root = draws.mean(0), np.linalg.cholesky(np.cov(draws.T))
    white = np.linalg.solve(root, (draws - centre).T)
    mesh = np.stack(np.meshgrid(*map(_ticks, white)), axis=-1) @ root.T + centre
    heights = np.clip(_log_density(p, mesh), levels[0] - 10, levels[-1] + 10)

    ax = _axes(ax)
    for each, level, shade in zip(alphas, levels, _shades(len(alphas)), strict=True):
        ax.contourf(mesh[..., 0], mesh[..., 1], heights, [level, np.inf], colors=[shade])
        ax.fill([], [], color=shade, label=_region_name(each))
    return _label(ax, xlabel, ylabel, title)


def outlines(
    regions: Mapping[str, Sequence[Sequence[ArrayLike]]],
    *,
    modes: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    xlabel: str = "y₁",
    ylabel: str = "y₂",
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Named regions in the plane, each a list of polygons as `RegionRegressor.outlines` gives it.

    `modes` marks a point for each region, and `observed` scatters points (row, 2) beneath them.
    """

    def points(name: str, values: ArrayLike) -> np.ndarray:
        if (array := np.asarray(values, float)).ndim != 2 or array.shape[1] != 2:
            raise ValueError(f"{name} must have shape (points, 2), not {array.shape}")
        return array

    if modes is not None and len(modes := points("modes", modes)) != len(regions):
        raise ValueError(f"modes must have a point for each of the {len(regions)} regions")
    ax = _axes(ax)
    if observed is not None:
        y = points("observed", observed)
        opacity = float(np.clip(15 / np.sqrt(len(y) + 1), 0.05, 0.8))
        ax.scatter(y[:, 0], y[:, 1], 4, GREY, alpha=opacity, linewidths=0, label="observed")
    styles = zip(regions.items(), cycle(COLOURS), cycle(DASHES))
    for place, ((name, polygons), colour, dashes) in enumerate(styles):
        rings = [points(f"a ring of {name!r}", ring) for polygon in polygons for ring in polygon]
        path = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        ax.add_patch(PathPatch(path, fc=(colour, 0.2), ec=colour, linestyle=dashes, label=name))
        if modes is not None:
            ax.plot(*np.asarray(modes)[place], "+", color=colour, markersize=9, markeredgewidth=2)
    ax.autoscale_view()
    return _label(ax, xlabel, ylabel, title)


def coverage_curves(
    densities: Mapping[str, Distribution], *, title: str = "", ax: Axes | None = None
) -> Axes:
    """The volume of each named density's region, against α."""
    if not densities:
        raise ValueError("densities must name at least one distribution")
    volumes = {}
    for name, p in densities.items():
        _check_single(f"densities[{name!r}]", p)
        alpha, volumes[name] = coverage_curve(p)
        if np.isnan(volumes[name]).all():
            raise ValueError(f"densities[{name!r}] is not resolved: its volumes are NaN")
    ax = curves(alpha, volumes, xlabel="α, the mass outside", ylabel="volume", title=title, ax=ax)
    ax.set(xlim=(0, 1), ylim=(0, None))
    return ax


def curves(
    x: ArrayLike,
    means: Mapping[str, ArrayLike],
    errors: Mapping[str, ArrayLike] | None = None,
    *,
    xlabel: str,
    ylabel: str,
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """One line for each name in `means`, within a band of ± its standard error in `errors`.

    Lines take their colour and dashes from their order. One named "random" is a grey baseline.
    """
    x = _vector("x", x)
    errors = errors or {}
    if unknown := [name for name in errors if name not in means]:
        raise ValueError(f"errors has names that means lacks: {unknown}")
    ax = _axes(ax)
    styles = zip(cycle(COLOURS), cycle(DASHES))
    for name, values in means.items():
        mean = _vector(f"means[{name!r}]", values, len(x))
        colour, dashes = (GREY, ":") if name == "random" else next(styles)
        ax.plot(x, mean, color=colour, linestyle=dashes, label=name)
        if name in errors:
            error = _vector(f"errors[{name!r}]", errors[name], len(x))
            ax.fill_between(x, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
    return _label(ax, xlabel, ylabel, title)


def calibration(
    nominal: ArrayLike,
    observed: Mapping[str, ArrayLike],
    *,
    count: int | None = None,
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """The share of outcomes that regions held, against the share that they promised.

    Given the `count` of outcomes, a band shows where exact regions would fall 95 times in 100.
    """
    if count is not None and count < 1:
        raise ValueError(f"count must be at least 1, not {count}")
    ax = _axes(ax)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    if count is not None:
        share = np.linspace(0, 1, 201)
        low, high = np.divide(stats.binom.interval(0.95, count, share), count)
        ax.fill_between(
            share, low, high, color=GREY, alpha=0.2, linewidth=0, label="sampling error (95 %)"
        )
    nominal = _vector("nominal", nominal)
    shares = {k: _vector(f"observed[{k!r}]", v, len(nominal)) for k, v in observed.items()}
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return curves(
        nominal, shares, xlabel="nominal coverage", ylabel="observed coverage", title=title, ax=ax
    )


def bands(
    x: ArrayLike,
    intervals: ArrayLike,
    *,
    mode: ArrayLike | None = None,
    observed: tuple[ArrayLike, ArrayLike] | None = None,
    label: str = "region",
    xlabel: str = "x",
    ylabel: str = "y",
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Regions over one input, as bands that may split and merge.

    `x` has one value for each row, in any order, and `intervals` the shape (row, piece, 2), padded
    with NaN as `hdr` gives it. `mode` marks one value in each row, and `observed` scatters (x, y).
    """
    x = _vector("x", x)
    intervals = np.asarray(intervals, float)
    if intervals.ndim != 3 or (len(intervals), intervals.shape[2]) != (len(x), 2):
        raise ValueError(f"intervals must have shape ({len(x)}, piece, 2), not {intervals.shape}")
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    if not len(order):
        raise ValueError("x must hold at least one number")
    ax = _axes(ax)
    if observed is not None:
        observed_x = _vector("observed[0]", observed[0])
        observed_y = _vector("observed[1]", observed[1], len(observed_x))
        opacity = float(np.clip(20 / np.sqrt(len(observed_x) + 1), 0.05, 0.8))
        ax.scatter(observed_x, observed_y, 6, BLACK, alpha=opacity, linewidths=0, label="observed")
    if mode is not None:
        # Dots, since a line would cross the gap where the mode jumps between two pieces.
        ax.scatter(x, _vector("mode", mode, len(x)), 5, VERMILION, linewidths=0, label="mode")
    # An unbounded piece is drawn to just past everything else.
    seen = np.append(intervals, ax.dataLim.intervaly)
    seen = seen[np.isfinite(seen)] if np.isfinite(seen).any() else np.array([0.0, 1.0])
    margin = 0.1 * np.ptp(seen)
    intervals = np.clip(intervals, seen.min() - margin, seen.max() + margin)
    # An opaque colour and an edge of the same, or a seam would show between the strips.
    style: dict[str, Any] = {"color": _shades(1)[0], "linewidth": 0.3}
    ax.add_collection(
        PolyCollection(list(_strips(x[order], intervals[order])), zorder=0, label=label, **style)
    )
    ax.autoscale_view()
    return _label(ax, xlabel, ylabel, title)


def _strips(x: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """A polygon for each piece of each row of the ascending `x`, reaching half way to the next."""
    places, repeats = np.unique(x, return_counts=True)
    ends = places[[0, -1]] if len(places) > 1 else places + np.array([-0.5, 0.5])
    borders = np.concatenate([ends[:1], (places[1:] + places[:-1]) / 2, ends[1:]])
    # Rows at the same place share its width, so that none hides another.
    edges = np.interp(np.arange(len(x) + 1), np.append(0, np.cumsum(repeats)), borders)
    centres = np.clip(x, edges[:-1], edges[1:])

    before, after = intervals[:-1], intervals[1:]
    meet = np.maximum(before, after)[..., 0] <= np.minimum(before, after)[..., 1]
    joined = np.all(meet | np.isnan(before)[..., 0] & np.isnan(after)[..., 0], axis=1)
    joined = joined[:, None, None]
    left = np.concatenate([intervals[:1], np.where(joined, (before + after) / 2, after)])
    right = np.concatenate([np.where(joined, (before + after) / 2, before), intervals[-1:]])

    across = np.stack([edges[:-1], centres, edges[1:], edges[1:], centres, edges[:-1]], axis=-1)
    low, high = np.moveaxis(np.stack([left, intervals, right], axis=-1), -2, 0)
    up = np.concatenate([low, high[..., ::-1]], axis=-1)
    polygons = np.stack(np.broadcast_arrays(across[:, None], up), axis=-1)
    return polygons[~np.isnan(intervals[..., 0])]


def _check_single(name: str, p: Distribution, event_shape: tuple[int, ...] | None = None) -> None:
    if not isinstance(p, Distribution):
        raise ValueError(f"{name} must be a NumPyro distribution, not {type(p).__name__}")
    if p.batch_shape:
        raise ValueError(f"{name} must be one density; its batch_shape is {p.batch_shape}")
    if event_shape not in (None, p.event_shape):
        raise ValueError(f"{name} must have event_shape {event_shape}, not {p.event_shape}")


def _checked(thresholds: ArrayLike) -> np.ndarray:
    if not np.isfinite(thresholds).all():
        raise ValueError("p has no density to draw: it is a point mass, or is not resolved")
    return np.asarray(thresholds, float)


def _log_density(p: Distribution, y: np.ndarray) -> np.ndarray:
    return np.asarray(jax.jit(lambda y: log_density(p, y))(y), float)


def _view(shown: np.ndarray, known: np.ndarray) -> tuple[float, float]:
    """The range of all `known` intervals, cut off where a heavy tail would dwarf those `shown`."""
    reach = 2 * max(np.ptp(shown), np.ptp(known) / 100)
    low, high = max(known.min(), shown.min() - reach), min(known.max(), shown.max() + reach)
    return low - (high - low) / 10, high + (high - low) / 10


def _ticks(values: np.ndarray) -> np.ndarray:
    """Even steps across `values` and a little beyond, and more steps where they are many."""
    margin = 0.15 * np.ptp(values)
    even = np.linspace(values.min() - margin, values.max() + margin, POINTS)
    return np.union1d(even, np.quantile(values, np.linspace(0, 1, POINTS)))


def _shades(count: int) -> np.ndarray:
    """From light to dark in one hue, which needs no colour vision."""
    return pyplot.get_cmap("Blues")(np.linspace(0.3, 0.8, count))


def _region_name(alpha: float) -> str:
    return f"{100 * (1 - alpha):.4g} % region"


def _vector(name: str, values: ArrayLike, length: int | None = None) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim != 1 or length not in (None, len(array)):
        raise ValueError(f"{name} must have shape ({length or 'n'},), not {array.shape}")
    return array


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _label(ax: Axes, xlabel: str, ylabel: str, title: str) -> Axes:
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    if title:
        ax.set_title(title, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        for text in ax.legend(loc="best", fontsize="small", framealpha=0.7).get_texts():
            text.set_parse_math(False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
