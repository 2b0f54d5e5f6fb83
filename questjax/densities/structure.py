"""How a NumPyro distribution holds its parameters, so that its rows can be taken apart.

A distribution's own `batch_shape` is stale under `vmap`, and its parameters need only broadcast
against it. `aligned` repairs both: afterwards every array in it starts with the batch axes.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import Distribution, constraints

from questjax.runtime import Shape, interpreted, lenient, trees

is_distribution, is_numpyros, is_pytree = trees.is_distribution, trees.is_numpyros, trees.is_pytree
parts = trees.parts

WRAPPERS = (dist.ExpandedDistribution, dist.MaskedDistribution)
CATEGORICAL = dist.CategoricalLogits, dist.CategoricalProbs
# The fields that hold a mixture's components along one more batch axis.
STACKED = ("_component_distribution", "_members")
# Arrays with event axes that NumPyro works out from the arguments, and declares no constraint for.
DERIVED = {"_capacitance_tril": constraints.real_matrix}
TRUSTED_VECTORS = (
    *WRAPPERS,
    dist.Dirichlet,
    dist.Independent,
    dist.LowRankMultivariateNormal,
    dist.MixtureSameFamily,
    dist.MultivariateNormal,
    dist.MultivariateStudentT,
)
# What a subclass may define anew without changing its density.
HARMLESS = {
    "__init__",
    "__repr__",
    "cdf",
    "entropy",
    "icdf",
    "sample",
    "tree_flatten",
    "tree_unflatten",
}
# Lengths that no axis of an event is likely to have.
ODD_BATCH = (23, 29)


def behaves_as(p: Distribution, *families: type) -> bool:
    """Whether `p` has the density of one of `families`, so that what we know of that family holds.

    A subclass may have another, by its own `log_prob` or by anything that this calls, and so may a
    family that has been patched.
    """
    if not any(type(p).log_prob is getattr(family, "log_prob", None) for family in families):
        return False
    classes = type(p).__mro__[:-1]
    changed = {name for cls in classes for name in trees.overrides(cls)} - HARMLESS
    return not any(name in vars(c) for name in changed for c in filter(trees.is_library, classes))


def is_wrapper(p: Distribution) -> bool:
    return isinstance(p, WRAPPERS) and behaves_as(p, *WRAPPERS)


def replace(p: Distribution, **attributes: Any) -> Distribution:
    """A copy of `p` with other `attributes`, unchecked and with nothing cached."""
    copy = object.__new__(type(p))
    declared = trees.field_names(type(p))[0]
    kept = {k: v for k, v in vars(p).items() if k in declared or not trees.is_lazy(p, k)}
    vars(copy).update(kept | attributes)
    return copy


def unwrapped(p: Distribution) -> Distribution:
    """`p` without `expand` and `mask`, which leave its law unchanged."""
    if isinstance(p, dist.Levy):  # It loses its support on the way into `jit`.
        return replace(p, _support=constraints.greater_than(p.loc))
    return unwrapped(p.base_dist) if is_wrapper(p) else p


def is_discrete(p: Distribution) -> bool:
    return bool(getattr(p.support, "is_discrete", False))


def is_circular(p: Distribution) -> bool:
    """Whether `p` is over angles."""
    return (
        not p.event_shape
        and any(
            isinstance(getattr(type(part), "support", None), type(constraints.circular))
            for part in parts(p)
        )
        and not any(isinstance(part, dist.TransformedDistribution) for part in parts(p))
    )


def components(p: Distribution) -> list[Distribution]:
    """The parts of `p`, but for the categorical ones that only hold a mixture's weights."""
    mixing = [
        vars(q)["_mixing_distribution"] for q in parts(p) if "_mixing_distribution" in vars(q)
    ]
    return [q for q in parts(p) if not any(q is part for m in mixing for part in parts(m))]


def classes(p: Distribution) -> int:
    """The number of unordered classes that `p` is over, or 0."""
    for part in components(p):
        if behaves_as(part, *CATEGORICAL) and not isinstance(part, dist.OrderedLogistic):
            return jnp.shape(vars(part)["logits" if "logits" in part.arg_constraints else "probs"])[
                -1
            ]
    return 0


