"""Which rows to label next: those that best cover the members' disagreement over θ.

Each row becomes a point whose coordinates are the members' deviations from their average θ. Its
length says how much they disagree there, and its direction says how. A label that settles one row
also settles those with a point nearby, so the batch is chosen to cover the points. Kirsch (2023),
*Black-Box Batch Active Learning for Regression*, does so with the members' means.
"""

import numbers
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int
from numpyro.distributions import Distribution

from questjax.densities import mixtures, structure
from questjax.densities.ensemble import Ensemble, as_ensemble
from questjax.densities.mixtures import Mixture
from questjax.measures import theta as thetas
from questjax.measures.members import checked_members
from questjax.runtime import as_float, if_known, lenient, pipeline, stage
from questjax.tasks.clusters import new_centres

__all__: list[str] = []

# Beside a deviation of the mean by one typical spread, one of the log spread counts this much. With
# more, labels drift to rows that are already predicted well, where a spread is hardest to pin down.
SPREAD_WEIGHT = 0.3
# Beside a large disagreement, the inputs count this much: enough to spread a batch where the
# members agree, or are too few to tell rows apart.
INPUT_WEIGHT = 0.05
# Rows are alike in spread if theirs round to the same power of two times the typical one. Those
# beyond this many powers either way are taken together.
OCTAVES = 20
# The bulk of a quantity leaves out this share of the rows at either end. An outlier is further from
# an input's bulk than FENCE times its width: for a normal input, eight standard deviations out.
TAIL, FENCE = 0.05, 2.0
# Quantiles are those of this many random rows.
SAMPLE = 4096
# Longer points are projected at random, which keeps their distances to about a tenth.
MAX_AXES = 64
# Squares of coordinates up to this size, and their sums, stay far within float32.
LARGEST = 1e9


@lenient
def next_batch(
    key: Array,
    members: Distribution | Ensemble,
    x: ArrayLike,
    labelled: ArrayLike,
    batch: int,
    *,
    theta: ArrayLike | None = None,
) -> Int[Array, " batch"]:
    """The indices of `batch` unlabelled rows that are most worth labelling, the best first.

    `members` has batch shape (row, member), `x` holds the inputs of those rows, and the mask
    `labelled` marks the ones that have an outcome. The batch goes where the members disagree, and
    keeps away from the labelled rows and from itself. Disagreement counts less where the outcome
    is mostly noise, and rows with a far-out input get no more than their share of the batch.
    `theta`, of shape (row, member, coordinate), replaces each member's mean and log spread.

    Under `jit`, with a static `batch`, a row that is not finite is never chosen, and if the rows
    run out, the remaining indices are `len(x)`.

    >>> import numpyro.distributions as dist
    >>> x = np.arange(11.0)
    >>> slopes = np.array([0.9, 1.0, 1.1])  # these members agree only at x = 0
    >>> members = dist.Normal(x[:, None] * slopes, 1.0)
    >>> next_batch(jax.random.key(0), members, x, x == 0, 2).tolist()
    [10, 5]
    """
    ensemble = as_ensemble(members)
    x, labelled, theta = _checked(ensemble.batch_shape, x, labelled, batch, theta)
    source, weights = "members" if theta is None else "theta", ensemble.weights
    theta, variances = _described(checked_members(ensemble)[0]) if theta is None else (theta, None)
    chosen, finite = _next_batch(key, theta, variances, weights, x, labelled, batch=int(batch))
    if (bad := if_known(finite, lambda known: np.flatnonzero(~known), np.empty(0))).size:
        raise ValueError(
            f"{source} and x must be finite, and are not at {bad.size} rows, first row {bad[0]}"
        )
    return chosen


