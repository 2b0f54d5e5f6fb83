"""What every model shares: its interface, the checks of its data, and a change of units.

A model learns from standardised data, so that its results do not depend on the units of x or y:

    data, units = prepare(x, y, mask, min_rows=...)      # in `fit`
    z = units.standardised(units.checked(x))             # in `members`
    return units.mixture(weights, loc, scale)
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution

from questjax.densities.arguments import is_traced, require
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.models.rows import array_module, packed

# Members are stated in y's own units. Past this share of y's standard deviation, the gap between
# neighbouring floats would visibly move their peaks.
MAX_ROUNDING_OF_Y = 0.03
# Standardised outcomes that spread less than this in some direction lie on a line or a plane, as
# far as a model can tell.
MIN_THICKNESS = 1e-4


class Fitted(Protocol):
    """A fitted model: a named tuple of arrays, diagnostics included."""

    def members(self, x: ArrayLike) -> Distribution:
        """Each member's conditional density of y at each row of x: batch shape (rows, member)."""


class Model(Protocol):
    """A frozen, hashable set of settings that can be fitted."""

    def fit(self, key: Array, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None = None) -> Fitted:
        """Learn from the rows that `mask` marks, or from all. No other row has any influence."""


class Split(NamedTuple):
    """Values rounded to the working precision, and what the rounding lost."""

    rounded: Any
    lost: Any


class Scaling(NamedTuple):
    """The mean and standard deviation of each column.

    The mean is `origin + shift`, kept apart because one float32 cannot hold 1.7e9 + 3.
    """

    origin: Float[Array, "*column"]
    shift: Float[Array, "*column"]
    spread: Float[Array, "*column"]  # 0 for a constant column


class Units(NamedTuple):
    """The way from the user's units to the standard ones, and back."""

    x: Scaling
    y: Scaling

    def checked(self, x: ArrayLike) -> Split:
        """New inputs, checked on the host. Under `jit`, a bad row becomes NaN instead."""
        columns, expected = _as_columns(x), self.x.spread.shape[-1]
        if columns.shape[1] != expected:
            raise ValueError(
                f"x must have shape (rows, {expected}), as in training, not {np.shape(x)}"
            )
        parts = _split(columns, self.x.spread.dtype)
        _require_finite("x", parts.rounded, True)
        return parts

    def standardised(self, x: Split) -> Float[Array, "row input"]:
        origin, shift, spread = (part[None] for part in self.x)
        # The barrier stops the compiler from adding origin and shift first, if they are constants.
        offsets = jax.lax.optimization_barrier((x.rounded - origin) + x.lost)
        # A column that never varied says nothing, whatever it holds later.
        return (offsets - shift) / jnp.where(spread == 0, jnp.inf, spread)

    def mixture(self, weights: Array, loc: Array, scale: Array) -> GaussianMixture:
        """A Gaussian mixture over the standardised y, restated in y's own units."""
        origin, shift, spread = self.y
        return GaussianMixture(weights, origin + (shift + spread * loc), spread * scale)

    def joint_mixture(self, weights: Array, loc: Array, scale_tril: Array) -> Distribution:
        """The same for several outcomes, which lie on the last axis of `loc`."""
        origin, shift, spread = (jnp.broadcast_to(part, loc.shape) for part in self.y)
        normals = dist.MultivariateNormal(
            origin + (shift + spread * loc),
            scale_tril=spread[..., None] * scale_tril,
            validate_args=False,
        )
        choice = dist.Categorical(weights, validate_args=False)
        return dist.MixtureSameFamily(choice, normals, validate_args=False)


