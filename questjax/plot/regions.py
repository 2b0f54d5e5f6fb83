"""Pictures of many regions that are already known."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from numpy.typing import ArrayLike

from questjax.plot.style import (
    BLACK,
    COLOURS,
    DASHES,
    GREY,
    VERMILION,
    along_x,
    axes,
    labelled,
    shades,
    vector,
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

    `x` has a number or a date for each row, in any order, and `intervals` the shape
    (row, piece, 2), padded with NaN as `hdr` gives it. `mode` marks one value in each row, and
    `observed` scatters (x, y).
    """
    ax = axes(ax)
    x = along_x("x", x, ax)
    intervals = np.asarray(intervals, float)
    if intervals.ndim != 3 or (len(intervals), intervals.shape[2]) != (len(x), 2):
        raise ValueError(f"intervals must have shape ({len(x)}, piece, 2), not {intervals.shape}")
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    if not len(order):
        raise ValueError("x must hold at least one number")
    if observed is not None:
        observed_x = along_x("observed[0]", observed[0], ax)
        observed_y = vector("observed[1]", observed[1], len(observed_x))
        opacity = float(np.clip(20 / np.sqrt(len(observed_x) + 1), 0.05, 0.8))
        ax.scatter(observed_x, observed_y, 6, BLACK, alpha=opacity, linewidths=0, label="observed")
    if mode is not None:
        # Dots, since a line would cross the gap where the mode jumps between two pieces.
        ax.scatter(x, vector("mode", mode, len(x)), 5, VERMILION, linewidths=0, label="mode")
    # An unbounded piece is drawn to just past everything else.
    seen = np.append(intervals, ax.dataLim.intervaly)
    seen = seen[np.isfinite(seen)] if np.isfinite(seen).any() else np.array([0.0, 1.0])
    margin = 0.1 * np.ptp(seen)
    intervals = np.clip(intervals, seen.min() - margin, seen.max() + margin)
    # An opaque colour and an edge of the same, or a seam would show between the strips.
    style: dict[str, Any] = {"color": shades(1)[0], "linewidth": 0.3}
    ax.add_collection(
        PolyCollection(list(_strips(x[order], intervals[order])), zorder=0, label=label, **style)
    )
    ax.autoscale_view()
    return labelled(ax, xlabel, ylabel, title)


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
    ax = axes(ax)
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
    return labelled(ax, xlabel, ylabel, title)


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
