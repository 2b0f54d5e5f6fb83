"""A density from its quantiles.

The gaps between quantiles are taken over the normal scores z of their levels. There a normal's
slope dy/dz is constant and a lognormal's has a straight log, so a few levels describe both.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jax.typing import ArrayLike

from questjax.densities.arguments import numbers, require
from questjax.densities.atoms import WithAtoms
from questjax.densities.grid import GridDensity, centred, fill
from questjax.runtime import RowSize, as_float, if_known, lenient, over_rows, stage

# A tail gets further quantiles, beyond which lie these shares of its mass.
TAIL = np.array([0.45, 0.15, 0.03, 4e-3, 3e-4, 1e-5, 1e-7])
# In a tail the log slope goes on as in the last gaps, but per unit of z by at most this: the rate
# of a lognormal with σ = 1.
STEEPEST = 1.0
# Quantiles are noisy if they show more peaks than a tenth of their gaps, within these limits.
FEWEST_PEAKS, MOST_PEAKS = 3, 8
# Heights that differ by less than this share differ by rounding.
ROUNDING = 1e-3
# A top that is level to rounding over this mass is a plateau. A normal's is over 4 %.
PLATEAU = 0.15
# Noise is judged on about this many gaps, since finer ones may have been interpolated.
JUDGED = 32
# Quantiles as noisy as those of n draws are smoothed over BANDWIDTH / n^(1/3) of the mass, which
# keeps the noise in the density's slope the same for any n, but over no more than WIDEST.
BANDWIDTH, WIDEST = 0.55, 0.12
# A gap parts two peaks, and is not smoothed over, if it is this many times wider than those around
# it: with no noise, and at the widest bandwidth.
VOIDS = 2.0, 6.0
# Among noisy quantiles, a tie of less than this many bandwidths is noise too.
TIE = 2.0
# The most atoms that the engine measures.
MOST_ATOMS = 64


class QuantileDensity(WithAtoms):
    """The distribution whose quantiles at the ascending `levels` are `values` (..., level).

    Crossed values are put in order, and tied ones are an atom. The tails go on as the outermost
    gaps do, unless a level of 0 or 1 gives a bound. Values so noisy that they show many peaks are
    smoothed, by as much as their noise calls for; all others are passed through.

    >>> p = QuantileDensity([0.1, 0.5, 0.9], [-1.2816, 0.0, 1.2816])
    >>> round(float(p.cdf(1.2816)), 3), round(float(p.variance), 1)
    (0.9, 1.0)
    """

    @lenient
    def __init__(self, levels: ArrayLike, values: ArrayLike) -> None:
        at, given = numbers(levels, "levels"), numbers(values, "values")
        if at.ndim != 1 or at.shape != given.shape[-1:] or len(at) < 2:
            raise ValueError(
                "levels must be a list of two or more, one for each entry on the last axis of "
                f"values; their shapes are {at.shape} and {given.shape}"
            )
        require(at, lambda u: (u >= 0) & (u <= 1), "levels must lie from 0 to 1, not in percent")
        require(as_float(at), lambda u: np.diff(u) > 0, "levels must ascend, with no repeats")
        origin, offsets, positions = _in_order(given)
        size = RowSize(*[2 * (len(at) + 2 * len(TAIL))] * 2)
        rows = offsets, as_float(at[(None,) * origin.ndim])
        *grid, masses = over_rows(lambda _, *a: _rows(*a), origin.shape, *rows, size=size)
        super().__init__(fill(object.__new__(GridDensity), origin, *grid), positions, masses)


def _in_order(values: Any) -> tuple[Array, Array, Any]:
    """Each row's origin and offsets, and the places of atoms, which keep their float64 digits."""
    ordered = if_known(values, lambda known: np.sort(known.astype(float, copy=False)))
    ordered = jnp.sort(as_float(values)) if ordered is None else ordered
    require(
        ordered[..., [0, -1]],
        lambda y: abs(y) <= np.finfo(jnp.result_type(float)).max,
        "values must be finite",
    )
    # Ties in the two gaps beside a quantile are one atom, so every other quantile has a slot.
    count = ordered.shape[-1]
    return *centred(ordered), ordered[..., np.arange(0, count + 1, 2).clip(max=count - 1)]


