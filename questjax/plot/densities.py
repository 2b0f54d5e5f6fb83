"""Pictures of one density and its regions."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution

from questjax.densities import centring
from questjax.densities.atoms import has_atoms, split
from questjax.densities.ensemble import Ensemble, predictive
from questjax.densities.evaluation import log_density
from questjax.densities.foreign import as_distribution
from questjax.measures.volume import coverage_curve
from questjax.plot.lines import curves
from questjax.plot.style import BLACK, axes, labelled, region_name, shades
from questjax.regions.hdr import hdr
from questjax.runtime import lenient

# A few hundred points across a picture look like a smooth curve.
POINTS = 301
# The α of regions that are not shown. They tell the density's typical height, where its narrow
# peaks lie, and how far its tails reach.
GUIDES = (0.5, 0.9, 0.99, 0.01)
# A pole or a needle this many times the typical height would flatten all the rest, so it is cut.
MAX_PEAK = 20
MAX_PIECES = 256
MAX_BARS = 2000


@lenient
def density(
    p: Distribution,
    alpha: ArrayLike = 0.1,
    *,
    xlabel: str = "y",
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """One density in one dimension, with its region shaded for each `alpha`.

    An atom is a stem, marked with its mass. An `Ensemble` stands for its predictive.
    """
    p, _, centre = centring.centred(_single("p", p, event_shape=()))
    alphas = np.sort(np.ravel(alpha))
    regions = hdr(p, np.append(alphas, GUIDES), max_intervals=MAX_PIECES)
    _checked(regions.threshold[0])
    pieces = [ends[~np.isnan(ends[:, 0])] for ends in np.asarray(regions.intervals, float)]
    low, high = view(pieces[0], np.concatenate(pieces))
    if discrete := p.support.is_discrete:
        y = np.unique(np.linspace(low - 1, high + 1, MAX_BARS).round())
    else:
        # Each piece gets points of its own, or a needle would fall between two of them.
        spans = np.concatenate(pieces)
        spans = np.concatenate([spans, 2 * spans - spans[:, ::-1], [[low, high]]])
        y = np.unique(np.linspace(spans[:, 0], spans[:, 1], POINTS).clip(low, high))
    parts, offset = split(p) if has_atoms(p) else None, 0.0 if centre is None else float(centre)
    height = np.exp(_log_density(p if parts is None else parts.continuous, y))
    height *= 1.0 if parts is None else float(parts.rest)
    y, pieces = y + offset, [ends + offset for ends in pieces]

    ax = axes(ax)
    if discrete:
        ax.bar(y[height > 0], height[height > 0], fill=False, edgecolor=BLACK, linewidth=0.6)
    else:
        ax.plot(y, height, color=BLACK, linewidth=1.2)
    for each, ends, shade in zip(alphas, pieces, shades(len(alphas)), strict=False):
        inside = ((y[:, None] >= ends[:, 0]) & (y[:, None] <= ends[:, 1])).any(-1)
        style: dict[str, Any] = {"color": shade, "linewidth": 0, "label": region_name(each)}
        if discrete:
            ax.bar(y[inside], height[inside], zorder=0.5, **style)
        else:
            ax.fill_between(y, height, where=inside, **style)
    peak = np.max(height, where=np.isfinite(height), initial=0)
    thresholds = np.asarray(regions.threshold, float)[: len(alphas) + 1]
    typical = thresholds[np.isfinite(thresholds)].max()
    top = 1.08 * peak if peak < MAX_PEAK * typical else 3 * typical
    if parts is not None:
        for place in np.unique(np.asarray(parts.positions)[np.asarray(parts.masses) > 0]):
            ax.plot([place + offset] * 2, [0, top], color=BLACK, marker="o", markevery=[1])
            ax.annotate(f"  {float(parts.mass_at(place)):.0%}", (place + offset, top), va="center")
        top *= 1.08
    ax.set_ylim(0, top)
    return labelled(ax, xlabel, "probability" if discrete else "density", title)


@lenient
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
    p = _single("p", p, event_shape=(2,))
    alphas = np.sort(np.ravel(alpha))
    # A little lower, so that a plateau at the threshold falls inside.
    levels = np.log(_checked(hdr(p, alphas).threshold)) - 1e-3
    draws = np.asarray(p.sample(jax.random.key(0), (4000,)), float)
    draws = draws[_log_density(p, draws) >= levels[0]]
    mesh = mesh_over(draws)
    ax = axes(ax)
    fill_levels(ax, mesh, _log_density(p, mesh), levels, alphas)
    return labelled(ax, xlabel, ylabel, title)


def coverage_curves(
    densities: Mapping[str, Distribution], *, title: str = "", ax: Axes | None = None
) -> Axes:
    """The volume of each named density's region, against α."""
    if not densities:
        raise ValueError("densities must name at least one distribution")
    volumes = {}
    for name, p in densities.items():
        alpha, volumes[name] = coverage_curve(_single(f"densities[{name!r}]", p))
        if np.isnan(volumes[name]).all():
            raise ValueError(f"densities[{name!r}] is not resolved: its volumes are NaN")
    ax = curves(alpha, volumes, xlabel="α, the mass outside", ylabel="volume", title=title, ax=ax)
    ax.set(xlim=(0, 1), ylim=(0, None))
    return ax


