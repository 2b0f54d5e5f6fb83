"""Stages too small to be worth compiling: reshaping arguments, and the last steps of a formula.

XLA compiles even a reshape anew for each shape, which takes far longer than the work. So where a
plain call's arrays are in the host's memory, such a stage is traced, and NumPy runs the trace.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from questjax.runtime import internals

ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("abs", "ceil", "exp", "expm1", "floor", "log")},
    **{name: getattr(np, name) for name in ("add", "cos", "log1p", "sign", "sin", "sqrt")},
    **{"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod},
    **{"max": np.maximum, "min": np.minimum, "pow": np.power, "square": np.square},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite, "atan2": np.arctan2},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    # The result is cast afterwards, which makes the quotient of two integers whole.
    "div": np.divide,
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.asarray),
}
REDUCTIONS: dict[str, Any] = {
    "max": np.max,
    "min": np.min,
    "and": np.all,
    "or": np.any,
    "prod": np.prod,
}


def evaluate(closed: Any, inputs: list[Any]) -> list[np.ndarray]:
    """The results of a traced function. An operation with no rule here is left to XLA."""
    jaxpr = closed.jaxpr
    given = zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True)

    def read(variable: Any) -> np.ndarray:
        is_literal = isinstance(variable, internals.Literal)
        return np.asarray(variable.val, variable.aval.dtype) if is_literal else values[variable]

    with np.errstate(all="ignore"):
        values = {variable: np.asarray(value, variable.aval.dtype) for variable, value in given}
        for equation in jaxpr.eqns:
            results = _apply(equation, [read(variable) for variable in equation.invars])
            for variable, result in zip(equation.outvars, results, strict=True):
                values[variable] = np.asarray(result, variable.aval.dtype)
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, inputs: list[np.ndarray]) -> Any:
    name, settings = equation.primitive.name, equation.params
    if name in ("jit", "custom_jvp_call"):
        return evaluate(settings.get("jaxpr") or settings["call_jaxpr"], inputs)
    if name in ELEMENTWISE:
        results = ELEMENTWISE[name](*inputs)
    elif name in RULES:
        results = RULES[name](*inputs, **settings)
    else:
        with jax.debug_nans(False):
            results = equation.primitive.bind(*map(jax.device_put, inputs), **settings)
    return results if equation.primitive.multiple_results else [results]


def _broadcast(a: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(a, new), shape)


def _iota(*, shape: Any, dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _slice(a: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


def _dynamic_slice(a: Any, *starts: Any, slice_sizes: Any) -> Any:
    first = np.clip(starts, 0, np.subtract(a.shape, slice_sizes))
    return a[tuple(map(slice, first, first + slice_sizes))]


def _pad(a: Any, value: Any, *, padding_config: Any) -> Any:
    if any(min(before, after) < 0 or between for before, after, between in padding_config):
        return jax.lax.pad(a, value, padding_config)
    return np.pad(a, [widths[:2] for widths in padding_config], constant_values=value)


def _sort(*arrays: Any, dimension: int, num_keys: int, is_stable: bool, **_: Any) -> Any:
    if len(arrays) == 1:
        return [np.sort(arrays[0], dimension)]
    keys, is_loose = arrays[:num_keys][::-1], num_keys == 1 and not is_stable
    order = np.argsort(keys[0], dimension) if is_loose else np.lexsort(keys, dimension)
    return [np.take_along_axis(a, order, dimension) for a in arrays]


def _gather(a: Any, starts: Any, *, dimension_numbers: Any, slice_sizes: Any, **how: Any) -> Any:
    """XLA's gather: for each place of `starts`, a window of `a`."""
    numbers, batch = dimension_numbers, starts.shape[:-1]
    windows = np.lib.stride_tricks.sliding_window_view(a, slice_sizes)
    index: list[Any] = [np.zeros([1] * len(batch), int)] * a.ndim
    places, outside = np.indices(batch, sparse=True), np.zeros(batch, bool)
    for axis, along in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        index[axis] = places[along]
    for i, axis in enumerate(numbers.start_index_map):
        index[axis] = starts[..., i].clip(0, windows.shape[axis] - 1)
        outside |= index[axis] != starts[..., i]
    found = windows[tuple(index)]
    if how["fill_value"] is not None and outside.any():
        found = np.where(outside.reshape(batch + (1,) * a.ndim), how["fill_value"], found)
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    found = found.squeeze(tuple(len(batch) + axis for axis in dropped))
    return np.moveaxis(found, range(len(batch), found.ndim), numbers.offset_dims)


def _reduction(reduce: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, *, axes, **_: reduce(a, tuple(axes))


def _running(combine: Any) -> Callable[..., Any]:
    def rule(a: Any, *, axis: int, reverse: bool) -> Any:
        flip = functools.partial(np.flip, axis=axis if reverse else ())
        return flip(combine.accumulate(flip(a), axis))

    return rule


RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": _reduction(reduce) for name, reduce in REDUCTIONS.items()},
    # NumPy's sum over any axis but the last would drift in float32.
    "reduce_sum": _reduction(lambda a, axes: a.sum(axes, float if a.dtype.kind == "f" else None)),
    **{"cumsum": _running(np.add), "cummax": _running(np.maximum), "cummin": _running(np.minimum)},
    "argmax": lambda a, *, axes, **_: a.argmax(*axes),
    "argmin": lambda a, *, axes, **_: a.argmin(*axes),
    "bitcast_convert_type": lambda a, *, new_dtype: a.view(new_dtype),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "integer_pow": lambda a, *, y: a**y,
    "iota": _iota,
    "pad": _pad,
    "reshape": lambda a, *, new_sizes, dimensions, **_: (
        a if dimensions is None else a.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "round": lambda a, *, rounding_method: (
        np.rint(a) if rounding_method else np.trunc(a + np.copysign(0.5, a))
    ),
    "select_n": lambda which, *cases: (
        np.where(which, *cases[::-1]) if len(cases) == 2 else np.choose(which, cases)
    ),
    "slice": _slice,
    "sort": _sort,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: a.squeeze(tuple(dimensions)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
}