class TrainingSet(NamedTuple):
    """Standardised data. Rows outside the mask, and constant columns, hold zeros."""

    x: Float[Array, "row input"]
    y: Float[Array, "row *outcome"]
    mask: Bool[Array, " row"]
    group: Int[Array, " row"]

    def leaders(self) -> Int[Array, " row"]:
        """For each row, the first row of its group within the mask. Labels thus have no say."""
        size = len(self.mask)
        same = jnp.unique(self.group, return_inverse=True, size=size)[1]
        first = jax.ops.segment_min(jnp.where(self.mask, jnp.arange(size), size - 1), same, size)
        return first[same]

    def rounding_noise(self) -> Float[Array, ""]:
        """The standard deviation of rounding to y's finest step, if y has ties, and otherwise 0.

        A narrower component would model the rounding, as a spike on one repeated value.
        """
        steps = jnp.diff(jnp.sort(jnp.where(self.mask, self.y, jnp.inf)))
        finest = steps.min(where=steps > 0, initial=jnp.inf)
        return jnp.where((steps == 0).any(), finest / 12**0.5, 0)


def prepare(
    x: ArrayLike,
    y: ArrayLike,
    mask: ArrayLike | None,
    groups: ArrayLike | None = None,
    *,
    min_rows: int,
    max_outcomes: int = 1,
    room: Callable[[int], int] | None = None,
) -> tuple[TrainingSet, Units]:
    """Check training data, and give each column mean 0 and variance 1 over the masked rows.

    Bad values raise a `ValueError`; under `jit` they make the units, and so the members, NaN.
    With `room`, the n rows within the mask come first and are padded to `room(n)`. A traced mask
    counts as marking all rows.

    >>> data, _ = prepare(1.7e9 + np.array([-1.0, 1.0, np.nan]), [3, 5, 0], [True, True, False],
    ...                   min_rows=2)
    >>> data.x.ravel().tolist(), data.y.tolist()
    ([-1.0, 1.0, 0.0], [-1.0, 1.0, 0.0])
    """
    inputs, target = _as_columns(x), _as_numbers("y", y)
    rows = inputs.shape[0]
    shapes = [(rows,), *((rows, outcomes) for outcomes in range(2, max_outcomes + 1))]
    if target.shape not in shapes:
        hint = "; Networks learns two or three outcomes" * (target.ndim == 2 and max_outcomes == 1)
        raise ValueError(
            f"y must have shape {' or '.join(map(str, shapes))}, to match the rows of x, "
            f"not {target.shape}{hint}"
        )
    if rows < min_rows:
        raise ValueError(f"x and y have {rows} rows, and the model needs at least {min_rows}")
    used = np.ones(rows, bool) if mask is None else _as_numbers("mask", mask)
    if used.shape != (rows,) or used.dtype != bool:
        raise ValueError(f"mask must be boolean of shape ({rows},), not {used.dtype} {used.shape}")
    used = used if is_traced(used) else np.asarray(used)
    require(used, lambda m: m.sum() >= min_rows, f"mask must mark at least {min_rows} rows")

    dtype = jnp.result_type(inputs, target, np.float32)
    x_parts, y_parts = _split(inputs, dtype), _split(target, dtype)
    _require_finite("x", x_parts.rounded, used)
    _require_finite("y", y_parts.rounded, used)
    if not is_traced((target, used)):
        _require_density(np.asarray(target, np.float64)[used], dtype)
    labels = _group_numbers(groups, used)
    (x_rows, x_scaling), (y_rows, y_scaling) = (_standardised(v, used) for v in (x_parts, y_parts))
    data = TrainingSet(x_rows, y_rows, used, labels)
    if is_traced(data):
        data = jax.tree.map(jnp.asarray, data)
        sound = (used.sum() >= min_rows) & (y_scaling.spread > 0).all() & jnp.isfinite(x_rows).all()
        sound &= (data.mask & (data.leaders() != data.mask.argmax())).any()
        y_scaling = jax.tree.map(lambda part: jnp.where(sound, part, jnp.nan), y_scaling)
    if room is not None:
        data = packed(data, used, room(rows if is_traced(used) else int(used.sum())))
    return data, Units(x_scaling, y_scaling)


def _group_numbers(groups: ArrayLike | None, mask: Any) -> Any:
    """Check `groups`, and restate them in 32 bits. With none, each row is a group of its own."""
    if groups is None:
        return np.arange(len(mask), dtype=np.int32)
    labels: Any = groups if is_traced(groups) else np.asarray(groups)
    if labels.shape != mask.shape or labels.dtype.kind not in "iu":
        raise ValueError(
            f"groups must be whole numbers of shape {mask.shape}, not {labels.dtype} {labels.shape}"
        )
    if is_traced(labels):
        return labels
    if not is_traced(mask) and np.ptp(labels[mask]) == 0:
        raise ValueError("groups must hold at least two groups among the rows to learn from")
    return np.unique(labels, return_inverse=True)[1].astype(np.int32)


