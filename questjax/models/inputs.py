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

from questjax.densities.arguments import require
from questjax.models.units import Units, as_columns, as_numbers, require_finite, standardise
from questjax.runtime import if_known, interpreted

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
    require(used, lambda m: m.sum() >= min_rows, f"mask must mark at least {min_rows} rows")

    dtype = jnp.result_type(inputs, target, np.float32)
    require_finite("x", inputs, used, dtype)
    require_finite("y", target, used, dtype)
    if_known((target, used), lambda known: _require_density(known[0][known[1]], dtype))
    (x_rows, x_units), (y_rows, y_units) = (standardise(v, used, dtype) for v in (inputs, target))
    data = TrainingSet(x_rows, y_rows, used, _group_numbers(groups, used))
    size = room and room(if_known(used, lambda known: int(known.sum()), rows))
    return _finished(data, Units(x_units, y_units), min_rows=min_rows, size=size)


@interpreted("min_rows", "size")
def _finished(
    data: TrainingSet, units: Units, *, min_rows: int, size: int | None
) -> tuple[TrainingSet, Units]:
    """Units that are NaN if the data are bad, and given a `size`, the masked rows first."""
    data = jax.tree.map(jnp.asarray, data)
    sound = (data.mask.sum() >= min_rows) & (units.y.spread > 0).all() & jnp.isfinite(data.x).all()
    sound &= (data.mask & (data.group != data.group[data.mask.argmax()])).any()
    units = units._replace(y=jax.tree.map(lambda part: jnp.where(sound, part, jnp.nan), units.y))
    if size is None:
        return data, units
    order = jnp.argsort(~data.mask, stable=True)[:size]
    padding = [(0, size - len(order)), (0, 0)]
    return jax.tree.map(lambda a: jnp.pad(a[order], padding[: a.ndim]), data), units


def _group_numbers(groups: ArrayLike | None, mask: Any) -> Any:
    """Check `groups`, and restate them in 32 bits. With none, each row is a group of its own."""
    if groups is None:
        return np.arange(len(mask), dtype=np.int32)
    labels: Any = if_known(groups, np.asarray, groups)
    if labels.shape != mask.shape or labels.dtype.kind not in "iu":
        raise ValueError(
            f"groups must be whole numbers of shape {mask.shape}, not {labels.dtype} {labels.shape}"
        )
    if if_known((labels, mask), lambda known: np.ptp(known[0][known[1]]) == 0):
        raise ValueError("groups must hold at least two groups among the rows to learn from")
    return if_known(labels, lambda v: np.unique(v, return_inverse=True)[1].astype(np.int32), labels)


def _require_density(y: np.ndarray, dtype: DTypeLike) -> None:
    """Refuse outcomes that have no density, or none that `dtype` can state."""
    y = y.astype(float)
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
