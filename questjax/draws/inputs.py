"""Checks of a user's draws, weights and bounds, and their way into JAX's floats."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from questjax.densities.arguments import common_shape, numbers, require
from questjax.runtime import if_known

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

    values: Any
    weights: Any
    low: Any
    high: Any
    whole_below: Any  # the size up to which whole values are counts, and no effect of rounding
    shift: Any  # a distance by which the estimate may be moved, and still keep its detail

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(a.shape for a in jax.tree.leaves(self)))[:-1]


def checked(
    draws: Any, weights: Any, bounds: Bounds | None, circular: bool = False, skip_nan: Any = None
) -> tuple[Draws, np.ndarray]:
    """Draws in JAX's precision, and the centre that was taken from each row before the cast.

    `skip_nan` is None where the user is not offered it.
    """
    if not draws.shape or not draws.shape[-1]:
        raise ValueError(f"draws need a last axis of at least one draw, not shape {draws.shape}")
    low, high = checked_bounds(bounds, circular)
    shapes = {"draws": draws.shape[:-1], "bounds[0]": low.shape[:-1], "bounds[1]": high.shape[:-1]}
    if weights is not None:
        weights = checked_weights(weights, draws.shape)
        shapes["weights"] = weights.shape[:-1]
    rank = 1 + len(common_shape(**{f"batch of {name}": shape for name, shape in shapes.items()}))
    if jnp.issubdtype(draws.dtype, jnp.floating):
        # In the draws' own precision, a draw that was clipped to a bound equals it.
        with np.errstate(over="ignore"):
            low, high = low.astype(draws.dtype), high.astype(draws.dtype)
    check_values(draws, weights, None if circular else (low, high), skip_nan)

    as_given = functools.partial(_centred, weights=if_known(weights, lambda known: known))
    values, centre = if_known(draws, as_given, (draws, np.zeros(1)))
    if centre.any():
        low, high = low - centre, high - centre
    # Far enough out, every float is whole.
    own, ours = (_whole_limit(dtype) for dtype in (draws.dtype, floats(np.zeros(0)).dtype))
    limit = np.where(centre % 1 == 0, np.minimum(own - np.abs(centre), ours), 0)
    if values.dtype.kind in "iu":
        values = values.astype(jax.dtypes.canonicalize_dtype(values.dtype), copy=False)
    else:
        values = floats(values)
    found = Draws(values, weights, *map(floats, (low, high, limit, np.zeros(1))))
    return jax.tree.map(lambda a: a.reshape((1,) * (rank - a.ndim) + a.shape), found), centre


def floats(array: Any) -> Any:
    """`array` in JAX's precision, and at least in float32."""
    dtype = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else np.dtype(float)
    dtype = jax.dtypes.canonicalize_dtype(dtype if dtype.itemsize > 4 else np.float32)
    with np.errstate(over="ignore"):  # a bound beyond all floats is none
        return array.astype(dtype, copy=False)


def _whole_limit(dtype: np.dtype) -> float:
    return np.inf if dtype.kind in "iu" else 1 / (4 * float(jnp.finfo(dtype).eps))


