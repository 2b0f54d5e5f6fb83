"""Arrays of numbers in the user's units and in standard ones, with no digit lost on the way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.runtime import if_known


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
        columns, expected = as_columns(x), self.x.spread.shape[-1]
        if columns.shape[1] != expected:
            raise ValueError(
                f"x must have shape (rows, {expected}), as in training, not {np.shape(x)}"
            )
        require_finite("x", columns, True, self.x.spread.dtype)
        return split(columns, self.x.spread.dtype)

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


def standardise(values: Any, mask: Any, dtype: DTypeLike) -> tuple[Any, Scaling]:
    """Columns of mean 0 and variance 1 within the mask and zeros outside it, and their scaling."""

    def exactly(known: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, Scaling]:
        # In float64 the columns round to the same numbers in any units. That matters, because
        # training magnifies a difference in the last digit.
        used, standard = known[0][known[1]].astype(float), np.zeros(values.shape, dtype)
        origin = used.mean(0).astype(dtype)
        shift, width = (used - origin).mean(0), np.ptp(used, axis=0)
        relative = (used - origin - shift) / np.where(width == 0, np.inf, width)
        size = relative.std(0)
        standard[known[1]] = relative / np.where(size == 0, 1, size)
        scaling: Any = [np.asarray(v, dtype) for v in (origin, shift, width * size)]
        return standard, Scaling(*scaling)

    return if_known((values, mask), exactly) or _standardise(split(values, dtype), mask)


def _standardise(values: Split, mask: Any) -> tuple[Array, Scaling]:
    used = jnp.reshape(mask, (-1, *[1] * (values.rounded.ndim - 1)))
    rounded, lost = (jnp.where(used, part, 0) for part in values)
    origin = rounded.mean(0, keepdims=True, where=used)
    offsets = (rounded - origin) + lost
    shift = offsets.mean(0, keepdims=True, where=used)
    width = offsets.max(0, where=used, initial=-np.inf) - offsets.min(0, where=used, initial=np.inf)
    # Dividing by the width first keeps the squares within range at any scale.
    relative = jnp.where(used, offsets - shift, 0) / jnp.where(width == 0, np.inf, width)[None]
    size = jnp.sqrt((relative**2).mean(0, where=used))
    scaling = Scaling(origin[0], shift[0], width * size)
    return relative / jnp.where(size == 0, 1, size)[None], scaling


def as_numbers(name: str, values: Any) -> Any:
    """An array of real numbers. Host data stay on the host, where they keep all their digits."""

    def on_host(known: Any) -> np.ndarray:
        array = np.asarray(known)
        # A data frame whose columns differ in type arrives as objects.
        return array.astype(float) if array.dtype == object else array

    try:
        array: Any = if_known(values, on_host)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    array = jnp.asarray(values) if array is None else array
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise ValueError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array


def as_columns(x: ArrayLike) -> Any:
    array = as_numbers("x", x)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(f"x must have shape (rows, inputs) or (rows,), not {array.shape}")
    return array[:, None] if array.ndim == 1 else array


def split(values: Any, dtype: DTypeLike) -> Split:
    def exactly(known: np.ndarray) -> Split:
        # Values that are not finite are reported by the caller, or lie outside the mask.
        with np.errstate(over="ignore", invalid="ignore"):
            rounded = known.astype(dtype)
            return Split(rounded, (known.astype(float) - rounded).astype(dtype))

    return if_known(values, exactly) or Split(values.astype(dtype), jnp.zeros_like(values, dtype))


def require_finite(name: str, values: Any, used: Any, dtype: DTypeLike) -> None:
    def check(known: tuple[np.ndarray, Any]) -> None:
        finite = np.abs(known[0].astype(float)) <= np.finfo(dtype).max
        if (bad := np.flatnonzero(~finite.all(tuple(range(1, values.ndim))) & known[1])).size:
            raise ValueError(
                f"{name} must be finite in {np.dtype(dtype)}, but {bad.size} of its rows hold NaN "
                f"or infinity, first row {bad[0]}"
            )

    if_known((values, used), check)
