"""A picture of draws: the regions of each scalar and of each pair."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from questjax.draws import containers, inputs
from questjax.draws.containers import Axis
from questjax.draws.joint.cleaning import NoDensityError
from questjax.draws.joint.density import JointKernelDensity
from questjax.draws.regions import Marginal, marginal, too_few
from questjax.plot.densities import MAX_BARS, fill_levels, mesh_over, view
from questjax.plot.style import BLACK, GREY, region_name, shades
from questjax.regions.queries import check_alpha
from questjax.runtime import lenient

MAX_SCALARS = 16
PANEL_INCHES = 1.9
# The most draws that a panel shows as dots.
MAX_DOTS = 2000
# An axis reaches across the region of this α, unless a heavy tail would dwarf the rest.
OUTERMOST = 0.005
# A pair's mesh spans a region that leaves out this many times less than the widest one shown.
MESH_REACH = 3


@lenient
def corner(
    draws: Any,
    alpha: ArrayLike = (0.1, 0.5),
    *,
    axis: Axis = None,
    weights: ArrayLike | None = None,
    bounds: Any = None,
    labels: Sequence[str] | None = None,
) -> Figure:
    """A new figure with each scalar's regions on its diagonal, and each pair's below.

    `draws`, `axis` and `bounds` are those of `summary`. A region labelled 90 % holds that share
    of the draws in every panel, and the draws outside the widest are dots.
    """
    alphas = np.unique(alpha)
    check_alpha(alphas)
    found = containers.scalars(draws, weights, axis)
    count, rows, pairs = len(found.labels), found.rows(), found.bounds(bounds)
    if not 0 < count <= MAX_SCALARS:
        raise ValueError(
            f"draws hold {count} scalars, and a corner plot shows 1 to {MAX_SCALARS}: "
            "pick some, or say by axis= where the draws lie"
        )
    labels = [str(label) for label in (found.labels if labels is None else labels)]
    if len(labels) != count:
        raise ValueError(f"labels must name each of the {count} scalars, not {len(labels)}")
    margins = [
        marginal(label, row, found.weights, pair, np.append(alphas, OUTERMOST))
        for label, row, pair in zip(labels, rows, pairs, strict=True)
    ]
    if message := too_few([each.unseen for each in margins], alphas):
        raise ValueError(message)
    ends = np.array([inputs.checked_bounds(pair, False) for pair in pairs], float)[..., 0]
    limits = [_limits(*each) for each in zip(margins, ends, strict=True)]
    weights = np.ones(len(rows[0])) if found.weights is None else found.weights.astype(float)

    side = PANEL_INCHES * max(count, 2) + 0.5
    figure = pyplot.figure(figsize=(side, side), layout="constrained")
    grid = figure.add_gridspec(count, count)
    for x, y in itertools.combinations_with_replacement(range(count), 2):
        ax = figure.add_subplot(grid[y, x])
        if x == y:
            _draw_margin(ax, margins[x], alphas)
        else:
            points = np.column_stack([rows[x], rows[y]]).astype(float)
            _draw_pair(ax, points, weights, ends[[x, y]], alphas)
            ax.set_ylim(limits[y])
            ax.yaxis.set_major_locator(MaxNLocator(4, integer=bool(margins[y].whole)))
            ax.set_ylabel(labels[y] if x == 0 else "", parse_math=False)
        ax.set_xlim(limits[x])
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=bool(margins[x].whole)))
        ax.set_xlabel(labels[x] if y == count - 1 else "", parse_math=False)
        ax.tick_params(labelbottom=y == count - 1, labelleft=x == 0 and y > 0, labelsize="small")
        ax.spines[["top", "right"]].set_visible(False)
    keys = zip(alphas, shades(len(alphas)), strict=True)
    figure.legend(handles=[Patch(color=c, label=region_name(a)) for a, c in keys], frameon=False)
    figure.align_labels()
    return figure


def _pieces(found: Marginal) -> list[np.ndarray]:
    """The intervals of each region. A whole number reaches half way to the next."""
    intervals = np.asarray(found.region.intervals) + found.whole * np.array([-0.5, 0.5])
    return [ends[~np.isnan(ends[:, 0])] for ends in intervals]


def _limits(found: Marginal, bounds: np.ndarray) -> tuple[float, float]:
    pieces = _pieces(found)
    shown = pieces[0] if np.ptp(pieces[0]) else pieces[-1]
    low, high = view(shown, np.concatenate(pieces))
    if low == high:
        return low - max(abs(low), 1) / 2, high + max(abs(low), 1) / 2
    # An atom on a bound would hide behind the axis.
    room = 0.5 if found.whole else 0.02 * (high - low)
    return max(low, bounds[0] - room), min(high, bounds[1] + room)


def _draw_margin(ax: Axes, found: Marginal, alphas: np.ndarray) -> None:
    y, height = found.grid, found.density
    atoms = found.atoms[~np.isnan(found.atoms)]
    # The top of the picture is that of the rest, and a spike runs off it.
    wide = (np.diff(y) > 0) & ~((y[:-1, None] <= atoms) & (atoms <= y[1:, None])).any(-1)
    top = np.max(np.minimum(height[:-1], height[1:]), where=wide, initial=0) or 1
    if found.whole and y[-1] - y[0] < MAX_BARS:
        values = np.arange(y[0] + 0.5, y[-1])
        y = np.ravel(values[:, None] + [-0.5, 0.5])
        height = np.repeat(np.interp(values, found.grid, found.density), 2)
    height = np.minimum(height, 2 * top)
    for pieces, shade in zip(_pieces(found), shades(len(alphas)), strict=False):
        for low, high in pieces:
            within = (low < y) & (y < high)
            inner = np.nextafter([low, high], [high, low])
            first, last = np.interp(inner, y, height)
            under = np.hstack([low, y[within], high]), np.hstack([first, height[within], last])
            ax.fill_between(*under, color=shade, linewidth=0)
    ax.plot(np.hstack([y[0], y, y[-1]]), np.pad(height, 1), color=BLACK, linewidth=1)
    ax.vlines(atoms, 0, 2 * top, color=BLACK, linewidth=2)
    ax.set(ylim=(0, 1.1 * top), yticks=[])
    ax.spines["left"].set_visible(False)


def _draw_pair(
    ax: Axes, points: np.ndarray, weights: np.ndarray, bounds: np.ndarray, alphas: np.ndarray
) -> None:
    points, weights = points[weights > 0], weights[weights > 0]
    # In standard units, which float32 can hold whatever the user's are.
    centre, spread = np.median(points, 0), np.where(np.ptp(points, 0) > 0, points.std(0), 1)
    low, high = (bounds.T - centre) / spread
    standard = np.clip((points - centre) / spread, low, high)
    try:
        p = JointKernelDensity(standard, weights=weights, bounds=list(zip(low, high, strict=True)))
    except NoDensityError:
        ax.set_title("no joint density", color=GREY, fontsize="x-small", y=0.88)
        outside = np.ones(len(points), bool)
    else:
        drawn = np.asarray(p.log_prob(standard), float)
        shares = np.append(alphas[0] / MESH_REACH, alphas)
        lowest, *levels = np.quantile(drawn, shares, weights=weights, method="inverted_cdf")
        outside, mesh = drawn < levels[0], mesh_over(standard[drawn >= lowest])
        # The mesh may lie askew to the bounds, so the shading runs on past them, and is cut there.
        heights = np.asarray(p.log_prob(np.clip(mesh, low, high)), float)
        mesh = centre + spread * mesh
        fill_levels(ax, np.clip(mesh, *bounds.T), heights, np.array(levels), alphas)
    # Thinned by weight, so that the dots are as dense as the mass.
    shares = (np.arange(count := min(len(points), MAX_DOTS)) + 0.5) / count
    dots = np.unique(weights.cumsum().searchsorted(shares * weights.sum()))
    x, y = points[dots[outside[dots]]].T
    ax.scatter(x, y, s=2, c=GREY, alpha=0.5, linewidths=0)
