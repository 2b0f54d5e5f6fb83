"""Where the draws lie in what users hold: arrays, frames, xarray objects, dicts and samplers.

Each library is recognised by its objects' attributes, so that none has to be installed.
"""

import itertools
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from questjax.densities.arguments import numbers
from questjax.runtime import if_known

Axis = int | str | Sequence[int | str] | None

# What numbers the chains and the draws, as ArviZ, Stan and R write it. The last sorts first.
CHAINS = ("chain", "chain__", ".chain")
COUNTERS = ("draw", "draw__", "iter__", ".draw", ".iteration", *CHAINS)
# Names of weights. As a variable's name only R's, with its dot, is surely no parameter.
WEIGHTS = ("weight", "weights")
LOG_WEIGHTS = (".log_weight", "log_weight", "log_weights", "log_w", "logw", "logwt")
# Weights that leave the draws this share of their effective number change little.
NEARLY_EQUAL = 0.9
# Up to so many draws, an axis that is so many times as long is likelier to hold them.
FEW_DRAWS, LONGER = 100, 10


class Scalars(NamedTuple):
    """The draws of named quantities."""

    names: list[Hashable]  # such as "w"
    values: list[Any]  # an array (..., draw) for each name, in its own type
    owners: list[Hashable]  # the name of each scalar's variable
    labels: list[Hashable]  # of each scalar, such as "w[0]"
    weights: Any
    order: Any  # an index that puts the draws chain after chain, as they were sampled
    counters: tuple[str, ...]  # the names of variables that only number the draws

    def matrices(self) -> list[Any]:
        return [a.reshape(math.prod(a.shape[:-1]), a.shape[-1]) for a in self.values]

    def rows(self) -> list[Any]:
        return [row for matrix in self.matrices() for row in matrix]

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
        if unknown := [name for name in named if name not in self.labels + self.owners]:
            raise ValueError(f"bounds has names that draws lack: {unknown}")
        return [
            named.get(label, named.get(variable))
            for label, variable in zip(self.labels, self.owners, strict=True)
        ]


def effective_size(weights: np.ndarray) -> np.ndarray:
    """Kish's number of equal draws that are worth as much as those on the last axis."""
    weights = weights / weights.max(-1, keepdims=True)
    return weights.sum(-1) ** 2 / (weights**2).sum(-1)


def variables(draws: Any) -> tuple[dict[Any, Any], Any]:
    """Each variable with its draws first, chain after chain, and the weights that they carry.

    The caller, who knows the model, must judge variables whose names only suggest weights.
    """
    found = scalars(draws, doubt=False)
    arrays = (a[..., found.order].transpose(-1, *range(a.ndim - 1)) for a in found.values)
    weights = None if found.weights is None else found.weights[found.order]
    return dict(zip(found.names, arrays, strict=True)), weights


def draws_last(draws: Any, weights: Any, axis: Axis, default: int = -1) -> tuple[Any, Any]:
    """Draws and weights as arrays whose last axis runs over the draws.

    `default` is that axis in a plain array, whose weights then have their draws last already.
    """
    if isinstance(draws, Mapping) or _is_frame(draws) or _is_sampler(draws):
        found = scalars(draws, weights, axis)
        stacked = if_known(found.matrices(), np.concatenate)
        return jnp.concatenate(found.matrices()) if stacked is None else stacked, found.weights
    array, dims = numbers(draws, "draws"), getattr(draws, "dims", ())
    if array.ndim < -default:
        return array, None
    axis = _draw_dimensions(draws) or None if axis is None else axis
    axes = _axes(default if axis is None else axis, dims, array.shape)
    count = array.shape[axes[0]]
    if axis is None and count <= FEW_DRAWS and max(array.shape) >= LONGER * count > 0:
        warnings.warn(
            f"taking {count} draws from axis {default} of {array.shape}, though another is far "
            "longer: say by axis= where they lie",
            stacklevel=3,
        )
    if weights is None:
        weights = _carried(_coordinates(draws, [dims[i] for i in axes if dims]))
    if dims and hasattr(weights, "dims"):
        weights, axis = _by_coordinate(weights, draws, dims), axes
    if weights is not None:
        weights = numbers(_by_index(weights, draws), "weights")
        weights = weights if axis is None else _weights_last(weights, array.shape, axes)
    return _merged(array, axes), weights