def mesh_over(points: np.ndarray) -> np.ndarray:
    """A mesh (row, column, 2) that covers `points` (point, 2) and reaches a little beyond.

    It follows their own axes, so that a thin and tilted region is resolved, and is finer where
    they are many, so that far-apart peaks are.
    """
    centre, root = points.mean(0), np.linalg.cholesky(np.cov(points.T))
    white = np.linalg.solve(root, (points - centre).T)
    return np.stack(np.meshgrid(*map(_ticks, white)), axis=-1) @ root.T + centre


def fill_levels(
    ax: Axes, mesh: np.ndarray, heights: np.ndarray, levels: np.ndarray, alphas: np.ndarray
) -> None:
    """Shade where the log density `heights` is above each of the ascending `levels`."""
    heights = np.clip(heights, levels[0] - 10, levels[-1] + 10)
    for each, level, shade in zip(alphas, levels, shades(len(alphas)), strict=True):
        ax.contourf(mesh[..., 0], mesh[..., 1], heights, [level, np.inf], colors=[shade])
        ax.fill([], [], color=shade, label=region_name(each))


def view(shown: np.ndarray, known: np.ndarray) -> tuple[float, float]:
    """The range of all `known` intervals, cut off where a heavy tail would dwarf those `shown`."""
    reach = 2 * max(np.ptp(shown), np.ptp(known) / 100)
    low, high = max(known.min(), shown.min() - reach), min(known.max(), shown.max() + reach)
    return low - (high - low) / 10, high + (high - low) / 10


def _single(name: str, p: Any, event_shape: tuple[int, ...] | None = None) -> Distribution:
    p = predictive(p) if isinstance(p, Ensemble) else as_distribution(p, name)
    if p.batch_shape:
        raise ValueError(f"{name} must be one density; its batch_shape is {p.batch_shape}")
    if event_shape not in (None, p.event_shape):
        raise ValueError(f"{name} must have event_shape {event_shape}, not {p.event_shape}")
    return p


def _checked(thresholds: ArrayLike) -> np.ndarray:
    if not np.isfinite(thresholds).all():
        raise ValueError("p has no density to draw: it is a point mass, or is not resolved")
    return np.asarray(thresholds, float)


def _log_density(p: Distribution, y: np.ndarray) -> np.ndarray:
    return np.asarray(jax.jit(lambda y: log_density(p, y))(y), float)


def _ticks(values: np.ndarray) -> np.ndarray:
    """Even steps across `values` and a little beyond, and more steps where they are many."""
    margin = 0.15 * np.ptp(values)
    even = np.linspace(values.min() - margin, values.max() + margin, POINTS)
    return np.sort(np.append(even, np.quantile(values, np.linspace(0, 1, POINTS))))