def checked_bounds(bounds: Bounds | None, circular: bool) -> tuple[Any, Any]:
    if bounds is None:
        bounds = (-np.pi, np.pi) if circular else (None, None)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), not {bounds!r}")
    low, high = (
        numbers(missing if end is None else end, "bounds")[..., None].astype(float)
        for end, missing in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    common_shape(**{"bounds[0]": low.shape[:-1], "bounds[1]": high.shape[:-1]})
    if not if_known((low, high), lambda ends: np.less(*ends).all(), True):
        raise ValueError("bounds must be (low, high) with low < high")
    if circular:
        for end in (low, high):
            require(end, np.isfinite, "bounds must be finite if circular: they are one turn")
    return low, high


def checked_weights(weights: Any, shape: tuple[int, ...]) -> Any:
    if weights.shape[-1:] != shape[-1:]:
        raise ValueError(
            f"weights need one entry for each draw on their last axis; they have shape "
            f"{weights.shape}, and draws {shape}"
        )
    require(weights, lambda w: np.isfinite(w) & (w >= 0), "weights must be finite and >= 0")
    require(weights, lambda w: w.max(-1) > 0, "weights must not all be zero")
    # Scaled before the cast, since likelihoods may lie beyond float32's range.
    return floats(if_known(weights, lambda w: w / w.max(-1, keepdims=True), weights))


def check_values(draws: Any, weights: Any, bounds: Any, skip_nan: bool | None) -> None:
    """Refuse draws that are not finite or not within bounds."""
    extremes = (np.fmin, np.fmax) if skip_nan else (np.minimum, np.maximum)
    ends = if_known(draws, lambda a: [f.reduce(a, -1, keepdims=True) for f in extremes])
    if ends is None:
        return
    least, most = ends
    if np.isnan(least).any():
        advice = {
            True: "one row has nothing else",
            False: "pass skip_nan=True to leave those out",
            None: "leave those out",
        }[skip_nan]
        raise ValueError(f"draws hold NaN: {advice}")
    limit = jnp.finfo(jax.dtypes.canonicalize_dtype(np.float64)).max / 4
    if (least < -limit).any() or (most > limit).any():
        raise ValueError(f"draws must be finite, and within ±{limit:.0e}")
    if skip_nan and weights is not None:
        message = "weights must not all be zero on the draws that are not NaN"
        require(weights, lambda w: ((w > 0) & ~np.isnan(draws)).any(-1), message)
    if bounds and if_known(bounds, lambda b: (least < b[0]).any() or (most > b[1]).any()):
        raise ValueError(
            f"draws must lie within bounds, but run from {least.min()} to {most.max()}"
        )


def _centred(draws: np.ndarray, weights: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rows that a cast would blur, measured from the draw where they are densest, and that draw."""
    is_integer = draws.dtype.kind in "iu"
    if floats(np.zeros(0)).dtype == np.float64 or not draws.size:
        return draws, np.zeros(1)
    if draws.dtype.itemsize <= 4 and not is_integer:
        return draws, np.zeros(1)
    probes = np.sort(_probes(draws, weights))
    gaps = _in_floats(probes)
    far = np.fmin.reduce(np.abs(probes), -1, keepdims=True) > LARGEST_WHOLE / 2
    moves = (far & ~(probes % 1 > 0).any(-1, keepdims=True)) | _is_blurred(gaps)
    centre = np.where(moves, np.take_along_axis(probes, gaps.argmin(-1, keepdims=True), -1), 0)
    if centre.any():
        draws = draws.astype(np.int64) - centre.astype(np.int64) if is_integer else draws - centre
    if is_integer and max(-float(draws.min()), draws.max()) > np.iinfo(np.int32).max:
        # Over so wide a range a count and a length agree to float32's precision.
        draws = draws.astype(float)
    if moves.any() and is_lost_in_cast(draws, weights):
        raise ValueError(
            "draws have detail that float32 loses, even when centred: "
            "rescale them, or turn on jax_enable_x64"
        )
    return draws, centre


def is_lost_in_cast(draws: np.ndarray, weights: Any) -> bool:
    return bool(_is_blurred(_in_floats(np.sort(_probes(draws, weights)))).any())


def _probes(draws: np.ndarray, weights: Any) -> np.ndarray:
    """Draws at even steps of their weight."""
    if weights is None:
        return draws[..., :: -(-draws.shape[-1] // PROBES)]
    ends = np.cumsum(weights, -1, float)
    shares = (np.arange(PROBES) + 0.5) / PROBES
    index = np.apply_along_axis(np.searchsorted, -1, ends / ends[..., -1:], shares)
    rank = max(draws.ndim, index.ndim)
    draws, index = (a[(None,) * (rank - a.ndim)] for a in (draws, index))
    return np.take_along_axis(draws, index, -1)


def _in_floats(probes: np.ndarray) -> np.ndarray:
    """The gap after each ascending probe, in steps of float32. Where there is none, infinity."""
    gaps = np.diff(probes, append=probes[..., -1:])
    step = float(np.finfo(np.float32).eps) * np.maximum(np.abs(probes), TINY)
    return np.where(gaps > 0, gaps / step, np.inf)


def _is_blurred(gaps: np.ndarray) -> np.ndarray:
    return 4 * (gaps < FEW_FLOATS).sum(-1, keepdims=True) > np.isfinite(gaps).sum(-1, keepdims=True)