def is_divisible(p: Distribution) -> bool:
    """Whether we can tell the batch axes of every array in `p` from its other axes."""
    if not is_pytree(p):
        return False
    for part in parts(p):
        if part.event_shape and isinstance(part, dist.TransformedDistribution):
            return False
        known = is_numpyros(part) and not part.event_shape
        for name, value in fields(part).items():
            if not isinstance(value, Array | np.ndarray) or _constraint(part, name) is not None:
                continue
            if not known and value.shape not in ((), _evaluated(part).shape):
                return False
    return all(is_trusted(part) or _batches_as_declared(part) for part in parts(p))


def batch_shape(p: Distribution) -> Shape:
    """The true batch shape of `p`, also under `vmap`."""
    return _divisible_shape(p) if is_divisible(p) else _evaluated(p).shape


def check_intact(p: Distribution) -> None:
    """Refuse a user's class that lost its parameters by being passed to `jit`."""
    if any(not is_numpyros(part) and not fields(part) for part in parts(p)):
        _evaluated(p)


def float_type(*densities: Distribution) -> np.dtype:
    """The precision to work in: that of the parameters, and at least float32."""
    arrays = [trees.leaves(p) if is_pytree(p) else [_evaluated(p)] for p in densities]
    return np.promote_types(jnp.result_type(1.0, *(a for some in arrays for a in some)), "float32")


@interpreted("shape", "dtype")
def aligned(p: Distribution, shape: Shape, dtype: np.dtype) -> Distribution:
    """A divisible `p` with batch `shape`, whose arrays have each batch axis whole or of size 1."""
    p = unwrapped(p)

    def align(name: str, value: Any) -> Any:
        if is_distribution(value):
            own = _own_axes(p, name)
            inner = _divisible_shape(value)
            return aligned(value, shape + (inner[len(inner) - own :] if own else ()), dtype)
        array = jnp.asarray(value)
        rank = len(shape) + _event_rank(p, name)
        array = array.reshape((1,) * (rank - array.ndim) + array.shape)
        return array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return replace(p, **map_fields(p, align), _batch_shape=shape, _validate_args=False)


def relabelled(p: Distribution, shape: Shape) -> Distribution:
    """An aligned `p`, told that its arrays were reshaped to the batch `shape`."""

    def relabel(_: str, value: Any) -> Any:
        if not is_distribution(value):
            return value
        return relabelled(value, shape + value.batch_shape[len(p.batch_shape) :])

    return replace(p, **map_fields(p, relabel), _batch_shape=shape)


def taken(p: Distribution, axis: int, index: Any) -> Distribution:
    """An aligned `p` with the entries `index` of its batch `axis`."""
    shape = (*p.batch_shape[:axis], *np.shape(index), *p.batch_shape[axis + 1 :])
    some = jax.tree.map(lambda a: a.take(index % a.shape[axis], axis, mode="clip"), p)
    return relabelled(some, shape)


def _constrained(p: Distribution) -> Iterator[tuple[Array, Any]]:
    """Each constrained parameter of an aligned `p`, with its constraint."""
    for part in parts(p):
        for name, value in fields(part).items():
            if (constraint := _constraint(part, name)) is not None:
                yield value, constraint


def is_valid(p: Distribution) -> Array:
    """For each row of an aligned `p`, whether its parameters meet any known constraints."""
    if not is_divisible(p):
        return jnp.array(True)
    valid = jnp.ones(p.batch_shape, bool)
    for value, constraint in _constrained(p):
        # Sums to one and symmetry are left to the check of the mass, which allows for rounding.
        if constraint is constraints.simplex:
            constraint = constraints.nonnegative
        if not constraints.is_dependent(constraint) and constraint.event_dim < 2:
            met = jnp.asarray(constraint(value))
            valid &= met.all(tuple(range(valid.ndim, met.ndim)))
    return valid


def is_trusted(p: Distribution) -> bool:
    """Whether the constraints of `p` are known to give the ranks of its parameters."""
    if is_numpyros(p):
        return not p.event_shape or behaves_as(p, *TRUSTED_VECTORS)
    return type(p).__module__.startswith("questjax.") or not trees.leaves(p)


