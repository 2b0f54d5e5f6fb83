"""Where the draws lie in what users hold: arrays, frames, xarray objects, dicts and samplers.

Each library is recognised by its objects' attributes, so that none has to be installed.
"""

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from questjax.densities.arguments import is_traced

Axis = int | str | Sequence[int | str] | None

# xarray's dimensions that run over draws. Chains come first, so that each stays in one stretch.
DRAW_DIMENSIONS = ("chain", "draw", "sample")


class Scalars(NamedTuple):
    """The draws of named quantities, one scalar to a row."""

    labels: list[Hashable]  # such as "w[0]"
    variables: list[Hashable]  # such as "w"
    values: list[Any]  # an array (scalar, draw) for each variable, in its own type
    weights: Any

    def stacked(self) -> Any:
        return (jnp if is_traced(self.values) else np).concatenate(self.values)

    def rows(self) -> list[Any]:
        return [row for variable in self.values for row in variable]

    def bounds(self, named: Any) -> list[Any]:
        """The pair of bounds of each scalar, from pairs by label, by variable or in order."""
        named = {} if named is None else named
        if not isinstance(named, Mapping):
            if not isinstance(named, list) or len(named) != len(self.labels):
                raise ValueError(
                    "bounds must map names to pairs, as in {'tau': (0, None)}, "
                    f"or list a pair for each of the {len(self.labels)} scalars"
                )
            return named
        if unknown := [name for name in named if name not in self.labels + self.variables]:
            raise ValueError(f"bounds has names that draws lack: {unknown}")
        return [
            named.get(label, named.get(variable))
            for label, variable in zip(self.labels, self.variables, strict=True)
        ]


