"""Arrays of numbers in the user's units and in standard ones, with no digit lost on the way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float
from numpyro.distributions import Distribution

from questjax.densities.arguments import is_traced
from questjax.densities.gaussian_mixture import GaussianMixture
from questjax.models.rows import array_module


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
        parts = split(columns, self.x.spread.dtype)
        require_finite("x", parts.rounded, True)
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


def standardise(values: Split, mask: Any) -> tuple[Any, Scaling]:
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
    width = offsets.max(0, where=used, initial=-np.inf) - offsets.min(0, where=used, initial=np.inf)
    # Dividing by the width first keeps the squares within range at any scale.
    relative = xp.where(used, offsets - shift, 0) / xp.where(width == 0, np.inf, width)[None]
    size = xp.sqrt((relative**2).mean(0, where=used))
    scaling = Scaling(origin[0], shift[0].astype(dtype), (width * size).astype(dtype))
    return (relative / xp.where(size == 0, 1, size)[None]).astype(dtype), scaling


def as_numbers(name: str, values: Any) -> Any:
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


def as_columns(x: ArrayLike) -> Any:
    array = as_numbers("x", x)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(f"x must have shape (rows, inputs) or (rows,), not {array.shape}")
    return array[:, None] if array.ndim == 1 else array


def split(values: Any, dtype: DTypeLike) -> Split:
    if is_traced(values):
        return Split(values.astype(dtype), jnp.zeros(values.shape, dtype))
    exact = np.asarray(values, np.float64)
    # Values that are not finite are reported by the caller, or lie outside the mask.
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = exact.astype(dtype)
        return Split(rounded, (exact - rounded).astype(dtype))


def require_finite(name: str, values: Any, used: Any) -> None:
    if is_traced((values, used)):
        return
    finite = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    bad = np.flatnonzero(~finite & np.asarray(used))
    if bad.size:
        raise ValueError(
            f"{name} must be finite in {values.dtype}, but {bad.size} of its rows hold NaN or "
            f"infinity, first row {bad[0]}"
        )