@stage(small_loops=False)
def _rows(offsets: Array, levels: Array) -> Any:
    return jnp.vectorize(_row, signature="(n),(n)->(m),(m),(a)")(offsets, levels)


def _row(y: Array, levels: Array) -> tuple[Array, Array, Array]:
    """The nodes and heights of the continuous part, and the masses of the atoms."""
    levels = levels.astype(y.dtype)
    sound = jnp.isfinite(y).all() & (jnp.diff(levels) > 0).all() & (levels[0] >= 0)
    sound &= levels[-1] <= 1
    tails = jnp.stack([levels[0], 1 - levels[-1]])
    # A bound has no normal score, and takes that of a level within its gap.
    inward = jnp.where(tails > 0, tails, jnp.diff(levels)[np.array([0, -1])] / 3)
    z = ndtri(levels.at[0].set(inward[0]).at[-1].set(1 - inward[1]))
    gaps = _denoised(jnp.diff(y), levels, z)
    y += jnp.pad(jnp.cumsum(gaps - jnp.diff(y)), (1, 0))

    low_z, low_gaps = _tail(-z[::-1], gaps[::-1], inward[0])
    high_z, high_gaps = _tail(z, gaps, inward[1])
    low_gaps, high_gaps = low_gaps * (tails[0] > 0), high_gaps * (tails[1] > 0)
    shares = -np.diff(np.r_[1, TAIL[:-1], 0]).astype(y.dtype)
    tied = jnp.where(gaps == 0, jnp.diff(levels).at[0].add(tails[0]).at[-1].add(tails[1]), 0)
    atoms = jnp.pad(tied, (1, 1 + len(tied) % 2)).reshape(-1, 2).sum(1)
    nodes, heights = _curve(
        jnp.concatenate([(y[0] - jnp.cumsum(low_gaps))[::-1], y, y[-1] + jnp.cumsum(high_gaps)]),
        jnp.concatenate([-low_z[::-1], z, high_z]),
        jnp.concatenate([low_gaps[::-1], gaps, high_gaps]),
        jnp.concatenate([tails[0] * shares[::-1], jnp.diff(levels), tails[1] * shares]),
    )
    return nodes, jnp.where(sound, heights, jnp.nan), jnp.where(sound, atoms, jnp.nan)


def _tail(z: Array, gaps: Array, mass: Array) -> tuple[Array, Array]:
    """The scores and gaps of further quantiles above the last."""
    steps, further = jnp.diff(z), -ndtri(mass * TAIL.astype(z.dtype))
    slopes, centres = gaps / steps, z[:-1] + steps / 2
    rate: Any = 0.0
    if len(gaps) > 1:
        ratio = _quotient(slopes[-1], slopes[-2])
        rate = jnp.log(jnp.where(ratio > 0, ratio, 1)) / (centres[-1] - centres[-2])
        # With a rate below −z the density would rise outwards.
        rate = jnp.clip(rate, -jnp.clip(z[-1] / 2, 0, STEEPEST), STEEPEST)
    steps = jnp.diff(further, prepend=z[-1])
    return further, steps * slopes[-1] * jnp.exp(rate * (further - steps / 2 - centres[-1]))


