"""Checks of a user's draws, weights and bounds, and their way from the host into floats."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from questjax.densities.arguments import common_shape, is_traced, require
from questjax.draws.containers import numbers

Bounds = tuple[ArrayLike | None, ArrayLike | None]

# A cast loses a row if, among PROBES of its draws, a quarter of the gaps are under FEW_FLOATS
# floats wide: for a normal, if the standard deviation is under about 200 floats.
PROBES = 64
FEW_FLOATS = 8
# Below this size, float32 is too near its smallest numbers to tell draws apart.
TINY = 1e-25
# Up to here float32 has room for the halves between whole numbers, and for a few floats more.
LARGEST_WHOLE = 2**21
# Fewer draws than this show no shape, whatever is asked of them.
FEWEST_DRAWS = 10


class Draws(NamedTuple):
    """Arrays that broadcast to batch + (draw,). A missing bound is infinite."""

    values: Any
    weights: Any
    low: Any
    high: Any
    whole: Any  # whether a row holds whole numbers

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(a.shape for a in jax.tree.leaves(self)))[:-1]


def checked(
    draws: Any, weights: Any, bounds: Bounds | None, circular: bool, skip_nan: bool
) -> tuple[Draws, np.ndarray | None]:
    """An array of draws in JAX's precision, and the origin taken from each row before the cast."""
    if not draws.shape or not draws.shape[-1]:
        raise ValueError(f"draws need a last axis of at least one draw, not shape {draws.shape}")
    low, high = checked_bounds(bounds, circular)
    shapes = {"draws": draws.shape[:-1], "bounds[0]": low.shape[:-1], "bounds[1]": high.shape[:-1]}
    if weights is not None:
        weights = checked_weights(weights, draws.shape)
        shapes["weights"] = weights.shape[:-1]
    rank = 1 + len(common_shape(**{f"batch of {name}": shape for name, shape in shapes.items()}))
    check_values(draws, weights, (None if circular else (low, high)), skip_nan)

    origin, whole = None, _is_whole(draws, weights)
    if isinstance(draws, np.ndarray) and (_is_lost_in_cast(draws) or _are_far_counts(draws, whole)):
        draws, origin = _centred(draws)
        low, high = low - origin, high - origin
        whole = _is_whole(draws, weights) & whole
    if draws.dtype.kind in "iu":
        draws = draws.astype(jax.dtypes.canonicalize_dtype(draws.dtype), copy=False)
    else:
        draws = floats(draws)
    found = Draws(draws, weights, floats(low), floats(high), whole)
    return jax.tree.map(lambda a: a.reshape((1,) * (rank - a.ndim) + a.shape), found), origin


def checked_scalar(
    label: Any, draws: np.ndarray, weights: Any, bounds: Bounds | None
) -> tuple[Draws, np.ndarray | None]:
    """`checked` for one of several named scalars, with its name in any error."""
    try:
        check_values(draws, None, None, skip_nan=None)
        return checked(draws, weights, bounds, False, False)
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None


def floats(array: Any) -> Any:
    """`array` in JAX's precision, and at least in float32."""
    dtype = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else np.dtype(float)
    dtype = jax.dtypes.canonicalize_dtype(dtype if dtype.itemsize > 4 else np.float32)
    with np.errstate(over="ignore"):  # a bound beyond all floats is none
        return array.astype(dtype, copy=False)


def warn_if_few(draws: Draws, skip_nan: bool, alpha: Any = None) -> None:
    """Warn if a row cannot show a region, or, with no `alpha`, if the draws seem to lie elsewhere.

    Even the whole range of n draws leaves 2 / (n + 1) of the mass outside, on average.
    """
    *batch, count = draws.values.shape
    worth = count
    if (skip_nan or draws.weights is not None) and not is_traced((draws.values, draws.weights)):
        weights = ~np.isnan(draws.values) * (1.0 if draws.weights is None else draws.weights)
        weights = weights / weights.max(-1, keepdims=True)
        worth = round(np.min(weights.sum(-1) ** 2 / (weights**2).sum(-1), initial=count))
    longer = max(batch, default=0) > count
    needed = FEWEST_DRAWS if longer or alpha is not None else 0
    if alpha is not None and not is_traced(alpha):
        needed = max(needed, round(2 / float(np.min(np.asarray(alpha, float), initial=1))) - 1)
    if worth < needed:
        have = f"{count}" + f", which in one row count for {worth}" * (worth < count)
        advice = f" If they lie along another axis of {(*batch, count)}, name it by axis=."
        warnings.warn(
            f"too few draws ({have}): it takes at least {needed} for a region to hold the mass "
            f"that it should.{advice * longer}",
            stacklevel=3,
        )


def _is_whole(draws: Any, weights: Any) -> Any:
    """For each row, whether it has an integer type, or floats that are whole and not all equal."""
    if draws.dtype.kind in "iu":
        return np.ones((1,), bool)
    xp = jnp if is_traced((draws, weights)) else np
    ignored = xp.isnan(draws) if weights is None else xp.isnan(draws) | (weights == 0)
    whole = ((draws == xp.round(draws)) | ignored).all(-1, keepdims=True)
    if xp is np and not whole.any():
        return whole
    least = xp.where(ignored, np.inf, draws).min(-1, keepdims=True)
    most = xp.where(ignored, -np.inf, draws).max(-1, keepdims=True)
    # Far enough out, every float is whole.
    meant = xp.maximum(-least, most) * float(jnp.finfo(draws.dtype).eps) < 1 / 4
    return whole & meant & (least < most) & (most - least <= np.float32(LARGEST_WHOLE))


def _are_far_counts(draws: np.ndarray, whole: Any) -> bool:
    if draws.dtype.kind != "f" or floats(draws[..., :0]).dtype == draws.dtype or is_traced(whole):
        return False
    return bool(whole.any() and (whole & (np.abs(draws) > np.float32(LARGEST_WHOLE))).any())


def checked_bounds(bounds: Bounds | None, circular: bool) -> tuple[Any, Any]:
    if bounds is None:
        bounds = (-np.pi, np.pi) if circular else (None, None)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), not {bounds!r}")
    low, high = (
        numbers(missing if end is None else end, "bounds")[..., None] * 1.0
        for end, missing in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    common_shape(**{"bounds[0]": low.shape[:-1], "bounds[1]": high.shape[:-1]})
    if not is_traced((low, high)) and not np.less(low, high).all():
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
    # Scaled before the cast, since likelihoods on the host may lie beyond float32's range.
    host = isinstance(weights, np.ndarray)
    return floats(weights / weights.max(-1, keepdims=True) if host else weights)


def check_values(draws: Any, weights: Any, bounds: Any, skip_nan: bool | None) -> None:
    """Refuse draws that are not finite or not within bounds. `skip_nan` is None if not offered."""
    if is_traced(draws):
        return
    values = np.asarray(draws)
    least, most = (
        f.reduce(values, -1, keepdims=True)
        for f in ((np.fmin, np.fmax) if skip_nan else (np.minimum, np.maximum))
    )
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