def scalars(draws: Any, weights: Any = None, axis: Axis = None, doubt: bool = True) -> Scalars:
    """Every scalar in `draws`. A plain variable has its draws on the first axis."""
    doubtful = () if _is_sampler(draws) or not doubt else LOG_WEIGHTS + WEIGHTS * _is_frame(draws)
    draws, axis = _opened(draws, axis)
    found, plain = Scalars([], [], [], [], None, slice(None), ()), {}
    draw_dims: list[str] = []
    for name, variable in _items(draws):
        array, dims = numbers(variable, f"draws[{name!r}]"), getattr(variable, "dims", ())
        axes = _axes(_draw_dimensions(variable) or 0 if axis is None else axis, dims, array.shape)
        draw_dims = [dims[i] for i in axes if dims]
        ticks = [
            variable[dims[i]].values if dims else range(size)
            for i, size in enumerate(array.shape)
            if i not in axes
        ]
        array = _merged(array, axes)
        if not ticks:
            plain[name] = array
        if name != LOG_WEIGHTS[0]:
            found.names.append(name)
            found.values.append(array)
            for index in itertools.product(*ticks):
                found.owners.append(name)
                found.labels.append(f"{name}[{', '.join(map(str, index))}]" if index else name)
    if not found.names:
        raise ValueError("draws hold no variable")
    counts = {name: a.shape[-1] for name, a in zip(found.names, found.values, strict=True)}
    if len(set(counts.values())) > 1:
        raise ValueError(f"the variables of draws differ in their number of draws: {counts}")

    coordinates = _coordinates(variable if draw_dims else draws, draw_dims)
    if weights is None:
        weights = _carried(coordinates | {k: a for k, a in plain.items() if k == LOG_WEIGHTS[0]})
    if weights is None:
        if_known([(k, a) for k, a in plain.items() if k in doubtful], _refuse_doubtful)
    elif draw_dims and hasattr(weights, "dims"):
        weights = _by_coordinate(weights, variable, draw_dims)
    if weights is not None:
        weights = numbers(_by_index(weights, draws), "weights").ravel()
    # With no chain beside it, a variable called draw may be a parameter.
    counters = COUNTERS if any(name in plain for name in CHAINS) else ()
    coordinates |= {name: plain[name] for name in counters if name in plain}
    keys = [coordinates[name] for name in COUNTERS if name in coordinates]
    order = if_known(keys, np.lexsort, found.order) if keys else found.order
    return found._replace(weights=weights, order=order, counters=counters)


def _opened(draws: Any, axis: Axis) -> tuple[Any, Axis]:
    """The variables within a sampler or ArviZ's data, or a frame with its draws in the rows."""
    if _is_sampler(draws):
        if axis is not None:
            raise ValueError("axis does not apply to a sampler, which knows where its draws are")
        draws = draws.get_samples()
    if not _is_frame(draws):
        return getattr(draws, "posterior", draws) if isinstance(draws, Mapping) else draws, axis
    if axis in (1, -1):
        return draws.T if hasattr(draws, "iloc") else dict(enumerate(draws.to_numpy())), None
    if axis not in (None, 0, -2):
        raise ValueError(f"axis of a frame must be 0 or 1, not {axis!r}")
    return draws, None


def _items(draws: Any) -> Any:
    if isinstance(draws, Mapping):
        return getattr(draws, "data_vars", draws).items()
    if _is_frame(draws):
        return draws.items() if hasattr(draws, "iloc") else draws.to_dict().items()
    name = getattr(draws, "name", None)
    return [("x" if name in (None, "") else name, draws)]


