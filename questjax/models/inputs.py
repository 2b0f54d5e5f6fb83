"""What every model shares: its interface, the checks of its data, and a change of units.

A model learns from standardised data, so that its results do not depend on the units of x or y:

    data, units = prepare(x, y, mask, min_rows=...)      # in `fit`
    z = units.inputs(x)                                  # in `members`
    return units.mixture(weights, loc, scale)
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float
from numpyro.distributions import Distribution

from questjax.densities.arguments import is_traced, require
from questjax.densities.gaussian_mixture import GaussianMixture

# Members are stated in y's own units. Past this share of y's standard deviation, the gap between
# neighbouring floats would visibly move their peaks.
MAX_ROUNDING_OF_Y = 0.03


class Fitted(Protocol):
    """A fitted model: a named tuple of arrays, diagnostics included."""

    def members(self, x: ArrayLike) -> Distribution:
        """Each member's conditional density of y at each row of x: batch shape (rows, member)."""


class Model(Protocol):
    """A frozen, hashable set of settings that can be fitted."""

    def fit(self, key: Array, x: ArrayLike, y: ArrayLike, mask: ArrayLike | None = None) -> Fitted:
        """Learn from the rows that `mask` marks, or from all. No other row has any influence."""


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

    def inputs(self, x: ArrayLike) -> Float[Array, "row input"]:
        """Check new inputs and standardise them. Under `jit`, a bad row is NaN."""
        columns, expected = _as_columns(x), self.x.spread.shape[-1]
        if columns.shape[1] != expected:
            raise ValueError(
                f"x must have shape (rows, {expected}), as in training, not {np.shape(x)}"
            )
        parts = _split(columns, self.x.spread.dtype)
        _require_finite("x", parts[0], True)
        return _standardise(self.x, *parts)

    def mixture(self, weights: Array, loc: Array, scale: Array) -> GaussianMixture:
        """A Gaussian mixture over the standardised y, restated in y's own units."""
        origin, shift, spread = self.y
        return GaussianMixture(weights, origin + (shift + spread * loc), spread * scale)


class TrainingSet(NamedTuple):
    """Standardised data. Rows outside the mask, and constant columns, hold zeros."""

    x: Float[Array, "row input"]
    y: Float[Array, " row"]
    mask: Bool[Array, " row"]

    def rounding_noise(self) -> Float[Array, ""]:
        """The standard deviation of rounding to y's finest step, if y has ties, and otherwise 0.

        A narrower component would model the rounding, as a spike on one repeated value.
        """
        steps = jnp.diff(jnp.sort(jnp.where(self.mask, self.y, jnp.inf)))
        finest = steps.min(where=steps > 0, initial=jnp.inf)
        return jnp.where((steps == 0).any(), finest / 12**0.5, 0)


def prepare(
    x: ArrayLike, y: ArrayLike, mask: ArrayLike | None, *, min_rows: int
) -> tuple[TrainingSet, Units]:
    """Check training data, and give each column mean 0 and variance 1 over the masked rows.

    Bad values raise a `ValueError`; under `jit` they make the units, and so the members, NaN.

    >>> data, _ = prepare(1.7e9 + np.array([-1.0, 1.0, np.nan]), [3, 5, 0], [True, True, False],
    ...                   min_rows=2)
    >>> data.x.ravel().tolist(), data.y.tolist()
    ([-1.0, 1.0, 0.0], [-1.0, 1.0, 0.0])
    """
    inputs, target = _as_columns(x), _as_numbers("y", y)
    rows = inputs.shape[0]
    if target.shape != (rows,):
        raise ValueError(f"y must have shape ({rows},), a value per row of x, not {target.shape}")
    if rows < min_rows:
        raise ValueError(f"x and y have {rows} rows, and the model needs at least {min_rows}")
    used = np.ones(rows, bool) if mask is None else _as_numbers("mask", mask)
    if used.shape != (rows,) or used.dtype != bool:
        raise ValueError(f"mask must be boolean of shape ({rows},), not {used.dtype} {used.shape}")
    require(used, lambda m: m.sum() >= min_rows, f"mask must mark at least {min_rows} rows")

    dtype = jnp.result_type(inputs, target, np.float32)
    x_parts, y_parts = _split(inputs, dtype), _split(target, dtype)
    _require_finite("x", x_parts[0], used)
    _require_finite("y", y_parts[0], used)
    if not is_traced((target, used)):
        _require_resolved(np.asarray(target)[np.asarray(used)], dtype)
    return _standardise_all(x_parts, y_parts, used, min_rows)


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


def _split(values: Any, dtype: DTypeLike) -> tuple[Any, Any]:
    """`values` rounded to `dtype`, and what the rounding lost."""
    if is_traced(values):
        return values.astype(dtype), jnp.zeros(values.shape, dtype)
    exact = np.asarray(values, np.float64)
    # Values that are not finite are reported by the caller, or lie outside the mask.
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = exact.astype(dtype)
        return rounded, (exact - rounded).astype(dtype)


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


def _require_resolved(y: np.ndarray, dtype: DTypeLike) -> None:
    if y.min() == y.max():
        raise ValueError("y is constant, so it has no density to learn")
    exact = y.astype(np.float64)
    gap = np.spacing(np.abs(exact.mean()).astype(dtype))
    if gap > MAX_ROUNDING_OF_Y * exact.std():
        raise ValueError(
            f"y varies by {exact.std():.3g} around {exact.mean():.9g}, too little for members in "
            f"{np.dtype(dtype)}: subtract an offset from y, or use float64 in JAX's x64 mode"
        )


@jax.jit
def _standardise_all(
    x: tuple[Array, Array], y: tuple[Array, Array], mask: Array, min_rows: int
) -> tuple[TrainingSet, Units]:
    x_scaling = jax.vmap(_scaling, (1, 1, None))(*x, mask)
    y_scaling = _scaling(*y, mask)
    data = TrainingSet(
        jnp.where(mask[:, None], _standardise(x_scaling, *x), 0),
        jnp.where(mask, _standardise(y_scaling, *y), 0),
        mask,
    )
    sound = (mask.sum() >= min_rows) & (y_scaling.spread > 0) & jnp.isfinite(data.x).all()
    y_scaling = jax.tree.map(lambda part: jnp.where(sound, part, jnp.nan), y_scaling)
    return data, Units(x_scaling, y_scaling)


def _scaling(rounded: Array, lost: Array, mask: Array) -> Scaling:
    origin = jnp.mean(rounded, where=mask)
    offsets = (rounded - origin) + lost
    shift = jnp.mean(offsets, where=mask)
    width = offsets.max(where=mask, initial=-jnp.inf) - offsets.min(where=mask, initial=jnp.inf)
    # Dividing by the width first keeps the squares within range at any scale.
    relative = (offsets - shift) / jnp.where(width == 0, 1, width)
    return Scaling(origin, shift, width * jnp.sqrt(jnp.mean(relative**2, where=mask)))


@jax.jit
def _standardise(scaling: Scaling, rounded: Array, lost: Array) -> Array:
    # The barrier stops the compiler from adding origin and shift first, when they are constants.
    offsets = jax.lax.optimization_barrier((rounded - scaling.origin) + lost)
    # A column that never varied says nothing, whatever it holds later.
    return (offsets - scaling.shift) / jnp.where(scaling.spread == 0, jnp.inf, scaling.spread)
