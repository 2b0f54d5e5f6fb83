"""What every model shares: its interface, and the way from the user's data to a training set.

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
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import Distribution

from questjax.densities.arguments import is_traced, require
from questjax.models.rows import packed
from questjax.models.units import Units, as_columns, as_numbers, require_finite, split, standardise
from questjax.runtime.host import to_device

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

    def evidence(self) -> Int[Array, " input"]:
        """How many rows tell of each input's effect: those that don't just repeat their leader."""
        leaders = self.leaders()
        fresh = (self.x != self.x[leaders]) | (leaders == jnp.arange(len(leaders)))[:, None]
        return (fresh & self.mask[:, None]).sum(0)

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
    inputs, target = as_columns(x), as_numbers("y", y)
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
    used: Any = np.ones(rows, bool) if mask is None else as_numbers("mask", mask)
    if used.shape != (rows,) or used.dtype != bool:
        raise ValueError(f"mask must be boolean of shape ({rows},), not {used.dtype} {used.shape}")
    used = used if is_traced(used) else np.asarray(used)
    require(used, lambda m: m.sum() >= min_rows, f"mask must mark at least {min_rows} rows")

    dtype = jnp.result_type(inputs, target, np.float32)
    x_parts, y_parts = split(inputs, dtype), split(target, dtype)
    require_finite("x", x_parts.rounded, used)
    require_finite("y", y_parts.rounded, used)
    if not is_traced((target, used)):
        _require_density(np.asarray(target, np.float64)[used], dtype)
    labels = _group_numbers(groups, used)
    (x_rows, x_scaling), (y_rows, y_scaling) = (standardise(v, used) for v in (x_parts, y_parts))
    data = TrainingSet(x_rows, y_rows, used, labels)
    if is_traced(data):
        data = jax.tree.map(jnp.asarray, data)
        sound = (used.sum() >= min_rows) & (y_scaling.spread > 0).all() & jnp.isfinite(x_rows).all()
        sound &= (data.mask & (data.leaders() != data.mask.argmax())).any()
        y_scaling = jax.tree.map(lambda part: jnp.where(sound, part, jnp.nan), y_scaling)
    if room is not None:
        data = packed(data, used, room(rows if is_traced(used) else int(used.sum())))
    return to_device((data, Units(x_scaling, y_scaling)))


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