def numbers(value: Any, name: str) -> Any:
    """`value` as a real array, on the host unless it is traced. Missing entries are NaN."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    elif _is_nullable(value):
        value = value.to_numpy(float, na_value=np.nan) if value.hasnans else value.to_numpy()
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must be an array of real numbers, not of {array.dtype}")
    return array.astype(np.int32) if array.dtype == bool else array


def draws_last(draws: Any, weights: Any, axis: Axis, default: int = -1) -> tuple[Any, Any]:
    """Draws and weights as arrays whose last axis runs over the draws.

    `default` is that axis in a plain array, whose weights then have their draws last already.
    """
    if _is_named(draws):
        found = scalars(draws, weights, axis)
        return found.stacked(), found.weights
    if hasattr(draws, "dims") and hasattr(weights, "dims"):
        weights = _by_dimension(weights, draws)
        axis = _draw_dimensions(draws) or default if axis is None else axis
    axis = _draw_dimensions(draws) or None if axis is None else axis
    array = numbers(draws, "draws")
    weights = None if weights is None else numbers(weights, "weights")
    if array.ndim < -default:
        return array, weights
    axes = _axes(default if axis is None else axis, getattr(draws, "dims", ()), array.shape)
    if weights is not None and axis is not None:
        weights = _weights_last(weights, array.shape, axes)
    return _merged(array, axes), weights


def scalars(draws: Any, weights: Any = None, axis: Axis = None) -> Scalars:
    """Every scalar in `draws`. A plain variable has its draws on the first axis."""
    variables = _variables(draws, axis)
    if not variables:
        raise ValueError("draws hold no variable")
    found = Scalars([], [], [], None)
    for name, variable in variables:
        array, dims = numbers(variable, f"draws[{name!r}]"), getattr(variable, "dims", ())
        own = _draw_dimensions(variable) or 0 if axis is None or _is_frame(draws) else axis
        axes = _axes(own, dims, array.shape)
        ticks = [
            variable[dims[i]].values if dims else range(size)
            for i, size in enumerate(array.shape)
            if i not in axes
        ]
        labels = [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for index in itertools.product(*ticks)
        ]
        found.labels.extend(labels)
        found.variables.extend([name] * len(labels))
        array = _merged(array, axes)
        found.values.append(array.reshape(len(labels), array.shape[-1]))
    counts = {name: a.shape[-1] for (name, _), a in zip(variables, found.values, strict=True)}
    if len(set(counts.values())) > 1:
        raise ValueError(f"the variables of draws differ in their number of draws: {counts}")
    if weights is None:
        return found
    if hasattr(weights, "dims"):
        weights = weights.transpose(*_draw_dimensions(weights), ...)
    return found._replace(weights=numbers(weights, "weights").ravel())


def _variables(draws: Any, axis: Axis) -> list[tuple[Hashable, Any]]:
    if hasattr(type(draws), "get_samples"):
        if axis is not None:
            raise ValueError("axis does not apply to a sampler, which knows where its draws are")
        draws = draws.get_samples()
    elif isinstance(draws, Mapping):
        draws = getattr(draws, "posterior", draws)
    if _is_frame(draws):
        columns = (
            draws.items() if hasattr(draws, "iloc") else ((c.name, c) for c in draws.get_columns())
        )
        if axis is None or axis in (0, -2):
            return list(columns)
        if axis not in (1, -1):
            raise ValueError(f"axis of a frame must be 0 or 1, not {axis!r}")
        rows = np.stack([numbers(column, f"draws[{name!r}]") for name, column in columns], -1)
        return list(zip(getattr(draws, "index", range(len(rows))), rows, strict=True))
    if isinstance(draws, Mapping):
        return list(getattr(draws, "data_vars", draws).items())
    name = getattr(draws, "name", None)
    return [("x" if name in (None, "") else name, draws)]


def _is_frame(draws: Any) -> bool:
    return any(hasattr(type(draws), method) for method in ("itertuples", "get_columns"))


def _is_named(draws: Any) -> bool:
    return isinstance(draws, Mapping) or _is_frame(draws) or hasattr(type(draws), "get_samples")


def _is_nullable(value: Any) -> bool:
    """Whether it is a pandas column of numbers that marks missing ones by a mask."""
    dtype = getattr(value, "dtype", None)
    return hasattr(value, "hasnans") and hasattr(dtype, "numpy_dtype") and dtype.kind in "biuf"  # type: ignore[union-attr]


def _draw_dimensions(draws: Any) -> tuple[str, ...]:
    return tuple(name for name in DRAW_DIMENSIONS if name in getattr(draws, "dims", ()))


def _by_dimension(weights: Any, draws: Any) -> Any:
    """xarray's `weights` with the dimensions of `draws`, in their order."""
    if extra := [name for name in weights.dims if name not in draws.dims]:
        raise ValueError(f"weights have dimensions that draws lack: {extra}")
    missing = {name: size for name, size in draws.sizes.items() if name not in weights.dims}
    return weights.expand_dims(missing).transpose(*draws.dims)


def _axes(axis: Any, dims: tuple[str, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    listed = axis if isinstance(axis, tuple | list) else [axis]
    indices = [dims.index(a) if isinstance(a, str) and a in dims else a for a in listed]
    known = all(isinstance(a, int | np.integer) and -len(shape) <= a < len(shape) for a in indices)
    axes = tuple(a % len(shape) for a in indices) if known else ()
    if not axes or len(set(axes)) < len(axes):
        raise ValueError(
            f"axis must name one or several different axes of draws, not {axis!r}: "
            f"they have shape {shape}" + (f" and dimensions {dims}" if dims else "")
        )
    return axes


def _merged(array: Any, axes: tuple[int, ...]) -> Any:
    """`array` with `axes` made into one last axis."""
    kept = [i for i in range(array.ndim) if i not in axes]
    shape = [array.shape[i] for i in kept] + [math.prod(array.shape[i] for i in axes)]
    return array.transpose(*kept, *axes).reshape(shape)


def _weights_last(weights: Any, shape: tuple[int, ...], axes: tuple[int, ...]) -> Any:
    own = tuple(shape[i] for i in axes)
    if weights.ndim == len(shape) and tuple(weights.shape[i] for i in axes) == own:
        return _merged(weights, axes)
    if weights.shape not in (own, (math.prod(own),)):
        raise ValueError(
            f"weights must have the shape of draws, {shape}, or that of their axis, {own}; "
            f"not {weights.shape}"
        )
    return weights.ravel()
