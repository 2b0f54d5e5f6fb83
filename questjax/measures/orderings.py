"""How unevenly a density spreads its mass, and which of two densities is the more spread out."""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float
from numpyro.distributions import Distribution

from questjax.densities import structure
from questjax.densities.arguments import common_shape, require
from questjax.densities.grid import GridDensity
from questjax.densities.mixtures import is_listed, is_stacked
from questjax.measures.volume import alpha_volume, coverage_curve, integrated_volume
from questjax.regions import queries
from questjax.regions.hdr import regions
from questjax.runtime import as_float, interpreted

# Twice the error of one volume, so that rounding alone never separates two curves.
TOLERANCE = 2e-3
# Steps of 0.01, and finer ones towards both ends, where tails and peaks make curves cross.
ENDS = np.array([0.001, 0.002, 0.005])
ALPHAS = np.concatenate([ENDS, np.arange(1, 100) / 100, 1 - ENDS[::-1]])
# At a pole the last few regions are narrower than floats can tell. The others still decide.
MAX_UNRESOLVED = 0.05
UNBOUNDED = "p must declare a bounded support, or else support_volume must be given"


class LorenzCurve(NamedTuple):
    """The least dense `share` of the support holds `mass`."""

    share: Float[Array, "*batch alpha"]
    mass: Float[Array, " alpha"]


class Rearrangement(NamedTuple):
    """The density is at least `density` on a set of this `volume`."""

    volume: Float[Array, "*batch alpha"]
    density: Float[Array, "*batch alpha"]


class Order(NamedTuple):
    """How one density's spread compares with another's. None holds in an unresolved row."""

    less: Bool[Array, "*batch"]
    greater: Bool[Array, "*batch"]
    equivalent: Bool[Array, "*batch"]
    incomparable: Bool[Array, "*batch"]


def lorenz_curve(
    p: Distribution,
    alpha: ArrayLike | None = None,
    *,
    support_volume: ArrayLike | None = None,
    resolution: float = 1.0,
    key: Array | None = None,
) -> LorenzCurve:
    """Points on the Lorenz curve of a density with bounded support: L(1 − V_α / λ(support)) = α.

    `alpha` is as for `coverage_curve`, and `support_volume` as for `gini`.
    """
    p, _ = queries.centred(p, resolution, key)
    if p.support.is_discrete:
        raise ValueError(
            "p must be continuous: the counts of a discrete p lie off its Lorenz curve"
        )
    whole = _support_volume(p, support_volume)
    alpha, volume = coverage_curve(p, alpha, resolution=resolution, key=key)
    return LorenzCurve(_rest(volume, whole, questions=alpha.ndim), alpha)


def gini(
    p: Distribution,
    *,
    support_volume: ArrayLike | None = None,
    resolution: float = 1.0,
    key: Array | None = None,
) -> Float[Array, "*batch"]:
    """Gini coefficient of a density on a bounded support: 0 if uniform, towards 1 if peaked.

    It is 1 − 2 IV / λ(support). Unless `support_volume` is given, the support is the smallest
    interval or box around what `p` declares.

    >>> round(float(gini(dist.Beta(2.0, 2.0))), 3)
    0.25
    """
    p, _ = queries.centred(p, resolution, key)
    whole = _support_volume(p, support_volume)
    volume = integrated_volume(p, resolution=resolution, key=key)
    return _gini(volume, whole, int(p.support.is_discrete))


def decreasing_rearrangement(
    p: Distribution,
    alpha: ArrayLike | None = None,
    *,
    resolution: float = 1.0,
    key: Array | None = None,
) -> Rearrangement:
    """Points on p↓, the density sorted from high to low: p↓(V_α) is the threshold at α.

    By default `alpha` rises from 0.001 to 0.999, so the volumes fall along the last axis.
    """
    p, _ = queries.centred(p, resolution, key)
    alpha = queries.check_alpha(ALPHAS if alpha is None else alpha)
    # The regions' intervals are not used, so they may be any number.
    region, _ = regions(p, alpha, queries.key_data(key), most=1, resolution=resolution)
    return Rearrangement(region.volume, region.threshold)