def _batches_as_declared(p: Distribution) -> bool:
    """Whether `log_prob` agrees with the constraints on which axes are those of the batch.

    A constraint may hold entry by entry, as `positive` does for the scales of a vector.
    """
    arrays, tree = jax.tree.flatten(trees.packed(p))
    return _agrees(tree, tuple((jnp.shape(a), jnp.result_type(a)) for a in arrays))


@functools.lru_cache(1024)
@lenient
def _agrees(tree: Any, types: tuple[tuple[Shape, np.dtype], ...]) -> bool:
    def compare(*arrays: Array) -> None:
        p = trees.unpacked(jax.tree.unflatten(tree, arrays))
        p = aligned(p, shape := _divisible_shape(p), jnp.result_type(1.0, *arrays))
        other = jax.tree.map(lambda a: jnp.zeros(ODD_BATCH + a.shape[len(shape) :], a.dtype), p)
        for q in p, relabelled(other, ODD_BATCH):
            if _evaluated(q).shape != q.batch_shape:
                raise ValueError

    try:
        jax.eval_shape(compare, *(jax.ShapeDtypeStruct(*each) for each in types))
    except Exception:  # There is no telling how a user's code fails on misread axes.
        return False
    return True


def _divisible_shape(p: Distribution) -> Shape:
    shapes: list[Shape] = []

    def collect(name: str, value: Any) -> None:
        if is_distribution(value):
            shape, own = _divisible_shape(value), _own_axes(p, name)
        else:
            shape, own = jnp.shape(value), _event_rank(p, name)
        shapes.append(shape[: max(len(shape) - own, 0)])

    if not isinstance(p, WRAPPERS):
        map_fields(p, collect)
        return np.broadcast_shapes(*shapes) if shapes else p.batch_shape
    base = _divisible_shape(p.base_dist)
    mapped_away = max(len(p.base_dist.batch_shape) - len(base), 0)
    return np.broadcast_shapes(base, p.batch_shape[mapped_away:])


@lenient
def _evaluated(p: Distribution) -> jax.ShapeDtypeStruct:
    zero = 0 if is_discrete(p) else 0.0
    try:
        return jax.eval_shape(lambda: p.log_prob(jnp.full(p.event_shape, zero)))
    except ZeroDivisionError:  # NumPyro's normal vector needs a value for each of its factors.
        return jax.eval_shape(lambda: p.log_prob(jnp.full(p.shape(), zero)))
    except AttributeError as error:
        raise ValueError(
            f"{type(p).__name__} lost its parameters on the way into jit or vmap ({error}): "
            "list them in its pytree_data_fields, or build it inside the function"
        ) from error


def fields(p: Distribution) -> dict[str, Any]:
    names = sorted(trees.field_names(type(p))[0])
    return {name: vars(p)[name] for name in names if vars(p).get(name) is not None}


def map_fields(p: Distribution, change: Callable[[str, Any], Any]) -> dict[str, Any]:
    """The fields of `p`, with `change(name, value)` for each array or distribution in them."""

    def changed(name: str, value: Any) -> Any:
        if isinstance(value, np.ndarray | Distribution | Array):
            return change(name, value)
        return jax.tree.map(lambda v: change(name, v), value, is_leaf=is_distribution)

    return {name: changed(name, value) for name, value in fields(p).items()}


def _constraint(p: Distribution, name: str) -> Any:
    for cls in type(p).__mro__:
        if isinstance(declared := vars(cls).get("arg_constraints"), dict) and name in declared:
            return declared[name]
    return DERIVED.get(name)


def _event_rank(p: Distribution, name: str) -> int:
    constraint = _constraint(p, name)
    if constraint is None:
        return 0
    return len(p.event_shape) if constraints.is_dependent(constraint) else constraint.event_dim


def _own_axes(p: Distribution, name: str) -> int:
    """How many batch axes of the distribution in field `name` are not batch axes of `p`."""
    return p.reinterpreted_batch_ndims if isinstance(p, dist.Independent) else int(name in STACKED)