def _curve(y: Array, z: Array, gaps: Array, masses: Array) -> tuple[Array, Array]:
    """A broken line that gives each gap its mass, and has no more peaks than their mean heights."""
    means = _quotient(masses, gaps)
    top = means > (1 - ROUNDING) * means.max()
    flat = (jnp.where(top, masses, 0).sum() > PLATEAU) & (top.sum() > 2)
    means = jnp.where(top & flat, _quotient((top * masses).sum(), (top * gaps).sum()), means)

    steps = jnp.diff(z)
    slopes = jnp.log(jnp.where(gaps > 0, gaps / steps, 1))
    between = (slopes[:-1] * steps[1:] + slopes[1:] * steps[:-1]) / (steps[:-1] + steps[1:])
    around = jnp.pad(means, 1)
    before, after = means[:-1], means[1:]
    # A quantile may stand above both of its gaps only at a peak, by what they rise towards it.
    rise = jnp.maximum(jnp.minimum(before - around[:-3], after - around[3:]), 0)
    limits = jnp.minimum(before, after), jnp.maximum(before, after) + rise
    at = jnp.pad(jnp.clip(norm.pdf(z[1:-1]) * jnp.exp(-between), *limits), 1)
    # The sides of a valley must leave its floor some mass.
    valley = (means < jnp.minimum(at[:-1], at[1:])) & (means > 0)
    most = jnp.pad(jnp.where(valley, 1.9 * means, jnp.inf), 1, constant_values=jnp.inf)
    at = jnp.minimum(at, jnp.minimum(most[:-1], most[1:]))
    # Beside a tie or a bound, a gap's line runs straight on.
    alone = around[:-1] + around[1:]
    other = jnp.where(around[1:] > 0, jnp.roll(at, -1), jnp.roll(at, 1))
    ends = jnp.minimum(around[:-1], around[1:]) == 0
    both = jnp.where(around[1:] > 0, jnp.roll(ends, -1), jnp.roll(ends, 1))
    at = jnp.where(ends, jnp.where(both, alone, jnp.maximum(2 * alone - other, 0)), at)

    left, right = at[:-1], at[1:]
    sloping = jnp.sign(left - means) * jnp.sign(means - right) > 0
    share = jnp.where(sloping, _quotient(jnp.abs(means - right), jnp.abs(left - right)), 0.5)
    middle = jnp.where(sloping, means, jnp.maximum(2 * means - (left + right) / 2, 0))
    nodes = lax.cummax(_woven(y, y[:-1] + share * gaps))
    heights = _woven(at, middle)
    # Where atoms hold all, any density will do.
    spread = jnp.trapezoid(heights, nodes) > 0
    nodes = jnp.where(spread, nodes, np.linspace(0, 1, len(nodes), dtype=nodes.dtype))
    heights = jnp.where(spread, heights, 1)
    return nodes, heights / jnp.trapezoid(heights, nodes)