def levelling_order(
    p: Distribution,
    other: Distribution,
    *,
    alpha: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    resolution: float = 1.0,
    key: Array | None = None,
) -> Order:
    """Compare two coverage curves. `less` says that `other` is a strict levelling of `p`.

    The curves are compared at `alpha`, by default 105 values from 0.001 to 0.999. Volumes within
    a relative `tolerance` count as equal: raise it for Monte Carlo estimates. Batches broadcast.

    >>> bool(levelling_order(dist.Cauchy(0.0, 1.0), dist.Cauchy(5.0, 2.0)).less)
    True
    """
    require(tolerance, lambda t: (t >= 0) & (t < 1), "tolerance must be at least 0 and below 1")
    alpha = as_float(ALPHAS if alpha is None else alpha)
    if not alpha.size:
        raise ValueError("alpha must hold at least one value")
    p, other = queries.checked(p, resolution, key), queries.checked(other, resolution, key, "other")
    if (p.event_shape, p.support.is_discrete) != (other.event_shape, other.support.is_discrete):
        raise ValueError("p and other must have one event_shape, and be both discrete or neither")
    common_shape(p=structure.batch_shape(p), other=structure.batch_shape(other))
    curves = [alpha_volume(d, alpha, resolution=resolution, key=key) for d in (p, other)]
    return _order(curves[0], curves[1], as_float(tolerance), questions=alpha.ndim)


@interpreted("questions")
def _order(own: Array, others: Array, tolerance: Array, *, questions: int) -> Order:
    axes = tuple(range(-questions, 0))
    known = (jnp.isnan(own) | jnp.isnan(others)).mean(axes) <= MAX_UNRESOLVED
    below = (own < (1 - tolerance) * others).any(axes)
    above = (others < (1 - tolerance) * own).any(axes)
    verdicts = below & ~above, above & ~below, ~below & ~above, below & above
    return Order(*(known & verdict for verdict in verdicts))


def spread_equivalent(
    p: Distribution,
    other: Distribution,
    *,
    alpha: ArrayLike | None = None,
    tolerance: float = TOLERANCE,
    resolution: float = 1.0,
    key: Array | None = None,
) -> Bool[Array, "*batch"]:
    """Whether two densities exceed every level on sets of equal volume; see `levelling_order`."""
    return levelling_order(
        p, other, alpha=alpha, tolerance=tolerance, resolution=resolution, key=key
    ).equivalent


@interpreted()
def _gini(volume: Array, whole: Array, spacing: int) -> Array:
    # Counting whole values adds a half to the integrated volume.
    return _rest(2 * volume - spacing, whole, questions=0)


@interpreted("questions")
def _rest(part: Array, whole: Array, *, questions: int) -> Array:
    """1 − part / whole; NaN if the part is larger than rounding explains, or there is no whole."""
    whole = whole.reshape(whole.shape + (1,) * questions).astype(part.dtype)
    known = ((rest := 1 - part / whole) > -TOLERANCE) & (whole > 0) & (whole < jnp.inf)
    return jnp.where(known, rest.clip(0), jnp.nan)


def _support_volume(p: Distribution, given: ArrayLike | None) -> Array:
    if given is not None:
        require(given, lambda v: np.isfinite(v) & (v > 0), "support_volume must be finite and > 0")
        common_shape(p=structure.batch_shape(p), support_volume=np.shape(given))
        return as_float(given)
    require(whole := _box_volume(p), np.isfinite, UNBOUNDED)
    return whole


@interpreted()
def _box_volume(p: Distribution) -> Array:
    if isinstance(p, GridDensity):
        # Its ends, far from zero, would round to the same float.
        return p.offsets[..., -1] - p.offsets[..., 0]
    low, high = _bounds(p)
    return as_float(high - low + p.support.is_discrete).prod(tuple(range(-len(p.event_shape), 0)))


def _bounds(p: Distribution) -> tuple[Array, Array]:
    """The corners of the box around p's support, each of shape batch + event."""
    p = structure.unwrapped(p)
    # A mixture declares the support of its components, or that of the first.
    if is_stacked(p):
        low, high = _bounds(p.component_distribution)
        return low.min(-1 - len(p.event_shape)), high.max(-1 - len(p.event_shape))
    if is_listed(p):
        lows, highs = zip(*map(_bounds, p.component_distributions), strict=True)
        return reduce(jnp.minimum, lows), reduce(jnp.maximum, highs)
    if isinstance(p, dist.Independent):
        return _bounds(p.base_dist)
    support = getattr(p.support, "base_constraint", p.support)
    if support is dist.constraints.boolean:
        support = dist.constraints.integer_interval(0, 1)
    if not (hasattr(support, "lower_bound") and hasattr(support, "upper_bound")):
        raise ValueError(UNBOUNDED)
    shape = structure.batch_shape(p) + p.event_shape
    return jnp.broadcast_to(support.lower_bound, shape), jnp.broadcast_to(
        support.upper_bound, shape
    )