def _is_frame(draws: Any) -> bool:
    return any(hasattr(type(draws), method) for method in ("itertuples", "get_columns"))


def _is_sampler(draws: Any) -> bool:
    return hasattr(type(draws), "get_samples")


def _draw_dimensions(draws: Any) -> tuple[str, ...]:
    """Those along which `chain` and `draw` run, stacked or not. `sample` stands in for `draw`."""
    if not hasattr(draws, "dims"):
        return ()

    known = {*draws.dims, *draws.indexes, *({"draw"} & {*draws.coords})}
    chain, draw, sample = (draws[k].dims if k in known else () for k in ("chain", "draw", "sample"))
    return tuple(dict.fromkeys(chain + (draw or sample)))


def _coordinates(draws: Any, dims: Sequence[str]) -> dict[Any, np.ndarray]:
    """What labels each draw: the levels of pandas' index, or xarray's coordinates along `dims`."""
    if hasattr(type(draws), "iloc"):
        index = draws.index
        return {k: index.get_level_values(i).to_numpy() for i, k in enumerate(index.names)}
    sizes = {name: draws.sizes[name] for name in dims}
    return {
        name: draws[name].variable.to_base_variable().set_dims(sizes).values.ravel()
        for name in COUNTERS + WEIGHTS + LOG_WEIGHTS
        if name in dims
        or (dims and name in draws.coords and set() < {*draws[name].dims} <= {*dims})
    }


def _carried(columns: Mapping[Any, Any]) -> Any:
    """The weights among `columns`, or None."""
    for name, column in columns.items():
        if name in WEIGHTS + LOG_WEIGHTS:
            return np.exp(column - column.max()) if name in LOG_WEIGHTS else column
    return None


def _refuse_doubtful(columns: list[tuple[Any, np.ndarray]]) -> None:
    for name, column in columns:
        with np.errstate(all="ignore"):
            weights = _carried({name: column})
            if weights.min() >= 0 and effective_size(weights) < NEARLY_EQUAL * len(weights):
                raise ValueError(
                    f"draws[{name!r}] may be their weights. If so, take it out of draws and pass "
                    "weights=, not as logarithms. If it is a parameter, pass weights=np.ones(...)"
                )


def _by_index(weights: Any, draws: Any) -> Any:
    """pandas' `weights` in the order of the index of `draws`."""
    if not all(hasattr(type(each), "iloc") for each in (weights, draws)):
        return weights
    if weights.index.equals(draws.index):
        return weights
    if not (weights.index.is_unique and draws.index.isin(weights.index).all()):
        raise ValueError(
            "weights must have each label of the index of draws once; "
            "to match them by position, pass weights.to_numpy()"
        )
    return weights.loc[draws.index]


def _by_coordinate(weights: Any, draws: Any, dims: Sequence[str]) -> np.ndarray:
    """xarray's `weights` at the coordinates of `draws`, broadcast to these dimensions of theirs."""

    def differs(name: str) -> bool:
        return name in draws.coords and not draws[name].variable.equals(weights[name].variable)

    if any(differs(name) or name not in dims for name in weights.dims):
        weights = weights.unstack()
    # Positions stand in for the labels of weights that have none only where the draws are stacked.
    wanted = [k for k in weights.dims if differs(k) and (k in weights.coords or k not in dims)]
    try:
        weights = weights.sel({k: draws[k].variable.to_base_variable() for k in wanted})
        return np.broadcast_to(weights.variable.set_dims(dims), [draws.sizes[k] for k in dims])
    except Exception as error:  # xarray and pandas have several kinds, with no common base
        raise ValueError(
            f"weights must have the dimensions and coordinates of the draws, {tuple(dims)}: {error}"
        ) from None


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
