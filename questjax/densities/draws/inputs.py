"""Checks of a user's draws, weights and bounds, and their way from the host into floats."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from questjax.densities.arguments import as_float, common_shape, is_traced, require

Bounds = tuple[ArrayLike | None, ArrayLike | None]

# A cast loses a row if, among PROBES of its draws, a quarter of the gaps are under FEW_FLOATS
# floats wide: for a normal, if the standard deviation is under about 200 floats.
PROBES = 64
FEW_FLOATS = 8
# Below this size, float32 is too near its smallest numbers to tell draws apart.
TINY = 1e-25
# Up to here float32 has room for the halves between whole numbers, and for a few floats more.
LARGEST_WHOLE = 2**21


class Draws(NamedTuple):
    """Arrays that broadcast to batch + (draw,). A missing bound is infinite."""

    values: Array
    weights: Array | None
    low: Array
    high: Array

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(a.shape for a in jax.tree.leaves(self)))[:-1]


def checked(
    draws: Any, weights: Any, bounds: Bounds | None, circular: bool, skip_nan: bool
) -> tuple[Draws, np.ndarray | None]:
    """The draws on the device, and the origin taken from each row if a cast would lose it."""
    draws = _numbers(draws, "draws")
    if not draws.shape or not draws.shape[-1]:
        raise ValueError(f"draws need a last axis of at least one draw, not shape {draws.shape}")
    low, high = _ends(bounds, circular)
    shapes = {"draws": draws.shape[:-1], "bounds[0]": low.shape[:-1], "bounds[1]": high.shape[:-1]}
    if weights is not None:
        weights = _checked_weights(weights, draws.shape)
        shapes["weights"] = weights.shape[:-1]
    rank = 1 + len(common_shape(**{f"batch of {name}": shape for name, shape in shapes.items()}))
    _check_values(draws, weights, (None if circular else (low, high)), skip_nan)

    origin = None
    if isinstance(draws, np.ndarray) and _is_lost_in_cast(draws):
        draws, origin = _centred(draws)
        low, high = low - origin, high - origin
    values = jnp.asarray(draws) if draws.dtype.kind in "iu" else as_float(draws)
    found = Draws(values, weights, as_float(low), as_float(high))
    return jax.tree.map(lambda a: a.reshape((1,) * (rank - a.ndim) + a.shape), found), origin


def _numbers(value: Any, name: str) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = (
            jnp.asarray(value)
            if is_traced(value) or isinstance(value, Array)
            else np.asarray(value)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array.astype(np.int32) if array.dtype == bool else array


def _ends(bounds: Bounds | None, circular: bool) -> tuple[Any, Any]:
    if bounds is None:
        bounds = (-np.pi, np.pi) if circular else (None, None)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), not {bounds!r}")
    low, high = (
        _numbers(missing if end is None else end, "bounds")[..., None] * 1.0
        for end, missing in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    common_shape(**{"bounds[0]": low.shape[:-1], "bounds[1]": high.shape[:-1]})
    if not is_traced((low, high)) and not np.less(low, high).all():
        raise ValueError("bounds must be (low, high) with low < high")
    if circular:
        for end in (low, high):
            require(end, np.isfinite, "bounds must be finite if circular: they are one turn")
    return low, high


def _checked_weights(weights: Any, shape: tuple[int, ...]) -> Array:
    weights = _numbers(weights, "weights")
    if weights.shape[-1:] != shape[-1:]:
        raise ValueError(
            f"weights need one entry for each draw on their last axis; they have shape "
            f"{weights.shape}, and draws {shape}"
        )
    require(weights, lambda w: np.isfinite(w) & (w >= 0), "weights must be finite and >= 0")
    require(weights, lambda w: w.max(-1) > 0, "weights must not all be zero")
    # Scaled before the cast, since likelihoods on the host may lie beyond float32's range.
    host = isinstance(weights, np.ndarray)
    return as_float(weights / weights.max(-1, keepdims=True) if host else weights)


def _check_values(draws: Any, weights: Array | None, bounds: Any, skip_nan: bool) -> None:
    if is_traced(draws):
        return
    values = np.asarray(draws)
    least, most = (
        f.reduce(values, -1, keepdims=True)
        for f in ((np.fmin, np.fmax) if skip_nan else (np.minimum, np.maximum))
    )
    if np.isnan(least).any():
        advice = "one row has nothing else" if skip_nan else "pass skip_nan=True to leave those out"
        raise ValueError(f"draws hold NaN: {advice}")
    limit = jnp.finfo(jax.dtypes.canonicalize_dtype(np.float64)).max / 4
    if (least < -limit).any() or (most > limit).any():
        raise ValueError(f"draws must be finite, and within ±{limit:.0e}")
    if skip_nan and weights is not None:
        require(
            weights,
            lambda w: ((w > 0) & ~np.isnan(values)).any(-1),
            "weights must not all be zero on the draws that are not NaN",
        )
    if bounds is not None and not is_traced(bounds):
        # In the draws' own precision, in which a draw that was clipped to a bound equals it.
        low, high = (np.asarray(end, np.result_type(values, 1.0)) for end in bounds)
        if (least < low).any() or (most > high).any():
            raise ValueError(
                f"draws must lie within bounds, but run from {least.min()} to {most.max()}"
            )


def _centred(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The draws measured from the one nearest to zero, and that one."""
    least, most = (f.reduce(draws, -1, keepdims=True) for f in (np.fmin, np.fmax))
    origin = np.clip(0, least, most).astype(draws.dtype)
    draws = draws - origin
    if draws.dtype.kind in "iu" and _is_lost_in_cast(draws):
        # Over so wide a range a count and a length agree to float32's precision.
        draws = draws.astype(float)
    if _is_lost_in_cast(draws):
        raise ValueError(
            "draws have detail that float32 loses, even when centred: "
            "rescale them, or turn on jax_enable_x64"
        )
    return draws, origin


def _is_lost_in_cast(draws: np.ndarray) -> bool:
    if jax.dtypes.canonicalize_dtype(float) == np.float64 or not draws.size:
        return False
    if draws.dtype.kind in "iu":
        least, most = draws.min(-1).astype(float), draws.max(-1).astype(float)
        far = np.abs(np.clip(0, least, most)) > LARGEST_WHOLE
        return bool((far | (np.maximum(-least, most) > np.iinfo(np.int32).max)).any())
    if draws.dtype.itemsize <= 4:
        return False
    probes = np.sort(draws[..., :: -(-draws.shape[-1] // PROBES)])
    gaps = np.diff(probes)
    floats = np.finfo(np.float32).eps * np.maximum(np.abs(probes[..., 1:]), TINY)
    lost = ((gaps > 0) & (gaps < FEW_FLOATS * floats)).sum(-1)
    return bool((4 * lost > (gaps > 0).sum(-1)).any())