def _as_numbers(name: str, values: Any) -> Any:
    """An array of real numbers. Host data stay on the host, where they keep all their digits."""
    if is_traced(values) or isinstance(values, jax.Array):
        array: Any = jnp.asarray(values)
    else:
        try:
            array = np.asarray(values)
            # A data frame whose columns differ in type arrives as objects.
            array = array.astype(float) if array.dtype == object else array
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array


def _as_columns(x: ArrayLike) -> Any:
    array = _as_numbers("x", x)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(f"x must have shape (rows, inputs) or (rows,), not {array.shape}")
    return array[:, None] if array.ndim == 1 else array


def _split(values: Any, dtype: DTypeLike) -> Split:
    if is_traced(values):
        return Split(values.astype(dtype), jnp.zeros(values.shape, dtype))
    exact = np.asarray(values, np.float64)
    # Values that are not finite are reported by the caller, or lie outside the mask.
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = exact.astype(dtype)
        return Split(rounded, (exact - rounded).astype(dtype))


def _require_finite(name: str, values: Any, used: Any) -> None:
    if is_traced((values, used)):
        return
    finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    bad = np.flatnonzero(~finite & np.asarray(used))
    if bad.size:
        raise ValueError(
            f"{name} must be finite in {values.dtype}, but {bad.size} of its rows hold NaN or "
            f"infinity, first row {bad[0]}"
        )


def _require_density(y: np.ndarray, dtype: DTypeLike) -> None:
    """Refuse outcomes that have no density, or none that `dtype` can state."""
    for place, column in enumerate(y.reshape(len(y), -1).T):
        name = "y" if y.ndim == 1 else f"column {place} of y"
        if column.min() == column.max():
            raise ValueError(f"{name} is constant, so it has no density to learn")
        if np.spacing(np.abs(column.mean()).astype(dtype)) > MAX_ROUNDING_OF_Y * column.std():
            raise ValueError(
                f"{name} varies by {column.std():.3g} around {column.mean():.9g}, too little for "
                f"members in {np.dtype(dtype)}: subtract an offset from y, or use float64 in "
                "JAX's x64 mode"
            )
    if y.ndim == 2 and np.linalg.eigvalsh(np.corrcoef(y.T))[0] < MIN_THICKNESS**2:
        raise ValueError(
            "the outcomes in y lie on a line or a plane, so they have no joint density: leave out "
            "a column that the others determine"
        )


def _standardised(values: Split, mask: Any) -> tuple[Any, Scaling]:
    """Columns of mean 0 and variance 1 within the mask and zeros outside it, and their scaling.

    Concrete values are worked in float64. They then round to the same numbers in any units, which
    matters because training magnifies a difference in the last digit.
    """
    dtype, xp = values.rounded.dtype, array_module(values, mask)
    used = xp.asarray(mask).reshape(-1, *[1] * (values.rounded.ndim - 1))
    working = np.float64 if xp is np else dtype
    rounded, lost = (xp.where(used, part, 0) for part in values)
    origin = rounded.mean(0, working, keepdims=True, where=used).astype(dtype)
    offsets = (rounded.astype(working) - origin) + lost
    shift = offsets.mean(0, keepdims=True, where=used)
    high, low = (
        offsets.max(0, where=used, initial=-np.inf),
        offsets.min(0, where=used, initial=np.inf),
    )
    # Dividing by the width first keeps the squares within range at any scale.
    relative = xp.where(used, offsets - shift, 0) / xp.where(high == low, np.inf, high - low)[None]
    size = xp.sqrt((relative**2).mean(0, where=used))
    scaling = Scaling(origin[0], shift[0].astype(dtype), ((high - low) * size).astype(dtype))
    return (relative / xp.where(size == 0, 1, size)[None]).astype(dtype), scaling