def _checked(
    shape: tuple[int, ...], x: ArrayLike, labelled: ArrayLike, batch: int, theta: ArrayLike | None
) -> tuple[Array, Array, Array | None]:
    """`x` with a column for each input, `labelled` and `theta`, as arrays that fit together."""
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"members must have batch shape (row, member), not {shape}")
    rows = shape[0]
    if np.ndim(x) not in (1, 2) or np.shape(x)[0] != rows or 0 in np.shape(x):
        raise ValueError(f"x must have shape ({rows}, inputs) or ({rows},), not {np.shape(x)}")
    mask = if_known(labelled, np.asarray, labelled)
    if np.shape(mask) != (rows,) or jnp.result_type(mask).kind != "b":
        raise ValueError(
            f"labelled must be a boolean mask of shape ({rows},), not {jnp.result_type(mask)} of "
            f"shape {np.shape(mask)}"
        )
    left = rows - if_known(mask, np.count_nonzero, 0)
    if not isinstance(batch, numbers.Integral) or not 1 <= batch <= left:
        raise ValueError(
            f"batch must be a whole number from 1 to the {left} unlabelled rows, not {batch!r}"
        )
    if theta is not None:
        theta = thetas.checked(theta)
        if theta.ndim != 3 or theta.shape[:2] != shape or not theta.size:
            raise ValueError(
                f"theta must have shape ({rows}, {shape[1]}, coordinates), not {theta.shape}"
            )
    return as_float(if_known(x, _centred, x)).reshape(rows, -1), jnp.asarray(mask), theta


def _centred(x: ArrayLike) -> np.ndarray:
    """Centred before it is rounded to float32, a timestamp keeps its digits."""
    x = np.asarray(x, float)
    return x - np.median(np.where(np.isfinite(x), x, 0), axis=0)


@pipeline()
def _described(members: Mixture) -> tuple[Array, Array | None]:
    """Each member's θ, as `uncertainty` takes it, and the variances, if it has them for units."""
    found = thetas.described(members, structure.batch_shape(members), 1.0)
    return found.theta.values, None if structure.classes(members) else found.variances


@stage("batch", small_loops=False)
def _next_batch(
    key: Array,
    theta: Array,
    variances: Array | None,
    weights: Any,
    x: Array,
    labelled: Array,
    *,
    batch: int,
) -> tuple[Array, Array]:
    """The chosen rows, and which rows are finite."""
    # In a random order, ties fall by chance and the first rows are a sample.
    order_key, axes_key = jax.random.split(key)
    order = jax.random.permutation(order_key, len(x))
    theta, x, labelled = theta[order], x[order], labelled[order]
    weights = 1 / theta.shape[1] if weights is None else weights
    weights = jnp.broadcast_to(weights, theta.shape[:2]).astype(theta.dtype)[order, :, None]
    if variances is None:
        deviations = _deviations(theta, weights)
    else:
        deviations = _disagreement(theta, variances[order], weights)
    finite = jnp.isfinite(deviations).all(1) & jnp.isfinite(x).all(1)
    inputs, outlying = _inputs(jnp.where(finite[:, None], x, jnp.nan))
    points = jnp.hstack([_normalised(deviations), INPUT_WEIGHT * _normalised(inputs)])
    points = jnp.where(finite[:, None], points, 0)
    if points.shape[1] > MAX_AXES:
        axes = jax.random.normal(axes_key, (points.shape[1], MAX_AXES), points.dtype)
        points = jnp.matmul(points, axes, precision="highest")
    chosen = new_centres(points, labelled & finite, ~labelled & finite, outlying, batch)
    return jnp.append(order, len(x))[chosen], finite.at[order].set(finite)


def _disagreement(theta: Array, variances: Array, weights: Array) -> Float[Array, "row axis"]:
    """The deviations of θ, with the mean in units of the pool's typical spread.

    A row's own spread would be the wrong unit, since errors count in those of the outcome. But
    noise alone makes members differ, by about σ / √n after n labels nearby, so the widest rows
    would take the batch even where there is nothing to learn. So deviations count by `_signal`.
    """
    mean, log_spread = theta[..., :-1], theta[..., -1:]
    # Several outcomes each have a unit of their own. θ's spread stands in for a missing one.
    each = jnp.log(variances) / 2
    spread = jnp.exp(mixtures.average(jnp.where(jnp.isfinite(each), each, log_spread), weights, 1))
    typical = _quantile(spread, 0.5)
    signal = jax.vmap(_signal, (-1, -1, -1, None), -1)(mean, spread, typical[0], weights[..., 0])
    # A signal that is weak everywhere must not leave the choice to the log spread alone.
    high = jnp.maximum(_quantile(signal, 0.75), jnp.finfo(signal.dtype).eps)
    of_mean = _deviations(mean, weights, (typical * (high / signal))[:, None])
    return jnp.hstack([of_mean, SPREAD_WEIGHT * _deviations(log_spread, weights)])