def _denoised(gaps: Array, levels: Array, z: Array) -> Array:
    """The `gaps` as they are or, if they are noisy, smoothed. Ties that are atoms stay."""
    if len(gaps) <= 2 * FEWEST_PEAKS:
        return gaps
    tied = gaps == 0
    first = lax.cummax(jnp.where(jnp.pad(tied, (1, 0)), -1, levels))[:-1]
    last = lax.cummin(jnp.where(jnp.pad(tied, (0, 1)), 2, levels), reverse=True)[1:]
    ties = (tied & (first == levels[:-1])).sum()
    # Counts tie by nature. They show in that most other gaps are one and the same step.
    one_step = gaps < (1 + ROUNDING) * jnp.where(tied, jnp.inf, gaps).min()
    are_counts = 2 * (one_step & ~tied).sum() >= (~tied).sum()
    peaks = _peaks(gaps / jnp.diff(levels)) + jnp.where(are_counts, 0, ties)
    noisy = peaks > np.clip(len(gaps) // 10, FEWEST_PEAKS, MOST_PEAKS)
    bandwidth = _bandwidth(gaps, levels, z)
    least = jnp.maximum(TIE * bandwidth * noisy, 1 / (MOST_ATOMS - 2))
    atom = tied & ((last - first > least) | (first == levels[0]) | (last == levels[-1]))
    return jnp.where(noisy | (ties > MOST_ATOMS), _smoothed(gaps, z, bandwidth, atom), gaps)


def _smoothed(gaps: Array, z: Array, bandwidth: Array, atom: Array) -> Array:
    """The slopes are diffused relative to a smoother guess, so that a peak's flanks keep their
    curve. The guess averages roots and leaves out ties, so that few odd gaps hardly move it.
    """
    steps = jnp.diff(z)
    # In z the bandwidth grows towards the tails, where quantiles are noisier.
    reach = bandwidth**2 / (norm.pdf(0.0) * norm.pdf(z[1:-1])) * 2 / (steps[:-1] + steps[1:])
    reach = jnp.where(atom[:-1] | atom[1:], 0, reach)
    slopes = _quotient(gaps / steps, gaps.max())
    roots = jnp.sqrt(slopes + 1e-14)
    for weights in jnp.where(gaps == 0, 1e-6, 1) * steps, steps:
        roots = _diffused(roots, weights, reach)
    guess = roots**2
    ratios, void = slopes / guess, VOIDS[0] + (VOIDS[1] - VOIDS[0]) * (bandwidth / WIDEST) ** 2
    reach *= jnp.minimum(guess[:-1], guess[1:])
    reach /= 1 + jnp.minimum(jnp.maximum(ratios[:-1], ratios[1:]) / void, 100) ** 6
    for _ in range(2):
        ratios = _diffused(ratios, steps * guess, reach / 4)
    return ratios * guess * steps * gaps.max()


def _peaks(spacings: Array) -> Array:
    """How often the density turns from rising to falling, leaving out ties and rounding."""
    change = _contrast(spacings)
    moves = (jnp.abs(change) > ROUNDING) & (spacings[:-1] > 0) & (spacings[1:] > 0)
    latest = lax.cummax(jnp.where(moves, 2 * jnp.arange(len(change)) + (change > 0), -1))
    return (jnp.diff(latest % 2) > 0).sum()


def _bandwidth(gaps: Array, levels: Array, z: Array) -> Array:
    """A gap between quantiles of n draws has a log whose variance is 1 / (n × its mass)."""
    stride = max(len(gaps) // JUDGED, 1)
    gaps = gaps[: len(gaps) // stride * stride].reshape(-1, stride).sum(1)
    levels, z = levels[::stride], z[::stride]
    bends = jnp.diff(_contrast(gaps / jnp.diff(z))) * jnp.sqrt(jnp.diff(levels)[1:-1])
    used = (gaps[1:-1] > 0) & (gaps[:-2] + gaps[2:] > 0)
    # The geometric mean ignores the few bends that are real. For noise it is 0.53 √(6 / n) / 2.
    typical = _quotient(jnp.where(used, jnp.log(jnp.abs(bends) + 1e-4), 0).sum(), used.sum())
    return jnp.minimum(BANDWIDTH * (jnp.exp(typical) / 0.65) ** (2 / 3), WIDEST)


def _diffused(values: Array, widths: Array, reach: Array) -> Array:
    """One implicit step of diffusion, which keeps Σ widths × values, by Thomas's algorithm."""

    def forward(carry: Any, cell: Any) -> Any:
        (weight, total), (width, value, onward) = carry, cell
        weight, total = weight + width, total + width * value
        passed = onward / (weight + onward)
        return (passed * weight, passed * total), (total / (weight + onward), passed)

    def back(later: Array, cell: Any) -> Any:
        return (cell[0] + cell[1] * later,) * 2

    zero = jnp.zeros_like(values[0])
    _, cells = lax.scan(forward, (zero, zero), (widths, values, jnp.pad(reach, (0, 1))))
    return lax.scan(back, zero, cells, reverse=True)[1]


def _contrast(values: Array) -> Array:
    """About half the log of each value over the one before, but within ±1."""
    return _quotient(jnp.diff(values), values[:-1] + values[1:])


def _quotient(a: Array, b: Array) -> Array:
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


def _woven(outer: Array, inner: Array) -> Array:
    return jnp.append(jnp.stack([outer[:-1], inner], 1), outer[-1])
