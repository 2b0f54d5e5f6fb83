"""Arguments and results as trees that are the same in every process."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from numpyro.distributions import Distribution
from numpyro.distributions.util import lazy_property

T = TypeVar("T")

STATIC = {"static": True}


@dataclass_transform(frozen_default=True)
def record(cls: type[T]) -> type[T]:
    """A frozen dataclass that is a pytree. Fields with the metadata `STATIC` hold no arrays."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@record
class Packed:
    """A distribution with its fields sorted. NumPyro's order changes with Python's hash seed."""

    fields: dict[str, Any]
    family: type[Distribution] = dataclasses.field(metadata=STATIC)
    settings: tuple[tuple[str, Any], ...] = dataclasses.field(metadata=STATIC)


def is_distribution(value: Any) -> bool:
    return isinstance(value, Distribution)


def parts(p: Distribution) -> Iterator[Distribution]:
    """`p` and every distribution inside it."""
    yield p
    for value in vars(p).values():
        for inner in value if isinstance(value, list | tuple) else [value]:
            if is_distribution(inner):
                yield from parts(inner)


def is_pytree(p: Distribution) -> bool:
    """Whether `p` survives being passed to `jit`. A user's class may not declare its fields."""

    def survives(part: Distribution) -> bool:
        declared = sum(field_names(type(part)), ())
        whole = is_numpyros(part) or all(k in declared or is_lazy(part, k) for k in vars(part))
        # The base of NumPyro's `HurdleNegativeBinomial2` declares a field that can't be set.
        whole = whole and not any(_is_read_only(part, name) for name in declared)
        return whole and all(map(is_numpyros, getattr(part, "transforms", ())))

    return all(map(survives, parts(p))) and all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float) for leaf in leaves(p)
    )


def leaves(tree: Any) -> list[Any]:
    """As `jax.tree.leaves` but for their order, without NumPyro's slow search for field names."""
    found = []
    for node in jax.tree.leaves(tree, is_distribution):
        if not is_distribution(node):
            found.append(node)
        elif _flattens_as_usual(node):
            found += leaves([vars(node).get(name) for name in field_names(type(node))[0]])
        else:
            found += jax.tree.leaves(node)
    return found


def packed(tree: Any) -> Any:
    """`tree` with each distribution `Packed`, unless its class flattens in a way of its own."""

    def pack(p: Any) -> Any:
        if not is_distribution(p) or not _flattens_as_usual(p):
            return p
        data, settings = field_names(type(p))
        fields = packed({name: vars(p).get(name) for name in data})
        return Packed(fields, type(p), tuple((k, vars(p).get(k)) for k in sorted(settings)))

    return jax.tree.map(pack, tree, is_leaf=is_distribution)


def unpacked(tree: Any) -> Any:
    """The inverse of `packed`."""

    def unpack(p: Any) -> Any:
        if not isinstance(p, Packed):
            return p
        values = unpacked(p.fields) | dict(p.settings)
        data, settings = (tuple(values[name] for name in some) for some in field_names(p.family))
        return p.family.tree_unflatten(settings, data)

    return jax.tree.map(unpack, tree, is_leaf=lambda node: isinstance(node, Packed))


def _flattens_as_usual(p: Distribution) -> bool:
    return type(p).tree_flatten is Distribution.tree_flatten


def _field_names(family: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The fields that hold arrays, and those that hold settings, in NumPyro's order."""
    return family.gather_pytree_data_fields(), family.gather_pytree_aux_fields()


field_names: Callable[[Any], Any] = functools.lru_cache(1024)(_field_names)


def is_numpyros(value: Any) -> bool:
    return type(value).__module__.startswith("numpyro.")


def _is_read_only(p: Distribution, name: str) -> bool:
    attribute = getattr(type(p), name, None)
    return type(attribute) is property and attribute.fset is None


def is_lazy(p: Distribution, name: str) -> bool:
    return isinstance(getattr(type(p), name, None), lazy_property)