def _signal(
    mean: Float[Array, "row member"], spread: Float[Array, " row"], typical: Array, weights: Array
) -> Float[Array, " row"]:
    """The share of an outcome's variance that is not noise: an R² among rows of like spread.

    Wide rows whose means differ by more than their spread, like dear houses, have much to teach.
    Those with one mean have little, unless the members disagree by as much as the spread. Rows come
    in a random order, so neighbours within an octave are random pairs. Averaging the pairs' shares,
    not their variances, keeps one wild row from speaking for its octave.
    """

    def share(signal_to_noise: Array) -> Array:
        return 1 / (1 + 1 / signal_to_noise)

    power = jnp.clip(jnp.round(jnp.log2(spread / typical)), -OCTAVES, OCTAVES)
    octave = power.astype(int) + OCTAVES
    order = jnp.argsort(octave)
    row, other, centre = order[:-1], order[1:], mixtures.average(mean, weights)
    pair = share(((centre[row] - centre[other]) / spread[row]) ** 2 / 2)
    counts = (octave[row] == octave[other]) & jnp.isfinite(pair)
    total = partial(jax.ops.segment_sum, segment_ids=octave[row], num_segments=2 * OCTAVES + 1)
    of_rows = total(jnp.where(counts, pair, 0)) / jnp.maximum(total(counts.astype(pair.dtype)), 1)
    of_members = share((_deviations(mean, weights, spread[:, None]) ** 2).sum(1))
    return of_members + (1 - of_members) * of_rows[octave]


def _deviations(
    theta: Array, weights: Array, unit: Array | float = 1.0
) -> Float[Array, "row axis"]:
    # Starting from the first member makes equal members differ by exactly 0.
    theta = (theta - theta[:, :1]) / unit
    centre = mixtures.average(theta, weights, 1)[:, None]
    return (jnp.sqrt(weights) * (theta - centre)).reshape(len(theta), -1)


def _inputs(x: Array) -> tuple[Float[Array, "row input"], Bool[Array, " row"]]:
    """The inputs in widths of their bulk, cut off at the fences; and the rows that were cut."""
    low, high = _quantile(x, TAIL), _quantile(x, 1 - TAIL)
    # An input that is mostly one value, such as a rare flag, has no outliers.
    width = jnp.where(high > low, high - low, jnp.nanmax(x, 0, keepdims=True) - jnp.nanmin(x, 0))
    scaled = (x - (low + high) / 2) / jnp.where(width > 0, width, 1)
    reach = 0.5 + FENCE
    return jnp.clip(scaled, -reach, reach), (jnp.abs(scaled) > reach).any(1)


def _normalised(points: Array) -> Array:
    """`points` in units of the longest in their bulk, or if those are all 0, of any."""
    size = jnp.abs(points).max(1, keepdims=True)
    size = jnp.where(jnp.isfinite(size), size, jnp.nan)
    # Lengths are taken of points of size 1, whose squares can't overflow.
    length = size * jnp.linalg.norm(points / jnp.where(size > 0, size, 1), axis=1, keepdims=True)
    unit = _quantile(length, 1 - TAIL)
    unit = jnp.where(unit > 0, unit, jnp.nanmax(length))
    return jnp.clip(points / jnp.where(unit > 0, unit, 1), -LARGEST, LARGEST)


def _quantile(values: Array, share: float) -> Array:
    return jnp.nanquantile(values[:SAMPLE], share, axis=0, keepdims=True)
